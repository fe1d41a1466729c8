"""The spread of many runs: fans over time, and histograms at one time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._errors import InputError
from .._xarray import xr
from .canvas import Canvas
from .labels import label
from .lines import DASHES, line_colours, point_name
from .selection import spread

_MOST_FANS = 4
_RUN: dict[str, Any] = {"color": "#333333", "linewidth": 0.5, "alpha": 0.7}
_MOST_HISTOGRAMS = 6
_MOST_BINS = 50


def _by_point(array: xr.DataArray) -> Any:
    """Returns the values by time, quantile or replicate, and point."""
    return array.values.reshape(*array.shape[:2], -1)


def fans(canvas: Canvas, arrays: Sequence[xr.DataArray], runs: Sequence[xr.DataArray] = ()) -> None:
    """Draws a panel for each array of quantiles, with a band for each pair; and the `runs`, if there is one point."""
    first = arrays[0]
    time = first[first.dims[0]]
    shares = first[first.dims[1]].values
    others = first.dims[2:]
    count = _by_point(first).shape[2]
    chosen = np.arange(count)[spread(count, _MOST_FANS)]
    pairs = range(len(shares) // 2)
    runs, shade = runs if count == 1 else (), 0.3 if count == 1 else 0.18
    axes = canvas.panels(len(arrays), 0.66 if len(arrays) in (1, 2, 4) else 0.85, sharex=True)
    colours = line_colours(canvas, len(chosen))
    for k, (ax, array) in enumerate(zip(axes, arrays)):
        for point, colour, dashes in zip(chosen, colours, DASHES):
            values = _by_point(array)[..., point]
            for low in pairs:
                ax.fill_between(time.values, values[:, low], values[:, -1 - low], color=colour, alpha=shade, lw=0)
            if len(shares) % 2:
                ax.plot(time.values, values[:, len(shares) // 2], color=colour, lw=1.4, ls=dashes, zorder=3)
        if runs:
            ax.plot(time.values, _by_point(runs[k])[..., 0], **_RUN)
        name = str(array.name).removeprefix("quantile_")
        about = {**array.attrs, "long_name": array.attrs["long_name"].removeprefix("quantile of ")}
        ax.set_ylabel(label(name, about, canvas.letters(1)))
        canvas.scale_values(ax)
    canvas.label_across(time.name, time.attrs)
    ink = colours[0] if count == 1 else "#555555"
    spans = [f"{100 * shares[low]:g} to {100 * shares[-1 - low]:g} %" for low in pairs[:6]]
    handles: list[Any] = [
        Patch(color=ink, alpha=1 - (1 - shade) ** k, lw=0, label=span) for k, span in enumerate(spans, 1)
    ]
    if len(shares) % 2:
        middle = shares[len(shares) // 2]
        handles.append(Line2D([], [], color=ink, label="median" if middle == 0.5 else f"{100 * middle:g} %"))
    if runs:
        handles.append(Line2D([], [], label="single runs", **_RUN))
    for point, colour, dashes in zip(chosen if others else (), colours, DASHES):
        handles.append(Line2D([], [], color=colour, linestyle=dashes, label=point_name(first, others, point)))
    canvas.legend(handles, f"{len(chosen)} of {count} points" if len(chosen) < count else None)


def histograms(canvas: Canvas, array: xr.DataArray) -> None:
    """Draws one for each point. The last axis of the array is that of the replicates."""
    runs = array.values.reshape(-1, array.shape[-1])
    chosen = np.arange(len(runs))[spread(len(runs), _MOST_HISTOGRAMS)]
    scale = np.log10 if (is_logarithmic := canvas.take("log")) else np.asarray
    with np.errstate(all="ignore"):
        values = scale(runs[chosen])
    if not (is_known := np.isfinite(values)).any():
        raise InputError(f"no run has a value of {array.name}{' above 0' if is_logarithmic else ''}")
    limits = canvas.take("clim")
    n_bins = min(int(runs.shape[1] ** 0.5) + 1, _MOST_BINS)
    edges = np.histogram_bin_edges(values[is_known], n_bins, limits and tuple(scale(limits)))
    (ax,) = canvas.panels(1, 0.66)
    for k, (point, colour) in enumerate(zip(chosen, line_colours(canvas, len(chosen)))):
        shares = np.histogram(values[k, is_known[k]], edges)[0] / runs.shape[1]
        style = {"fill": True} if len(chosen) == 1 else {"linestyle": DASHES[k % len(DASHES)], "linewidth": 1.2}
        name = point_name(array, array.dims[:-1], point)
        ax.stairs(shares, 10**edges if is_logarithmic else edges, color=colour, label=name, **style)
    for level in canvas.take("levels"):
        ax.axvline(level, color="black", linewidth=0.7, linestyle="--")
    lacking = "" if is_known.all() else f"\n({100 * (1 - is_known.mean()):.2g} % have no value here)"
    ax.set(ylabel=f"share of the runs{lacking}", xscale="log" if is_logarithmic else "linear")
    canvas.label_across(array.name, array.attrs)
    title = f"{len(chosen)} of {len(runs)}" if len(chosen) < len(runs) else None
    canvas.legend(ax.patches if array.ndim > 1 else [], title)
