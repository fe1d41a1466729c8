"""Region maps and heat maps over two axes, with a third as panels; and their kin for tables of points."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.patheffects import withStroke

from fastfish_kernels import Array

from .._engine.analyses.replicates import USUAL_RISK
from .._model.words import unclashing_name
from .._results.elements import is_at_equilibrium
from .._results.named import index_dims, spec_in
from .._xarray import xr
from . import colours, patches
from .boundaries import Signal
from .canvas import Canvas
from .labels import literal
from .patches import Plane
from .regions import NOT_REACHED, Regions, failures, not_reached
from .scales import Scale, is_centred, level_words
from .selection import Slice, is_risk, value_words

# The states whose equilibria are read to place boundaries.
_MOST_SIGNALS = 12


def _sheets(values: Array) -> Array:
    return np.moveaxis(values, 2, 0) if values.ndim == 3 else values[None]


def _layout(canvas: Canvas, view: Slice, margin: float = 0.0) -> Plane:
    across, up, *others = (view.data[dim] for dim in view.dims)
    plane = Plane(across.values, up.values)
    count = others[0].size if others else 1
    axes = canvas.panels(count, (0.8 if count == 1 else 0.95) - 0.08 * margin, margin, sharex=True, sharey=True)
    for k, ax in enumerate(axes):
        plane.frame(ax)
        if others:
            name = literal(others[0].name, canvas.letters(0) - 2, 2)
            value = "= " + literal(value_words(others[0], k, 4), 24, 1)
            fits = len(name.splitlines()[-1]) + len(value) < canvas.letters(0) - 2
            ax.set_title(name + (" " if fits else "\n") + value, pad=4, y=1.0)
    # The last number under one panel must not meet the first under the next.
    if canvas.owns_figure and count > 1:
        canvas.figure.get_layout_engine().set(wspace=0.04)  # type: ignore[union-attr, call-arg]
    canvas.label_across(across.name, across.attrs)
    canvas.label_up(up.name, up.attrs)
    return plane


def _signals(view: Slice, regime: Array | None) -> list[list[Signal]]:
    """Returns, by panel, what vanishes on boundaries: eigenvalues at a bifurcation, and a species as it leaves."""
    data, spec = view.data, spec_in(view.data)
    names = ["leading_eigenvalue", unclashing_name(spec, "critical_eigenvalue")] if spec else []
    names += [f"{name}_eq" for name in spec.dynamic[:_MOST_SIGNALS] if not spec.is_signed(name)] if spec else []
    known = [name for name in names if name in data and list(data[name].dims) == view.dims]
    count = data.sizes[view.dims[2]] if len(view.dims) > 2 else 1
    sheets = {name: _sheets(data[name].values) for name in known}
    return [
        [
            Signal(by_panel[k], _sheets(regime)[k] if regime is not None and name == names[0] else None)
            for name, by_panel in sheets.items()
        ]
        for k in range(count)
    ]


def _add_curves(canvas: Canvas, view: Slice) -> None:
    if canvas.take("curves"):
        from .curves import curves_by_panel, draw_curves

        for ax, curves in zip(canvas.axes, curves_by_panel(view)):
            canvas.further_handles += draw_curves(ax, curves, is_over_map=True)


def region_legend(canvas: Canvas, regions: Regions, numbered: bool, patterns: list[str], hatched: bool = False) -> None:
    entries = enumerate(zip(regions.names, regions.colours, patterns), 1)
    handles = [patches.swatch(f"{k}: {name}" if numbered else name, *style) for k, (name, *style) in entries]
    if hatched:
        handles.append(patches.swatch("unstable", "#FFFFFF", patches.UNSTABLE[:3]))
    canvas.legend(handles)


def region_map(canvas: Canvas, view: Slice, regions: Regions) -> None:
    plane = _layout(canvas, view)
    patterns = patches.patterns(regions.colours)
    unstable = np.zeros(regions.index.shape, bool) if regions.unstable is None else regions.unstable
    numbered = not regions.names[0].startswith("n_")  # a count is its own number
    sheets = zip(canvas.axes, _sheets(regions.index), _sheets(unstable), _signals(view, regions.regime))
    for ax, index, is_unstable, signals in sheets:
        # The stable and the unstable part of a region are outlined apart.
        parts = np.where(is_unstable, 2 * index + 1, 2 * index)
        if patches.is_speckle(parts):
            patches.fill_cells(ax, plane, index, regions.colours)
            continue
        outlines = plane.outlines(parts, signals)
        for k, style in enumerate(zip(regions.names, regions.colours, patterns)):
            patches.fill(ax, plane, outlines, index == k, *style[:2], style[2] * 2)
            patches.hatch(ax, plane, outlines, is_unstable & (index == k), "unstable", style[1], patches.UNSTABLE)
        if numbered:
            patches.number_regions(ax, plane, index, regions.colours)
    _add_curves(canvas, view)
    region_legend(canvas, regions, numbered, patterns, bool(unstable.any()))


def _gaps(data: xr.Dataset, array: xr.DataArray) -> Regions:
    """Returns regions that tell why values are missing, and where one at equilibrium is not what the run ends at.

    Region 0 is all the rest.
    """
    missing = np.isnan(array.values)
    spec = spec_in(data)
    regions = Regions(np.zeros(array.shape, int), [""], [""]).with_region(missing, "no value", colours.NOTHING)
    for mask, name, colour in failures(data, array.dims):
        regions = regions.with_region(mask & missing, name, colour)
    if spec and is_at_equilibrium(array) and (masks := not_reached(data, spec)):
        of_points = array.shape[: array.ndim - len(index_dims(array))]
        for mask, name in zip(masks if masks[0].shape == of_points else (), (NOT_REACHED, "unstable", "undecided")):
            mask = mask.reshape(mask.shape + (1,) * (array.ndim - mask.ndim))
            regions = regions.with_region(mask & ~missing, name, "")
    return regions


_GAP_PATTERNS = {"depleted": "xxx", NOT_REACHED: "\\\\\\\\", "unstable": patches.UNSTABLE, "undecided": "..."}


def _gap_legend(canvas: Canvas, gaps: Regions) -> None:
    shown = [(gaps.names[k], gaps.colours[k] or "#FFFFFF") for k in np.unique(gaps.index) if k]
    canvas.legend([patches.swatch(name, colour, _GAP_PATTERNS.get(name, "")[:3]) for name, colour in shown])


def _contours(canvas: Canvas, plane: Plane, scale: Scale, bar: Any) -> None:
    """Draws the contours. A risk has its usual line, and a centred scale one at zero, which parts its sides in grey."""
    array, given = scale.array, canvas.take("levels")
    levels = given or ((USUAL_RISK,) if is_risk(array) else ())
    halo = [withStroke(linewidth=1.9, foreground="white")]
    for ax, values in zip(canvas.axes, _sheets(array.values)):
        # A plateau of zeros has no one line.
        values = np.ma.masked_array(values, ~np.isfinite(values) | (values == 0) & (not levels)).T
        wanted = levels or ((0,) if is_centred(array) else ())
        inside = [level for level in wanted if values.count() and values.min() < level < values.max()]
        if inside:
            width = 0.9 if levels else 0.4
            lines = ax.contour(plane.x, plane.y, values, inside, colors="black", linewidths=width, linestyles="-")
            lines.set_path_effects(halo if given else [])
            for level, path in zip(inside, lines.get_paths()) if levels else ():
                rest = (other.vertices for other in lines.get_paths() if other is not path)
                others = np.concatenate([path.vertices[:0], *rest])
                patches.label_line(ax, path.vertices, others, level_words(array, level))
    for level in (level for level in levels if scale.norm.vmin <= level <= scale.norm.vmax):
        bar.ax.axhline(level, color="black", linewidth=0.9)


def heat_map(canvas: Canvas, view: Slice, array: xr.DataArray) -> None:
    scale = Scale.of(canvas, array)
    gaps = _gaps(view.data, array)
    plane = _layout(canvas, view, 1.2)
    for ax, values in zip(canvas.axes, _sheets(scale.values)):
        mesh = ax.pcolormesh(*plane.cell_edges(), values.T, cmap=scale.cmap, norm=scale.norm, rasterized=True)
    for ax, index in zip(canvas.axes, _sheets(gaps.index)) if gaps.index.any() else ():
        if patches.is_speckle(index):
            patches.fill_cells(ax, plane, index, gaps.colours)
            continue
        outlines = plane.outlines(index)
        for k, (name, colour) in list(enumerate(zip(gaps.names, gaps.colours)))[1:]:
            draw = patches.fill if colour else patches.hatch
            draw(ax, plane, outlines, index == k, name, colour or "#FFFFFF", _GAP_PATTERNS.get(name, ""))
    _contours(canvas, plane, scale, scale.add_bar(canvas, mesh))
    _add_curves(canvas, view)
    _gap_legend(canvas, gaps)


def scatter(
    canvas: Canvas, data: xr.Dataset, across: xr.DataArray, up: xr.DataArray, shown: xr.DataArray | Regions
) -> None:
    (ax,) = canvas.panels(1, 0.8)
    size = np.clip(6000 / across.size, 2, 36)
    outline = 0.3 if size > 8 else 0.0
    dots = {"s": size, "linewidths": outline, "edgecolors": "#222222", "rasterized": bool(across.size > 2000)}
    if isinstance(shown, Regions):
        ax.scatter(across.values, up.values, c=np.array(shown.colours)[shown.index], **dots)
        region_legend(canvas, shown, False, [""] * len(shown.names))
    else:
        scale = Scale.of(canvas, shown)
        gaps = _gaps(data, shown)
        drawn = ax.scatter(across.values, up.values, c=scale.values, cmap=scale.cmap, norm=scale.norm, **dots)
        scale.add_bar(canvas, drawn)
        for k, (name, colour) in list(enumerate(zip(gaps.names, gaps.colours)))[1:]:
            if (at := gaps.index == k).any():
                marker: dict[str, Any] = {"marker": "X" if colour else "+x1"[k % 3], "c": colour or "black"}
                marker |= {} if colour else {"edgecolors": None}
                ax.scatter(across.values[at], up.values[at], label=name, **{**dots, "linewidths": 0.5, **marker})
        canvas.legend(ax.collections[1:])
    canvas.label_across(across.name, across.attrs)
    canvas.label_up(up.name, up.attrs)
