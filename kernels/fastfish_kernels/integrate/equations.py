"""What the steppers need to know of a model. The caller derives it, on demand."""

import enum
import functools
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Mask
from ..compiler.formulas import Formulas
from ..compiler.ops import Op
from .layout import Layout
from .schedule import Schedule

# The logarithm that stands for a state of exactly zero. No rate moves it.
ABSENT = -1e300

# What a run that is depleted leaves in the place of each state that ran out.
RAN_OUT = -math.inf

# A derivative that an event leaves below this share of its terms is zero but for rounding.
CANCELLED = 1e-12

# A stiff step blends the two sides of a threshold across at most this share of its size, in which a run can slide.
LAYER = 1e-6


class Coordinate(enum.StrEnum):
    POSITIVE = "positive"  # non-negative, integrated as it is
    LOG = "log"  # integrated as the logarithm of its size
    SIGNED = "signed"
    TANGENT = "tangent"  # a derivative of a state


@dataclass(frozen=True, eq=False)
class FlowEvent:
    """A jump in some states: at set times if it has `due`, and otherwise when its condition turns true.

    `levels` takes the rates after the states. `reset` takes a delay for each block of tangents, then the draws.
    """

    number: int  # in the model, which keys its random numbers
    due: Formulas | None  # its first time after t
    # "holds" is 1 or 0. For each comparison j by ==, ("if equal", j) is the same as the two sides change places.
    condition: Formulas | None
    # Each comparison j of moving states has the keys ("level", j), ("size", j), ("speed", j) and ("shift", j, block).
    levels: Formulas
    delays: Formulas  # of the instant at which it fires, for each block of tangents
    reset: Formulas  # the new value of some rows; and ("sign", row), which is negative if the state runs out
    draws: tuple[str, ...] = ()  # the kind of each
    is_clock: bool = False  # it only notes the first time at which its condition holds

    @property
    def level_numbers(self) -> list[int]:
        return [key[1] for key in self.levels.keys if key[0] == "level"]

    @property
    def reads_time(self) -> bool:
        """Whether its condition can turn true at an instant of the schedule."""
        return bool(self.condition and self.condition.switches_on_time)


@dataclass(frozen=True, eq=False)
class Flow:
    """The equations in the coordinates that are integrated, in which some states are logarithms."""

    layout: Layout
    kinds: tuple[Coordinate, ...]  # by row
    smooth: bool  # no rate has a jump or a kink
    rates: Formulas
    values: Formulas  # from these coordinates to the model's own
    coordinates: Formulas  # the reverse
    schedule: Schedule  # of the rates and the conditions of events
    crossings: Formulas  # ("level", k), which changes sign at a threshold, and ("size", k), the scale of its error
    sides: Formulas  # (k, switches that reset it): a value that changes where a rate jumps at a threshold
    jumps: Formulas  # (k, component): what a tangent gains there
    # The same for jumps at instants. ("side", k) changes, and ("distance", k) is the time to the switch. The jumps take
    # a time just past the instant after the states.
    time_sides: Formulas
    time_jumps: Formulas
    events: tuple[FlowEvent, ...] = ()
    event_terms: Formulas | None = None  # the rates and all that events compute, to tell whether those repeat

    def is_of_kind(self, kind: Coordinate) -> Mask:
        """Returns a mask by row, with a second axis of length 1 for the points."""
        return np.array(self.kinds)[:, None] == kind

    @property
    def is_discrete(self) -> bool:
        """Whether only events move the states."""
        return bool(self.events) and all(self.rates.nodes[k] == (Op.CONST, (), 0) for k in self.rates.results)

    @property
    def never_switches(self) -> bool:
        """Whether no rate switches, on the states or on time, and no event makes a state jump."""
        return self.smooth and not self.events and not self.rates.switches_on_time

    @functools.cached_property
    def no_formulas(self) -> Formulas:
        return self.values.only([])

    @functools.cached_property
    def drivers(self) -> list[int]:
        """The states that some rate reads, without their tangents."""
        return [i for i in self.rates.reads(range(len(self.kinds))) if i >= 0 and self.kinds[i] != Coordinate.TANGENT]

    @functools.cached_property
    def is_forced(self) -> bool:
        """Whether time acts on more than accumulators."""
        events = [event for event in self.events if not event.is_clock]
        of_events = [formulas for event in events for formulas in (event.due, event.condition, event.reset) if formulas]
        return -1 in self.rates.reads(self.drivers) or any(-1 in f.reads(range(len(f.keys))) for f in of_events)


@dataclass(frozen=True, eq=False)
class Diffusion:
    """The noise of a flow, in Itô's sense and in its coordinates; and the limits that are watched under it."""

    n_sources: int
    schedule: Schedule  # of the flow, the noise and the limits, without what depends on the states
    noise: Formulas  # (state, source): the factor of dW; per head where the state is `scaled`
    scaled: tuple[bool, ...]
    lasting: tuple[bool, ...]  # neither rate nor noise can take it to zero
    stays: tuple[bool, ...]  # at zero, where another would be depleted
    exchanged: tuple[bool, ...]  # noise moves it to or from another state
    at_zero: Formulas  # by state: its rate at zero, if its noise goes on there
    # Each takes the states at the end of a step, then those and the time at its start. It gives "holds"; and for
    # each comparison that can hold in passing, the product of its ("levels", j) at both ends, its ("variance", j), and
    # what would hold if it were ("flipped", j).
    limits: tuple[Formulas, ...]
    conditions: tuple[Formulas, ...]  # the same for each event that has one; also each level "before" and "after"

    @property
    def held_rows(self) -> list[int]:
        """The states that are held at zero, though their noise would take them below it."""
        return [row for row in self.at_zero.keys if self.stays[row]]

    @property
    def watches_time(self) -> bool:
        """Whether a condition or a limit can turn true just after an instant."""
        return any(watched.switches_on_time for watched in (*self.limits, *self.conditions))


class Equations(Protocol):
    """A model as the steppers see it.

    `in_logs` asks for all non-negative states in logarithms, and `stiff` for thresholds that are blended across a thin
    layer.
    """

    n_parameters: int
    layer: float

    def __hash__(self) -> int: ...

    def __repr__(self) -> str:
        """Returns text that differs between equations that do, since compiled programs are stored under it."""
        ...

    def with_layer(self, layer: float) -> "Equations": ...

    def flow(self, in_logs: bool = False, stiff: bool = False) -> Flow: ...

    def flow_without_logarithms(self) -> Flow: ...

    def flow_jacobian(self, in_logs: bool = False, stiff: bool = False) -> Formulas:
        """Returns the Jacobian of the flow, with (row, column) as keys. The column after the last row's is time."""
        ...
