"""Profile-likelihood intervals, and why each ends where it does."""

import enum
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array

from ..._model.priors import CUTOFF
from .objective import Objective, Points
from .optima import Optima
from .walk import Walk, quantities

_MOST_CHALLENGES = 8

# An end belongs to another parameter's range if widening that by a unit would lower its nll by this much; it
# is swayed by the range above the second figure.
_SET_BY_RANGE, _SWAYED = 2.2 * CUTOFF, 0.1

# The end must also move by this share of its distance from the estimate, or by the second share of its own size.
_OF_THE_WAY, _OF_ITSELF = 0.5, 0.3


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
    """Of an estimated parameter or a derived quantity."""

    ends: tuple[End, End]
    values: Array
    rises: Array  # of nll above its least
    u: Array


def _end(walk: Walk, walker: int, optimum: Points) -> End:
    ranges, point, quantity = walk.objective.ranges, walk.here[[walker]], walk.quantity[walker]
    value, (measure, slope) = (
        float(quantities(walk.objective, point)[0, quantity]),
        walk.measure(point, np.array([walker])),
    )
    on_ends, names = ranges.on_ends(point.u[0]), np.array(ranges.names)
    if measure[0] >= walk.farthest[walker] - 1e-9:
        return End(value, Reason.RANGE, [ranges.names[quantity]])
    is_short = walk.has_evolved[walker] or walk.is_abrupt(walker)
    if walk.is_unfinished[walker] or is_short and 4 * point.steps[0] > walk.objective.settings.max_steps:
        return End(value, Reason.UNKNOWN, [])
    is_read, is_at_zero = slope[0] != 0, (on_ends & ranges.is_natural).any(axis=0)
    if is_short:
        setting = on_ends.any(axis=0) & is_read
        return End(value, Reason.RANGE if setting.any() else Reason.CLIFF, names[setting].tolist())
    # What a range holds back here, beyond what it does at the optimum.
    was_held = optimum.gradient[0] * ranges.on_ends(optimum.u[0]).any(axis=0)
    held = np.abs(walk.held_back(walker) - was_held) * ((on_ends & ~ranges.is_declared) * ranges.widening).max(axis=0)
    way = measure[0] - walk.measure(optimum, np.array([walker]))[0][0]
    unit = 1.0 if quantity < len(ranges) or walk.in_logs[walker] else abs(value)
    moves_far = held > abs(walk.pull[walker]) * min(_OF_THE_WAY * way, _OF_ITSELF * unit)
    setting = (held > _SET_BY_RANGE) & moves_far
    if (setting & ~is_at_zero).any():
        return End(value, Reason.RANGE, names[setting & ~is_at_zero].tolist())
    if setting.any():
        return End(value, Reason.SIGN, names[setting].tolist())
    return End(value, Reason.DATA, names[(held > _SWAYED) & ~is_at_zero].tolist())


def profiles(
    objective: Objective, optima: Optima, random: np.random.Generator, tell: Callable[[int, int], None]
) -> list[Profile]:
    """Raises `BetterFit` if it meets one."""
    walk = Walk(objective, optima)
    walkers = walk.all
    for _ in range(_MOST_CHALLENGES):
        walk.go(walkers, tell)
        walk.evolve_abrupt_ends(random)
        if not len(walkers := walk.challenge(optima.others, random)):
            break
    walk.is_unfinished[walkers] = True
    ends = walk.outermost()
    # One more step lets a picture show the crossing.
    walk.trail.append((ends, walk.pulled(walk.here[ends], ends, 0.7 * walk.scale[ends])[0]))
    owners, points = (
        np.concatenate([walkers_of_step for walkers_of_step, _ in walk.trail]),
        Points.joined([points_of_step for _, points_of_step in walk.trail]),
    )
    values, found = quantities(objective, points), []
    for quantity, (low, high) in enumerate(ends.reshape(-1, 2).tolist()):
        rows = np.flatnonzero(walk.quantity[owners] == quantity)
        rows = rows[np.unique(values[rows, quantity], return_index=True)[1]]
        pair = _end(walk, low, optima.points[:1]), _end(walk, high, optima.points[:1])
        found.append(Profile(pair, values[rows, quantity], points.nll[rows] - walk.least, points.u[rows]))
    return found
