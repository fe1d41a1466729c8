"""What the search for equilibria needs to know of a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from ...arrays import Array, Column
from ...compiler.formulas import Formulas
from ...integrate.equations import Equations

T = TypeVar("T")

# Stands for the rate at which a state that is held at zero returns there, which it does in finite time.
HELD = 1e30


@dataclass(frozen=True, eq=False)
class Thresholds:
    """The surfaces in the states at which a rate jumps. On each, a level is zero.

    Their formulas take a share for each after the states, and a mode for each after the parameters. In mode 1 the
    rates are a blend, with that share from the side on which the level is positive. In mode 0 they are as written.
    """

    count: int
    motion: Formulas  # ("level", k), ("size", k), ("speed", k) of the level, and ("pull", k, j): its slope in share j


@dataclass(frozen=True, eq=False)
class SteadyEquations:
    """The equations of equilibrium, in the model's own coordinates and without accumulators.

    A gross value adds up the sizes of a formula's terms, so it tells how small a result is just rounding.
    """

    signed: tuple[bool, ...]
    factored: tuple[bool, ...]  # whether each rate vanishes with its state
    rational: bool
    terms: Formulas  # ("rate", i), ("gross", i), ("slope", i, j) and ("gross slope", i)
    thresholds: Thresholds | None = None
    sliding: "SteadyEquations | None" = None  # with the shares as unknowns, whose equations are the levels
    n_shares: int = 0
    has_events: bool = False  # which these equations leave out
    n_totals: int = 0  # the weights of each conserved total, then their values, follow the parameters

    @property
    def n_parameters(self) -> int:
        return self.terms.n_parameters

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of states and of thresholds."""
        return len(self.signed), self.thresholds.count if self.thresholds else 0

    def of_each_state(self, name: str, t: Column, x: Array, p: Sequence[Column]) -> Array:
        """Returns one kind of the `terms`."""
        return self.terms.evaluate(t, x, p)[[self.terms.keys.index((name, i)) for i in range(len(x))]]

    def totals_in(self, inputs: Sequence[T]) -> list[tuple[Sequence[T], T]]:
        """Returns the weights and the value of each conserved total, from among the inputs."""
        n = len(self.signed)
        return [(inputs[k : k + n], inputs[k + n]) for k in range(self.n_parameters, self.n_inputs, n + 1)]

    @property
    def n_inputs(self) -> int:
        """The number of parameters, and of the weights and values of the totals."""
        return self.n_parameters + self.n_totals * (len(self.signed) + 1)


class ParameterSlopes(Protocol):
    """What the parameters do that derivatives are taken by, each in a block of its own. It is derived on demand."""

    def of_rates(self, slides: bool) -> Formulas:
        """Returns the derivatives of the rates; if it `slides`, of those of the sliding equations."""

    def equations(self) -> Equations:
        """Returns the equations with a tangent for each."""

    def stretching(self) -> Array:
        """Returns the relative change of the period, by parameter and point; NaN if its seasons would drift apart."""
