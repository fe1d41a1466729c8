"""Pictures along one axis: lines, families of time series, and bands of categories."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.lines import Line2D

from fastfish_kernels import Array

from .._engine.analyses.replicates import USUAL_RISK
from .._results.named import spec_in
from .._xarray import xr
from .canvas import SMALL, Canvas
from .colours import DEPLETED, LINES
from .labels import is_logarithmic, label, literal
from .patches import swatch
from .regions import Regions, failures
from .scales import level_words
from .selection import is_derivative, is_risk, spread, value_words

MOST_LINES = 12
_MOST_COLUMNS_NAMED = 3

# A line with more turns than this would fill its panel. A map is then drawn as dots, and anything else thinly.
_MOST_TURNS = 150
_DOTS: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 1.5, "rasterized": True}
_THIN: dict[str, Any] = {"linewidth": 0.3}

# So that lines differ in grey too.
DASHES: tuple[Any, ...] = ("-", (0, (5, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)))


def line_colours(canvas: Canvas, count: int) -> Sequence[Any]:
    if not (given := canvas.take("cmap")) and count <= len(LINES):
        return LINES
    cmap = colormaps[given or "viridis"] if isinstance(given or "", str) else given
    return list(cmap(np.arange(count) if cmap.N <= 20 else np.linspace(0, 0.92, count)))


def _row_name(array: xr.DataArray, row: int) -> str:
    """Returns what a table of points calls a row: its first label in words, or else the values of its columns."""
    columns = [column for name, column in array.coords.items() if column.dims == ("point",) and name != "point"]
    for names in (coordinate.values for coordinate in columns if coordinate.dtype.kind in "OU"):
        if names[row] and np.count_nonzero(names == names[row]) == 1:
            return str(names[row])
    shown = columns if len(columns) <= _MOST_COLUMNS_NAMED else []
    return ", ".join(f"{coordinate.name} = {value_words(coordinate, row)}" for coordinate in shown or [array["point"]])


def point_name(array: xr.DataArray, dims: Sequence[Any], position: int) -> str:
    at = map(int, np.unravel_index(position, [array.sizes[dim] for dim in dims]) if dims else ())
    names = (_row_name(array, k) if d == "point" else f"{d} = {value_words(array[d], k)}" for d, k in zip(dims, at))
    return ", ".join(names)


def _mark_failures(canvas: Canvas, data: xr.Dataset, arrays: Sequence[xr.DataArray], chosen: Any) -> list[Any]:
    """Marks failed runs and returns the legend's handles.

    A single line over a parameter gets bands; otherwise a cross marks where a line breaks off.
    """
    first, handles = arrays[0], list[Any]()
    across = np.asarray(canvas.axes[0].lines[0].get_xdata())
    for mask, name, colour in failures(data, first.dims):
        for ax, array in zip(canvas.axes, arrays):
            values = array.broadcast_like(first).values.reshape(len(across), -1)[:, chosen]
            # These runs failed in this way, and have no value.
            lost = mask.reshape(len(across), -1)[:, chosen] & np.isnan(values)
            if lost.any() and len(chosen) == 1 and first.dims[0] not in ("time", "point"):
                edges = np.interp(np.arange(len(across) + 1) - 0.5, np.arange(len(across)), across)
                for start, stop in np.flatnonzero(np.diff(np.pad(lost[:, 0], 1))).reshape(-1, 2):
                    ax.axvspan(edges[start], edges[stop], facecolor=colour, edgecolor="#222222", lw=0.5, label=name)
                handles.append(swatch(name, colour))
            elif lost.any():
                around = np.pad(lost, [(1, 1), (0, 0)])
                rows, columns = np.nonzero(~np.isnan(values) & (around[:-2] | around[2:]))
                edge = "white" if colour == DEPLETED else "black"
                style = {"marker": "X", "mfc": colour, "mec": edge, "mew": 0.5, "ms": 7}
                handles += ax.plot(across[rows], values[rows, columns], linestyle="", label=name, zorder=4, **style)
    return handles


def _mark_levels(canvas: Canvas, ax: Any, array: xr.DataArray) -> None:
    for level in canvas.take("levels") or ((USUAL_RISK,) if is_risk(array) else ()):
        ax.axhline(level, color="black", linewidth=0.7, linestyle="--")
        words = level_words(array, level)
        ax.annotate(words, (0.99, level), xycoords=ax.get_yaxis_transform(), ha="right", va="bottom", size=SMALL)


def _turns(values: Array) -> int:
    """Returns how often a line swings from up to down or back, by enough to be seen."""
    moves = np.diff(values[np.isfinite(values)])
    moves = moves[np.abs(moves) > 0.01 * np.abs(moves).max(initial=0)]
    return int(np.count_nonzero(np.diff(np.sign(moves))))


def lines(canvas: Canvas, data: xr.Dataset, across: xr.DataArray, arrays: Sequence[xr.DataArray]) -> None:
    """Draws a panel for each array. The first axis of an array runs across, and any others give a line each.

    Later arrays may lack the index of the first.
    """
    others = arrays[0].dims[1:]
    count = arrays[0].size // across.size
    chosen = np.arange(count)[spread(count, MOST_LINES)]
    axes = canvas.panels(len(arrays), 0.66 if len(arrays) in (1, 2, 4) else 0.85, sharex=True)
    colours = line_colours(canvas, len(chosen))
    is_ordered = (np.diff(across.values) > 0).all() or (np.diff(across.values) < 0).all()
    is_ordered &= "labels" not in across.attrs
    marker = "o" if "labels" in across.attrs else "." if across.size < 25 or not is_ordered else ""
    for ax, array in zip(axes, arrays):
        values = array.values.reshape(across.size, -1)
        if array.dims[1:] != others:  # it lacks the index
            ax.plot(across.values, values, color="black", linewidth=1.2, marker=marker)
        for k, (point, colour) in enumerate(zip(chosen, colours) if array.dims[1:] == others else ()):
            dashes = "" if not is_ordered else DASHES[k % len(DASHES) if len(chosen) <= len(LINES) else 0]
            style = {"color": colour, "linewidth": 1.2, "marker": marker, "linestyle": dashes}
            if across.name == "time" and _turns(values[:, point]) > _MOST_TURNS:
                style |= _DOTS if getattr(spec_in(data), "is_map", False) else _THIN
            ax.plot(across.values, values[:, point], label=point_name(array, others, point), **style)
        if is_derivative(array) and (reach := np.abs(values[np.isfinite(values)]).max(initial=0)):
            ax.axhline(0, color="grey", linewidth=0.6)
            ax.set_ylim(-1.05 * reach, 1.05 * reach)
        if "labels" in across.attrs:
            ax.set_xlim(-0.5, across.size - 0.5)
        _mark_levels(canvas, ax, array)
        canvas.scale_values(ax)
        scale = "log" if is_logarithmic(across.values) else "linear"
        ax.set(ylabel=label(array.name, array.attrs, canvas.letters(1)), xscale=scale)
    canvas.label_across(across.name, across.attrs)
    family = axes[0].lines[: len(chosen)] if others else []
    handles = [*family, *_mark_failures(canvas, data, arrays, chosen)]
    canvas.legend(handles, f"{len(chosen)} of {count}" if len(chosen) < count else None)


def bands(canvas: Canvas, across: xr.DataArray, regions: Regions) -> None:
    """Draws a row for each category, with a mark at each value of the axis that falls in it."""
    (ax,) = canvas.panels(1, 0.1 + len(regions.names) * (0.05 + 0.03 * min(max(map(len, regions.names)) // 28, 3)))
    unstable = np.zeros(across.size, bool) if regions.unstable is None else regions.unstable
    for size, colours in ((44, "#222222"), (30, np.array(regions.colours)[regions.index])):
        is_dense = across.size > 2000
        ax.scatter(across.values, regions.index, s=size, c=colours, marker="s", linewidths=0, rasterized=is_dense)
    if unstable.any():
        ax.scatter(across.values[unstable], regions.index[unstable], c="black", marker="x", s=14, linewidths=0.6)
        canvas.legend([Line2D([], [], color="black", marker="x", linestyle="", label="unstable")])
    ax.set_yticks(range(len(regions.names)), [literal(name, 32, 4) for name in regions.names])
    ax.set(ylim=(len(regions.names) - 0.4, -0.6), xscale="log" if is_logarithmic(across.values) else "linear")
    ax.set_xlabel(label(across.name, across.attrs, canvas.letters(0) - 22))
