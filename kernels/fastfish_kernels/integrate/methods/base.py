"""What a method of integration is given, and what it must return."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field

from ...compiler.trace import Value
from ..equations import Equations, Flow

# Takes a time and the states, and returns their rates of change.
Rates = Callable[[Value, list[Value]], list[Value]]


@dataclass(frozen=True)
class StepStart:
    """The equations, and the time `t`, states `y` and parameters `p` with which a step begins."""

    equations: Equations
    in_logs: bool  # all non-negative states are logarithms
    flow: Flow
    rates: Rates
    t: Value
    y: list[Value]
    p: list[Value]
    exp_degree: int  # of the polynomial that stands for the exponential
    is_single: bool = False  # the stages are to be in single precision


@dataclass(frozen=True)
class Tolerance:
    """A state's error may be `rtol` times the sum of its size and its floor."""

    rtol: Value
    floors: list[Value]


@dataclass
class Attempt:
    """A step that has yet to be accepted. Each list is by state."""

    y: list[Value]  # at its end
    error: list[Value]  # to be multiplied by `unit`
    unit: Value
    slope: list[Value]  # at the start
    change: list[Value] = field(default_factory=list)  # what was added to the start, before rounding
    coarse_error: list[Value] = field(default_factory=list)  # a second estimate, of lower order
    noise: list[Value] = field(default_factory=list)  # the error that rounding alone can cause
    within: Callable[[Value], list[Value]] | None = None  # the states after a share of the step, if they are at hand
    share_taken: Value | None = None  # of the length that was asked for, if the method chooses its step


class Method(abc.ABC):
    """A way to take one step. The loops ask it for these properties, and never for its name."""

    name: str

    # The power of the step's length by which its estimated error grows.
    error_order: int

    # If the step times the fastest rate of decay is above this, stability may be what keeps the steps short.
    stiffness_threshold: float

    # It solves with the Jacobian, and so takes long steps on stiff equations.
    is_implicit = False

    # It shortens a step to meet the tolerance, so it cannot take fixed steps.
    chooses_step = False

    # It can compute its stages in single precision.
    has_single_form = False
    # At looser tolerances, two runs would err alike, so that one could not check the other.
    loosest_checked_rtol = 1.0

    def __repr__(self) -> str:
        return self.name

    def suits(self, flow: Flow) -> bool:
        """Returns whether the method can integrate this flow."""
        return True

    @abc.abstractmethod
    def attempt(self, start: StepStart, h: Value, tolerance: Tolerance | None = None) -> Attempt:
        """Returns a step of length `h`. Only a method that chooses its step needs the tolerance."""
