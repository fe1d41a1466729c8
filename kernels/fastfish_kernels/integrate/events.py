"""Events within the lanes: when they are due, in which order they fire, and what they do.

A state at a time is the one after all events of that time. So nothing needs to remember which have fired.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from ..compiler.formulas import Moment
from ..compiler.trace import Value, all_of, any_of, equal, flag, greater, lift, where
from .equations import CANCELLED, RAN_OUT, Flow, FlowEvent
from .failures import status_in_lane
from .runs import Status
from .schedule import StepMoments

AnyEvent = TypeVar("AnyEvent")

MOST_FIRINGS = 1_000_000

# A condition turned true by a crossing, not by a jump, if its level is within this share of its size.
_ON_LEVEL = 1e-4

# The most rounds in which events of one time may set each other off.
MOST_ROUNDS = 6

# Firings pile up if this many gaps in a row shrink.
_STREAK = 3.0

# A gap shrinks if it is below this share of the one before.
_SHRINKING = 0.98

# The last gap must also be below this share of the longest.
_PILED_UP = 1e-3

# Each event with a condition counts its firings, and keeps the time of the last, the last gap, the longest gap, and
# how many gaps in a row have shrunk.
TALLY_ROWS = 5

# Given an event and the number of one of its draws, that number.
Draws = Callable[[FlowEvent, int], Value]


def medians(event: FlowEvent, k: int) -> Value:
    """Returns the median of a draw, which stands for it in a run without noise."""
    return lift(0.5 if event.draws[k] == "uniform" else 0.0)


def counted(flow: Flow) -> list[FlowEvent]:
    """Returns the events that have a condition, without the clocks of limits."""
    return [event for event in flow.events if event.condition and not event.is_clock]


def next_times(flow: Flow, stretch: Moment, y: list[Value], p: list[Value]) -> dict[int, Value]:
    """Returns the first set time of each event after this moment, by the event's number."""
    return {event.number: event.due(stretch.late, y, p, None, stretch)[0] for event in flow.events if event.due}


def holds(event: FlowEvent, t: Value, y: list[Value], p: list[Value], moment: Moment) -> Value:
    assert event.condition
    return event.condition.keyed(t, y, p, None, moment)["holds"] > 0.0


def held_before(flow: Flow, t: Value, y: list[Value], p: list[Value], moments: StepMoments) -> dict[int, Value]:
    """Returns whether each condition has held without a break since the last step, by its event's number."""
    return {
        event.number: holds(event, t, y, p, moments.start) & holds(event, t, y, p, moments.on_the_way)
        for event in counted(flow)
    }


def turns_true_on_leaving(
    flow: Flow, t: Value, y: list[Value], p: list[Value], instant: Moment, stretch: Moment
) -> Value:
    """Returns whether any condition is false at an instant and true right after it, as `t > 2` is at 2."""
    on_time = [event for event in flow.events if event.reads_time]
    return any_of(holds(event, t, y, p, stretch) & ~holds(event, t, y, p, instant) for event in on_time)


@dataclass
class Arrival:
    """How a run comes to the end of a step. The dictionaries are by the numbers of the events."""

    t: Value
    y: Sequence[Value]
    moments: StepMoments
    due: dict[int, tuple[Value, Value]]  # whether each set time has come, and what it is
    held: dict[int, Value]  # whether each condition held when the step began
    touched: dict[int, Value]  # whether it was met on the way, though it may not hold at the end
    slope: list[Value] | None = None  # the rates from here on. Without them, tangents see no event move in time.
    # Where a step cannot end at a crossing, the states `y` are those at the crossing. These are then the time since
    # that, and what carries states on from there to `t`.
    overshoot: Value | float = 0.0
    catch_up: Callable[[list[Value]], list[Value]] | None = None


@dataclass
class Firing:
    y: list[Value]
    status: Value  # OK, or why the run cannot go on
    fired: dict[int, Value]  # by number
    ran_out: dict[int, Value]  # by row, for the states that an event can deplete

    @property
    def marked_states(self) -> list[Value]:
        return [where(self.ran_out[row], RAN_OUT, y) if row in self.ran_out else y for row, y in enumerate(self.y)]


def _shifted(tangent: Value, change: Value) -> Value:
    total = tangent + change
    return where(abs(total) < abs(change) * CANCELLED, 0.0, total)


def _crossing_delays(
    event: FlowEvent, t: Value, states_and_rates: list[Value], p: list[Value], moment: Moment
) -> list[Value]:
    """Returns how much later the nearest level of a condition is crossed, along each tangent."""
    terms = event.levels.keyed(t, states_and_rates, p, None, moment)
    nearest = lift(_ON_LEVEL)
    delays = [lift(0.0)] * len(event.delays.keys)
    for j in event.level_numbers:
        distance = abs(terms["level", j]) / terms["size", j]
        is_nearer = (distance < nearest) & (abs(terms["speed", j]) > 0.0)
        delays = [where(is_nearer, -terms["shift", j, k] / terms["speed", j], d) for k, d in enumerate(delays)]
        nearest = where(is_nearer, distance, nearest)
    return delays


