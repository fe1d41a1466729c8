"""What a run notes, step by step, for the estimate of its error."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

from ...compiler.elementary import rough_reciprocal
from ...compiler.formulas import Formulas
from ...compiler.trace import Operand, Value, double, flag, greater, largest, lesser, lift, where
from ..equations import Coordinate
from ..step import Monitor, Step

_NOTES = ("held", "summed_errors", "busiest_time", "activity")

# A step counts as starting at the busiest time if it does to within this share.
_SAME = 1e-12


@dataclass(frozen=True)
class Watch(Monitor):
    """A monitor whose memory holds:

    - `held`: the number of steps that a saved time, a season or `max_step` held short.
    - `summed_errors`: of the steps, relative to the states.
    - `busiest_time`: when the `activity` was greatest, which is the time multiplied by the relative speed of the
      states. In a run that comes to rest, that is its last large move.
    - `at_busiest`: the `compared` states at that time.
    - `errors_by_state`, if it `sums_by_state`: the sum of the errors of each state's steps.
    - `peaks`, if there are `outputs`: the largest size of each value and output.

    A run that is given a busiest time, with an infinite activity, stops there and notes its own states.
    """

    n_rows: int
    compared: tuple[int, ...]  # the rows of the states that drive others, or none if there is no busiest time
    outputs: Formulas | None
    sums_by_state: bool = False

    @property
    def size(self) -> int:
        return len(_NOTES) + sum(self._row_counts.values())

    @property
    def _row_counts(self) -> dict[str, int]:
        return {
            "at_busiest": len(self.compared),
            "errors_by_state": self.n_rows if self.sums_by_state else 0,
            "peaks": self.n_rows + len(self.outputs.keys) if self.outputs else 0,
        }

    def by_name(self, memory: Any) -> dict[str, Any]:
        """Returns the rows of a memory, which may be an array or a list of lane values."""
        edges = itertools.pairwise(itertools.accumulate(self._row_counts.values(), initial=len(_NOTES)))
        groups = {name: memory[first:last] for name, (first, last) in zip(self._row_counts, edges)}
        return {**dict(zip(_NOTES, memory)), **groups}

    def first_memory(self, busiest_time: Value | None) -> list[Operand]:
        given = {} if busiest_time is None else {"busiest_time": busiest_time, "activity": lift(math.inf)}
        return [*(given.get(name, 0.0) for name in _NOTES), *[0.0] * (self.size - len(_NOTES))]

    def longest_step(self, t: Value, memory: list[Value]) -> Value:
        busiest = self.by_name(memory)["busiest_time"]
        return where(t < busiest * (1 - _SAME), busiest - t, math.inf) if self.compared else lift(math.inf)

    def update(self, step: Step, memory: list[Value]) -> list[Value]:
        notes = self.by_name(memory)
        values = step.flow.values(0.0, step.y, step.p, step.exp_degree)
        peaks, busiest, most, at_busiest = (notes[key] for key in ("peaks", "busiest_time", "activity", "at_busiest"))
        if self.outputs:
            sizes = map(abs, [*values, *self.outputs(step.t, values, step.p, step.exp_degree)])
            peaks = [where(size < math.inf, greater(size, peak), peak) for size, peak in zip(sizes, peaks)]
        if self.compared:
            move = largest(_move(step, i, values[i]) for i in self.compared)
            activity = double(move) * step.t * rough_reciprocal(step.h)
            busiest = where(activity > most, step.t, busiest)
            most = greater(activity, most)
            is_noted = step.t * (1 - _SAME) <= busiest
            at_busiest = [where(is_noted, values[i], old) for i, old in zip(self.compared, at_busiest)]
        counts = notes["held"] + flag(step.is_held), notes["summed_errors"] + step.error
        by_state = [total + error for total, error in zip(notes["errors_by_state"], step.errors)]
        return [*counts, busiest, most, *at_busiest, *by_state, *peaks]


def _move(step: Step, i: int, value: Value) -> Value:
    """Returns the relative move of state i in a step.

    A species that dies away counts as coming to rest, while one that rises is on its way however rare it is.
    """
    change = step.new[i] - step.y[i]
    kind = step.flow.kinds[i]
    per_start = rough_reciprocal(abs(step.start[i]) + 1e-300)
    if kind == Coordinate.LOG:
        return greater(change, -change * lesser(abs(value) * per_start, 1.0))
    return abs(change) * lesser(per_start, rough_reciprocal(abs(step.new[i]) + step.peak[i] + 1e-300))
