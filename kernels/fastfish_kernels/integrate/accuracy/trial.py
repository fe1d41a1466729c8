"""What the check of accuracy needs of an executor: trials, each of which is one run of some points at one tolerance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from ...arrays import Array
from ..runs import Settings


class EndedRuns(Protocol):
    """Arrays end in the points."""

    @property
    def t(self) -> Array:
        """The time since the start at which each run has ended."""

    @property
    def status(self) -> Array: ...

    @property
    def steps(self) -> Array: ...

    def known_peaks(self) -> Array:
        """Returns sizes that the first rows of the values have had."""

    def copy(self, points: Array) -> Self: ...

    def put(self, points: Array, source: Self) -> None: ...

    def add_work(self, source: Self) -> None: ...


AnyRuns = TypeVar("AnyRuns", bound=EndedRuns)


@dataclass
class Trial(Generic[AnyRuns]):
    """The notes have the number of steps that were `held` short, the `summed_errors` of the steps, and any `peaks`.

    They may have those of a `Watch`, and whether the executor `is_unsure` of a run at any tolerance.
    """

    runs: AnyRuns
    values: Array  # by state or output, saved time and point; NaN once a run has failed
    at_checkpoints: Array  # the states by checkpoint and point
    notes: dict[str, Array]

    def take(self, points: Array) -> "Trial[AnyRuns]":
        notes = {name: rows.take(points, -1) for name, rows in self.notes.items()}
        return Trial(self.runs.copy(points), self.values.take(points, -1), self.at_checkpoints.take(points, -1), notes)

    @property
    def n_checkpoints(self) -> int:
        return self.at_checkpoints.shape[1]


@dataclass(frozen=True)
class Traits:
    is_discrete: bool  # it has no steps of its own choice, and no error but rounding
    has_thresholds: bool
    is_watched_closely: bool  # even the first runs are compared at all the checkpoints, and not at their busiest time
    swinging: Sequence[int]  # the rows of the states that drive others and can be negative
    drivers: Sequence[int] = ()  # the rows that are noted at the busiest time


class Checkable(Protocol[AnyRuns]):
    """Some points that an executor can run."""

    @property
    def traits(self) -> Traits: ...

    def take(self, points: Array) -> Self: ...

    def nudged(self, by: float) -> Self:
        """Returns the same with its starts moved by about this share."""

    def trial(
        self, settings: Settings, checkpoints: Sequence[float] = (), like: Trial[AnyRuns] | None = None
    ) -> Trial[AnyRuns]:
        """Returns a run of each point. It is to be compared with the trial that it is `like`."""

    def first_trial(self, settings: Settings, checkpoints: Sequence[float]) -> tuple[Trial[AnyRuns], Array]:
        """Returns a trial, and a bound of each run's error, which may be infinite."""

    def rounding_floor(self, peaks: Array, settings: Settings) -> Array:
        """Returns, by row and point, the size of the terms of each value that is nothing but their rounding; else 0."""


def nudged(starts: Array, by: float) -> Array:
    """Equal starts stay equal, to keep a symmetry."""
    shares = np.ascontiguousarray(starts).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) / 2.0**63 - 1
    return starts * (1 + by * (shares + np.copysign(1.0, shares)) / 2)
