"""The range that each state covers during a stretch of a run."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Column, PointArrays
from ..compiler.trace import Value, greater, lesser
from .advance import advance
from .equations import ABSENT, Coordinate
from .progress import AdvanceOptions
from .runs import Runs, Settings
from .step import Monitor, Step


@dataclass(frozen=True)
class Box(Monitor):
    """A monitor of the least and the greatest of each value, and then of each logarithm that is integrated."""

    n_rows: int

    @property
    def size(self) -> int:
        return 4 * self.n_rows

    def update(self, step: Step, memory: list[Value]) -> list[Value]:
        n = len(step.y)
        low, high, log_low, log_high = (memory[k * n : (k + 1) * n] for k in range(4))
        for i, (kind, y) in enumerate(zip(step.flow.kinds, step.y)):
            least, most = (log_low, log_high) if kind == Coordinate.LOG else (low, high)
            least[i], most[i] = lesser(y, least[i]), greater(y, most[i])
        return [*low, *high, *log_low, *log_high]


@dataclass
class Range(PointArrays):
    """The least and the greatest value of each state over a stretch of time, by state and point."""

    low: Array
    high: Array
    log_low: Array  # of the size, which cannot underflow. For a state that changes sign it is `log_high`.
    log_high: Array
    duration: Array

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def size(self) -> Array:
        return np.maximum(-self.low, self.high)

    def joined(self, later: "Range") -> "Range":
        return Range(
            np.minimum(self.low, later.low),
            np.maximum(self.high, later.high),
            np.minimum(self.log_low, later.log_low),
            np.maximum(self.log_high, later.log_high),
            self.duration + later.duration,
        )


def range_until(
    runs: Runs, until: Column, settings: Settings, steps: Column | None = None, leeway: Column = 1.0
) -> Range:
    """Advances the runs, and returns what their steps met."""
    n, began = len(runs.y), runs.t.copy()
    box = np.repeat([np.inf, -np.inf] * 2, n)[:, None] * np.ones(len(began))
    advance(runs, np.array([np.inf]), settings, AdvanceOptions(Box(n), box, until, steps, leeway))
    low, high, log_low, log_high = box.reshape(4, n, -1)
    last, logs = runs.values(), runs.logarithms()
    with np.errstate(all="ignore"):
        met = np.copysign(np.exp(np.where(log_low <= log_high, [log_low, log_high], np.nan)), last)
        low = np.fmin(np.minimum(low, last), met.min(axis=0))
        high = np.fmax(np.maximum(high, last), met.max(axis=0))
        least, most = (np.log(np.where(x > 0, x, np.nan)) for x in (np.maximum(low, -high), np.maximum(-low, high)))
    log_high = np.maximum(np.fmax(np.maximum(log_high, logs), most), ABSENT)
    log_low = np.where((low < 0) & (high > 0), log_high, np.fmin(np.minimum(log_low, logs), least))
    return Range(low, high, log_low, log_high, runs.t - began)
