"""Runs of written-out equations, as the check of accuracy asks for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ..adaptive import Stepping
from ..advance import advance
from ..bound import can_be_bounded
from ..equations import Coordinate, Flow
from ..problem import Problem, flattened
from ..progress import AdvanceOptions
from ..quick_fixed import advance_by_route
from ..runs import Runs, Settings
from ..stepping import stepping_for
from . import ladder
from .bounded_error import bounded_error
from .rules import GAP
from .trial import Traits, Trial, nudged
from .watch import Watch

# Runs above this tolerance take the largest saved values for their peaks. That is free, and only stricter.
# It is where the exponential changes too, so that there are only two kinds of loop.
_PEAKS_WATCHED = 5e-8

# An output that never exceeds this share of its terms is zero but for rounding.
_ROUNDING = 1e-12


def with_outputs(problem: Problem, times: Array, values: Array, settings: Settings) -> Array:
    if not problem.outputs:
        return values
    t, y, p = flattened(times, values, problem.p)
    outputs = problem.outputs.along_runs(t, y, p, settings)
    outputs[:, np.isnan(y[0])] = np.nan
    return np.concatenate([values, outputs.reshape(-1, *values.shape[1:])])


def has_busiest_time(flow: Flow) -> bool:
    """Returns whether runs are compared at their busiest time. With seasons or events, any time may be that."""
    return bool(flow.drivers) and not (flow.is_forced or any(not event.is_clock for event in flow.events))


def is_watched_closely(flow: Flow) -> bool:
    return bool(flow.drivers) and not has_busiest_time(flow)


def watch_for(problem: Problem, settings: Settings) -> Watch:
    flow = problem.equations.flow()
    outputs = problem.output_formulas if settings.rtol <= _PEAKS_WATCHED else None
    compared = tuple(flow.drivers) if has_busiest_time(flow) else ()
    return Watch(len(flow.kinds), compared, outputs, bool(settings.route.first_method))


def usual_loops(problem: Problem, settings: Settings) -> list[Stepping]:
    """Returns those that some of many runs are likely to need: for the first run, its rest, and a tighter one."""
    flow, first = problem.equations.flow(), ladder.first_run(settings)
    tighter = ladder.at_tolerance(settings, first.rtol / GAP)
    kinds = [(first, False, can_be_bounded(flow)), (first, False, False), (first, True, False), (tighter, False, False)]
    return [stepping_for(flow, run, watch_for(problem, run), False, *kind) for run, *kind in kinds]


def run_trial(
    problem: Problem,
    settings: Settings,
    checkpoints: Sequence[float] = (),
    bounded: bool = False,
    busiest_time: Array | None = None,
) -> Trial[Runs]:
    """Returns one run of each point.

    If `bounded`, each carries a bound of its error. Without a `busiest_time`, each finds its own; see `Watch`.
    """
    runs = problem.start(settings)
    times = problem.saved_times(settings)
    n, count = runs.y.shape
    course = AdvanceOptions(record=True, may_rest=True)
    notes = dict[str, Array]()
    if settings.accuracy:
        watch = watch_for(problem, settings)
        course.monitor = watch
        course.memory = np.zeros((watch.size, count))
        notes = watch.by_name(course.memory)
    if busiest_time is not None:
        notes["busiest_time"][:], notes["activity"][:] = busiest_time, np.inf
    if bounded:
        course.bound = notes["bound"] = np.zeros((n + 1, count))
    targets = np.unique([*times, *checkpoints, settings.span])
    series = (
        advance_by_route(problem, runs, targets, settings) if settings.dt else advance(runs, targets, settings, course)
    )
    if times[0] == 0:  # the way through logarithms and back would change the last digits
        np.copyto(series[:, 0], problem.initial, where=np.isclose(series[:, 0], problem.initial, 1e-12, 0))
    values, at_checkpoints = (series.take(np.searchsorted(targets, some), axis=1) for some in (times, checkpoints))
    return Trial(runs, with_outputs(problem, times, values, settings), at_checkpoints, notes)


@dataclass(frozen=True)
class WrittenOutProblem:
    problem: Problem

    @property
    def traits(self) -> Traits:
        flow = self.problem.equations.flow()
        swinging = [i for i in flow.drivers if flow.kinds[i] == Coordinate.SIGNED]
        return Traits(flow.is_discrete, bool(flow.crossings.keys), is_watched_closely(flow), swinging, flow.drivers)

    def take(self, points: Array) -> "WrittenOutProblem":
        return WrittenOutProblem(self.problem.take(points))

    def nudged(self, by: float) -> "WrittenOutProblem":
        return WrittenOutProblem(replace(self.problem, initial=nudged(self.problem.initial, by)))

    def trial(
        self, settings: Settings, checkpoints: Sequence[float] = (), like: Trial[Runs] | None = None
    ) -> Trial[Runs]:
        return run_trial(self.problem, settings, checkpoints, busiest_time=like.notes["busiest_time"] if like else None)

    def first_trial(self, settings: Settings, checkpoints: Sequence[float]) -> tuple[Trial[Runs], Array]:
        is_bounded = settings.route.carries_bound and can_be_bounded(self.problem.equations.flow())
        trial = run_trial(self.problem, settings, checkpoints, is_bounded)
        return trial, bounded_error(self.problem, trial, settings)

    def rounding_floor(self, peaks: Array, settings: Settings) -> Array:
        problem = self.problem
        n = len(problem.initial)
        floor = np.zeros(peaks.shape)
        outputs = problem.output_formulas
        if outputs.keys:
            centre = outputs.evaluate(settings.span, peaks[:n], problem.p)
            terms = floor[n:]
            for j in (j for j in outputs.reads(range(len(outputs.keys))) if j >= 0):
                moved = peaks[:n].copy()
                moved[j] *= 1 + 1e-6
                terms += 1e6 * np.abs(outputs.evaluate(settings.span, moved, problem.p) - centre)
        return np.where(peaks < _ROUNDING * floor, floor, 0.0)
