"""One integration of some points at one tolerance, with all that the check needs of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ..advance import advance
from ..equations import Flow
from ..problem import Problem, flattened
from ..progress import Course
from ..quick_fixed import advance_by_route
from ..runs import Runs, Settings
from .watch import Watch

# Runs above this tolerance take the largest saved values for their peaks. That is free, and only stricter.
_PEAKS_WATCHED = 5e-10


@dataclass
class Trial:
    runs: Runs
    values: Array  # by state or output, saved time and point; NaN once a run has failed
    at_checkpoints: Array  # the states by checkpoint and point
    notes: dict[str, Array]  # those of the `Watch`; and the "bound", if one was carried

    def take(self, points: Array) -> "Trial":
        notes = {name: rows.take(points, -1) for name, rows in self.notes.items()}
        return Trial(self.runs.copy(points), self.values.take(points, -1), self.at_checkpoints.take(points, -1), notes)

    @property
    def n_checkpoints(self) -> int:
        return self.at_checkpoints.shape[1]


def _with_outputs(problem: Problem, times: Array, values: Array, settings: Settings) -> Array:
    if not problem.outputs:
        return values
    t, y, p = flattened(times, values, problem.p)
    outputs = problem.outputs.along_runs(t, y, p, settings)
    outputs[:, np.isnan(y[0])] = np.nan
    return np.concatenate([values, outputs.reshape(-1, *values.shape[1:])])


def has_busiest_time(flow: Flow) -> bool:
    """Returns whether runs are compared at their busiest time. With seasons or events, any time may be that."""
    return bool(flow.drivers) and not (flow.is_forced or any(not event.is_clock for event in flow.events))


def watch_for(problem: Problem, settings: Settings, is_given_busiest_time: bool) -> Watch:
    flow = problem.equations.flow()
    outputs = problem.output_formulas if settings.rtol < _PEAKS_WATCHED else None
    # Runs in double precision all share one program, which saves compiling another.
    seeks_busiest_time = not (is_given_busiest_time and settings.is_single)
    compared = tuple(flow.drivers) if has_busiest_time(flow) else ()
    return Watch(len(flow.kinds), compared, outputs, seeks_busiest_time, bool(settings.route.first_method))


def run_trial(
    problem: Problem,
    settings: Settings,
    checkpoints: Sequence[float] = (),
    bounded: bool = False,
    busiest_time: Array | None = None,
) -> Trial:
    """Returns one run of each point.

    If `bounded`, each carries a bound of its error. Without a `busiest_time`, each finds its own; see `Watch`.
    """
    runs = problem.start(settings)
    times = problem.saved_times(settings)
    n, count = runs.y.shape
    course = Course(record=True, may_rest=True)
    notes = dict[str, Array]()
    if settings.accuracy:
        watch = watch_for(problem, settings, busiest_time is not None)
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
    return Trial(runs, _with_outputs(problem, times, values, settings), at_checkpoints, notes)
