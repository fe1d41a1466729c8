"""What the kernels need to know of a model. The caller derives it, on demand."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from .lanes.formulas import Formulas

T = TypeVar("T")

# The logarithm that stands for a state of exactly zero. No rate moves it.
ABSENT = -1e300

# A stiff step blends the two sides of a threshold across this share of its size, in which a run can slide.
LAYER = 1e-6


class Kind(enum.StrEnum):
    POSITIVE = "positive"  # non-negative, integrated as it is
    LOG = "log"  # integrated as the logarithm of its size
    SIGNED = "signed"
    TANGENT = "tangent"  # a derivative of a state


@dataclass(frozen=True, eq=False)
class Flow:
    """The equations in the coordinates that are integrated: the states, then any blocks of tangents."""

    kinds: tuple[Kind, ...]
    smooth: bool
    rates: Formulas
    values: Formulas  # from these coordinates to the model's own
    coordinates: Formulas  # the reverse
    horizon: Formulas  # ("scale", k): a longest safe step; ("switch", k): the time to a switch
    crossings: Formulas  # ("level", k), which changes sign at a threshold, and ("size", k), the scale of its error
    sides: Formulas  # (k, switches that reset it): a value that changes where a rate jumps
    jumps: Formulas  # (k, component): what a tangent gains there


class Equations(Protocol):
    """`deep` asks for all non-negative states in logarithms; `stiff` for switches with a thin layer."""

    n_parameters: int

    def __hash__(self) -> int: ...

    def flow(self, deep: bool = False, stiff: bool = False) -> Flow: ...

    def flow_jacobian(self, deep: bool = False, stiff: bool = False) -> Formulas:
        """Keys are (row, column). The column after the last state is time."""
        ...


@dataclass(frozen=True, eq=False)
class Thresholds:
    """The surfaces in the states at which a rate jumps. On each, a level is zero.

    Their formulas take a share for each after the states, and a mode for each after the parameters. In mode 1 the
    rates are a blend, with that share from the side on which the level is positive. In mode 0 they are as written.
    """

    count: int
    motion: Formulas  # ("level", k), ("size", k), ("speed", k) of the level, and ("pull", k, j): its slope in share j


@dataclass(frozen=True, eq=False)
class Balance:
    """The equations of equilibrium, in the model's own coordinates and without accumulators.

    A gross value adds up the sizes of a formula's terms, so it tells how small a result is just rounding.
    """

    signed: tuple[bool, ...]
    factored: tuple[bool, ...]  # whether each rate vanishes with its state
    rational: bool
    terms: Formulas  # ("rate", i), ("gross", i), ("slope", i, j) and ("gross slope", i)
    thresholds: Thresholds | None = None
    sliding: "Balance | None" = None  # with the shares as unknowns, whose equations are the levels
    n_shares: int = 0
    n_totals: int = 0  # the weights of each conserved total, then their values, follow the parameters

    @property
    def n_parameters(self) -> int:
        """Of `terms`."""
        return self.terms.n_inputs - 1 - len(self.signed)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of states and of thresholds."""
        return len(self.signed), self.thresholds.count if self.thresholds else 0

    def totals_in(self, inputs: Sequence[T]) -> list[tuple[Sequence[T], T]]:
        """The weights and the value of each total."""
        n = len(self.signed)
        return [(inputs[k : k + n], inputs[k + n]) for k in range(self.n_parameters, self.n_inputs, n + 1)]

    @property
    def n_inputs(self) -> int:
        """The parameters and what describes the totals."""
        return self.n_parameters + self.n_totals * (len(self.signed) + 1)
