"""What a step with noise reads from memory, and what a run carries from one step to the next."""

import functools
from dataclasses import dataclass

from ...compiler.ops import Op
from ...compiler.tables import StepFunction
from ...compiler.trace import Value, single
from ..equations import Coordinate, Diffusion, Flow, FlowEvent
from ..events import TALLY_ROWS, counted
from .grid import TIMES


@dataclass(frozen=True)
class StepLayout:
    """The numbers that a step reads from memory.

    Its timing is `TIMES`, then whether each event is due, then each table's value within it and at its end.
    """

    flow: Flow
    diffusion: Diffusion
    shares_timing: bool  # all replicates have the same; or else drawn parameters give each its own
    is_single: bool = False  # the random numbers and the moving states are in single precision

    @functools.cached_property
    def timed(self) -> tuple[FlowEvent, ...]:
        return tuple(event for event in self.flow.events if event.due)

    @functools.cached_property
    def tables(self) -> list[StepFunction]:
        of_events = [formulas for event in self.flow.events for formulas in (event.condition, event.reset) if formulas]
        used = [self.flow.rates, self.diffusion.noise, self.diffusion.at_zero, *self.diffusion.limits, *of_events]
        used += self.diffusion.conditions
        return list(dict.fromkeys(table for formulas in used for table in formulas.tables))

    def rate_can_deplete(self, row: int) -> bool:
        is_safe = self.diffusion.lasting[row] or self.diffusion.stays[row]
        return self.flow.kinds[row] == Coordinate.POSITIVE and not is_safe

    @functools.cached_property
    def depletable_rows(self) -> list[int]:
        by_events = {key[1] for event in self.flow.events for key in event.reset.keys if isinstance(key, tuple)}
        by_noise = {row for row in self.diffusion.at_zero.keys if not self.diffusion.stays[row]}
        rows = range(len(self.flow.kinds))
        return [row for row in rows if row in by_events or row in by_noise or self.rate_can_deplete(row)]

    @property
    def carried_rows(self) -> dict[str, int]:
        """How many numbers of each kind a run carries from step to step."""
        return {
            "y": len(self.flow.kinds),
            "reached": len(self.diffusion.limits),  # the first time at which each limit held
            "tally": TALLY_ROWS * len(counted(self.flow)),
            "status": 1,
            "ran_out": len(self.depletable_rows),
            "was_held": len(self.diffusion.held_rows),
            "added": len(self.diffusion.held_rows),
        }

    @functools.cached_property
    def single_rows(self) -> list[int]:
        """The states that are in single precision. Sums over time are not, nor what only events change."""
        rates = self.flow.rates
        is_still = [rates.nodes[k] == (Op.CONST, (), 0) for k in rates.results]
        return [row for row in self.flow.drivers if self.is_single and not is_still[row]]

    def in_own_precision(self, y: list[Value]) -> list[Value]:
        return [single(value) if row in self.single_rows else value for row, value in enumerate(y)]

    @property
    def has_crossings(self) -> bool:
        watched = self.diffusion.limits or self.diffusion.conditions or self.diffusion.at_zero.keys
        return bool(self.diffusion.n_sources and watched)

    @property
    def n_timing(self) -> int:
        return len(TIMES) + len(self.timed) + 2 * len(self.tables)

    @property
    def n_random(self) -> int:
        for_crossings = 1 if self.has_crossings else 0
        return self.diffusion.n_sources + for_crossings + sum(len(event.draws) for event in self.timed)

    @property
    def n_for_each_lane(self) -> int:
        return self.n_random if self.shares_timing else self.n_random + self.n_timing
