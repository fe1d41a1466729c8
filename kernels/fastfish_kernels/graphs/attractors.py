"""What the runs of a yearly model do over their second half: whether they rest, cycle or wander."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..integrate.runs import Settings, Status
from ..longrun.attractors.classify import Attractors, Behaviour
from ..longrun.equilibria.found import Equilibria
from .linearised import declared_sizes
from .moments import Moments
from .runs import GraphRuns, Inputs

# The disturbance is brought back to its first size after so many steps.
_STEPS_AT_ONCE = 16
# A run has returned to a state if it is within this share of it.
_RETURNED = 1e-6
# It rests if it stays within this share of its equilibrium.
_RESTING = 1e-3
# It is chaotic if a disturbance grows by the exponential of this in each quarter, and of the next in both.
_QUARTER_GROWTH = 3.0
_WHOLE_GROWTH = 12.0


class _Observer:
    """Takes runs through their steps, with a disturbance whose growth it sums."""

    def __init__(self, inputs: Inputs, settings: Settings, moments: Moments, saved: Array) -> None:
        self.runs = GraphRuns.start(inputs.along(1), settings, float(moments.stop[0]))
        self.moments = moments
        self.saved = saved
        n = inputs.network.n_states
        self.initial = np.broadcast_to(self.runs.states[:n, :, 0], (n, inputs.shape[0]))
        self.units = declared_sizes(inputs.network, self.initial.T).T
        self.direction = self.units * np.cos(np.arange(n) + 0.5)[:, None]
        self.runs.states = np.concatenate([self.initial, self.direction])[..., None]
        self.step = -1

    def advance(self, last: int) -> tuple[Array, Array]:
        """Returns the saved rows by step, row and point, and the log of the disturbance's growth by step and point."""
        n = len(self.units)
        steps = np.arange(max(self.step, 0), last + 1)
        moments = replace(self.moments.take(steps), is_saved=steps > self.step)
        moments.moves, moments.fires = moments.moves & moments.is_saved, moments.fires & moments.is_saved
        before = np.abs(self.runs.states[n:, :, 0] / self.units).max(axis=0)
        values = self.runs.advance(moments, self.saved)[1][..., 0]
        sizes = np.abs(values[:, len(self.saved) :][:, :n] / self.units).max(axis=1)
        tangents = self.runs.states[n:, :, 0]
        tangents[:] = np.where(sizes[-1] > 0, tangents / sizes[-1], self.direction)
        self.step = last
        return values[:, : len(self.saved)], np.diff(np.log(np.vstack([before, sizes]) + 1e-300), axis=0)

    def until(self, last: int) -> tuple[Array, Array]:
        ends = [*range(self.step + _STEPS_AT_ONCE, last, _STEPS_AT_ONCE), last]
        values, growth = zip(*map(self.advance, ends))
        return np.concatenate(values), np.concatenate(growth)


def _period(states: Array, sizes: Array) -> Array:
    """Returns the fewest steps after which the last states recur throughout a cycle, or 0. `states` are by step."""
    found = np.zeros(states.shape[-1], np.int64)
    returns = (np.abs(states[-2::-1] - states[-1]) <= _RETURNED * sizes).all(axis=1)
    for steps in (np.flatnonzero(returns[: len(states) // 2].any(axis=1)) + 1).tolist():
        some = np.flatnonzero(returns[steps - 1] & (found == 0))
        length = max(steps, len(states) // 4)
        late, earlier = states[-length:, :, some], states[-length - steps : -steps, :, some]
        found[some[(np.abs(late - earlier) <= 100 * _RETURNED * sizes[:, some]).all(axis=(0, 1))]] = steps
    return found


def _mean(values: Array, counts: Array) -> Array:
    """Returns the mean of the last so many steps of each point."""
    return (
        np.take_along_axis(np.cumsum(values[::-1], axis=0), (counts - 1).reshape(1, *[1] * (values.ndim - 2), -1), 0)[0]
        / counts
    )


def _of_part(
    inputs: Inputs, settings: Settings, moments: Moments, saved: Array, steady: Equilibria, is_forced: bool
) -> Attractors:
    observer = _Observer(inputs, settings, moments, saved)
    last = len(moments) - 1
    for step in range(_STEPS_AT_ONCE, last // 2, _STEPS_AT_ONCE):
        observer.advance(step)
    observer.advance(last // 2)
    values, growth = observer.until(last)
    step_length = moments.stop[1] - moments.stop[0]
    states = values[:, : len(observer.units)]
    high = np.abs(states).max(axis=0)
    sizes = np.where(np.abs(states[-1]) < 1e-6 * observer.units, observer.units, high)
    quarter = max(len(states) // 2, 1)
    steps = _period(states, sizes)
    is_near = (
        np.abs(states[-quarter:] - steady.x) <= _RESTING * (np.abs(steady.x) + observer.units * (steady.x == 0))
    ).all(axis=(0, 1))
    is_rising = ((states[-1] > 2 * states[0]) & (states[-1] > 0) & (high < 1e-3 * observer.units)).any(axis=0)
    rests = ((steps == 1) | (is_near & (steady.leading < 0) & (not is_forced))) & ~is_rising
    cycles = (steps > 1) & ~rests & ~is_rising
    third, fourth = (
        _mean(growth[: max(len(growth) - quarter, 1)], np.full(len(steps), max(len(growth) - quarter, 1))),
        _mean(growth, np.full(len(steps), quarter)),
    )
    stretches = (np.minimum(third, fourth) * quarter > _QUARTER_GROWTH) & ((third + fourth) * quarter > _WHOLE_GROWTH)
    is_bounded = (np.abs(states[-quarter:]).max(axis=0) <= 100 * np.abs(states[:quarter]).max(axis=0)).all(axis=0)
    ran_well = observer.runs.status == Status.OK
    behaviour = np.select(
        [~ran_well, rests, cycles, stretches & is_bounded],
        [Behaviour.UNDECIDED, Behaviour.EQUILIBRIUM, Behaviour.CYCLE, Behaviour.CHAOS],
        Behaviour.UNDECIDED,
    ).astype(np.int8)
    counts = np.select([rests, cycles], [quarter, np.maximum(quarter // np.maximum(steps, 1), 1) * steps], len(states))
    is_counted = np.arange(len(states))[::-1, None, None] < counts
    lyapunov = np.where(rests & ~np.isnan(steady.leading), steady.leading, _mean(growth, counts) / step_length)
    low, high = np.where(is_counted, values, np.inf).min(axis=0), np.where(is_counted, values, -np.inf).max(axis=0)
    results = np.where(cycles, steps * step_length, np.nan), lyapunov, low, high, _mean(values, counts)
    return Attractors(behaviour, *(np.where(ran_well, result, np.nan) for result in results))


def yearly_attractors(
    inputs: Inputs, settings: Settings, moments: Moments, outputs: Array, steady: Equilibria, is_forced: bool
) -> Attractors:
    """Returns the behaviour of each run, and the ranges of its states and these outputs. `moments` are its steps."""
    saved = np.concatenate([inputs.network.of_states("rows"), outputs])
    count = inputs.shape[0]
    size = max(4_000_000 // (len(saved) * len(moments)), 1)
    parts = []
    with np.errstate(all="ignore"):
        for first in range(0, count, size):
            points = np.arange(first, min(first + size, count))
            parts.append(_of_part(inputs.take(points), settings, moments, saved, steady.take(points), is_forced))
    return Attractors(*(np.concatenate(arrays, axis=-1) for arrays in zip(*(vars(part).values() for part in parts))))
