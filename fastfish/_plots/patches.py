"""Regions as filled outlines, with their patterns, numbers and entries in a legend."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from fastfish_kernels import Array

from . import colours
from .boundaries import Outlines, Signal
from .canvas import SMALL
from .labels import is_logarithmic

_OUTLINE: dict[str, Any] = {"edgecolor": "#222222", "linewidth": 0.5, "joinstyle": "round"}

UNSTABLE = "////"

# Patterns tell apart regions whose colours are too near.
_PATTERNS = ("", "..", "\\\\\\", "--", "||", "xx", "++", "oo")

# Beyond this a map is speckle, whose outlines would hide it.
_MOST_CROSSINGS = 40_000

# The place for a region's number is chosen on a raster with this many cells along each side.
_RASTER = 60

# The number lies at least this many cells inside its region.
_ROOM = 1


class Plane:
    """The two axes of a grid."""

    def __init__(self, x: Array, y: Array, in_logs: tuple[bool, bool] | None = None) -> None:
        self.x = x
        self.y = y
        self.in_logs = in_logs or (is_logarithmic(x), is_logarithmic(y))
        by_axis = zip((x, y), self.in_logs)
        self.scaled = [np.log(values) if is_log else values.astype(float) for values, is_log in by_axis]

    def frame(self, ax: Any) -> None:
        ax.set(xscale="log" if self.in_logs[0] else "linear", yscale="log" if self.in_logs[1] else "linear")
        ax.set(xlim=(self.x.min(), self.x.max()), ylim=(self.y.min(), self.y.max()))

    def at(self, steps: Array) -> Array:
        """Returns the axes' own values, by place and axis, for places that are given in steps of the grid."""
        columns = (np.interp(column, np.arange(len(scaled)), scaled) for column, scaled in zip(steps.T, self.scaled))
        return np.column_stack([np.exp(column) if is_log else column for column, is_log in zip(columns, self.in_logs)])

    def cell_edges(self) -> list[Array]:
        halves = (np.arange(len(values) + 1) - 0.5 for values in (self.x, self.y))
        return [self.at(np.column_stack([edges, edges]))[:, axis] for axis, edges in enumerate(halves)]

    def outlines(self, index: Array, signals: Sequence[Signal] = ()) -> Outlines:
        return Outlines.located(index, *self.scaled, signals)  # type: ignore[call-arg, arg-type]

    def path(self, outlines: Outlines, mask: Array) -> Path:
        loops = outlines.loops(mask)
        codes = np.full(sum(map(len, loops)), Path.LINETO)
        ends = np.cumsum(list(map(len, loops)))
        codes[np.append(0, ends[:-1])], codes[ends - 1] = Path.MOVETO, Path.CLOSEPOLY
        return Path(self.at(np.concatenate(loops)), codes)


def patterns(fill_colours: Sequence[str]) -> list[str]:
    """Returns a hatch for each colour: none for the first of some that look alike, and a new one for each other."""
    chosen: list[str] = []
    for colour in fill_colours:
        earlier = zip(fill_colours, chosen)
        taken = {pattern for other, pattern in earlier if colours.difference(colour, other) < colours.CONFUSABLE}
        chosen.append(next((pattern for pattern in _PATTERNS if pattern not in taken), ""))
    return chosen


def _styled(patch: Patch, ink: str) -> Patch:
    """Returns the patch with a faint pattern, if matplotlib is new enough to give a pattern a colour of its own."""
    if hasattr(patch, "set_hatchcolor"):
        patch.set_hatchcolor(to_rgba(ink, 0.6))
        patch.set_hatch_linewidth(0.45)
    return patch


def swatch(name: str, colour: str, pattern: str = "") -> Patch:
    return _styled(Patch(facecolor=colour, hatch=pattern * 2 or None, label=name, **_OUTLINE), colours.ink_on(colour))  # type: ignore[arg-type]


def is_speckle(index: Array) -> bool:
    return bool((index[1:] != index[:-1]).sum() + (index[:, 1:] != index[:, :-1]).sum() > _MOST_CROSSINGS)


