"""Pictures of the analyses: bifurcation diagrams, Sobol indices and trade-off fronts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from fastfish_kernels import Array

from .._model.spec import Spec
from .._model.words import bifurcation_words
from .._xarray import xr
from .canvas import Canvas
from .colours import CHAOS, CYCLES, LINES, shaded
from .labels import about, label, literal

_MARKERS = {"fold": ("o", LINES[1]), "hopf": ("s", LINES[2]), "transcritical": ("^", "white")}
_MARKERS.update(period_doubling=("D", LINES[4]), neimark_sacker=("s", LINES[2]))
_WHISKERS = {"lw": 0.8, "capsize": 2}
_BRANCHES: dict[bool, dict[str, Any]] = {
    True: {"color": LINES[0], "linestyle": "-", "linewidth": 1.7, "zorder": 3, "label": "stable"},
    False: {"color": "#666666", "linestyle": "--", "linewidth": 0.8, "zorder": 2, "label": "unstable"},
}
_AMONG_UNSTABLE: dict[str, Any] = {
    "marker": "|",
    "color": "#666666",
    "ls": "",
    "label": "bifurcation, unstable on both sides",
}
_ATTRACTORS: dict[str, dict[str, Any]] = {
    "cycle": {
        "marker": "o",
        "ms": 2.8,
        "mfc": CYCLES,
        "mec": shaded(CYCLES, -0.55),
        "mew": 0.4,
        "label": "cycle: minimum and maximum",
    },
    "chaos": {
        "marker": "x",
        "ms": 2.8,
        "color": shaded(CHAOS, -0.3),
        "mew": 0.6,
        "label": "chaos: minimum and maximum",
    },
    "orbit": {
        "marker": ".",
        "ms": 0.7,
        "mew": 0,
        "color": "black",
        "alpha": 0.6,
        "label": "attractor",
        "rasterized": True,
    },
}


@dataclass
class Diagram:
    """A bifurcation diagram. Each point is a row of the states and then the parameter."""

    spec: Spec
    parameter: str
    ends: tuple[float, float]
    curves: Sequence[tuple[Array, Array]]  # points, and whether each is stable
    events: Sequence[tuple[str, Array, bool]]  # each kind and point, and whether stability changes there
    attractors: dict[str, Array]

    def summed(self, rows: slice) -> Diagram:
        """Returns the diagram whose only state is the sum of these."""

        def of(z: Array) -> Array:
            return np.stack([z[..., rows].sum(axis=-1), z[..., -1]], axis=-1)

        curves = [(of(z), stable) for z, stable in self.curves]
        events = [(kind, of(z), changes) for kind, z, changes in self.events]
        return replace(self, curves=curves, events=events, attractors={k: of(z) for k, z in self.attractors.items()})


def _marker(kind: str) -> dict[str, Any]:
    marker, colour = _MARKERS[kind]
    style = {"ms": 5.5, "mec": "black", "mew": 0.6, "ls": "", "zorder": 4}
    return {"marker": marker, "color": colour, "label": bifurcation_words(kind), **style}


def _limit_view(ax: Any, diagram: Diagram, is_signed: bool) -> None:
    """Limits a panel's view, so that a branch that runs off to infinity does not flatten the others."""
    grid = np.linspace(*diagram.ends, 40)[1:-1]
    met = [z[np.flatnonzero(np.diff(np.searchsorted(grid, z[:, -1]))), 0] for z, _ in diagram.curves]
    met += [z[:, 0] for z in diagram.attractors.values()]
    if len(usual := np.concatenate([[], *met, [z[0] for _, z, _ in diagram.events]])) and (span := np.ptp(usual)):
        bottom, top = ax.get_ylim()
        low = max(bottom, usual.min() - 0.3 * span)
        high = min(top, usual.max() + 0.3 * span)
        ax.set_ylim(low if is_signed else max(low, -0.04 * high), high)


