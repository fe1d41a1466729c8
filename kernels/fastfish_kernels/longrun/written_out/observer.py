"""Monitors that take the `Notes` of a run, step by step, while they keep its one tangent at length 1."""

from dataclasses import dataclass, fields
from typing import Any

from ...compiler.elementary import floor, log, sqrt
from ...compiler.formulas import Formulas
from ...compiler.trace import Value, dot, equal, greater, largest, lesser, lift, where
from ...integrate.equations import Coordinate
from ...integrate.step import Monitor, Step
from ..attractors import NEAR, Notes


@dataclass
class Aim:
    """What an observer is told of each run. The first five are by state."""

    reference: Any  # the point to watch returns to. States that the flow has in logarithms are so here too.
    normal: Any  # of the Poincaré section through it
    weight: Any  # of the distance from it
    tangent_weight: Any
    counted: Any  # 1 if a state's tangent counts
    forcing: Any  # if this is a period, the section is the phase of it at which the run ends
    end: Any
    cutoff: Any  # the time after which no return counts


def _counted(step: Step, y: list[Value], counted: list[Value]) -> list[Value]:
    rows = zip(step.flow.kinds, y[step.flow.layout.tangents], counted)
    return [where(flag > 0.0, v, 0.0) if kind == Coordinate.LOG else v for kind, v, flag in rows]


def _length(vector: list[Value], weights: list[Value]) -> Value:
    weighted = [v * weight for v, weight in zip(vector, weights)]
    size = largest(map(abs, weighted)) + 1e-300
    unit = [v * (1.0 / size) for v in weighted]
    return size * sqrt(dot(unit, unit)) + 1e-300


def _renew_tangent(step: Step, counted: list[Value], weights: list[Value]) -> Value:
    """Scales it to length 1, and returns the length that it had."""
    tangents = step.flow.layout.tangents
    grown = _counted(step, step.new, counted)
    stretch = _length(grown, weights)
    step.new[tangents] = [v * (1.0 / stretch) for v in grown]
    # Renewed at each step, the peaks hold every component to the length of the whole tangent.
    step.peak[tangents] = [100.0 / weight for weight in weights]
    return stretch


@dataclass(frozen=True)
class Approach(Monitor):
    """A monitor for the way to the attractor, which lets the tangent turn.

    Its memory is the peaks, `counted` and the weights.
    """

    n_states: int

    @property
    def size(self) -> int:
        return 3 * self.n_states

    def update(self, step: Step, memory: list[Value]) -> list[Value]:
        n = self.n_states
        _renew_tangent(step, memory[n : 2 * n], memory[2 * n :])
        values = step.flow.values(0.0, step.y, step.p, step.exp_degree)
        return [*(greater(abs(value), peak) for value, peak in zip(values, memory[:n])), *memory[n:]]


