"""What to integrate, and what to save of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..arrays import Array, Column, Mask, take
from ..compiler.formulas import Formulas
from .equations import Equations
from .runs import Runs, Settings, Status
from .triggers import trigger


class Outputs(Protocol):
    @property
    def formulas(self) -> Formulas:
        """The outputs as they are written."""
        ...

    def along_runs(self, t: Column, y: Array, p: Sequence[Column], settings: Settings) -> Array:
        """Returns the outputs by row and point. A run that slides along a threshold has a blend of its two sides."""
        ...


@dataclass(frozen=True)
class Problem:
    equations: Equations
    p: list[Column]
    initial: Array  # by row and point
    times: Array | None = None  # to save. Without them, the end is saved.
    outputs: Outputs | None = None
    valid: Mask | None = None  # the other points are not run

    def take(self, points: Array) -> "Problem":
        valid = None if self.valid is None else self.valid[points]
        return replace(self, p=take(self.p, points), initial=self.initial.take(points, 1), valid=valid)

    @property
    def output_formulas(self) -> Formulas:
        return self.outputs.formulas if self.outputs else self.equations.flow().no_formulas

    def saved_times(self, settings: Settings) -> Array:
        return np.array([settings.span]) if self.times is None else self.times

    def start(self, settings: Settings) -> Runs:
        """Returns the runs at time 0, after the events of that time."""
        runs = Runs.start(self.equations, self.p, self.initial, settings)
        if self.valid is not None:
            runs.status[~self.valid] = Status.INVALID
        trigger(runs, np.flatnonzero(runs.status == Status.OK))
        return runs


def flattened(times: Array, values: Array, p: Sequence[Column]) -> tuple[Column, Array, Sequence[Column]]:
    """Returns the time, the values and the parameters, with each time of each point as a point of its own."""
    rows, _, count = values.shape
    if len(times) == 1:
        return float(times[0]), values[:, 0], p
    return np.repeat(times, count), values.reshape(rows, -1), take(p, np.tile(np.arange(count), len(times)))
