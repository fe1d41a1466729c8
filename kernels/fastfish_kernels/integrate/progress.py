"""What a call of `advance` is asked for, and how far its runs have come."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Column, take
from ..compiler.program import Targets
from .equations import Coordinate
from .events import TALLY_ROWS, counted
from .runs import Runs, Settings, Status
from .step import Monitor

# Steps before a run is first reviewed.
FIRST_REVIEW = 500


class Recording:
    """The values of runs at their `targets`, which the loops write. Without `keeps_values`, they only count those."""

    def __init__(self, runs: Runs, times: Array, keeps_values: bool) -> None:
        count = len(runs.t)
        series = np.full((len(runs.y) if keeps_values else 0, len(times), count), np.nan)
        self.targets = Targets(times, np.zeros(count, np.int64), series)
        self._runs = runs
        self._is_in_logs = np.zeros((len(times), count), bool)  # by target and point
        self._numbers = np.arange(len(times))[:, None]

    def note_logarithms(self, points: Array, reached_before: Array) -> None:
        """Notes that these runs were in logarithms at the targets that they have passed since."""
        is_new = (self._numbers >= reached_before) & (self._numbers < self.targets.reached[points])
        self._is_in_logs[:, points] |= is_new

    def rewind(self, points: Array, reached: Array) -> None:
        """Forgets all but so many targets of each of these runs."""
        self.targets.reached[points] = reached
        self._is_in_logs[:, points] &= self._numbers < reached

    def values(self) -> Array:
        """Returns the values as the model has them, by state, target and point."""
        recorded, equations, p = self.targets.series, self._runs.equations, self._runs.p
        n_states, n_targets, count = recorded.shape
        has_logarithms = self._is_in_logs.any() or Coordinate.LOG in equations.flow().kinds
        if not n_states or not has_logarithms:
            return recorded
        flat = recorded.reshape(n_states, n_targets * count)
        to_values = equations.flow().values
        values = to_values.evaluate(0.0, flat, to_values.tiled(p, n_targets))
        if len(in_logs := np.flatnonzero(self._is_in_logs)):
            values[:, in_logs] = equations.flow(True).values.evaluate(0.0, flat[:, in_logs], take(p, in_logs % count))
        return values.reshape(recorded.shape)


@dataclass
class AdvanceOptions:
    """What a call of `advance` asks for besides its targets."""

    monitor: Monitor | None = None
    memory: Array | None = None  # the monitor's
    until: Column = np.inf  # each run stops here, if that comes first
    steps: Column | None = None  # a run that is given a number of steps keeps its method, and takes them all
    leeway: Column = 1.0  # multiplies the tolerance
    record: bool = False
    may_rest: bool = False  # a run that comes to rest is finished in a few implicit steps
    bound: Array | None = None  # zeros for `carried_bound` to fill. Its last row ends infinite where there is none.


class RunsUnderWay:
    """How far the runs of one call of `advance` have come. The last axis of each array is by point."""

    def __init__(self, runs: Runs, targets: Array, settings: Settings, course: AdvanceOptions) -> None:
        count, flow = len(runs.t), runs.equations.flow()
        self.runs, self.settings, self.course = runs, settings, course
        self.recording = Recording(runs, targets, course.record)
        self.pending = runs.status == Status.OK  # has neither arrived nor failed
        self.memory = np.empty((0, count)) if course.memory is None else course.memory
        self.bound = np.full((1, count), np.inf) if course.bound is None else course.bound
        self.tally = np.zeros((TALLY_ROWS * len(counted(flow)), count))

        self.is_reviewed = course.steps is None
        self.steps = np.zeros(count)
        self.step_limit = np.full(count, settings.max_steps if course.steps is None else course.steps, float)
        # The steps that a run may take before its loop next returns it.
        self.budget = np.minimum(self.step_limit, FIRST_REVIEW if self.is_reviewed else np.inf)

        # A loop halts for a run that rests well before its `rest_by`. At minus infinity, it never does.
        self.end_of_rest = targets[-1] if course.may_rest and not flow.is_forced else -np.inf
        self.rest_by = np.full(count, self.end_of_rest)

    def firings(self, points: Array) -> Array:
        """Returns how often each counted event has fired, by event and point."""
        return self.tally[::TALLY_ROWS, points]

    def time_left(self, points: Array) -> Array:
        end = np.minimum(self.recording.targets.times[-1], take([self.course.until], points)[0])
        return end - self.runs.t[points]

    def drop_bound(self, points: Array) -> None:
        """Notes that the bound of these runs' errors no longer holds."""
        self.bound[-1, points] = np.inf

    def give_up(self, points: Array) -> None:
        self.runs.status[points[self.runs.status[points] == Status.OK]] = Status.STEP_LIMIT
