"""What the steppers need to know of a model. The caller derives it, on demand."""

import enum
import functools
from dataclasses import dataclass
from typing import Protocol

from ..compiler.formulas import Formulas

# The logarithm that stands for a state of exactly zero. No rate moves it.
ABSENT = -1e300

# A stiff step blends the two sides of a threshold across at most this share of its size, in which a run can slide.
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
    step_limits: Formulas  # ("scale", k): a longest safe step; ("switch", k): the time to a switch
    crossings: Formulas  # ("level", k), which changes sign at a threshold, and ("size", k), the scale of its error
    sides: Formulas  # (k, switches that reset it): a value that changes where a rate jumps
    jumps: Formulas  # (k, component): what a tangent gains there

    @functools.cached_property
    def no_formulas(self) -> Formulas:
        return self.values.only([])

    @functools.cached_property
    def drivers(self) -> list[int]:
        """The states that some rate reads, without their tangents."""
        return [i for i in self.rates.reads(range(len(self.kinds))) if i >= 0 and self.kinds[i] != Kind.TANGENT]

    @functools.cached_property
    def is_forced(self) -> bool:
        """Time acts on more than accumulators."""
        return -1 in self.rates.reads(self.drivers)


class Equations(Protocol):
    """`in_logs` asks for all non-negative states in logarithms; `stiff` for switches with a thin layer."""

    n_parameters: int
    layer: float

    def __hash__(self) -> int: ...

    def __repr__(self) -> str:
        """It must differ between equations that do, since compiled programs are stored under it."""
        ...

    def with_layer(self, layer: float) -> "Equations": ...

    def flow(self, in_logs: bool = False, stiff: bool = False) -> Flow: ...

    def flow_jacobian(self, in_logs: bool = False, stiff: bool = False) -> Formulas:
        """Keys are (row, column). The column after the last state is time."""
        ...
