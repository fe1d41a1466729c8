"""Follows runs of written-out equations past their end."""

import dataclasses

import numpy as np

from ...arrays import Array
from ...integrate.equations import ABSENT, Coordinate
from ...integrate.ranges import Range, range_until
from ...integrate.rescue import fastest_decay
from ...integrate.runs import Runs, Status
from ..equilibria.found import Stability
from ..futures.dynamics import MOST_STEPS_IN_A_PERIOD, Dynamics
from ..futures.proposals import Candidate
from ..futures.stretches import LONGEST_STRETCH, Followed, onward_settings
from .seasons import SeasonalDynamics

# After a stretch of this many steps, it pays to look whether a run is stiff.
_CREEPING = 160

# On the way to a stable equilibrium, the tolerance may be this many times looser.
LEEWAY = 10.0


class FollowedFlow(Followed):
    """The runs have the dynamic states alone, and are used up."""

    def __init__(self, runs: Runs, dynamics: Dynamics, points: Array) -> None:
        self._runs = runs
        self._settings = onward_settings(dynamics.settings)
        self._pace = np.zeros(len(runs.t))  # the mean step of the latest stretch, if that was long enough to tell
        runs.steps = np.zeros(len(runs.t))
        is_signed = runs.equations.flow().is_of_kind(Coordinate.SIGNED)
        super().__init__(dynamics, points, np.where(is_signed, runs.peak, 0.0))

    @property
    def t(self) -> Array:
        return self._runs.t

    @property
    def steps_taken(self) -> Array:
        return self._runs.steps

    @property
    def status(self) -> Array:
        return self._runs.status

    def values(self) -> Array:
        return self._runs.values()

    def logarithms(self) -> Array:
        return self._runs.logarithms()

    def living(self) -> Array:
        living = self.signed | (self.y != 0)
        for in_logs, _, points in self._runs.groups(~living.all(axis=0), by_method=False):
            log = self._runs.equations.flow(in_logs).is_of_kind(Coordinate.LOG)
            living[:, points] |= log & (self._runs.y[:, points] > ABSENT / 2)
        return living

    def begin(self) -> None:
        if self._to_whole_period():
            self.y = self.values()

    def _keep(self, index: Array) -> None:
        self._runs, self._pace = self._runs.copy(index), self._pace[index]

    def _grow(self, logarithms: Array) -> None:
        self._runs.grow(logarithms)

    def move(self, chosen: Array, logarithms: Array) -> None:
        super().move(chosen, logarithms)
        self._runs.stiff[chosen], self._pace[chosen] = False, 0.0

    def _stiffen(self) -> None:
        """Gives the Rosenbrock method to runs that slide, and to those whose steps only stability keeps short."""
        runs = self._runs
        runs.stiff |= np.isfinite(self.dynamics.shares(self.points, self.y)).any(axis=0)
        for in_logs, _, points in runs.groups(~runs.stiff & (self._pace > 0), by_method=False):
            points = np.arange(len(self))[points]
            runs.stiff[points] = fastest_decay(runs, points, in_logs, turning=True) * self._pace[points] > 1

    def _advance(self, is_watched: bool, proposal: Candidate) -> Range | None:
        self._stiffen()
        runs = self._runs
        began, taken = runs.t.copy(), runs.steps.copy()
        # Errors die away on the way to a stable equilibrium, but not along a continuum.
        leeway = np.where((proposal.attraction == Stability.STABLE) & (not is_watched), LEEWAY, 1.0)
        covered = range_until(runs, LONGEST_STRETCH * runs.t, self._settings, self.steps, leeway)
        runs.status[runs.status == Status.STEP_LIMIT] = Status.OK
        self._pace = np.where(self.steps >= _CREEPING, (runs.t - began) / (runs.steps - taken), 0.0)
        rest = self._to_whole_period()
        return None if not is_watched else covered.joined(rest) if rest else covered

    def _to_whole_period(self) -> Range | None:
        if not isinstance(seasons := self.dynamics, SeasonalDynamics):
            return None
        limited = dataclasses.replace(self._settings, max_steps=MOST_STEPS_IN_A_PERIOD)
        covered = range_until(self._runs, seasons.next_whole_period(self.points, self.t), limited)
        seasons.stiff[self.points] = self._runs.stiff
        return covered
