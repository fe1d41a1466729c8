"""The colour scale of a number."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError
from .._xarray import xr
from .canvas import Canvas
from .colours import NOTHING
from .labels import label
from .selection import is_derivative, is_risk

# A logarithmic scale of its own choosing spans at most this ratio, since a dying stock can fall to 1e-300.
_WIDEST = 1e12


def is_centred(array: xr.DataArray) -> bool:
    is_rate = str(array.name).rstrip("_") in ("leading_eigenvalue", "critical_eigenvalue", "lyapunov")
    return is_derivative(array) or bool(is_rate and (array.values > 0).any() and (array.values < 0).any())


def colour_range(array: xr.DataArray) -> tuple[float, float]:
    """Derivatives soar beside a bifurcation, so a centred scale leaves out the largest 5 %."""
    known = array.values[np.isfinite(array.values)]
    if is_risk(array) or not len(known):
        return 0.0, 1.0
    if not is_centred(array):
        return float(known.min()), float(known.max())
    reach = float(np.quantile(np.abs(known[known != 0]), 0.95)) if known.any() else 1.0
    return -reach, reach


def level_words(array: xr.DataArray, level: float) -> str:
    return f"{100 * level:g} %" if is_risk(array) else re.sub(r"e\+?(-?)0?", r"e\1", f"{level:g}")


def drawable(values: Array) -> Array:
    """Returns the values with huge numbers for infinite ones, which matplotlib would draw as missing.

    The eigenvalue on a threshold can be infinite.
    """
    return np.nan_to_num(values, nan=np.nan, posinf=1e100, neginf=-1e100)


@dataclass
class Scale:
    array: xr.DataArray
    values: Array  # to be drawn
    cmap: Any
    norm: Any

    @classmethod
    def of(cls, canvas: Canvas, array: xr.DataArray) -> Scale:
        from matplotlib import colormaps
        from matplotlib.colors import LogNorm, Normalize, SymLogNorm

        values = drawable(array.values)
        low, high = colour_range(array)
        limits = canvas.take("clim")
        name = canvas.take("cmap") or ("YlOrRd" if is_risk(array) else "RdBu_r" if is_centred(array) else "viridis")
        norm = Normalize(*limits or (low, high))
        if canvas.take("log") and (limits or (low,))[0] < 0:
            sizes = np.abs(values[np.isfinite(values) & (values != 0)])
            norm = SymLogNorm(np.quantile(sizes, 0.05) if len(sizes) else 1.0, vmin=norm.vmin, vmax=norm.vmax)
        elif canvas.take("log"):
            if not (values > 0).any():
                raise InputError(f"a logarithmic scale needs values above 0, and {array.name} has none")
            norm = LogNorm(*limits or (max(values[values > 0].min(), high / _WIDEST), high))
            values = np.where(values <= 0, 1e-300, values)  # below the scale, not missing
        colours = colormaps[name] if isinstance(name, str) else name
        return cls(array, values, colours.with_extremes(bad=NOTHING), norm)

    def add_bar(self, canvas: Canvas, drawn: Any) -> Any:
        below = (self.values < self.norm.vmin).any()
        above = (self.values > self.norm.vmax).any()
        extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
        rows = len({ax.get_subplotspec().rowspan.start for ax in canvas.axes}) if canvas.owns_figure else 1
        words = label(self.array.name, self.array.attrs, canvas.letters(1) * rows)
        figure = canvas.axes[0].figure
        return figure.colorbar(drawn, ax=canvas.axes, label=words, extend=extend, aspect=20 + 5 * rows, pad=0.03)
