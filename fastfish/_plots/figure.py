"""A figure that keeps its text within its room, and is saved sharp. Importing this imports matplotlib."""

import contextlib
import io
import re
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from fastfish_kernels import Array

from .._options.table import DPI

_TEXT_AS_TEXT: Any = {"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42}

# Settings that keep matplotlib's defaults, whatever the user's are. Our marks are chosen for a white ground, our
# lines have their own styles, and a model's names are no TeX.
_KEPT = re.compile(
    r".*color$|lines\.|text\.(usetex|parse_math)$|axes\.(autolimit_mode|prop_cycle)$|savefig\.(bbox|transparent)$"
)

_SCREEN_DPI = 120
# No text is made smaller than this many points.
_SMALLEST = 4.5


def our_settings() -> contextlib.AbstractContextManager[None]:
    """Returns a context for making and saving a figure of our own. The user's fonts, grids and ticks still apply."""
    return matplotlib.rc_context({key: value for key, value in matplotlib.rcParamsDefault.items() if _KEPT.match(key)})


class PrintFigure(Figure):
    print_dpi: float = DPI

    def savefig(self, fname: Any, **options: Any) -> None:  # type: ignore[override]
        with our_settings():
            save_figure(self, fname, **{"dpi": self.print_dpi, **options})

    def _repr_png_(self) -> bytes:
        """Returns a PNG for notebooks, which otherwise show a figure only once pyplot has made one."""
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=_SCREEN_DPI)
        return picture.getvalue()


def save_figure(figure: Figure, target: Any, **options: Any) -> None:
    with matplotlib.rc_context(_TEXT_AS_TEXT):
        Figure.savefig(figure, target, **options)


@contextlib.contextmanager
def laid_out(figure: Figure) -> Iterator[None]:
    """Lays it out once, which spares the dry run that saving would make for that."""
    engine: Any = figure.get_layout_engine()
    engine.execute(figure)
    figure.set_layout_engine("none")
    try:
        yield
    finally:
        figure.set_layout_engine(engine)


def pixels(figure: Figure, dpi: float) -> Array:
    """Returns the figure by row, column, and red, green, blue and opacity."""
    usual, canvas = figure.dpi, FigureCanvasAgg(figure)
    figure.set_dpi(dpi)
    try:
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())
    finally:
        figure.set_dpi(usual)


def _shrink(text: Any, room: float, is_upright: bool) -> None:
    while text.get_text() and text.get_fontsize() > _SMALLEST:
        box = text.get_window_extent()
        if (length := box.height if is_upright else box.width) <= room:
            return
        text.set_fontsize(max(text.get_fontsize() * 0.97 * room / length, _SMALLEST))


def _room(ax: Any, text: Any, others: list[Any], along: int) -> float:
    """Returns the length of a centred text that stays within the figure, and on its own side of any gap."""
    across = 1 - along
    box = text.get_window_extent()
    middle = (box.min[along] + box.max[along]) / 2
    low, high = 0.0, ax.figure.figure.bbox.max[along]
    # A label that serves a whole row of panels is not centred on its own.
    is_shared = abs(text.get_position()[along] - 0.5) > 0.01
    for other in () if is_shared else others:
        if other.bbox.min[across] < ax.bbox.max[across] and other.bbox.max[across] > ax.bbox.min[across]:
            if other.bbox.min[along] > ax.bbox.max[along]:
                high = min(high, (other.bbox.min[along] + ax.bbox.max[along]) / 2)
            elif other.bbox.max[along] < ax.bbox.min[along]:
                low = max(low, (other.bbox.max[along] + ax.bbox.min[along]) / 2)
    return 2 * min(middle - low, high - middle)


def _shrink_long_text(figure: Figure) -> None:
    """Makes titles and labels smaller where they would be cut off, or would meet those of the next panel."""
    captions = [(ax, (ax.title, ax.xaxis.label, ax.yaxis.label)) for ax in figure.axes]
    for ax, caption in captions:
        for kind, text in enumerate(caption):
            if text.get_text():
                others = [other for other, theirs in captions if other is not ax and theirs[kind].get_text()]
                _shrink(text, _room(ax, text, others, along=kind // 2), is_upright=kind == 2)
    for text in figure.texts:
        _shrink(text, figure.bbox.width, is_upright=False)


class LayoutWithinRoom(ConstrainedLayoutEngine):
    """matplotlib's own layout makes room beside a title or a label, but not along it."""

    def execute(self, fig: Figure) -> Any:
        grids = super().execute(fig)
        _shrink_long_text(fig)
        return grids
