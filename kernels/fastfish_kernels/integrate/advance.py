"""Carries runs to their targets, handing each to the program that suits it at the time."""

from typing import Any

import numpy as np

from ..arrays import Array, Column, take
from ..compiler.program import Arguments, Outcome
from .adaptive import Halt, Monitor, crossing_reach, exp_degree, peaked, stepper
from .equations import Flow
from .rescue import fastest_decay, log_sinking, rescue
from .runs import Points, Runs, Settings, Status

# Steps before a run is first reviewed, and steps in a trial of the Rosenbrock method.
_FIRST_REVIEW, _TRIAL = 3000, 400

# Rescues in a row that gain no time, after which a run is given up.
_FUTILE_RESCUES, _LEAST_GAIN = 20, 1e-8

# A run is given up early if, at its pace, it would pass its limit of steps this many times over.
_HOPELESS = 100

# Step times fastest decay, above which it is stability that keeps steps short: about a fifth of each method's limit.
_EDGE = {"rk4": 0.4, "dop853": 2.0}

# A run with switches and this many steps to go probably chatters along one.
_CHATTERING = 3e4


class _Journey:
    def __init__(
        self,
        runs: Runs,
        targets: Array,
        settings: Settings,
        monitor: Monitor | None,
        memory: Array,
        series: Array,
        until: Column,
        steps: Column | None,
        leeway: Column,
    ) -> None:
        self.until, self.reviewed, self.rtol = until, steps is None, settings.rtol * leeway
        self.runs, self.targets, self.settings = runs, targets, settings
        self.monitor, self.memory, self.series = monitor, memory, series
        count = len(runs.t)
        self.pending = runs.status == Status.OK
        self.reached, self.futile = np.zeros(count, np.int64), np.zeros(count, np.int64)
        self.steps, self.explicit_pace = np.zeros(count), np.zeros(count)
        self.limit = np.full(count, settings.max_steps if steps is None else steps, float)
        self.budget = np.minimum(self.limit, _FIRST_REVIEW if self.reviewed else np.inf)
        self.explicit = "rk4" if settings.method == "rosenbrock" else settings.method

    def leg(self, in_logs: bool, stiff: bool, points: Points) -> None:
        runs, settings = self.runs, self.settings
        flow = runs.equations.flow(in_logs, stiff)
        method = "rosenbrock" if stiff else self.explicit
        loop = stepper(runs.equations, in_logs, method, exp_degree(settings.rtol), self.monitor)
        carried: dict[str, Any] = {"y": runs.y, "peaks": [runs.peak[i] for i in peaked(flow)], "memory": self.memory}
        own = {"t": runs.t, "h": runs.h, "budget": self.budget, "rtol": self.rtol, "until": self.until}
        given: Arguments = {
            **{name: take(list(rows), points) for name, rows in {**carried, "p": runs.p}.items()},
            **dict(zip(own, take(list(own.values()), points))),
            "span": settings.span,
            "max_step": settings.max_step,
            "reach": crossing_reach(settings.rtol),
        }
        began = runs.t[points].copy()
        outcome = loop(given, len(began), self.targets, self.reached[points], self.series.shape[1])
        for name, rows in carried.items():
            for row, result in zip(rows, outcome.results[name]):
                row[points] = result
        runs.t[points], runs.h[points], steps = (outcome.results[name] for name in ("t", "h", "steps"))
        self.steps[points] += steps
        runs.lane_steps += outcome.lane_steps
        if self.series.size:
            self.record(flow, points, outcome)
        self.reached[points] = outcome.reached
        self.pending[points] = outcome.halt != Halt.ARRIVED
        if not self.pending[points].any():
            return
        index, gained = np.arange(len(runs.t))[points], runs.t[points] - began
        if (stuck := outcome.halt == Halt.STUCK).any():
            chosen = index[stuck]
            self.futile[chosen] = np.where(gained[stuck] > _LEAST_GAIN * began[stuck], 0, self.futile[chosen] + 1)
            rescue(runs, chosen, in_logs, stiff, settings)
            self.give_up(chosen[self.futile[chosen] > _FUTILE_RESCUES])
        if self.reviewed and (slow := outcome.halt == Halt.OUT_OF_STEPS).any():
            self.review(index[slow], gained[slow] / steps[slow], in_logs, stiff)
        self.give_up(index[self.pending[points] & (self.steps[points] >= self.limit[points])])
        self.pending &= runs.status == Status.OK

    def record(self, flow: Flow, points: Points, outcome: Outcome) -> None:
        order = np.arange(len(self.targets))[:, None]
        sample, column = np.nonzero((order >= self.reached[points]) & (order < outcome.reached))
        point = np.arange(len(self.reached))[points][column]
        values = flow.values.evaluate(0.0, outcome.series[sample, :, column].T, take(self.runs.p, point))
        self.series[sample, :, point] = values.T

    def give_up(self, points: Array) -> None:
        self.runs.status[points[self.runs.status[points] == Status.OK]] = Status.STEP_LIMIT

    def review(self, points: Array, pace: Array, in_logs: bool, stiff: bool) -> None:
        """Lets slow runs that may be stiff try the Rosenbrock method, and keep it while it pays."""
        runs, steps, limit = self.runs, self.steps[points], self.settings.max_steps
        within_limit = steps < limit
        points, pace, steps = points[within_limit], pace[within_limit], steps[within_limit]
        remaining = (np.minimum(self.targets[-1], take([self.until], points)[0]) - runs.t[points]) / pace
        step_cost = 2 + len(runs.y) / 8  # of a Rosenbrock step, in explicit ones, as measured
        self.budget[points] = np.minimum(np.maximum(steps, _FIRST_REVIEW), limit - steps)
        self.give_up(points[(steps > limit / 20) & (remaining > _HOPELESS * limit)])
        if stiff:
            runs.stiff[points] = pace > step_cost * self.explicit_pace[points]
            return
        trial = remaining > _FIRST_REVIEW * step_cost
        bound = fastest_decay(runs, points[trial], in_logs) * pace[trial] > _EDGE[self.explicit]
        trial[trial] = bound | (remaining[trial] > (limit / 2 if runs.equations.flow(in_logs).smooth else _CHATTERING))
        runs.stiff[points[trial]] = True
        self.explicit_pace[points[trial]] = pace[trial]
        self.budget[points[trial]] = _TRIAL


def advance(
    runs: Runs,
    targets: Array,
    settings: Settings,
    monitor: Monitor | None = None,
    memory: Array | None = None,
    record: bool = False,
    until: Column = np.inf,
    steps: Column | None = None,
    leeway: Column = 1.0,
) -> Array:
    """Updates `runs` and `memory`. With `record`, returns the values by target, state and point.

    Each run stops at its own `until`, if that comes first. If it is given its own `steps`, it keeps its method
    and takes them all. Its tolerance is multiplied by its `leeway`.
    """
    count = len(runs.t)
    series = np.full((len(targets), len(runs.y) * record, count), np.nan)
    memory = np.empty((0, count)) if memory is None else memory
    journey = _Journey(runs, targets, settings, monitor, memory, series, until, steps, leeway)
    with np.errstate(all="ignore"):
        log_sinking(runs)
        while journey.pending.any():
            for in_logs, stiff, points in runs.groups(journey.pending):
                journey.leg(in_logs, stiff, points)
    runs.steps += journey.steps
    return series
