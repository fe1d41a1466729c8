"""Carries runs to their targets, handing each to the program that suits it at the time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Column, take
from ..compiler.program import Targets
from .adaptive import Halt, exp_degree, peaked, stepper
from .bound import LINEAR
from .equations import Flow, Kind
from .events import MOST_FIRINGS, TALLY_ROWS, counted
from .rescue import fastest_decay, fastest_growth, log_sinking, rescue
from .runs import Runs, Settings, Status
from .step import Monitor
from .switches import crossing_reach
from .taylor import suits_taylor
from .triggers import trigger

# Steps before a run is first reviewed, and steps in a trial of the Rosenbrock method.
_FIRST_REVIEW, _TRIAL = 500, 120

# With fewer steps than this to go, a trial cannot pay.
_WORTH_A_TRIAL = 1000

# The steps in which a run that rests should reach its end, besides one for each saved time.
_RESTING_STEPS = 40

# A run rests only if no disturbance would grow by this share until its end. If a state then moves by the second
# share, that is checked again.
_LARGEST_GROWTH, _STILL = 0.1, 1e-3

# A state that falls by this factor between two reviews is dying, and has a straight logarithm.
_DYING = 1e-4

# The looser runs of a check share the program of this tolerance, which saves compiling another.
_USUAL_RTOL = 1e-6

# Below this tolerance the Taylor series is the faster method, by enough to be worth compiling.
_TAYLOR_WINS = 5e-10

# The step with which another method takes over from the Taylor series, as a share of the span.
_RESTART = 1e-9

# Rescues in a row that gain no time, after which a run is given up.
_FUTILE_RESCUES, _LEAST_GAIN = 20, 1e-8

# A run is given up early if, at its pace, it would pass its limit of steps this many times over. Its first steps do
# not tell that pace, since a stiff run may still be finding its method.
_HOPELESS, _TELLING_STEPS = 100, 10_000

# Firings between two reviews that are enough to tell their pace.
_MANY_FIRINGS = 20

# Step times fastest decay, above which it is stability that keeps steps short: about a fifth of each method's limit.
_EDGE = {"rk4": 0.4, "dop853": 2.0, "taylor": 2.0}


@dataclass
class Course:
    """What a call of `advance` asks for besides its targets."""

    monitor: Monitor | None = None
    memory: Array | None = None  # the monitor's
    until: Column = np.inf  # each run stops here, if that comes first
    steps: Column | None = None  # a run that is given its own steps keeps its method, and takes them all
    leeway: Column = 1.0  # multiplies the tolerance
    record: bool = False
    may_rest: bool = False
    bound: Array | None = None  # zeros for `carried_bound` to fill. Its last row ends infinite where there is none.


class _Journey:
    def __init__(self, runs: Runs, targets: Array, settings: Settings, course: Course) -> None:
        count = len(runs.t)
        self.runs, self.targets, self.settings, self.monitor = runs, targets, settings, course.monitor
        self.until, self.reviewed, self.rtol = course.until, course.steps is None, settings.rtol * course.leeway
        self.memory = np.empty((0, count)) if course.memory is None else course.memory
        self.bound = np.full((1, count), np.inf) if course.bound is None else course.bound
        self.series = np.full((len(runs.y) * course.record, len(targets), count), np.nan)
        self.pending = runs.status == Status.OK
        self.reached, self.futile = np.zeros(count, np.int64), np.zeros(count, np.int64)
        self.steps, self.explicit_pace = np.zeros(count), np.zeros(count)
        self.limit = np.full(count, settings.max_steps if course.steps is None else course.steps, float)
        self.budget = np.minimum(self.limit, _FIRST_REVIEW if self.reviewed else np.inf)
        self.explicit = "rk4" if settings.method == "rosenbrock" else settings.method
        if self.explicit == "taylor" or (
            settings.chooses_method and settings.accuracy and settings.rtol < _TAYLOR_WINS
        ):
            self.explicit = "taylor" if suits_taylor(runs.equations.flow()) else "dop853"
        self.end = targets[-1] if course.may_rest and not runs.equations.flow().is_forced else -np.inf
        self.rest_by = np.full(count, self.end)  # a run that is found not to rest may try again after its next review
        self.logged = np.zeros((len(targets), count), bool)
        self.start = [float(row[0]) if count and (row == row[0]).all() else row for row in runs.initial]
        self.tally = np.zeros((TALLY_ROWS * len(counted(runs.equations.flow())), count))
        self.reviewed_at = runs.y.copy() if course.may_rest else runs.y

    def go(self) -> None:
        runs, worst = self.runs, self.bound[-1]
        runs.y, runs.peak = np.ascontiguousarray(runs.y), np.ascontiguousarray(runs.peak)
        log_sinking(runs)
        while self.pending.any():
            worst[self.pending & (runs.in_logs | runs.stiff)] = np.inf
            bounded = self.pending & (worst < LINEAR)
            for in_logs, stiff, points in runs.groups(bounded if bounded.any() else self.pending):
                self.leg(in_logs, stiff, np.arange(len(worst))[points], bool(bounded.any()))

    def leg(self, in_logs: bool, stiff: bool, points: Array, bounded: bool = False) -> None:
        runs, settings = self.runs, self.settings
        flow = runs.equations.flow(in_logs, stiff)
        method = "rosenbrock" if stiff else self.explicit
        # Its steps are too long for the bound, and logarithms of fed states have poor series.
        if method == "taylor" and (in_logs or bounded):
            method = "dop853"
        degree = exp_degree(min(settings.rtol, _USUAL_RTOL) if settings.accuracy else settings.rtol)
        loop = stepper(runs.equations, in_logs, method, degree, self.monitor, bounded)
        carried = {"y": runs.y, "peaks": [runs.peak[i] for i in peaked(flow)], "t": runs.t, "h": runs.h}
        carried["since"] = [runs.since] if flow.events else []
        carried |= {"memory": self.memory, "tally": self.tally, "bound": self.bound if bounded else []}
        given: dict[str, Any] = {
            **carried,
            **{"p": runs.p, "start": self.start, "span": settings.span, "until": self.until},
            **{"budget": self.budget, "rest_by": self.rest_by, "stride": settings.stride},
            **{"rtol": self.rtol, "max_step": settings.max_step, "reach": crossing_reach(settings.rtol)},
        }
        began, firings = runs.t[points], self.tally[::TALLY_ROWS, points]
        if in_logs:
            passed = self.reached[points]
        outcome = loop(given, len(runs.t), 1, points, carried, Targets(self.targets, self.reached, self.series))
        self.steps[points] += (steps := outcome.results["steps"])
        runs.busy_steps, runs.lane_steps = runs.busy_steps + int(steps.sum()), runs.lane_steps + outcome.lane_steps
        if in_logs:
            order = np.arange(len(self.targets))[:, None]
            self.logged[:, points] |= (order >= passed) & (order < self.reached[points])
        self.pending[points] = outcome.halt != Halt.ARRIVED
        if not self.pending[points].any():
            return
        gained = runs.t[points] - began
        if flow.events:
            runs.status[points] = outcome.results["status"]
        if (stuck := outcome.halt == Halt.STUCK).any():
            chosen = points[stuck]
            self.futile[chosen] = np.where(gained[stuck] > _LEAST_GAIN * began[stuck], 0, self.futile[chosen] + 1)
            self.bound[-1, chosen] = np.inf
            if method == "taylor":  # a root at zero has no series
                runs.stiff[chosen], runs.h[chosen] = True, _RESTART * settings.span
            else:
                earlier = runs.copy(chosen) if flow.events else None
                rescue(runs, chosen, in_logs, stiff, settings)
                trigger(runs, chosen, earlier)
            self.give_up(chosen[self.futile[chosen] > _FUTILE_RESCUES])
        if self.reviewed and (slow := outcome.halt == Halt.OUT_OF_STEPS).any():
            self.end_endless(points[slow], self.tally[::TALLY_ROWS, points[slow]] - firings[:, slow], gained[slow])
            self.review(points[slow], gained[slow] / steps[slow], in_logs, stiff)
            self.log_dying(points[slow], flow)
        self.give_up(points[self.pending[points] & (self.steps[points] >= self.limit[points])])
        self.pending &= runs.status == Status.OK
        np.minimum(self.budget, self.limit - self.steps, out=self.budget)
        if (resting := (outcome.halt == Halt.RESTING) & self.pending[points]).any():
            self.finish(points[resting], in_logs)

    def recorded_values(self) -> Array:
        """From the coordinates of each flow to the model's own."""
        (n, samples, count), equations = self.series.shape, self.runs.equations
        series, p = self.series.reshape(n, samples * count), self.runs.p
        if not n or not self.logged.any() and Kind.LOG not in equations.flow().kinds:
            return self.series
        values, at = equations.flow().values, np.flatnonzero(self.logged)
        in_logs = equations.flow(True).values.evaluate(0.0, series[:, at], take(p, at % count)) if len(at) else 0.0
        series = values.evaluate(0.0, series, values.tiled(p, samples))
        series[:, at] = in_logs
        return series.reshape(self.series.shape)

    def is_calm(self, points: Array, in_logs: bool, t: Array) -> Array:
        return fastest_growth(self.runs, points, in_logs) * (self.end - t) < _LARGEST_GROWTH

    def finish(self, points: Array, in_logs: bool) -> None:
        """Takes runs at rest to their end with the Rosenbrock method, whose few steps solve the linearised rates.

        Those would also hold a run on an unstable point, so it must be stable before and after.
        """
        runs = self.runs
        self.rest_by[points] = -np.inf
        if not len(points := points[self.is_calm(points, in_logs, runs.t[points])]):
            return
        earlier, memory, reached = runs.copy(points), self.memory.take(points, 1), self.reached[points]
        runs.stiff[points] = True
        self.budget[points] = np.minimum(self.budget[points], _RESTING_STEPS + len(self.targets) - reached)
        self.leg(in_logs, True, points)
        # What those steps cannot finish was not at rest.
        moving = points[self.pending[points]]
        runs.stiff[moving], self.rest_by[moving] = False, -np.inf
        flow, y = runs.equations.flow(in_logs), runs.y.take(points, 1)
        moved = np.zeros(len(points), bool)
        for i in flow.drivers:
            old = earlier.y[i]
            if flow.kinds[i] == Kind.LOG:
                gone = old < np.log(_STILL * np.abs(earlier.initial[i]))
                moved |= np.where(gone, y[i] > old, np.abs(y[i] - old) > _STILL)
            else:
                moved |= np.abs(y[i] - old) > _STILL * (np.abs(old) + _STILL * earlier.peak[i])
        moved = np.flatnonzero(moved & (runs.in_logs[points] == in_logs) & (runs.status[points] == Status.OK))
        self.bound[-1, points[moved]] = self.bound[-1, moving] = np.inf
        if len(undone := moved[~self.is_calm(points[moved], in_logs, earlier.t[moved])]):
            points = points[undone]
            runs.put(points, earlier.copy(undone))
            self.memory[:, points], self.reached[points] = memory[:, undone], reached[undone]
            self.pending[points], self.rest_by[points] = True, -np.inf
            self.logged[:, points] &= np.arange(len(self.targets))[:, None] < reached[undone]
            self.budget[points] = np.maximum(self.steps[points], _FIRST_REVIEW)

    def log_dying(self, points: Array, flow: Flow) -> None:
        if self.end > 0:
            positive = [kind == Kind.POSITIVE for kind in flow.kinds]
            y, before = self.runs.y[:, points], self.reviewed_at[:, points]
            self.reviewed_at[:, points] = y
            self.runs.set_in_logs(points[((y > 0) & (y < _DYING * before))[positive].any(axis=0)], True)

    def time_left(self, points: Array) -> Array:
        return np.minimum(self.targets[-1], take([self.until], points)[0]) - self.runs.t[points]

    def end_endless(self, points: Array, firings: Array, gained: Array) -> None:
        """An event that arms itself again at once would reach its limit only after a long time."""
        most = firings.max(axis=0, initial=0)
        left = self.time_left(points)
        self.runs.status[points[(most > _MANY_FIRINGS) & (most * left > MOST_FIRINGS * gained)]] = Status.ENDLESS_EVENT

    def give_up(self, points: Array) -> None:
        self.runs.status[points[self.runs.status[points] == Status.OK]] = Status.STEP_LIMIT

    def review(self, points: Array, pace: Array, in_logs: bool, stiff: bool) -> None:
        """Lets slow runs that may be stiff try the Rosenbrock method, and keep it while it pays."""
        runs, steps, limit = self.runs, self.steps[points], self.settings.max_steps
        within_limit = steps < limit
        points, pace, steps = points[within_limit], pace[within_limit], steps[within_limit]
        remaining = self.time_left(points) / pace
        step_cost = 2 + len(runs.y) / 8  # of a Rosenbrock step, in explicit ones, as measured
        self.budget[points] = np.minimum(np.maximum(steps, _FIRST_REVIEW), limit - steps)
        self.give_up(points[(steps > max(limit / 20, _TELLING_STEPS)) & (remaining > _HOPELESS * limit)])
        self.rest_by[points] = self.end
        if stiff:
            runs.stiff[points] = pace > step_cost * self.explicit_pace[points]
            return
        trial = remaining > _WORTH_A_TRIAL * step_cost
        bound = fastest_decay(runs, points[trial], in_logs) * pace[trial] > _EDGE[self.explicit]
        trial[trial] = bound | (remaining[trial] > limit / 2) | bool(runs.equations.flow(in_logs).crossings.keys)
        runs.stiff[points[trial]] = True
        self.explicit_pace[points[trial]] = pace[trial]
        self.budget[points[trial]] = _TRIAL


def advance(runs: Runs, targets: Array, settings: Settings, course: Course) -> Array:
    """Updates the runs and the arrays of the course. Returns any values that it records, by state, target and point."""
    journey = _Journey(runs, np.ascontiguousarray(targets, float), settings, course)
    with np.errstate(all="ignore"):
        journey.go()
    runs.steps += journey.steps
    return journey.recorded_values()