class _Resets:
    """Applies the events at the end of one step to the states, one after another."""

    def __init__(self, flow: Flow, arrival: Arrival, p: list[Value], draws: Draws) -> None:
        self.flow = flow
        self.arrival = arrival
        self.p = p
        self.draws = draws
        self.y = list(arrival.y)
        self.held = dict(arrival.held)
        self.touched = dict(arrival.touched)
        self.status = lift(0.0)
        self.fired = dict[int, Value]()
        self.ran_out = dict[int, Value]()
        self.has_tangents = flow.layout.n_directions > 0 and arrival.slope is not None
        # The first event that fires moves the tangents to its own time, which all later ones share.
        self.delays = [lift(0.0)] * flow.layout.n_directions
        self.has_begun = any_of([])

    def holds(self, event: FlowEvent, moment: Moment) -> Value:
        return holds(event, self.arrival.t, self.y, self.p, moment)

    def _is_undisturbed(self, event: FlowEvent) -> Value:
        """Returns whether the events so far have left alone all states that the condition reads."""
        assert event.condition
        rows = [row for row in event.condition.reads([0]) if row >= 0 and self.y[row] is not self.arrival.y[row]]
        return all_of(equal(self.y[row], self.arrival.y[row]) for row in rows)

    def fire_on_the_way(self, event: FlowEvent, needs_length: bool) -> None:
        """Fires an event whose condition the states met during the step."""
        arrival, moment = self.arrival, self.arrival.moments.on_the_way
        is_met = holds_now = self.holds(event, moment)
        if event.number in self.touched:
            is_met |= self.touched.pop(event.number) & self._is_undisturbed(event)
        fires = self._if_new(event, is_met & arrival.moments.has_length if needs_length else is_met, holds_now)
        delays = self.delays
        if self.has_tangents and arrival.slope:
            states_and_rates = [*arrival.y, *arrival.slope[self.flow.layout.states]]
            delays = _crossing_delays(event, arrival.t, states_and_rates, self.p, moment)
        self._reset(event, fires, arrival.t - arrival.overshoot, delays, moment)

    def reach_the_end(self) -> None:
        """Goes on from what was met on the way. An event that fired there does not fire again for still holding."""
        if self.arrival.catch_up:
            self.y = self.arrival.catch_up(self.y)
        for event in (event for event in counted(self.flow) if event.number in self.fired):
            self.held[event.number] |= self.fired[event.number] & self.holds(event, self.arrival.moments.end)

    def fire_at_the_end(self, event: FlowEvent) -> None:
        """Fires an event whose set time has come, or whose condition time or another event has made true."""
        arrival, moment = self.arrival, self.arrival.moments.end
        if event.due:
            fires, time = arrival.due[event.number]
        else:
            holds_now = self.holds(event, moment)
            time = arrival.t
            fires = self._if_new(event, holds_now, holds_now)
        delays = event.delays(time, list(arrival.y), self.p) if self.has_tangents else self.delays
        self._reset(event, fires, time, delays, moment)

    def _if_new(self, event: FlowEvent, is_met: Value, holds_now: Value) -> Value:
        """Returns whether a condition that is met did not hold before. A clock's own formula sees to that."""
        if event.is_clock:
            return is_met
        was_held = self.held[event.number]
        self.held[event.number] = holds_now & (was_held | is_met)
        return is_met & ~was_held

    def _reset(self, event: FlowEvent, fires: Value, time: Value, delays: list[Value], moment: Moment) -> None:
        layout = self.flow.layout
        slope = self.arrival.slope
        moved = list(self.y)
        if self.has_tangents and slope:
            delays = [where(self.has_begun, shared, delay) for shared, delay in zip(self.delays, delays)]
            for row, direction, state in layout.tangent_places():
                moved[row] = where(self.has_begun, moved[row], _shifted(moved[row], slope[state] * delays[direction]))
        given = [*moved, *delays, *(self.draws(event, k) for k in range(len(event.draws)))]
        reset = event.reset.keyed(time, given, self.p, None, moment)
        can_fail = fires & ~(self.status > 0.0)
        fault = lift(0.0)
        for row in (row for row in range(layout.n_states) if row in reset):
            fault = status_in_lane(self.flow.kinds[row], reset[row], fault)
        for row in (row for row in range(layout.n_states) if ("sign", row) in reset):
            runs_out = can_fail & (reset["sign", row] < 0.0)
            fault = where(runs_out, Status.DEPLETED, fault)
            self.ran_out[row] = self.ran_out[row] | runs_out if row in self.ran_out else runs_out
        self.status = where(can_fail, fault, self.status)
        if event.is_clock:
            self.y = [where(fires, reset.get(row, old), old) for row, old in enumerate(self.y)]
            return
        self.y = [where(fires, reset.get(row, new), old) for row, (old, new) in enumerate(zip(self.y, moved))]
        self.delays = [where(fires, delay, shared) for delay, shared in zip(delays, self.delays)]
        self.has_begun |= fires
        self.fired[event.number] = self.fired[event.number] | fires if event.number in self.fired else fires
        for other in counted(self.flow):
            self.held[other.number] &= self.holds(other, moment)

    def finish(self) -> Firing:
        flow, end = self.flow, self.arrival.moments.end
        if len(counted(flow)) > 1:
            goes_on = any_of(self.holds(event, end) & ~self.held[event.number] for event in counted(flow))
            self.status = where(goes_on & ~(self.status > 0.0), Status.ENDLESS_EVENT, self.status)
        if self.has_tangents:
            onwards = flow.rates(self.arrival.t, self.y, self.p)
            for row, direction, state in flow.layout.tangent_places():
                moved_back = _shifted(self.y[row], -onwards[state] * self.delays[direction])
                self.y[row] = where(self.has_begun, moved_back, self.y[row])
        return Firing(self.y, self.status, self.fired, self.ran_out)


