"""Pictures of the analyses: bifurcation diagrams, Sobol indices and trade-off fronts."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.lines import Line2D

from fastfish_kernels import Array

from .._model.spec import Spec
from .style import LINES, label, literal, panels, save

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_STATES = 12
_MARKERS = {"fold": ("o", LINES[1]), "hopf": ("s", LINES[2]), "transcritical": ("^", LINES[3])}
_MARKERS.update(period_doubling=("D", LINES[4]), neimark_sacker=("s", LINES[2]))
_KINDS = {"hopf": "Hopf", "period_doubling": "period doubling", "neimark_sacker": "Neimark-Sacker"}
_BRANCHES = {
    True: {"color": LINES[0], "linestyle": "-", "linewidth": 2.0, "zorder": 3},
    False: {"color": "#777777", "linestyle": "--", "linewidth": 0.9, "zorder": 2},
}


def _quantity_label(spec: Spec, name: str, width: int) -> str:
    quantity = spec.quantity(name)
    return label(name, {"long_name": quantity.description or name, "units": quantity.units or "1"}, width)


def draw_bifurcations(
    spec: Spec,
    parameter: str,
    ends: tuple[float, float],
    curves: Sequence[tuple[Array, Array]],
    events: Sequence[tuple[str, Array]],
    path: Path,
) -> None:
    """A curve has, for each of its points, the states then the parameter, and whether it is stable."""
    states = spec.dynamic[:_MOST_STATES]
    figure, axes = panels(len(states), (6, 4) if len(states) == 1 else (3.8, 3.1), 1.4, sharex=True)
    for i, (ax, state) in enumerate(zip(axes, states)):
        for z, stable in curves:
            cuts = [0, *(np.flatnonzero(np.diff(stable)) + 1), len(z)]
            for start, stop in zip(cuts, cuts[1:]):
                ax.plot(z[start : stop + 1, -1], z[start : stop + 1, i], **_BRANCHES[bool(stable[start])])
        for kind, z in events:
            ax.plot(z[-1], z[i], marker=_MARKERS[kind][0], color=_MARKERS[kind][1], mec="black", mew=0.5, zorder=4)
        ax.set(xlim=ends, ylabel=_quantity_label(spec, state, 30))
        if ax.get_subplotspec().is_last_row():
            ax.set_xlabel(_quantity_label(spec, parameter, 35))
        # A branch that runs off to infinity must not flatten the others.
        grid = np.linspace(*ends, 40)[1:-1]
        met = [z[np.flatnonzero(np.diff(np.searchsorted(grid, z[:, -1]))), i] for z, _ in curves]
        if len(usual := np.concatenate([[], *met, [z[i] for _, z in events]])) and (span := np.ptp(usual)):
            bottom, top = ax.get_ylim()
            low, high = max(bottom, usual.min() - 0.3 * span), min(top, usual.max() + 0.3 * span)
            ax.set_ylim(low if spec.is_signed(state) else max(low, -0.04 * high), high)
    handles = [Line2D([], [], label="stable" if stable else "unstable", **style) for stable, style in _BRANCHES.items()]  # type: ignore[arg-type]
    for kind in (kind for kind in _MARKERS if any(kind == found for found, _ in events)):
        marker, colour = _MARKERS[kind]
        handles.append(Line2D([], [], label=_KINDS.get(kind, kind), marker=marker, color=colour, mec="black", ls=""))
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    figure.suptitle(literal(f"{spec.name}: equilibria along {parameter}"))
    save(figure, path)


def sobol_bars(dataset: xr.Dataset, names: Sequence[str]) -> Figure:
    rows = np.arange(dataset.sizes["parameter"])
    figure, axes = panels(len(names), (4.4, 1.4 + 0.45 * len(rows)), 1.4, sharey=True)
    for ax, name in zip(axes, names):
        for offset, index, words, colour in (
            (-0.2, "first", "first order", LINES[5]),
            (0.2, "total", "total", LINES[3]),
        ):
            values, interval = dataset[f"{name}_{index}"].values, dataset[f"{name}_{index}_conf"].values
            ax.barh(rows + offset, values, 0.38, xerr=interval, color=colour, label=words, capsize=2)
        ax.set_yticks(rows, [literal(parameter) for parameter in dataset["parameter"].values])
        ax.set(title=literal(name), xlabel="share of variance, with 95 % interval", ylim=(len(rows) - 0.4, -0.6))
    figure.legend(handles=axes[0].containers[1::2], loc="outside right center", frameon=False)
    return figure


def draw_front(front: xr.Dataset, first: str, second: str, path: Path) -> None:
    figure, (ax,) = panels(1, (6.4, 4.2))
    ax.plot(front[first].values, front[second].values, ".-", color=LINES[0], linewidth=0.6)
    ax.set(xlabel=label(first, front[first].attrs, 60), ylabel=label(second, front[second].attrs))
    figure.suptitle(literal(f"{front.attrs.get('model_name', '')}: trade-off between {first} and {second}"))
    save(figure, path)