@dataclass(frozen=True)
class Observer(Monitor):
    """A monitor whose memory is the rows of its `Notes`, and then those of its `Aim`."""

    logged: tuple[bool, ...]  # the states that are compared by their logarithms
    outputs: Formulas
    smooth_outputs: tuple[bool, ...]

    @property
    def _row_counts(self) -> list[int]:
        """For each field of the two. It is 0 for a field that is a single row, and not a list of them."""
        n = len(self.logged)
        return [*[n + len(self.smooth_outputs)] * 4, *[0] * (len(fields(Notes)) - 4), *[n] * 5, 0, 0, 0]

    @property
    def size(self) -> int:
        return sum(count or 1 for count in self._row_counts)

    def named(self, memory: Any) -> tuple[Notes, Aim]:
        """Returns the parts of a memory, which is an array or a list of values."""
        parts, first = [], 0
        for count in self._row_counts:
            parts.append(memory[first : first + count] if count else memory[first])
            first += count or 1
        return Notes(*parts[: len(fields(Notes))]), Aim(*parts[len(fields(Notes)) :])

    def _look(self, step: Step, aim: Aim, share: Value, y: list[Value]) -> tuple[list[Value], list[Value]]:
        """Returns the states and outputs at a share of the step, and the offsets from the reference point."""
        x = step.flow.values(0.0, y, step.p, step.exp_degree)[step.flow.layout.states]
        offsets = [(y[i] if is_logged else x[i]) - aim.reference[i] for i, is_logged in enumerate(self.logged)]
        return [*x, *self.outputs(step.t + step.h * share, x, step.p, step.exp_degree, step.stretch)], offsets

    @staticmethod
    def _crossing(step: Step, aim: Aim, height: "_Parabola") -> tuple[Value, Value]:
        """Returns whether the step crosses the section, above which it has this height; and at which share of it."""
        is_forced = aim.forcing > 0.0
        # A phase that falls on an event belongs to the first step from there.
        in_phase = aim.end + aim.forcing * floor((step.moments.end.early - aim.end) / aim.forcing)
        passes_phase = is_forced & (in_phase >= step.moments.start.early)
        crosses = passes_phase | ~is_forced & (height.start < 0.0) & (height.end >= 0.0)
        return crosses, where(crosses, where(is_forced, (in_phase - step.t) / step.h, height.root()), 0.5)

    def update(self, step: Step, memory: list[Value]) -> list[Value]:
        old, aim = self.named(memory)
        start, half, end = lift(0.0), lift(0.5), lift(1.0)
        places = (start, step.y), (half, step.after(half)), (end, step.new)
        samples, offsets = zip(*(self._look(step, aim, *place) for place in places))
        curves = [_Parabola(*values) for values in zip(*samples)]
        smooth = [step.flow.smooth] * len(self.logged) + list(self.smooth_outputs)
        lows, highs = zip(*(curve.extremes(is_smooth) for curve, is_smooth in zip(curves, smooth)))

        crosses, share = self._crossing(step, aim, _Parabola(*(dot(aim.normal, offset) for offset in offsets)))
        crossing, time = step.after(share), step.t + step.h * share
        gap = largest(abs(a) * weight for a, weight in zip(self._look(step, aim, share, crossing)[1], aim.weight))
        is_back = crosses & (gap < NEAR) & (time < aim.cutoff)
        is_first = is_back & equal(old.returns, 0.0)
        growth_then = old.growth + log(_length(_counted(step, crossing, aim.counted), aim.tangent_weight))
        integrals_then = (so_far + step.h * curve.integral(share) for curve, so_far in zip(curves, old.integral))

        new = Notes(
            low=list(map(lesser, lows, old.low)),
            high=list(map(greater, highs, old.high)),
            integral=[so_far + step.h * curve.integral(end) for curve, so_far in zip(curves, old.integral)],
            integral_at_first=[where(is_first, a, b) for a, b in zip(integrals_then, old.integral_at_first)],
            growth=old.growth + log(_renew_tangent(step, aim.counted, aim.tangent_weight)),
            growth_at_first=where(is_first, growth_then, old.growth_at_first),
            returns=where(is_back, old.returns + 1.0, old.returns),
            first=where(is_first, time, old.first),
            first_gap=where(is_first, gap, old.first_gap),
            last=where(is_back, time, old.last),
            last_gap=where(is_back, gap, old.last_gap),
            before_last=where(is_back, old.last, old.before_last),
        )
        rows = [row for field in vars(new).values() for row in (field if isinstance(field, list) else [field])]
        return [*rows, *memory[len(rows) :]]


class _Parabola:
    """The parabola through the values at the start, the middle and the end of a step."""

    def __init__(self, start: Value, middle: Value, end: Value) -> None:
        self.start, self.middle, self.end = start, middle, end
        self.bend = (start + end - middle * 2.0) * 2.0
        self.slope = end - start - self.bend

    def at(self, share: Value) -> Value:
        return self.start + share * (self.slope + share * self.bend)

    def integral(self, share: Value) -> Value:
        return share * (self.start + share * (self.slope * 0.5 + share * self.bend * (1 / 3)))

    def extremes(self, smooth: bool) -> tuple[Value, Value]:
        inner = self.at(_clipped(self.slope * -0.5 / self.bend)) if smooth else self.middle
        return lesser(inner, lesser(self.start, self.end)), greater(inner, greater(self.start, self.end))

    def root(self) -> Value:
        share = self.start / (self.start - self.end)
        for _ in range(2):
            share = _clipped(share - self.at(share) / (self.slope + share * self.bend * 2.0))
        return share


def _clipped(share: Value) -> Value:
    return lesser(greater(share, 1e-9), 1.0)
