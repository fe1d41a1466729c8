"""Where a step under step control must stop, and what is due there."""

from ..compiler.trace import Value, all_of, any_of, greater, lesser, where
from .conditions import touched_between
from .equations import Flow
from .events import Arrival, held_before, next_times, turns_true_on_leaving
from .schedule import StepAhead, StepMoments

# A step that moves nothing is traced like any other, with this share of the slack as its length.
_TOKEN_LENGTH = 0.1


class Stops:
    """The next instant or saved time, whichever is first, for a step from time `t` and states `y`.

    Two kinds of step move nothing. One goes to a saved time that is the present time but for rounding. The other
    leaves an instant, when that makes a condition true. `since` is as in `StepAhead.moments`.
    """

    def __init__(self, flow: Flow, t: Value, y: list[Value], p: list[Value], since: Value, target: Value) -> None:
        self._flow = flow
        self._t = t
        self._y = y
        self._p = p
        self._since = since
        self._target = target
        self.ahead = ahead = StepAhead(flow.schedule, t, y, p)
        self._room = greater(target - t, 1e-200)
        self._event_times = next_times(flow, ahead.stretch, y, p)
        self._has_instants = bool(flow.schedule.waits.keys or self._event_times)
        self._can_leave = any(event.reads_time for event in flow.events)
        self._leaves = any_of([])
        self._moves = all_of([])
        longest = self._room
        if self._has_instants:
            instant = ahead.next_switch
            for time in self._event_times.values():
                instant = lesser(time, instant)
            longest = ahead.length_until(instant, self._room)
            self._moves = ~ahead.is_too_short_to_count(self._room)
        if self._can_leave:
            self._leaves = self._moves & turns_true_on_leaving(flow, t, y, p, ahead.start(since), ahead.stretch)
            self._moves &= ~self._leaves
        self.longest_step = ahead.within_time_scales(longest)

    def trial_length(self, length: Value) -> Value:
        """Returns the length with which the step is computed, given the one that step control asks for."""
        return where(self._leaves, self.ahead.slack * _TOKEN_LENGTH, length) if self._can_leave else length

    def if_it_moves(self, value: Value, otherwise: Value) -> Value:
        return where(self._moves, value, otherwise) if self._has_instants or self._can_leave else value

    def end_of(self, length: Value) -> Value:
        """Returns the time at the end of a step of this length. A saved time is met exactly."""
        end = self.if_it_moves(where(length >= self._room, self._target, self._t + length), self._target)
        return where(self._leaves, self._t, end) if self._can_leave else end

    def moments(self, end: Value) -> StepMoments:
        return self.ahead.moments(self._since, end, self._moves, self._leaves)

    def arrival(self, end: Value, y: list[Value]) -> Arrival:
        """Returns all that the events need to know of a step that ends at this time, with these states."""
        flow = self._flow
        p = self._p
        start = (self._t, self._y)
        moments = self.moments(end)
        due = {number: (time <= moments.end.late, time) for number, time in self._event_times.items()}
        touched = touched_between(flow, start, (end, y), p, self.ahead.stretch)
        return Arrival(end, y, moments, due, held_before(flow, *start, p, moments), touched, flow.rates(end, y, p))