def firing_order(
    events: Sequence[AnyEvent], conditional: Sequence[AnyEvent], rounds: Iterable[object]
) -> Iterator[AnyEvent]:
    """Yields the events of one time in the model's order, for every executor.

    An event may set off one that comes before it, so those with conditions then get further `rounds`.
    """
    yield from events
    for _ in rounds:
        yield from conditional


def fire(flow: Flow, arrival: Arrival, p: list[Value], draws: Draws = medians) -> Firing:
    """Returns the states after all events at the end of a step.

    What the states met on the way comes first. Then come the events of the instant, in the model's order, and any that
    those set off. Limits are read before and after them all.
    """
    resets = _Resets(flow, arrival, p, draws)
    conditional = counted(flow)
    clocks = [event for event in flow.events if event.is_clock]
    events = [event for event in flow.events if not event.is_clock]
    for clock in clocks:
        resets.fire_on_the_way(clock, needs_length=clock.reads_time)
    has_instants = any(event.due or event.reads_time for event in events)
    on_the_way = [event for event in conditional if event.number in arrival.touched] if has_instants else conditional
    for event in on_the_way:
        resets.fire_on_the_way(event, needs_length=has_instants)
    if arrival.catch_up and len(conditional) > 1:  # what those set off belongs to the time of the crossing too
        for event in conditional:
            resets.fire_on_the_way(event, needs_length=True)
    resets.reach_the_end()
    rounds = min(len(conditional), MOST_ROUNDS) - (len(conditional) == len(events))
    for event in firing_order(events if has_instants or arrival.catch_up else [], conditional, range(rounds)):
        resets.fire_at_the_end(event)
    for clock in (clock for clock in clocks if events or clock.reads_time):
        resets.fire_at_the_end(clock)
    return resets.finish()


def after_firing(
    tally: Sequence[Value], t: Value, piles_up: bool, no_gap: Value | float = 0.0
) -> tuple[list[Value], Value]:
    """Returns an event's tally after it fires, and whether it will never end. A gap below `no_gap` is none."""
    count, last, gap, longest, streak = tally
    since = (t - last) * flag(count > 0.0)
    run = where((since < gap * _SHRINKING) | (since < no_gap), streak + 1.0, 0.0)
    is_piled_up = (run >= (_STREAK if piles_up else math.inf)) & (since < greater(longest * _PILED_UP, no_gap))
    return [count + 1.0, t, since, greater(since, longest), run], (count >= MOST_FIRINGS) | is_piled_up


def tallied(flow: Flow, tally: list[Value], firing: Firing, t: Value, piles_up: bool = True) -> list[Value]:
    """Returns the tally after a step.

    It sets the firing's status if an event has fired too often, or its firings pile up.

    Random firings may bunch by chance, so there `piles_up` is false.
    """
    updated = []
    for k, event in enumerate(counted(flow)):
        old = tally[k * TALLY_ROWS : (k + 1) * TALLY_ROWS]
        # A condition on time alone may come at ever shorter gaps and still end.
        new, is_endless = after_firing(old, t, piles_up and bool(event.level_numbers or not event.reads_time))
        fires = firing.fired[event.number]
        firing.status = where(fires & is_endless, Status.ENDLESS_EVENT, firing.status)
        updated += [where(fires, a, b) for a, b in zip(new, old)]
    return updated
