"""Searches Laplace's approximation for its optima, and shortens any step until it does no harm."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...._errors import InputError
from ...._model.formula import number
from ..density import Evaluated, points_on_axes
from ..optima import MOST_OPTIMA, Optima, distinct, refine
from ..search import NothingFits, search
from .laplace import Laplace
from .model import LatentModel
from .timeline import MOST_STAGES, Timeline

# The step is halved until that changes nll by less than this.
_SMALL_CHANGE = 4e-3
# A standard error away, the change may be this many times larger. There it shows how far the estimates would move.
_LARGER_AROUND = 5.0
# If no point fits, the search is tried again with a step that is this many times shorter.
_SHORTER = 8
# A search at a step with a larger error than this may have found the wrong optimum.
_MISLEADING = 4.0
_UNKNOWN_ERROR = 1000.0


@dataclass
class Searched:
    laplace: Laplace
    optima: Optima
    error_of_step: float = 0.0


def has_step(model: LatentModel) -> bool:
    """Returns whether the states move between events, so that a step must be chosen."""
    spec = model.spec
    return not spec.time_step and bool(spec.sources or any(x.formula != number(0) for x in spec.states.values()))


def first_step(model: LatentModel) -> float:
    span = model.data.span
    if not has_step(model):
        return model.spec.time_step or 2 * span
    spacing = float(np.median(np.diff(np.union1d(model.data.times, [0.0, span]))))
    return max(min(spacing, span / 16, model.timetable.longest_step(span)), 2 * span / MOST_STAGES)


def _with_step(laplace: Laplace, share: float) -> Laplace | None:
    """Returns the likelihood with another step, if it has one and there is room for it."""
    step = laplace.timeline.step * share
    if not has_step(laplace.model) or laplace.model.data.span / step > MOST_STAGES:
        return None
    return replace(laplace, timeline=Timeline(laplace.model, step))


def _error_of_step(laplace: Laplace, best: Evaluated) -> float:
    """Returns how far the step may put nll off near one point. At order 1, that is twice what halving changes."""
    other = _with_step(laplace, 0.5) or _with_step(laplace, 2.0)
    assert other
    u = points_on_axes(best, 1.0, laplace.ranges.widths)
    nll = laplace(u).nll
    with np.errstate(invalid="ignore"):
        changes = np.where(nll < nll[0] + 3, np.abs(other(u).nll - nll), 0.0)
    return float(np.fmin(2 * max(changes[0], changes.max() / _LARGER_AROUND), _UNKNOWN_ERROR))


def _refined(laplace: Laplace, optima: Optima, random: np.random.Generator) -> Optima | None:
    points = Evaluated.joined([refine(laplace, u[None], random) for u in optima.points.u]).best(MOST_OPTIMA)
    return replace(optima, points=distinct(laplace, points)) if len(points) else None


def _at_one_step(
    laplace: Laplace, starts: int | None, random: np.random.Generator, tell: Callable[[int, int], None]
) -> Searched:
    try:
        optima = search(laplace, (), laplace.model.own_values(), starts, random, tell)
    except NothingFits:
        if finer := _with_step(laplace, 1 / _SHORTER):
            return _at_one_step(finer, starts, random, tell)
        raise InputError(
            "with no parameters within the ranges can any path of the states have given the observations. "
            "Widen the ranges, and check that the model and the data have the same units."
        ) from None
    return Searched(laplace, _refined(laplace, optima, random) or optima)


def searched(
    laplace: Laplace, starts: int | None, random: np.random.Generator, tell: Callable[[int, int], None]
) -> Searched:
    """Returns the optima at a step that is short enough. Where the first was far too long, it searches again."""
    found = _at_one_step(laplace, starts, random, tell)
    error_of_search = 0.0
    while has_step(laplace.model):
        found.error_of_step = error = _error_of_step(found.laplace, found.optima.points[:1])
        error_of_search = error_of_search or error
        if error < 2 * _SMALL_CHANGE or not (finer := _with_step(found.laplace, 0.5)):
            break
        if error_of_search > _MISLEADING > error or not (optima := _refined(finer, found.optima, random)):
            found, error_of_search = _at_one_step(finer, starts, random, tell), 0.0
        else:
            found = Searched(finer, optima)
    return found