def fill_cells(ax: Any, plane: Plane, index: Array, fill_colours: Sequence[str]) -> None:
    """Fills each cell with its region's colour, without outlines. Regions with no colour are left clear."""
    shades = ListedColormap([colour or "none" for colour in fill_colours])
    ax.pcolormesh(*plane.cell_edges(), index.T, cmap=shades, vmin=-0.5, vmax=len(fill_colours) - 0.5, rasterized=True)


def _add(ax: Any, plane: Plane, outlines: Outlines, mask: Array, ink: str, style: dict[str, Any]) -> None:
    if mask.any():
        ax.add_artist(_styled(PathPatch(plane.path(outlines, mask), in_layout=False, **{**_OUTLINE, **style}), ink))


def fill(ax: Any, plane: Plane, outlines: Outlines, mask: Array, name: str, colour: str, pattern: str = "") -> None:
    style = {"facecolor": colour, "hatch": pattern or None, "label": name}
    _add(ax, plane, outlines, mask, colours.ink_on(colour), style)


def hatch(ax: Any, plane: Plane, outlines: Outlines, mask: Array, name: str, under: str, pattern: str) -> None:
    _add(ax, plane, outlines, mask, colours.ink_on(under), {"facecolor": "none", "hatch": pattern, "label": name})


def number_regions(ax: Any, plane: Plane, index: Array, fill_colours: Sequence[str]) -> None:
    """Writes each region's number where the region is widest, if there is room."""
    shares = (np.arange(_RASTER) + 0.5) / _RASTER
    nearest = [np.abs(axis.min() + shares[:, None] * np.ptp(axis) - axis).argmin(axis=1) for axis in plane.scaled]
    raster = index[np.ix_(*nearest)]
    depth = np.zeros((_RASTER, _RASTER), int)
    inside = np.pad(raster + 1, 1)
    while inside.any():
        for rows in (inside, inside.T):
            rows[1:-1] *= (rows[:-2] == rows[1:-1]) & (rows[2:] == rows[1:-1])
        depth += inside[1:-1, 1:-1] > 0
    for k in np.unique(raster[depth >= _ROOM]).tolist():
        places = shares[np.argwhere(raster == k)].clip(0.04, 0.96)
        depths = depth[raster == k]
        for text in ax.texts:
            is_clear = (np.abs(places - text.get_position()) > (0.11, 0.075)).any(axis=1)
            depths = np.where(is_clear, depths, 0)
        if not len(deepest := np.flatnonzero(depths >= max(depths.max(), _ROOM))):
            continue
        x, y = places[deepest[len(deepest) // 2]]
        style = {"color": colours.ink_on(fill_colours[k]), "size": SMALL, "in_layout": False}
        style["bbox"] = {"facecolor": fill_colours[k], "linewidth": 0, "pad": 0}
        ax.text(x, y, str(k + 1), transform=ax.transAxes, ha="center", va="center_baseline", **style)


def label_line(ax: Any, vertices: Array, others: Array, words: str) -> None:
    """Labels a line as far as possible from the edges, other lines and labels. matplotlib's own may be cut off."""
    to_shares = ax.transScale + ax.transLimits
    places, others = (to_shares.transform(outline[:: len(outline) // 500 + 1]) for outline in (vertices, others))
    apart = (np.abs(places[:, None] - others) * (1, 3)).max(axis=2).min(axis=1, initial=1)
    inside = np.minimum(places, 1 - places)
    # A line that runs along one edge is named near the middle of that edge.
    room = np.minimum(np.maximum(inside.min(axis=1), 0.1 * inside.max(axis=1) * (inside > 0).all(axis=1)), apart + 0.05)
    for text in ax.texts:
        room = np.minimum(room, (np.abs(places - text.get_position()) * (0.6, 2)).max(axis=1) - 0.08)
    if len(room) and room.max() > 0.04:
        box = {"facecolor": "white", "linewidth": 0, "pad": 1, "alpha": 0.85}
        inset = min(0.012 * len(words), 0.1)
        x, y = places[room.argmax()].clip((inset, 0.05), (1 - inset, 0.95))
        ax.text(
            x,
            y,
            words,
            transform=ax.transAxes,
            ha="center",
            va="center",
            size=SMALL,
            bbox=box,
            in_layout=False,
            zorder=6,
        )
