"""What is to be best, and the barriers that keep a path within its bounds and conditions."""

import functools
import math
from dataclasses import dataclass

from ..compiler.calculus import stand_in
from ..compiler.ops import Op
from ..compiler.trace import Value, greater, lesser, where
from ..graphs.network import joined_rows
from ..latent.stages import StateSpace

# The level of a condition at a time to which it does not apply.
NEVER_BINDS = 1e30

# The penalty on a broken condition is this over the barrier's weight, times half the square of the shortfall.
_PENALTY = 100.0
# A multiplier is kept within this factor of the one that its level implies.
_MOST_STRAYING = 1e4


@dataclass(frozen=True)
class ControlProblem:
    """The last stage is the one that `observes`: it reads the objective, and takes no step."""

    model: StateSpace
    controls: tuple[int, ...]  # the elements of the states that hold each control's share of its range
    objective: int  # a row
    conditions: tuple[int, ...]  # rows of levels, which must not be negative

    @functools.cached_property
    def others(self) -> list[int]:
        """The elements of the states that are no controls."""
        return [k for k in range(self.model.network.n_states) if k not in self.controls]

    @functools.cached_property
    def stepped_floors(self) -> list[int]:
        """The elements that a step could take below zero."""
        network = self.model.network
        can_run_out = ~(network.by_element("is_signed") | network.by_element("stays"))
        return [k for k in self.others if can_run_out[k] and k not in self.model.logarithms]

    @functools.cached_property
    def set_floors(self) -> list[int]:
        """Those of them that events set."""
        network = self.model.network
        are_set = network.states_of(joined_rows([state.rows for event in network.events for state, _ in event.sets]))
        return [k for k in self.stepped_floors if k in are_set]

    @property
    def rule_size(self) -> int:
        return len(self.controls) * (1 + self.model.network.n_states)

    @property
    def n_condition_levels(self) -> int:
        """A flow meets its conditions at both ends of each step."""
        return len(self.conditions) * (1 if self.model.network.is_yearly else 2)

    @property
    def n_levels(self) -> int:
        return self.n_condition_levels + len(self.stepped_floors) + len(self.set_floors)


class Barrier:
    """The cost of one level, which is to stay above zero, at some `weight`.

    An elastic level may be negative, at a price that rises as the weight falls. So a search can start from any path.
    """

    def __init__(self, level: Value, weight: Value, is_elastic: bool = False) -> None:
        self.level = level
        self._give = weight * (is_elastic / _PENALTY)
        self._slack = level
        if is_elastic:
            larger = (Value(Op.SQRT, level * level + weight * self._give * 4.0) + abs(level)) * 0.5
            self._slack = where(level > 0.0, larger, weight * self._give / larger)
        self.multiplier = weight / self._slack
        cost = self.multiplier * self.multiplier * self._give * 0.5 - weight * Value(Op.LOG, self._slack)
        self.cost = where(self._slack > 0.0, cost, math.inf)

    def curvature(self, multiplier: Value) -> Value:
        """A multiplier that is carried from step to step gives better steps than the level's own."""
        return multiplier / (self._slack + multiplier * self._give)

    def as_quadratic(self, multiplier: Value) -> tuple[Value, list[Value]]:
        """Returns a cost with the slope and that curvature, and the values in it that are constants."""
        slope, curvature, here = constants = list(
            map(stand_in, (-self.multiplier, self.curvature(multiplier), self.level))
        )
        change = self.level - here
        return (slope + curvature * change * 0.5) * change, constants

    def multiplier_after(self, old: "Barrier", multiplier: Value, step: Value) -> Value:
        """Returns the multiplier after a step of this length. One that was not known is the level's own."""
        moved = multiplier + step * (old.multiplier - multiplier) - old.curvature(multiplier) * (self.level - old.level)
        least = greater(multiplier * 0.005, self.multiplier * (1 / _MOST_STRAYING))
        return where(multiplier > 0.0, lesser(greater(moved, least), self.multiplier * _MOST_STRAYING), self.multiplier)
