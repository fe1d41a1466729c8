"""Profile-likelihood intervals, and why each ends where it does."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array

from ..._model.priors import CUTOFF
from .density import Density, Evaluated, quantities
from .optima import Optima
from .tracing import Traces

# The most times that traces go on from good fits that were found beyond their ends.
_MOST_RESTARTS = 8

# Another parameter's range sets an end if widening it by a unit would lower nll there by this much.
_SET_BY_RANGE = 2.2 * CUTOFF

# A range that would lower it by this much still sways the end.
_SWAYED = 0.1

# To be set by a range, the end must also move by this share of its distance from the estimate.
_OF_THE_WAY = 0.5

# A move by this share of its own size is enough too.
_OF_ITSELF = 0.3


class Reason(enum.Enum):
    """Why an interval ends where it does."""

    DATA = enum.auto()
    CLIFF = enum.auto()  # beyond it, runs fail or the likelihood jumps
    RANGE = enum.auto()
    SIGN = enum.auto()  # another parameter would have to pass zero, where its range ends
    UNKNOWN = enum.auto()


@dataclass
class End:
    value: float
    reason: Reason
    ranges: list[str]  # the parameters whose ranges set it, or sway it

    @property
    def is_open(self) -> bool:
        return self.reason in (Reason.RANGE, Reason.UNKNOWN)


@dataclass
class Profile:
    """The profile of an estimated parameter or a derived quantity, with its points in the order of their values."""

    quantity: int
    ends: tuple[End, End]
    values: Array
    rises: Array  # of nll above its least
    points: Evaluated


def _end_at_cutoff(traces: Traces, trace: int, optimum: Evaluated, value: float) -> End:
    """Returns an end that has reached the cutoff, which it may owe to the ranges of other parameters."""
    ranges, chosen = traces.ranges, np.array([trace])
    on_ends = ranges.on_ends(traces.here.u[trace])
    names = np.array(ranges.names)
    # How much widening each range would lower nll here, beyond what it would at the optimum.
    at_optimum = np.where(ranges.on_ends(optimum.u[0]).any(axis=0), optimum.gradient[0], 0.0)
    widening = np.where(on_ends & ~ranges.is_declared, ranges.widening, 0.0).max(axis=0)
    gain = np.abs(traces.unbalanced_gradient(trace) - at_optimum) * widening

    distance = traces.position(chosen)[0] - traces.position(chosen, optimum)[0]
    size = 1.0 if traces.quantity[trace] < len(ranges) or traces.in_logs[trace] else abs(value)
    moves_far = gain > abs(traces.profile_slope[trace]) * min(_OF_THE_WAY * distance, _OF_ITSELF * size)
    sets_it = (gain > _SET_BY_RANGE) & moves_far
    is_at_zero = (on_ends & ranges.is_natural).any(axis=0)
    if (sets_it & ~is_at_zero).any():
        return End(value, Reason.RANGE, names[sets_it & ~is_at_zero].tolist())
    if sets_it.any():
        return End(value, Reason.SIGN, names[sets_it].tolist())
    return End(value, Reason.DATA, names[(gain > _SWAYED) & ~is_at_zero].tolist())


def _end(traces: Traces, trace: int, optimum: Evaluated) -> End:
    ranges = traces.ranges
    point = traces.here[[trace]]
    quantity = traces.quantity[trace]
    value = float(quantities(ranges, point)[0, quantity])
    if traces.position(np.array([trace]))[0] >= traces.last_position[trace] - 1e-9:
        return End(value, Reason.RANGE, [ranges.names[quantity]])
    is_abrupt = traces.has_evolved[trace] or traces.ends_abruptly(trace)
    if traces.is_unfinished[trace] or (is_abrupt and point.is_near_limit[0]):
        return End(value, Reason.UNKNOWN, [])
    if not is_abrupt:
        return _end_at_cutoff(traces, trace, optimum, value)
    sets_it = ranges.on_ends(point.u[0]).any(axis=0) & (traces.position_gradient(trace) != 0)
    return End(value, Reason.RANGE if sets_it.any() else Reason.CLIFF, np.array(ranges.names)[sets_it].tolist())


def profiles(
    density: Density,
    optima: Optima,
    chosen: Sequence[int],
    random: np.random.Generator,
    tell: Callable[[int, int], None],
) -> list[Profile]:
    """Returns the profile of each chosen quantity. Raises `BetterFit` if it meets one."""
    traces = Traces(density, optima, chosen)
    going = traces.all
    for _ in range(_MOST_RESTARTS):
        traces.follow(going, tell)
        if density.effort.generations:
            traces.evolve_abrupt_ends(random)
        elif len(going := traces.settle_abrupt_ends()):
            continue
        if not len(going := traces.restart_beyond_ends(optima.others, random)):
            break
    traces.is_unfinished[going] = True
    ends = traces.outermost()
    # One more step lets a picture show the crossing.
    history = [*traces.history, (ends, traces.step_from(traces.here[ends], ends, 0.7 * traces.usual_step[ends])[0])]
    owners = np.concatenate([some for some, _ in history])
    points = Evaluated.joined([reached for _, reached in history])
    values = quantities(density.ranges, points)
    found = []
    for quantity, (low, high) in zip(chosen, ends.reshape(-1, 2).tolist()):
        rows = np.flatnonzero(traces.quantity[owners] == quantity)
        rows = rows[np.unique(values[rows, quantity], return_index=True)[1]]
        pair = _end(traces, low, optima.points[:1]), _end(traces, high, optima.points[:1])
        found.append(Profile(quantity, pair, values[rows, quantity], points.nll[rows] - traces.least_nll, points[rows]))
    return found
