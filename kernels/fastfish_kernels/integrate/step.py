"""A step as it is being traced, and what may look at it."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass

from ..compiler.formulas import Moment
from ..compiler.trace import Value, lift
from .equations import Flow
from .schedule import StepMoments


@dataclass
class Step:
    flow: Flow
    stretch: Moment  # for the conditions on time within it
    moments: StepMoments
    after: Callable[[Value], list[Value]]  # the state after a share of the step
    p: list[Value]
    start: list[Value]  # the values with which the whole run began
    exp_degree: int
    t: Value  # the time at which the step begins
    h: Value  # its length
    y: list[Value]  # the states at its start, in the flow's coordinates
    new: list[Value]  # and at its end
    peak: list[Value]  # the largest size so far of signed states and tangents
    errors: list[Value]  # the estimated size of each state's error in this step
    error: Value  # of them all, relative to the states
    is_held: Value  # short, by something else than its error


class Monitor(abc.ABC):
    """Reduces a run as it goes, into `size` rows of memory. It must be hashable, with a repr that tells all."""

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def update(self, step: Step, memory: list[Value]) -> list[Value]:
        """Returns the memory after a step. It may rescale tangents in `step.new` and `step.peak`."""

    def longest_step(self, t: Value, memory: list[Value]) -> Value:
        """Returns the longest step that it allows from this time."""
        return lift(math.inf)
