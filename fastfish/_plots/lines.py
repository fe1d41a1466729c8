"""Pictures along one axis: lines, families of time series, and bands of categories."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps

from .._engine.analyses.replicates import USUAL_RISK
from .regions import Regions
from .selection import is_derivative, is_risk, spread
from .style import LINES, is_logarithmic, label, literal, panels

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

MOST_LINES = 12


def lines(across: xr.DataArray, arrays: Sequence[xr.DataArray]) -> Figure:
    """A panel for each array. The first axis of an array runs across; any others give a line each."""
    others = arrays[0].dims[1:]
    count = arrays[0].size // across.size
    chosen = np.arange(count)[spread(count, MOST_LINES)]
    figure, axes = panels(len(arrays), (6.4, 4) if len(arrays) == 1 else (3.6, 2.5), 2.0 * bool(others), sharex=True)
    colours = LINES if len(chosen) <= len(LINES) else colormaps["viridis"](np.linspace(0, 0.92, len(chosen)))
    is_ordered = (np.diff(across.values) > 0).all() or (np.diff(across.values) < 0).all()
    style = {
        "marker": "." if across.size < 25 or not is_ordered else "",
        "linestyle": "-" if is_ordered else "",
    }
    for ax, array in zip(axes, arrays):
        values = array.values.reshape(across.size, -1)
        for k, colour in zip(chosen, colours):
            at = np.unravel_index(k, array.shape[1:]) if others else ()
            name = ", ".join(f"{dim} = {array[dim].values[i]:.6g}" for dim, i in zip(others, at))
            ax.plot(across.values, values[:, k], color=colour, linewidth=1.3, label=literal(name), **style)
        if is_derivative(array) and (reach := np.abs(values[np.isfinite(values)]).max(initial=0)):
            ax.axhline(0, color="grey", linewidth=0.6)
            ax.set_ylim(-1.05 * reach, 1.05 * reach)
        if is_risk(array):
            ax.axhline(USUAL_RISK, color="black", linewidth=0.8, linestyle="--")
            ax.text(
                0.99, USUAL_RISK, f"{100 * USUAL_RISK:g} %", transform=ax.get_yaxis_transform(), ha="right", va="bottom"
            )
        ax.set_ylabel(label(array.name, array.attrs, 26 if len(arrays) > 1 else 45), fontsize=9)
        ax.set_xscale("log" if is_logarithmic(across.values) else "linear")
        if ax.get_subplotspec().is_last_row():
            ax.set_xlabel(label(across.name, across.attrs))
    if others:
        title = f"{len(chosen)} of {count}" if len(chosen) < count else None
        figure.legend(handles=axes[0].lines[: len(chosen)], loc="outside right center", frameon=False, title=title)
    return figure


def bands(across: xr.DataArray, regions: Regions) -> Figure:
    figure, (ax,) = panels(1, (8, 1.4 + 0.45 * len(regions.names)))
    unstable = np.zeros(across.size, bool) if regions.unstable is None else regions.unstable
    colours = np.array(regions.colours)[regions.index]
    ax.scatter(across.values[~unstable], regions.index[~unstable], c=colours[~unstable], marker="s")
    if unstable.any():
        ax.scatter(across.values[unstable], regions.index[unstable], c="black", marker="x", s=20, label="unstable")
        ax.legend(frameon=False)
    ax.set_yticks(range(len(regions.names)), [literal(name, 34) for name in regions.names])
    ax.set(xlabel=label(across.name, across.attrs), ylim=(-0.6, len(regions.names) - 0.4))
    ax.set_xscale("log" if is_logarithmic(across.values) else "linear")
    return figure
