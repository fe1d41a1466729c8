"""Curves of bifurcations, on a plane of their own or over a map."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from .._branches.curves import Curve, curves_in, span_of
from .._branches.saved_curves import curves_of
from .._errors import InputError
from .._model.spec import Spec
from .._model.words import bifurcation_words
from .._results.named import spec_in
from .._xarray import xr
from .canvas import Canvas
from .colours import LINES
from .patches import label_line
from .selection import Slice

_COLOURS = {"fold": LINES[1], "transcritical": "#000000", "period_doubling": "#882255"}
_OF_DIRECTIONS = {"supercritical": LINES[0], "subcritical": "#CC0077", "degenerate": "#555555"}
_MARKERS = {"cusp": "^", "bogdanov_takens": "s", "bautin": "D"}
_AMONG_UNSTABLE: dict[str, Any] = {"linewidth": 0.8, "linestyle": (0, (4, 2)), "zorder": 3}
_CHANGING: dict[str, Any] = {"linewidth": 1.8, "zorder": 4}


def _style(kind: str, direction: str) -> dict[str, Any]:
    label = bifurcation_words(kind) + (f", {direction}" if direction else "")
    return {"color": _OF_DIRECTIONS[direction] if direction else _COLOURS[kind], "label": label}


def _marker(kind: str) -> dict[str, Any]:
    style = {"ms": 5.5, "mfc": "white", "mec": "black", "mew": 0.9, "ls": "", "zorder": 5, "clip_on": False}
    return {"marker": _MARKERS[kind], "label": bifurcation_words(kind), **style}


def _directions(curve: Curve) -> list[str]:
    """Returns that of each step. A vertex at which it is degenerate does not make a whole step so."""
    return [second if first == "degenerate" else first for first, second in itertools.pairwise(curve.directions)]


def draw_curves(ax: Any, curves: Sequence[Curve], is_over_map: bool) -> list[Line2D]:
    """Draws and names them. Returns their entries for a legend."""
    handles = []
    for curve in curves:
        changes = curve.changes_stability[:-1] & curve.changes_stability[1:]
        steps = enumerate(zip(changes.tolist(), _directions(curve)))
        for (is_changing, direction), run in itertools.groupby(steps, key=lambda step: step[1]):
            numbers = [k for k, _ in run]
            style = _style(curve.kind, direction) | (_CHANGING if is_changing else _AMONG_UNSTABLE)
            halo = [withStroke(linewidth=style["linewidth"] + 1.0, foreground="white")] if is_over_map else []
            ax.plot(
                *curve.values[:, numbers[0] : numbers[-1] + 2], path_effects=halo, scalex=False, scaley=False, **style
            )
            handles.append(Line2D([], [], **_style(curve.kind, direction), **_CHANGING))
        for k, kind in ((k, kind) for k, kind in enumerate(curve.points) if kind):
            ax.plot(*curve.values[:, k], scalex=False, scaley=False, **_marker(kind))
            handles.append(Line2D([], [], **_marker(kind)))
    for curve in sorted(curves, key=lambda curve: not curve.changes_stability.any()):
        others = np.hstack([curve.values[:, :0], *(other.values for other in curves if other is not curve)])
        named = curve.changes_stability if curve.changes_stability.sum() > 8 else slice(None)
        label_line(ax, curve.values.T[named], others.T, bifurcation_words(curve.kind))
    if not all(curve.changes_stability.all() for curve in curves):
        handles.append(Line2D([], [], color="#555555", label="dashed: unstable on both sides", **_AMONG_UNSTABLE))
    return sorted(handles, key=lambda handle: (handle.get_linestyle() != "-", str(handle.get_label())))


def draw_plane_of_curves(canvas: Canvas, dataset: xr.Dataset, spec: Spec) -> None:
    (ax,), (across, up) = canvas.panels(1, 0.8), dataset.attrs["axes"].split()
    xlim, ylim = zip(dataset.attrs["lower_bounds"], dataset.attrs["upper_bounds"])
    ax.set(xlim=xlim, ylim=ylim)
    if canvas.take("log"):
        if min(xlim[0], ylim[0]) <= 0:
            raise InputError("a logarithmic view must start above 0")
        ax.set(xscale="log", yscale="log")
    handles = draw_curves(ax, curves_of(dataset, spec), is_over_map=False)
    if not handles:
        ax.text(0.5, 0.5, "no bifurcation in these ranges", transform=ax.transAxes, ha="center", va="center")
    canvas.label_across(across, dataset[across].attrs)
    canvas.label_up(up, dataset[up].attrs)
    canvas.legend(handles)


def curves_by_panel(view: Slice) -> list[list[Curve]]:
    """Returns the curves for each panel of a map."""
    data, spec = view.data, spec_in(view.data)
    if not spec or len(view.dims) < 2 or not all(map(spec.is_parameter, view.dims[:2])):
        raise InputError("curves are drawn on a map whose two axes are parameters, and this picture is none")
    if any(key.startswith("draws_") for key in data.attrs):
        raise InputError("curves need one value of each parameter, and this result has draws")
    ranges = {dim: (float(data[dim].min()), float(data[dim].max())) for dim in view.dims[:2]}
    found = dict[tuple[tuple[str, float], ...], list[Curve]]()
    by_panel = []
    for panel in [data.isel({dim: k}) for dim in view.dims[2:] for k in range(data.sizes[dim])] or [data]:
        fixed = {name: float(data.attrs[f"parameter_{name}"]) for name in data.attrs["set_parameters"].split()}
        fixed |= {
            str(k): float(value) for k, value in panel.coords.items() if not value.ndim and spec.is_parameter(str(k))
        }
        if (key := tuple(fixed.items())) not in found:
            found[key] = curves_in(span_of(spec, fixed, ranges))
        by_panel.append(found[key])
    return by_panel
