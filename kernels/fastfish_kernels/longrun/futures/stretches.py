"""Runs that are followed on past their end, a stretch at a time."""

import dataclasses

import numpy as np

from ...arrays import Array, Mask
from ...integrate.advance import advance
from ...integrate.equations import ABSENT, Kind
from ...integrate.progress import Course
from ...integrate.ranges import Range, range_until
from ...integrate.rescue import fastest_decay
from ...integrate.runs import Runs, Settings, Status
from .proposals import NEGLIGIBLE, Proposer
from .seasons import MOST_STEPS_IN_A_PERIOD, Seasons

# A stretch multiplies the time by no more than this, so that even a run at rest has several.
LONGEST_STRETCH = 1e3

_RANGES_KEPT = 4

# The first stretch has this many steps.
_FIRST = 40

# From this many steps on, the range of a stretch is watched.
_WATCHED = 640

# After a run has been moved, its stretches begin again with this many.
_AFTER_A_MOVE = 1280

# After a stretch of this many steps, it pays to look whether a run is stiff.
_CREEPING = 160
# Runs are followed at a tolerance within these bounds.
_TIGHTEST = 1e-7
_LOOSEST = 1e-5

# On the way to a stable equilibrium, it may be this many times looser.
LEEWAY = 10.0


def onward_settings(settings: Settings) -> Settings:
    """Returns the settings with which runs are followed past their end."""
    rtol = min(max(settings.rtol_of_rk4, _TIGHTEST), _LOOSEST)
    return dataclasses.replace(settings, rtol=rtol, method="rk4", dt=None, accuracy=None)


class Followed:
    """The runs that are still followed.

    The last axis of each array is by run; `points` are their numbers for the proposer.
    """

    def __init__(self, runs: Runs, proposer: Proposer) -> None:
        self.runs = runs
        self.proposer = proposer
        self.points = np.arange(len(runs.t))
        self.signed = np.array(proposer.steady.signed)[:, None]
        self.y = runs.values()
        self.scale = np.maximum(np.abs(proposer.initial), np.abs(self.y))
        for i, kind in enumerate(runs.equations.flow().kinds):
            if kind == Kind.SIGNED:
                self.scale[i] = np.maximum(self.scale[i], runs.peak[i])
        self.scale[self.scale < NEGLIGIBLE] = 1.0
        self.pace = np.zeros(len(runs.t))  # the mean step of the latest stretch, if that was long enough to tell
        self.ranges: list[Range] = []
        self.seasonal = isinstance(proposer, Seasons)
        self.steps = np.zeros(len(runs.t))  # of the latest stretch
        self.age = np.zeros(len(runs.t), np.int64)  # the watched stretches since the run was last moved
        runs.steps = np.zeros(len(runs.t))

    def __len__(self) -> int:
        return len(self.points)

    def keep(self, chosen: Mask) -> None:
        index = np.flatnonzero(chosen)
        self.runs = self.runs.copy(index)
        self.ranges = [stretch.take(index) for stretch in self.ranges]
        for name in ("points", "y", "scale", "pace", "steps", "age"):
            setattr(self, name, getattr(self, name).take(index, axis=-1))

    def living(self) -> Array:
        """Returns, by state and run, whether it is not exactly zero, though it may have underflowed."""
        living = self.signed | (self.y != 0)
        for in_logs, _, points in self.runs.groups(~living.all(axis=0), by_method=False):
            log = np.array(self.runs.equations.flow(in_logs).kinds)[:, None] == Kind.LOG
            living[:, points] |= log & (self.runs.y[:, points] > ABSENT / 2)
        return living

    def restore_totals(self) -> None:
        if len(some := np.flatnonzero(self.proposer.totals.number[self.points])):
            factors = np.ones(self.y.shape)
            factors[:, some] = self.proposer.totals.take(self.points[some]).restoring_factors(self.y[:, some])
            self.runs.grow(np.log(factors))
            self.y = self.y * factors

    def stiffen(self) -> None:
        """Gives the Rosenbrock method to runs that slide, and to those whose steps only stability keeps short."""
        runs = self.runs
        runs.stiff |= np.isfinite(self.proposer.slides(self.points, self.y)).any(axis=0)
        for in_logs, _, points in runs.groups(~runs.stiff & (self.pace > 0), by_method=False):
            points = np.arange(len(self))[points]
            runs.stiff[points] = fastest_decay(runs, points, in_logs, turning=True) * self.pace[points] > 1

    def move(self, chosen: Array, logarithms: Array) -> None:
        """Multiplies the states of the chosen runs, and starts their watch anew."""
        self.runs.grow(np.where(chosen, logarithms, 0.0))
        self.y = np.where(chosen, self.runs.values(), self.y)
        self.runs.stiff[chosen], self.pace[chosen], self.age[chosen] = False, 0.0, 0
        self.shorten(chosen)

    def shorten(self, chosen: Array) -> None:
        self.steps[chosen] = _AFTER_A_MOVE / 2

    def follow(self, settings: Settings, leeway: Array) -> None:
        """Takes the runs through one more stretch, which has twice the steps of the last."""
        # Under forcing a proposal costs more, so the early stretches grow faster.
        runs = self.runs
        growth = np.where(self.seasonal & (self.steps < _WATCHED), 4, 2)
        self.steps = np.maximum(self.steps, _FIRST / (1 if self.seasonal else 2)) * growth
        began = runs.t.copy()
        taken = runs.steps.copy()
        until = LONGEST_STRETCH * runs.t
        covered = range_until(runs, until, settings, self.steps) if self.steps[0] >= _WATCHED else None
        if not covered:
            advance(runs, np.array([np.inf]), settings, Course(until=until, steps=self.steps, leeway=leeway))
        runs.status[runs.status == Status.STEP_LIMIT] = Status.OK
        self.pace = np.where(self.steps >= _CREEPING, (runs.t - began) / (runs.steps - taken), 0.0)
        rest = self.to_whole_period(settings)
        self.y = runs.values()
        if covered:
            self.ranges = [*self.ranges[1 - _RANGES_KEPT :], covered.joined(rest) if rest else covered]
            self.age += 1
        self.scale = np.fmax(self.scale, self.ranges[-1].size if covered else np.abs(self.y))
        self.restore_totals()

    def to_whole_period(self, settings: Settings) -> Range | None:
        if not isinstance(self.proposer, Seasons):
            return None
        limited = dataclasses.replace(settings, max_steps=MOST_STEPS_IN_A_PERIOD)
        covered = range_until(self.runs, self.proposer.next_whole_period(self.points, self.runs.t), limited)
        self.proposer.stiff[self.points], self.y = self.runs.stiff, self.runs.values()
        return covered
