"""Names the rows of a run's vector."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ..arrays import Array


class TangentPlace(NamedTuple):
    row: int
    direction: int  # the number of the parameter, or other perturbation, that it is the derivative by
    state: int  # the row that it is the derivative of


@dataclass(frozen=True)
class Layout:
    """The order of a run's rows.

    The states come first: the model's own, and then a clock for each limit, which notes when that first held.

    Each direction adds a block of as many tangents, which are the derivatives of the states.
    """

    n_states: int  # with the clocks
    n_directions: int = 0
    n_clocks: int = 0

    @property
    def size(self) -> int:
        return self.n_states * (1 + self.n_directions)

    @property
    def states(self) -> slice:
        return slice(0, self.n_states)

    @property
    def model_states(self) -> slice:
        return slice(0, self.n_states - self.n_clocks)

    @property
    def clocks(self) -> slice:
        return slice(self.n_states - self.n_clocks, self.n_states)

    @property
    def tangents(self) -> slice:
        return slice(self.n_states, self.size)

    def tangent_row(self, direction: int, state: int) -> int:
        return (1 + direction) * self.n_states + state

    def state_of(self, row: int) -> int:
        """Returns the row itself for a state, and for a tangent the state that it is the derivative of."""
        return row % self.n_states

    def tangent_places(self) -> Iterator[TangentPlace]:
        for direction in range(self.n_directions):
            for state in range(self.n_states):
                yield TangentPlace(self.tangent_row(direction, state), direction, state)

    def in_blocks(self, rows: Array) -> Array:
        """Returns the array with its first axis split into block and state. Block 0 holds the states themselves."""
        return rows.reshape(1 + self.n_directions, self.n_states, *rows.shape[1:])