def draw_bifurcations(canvas: Canvas, whole: Diagram, panels: Mapping[str, slice]) -> None:
    """Draws a panel for each state or element, with the sum of its rows."""
    spec = whole.spec
    axes = canvas.panels(len(panels), 0.7 if len(panels) < 3 else 0.95, sharex=True)
    for ax, (state, rows) in zip(axes, panels.items()):
        diagram = whole.summed(rows)
        for z, stable in diagram.curves:
            cuts = [0, *(np.flatnonzero(np.diff(stable)) + 1), len(z)]
            for start, stop in zip(cuts, cuts[1:]):
                ax.plot(z[start : stop + 1, -1], z[start : stop + 1, 0], **_BRANCHES[bool(stable[start])])
        for kind, z in diagram.attractors.items():
            ax.plot(z[:, -1], z[:, 0], linestyle="", zorder=2.5, **_ATTRACTORS[kind])
        for kind, z, changes in diagram.events:
            ax.plot(z[-1], z[0], **(_marker(kind) if changes else _AMONG_UNSTABLE))
        attrs = about(spec, state)
        attrs["long_name"] += ", summed" if state in spec.names.variables else ""
        ax.set(xlim=diagram.ends, ylabel=label(state, attrs, canvas.letters(1)))
        _limit_view(ax, diagram, spec.is_signed(spec.declaration_of(state)))
        canvas.scale_values(ax)
    canvas.label_across(diagram.parameter, about(spec, diagram.parameter))
    handles = [Line2D([], [], **style) for style in _BRANCHES.values()]
    larger: dict[str, Any] = {"ms": 4.5, "linestyle": ""}
    handles += [Line2D([], [], **_ATTRACTORS[kind] | larger) for kind in diagram.attractors]
    marked = {kind if changes else "" for kind, _, changes in whole.events}
    handles += [Line2D([], [], **_marker(kind)) for kind in _MARKERS if kind in marked]
    handles += [Line2D([], [], **_AMONG_UNSTABLE)] if "" in marked else []
    canvas.legend(handles)
    shown = "attractors and equilibria" if diagram.attractors else "equilibria"
    canvas.finish(f"{spec.name}: {shown} along {diagram.parameter}")


def _by_parameter(canvas: Canvas, dataset: xr.Dataset, names: Sequence[str], measure: str) -> list[Any]:
    """Returns a panel for each variable, with a row for each parameter."""
    rows = np.arange(dataset.sizes["parameter"])
    axes = canvas.panels(len(names), (0.08 + 0.085 * len(rows)) * min(len(names), 3) ** 0.6, sharey=True)
    for ax, name in zip(axes, names):
        ax.set_yticks(rows, [literal(parameter, 18, 2) for parameter in dataset["parameter"].values])
        ax.set(title=literal(name, canvas.letters(0) - 6), ylim=(len(rows) - 0.4, -0.6))
        ax.set_xlabel(literal(f"{measure}, 95 % interval", canvas.letters(0) - 6))
    return axes


def sobol_bars(canvas: Canvas, dataset: xr.Dataset, names: Sequence[str]) -> None:
    rows, axes = np.arange(dataset.sizes["parameter"]), _by_parameter(canvas, dataset, names, "share of variance")
    for ax, name in zip(axes, names):
        bars = ((-0.2, "first", "first order", "#BBDDF5"), (0.2, "total", "total", LINES[0]))
        for offset, index, words, colour in bars:
            values, interval = (dataset[f"{name}_{index}{suffix}"].values for suffix in ("", "_conf"))
            ax.barh(rows + offset, values, 0.38, xerr=interval, color=colour, label=words, error_kw=_WHISKERS)
    canvas.legend(axes[0].containers[1::2])


def prcc_bars(canvas: Canvas, dataset: xr.Dataset, names: Sequence[str]) -> None:
    for ax, name in zip(_by_parameter(canvas, dataset, names, "correlation"), names):
        values, *ends = (dataset[f"{name}_prcc{suffix}"].values for suffix in ("", "_low", "_high"))
        ax.barh(np.arange(len(values)), values, 0.6, xerr=np.abs(ends - values), color=LINES[0], error_kw=_WHISKERS)
        ax.axvline(0, color="black", linewidth=0.6)
        ax.set_xlim(-1.05, 1.05)


def draw_front(canvas: Canvas, front: xr.Dataset, first: str, second: str) -> None:
    (ax,) = canvas.panels(1)
    ax.plot(front[first].values, front[second].values, ".-", color=LINES[0], linewidth=0.6)
    canvas.scale_values(ax)
    canvas.label_across(first, front[first].attrs)
    canvas.label_up(second, front[second].attrs)
    canvas.finish(f"{front.attrs.get('model_name', '')}: trade-off between {first} and {second}")
