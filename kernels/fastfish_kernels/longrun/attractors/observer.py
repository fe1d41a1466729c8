"""Reduces a run, step by step, to its extremes, integrals, returns to a section and growth of a tangent."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

from ...compiler.elementary import floor, log, sqrt
from ...compiler.formulas import Formulas
from ...compiler.trace import Value, dot, equal, greater, largest, lesser, lift, where
from ...integrate.equations import Kind
from ...integrate.step import Monitor, Step

# A return counts if it comes this near to the reference point, as a share of each state's amplitude.
NEAR = 1e-3

_PER_QUANTITY = ("low", "high", "integral", "integral_at_first")
_PER_STATE = ("reference", "normal", "weight", "tangent_weight", "counted")
_SINGLE = (
    *("forcing", "end", "cutoff", "growth", "returns"),
    *("first", "first_gap", "growth_at_first", "last", "last_gap", "before_last"),
)


def _counted(step: Step, y: list[Value], counted: list[Value]) -> list[Value]:
    rows = zip(step.flow.kinds, y[step.flow.layout.tangents], counted)
    return [where(flag > 0.0, v, 0.0) if kind == Kind.LOG else v for kind, v, flag in rows]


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
    """A monitor of returns to a Poincaré section, which passes through `reference` across `normal`.

    Under periodic `forcing`, the section is a phase of that.
    """

    logged: tuple[bool, ...]  # the states that are compared by their logarithms
    outputs: Formulas
    smooth_outputs: tuple[bool, ...]

    @functools.cached_property
    def rows(self) -> dict[str, Any]:
        n, position = len(self.logged), itertools.count()
        rows: dict[str, Any] = {name: next(position) for name in _SINGLE}
        for names, length in ((_PER_QUANTITY, n + len(self.smooth_outputs)), (_PER_STATE, n)):
            for name in names:
                taken = list(itertools.islice(position, length))
                rows[name] = slice(taken[0], taken[-1] + 1)
        return rows

    @property
    def size(self) -> int:
        return self.rows[_PER_STATE[-1]].stop

    def update(self, step: Step, memory: list[Value]) -> list[Value]:
        n = len(self.logged)
        old = {name: memory[row] for name, row in self.rows.items()}

        def look(share: Value, y: list[Value]) -> tuple[list[Value], list[Value]]:
            """Returns the states and outputs, and the offsets from the reference point."""
            x = step.flow.values(0.0, y, step.p, step.exp_degree)[step.flow.layout.states]
            offsets = [(y[i] if self.logged[i] else x[i]) - old["reference"][i] for i in range(n)]
            return [*x, *self.outputs(step.t + step.h * share, x, step.p, step.exp_degree, step.stretch)], offsets

        start, half, end = lift(0.0), lift(0.5), lift(1.0)
        samples, offsets = zip(look(start, step.y), look(half, step.after(half)), look(end, step.new))
        curves = [_Parabola(*values) for values in zip(*samples)]
        smooth = [step.flow.smooth] * n + list(self.smooth_outputs)
        extremes = [curve.extremes(is_smooth) for curve, is_smooth in zip(curves, smooth)]

        section = _Parabola(*(dot(old["normal"], offset) for offset in offsets))
        forced = old["forcing"] > 0.0
        # A flash at the time of an event belongs to the first step from there.
        since, until = step.moments.start.early, step.moments.end.early
        flash = old["end"] + old["forcing"] * floor((until - old["end"]) / old["forcing"])
        passes_phase = forced & (flash >= since)
        passes_section = ~forced & (section.start < 0.0) & (section.end >= 0.0)
        crossed = passes_phase | passes_section
        share = where(crossed, where(forced, (flash - step.t) / step.h, section.root()), 0.5)
        crossing = step.after(share)
        time = step.t + step.h * share
        gap = largest(abs(offset) * weight for offset, weight in zip(look(share, crossing)[1], old["weight"]))
        back = crossed & (gap < NEAR) & (time < old["cutoff"])
        first = back & equal(old["returns"], 0.0)

        length_at_crossing = _length(_counted(step, crossing, old["counted"]), old["tangent_weight"])
        stretch = _renew_tangent(step, old["counted"], old["tangent_weight"])
        new = {
            "low": [lesser(low, a) for (low, _), a in zip(extremes, old["low"])],
            "high": [greater(high, a) for (_, high), a in zip(extremes, old["high"])],
            "integral": [a + step.h * curve.integral(end) for curve, a in zip(curves, old["integral"])],
            "integral_at_first": [
                where(first, a + step.h * curve.integral(share), b)
                for curve, a, b in zip(curves, old["integral"], old["integral_at_first"])
            ],
            "growth": old["growth"] + log(stretch),
            "growth_at_first": where(first, old["growth"] + log(length_at_crossing), old["growth_at_first"]),
            "returns": where(back, old["returns"] + 1.0, old["returns"]),
            "first": where(first, time, old["first"]),
            "first_gap": where(first, gap, old["first_gap"]),
            "before_last": where(back, old["last"], old["before_last"]),
            "last": where(back, time, old["last"]),
            "last_gap": where(back, gap, old["last_gap"]),
        }
        updated = list(memory)
        for name, value in new.items():
            updated[self.rows[name]] = value  # type: ignore[call-overload]
        return updated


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
