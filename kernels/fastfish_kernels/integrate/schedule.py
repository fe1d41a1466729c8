"""The one account of time that all kinds of run share.

Time is a row of instants and of the open stretches between them. An instant is the set time of an event, a row of a
series, or a time at which a comparison, `floor`, `mod` or kink on time alone switches. No step passes an instant, so
every condition on time has one value throughout a step, and one at its end.

Times that differ by no more than the `slack` are the same. Formulas decide their conditions on time for a `Moment`
that they are given, and not from the rounded time at which they are evaluated.
"""

import math
from dataclasses import dataclass

from ..compiler.formulas import Formulas, Moment
from ..compiler.trace import Value, any_of, greater, lesser, lift, where
from ..times import slack

# Rates are evaluated at least this share of the slack inside a stretch. That is a few roundings, and keeps a formula
# such as sqrt(T - t) on its own side of T.
_INSET = 1 / 40

# A step of this many slacks or fewer ends at the time at which it began.
_NO_LENGTH = 2.5


@dataclass(frozen=True, eq=False)
class Schedule:
    """Where the conditions on time in some formulas switch. Each member is evaluated within a stretch.

    A condition may also read states that only events change, as `t > last_survey + 2` does.
    """

    # What formulas add to the time since the start, such as a calendar year. It sets how coarsely time is rounded.
    clock_size: Formulas
    # The time until each switch; negative or no number if it is not ahead. It is exact for ("straight", k). For
    # ("curved", k), whose level is not linear in time, it is a cautious estimate, so that steps close in on it.
    waits: Formulas
    # A number for each curved switch, which changes when it is passed.
    curved_sides: Formulas
    # The time in which each wave or pulse changes. A longer step could miss it.
    time_scales: Formulas

    def slack(self, t: Value, p: list[Value]) -> Value:
        return slack(t, self.clock_size(0.0, [], p)[0])

    def instant(self, t: Value, p: list[Value]) -> Moment:
        return Moment(t - self.slack(t, p), t + self.slack(t, p))

    def stretch_after(self, t: Value, p: list[Value]) -> Moment:
        return Moment.within_stretch(t + self.slack(t, p))

    def stretch_before(self, t: Value, p: list[Value]) -> Moment:
        return Moment.within_stretch(t - self.slack(t, p))


@dataclass(frozen=True)
class StepMoments:
    """The moments for which conditions on time are decided as a step is taken.

    A step without length stays at its instant, or leaves it for the stretch that follows. That is when `t > 2` turns
    true: after the values of time 2 have been saved, and before anything moves.
    """

    start: Moment
    on_the_way: Moment  # the stretch; or the start, if the step has no length
    end: Moment
    has_length: Value


class StepAhead:
    """What the schedule says of a step from time `t` and states `y`."""

    def __init__(self, schedule: Schedule, t: Value, y: list[Value], p: list[Value]) -> None:
        self._schedule = schedule
        self._t = t
        self._y = y
        self._p = p
        self.slack = schedule.slack(t, p)
        self.stretch = schedule.stretch_after(t, p)
        self.next_straight_switch = self._first_switch("straight", lift(math.inf))
        self.next_switch = self._first_switch("curved", self.next_straight_switch)
        if schedule.curved_sides.keys:  # the estimate of a wait holds only within a part of a wave
            self.next_switch = lesser(t + self.within_time_scales(lift(math.inf)), self.next_switch)

    def _first_switch(self, kind: str, first: Value) -> Value:
        now = self.stretch.late
        for key, wait in self._schedule.waits.keyed(now, self._y, self._p, None, self.stretch).items():
            if key[0] == kind:
                first = where(wait >= 0.0, lesser(now + wait, first), first)
        return first

    def length_until(self, instant: Value, room: Value) -> Value:
        """Returns the length of a step that ends at the instant, or after `room` if that is no later."""
        length = instant - self._t
        return where(length + self.slack < room, length, room)

    def within_time_scales(self, length: Value) -> Value:
        """Returns the length, or a shorter one that cannot miss a wave or a pulse."""
        for scale in self._schedule.time_scales(self._t, self._y, self._p, None, self.stretch):
            length = lesser(scale, length)
        return length

    def is_too_short_to_count(self, length: Value) -> Value:
        return length <= self.slack * _NO_LENGTH

    def inside(self, time: Value) -> Value:
        """Returns the time of a stage, moved off the ends of the stretch."""
        if not self._schedule.waits.keys:
            return time
        inset = self.slack * _INSET
        return greater(self._t + inset, lesser(self.next_switch - inset, time))

    def changes_side(self, time: Value) -> Value:
        """Returns whether any curved switch is on another side at this later time."""
        sides = self._schedule.curved_sides
        moment = Moment.within_stretch(time)
        now = sides(self.stretch.late, self._y, self._p, None, self.stretch)
        later = sides(time, self._y, self._p, None, moment)
        return any_of((a < b) | (b < a) for a, b in zip(now, later))

    def overshoots(self, end: Value) -> Value:
        """Returns whether a step to `end` passes a curved switch, whose wait was then no good estimate."""
        just_before = self._schedule.stretch_before(end, self._p).late
        return (self.stretch.late < just_before) & self.changes_side(just_before)

    def moments(self, since: Value, end: Value, has_length: Value, leaves_instant: Value) -> StepMoments:
        """Returns the moments of a step to `end`.

        `since` is the early edge of the moment at which the last step ended. With it, each instant belongs to the end
        of just one step, however short the steps around it are.
        """
        start, late = self.start(since), self.stretch.late
        at_end = self._schedule.instant(end, self._p)
        end_early = where(has_length | leaves_instant, greater(at_end.early, late), start.early)
        on_the_way = Moment(where(has_length, late, start.early), late)
        return StepMoments(start, on_the_way, Moment(end_early, at_end.late), has_length)

    def start(self, since: Value) -> Moment:
        return Moment(greater(self._t - self.slack, since), self.stretch.late)
