"""Where a picture goes, and how it looks: a figure of its own or the user's axes, and the options that style it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError, quoted, warn
from .._files.destination import PICTURES, PathLike, check_destination, replacing
from .._files.png import write_png
from .._files.seal import UNSEALED, seal
from .._options.table import DPI, Options
from .labels import label, literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOOKS = ("dpi", "size", "title", "clim", "log", "cmap", "levels", "curves", "ax")

# A picture with one panel is this many inches wide.
_ONE_PANEL = 5.0

# One with more panels fills the width of a journal's page.
_PAGE = 7.2

# Sizes of text are in points.
TEXT = 9.0
SMALL = 8.0

# This holds for text of the usual size, and leaves room for wide letters.
_LETTERS_PER_INCH = 13.3

_MOST_PIXELS = 200_000_000


def check_picture(path: PathLike | None, options: Options) -> None:
    """Refuses, before any work, a picture that cannot be saved, and options for a picture if there is to be none."""
    if path is not None:
        check_destination(path, options.overwrite, PICTURES)
        if options.size and math.prod(options.size) * (options.dpi or DPI) ** 2 > _MOST_PIXELS:
            raise InputError(f"that size and dpi give more than the limit of {_MOST_PIXELS:,} pixels")
    elif options.ax is None and (given := [name for name in LOOKS if getattr(options, name) not in (None, False, ())]):
        raise InputError(f"{given[0]} is an option for a picture, but none is asked for")


class Canvas:
    """A picture that is being made. Within `with`, ask it for panels, draw on them, finish it and save it."""

    figure: Figure

    def __init__(self, options: Options) -> None:
        self._options = options
        self._unused = {"clim", "log", "cmap", "levels", "curves"}
        self.axes: list[Any] = []
        self.further_handles: list[Any] = []  # for the legend, of what is drawn over the picture
        self.owns_figure = options.ax is None
        self._panel_size, self._columns = (3.0, 3.0), 1

    def __enter__(self) -> Canvas:
        from .figure import our_settings

        self._settings = our_settings() if self.owns_figure else contextlib.nullcontext()
        self._settings.__enter__()
        return self

    def __exit__(self, *details: Any) -> None:
        self._settings.__exit__(*details)

    def take(self, name: str) -> Any:
        """Returns an option that applies to only some pictures, and notes that it was used."""
        self._unused.discard(name)
        return getattr(self._options, name)

    def open(self, width: float, height: float) -> None:
        from .figure import LayoutWithinRoom, PrintFigure

        self.figure = figure = PrintFigure(self._options.size or (width, height), layout=LayoutWithinRoom())
        figure.print_dpi = self._options.dpi or DPI

    def _users_axes(self, count: int) -> list[Any]:
        axes = list(np.ravel(np.array(self._options.ax, dtype=object)))
        if not all(hasattr(ax, "xaxis") for ax in axes):
            raise InputError(f"ax must be matplotlib Axes, or a list of them, not {quoted(self._options.ax)}")
        if len(axes) != count:
            advice = "Give that many, or pick one variable or slice."
            noun = "panels" if count > 1 else "panel"
            raise InputError(f"this picture has {count} {noun}, but ax has {len(axes)}. {advice}")
        self.figure = axes[0].figure.figure
        self._panel_size = tuple(0.85 * axes[0].bbox.size / self.figure.dpi)
        return axes

    def panels(self, count: int, shape: float = 0.72, margin: float = 0.0, **sharing: Any) -> list[Any]:
        """Returns so many axes. `shape` is their height over their width, and `margin` inches for a colour bar."""
        if not self.owns_figure:
            self.axes = self._users_axes(count)
            return self.axes
        self._columns = columns = 2 if count == 4 else min(count, 3)
        rows = -(-count // columns)
        width = _ONE_PANEL if count == 1 else _PAGE
        self.open(width, rows * shape * (width - 0.5) / columns + 0.7)
        axes = list(self.figure.subplots(rows, columns, squeeze=False, **sharing).flat)
        for k in range(count, len(axes)):
            axes[k].remove()
            axes[k - columns].tick_params(labelbottom=True)
        margin += 0.8 * (1 if sharing.get("sharey") else columns)
        self.axes = axes[:count]
        self._panel_size = tuple((self.figure.get_size_inches() - (margin, 0.7)) / (columns, rows))
        return self.axes

    def grid(self, rows: Sequence[Sequence[float]], heights: Sequence[float]) -> list[list[Any]]:
        """Returns rows of axes with these relative widths. A width of 0 is a gap of 1."""
        counts = [sum(map(bool, row)) for row in rows]
        if self.owns_figure:
            self.open(_PAGE, sum(heights) + 0.4)
            strips = self.figure.subfigures(len(rows), squeeze=False, height_ratios=heights).flat
            for strip, widths in zip(strips, rows):
                cells = strip.add_gridspec(1, len(widths), width_ratios=[width or 1 for width in widths])
                self.axes += [strip.add_subplot(cells[k]) for k, width in enumerate(widths) if width]
            scale = self.figure.get_size_inches() / (_PAGE, sum(heights) + 0.4)
            self._panel_size = tuple(scale * (_PAGE / max(map(len, rows)) - 0.2, min(heights) - 0.3))
        else:
            self.axes = self._users_axes(sum(counts))
        return [self.axes[end - count : end] for count, end in zip(counts, np.cumsum(counts))]

    def letters(self, along: int) -> int:
        """Returns how many letters fit across a panel, along axis 0, or up it, along axis 1."""
        return int(_LETTERS_PER_INCH * self._panel_size[along])

    @staticmethod
    def _mark_labels(axis: Any, words: Sequence[str] | None, room: int, is_upright: bool) -> None:
        """Puts ticks at the labels of an index: at whole numbers, or at as many of its words as there is room for."""
        if words is None:
            axis.get_major_locator().set_params(**({"integer": True} if axis.get_scale() == "linear" else {}))
            return
        positions = range(0, len(words), -(-len(words) // max(room // 2, 2)))
        texts = [literal(words[k], 18, 1) for k in positions]
        is_crowded = not is_upright and (max(map(len, texts)) + 1) * len(texts) > room
        axis.set_ticks(positions, texts, rotation=90 if is_crowded else 0)

    def _label(self, along: int, axes: list[Any], name: object, attrs: Any) -> None:
        """Labels one axis of these panels. A label that is too long for each goes once, along them all."""
        for ax in self.axes if "index" in attrs else ():
            self._mark_labels(ax.yaxis if along else ax.xaxis, attrs.get("labels"), self.letters(along), bool(along))
        words = label(name, attrs, self.letters(along))
        is_too_long = words.count("\n") > 1
        can_share = self.owns_figure and len(axes) > 1 and len(self.axes) % self._columns == 0
        if is_too_long and can_share:
            words = label(name, attrs, self.letters(along) * len(axes))
            middle = axes[(len(axes) - 1) // 2]
            place = 0.5 if len(axes) % 2 else 1.06
            middle.set_ylabel(words, y=1 - place) if along else middle.set_xlabel(words, x=place)
            return
        for ax in axes:
            (ax.set_ylabel if along else ax.set_xlabel)(words)

    def label_across(self, name: object, attrs: Any) -> None:
        self._label(0, self.axes[-self._columns :] if self.owns_figure else self.axes, name, attrs)

    def label_up(self, name: object, attrs: Any) -> None:
        """Labels the vertical axis of panels that share it."""
        self._label(1, self.axes[:: self._columns], name, attrs)

    def scale_values(self, ax: Any) -> None:
        """Applies the options `log` and `clim` to a panel whose values run up its vertical axis."""
        if self.take("log"):
            if not ax.dataLim.y1 > 0:
                raise InputError("a logarithmic scale needs values above 0, and this picture has none")
            ax.set_yscale("log", nonpositive="mask")
            ax.autoscale(axis="y")
        if limits := self.take("clim"):
            ax.set_ylim(limits)

    def legend(self, handles: Sequence[Any], title: str | None = None) -> None:
        """Draws one entry for each label, as plain text, under the panels and in as many columns as fit."""
        if not (handles := list({handle.get_label(): handle for handle in (*handles, *self.further_handles)}.values())):
            return
        style: Any = {"frameon": False, "fontsize": SMALL, "title": title, "title_fontsize": SMALL, "handles": handles}
        width = self.figure.get_figwidth() if self.owns_figure else 3.0
        longest = max(len(handle.get_label()) for handle in handles)
        label_width = width / 2 if len(handles) > 4 and width > 6 else width
        letters = int((label_width - 0.6) * 16.5)
        style["labels"] = [literal(handle.get_label(), letters) for handle in handles]
        if not self.owns_figure:
            self.axes[-1].legend(loc="center left", bbox_to_anchor=(1.02, 0.5), **style)
            return
        most = min(int(width / (min(longest, letters) / 19 + 0.5)), len(handles))
        for columns in range(max(most, 1), 0, -1):
            rows = -(-len(handles) // columns)
            needed = -(-len(handles) // rows)
            legend = self.figure.legend(loc="outside lower center", ncols=needed, columnspacing=1.4, **style)
            box = np.array(legend.get_window_extent().size) / self.figure.dpi
            if box[0] < width - 0.1 or columns == 1:
                break
            legend.remove()
        if not self._options.size:
            self.figure.set_figheight(self.figure.get_figheight() + box[1])

    def finish(self, title: str, note: str = "") -> Figure:
        """Returns the figure, with its title. A `note` stays even under a title of the user's."""
        title = title if self._options.title is None else self._options.title
        letters = int(11.5 * self.figure.get_figwidth()) if self.owns_figure else self.letters(0)
        text = "\n".join(literal(line, letters, 6) for line in (*title.splitlines(), note) if line)
        if not self.owns_figure and (len(self.axes) == 1 or self._options.title):
            self.axes[0].set_title(text)
        elif self.owns_figure:
            if text:
                self.figure.suptitle(text, fontsize=TEXT + 1)
            if not self._options.size:
                self.figure.set_figheight(self.figure.get_figheight() + 0.17 * text.count("\n"))
            for ax in self.figure.axes:
                ax.tick_params(which="both", labelsize=SMALL)
                for caption in (ax.xaxis.label, ax.yaxis.label, ax.title):
                    caption.set_fontsize(TEXT)
                for axis in (ax.xaxis, ax.yaxis):
                    if hasattr(formatter := axis.get_major_formatter(), "set_powerlimits"):
                        formatter.set_powerlimits((-4, 5))
                    axis.get_offset_text().set_fontsize(SMALL)
        for name in sorted(name for name in self._unused if getattr(self._options, name) not in (None, False, ())):
            warn(f"{name} does not apply to this picture, so it was not used")
        return self.figure

    def save(self, out: PathLike | None) -> None:
        from .figure import laid_out, pixels, save_figure

        if out is None:
            return
        path = check_destination(out, self._options.overwrite, PICTURES)
        dpi = self._options.dpi or DPI
        with replacing(path) as draft, laid_out(self.figure) if self.owns_figure else contextlib.nullcontext():
            if self.owns_figure and path.suffix.lower() == ".png":
                write_png(draft, pixels(self.figure, dpi), dpi, UNSEALED)
            else:
                save_figure(self.figure, draft, dpi=dpi, metadata={"Creator": UNSEALED})
            seal(draft)
