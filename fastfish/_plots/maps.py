"""Region maps and heat maps over two axes, with a third as panels; and their kin for tables of points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgb
from matplotlib.patches import Patch

from fastfish_kernels import Array

from .._engine.analyses.replicates import USUAL_RISK
from .regions import Regions
from .selection import Slice, is_derivative, is_risk
from .style import MISSING, colour_range, is_logarithmic, label, literal, panels

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def cell_edges(values: Array) -> Array:
    if is_logarithmic(values):
        return np.exp(cell_edges(np.log(values) - 1e3) + 1e3)
    if len(values) == 1:
        return values[0] + np.array([-0.5, 0.5])
    middles = (values[1:] + values[:-1]) / 2
    return np.concatenate([[2 * values[0] - middles[0]], middles, [2 * values[-1] - middles[-1]]])


def _layout(view: Slice, values: Array, margin: float) -> tuple[Figure, list[tuple[Any, Array]], Array, Array]:
    """The figure, each panel with its values, and the edges of the cells."""
    across, up = (view.data[dim] for dim in view.dims[:2])
    sheets = list(np.moveaxis(values, 2, 0)) if values.ndim == 3 else [values]
    figure, axes = panels(len(sheets), (5.6, 4.4) if len(sheets) == 1 else (3.1, 2.8), margin, sharex=True, sharey=True)
    x, y = cell_edges(across.values), cell_edges(up.values)
    for k, ax in enumerate(axes):
        ax.set(xscale="log" if is_logarithmic(across.values) else "linear", xlim=(x.min(), x.max()))
        ax.set(yscale="log" if is_logarithmic(up.values) else "linear", ylim=(y.min(), y.max()))
        if values.ndim == 3:
            ax.set_title(literal(f"{view.dims[2]} = {view.data[view.dims[2]].values[k]:.4g}"), fontsize=10)
        if ax.get_subplotspec().is_first_col():
            ax.set_ylabel(label(up.name, up.attrs, 30 if len(sheets) > 1 else 50))
        if ax.get_subplotspec().is_last_row():
            ax.set_xlabel(label(across.name, across.attrs, 30 if len(sheets) > 1 else 60))
    return figure, list(zip(axes, sheets)), x, y


def _boundaries(index: Array, x: Array, y: Array) -> LineCollection:
    i, j = np.nonzero(index[1:] != index[:-1])
    upright = np.array([[x[i + 1], y[j]], [x[i + 1], y[j + 1]]])
    i, j = np.nonzero(index[:, 1:] != index[:, :-1])
    level = np.array([[x[i], y[j + 1]], [x[i + 1], y[j + 1]]])
    segments: Any = np.concatenate([upright, level], axis=2).transpose(2, 0, 1)
    return LineCollection(segments, colors="#222222", linewidths=0.6, capstyle="projecting")


def _number_regions(ax: Any, index: Array, colours: list[str], x: Array, y: Array) -> None:
    from scipy.ndimage import distance_transform_edt

    for k in np.unique(index):
        depth = distance_transform_edt(np.pad(index == k, 1), sampling=1 / np.array(index.shape))[1:-1, 1:-1]
        if depth.max() > 0.025:
            deepest = np.argwhere(depth >= 0.999 * depth.max())
            i, j = deepest[len(deepest) // 2]
            ink = "black" if np.dot(to_rgb(colours[k]), (0.3, 0.59, 0.11)) > 0.45 else "white"
            ax.text(
                x[i : i + 2].mean(),
                y[j : j + 2].mean(),
                str(k + 1),
                ha="center",
                va="center",
                color=ink,
                size=9,
            )


def add_legend(figure: Figure, regions: Regions, numbered: bool, hatched: bool = False) -> None:
    handles = [
        Patch(
            facecolor=colour,
            edgecolor="#222222",
            linewidth=0.5,
            label=literal(f"{k}: " * numbered + name, 34),
        )
        for k, (name, colour) in enumerate(zip(regions.names, regions.colours), 1)
    ]
    handles += [Patch(facecolor="white", edgecolor="#222222", hatch="///", label="unstable")] * hatched
    figure.legend(handles=handles, loc="outside right center", frameon=False, fontsize=9)


def region_map(view: Slice, regions: Regions) -> Figure:
    figure, sheets, x, y = _layout(view, regions.index, 2.9)
    colours, unstable = ListedColormap(regions.colours), regions.unstable
    numbered = not regions.names[0][-1].isdigit()
    for k, (ax, index) in enumerate(sheets):
        ax.pcolormesh(x, y, index.T, cmap=colours, vmin=-0.5, vmax=len(regions.names) - 0.5, rasterized=True)
        ax.add_collection(_boundaries(index, x, y), autolim=False)
        if numbered:
            _number_regions(ax, index, regions.colours, x, y)
        if unstable is not None and (mask := unstable[..., k] if unstable.ndim == 3 else unstable).any():
            # Doubling each cell puts the outline on the cell's edges.
            cells = [np.repeat(edges, 2)[1:-1] for edges in (x, y)]
            ax.contourf(*cells, mask.repeat(2, 0).repeat(2, 1).T, levels=[0.5, 1.5], colors="none", hatches=["///"])
            ax.add_collection(_boundaries(mask, x, y), autolim=False)
    add_legend(figure, regions, numbered, unstable is not None and bool(unstable.any()))
    return figure


def _colouring(array: xr.DataArray) -> tuple[dict[str, Any], str]:
    if is_risk(array):
        return {"cmap": colormaps["YlOrRd"].with_extremes(bad=MISSING), "norm": Normalize(0, 1)}, "neither"
    values = array.values
    signs = array.name in ("leading_eigenvalue", "lyapunov") and (values > 0).any() and (values < 0).any()
    centred = is_derivative(array) or bool(signs)
    low, high = colour_range(values, centred)
    colours = colormaps["RdBu_r" if centred else "viridis"].with_extremes(bad="#999999" if centred else MISSING)
    extend = "both" if ((values < low) | (values > high)).any() else "neither"
    return {"cmap": colours, "norm": Normalize(low, high)}, extend


def _drawable(values: Array) -> Array:
    """The eigenvalue on a threshold can be infinite, which matplotlib would draw as missing."""
    return np.nan_to_num(values, nan=np.nan, posinf=1e100, neginf=-1e100)


def _add_colour_bar(figure: Figure, drawn: Any, array: xr.DataArray, extend: str) -> None:
    missing = "\ngrey: missing" if np.isnan(array.values).any() else ""
    figure.colorbar(drawn, ax=figure.axes, label=label(array.name, array.attrs, 50) + missing, extend=extend)


def heat_map(view: Slice, array: xr.DataArray) -> Figure:
    colouring, extend = _colouring(array)
    figure, sheets, x, y = _layout(view, _drawable(array.values), 1.2)
    meshes = [ax.pcolormesh(x, y, values.T, rasterized=True, **colouring) for ax, values in sheets]
    _add_colour_bar(figure, meshes[0], array, extend)
    if is_risk(array):
        across, up = (view.data[dim].values for dim in view.dims[:2])
        for ax, risk in sheets:
            if min(risk.shape) > 1 and np.nanmin(risk) < USUAL_RISK < np.nanmax(risk):
                line = ax.contour(across, up, risk.T, [USUAL_RISK], colors="black", linewidths=1.4)
                ax.clabel(line, fmt=lambda level: f"{100 * level:g} %", fontsize=9)
        figure.axes[-1].axhline(USUAL_RISK, color="black", linewidth=1.4)
    return figure


def scatter(across: xr.DataArray, up: xr.DataArray, shown: xr.DataArray | Regions) -> Figure:
    figure, (ax,) = panels(1, (5.6, 4.4), 2.9 if isinstance(shown, Regions) else 1.2)
    dots = {
        "x": across.values,
        "y": up.values,
        "s": np.clip(8000 / across.size, 2, 40),
        "linewidths": 0,
        "rasterized": True,
    }
    if isinstance(shown, Regions):
        ax.scatter(**dots, c=np.array(shown.colours)[shown.index])
        add_legend(figure, shown, False)
    else:
        colouring, extend = _colouring(shown)
        _add_colour_bar(
            figure, ax.scatter(**dots, c=_drawable(shown.values), plotnonfinite=True, **colouring), shown, extend
        )
    ax.set(xlabel=label(across.name, across.attrs), ylabel=label(up.name, up.attrs))
    return figure
