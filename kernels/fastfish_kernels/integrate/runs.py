"""A batch of runs, with all that is needed to carry each one on."""

from __future__ import annotations

import enum
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Column, take
from ..equations import ABSENT, Equations, Kind

# The same arrays serve for a slice of all points and for a list of some.
Points = Array | slice


class Status(enum.IntEnum):
    OK = 0
    DIVERGED = 1
    DEPLETED = 2
    STEP_LIMIT = 3
    INVALID = 4
    NOT_RUN = 5


@dataclass(frozen=True)
class Settings:
    span: float  # the length of the whole run, which sets the scale of time
    rtol: float
    method: str = "rk4"
    max_step: float = np.inf
    max_steps: int = 10_000_000
    dt: float | None = None


@dataclass
class Runs:
    equations: Equations
    p: list[Column]
    y: Array  # in the coordinates of each point's own flow
    peak: Array  # the largest size so far of signed states and tangents
    t: Array
    h: Array
    status: Array
    deep: Array
    stiff: Array
    steps: Array
    lane_steps: int = 0

    @classmethod
    def start(cls, equations: Equations, p: list[Column], initial: Array, settings: Settings) -> Runs:
        count, flow = initial.shape[1], equations.flow()
        positive = [kind == Kind.POSITIVE for kind in flow.kinds]
        y = flow.coordinates.evaluate(0.0, initial, p)
        usable = np.isfinite(y).all(axis=0) & (y[positive] >= 0).all(axis=0)
        return cls(
            equations,
            p,
            y,
            peak=np.abs(y),
            t=np.zeros(count),
            h=np.full(count, 1e-3 * settings.span),
            status=np.where(usable, Status.OK, Status.INVALID).astype(np.int8),
            deep=np.zeros(count, bool),
            stiff=np.full(count, settings.method == "rosenbrock"),
            steps=np.zeros(count),
        )

    def copy(self, points: Array, equations: Equations | None = None, rows: Sequence[int] = ()) -> Runs:
        """Some of the runs; optionally only some `rows` of them, which follow other `equations`."""
        y, peak = self.y.take(points, axis=1), self.peak.take(points, axis=1)
        if equations:
            y, peak = y[list(rows)], peak[list(rows)]
        rest: Iterable[Any] = (
            array[points] for array in (self.t, self.h, self.status, self.deep, self.stiff, self.steps)
        )
        return Runs(equations or self.equations, take(self.p, points), y, peak, *rest)

    def groups(self, chosen: Array, by_method: bool = True) -> Iterator[tuple[bool, bool, Points]]:
        """Splits the chosen points by the program that serves them: deep or not, stiff or not."""
        code = np.where(chosen, self.deep * 2 + (self.stiff & by_method), 4)
        for group, count in enumerate(np.bincount(code)[:4]):
            if count:
                yield (
                    group > 1,
                    group % 2 == 1,
                    slice(None) if count == len(code) else np.flatnonzero(code == group),
                )

    def values(self) -> Array:
        """The states and tangents in the model's own coordinates."""
        values = self.equations.flow().values.evaluate(0.0, self.y, self.p)
        if self.deep.any():
            deep = np.flatnonzero(self.deep)
            values[:, deep] = self.equations.flow(True).values.evaluate(0.0, self.y[:, deep], take(self.p, deep))
        return values

    def _logged(self) -> Array:
        logged = np.empty(self.y.shape, bool)
        for deep, _, points in self.groups(np.ones(len(self.t), bool), by_method=False):
            logged[:, points] = np.array(self.equations.flow(deep).kinds)[:, None] == Kind.LOG
        return logged

    def logarithms(self) -> Array:
        """Of the states' sizes, also where those have underflowed."""
        with np.errstate(divide="ignore"):
            return np.maximum(np.where(self._logged(), self.y, np.log(np.abs(self.y))), ABSENT)

    def grow(self, logarithms: Array) -> None:
        """Multiplies the states by the exponentials of these."""
        self.set_depth(np.flatnonzero((~self._logged() & (np.abs(logarithms) > 100)).any(axis=0) & ~self.deep), True)
        self.y = np.where(self._logged(), self.y + logarithms, self.y * np.exp(logarithms))

    def set_depth(self, points: Array, deep: bool) -> None:
        if not len(points):
            return
        shallow_flow, deep_flow = self.equations.flow(), self.equations.flow(True)
        convert = deep_flow.coordinates if deep else deep_flow.values
        converted = convert.evaluate(0.0, self.y[:, points], take(self.p, points))
        n = sum(kind != Kind.TANGENT for kind in deep_flow.kinds)
        for row in range(len(self.y)):
            if shallow_flow.kinds[row % n] != deep_flow.kinds[row % n]:
                self.y[row, points] = converted[row]
                self.peak[row, points] = np.abs(converted[row])
        self.deep[points] = deep
