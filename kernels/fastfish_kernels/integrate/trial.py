"""One integration of some points at one tolerance, with all that is saved of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array, Column, Mask, take
from ..compiler.formulas import Formulas
from .advance import advance
from .equations import Equations
from .fixed import advance_fixed
from .progress import Course
from .runs import Runs, Settings, Status
from .triggers import trigger
from .watch import Watch

# Looser runs take the largest saved values for their peaks. That costs nothing, and can only make the check stricter.
_PEAKS_WATCHED = 5e-10


class Outputs(Protocol):
    @property
    def formulas(self) -> Formulas:
        """As they are written."""
        ...

    def along_runs(self, t: Column, y: Array, p: Sequence[Column], settings: Settings) -> Array:
        """With what a run that slides along a threshold makes of them."""
        ...


@dataclass(frozen=True)
class Problem:
    """What to integrate. Without `times`, the end is saved."""

    equations: Equations
    p: list[Column]
    initial: Array
    times: Array | None = None
    outputs: Outputs | None = None
    valid: Mask | None = None  # the others are not run

    def take(self, points: Array) -> "Problem":
        return Problem(self.equations, take(self.p, points), self.initial.take(points, 1), self.times, self.outputs)

    @property
    def output_formulas(self) -> Formulas:
        return self.outputs.formulas if self.outputs else self.equations.flow().no_formulas


@dataclass
class Trial:
    runs: Runs
    values: Array  # by state or output, saved time and point; NaN once a run has failed
    passing: Array  # the states by checkpoint and point
    notes: dict[str, Array]  # of the `Watch`

    def take(self, points: Array) -> "Trial":
        notes = {name: rows.take(points, -1) for name, rows in self.notes.items()}
        return Trial(self.runs.copy(points), self.values.take(points, -1), self.passing.take(points, -1), notes)


def saved_times(problem: Problem, settings: Settings) -> Array:
    return np.array([settings.span]) if problem.times is None else problem.times


def flattened(times: Array, values: Array, p: Sequence[Column]) -> tuple[Column, Array, Sequence[Column]]:
    """Time, values and parameters, with each time of each point as a point."""
    rows, _, count = values.shape
    if len(times) == 1:
        return float(times[0]), values[:, 0], p
    return np.repeat(times, count), values.reshape(rows, -1), take(p, np.tile(np.arange(count), len(times)))


def _with_outputs(problem: Problem, times: Array, values: Array, settings: Settings) -> Array:
    if not problem.outputs:
        return values
    t, y, p = flattened(times, values, problem.p)
    outputs = problem.outputs.along_runs(t, y, p, settings)
    outputs[:, np.isnan(y[0])] = np.nan
    return np.concatenate([values, outputs.reshape(-1, *values.shape[1:])])


def started(problem: Problem, settings: Settings) -> Runs:
    """After the events of time 0."""
    runs = Runs.start(problem.equations, problem.p, problem.initial, settings)
    if problem.valid is not None:
        runs.status[~problem.valid] = Status.INVALID
    trigger(runs, np.flatnonzero(runs.status == Status.OK))
    return runs


def run_trial(problem: Problem, settings: Settings, checkpoints: Sequence[float] = (), bounded: bool = False) -> Trial:
    runs, times = started(problem, settings), saved_times(problem, settings)
    (n, count), course, notes = runs.y.shape, Course(record=True, may_rest=True), dict[str, Array]()
    if settings.accuracy:
        course.monitor = Watch(n, problem.output_formulas if settings.rtol < _PEAKS_WATCHED else None)
        course.memory, notes = course.monitor.blank(count)
    if bounded:
        course.bound = notes["bound"] = np.zeros((n + 1, count))
    targets = np.unique([*times, *checkpoints, settings.span])
    series = advance_fixed(runs, targets, settings) if settings.dt else advance(runs, targets, settings, course)
    if times[0] == 0:  # the way through logarithms and back would change the last digits
        np.copyto(series[:, 0], problem.initial, where=np.isclose(series[:, 0], problem.initial, 1e-12, 0))
    values, passing = (series.take(np.searchsorted(targets, some), axis=1) for some in (times, checkpoints))
    return Trial(runs, _with_outputs(problem, times, values, settings), passing, notes)
