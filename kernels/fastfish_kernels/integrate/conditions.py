"""Finds where the states meet the conditions of events and limits within a step."""

from ..compiler.formulas import Moment
from ..compiler.trace import Value, any_of, greater, lesser, lift, where
from .equations import Event, Flow
from .step import Step

# A condition is passed by this share of what a threshold may be, and by no less than the second share of its size.
_REACH, _LEAST_REACH = 0.01, 1e-14

# The share of its way to a level that a step is cut to, if it would leap it; and if it may hide a crossing.
_APPROACH, _HALF = 0.97, 0.5

# A time, and the states then.
Place = tuple[Value, list[Value]]


def located_share(step: Step, slopes: tuple[list[Value], list[Value]], span: Value, reach: Value) -> Value:
    """Returns the share of a step that may be taken, so that it ends just past a crossing and hides none.

    `slopes` are the rates at its start and its end.
    """
    share, reach, n = lift(1.0), greater(reach * _REACH, _LEAST_REACH), step.flow.n_states
    # A level that itself jumps can only be passed by a step that is short in time.
    is_long = step.h > span * reach * 0.01 + step.flow.schedule.slack(step.t, step.p) * 4.0
    for event in step.flow.events:
        before, after = (
            event.levels.keyed(t, [*y, *f[:n]], step.p, None, step.stretch)
            for t, y, f in zip((step.t, step.t + step.h), (step.y, step.new), slopes)
        )
        for j in event.level_numbers:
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
            level_share = where(crosses, short, where(dips | is_wild, _HALF, 1.0))
            share = lesser(where(is_long, level_share, 1.0), share)
    return share


def _reaches_equality(event: Event, start: Place, end: Place, p: list[Value], stretch: Moment) -> Value:
    assert event.condition
    no_rates = [lift(0.0)] * (event.levels.n_states - len(start[1]))
    before, after = (event.levels.keyed(t, [*y, *no_rates], p, None, stretch) for t, y in (start, end))
    terms, ways = event.condition.keyed(*end, p, None, stretch), []
    for j in (j for j in event.level_numbers if ("if equal", j) in terms):
        old, new = before["level", j], after["level", j]
        ways.append(((old < 0.0) & (new > 0.0) | (old > 0.0) & (new < 0.0)) & (terms["if equal", j] > 0.0))
    return any_of(ways)


def touched_between(flow: Flow, start: Place, end: Place, p: list[Value], stretch: Moment) -> dict[int, Value]:
    """Returns whether each condition on moving states held in passing, by its event's number.

    Steps end just past each level, so only `==` can: it holds as its two sides change places.
    """
    return {
        event.number: _reaches_equality(event, start, end, p, stretch) for event in flow.events if event.level_numbers
    }
