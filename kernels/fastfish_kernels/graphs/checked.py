"""Runs without noise, with the check of their accuracy.

A flow is run at two tolerances, and at tighter ones until two agree. A yearly model has no error but rounding, so it is
run again from a start that is off by a thousand times that.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array, Mask
from ..integrate.accuracy.check import NUDGE, Accuracy
from ..integrate.accuracy.differences import PEAK_SHARE
from ..integrate.runs import Settings, Status
from .moments import Moments
from .runs import GraphRuns, Inputs

# Each run of a flow has this many times the tolerance of the next.
_GAP = 100.0
_TIGHTEST = 1e-14
# Each also cuts the steps that a moment or `max_step` holds short to this share.
_STRIDE = 0.51
# Where the nudge shows, this many repeats with other last digits must agree, to half the promise.
_REPEATS = 4
_LAST_DIGIT = 4e-16
# In those runs no stock falls below this, so one that underflows and would return does.
_FLOOR = 1e-300
# What is left when terms cancel is below this share of them, nudge included.
_CANCELLED = 1e-11


@dataclass
class GraphSolution:
    runs: GraphRuns
    values: Array  # by block, saved row, saved moment and point; NaN once a run has failed
    accuracy: Array

    def put(self, points: Array, source: "GraphSolution") -> None:
        self.runs.put(points, source.runs)
        self.values[..., points] = source.values

    def take(self, points: Array) -> "GraphSolution":
        return GraphSolution(self.runs.take(points), self.values[..., points], self.accuracy[points])


@dataclass(frozen=True)
class GraphProblem:
    """Runs with one point along the first axis of the inputs, and any derivatives along the second."""

    inputs: Inputs
    moments: Moments
    saved: Array  # the rows to save. For the check, the states come first.
    is_valid: Mask = True  # all of these points
    parameter_sizes: Array = field(default_factory=lambda: np.ones((1, 1)))  # by `moved` parameter and point

    def take(self, points: Array) -> "GraphProblem":
        sizes = self.parameter_sizes
        return replace(
            self, inputs=self.inputs.take(points), parameter_sizes=sizes[:, points] if sizes.shape[1] > 1 else sizes
        )

    def run(self, settings: Settings, nudge: float = 0.0) -> GraphSolution:
        runs = GraphRuns.start(self.inputs, settings, float(self.moments.stop[0]), self.is_valid)
        never_began = runs.status[:, 0] != Status.OK
        if nudge:  # equal starts stay equal, which keeps a symmetry
            starts = runs.states[: self.inputs.network.n_states]
            shares = starts.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) / 2.0**63 - 1
            starts *= 1 + nudge * (shares + np.copysign(1.0, shares)) / 2
            runs.floor = _FLOOR if self.inputs.network.has_exponential else None
        status, values = runs.advance(self.moments, self.saved)
        np.copyto(values, np.nan, where=status[:, None] != Status.OK)
        count = len(self.saved)
        blocks = (
            np.concatenate([values[:, :count, :, :1], values[:, count:]], axis=-1)
            if values.shape[1] > count
            else values
        )
        is_unfinished = never_began | (runs.status[:, 0] == Status.STEP_LIMIT)
        is_checked = ~is_unfinished & bool(settings.accuracy)
        accuracy = np.where(is_checked, Accuracy.MISSED, Accuracy.UNCHECKED).astype(np.int8)
        return GraphSolution(runs, blocks.transpose(3, 1, 0, 2), accuracy)


def _rounding(problem: GraphProblem, peaks: Array) -> Array:
    """Returns the differences that cancellation explains, as in the shortfall of a quota that is landed.

    For a derivative that is a share of its value over the parameter, and for an output also a share of any other row.
    """
    sizes = peaks.copy()
    sizes[0] = 0.0
    sizes[1:] = peaks[:1] / problem.parameter_sizes[:, None, None]
    sizes[:, problem.inputs.network.n_states :] = np.fmax(sizes, peaks).max(axis=1, keepdims=True)
    return _CANCELLED * sizes


def _difference(problem: GraphProblem, fine: GraphSolution, other: GraphSolution, floors: Array, span: float) -> Array:
    """Returns each point's worst relative difference in what is saved, and in the times of failures and limits."""
    size = np.abs(fine.values)
    peaks = np.fmax(np.fmax.reduce(size, axis=2, keepdims=True), floors)
    shares = (np.abs(fine.values - other.values) - _rounding(problem, peaks)) / (size + PEAK_SHARE * peaks + 1e-290)
    is_alike = (fine.values == other.values) | (np.isnan(fine.values) & np.isnan(other.values))
    worst = np.where(is_alike, 0.0, np.nan_to_num(shares, nan=np.inf)).max(axis=(0, 1, 2), initial=0.0)
    a, b = (np.vstack([one.runs.memory.t_stop[None], one.runs.memory.reached])[..., 0] for one in (fine, other))
    of_times = np.where(a == b, 0.0, np.nan_to_num(np.abs(a - b) / (span * 0.1), nan=np.inf)).max(axis=0)
    return np.where(fine.runs.status[:, 0] == other.runs.status[:, 0], np.maximum(worst, of_times), np.inf)


