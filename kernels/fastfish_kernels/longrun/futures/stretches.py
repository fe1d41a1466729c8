"""Runs that are followed on past their end, a stretch at a time."""

import abc
import dataclasses

import numpy as np

from ...arrays import Array, Mask
from ...integrate.ranges import Range
from ...integrate.runs import Settings
from .dynamics import Dynamics
from .proposals import NEGLIGIBLE, Candidate

# A stretch multiplies the time by no more than this, so that even a run at rest has several.
LONGEST_STRETCH = 1e3

_RANGES_KEPT = 4

# The first stretch has this many steps.
_FIRST = 40

# From this many steps on, the range of a stretch is watched.
WATCHED = 640

# After a run has been moved, its stretches begin again with this many.
_AFTER_A_MOVE = 1280

# Runs are followed at a tolerance within these bounds.
_TIGHTEST = 1e-7
_LOOSEST = 1e-5


def onward_settings(settings: Settings) -> Settings:
    """Returns the settings with which runs are followed past their end."""
    rtol = min(max(settings.rtol_of_rk4, _TIGHTEST), _LOOSEST)
    return dataclasses.replace(settings, rtol=rtol, method="rk4", dt=None, accuracy=None)


class Followed(abc.ABC):
    """The runs that are still followed. Each executor has its own way to move them.

    The last axis of each array is by run; `points` are their numbers in the `dynamics`. Steps are counted as those of
    a method of order 4, of which a cycle takes some dozens.
    """

    def __init__(self, dynamics: Dynamics, points: Array, peaks: Array | float) -> None:
        """`peaks` are sizes that the signed states have had."""
        self.dynamics, self.points, self.signed = dynamics, points, dynamics.signed
        self.y, count = self.values(), len(points)
        self.scale = np.maximum(np.maximum(np.abs(dynamics.initial[:, points]), np.abs(self.y)), peaks)
        self.scale[self.scale < NEGLIGIBLE] = 1.0
        self.ranges: list[Range] = []
        self.steps = np.zeros(count)  # of the latest stretch
        self.age = np.zeros(count, np.int64)  # the watched stretches since the run was last moved

    @property
    @abc.abstractmethod
    def t(self) -> Array:
        """The time since the start."""

    @property
    @abc.abstractmethod
    def steps_taken(self) -> Array:
        """Since the end of the run proper."""

    @property
    @abc.abstractmethod
    def status(self) -> Array: ...

    @abc.abstractmethod
    def values(self) -> Array: ...

    @abc.abstractmethod
    def logarithms(self) -> Array:
        """Returns those of the states' sizes, which do not underflow. Zero has `ABSENT`."""

    @abc.abstractmethod
    def living(self) -> Array:
        """Returns, by state and run, whether it is not zero for good, though it may have underflowed."""

    @abc.abstractmethod
    def begin(self) -> None:
        """Takes the runs to where the first proposal is worth making."""

    @abc.abstractmethod
    def _keep(self, index: Array) -> None: ...

    @abc.abstractmethod
    def _grow(self, logarithms: Array) -> None: ...

    @abc.abstractmethod
    def _advance(self, is_watched: bool, proposal: Candidate) -> Range | None:
        """Takes `steps` more steps, or as many as end at a whole period. Returns their range if it `is_watched`."""

    def with_history(self, proposal: Candidate) -> Candidate:
        """Returns the proposal, with its gap from all that the runs remember."""
        return proposal

    def __len__(self) -> int:
        return len(self.points)

    def keep(self, chosen: Mask) -> None:
        self._keep(index := np.flatnonzero(chosen))
        self.ranges = [stretch.take(index) for stretch in self.ranges]
        for name in ("points", "y", "scale", "steps", "age"):
            setattr(self, name, getattr(self, name).take(index, axis=-1))

    def restore_totals(self) -> None:
        if len(some := np.flatnonzero(self.dynamics.totals.number[self.points])):
            factors = np.ones(self.y.shape)
            factors[:, some] = self.dynamics.totals.take(self.points[some]).restoring_factors(self.y[:, some])
            self._grow(np.log(factors))
            self.y = self.y * factors

    def move(self, chosen: Array, logarithms: Array) -> None:
        """Multiplies the states of the chosen runs, and starts their watch anew."""
        self._grow(np.where(chosen, logarithms, 0.0))
        self.y = np.where(chosen, self.values(), self.y)
        self.age[chosen] = 0
        self.shorten(chosen)

    def shorten(self, chosen: Array) -> None:
        self.steps[chosen] = _AFTER_A_MOVE / 2

    def follow(self, proposal: Candidate) -> None:
        """Takes the runs through one more stretch, which has twice the steps of the last."""
        is_periodic = self.dynamics.is_periodic
        # Under forcing a proposal costs more, so the early stretches grow faster.
        growth = np.where(is_periodic & (self.steps < WATCHED), 4, 2)
        self.steps = np.maximum(self.steps, _FIRST / (1 if is_periodic else 2)) * growth
        covered = self._advance(self.steps[0] >= WATCHED, proposal)
        self.y = self.values()
        if covered:
            self.ranges = [*self.ranges[1 - _RANGES_KEPT :], covered]
            self.age += 1
        self.scale = np.fmax(self.scale, covered.size if covered else np.abs(self.y))
        self.restore_totals()
