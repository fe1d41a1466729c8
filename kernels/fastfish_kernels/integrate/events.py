"""Events within the lanes: when they are due, where a condition turns true, and what they do.

A state at a time is the one after all events of that time. So nothing needs to remember which have fired.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..compiler.formulas import Lookup
from ..compiler.trace import Value, any_of, flag, greater, lesser, lift, where
from .equations import Event, Flow, Kind
from .runs import HUGE, Status
from .step import Step

# Times that differ by less than this share are the same, as 3*0.1 and 0.3 are.
SAME_TIME = 4e-14

MOST_FIRINGS = 1_000_000

# A condition is passed by this share of what a threshold may be, and by no less than the second share of its size.
_REACH, _LEAST_REACH = 0.01, 1e-14

# The share of its way to a level that a step is cut to, if it would leap it; and if it may hide a crossing.
_APPROACH, _HALF = 0.97, 0.5

# A condition turned true by a crossing, not by a jump, if its level is within this share of its size.
_ON_LEVEL = 1e-4

# The most rounds in which events of one time may set each other off.
_MOST_ROUNDS = 6

# Firings pile up if so many gaps in a row each shrink by the second factor, down to the third share of the longest.
_STREAK, _SHRINKING, _PILED_UP = 3.0, 0.98, 1e-3

# For each event with a condition: its firings, the time of the last, the last gap, the longest, and the streak.
TALLY_ROWS = 5

# Given an event and the number of one of its draws, that number.
Draws = Callable[[Event, int], Value]


def medians(event: Event, k: int) -> Value:
    """The draws of a model without its noise."""
    return lift(0.5 if event.draws[k] == "uniform" else 0.0)


def counted(flow: Flow) -> list[Event]:
    return [event for event in flow.events if event.holds and not event.is_clock]


def just_after(flow: Flow, t: Value) -> Value:
    return t + ((t + flow.origin) * SAME_TIME + 1e-300)


def next_times(flow: Flow, t: Value, y: list[Value], p: list[Value]) -> dict[int, Value]:
    """Of the events with set times, by their numbers."""
    return {event.number: event.due(t, y, p)[0] for event in flow.events if event.due}


def holding(flow: Flow, t: Value, y: list[Value], p: list[Value], lookup: Lookup = None) -> dict[int, Value]:
    return {event.number: event.holds(t, y, p, None, lookup)[0] > 0.0 for event in counted(flow) if event.holds}


def located_share(
    step: Step, slopes: tuple[list[Value], list[Value]], span: Value, reach: Value, lookup: Lookup
) -> Value:
    """The share of a step that may be taken, so that it ends just past a crossing and hides none."""
    share, reach, n = lift(1.0), greater(reach * _REACH, _LEAST_REACH), step.flow.n_states
    # A level that itself jumps can only be passed by a step that is short in time.
    is_long = step.h > span * reach * 0.01 + (step.t + step.flow.origin) * (SAME_TIME * 4)
    for event in step.flow.events:
        before, after = (
            event.levels.keyed(t, [*y, *f[:n]], step.p, None, lookup)
            for t, y, f in zip((step.t, step.t + step.h), (step.y, step.new), slopes)
        )
        for j in (key[1] for key in before if key[0] == "level"):
            old, new = before["level", j], after["level", j]
            allowed = greater(before["size", j], after["size", j] * 1e-3) * reach
            a, b, move = abs(old), abs(new), abs(new - old)
            crosses = (old <= 0.0) & (new > 0.0) | (old >= 0.0) & (new < 0.0)
            side = where(old < 0.0, -step.h, step.h)
            first, last = before["speed", j] * side, after["speed", j] * side
            # A level that turns round stays above the tangents at both ends.
            dips = (first < 0.0) & (last > 0.0) & (a + first * ((b - last - a) / (first - last)) < -allowed)
            is_wild = abs(b - a - (first + last) * 0.5) > lesser(a, b) * 0.5 + move * 0.1 + allowed
            short = where(move > allowed, greater(a * _APPROACH, allowed * 0.5) / move, 1.0)
            own = where(crosses, short, where(dips | is_wild, _HALF, 1.0))
            share = lesser(where(is_long, own, 1.0), share)
    return share


@dataclass
class Firing:
    y: list[Value]
    status: Value  # OK, or why the run cannot go on
    fired: dict[int, Value]  # by number


def _delays(event: Event, t: Value, y: list[Value], f: list[Value], p: list[Value], blocks: int) -> list[Value]:
    """How much later the event comes, along each tangent."""
    if event.due:
        return event.delays(t, [*y, *f], p)
    terms, nearest, delays = event.levels.keyed(t, [*y, *f], p), lift(_ON_LEVEL), [lift(0.0)] * blocks
    for j in (key[1] for key in terms if key[0] == "level"):
        distance = abs(terms["level", j]) / terms["size", j]
        is_nearer = (distance < nearest) & (abs(terms["speed", j]) > 0.0)
        delays = [where(is_nearer, -terms["shift", j, k] / terms["speed", j], d) for k, d in enumerate(delays)]
        nearest = where(is_nearer, distance, nearest)
    return delays


def _fault(kind: Kind, value: Value, status: Value) -> Value:
    size = value - 230.0 if kind == Kind.LOG else abs(value) - HUGE
    return where(size <= 0.0, status, where(size > 0.0, Status.DIVERGED, Status.INVALID))


def _in_order(flow: Flow) -> list[Event]:
    """An event may set off one that comes before it, so those with conditions get further rounds."""
    clocks, events = ([event for event in flow.events if event.is_clock == chosen] for chosen in (True, False))
    rounds = min(len(counted(flow)), _MOST_ROUNDS) - (len(counted(flow)) == len(events))
    return [*clocks, *events, *counted(flow) * rounds, *clocks * bool(events)]


def fire(
    flow: Flow,
    t: Value,
    y: Sequence[Value],
    p: list[Value],
    due: dict[int, tuple[Value, Value]],
    held: dict[int, Value],
    slope: list[Value] | None = None,
    draws: Draws = medians,
    lookup: Lookup = None,
    touched: dict[int, Value] | None = None,
) -> Firing:
    """`due` says of each set time whether it has come, and what it is; `held`, whether each condition held before.

    Tangents need the `slope` with which the run arrives. Without it, no event is moved in time.
    Under noise, a condition may also have been `touched` on the way.
    """
    n, start, y, held = flow.n_states, list(y), list(y), dict(held)
    blocks, status, fired = len(y) // n - 1, lift(0.0), dict[int, Value]()
    delays, has_begun, unused = [lift(0.0)] * blocks, any_of([]), dict(touched or {})
    for event in _in_order(flow):
        if event.holds:
            fires, time = event.holds(t, y, p, None, lookup)[0] > 0.0, t
            if not event.is_clock:
                turned = fires | unused.pop(event.number) if event.number in unused else fires
                fires, held[event.number] = turned & ~held[event.number], fires
        else:
            fires, time = due[event.number]
        moved, own = list(y), delays
        if blocks and slope:
            # The first event of a time takes the tangents to its own moment, which all later ones share.
            own = [
                where(has_begun, d, mine) for d, mine in zip(delays, _delays(event, time, start, slope[:n], p, blocks))
            ]
            moved[n:] = [where(has_begun, s, s + slope[k % n] * own[k // n]) for k, s in enumerate(y[n:])]
        given = [*moved, *own, *(draws(event, k) for k in range(len(event.draws)))]
        reset = event.reset.keyed(time, given, p, None, lookup)
        negative, trouble = reset.pop("negative"), lift(0.0)
        for row in (row for row in reset if row < n):
            trouble = _fault(flow.kinds[row], reset[row], trouble)
        status = where(fires & ~(status > 0.0), where(negative > 0.0, Status.DEPLETED, trouble), status)
        if event.is_clock:
            y = [where(fires, reset.get(row, old), old) for row, old in enumerate(y)]
            continue
        y = [where(fires, reset.get(row, new), old) for row, (old, new) in enumerate(zip(y, moved))]
        delays, has_begun = [where(fires, a, b) for a, b in zip(own, delays)], has_begun | fires
        fired[event.number] = fired[event.number] | fires if event.number in fired else fires
        held = {number: held[number] & holds for number, holds in holding(flow, t, y, p, lookup).items()}
    if len(counted(flow)) > 1:
        goes_on = any_of(holds & ~held[number] for number, holds in holding(flow, t, y, p, lookup).items())
        status = where(goes_on, Status.ENDLESS_EVENT, status)
    if blocks and slope:
        onwards = flow.rates(just_after(flow, t), y, p)
        y[n:] = [where(has_begun, s - onwards[k % n] * delays[k // n], s) for k, s in enumerate(y[n:])]
    return Firing(y, status, fired)


def tallied(flow: Flow, tally: list[Value], firing: Firing, t: Value, piles_up: bool = True) -> list[Value]:
    """The tally after a step. Marks the run if an event has fired too often, or its firings pile up.

    Random firings may bunch by chance, so there `piles_up` is false.
    """
    updated = []
    for k, event in enumerate(counted(flow)):
        count, last, gap, longest, streak = old = tally[k * TALLY_ROWS : (k + 1) * TALLY_ROWS]
        since = (t - last) * flag(count > 0.0)
        run = where(since < gap * _SHRINKING, streak + 1.0, 0.0)
        is_endless = (count >= MOST_FIRINGS) | (run >= (_STREAK if piles_up else math.inf)) & (
            since < longest * _PILED_UP
        )
        fires = firing.fired[event.number]
        firing.status = where(fires & is_endless, Status.ENDLESS_EVENT, firing.status)
        updated += [where(fires, a, b) for a, b in zip((count + 1.0, t, since, greater(since, longest), run), old)]
    return updated
