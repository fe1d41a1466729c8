"""Carries runs to their targets, handing each to the loop that suits it at the time."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..compiler.program import Outcome
from .adaptive import Halt, Stepping, stepper
from .bound import LINEAR
from .error_norm import rows_with_peaks
from .progress import AdvanceOptions, RunsUnderWay
from .rescue import log_sinking, rescue
from .resting import finish_resting
from .review import Reviewer
from .runs import Runs, Settings, Status
from .stepping import explicit_method, shared_inputs, stepping_for
from .triggers import trigger

# The step with which another method takes over from the Taylor series, as a share of the span.
_RESTART = 1e-9

# A run is given up after this many rescues in a row that gain no time.
_FUTILE_RESCUES = 20

# A rescue gains time if it takes the run this share further.
_LEAST_GAIN = 1e-8
# Taking a run into a lane and out again costs about as much as so many steps.
_STEPS_TO_ENTER = 4


class _Dispatcher:
    """Sends groups of runs through a loop, and passes those that halt early to whatever deals with the cause."""

    def __init__(self, progress: RunsUnderWay) -> None:
        self.progress, self.runs, self.settings = progress, progress.runs, progress.settings
        count = len(self.runs.t)
        self.reviewer = Reviewer(progress, explicit_method(self.runs.equations.flow(), self.settings))
        self.futile_rescues = np.zeros(count, np.int64)
        self.rtol = self.settings.rtol * progress.course.leeway
        self.start = [float(row[0]) if count and (row == row[0]).all() else row for row in self.runs.initial]

    def run_all(self) -> None:
        progress, runs = self.progress, self.runs
        runs.y, runs.peak = np.ascontiguousarray(runs.y), np.ascontiguousarray(runs.peak)
        log_sinking(runs)
        while progress.pending.any():
            progress.drop_bound(progress.pending & (runs.in_logs | runs.stiff))
            bounded = progress.pending & (progress.bound[-1] < LINEAR)
            for in_logs, stiff, points in runs.groups(bounded if bounded.any() else progress.pending):
                self._run_group(np.arange(len(runs.t))[points], in_logs, stiff, bool(bounded.any()))

    def _step_until_halt(self, points: Array, stepping: Stepping) -> Outcome:
        progress = self.progress
        runs = self.runs
        in_logs = stepping.in_logs
        flow = runs.equations.flow(in_logs, stepping.method.is_implicit)
        recording = progress.recording
        loop = stepper(runs.equations, stepping)
        updated: dict[str, Any] = {
            "y": runs.y,
            "peaks": [runs.peak[i] for i in rows_with_peaks(flow)],
            "t": [runs.t],
            "h": runs.h,
            "since": [runs.since] if flow.events else [],
            "memory": progress.memory,
            "tally": progress.tally,
            "bound": progress.bound if stepping.is_bounded else [],
        }
        read = {
            **shared_inputs(self.settings),
            "p": runs.p,
            "start": self.start,
            "until": progress.course.until,
            "budget": progress.budget,
            "rest_by": progress.rest_by,
            "rtol": self.rtol,
        }
        if in_logs:
            reached_before = recording.targets.reached[points]
        outcome = loop(updated | read, len(runs.t), 1, points, updated, recording.targets)
        if in_logs:
            recording.note_logarithms(points, reached_before)
        progress.steps[points] += outcome.results["steps"]
        progress.pending[points] = outcome.halt != Halt.ARRIVED
        runs.busy_steps += (steps := int(outcome.results["steps"].sum()))
        runs.operations += (steps + _STEPS_TO_ENTER * len(points)) * loop.step_cost
        runs.lane_steps += outcome.lane_steps
        return outcome

    def _run_group(self, points: Array, in_logs: bool, stiff: bool, bounded: bool = False) -> None:
        progress = self.progress
        runs = self.runs
        stepping = stepping_for(runs.equations.flow(), self.settings, progress.course.monitor, in_logs, stiff, bounded)
        began = runs.t[points]
        firings_before = progress.firings(points)
        outcome = self._step_until_halt(points, stepping)
        if not progress.pending[points].any():
            return
        gained = runs.t[points] - began
        if "status" in outcome.results:
            runs.status[points] = outcome.results["status"]
        if (stuck := outcome.halt == Halt.STUCK).any():
            self._rescue(points[stuck], stepping, gained[stuck] > _LEAST_GAIN * began[stuck])
        if progress.is_reviewed and (slow := outcome.halt == Halt.OUT_OF_STEPS).any():
            steps = outcome.results["steps"][slow]
            firings = progress.firings(points[slow]) - firings_before[:, slow]
            self.reviewer.review(points[slow], in_logs, stiff, gained[slow], steps, firings)
        progress.give_up(points[progress.pending[points] & (progress.steps[points] >= progress.step_limit[points])])
        progress.pending &= runs.status == Status.OK
        np.minimum(progress.budget, progress.step_limit - progress.steps, out=progress.budget)
        if (resting := (outcome.halt == Halt.RESTING) & progress.pending[points]).any():
            finish_resting(progress, points[resting], in_logs, lambda some: self._run_group(some, in_logs, stiff=True))

    def _rescue(self, points: Array, stepping: Stepping, has_gained: Array) -> None:
        """Helps on runs whose steps have shrunk to nothing, or gives them up."""
        runs = self.runs
        in_logs = stepping.in_logs
        method = stepping.method
        if stepping.is_single:  # it may only have left the range of its numbers
            self.progress.give_up(points)
            return
        self.futile_rescues[points] = np.where(has_gained, 0, self.futile_rescues[points] + 1)
        self.progress.drop_bound(points)
        if method.chooses_step:  # a root at zero has no series
            runs.stiff[points], runs.h[points] = True, _RESTART * self.settings.span
        else:
            earlier = runs.copy(points) if runs.equations.flow(in_logs, method.is_implicit).events else None
            rescue(runs, points, in_logs, method.is_implicit, self.settings)
            trigger(runs, points, earlier)
        self.progress.give_up(points[self.futile_rescues[points] > _FUTILE_RESCUES])


def advance(runs: Runs, targets: Array, settings: Settings, course: AdvanceOptions) -> Array:
    """Updates the runs and the arrays of the course. Returns any values that it records, by state, target and point."""
    progress = RunsUnderWay(runs, np.ascontiguousarray(targets, float), settings, course)
    with np.errstate(all="ignore"):
        _Dispatcher(progress).run_all()
    runs.steps += progress.steps
    return progress.recording.values()
