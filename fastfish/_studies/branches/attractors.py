"""What runs go to where equilibria are unstable, for a diagram. A point is the states, then the parameter."""

from collections.abc import Sequence

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.integrate import Status
from fastfish_kernels.longrun import Behaviour

from ..._branches.balance import Span
from ..._branches.continuation import Branch
from ..._engine.batch import Batch
from ..._engine.batches import SCOUTING, batch_with, runs_from
from ..._engine.ends import n_elements, row_slices
from ..._errors import InputError, warn

# Cycles are looked for at this many values of the parameter.
_VALUES = 120

# The orbits of a map are drawn at this many.
_MAP_VALUES = 700

# A large one gets fewer, which have this many states in all.
_MOST_STARTS = 12_000

# A run starts this share of the way from an equilibrium to the model's start, and so keeps any conserved totals.
_NUDGE = 0.02

# The periods for which a run is followed; and again for longer, where that did not tell.
_PERIODS = 150, 1200, 10_000

# A run with delays costs far more, so those have fewer values and periods.
_DELAYED_VALUES = 48
_DELAYED_PERIODS = 30, 150

# So many turns of a map are left out before any is drawn.
_TRANSIENT = 2000
_DRAWN = 160


def _values(span: Span, count: int) -> Array:
    return span.low + (np.arange(count) + 0.5) / count * (span.high - span.low)


def _own_starts(span: Span, values: Array) -> Array:
    initial = batch_with(span.spec, SCOUTING, span.given(values[None]), len(values)).starts()
    return np.column_stack([initial.T, values])


def _beside_unstable(span: Span, branches: Sequence[Branch], values: Array) -> tuple[Array, Array]:
    """Returns a start beside each equilibrium that runs leave, by start and coordinate; and its angular frequency."""
    found, frequencies = [np.empty((0, n_elements(span.spec, span.spec.dynamic) + 1))], [np.empty(0)]
    for branch in branches:
        path = branch.family.balance.without_shares(branch.path)
        for a, b, point in zip(path, path[1:], branch.points[1:]):
            turning = np.abs(point.eigenvalues.imag[point.growing | span.spec.is_map])
            inside = values[(values > min(a[-1], b[-1])) & (values <= max(a[-1], b[-1]))]
            may_lead_to_cycle = turning.any() or span.spec.is_map or point.growing.sum() > 1
            if point.growing.any() and may_lead_to_cycle:
                found.append(a + (b - a) * ((inside - a[-1]) / (b[-1] - a[-1]))[:, None])
                frequency = turning.max() or np.abs(point.eigenvalues[point.growing]).min()
                frequencies.append(np.full(len(inside), frequency))
    z = np.concatenate(found)
    scatter = 1 + 1e-7 * np.append(np.arange(1.0, z.shape[1]), 0)  # in case the start is that equilibrium
    return (z + _NUDGE * (_own_starts(span, z[:, -1]) - z)) * scatter, np.concatenate(frequencies)


def _runs(span: Span, z: Array, times: Array, attractor: bool = False) -> Batch:
    elements = span.spec.names.all_elements(span.spec.dynamic)
    return runs_from(span.spec, span.given(z.T[-1:]), elements, z[:, :-1].T, times, attractor)


def _dynamic_values(runs: Batch) -> Array:
    """Returns them by element, time and run."""
    slices = row_slices(runs.spec, list(runs.spec.states))
    return np.concatenate([runs.ends().values[0, slices[name]] for name in runs.spec.dynamic])


def _follow(span: Span, z: Array, period: float) -> tuple[Array, Array, Array]:
    """Returns each run's behaviour; its lowest and highest points, by side, run and coordinate; and its end."""
    behaviour = np.full(len(z), Behaviour.UNDECIDED)
    extremes = np.tile(z, (2, 1, 1))
    z = z.copy()
    left = np.arange(len(z))
    for periods in _DELAYED_PERIODS if span.spec.has_delays else _PERIODS:
        if not len(left):
            break
        runs = _runs(span, z[left], np.array([periods * period]), attractor=True)
        found, n = runs.attractors(), z.shape[1] - 1
        behaviour[left], extremes[:, left, :-1] = found.behaviour, [found.low[:n].T, found.high[:n].T]
        z[left, :-1] = _dynamic_values(runs)[:, 0].T
        left = left[(found.behaviour == Behaviour.UNDECIDED) & (runs.ends().status == Status.OK)]
    return behaviour, extremes, z


def cycles(span: Span, branches: Sequence[Branch]) -> dict[str, Array]:
    """Returns the extremes of the cycles and of the chaos that runs reach, as points. Unstable cycles are not found."""
    values = _values(span, _DELAYED_VALUES if span.spec.has_delays else _VALUES)
    z, frequencies = _beside_unstable(span, branches, values)
    if not len(z):
        return {}
    period = 2 * np.pi / np.quantile(frequencies, 0.25)
    try:
        behaviour, extremes, ends = _follow(span, z, period)
    except InputError as refusal:
        warn(f"cycles are not drawn, since {refusal}")
        return {}
    is_moving = np.isin(behaviour, (Behaviour.CYCLE, Behaviour.CHAOS))
    # Before a subcritical Hopf point, a cycle goes on beside the stable equilibrium.
    gaps = np.abs(values[:, None] - z[is_moving, -1])
    if is_moving.any() and (is_bare := gaps.min(axis=1) > 0.1 * (values[1] - values[0])).any():
        nearest = ends[is_moving][gaps[is_bare].argmin(axis=1)]
        more = _follow(span, np.column_stack([nearest[:, :-1], values[is_bare]]), period)
        behaviour = np.append(behaviour, more[0])
        extremes = np.concatenate([extremes, more[1]], axis=1)
    kinds = (Behaviour.CYCLE, Behaviour.CHAOS)
    found = {kind.name.lower(): np.concatenate(extremes[:, behaviour == kind]) for kind in kinds}
    return {kind: points for kind, points in found.items() if len(points)}


def orbits(span: Span, branches: Sequence[Branch]) -> dict[str, Array]:
    """Returns the late turns of a map as points, from the model's start and from beside each unstable fixed point."""
    values = _values(span, min(_MAP_VALUES, _MOST_STARTS // n_elements(span.spec, span.spec.dynamic)))
    z = np.concatenate([_own_starts(span, values), _beside_unstable(span, branches, values)[0]])
    states = _dynamic_values(_runs(span, z, (_TRANSIENT + np.arange(_DRAWN)) * (span.spec.time_step or 1.0)))
    points = np.column_stack([states.reshape(len(states), -1).T, np.tile(z[:, -1], _DRAWN)])
    return {"orbit": points[np.isfinite(points).all(axis=1)]}
