"""The spread of single runs at one time."""

from __future__ import annotations

import numpy as np

from .._errors import InputError
from .._xarray import xr
from .canvas import Canvas
from .lines import DASHES, line_colours, point_name
from .selection import spread

_MOST_HISTOGRAMS = 6
_MOST_BINS = 50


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
