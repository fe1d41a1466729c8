"""Runs paths again, as a sweep would and under its promise of accuracy, and holds the search to those runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array, Column, Mask, PointArrays, take_named
from fastfish_kernels.integrate import Status

from ..._engine.batches import batch_for
from ..._engine.ends import row_slices
from ..._engine.graph.timetable import Timetable
from ..._engine.request import Executor, Request
from ..._model.controls import with_paths
from ..._options.table import ACCURACY, Options
from .question import Question
from .search import BestPaths, PathSearch

# A control that is within this share of its range from a bound is put on it.
_ON_BOUND = 1e-5
# The errors of the search's steps, as multiples of the accuracy. The later are for paths that are in doubt.
_TOLERANCES = (1.0, 3e-2, 1e-3)
# A run bears a path out if the objective and the conditions are within this multiple of the accuracy.
_AGREEMENT = 0.2


@dataclass
class Reruns(PointArrays):
    shares: Array  # by interval and control
    values: Array  # by element of the model's own states and outputs, and saved time
    objective: Array
    shortfalls: Array  # by condition: the most by which it is broken
    worst_times: Array  # by condition
    status: Array
    accuracy: Array


@dataclass
class Answers(PointArrays):
    best: BestPaths
    runs: Reruns
    is_borne_out: Mask  # the run is as the search had it
    constant_objective: Array  # NaN if no constant meets the conditions


def _checked_times(question: Question, stage_times: Array) -> Array:
    """Returns the times at which conditions are tried: the saved ones; and in a flow, five within each step."""
    if question.model.time_step or not question.conditions:
        return question.times
    within = stage_times[:-1, None] + np.diff(stage_times)[:, None] * [1e-6, 0.25, 0.5, 0.75, 1 - 1e-6]
    return np.union1d(question.times, within[np.diff(stage_times) > 1e-6 * question.span])


def rerun(question: Question, given: Mapping[str, Column], shares: Array, times: Array) -> Reruns:
    declared, count = question.declared, shares.shape[-1]
    spec = with_paths(question.model, question.controls, tuple(question.times.tolist()))
    by_time, columns = shares[question.intervals_at(question.times)], dict(given)
    for k, control in enumerate(question.controls):
        columns.update(zip(spec.names.elements(control.path), by_time[:, k]))
    options = Options(
        times=times, t_end=spec.t_end, accuracy=question.options.accuracy, max_step=1.5 * question.longest_step
    )
    request = Request.of(spec, options)
    ends = batch_for(spec, replace(request, executor=Executor.GRAPH), columns, count).ends()
    rows, values = row_slices(spec, [*spec.states, *spec.outputs]), ends.values[0]
    saved = values[:, np.searchsorted(times, question.times)]
    own = np.concatenate([saved[rows[name]] for name in (*declared.states, *declared.outputs)])
    whole, element = declared.names.owner(question.objective) or (question.objective, 0)
    levels = values[[rows[name].start for name in question.levels]]
    shortfalls, worst = (-levels.min(axis=1)).clip(0) + 0.0, times[np.nan_to_num(levels).argmin(axis=1)]
    return Reruns(shares, own, saved[rows[whole]][element, -1], shortfalls, worst, ends.status, ends.accuracy)


def _tidied(shares: Array, matters: Mask) -> Array:
    """Returns the shares on the bounds that they are near. One that does not matter is as the last that did."""
    own = np.arange(len(shares))[:, None, None]
    last = np.maximum.accumulate(np.where(matters, own, -1), axis=0)
    shares = np.take_along_axis(shares, np.where(last < 0, matters.argmax(axis=0), last), axis=0)
    return np.where(np.abs(shares - 0.5) > 0.5 - _ON_BOUND, np.rint(shares), shares)


def meets_conditions(question: Question, runs: Reruns | BestPaths, sizes: Array) -> Mask:
    return (runs.shortfalls <= (question.options.accuracy or ACCURACY) * sizes).all(axis=0)


def _is_borne_out(question: Question, best: BestPaths, runs: Reruns) -> Mask:
    accuracy = question.options.accuracy or ACCURACY
    size = np.maximum(np.abs(best.objective), best.spread)
    agrees = np.abs(runs.objective - best.objective) <= _AGREEMENT * accuracy * size
    breaks_more = (runs.shortfalls > best.shortfalls + _AGREEMENT * accuracy * best.sizes).any(axis=0)
    return agrees & ~breaks_more & (runs.status == Status.OK)


def _checked(question: Question, given: Mapping[str, Column], best: BestPaths, times: Array) -> Answers:
    count = len(best.objective)
    constant = np.broadcast_to(_tidied(best.constant[None], np.ones_like(best.matters[:1])), best.shares.shape)
    both = np.tile(np.arange(count), 2)
    all_runs = rerun(
        question, take_named(given, both), np.dstack([_tidied(best.shares, best.matters), constant]), times
    )
    runs, of_constant = all_runs.take(np.arange(count)), all_runs.take(count + np.arange(count))
    if len(doubtful := np.flatnonzero(~_is_borne_out(question, best, runs))):
        runs.put(doubtful, rerun(question, take_named(given, doubtful), best.shares[..., doubtful], times))
    constant_objective = np.where(meets_conditions(question, of_constant, best.sizes), of_constant.objective, np.nan)
    best = replace(best, constant=np.where(np.isnan(constant_objective), np.nan, constant[0]))
    return Answers(best, runs, _is_borne_out(question, best, runs), constant_objective)


def answers(
    question: Question, given: Mapping[str, Column], count: int, timetable: Timetable, discount: Array
) -> Answers:
    """Returns those of points that share their timetable."""
    search, found = PathSearch(question, given, count, timetable, discount), None
    for tolerance in np.multiply(_TOLERANCES, question.options.accuracy or ACCURACY):
        course = search.steps.course
        best = search.polished(tolerance) if found else search.run(tolerance)
        if found and search.steps.course is course:
            continue
        times = _checked_times(question, question.model.t_start + search.steps.course.elapsed)
        found = _checked(question, given, best, times)
        if (found.is_borne_out | np.isnan(best.objective)).all():
            break
    assert found
    return found
