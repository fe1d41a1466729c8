"""What the kernels need to know of a model. The caller derives it, on demand."""

import enum
from dataclasses import dataclass
from typing import Protocol

from .lanes.formulas import Formulas

# The logarithm that stands for a state of exactly zero. No rate moves it.
ABSENT = -1e300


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
class Balance:
    """The equations of equilibrium, in the model's own coordinates and without accumulators.

    A gross value adds up the sizes of a formula's terms, so it tells how small a result is just rounding.
    """

    signed: tuple[bool, ...]
    factored: tuple[bool, ...]  # whether each rate vanishes with its state
    rational: bool
    terms: Formulas  # ("rate", i), ("gross", i), ("slope", i, j) and ("gross slope", i)

    @property
    def n_parameters(self) -> int:
        return self.terms.n_inputs - 1 - len(self.signed)