def _floors(problem: GraphProblem, settings: Settings) -> Array:
    """Returns sizes that the saved values have had, by block, row, one moment and point: those early in the run."""
    moments = problem.moments
    is_early = np.zeros(len(moments), bool)
    is_early[[0, min(1, len(moments) - 1)]] = True
    count = 2 if problem.inputs.network.is_yearly else 1
    early = replace(moments, is_saved=is_early).take(np.arange(min(count, len(moments))))
    values = replace(problem, moments=early).run(settings).values
    return np.nan_to_num(np.abs(values), posinf=0.0).max(axis=2, keepdims=True)


def _check_yearly(problem: GraphProblem, solution: GraphSolution, settings: Settings, promise: float) -> None:
    floors = _floors(problem, settings)
    is_met = _difference(problem, solution, problem.run(settings, NUDGE), floors, settings.span) < promise
    left = np.flatnonzero(~is_met)
    for repeat in range(1, _REPEATS + 1) if len(left) else ():
        some = problem.take(left)
        other = some.run(settings, _LAST_DIGIT * repeat)
        left = left[_difference(some, solution.take(left), other, floors[..., left], settings.span) < promise / 2]
    is_met[left] = True
    solution.accuracy[is_met & (solution.accuracy == Accuracy.MISSED)] = Accuracy.MET


def _check_flow(problem: GraphProblem, solution: GraphSolution, settings: Settings, promise: float) -> None:
    floors = _floors(problem, settings)
    left = np.flatnonzero(solution.accuracy == Accuracy.MISSED)
    coarse = problem.take(left).run(replace(settings, rtol=settings.rtol * _GAP, stride=1.0), NUDGE)
    while len(left):
        fine = solution.take(left)
        # The finer run is expected to be a hundred times nearer the truth than the two are to each other.
        is_met = _difference(problem.take(left), fine, coarse, floors[..., left], settings.span) < promise / 3
        solution.accuracy[left[is_met]] = Accuracy.MET
        if settings.rtol <= _TIGHTEST:
            break
        settings = replace(settings, rtol=max(settings.rtol / _GAP, _TIGHTEST), stride=settings.stride * _STRIDE)
        left, coarse = left[~is_met], fine.take(np.flatnonzero(~is_met))
        tighter = problem.take(left).run(settings)
        # A run that cannot afford its steps leaves the one before it standing.
        finished = np.flatnonzero(tighter.runs.status[:, 0] != Status.STEP_LIMIT)
        left, coarse = left[finished], coarse.take(finished)
        solution.put(left, tighter.take(finished))


def solve_graph(problem: GraphProblem, settings: Settings) -> GraphSolution:
    """Returns the tightest run of each point, and whether it keeps the promise of `settings.accuracy`."""
    if not settings.accuracy:
        return problem.run(settings)
    with np.errstate(all="ignore"):
        settings = replace(settings, stride=_STRIDE)
        solution = problem.run(settings)
        check = _check_yearly if problem.inputs.network.is_yearly else _check_flow
        check(problem, solution, settings, settings.accuracy or 0.0)
    return solution
