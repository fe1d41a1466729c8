"""What a run notes, step by step, for the estimate of its error."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..compiler.elementary import rough_reciprocal
from ..compiler.formulas import Formulas
from ..compiler.trace import Value, flag, greater, largest, lesser, where
from .equations import Kind
from .step import Step

_NOTES = ("held", "summed_errors", "largest_error", "lag", "passage")


@dataclass(frozen=True)
class Watch:
    """Its memory holds:

    - `held`: the number of steps that a saved time, a season or `max_step` held short.
    - `summed_errors`, `largest_error`: of the steps, relative to the states.
    - `lag`: the longest time by which an error could delay the run, which is long where it is slow.
    - `passage`: the largest change that this delay made later, as it does after a close pass by a saddle.
    - `peaks`, if there are `outputs`: the largest size of each value and output.
    """

    n_states: int
    outputs: Formulas | None

    @property
    def size(self) -> int:
        return len(_NOTES) + (self.n_states + len(self.outputs.keys) if self.outputs else 0)

    def blank(self, count: int) -> tuple[Array, dict[str, Array]]:
        """A memory, and its rows by name."""
        memory = np.zeros((self.size, count))
        return memory, {**dict(zip(_NOTES, memory)), "peaks": memory[len(_NOTES) :]}

    def update(self, step: Step, memory: list[Value]) -> list[Value]:
        (held, summed, most, lag, passage), peaks = memory[: len(_NOTES)], memory[len(_NOTES) :]
        units = [rough_reciprocal(abs(start) + 1e-300) for start in step.start]
        values = step.flow.values(0.0, step.y, step.p, step.exp_degree)
        if self.outputs:
            sizes = map(abs, [*values, *self.outputs(step.t, values, step.p, step.exp_degree)])
            peaks = [where(size < math.inf, greater(size, peak), peak) for size, peak in zip(sizes, peaks)]
        if step.flow.drivers and not step.flow.is_forced:
            most, move = (
                greater(step.error, most),
                largest(_move(step, i, values[i], units[i]) for i in step.flow.drivers),
            )
            passage = greater(lag * move * rough_reciprocal(step.h), passage)
            lag = greater(step.h * most * rough_reciprocal(move + most + 1e-300), lag)
        return [held + flag(step.is_held), summed + step.error, most, lag, passage, *peaks]


def _move(step: Step, i: int, value: Value, per_start: Value) -> Value:
    """Relative. A species that dies away comes to rest, while one that rises is on its way however rare it is."""
    change, kind = step.new[i] - step.y[i], step.flow.kinds[i]
    if kind == Kind.LOG:
        return greater(change, -change * lesser(abs(value) * per_start, 1.0))
    return abs(change) * lesser(per_start, rough_reciprocal(abs(step.new[i]) + step.peak[i] + 1e-300))
