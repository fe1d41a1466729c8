"""Finds where the states meet the conditions of events and limits within a step."""

from ..compiler.formulas import Moment
from ..compiler.trace import Value, any_of, greater, lesser, lift, where
from .crossing import Crossing
from .equations import Flow, FlowEvent
from .step import Step

# A step may pass a condition by this share of what it may pass a threshold by.
_REACH = 0.01

# It may always pass it by this share of its size.
_LEAST_REACH = 1e-14

# A step that would leap a level is cut to this share of its way there.
_APPROACH = 0.97

# A step that may hide a crossing is halved.
_HALF = 0.5

# A time, and the states then.
Place = tuple[Value, list[Value]]


def located_share(step: Step, slopes: tuple[list[Value], list[Value]], span: Value, reach: Value) -> Value:
    """Returns the share of a step that may be taken, so that it ends just past a crossing and hides none.

    `slopes` are the rates at its start and its end.
    """
    share = lift(1.0)
    reach = greater(reach * _REACH, _LEAST_REACH)
    states = step.flow.layout.states
    # A level that itself jumps can only be passed by a step that is short in time.
    is_long = step.h > span * reach * 0.01 + step.flow.schedule.slack(step.t, step.p) * 4.0
    for event in step.flow.events:
        before, after = (
            event.levels.keyed(t, [*y, *rates[states]], step.p, None, step.stretch)
            for t, y, rates in zip((step.t, step.t + step.h), (step.y, step.new), slopes)
        )
        for j in event.level_numbers:
            crossing = Crossing(before["level", j], after["level", j])
            tolerance = greater(before["size", j], after["size", j] * 1e-3) * reach
            may_hide = _may_hide_crossing(crossing, before["speed", j], after["speed", j], step.h, tolerance)
            if_crossed = crossing.allowed_share(tolerance, _APPROACH)
            if_not = where(may_hide, _HALF, 1.0)
            share = lesser(where(is_long, where(crossing.happens(), if_crossed, if_not), 1.0), share)
    return share


def _may_hide_crossing(level: Crossing, first_speed: Value, last_speed: Value, h: Value, tolerance: Value) -> Value:
    """Returns whether a level that has the same sign at both ends of a step may have passed zero in between."""
    start, end = abs(level.before), abs(level.after)
    outwards = where(level.before < 0.0, -h, h)
    first, last = first_speed * outwards, last_speed * outwards
    # A level that turns round stays above the tangents at both ends, so it is no lower than where those meet.
    turns_round = (first < 0.0) & (last > 0.0)
    lowest = start + first * ((end - last - start) / (first - last))
    trapezoid_error = abs(end - start - (first + last) * 0.5)
    is_unresolved = trapezoid_error > lesser(start, end) * 0.5 + abs(level.change) * 0.1 + tolerance
    return turns_round & (lowest < -tolerance) | is_unresolved


def _reaches_equality(event: FlowEvent, start: Place, end: Place, p: list[Value], stretch: Moment) -> Value:
    assert event.condition
    no_rates = [lift(0.0)] * (event.levels.n_states - len(start[1]))
    before, after = (event.levels.keyed(t, [*y, *no_rates], p, None, stretch) for t, y in (start, end))
    terms = event.condition.keyed(*end, p, None, stretch)
    return any_of(
        Crossing(before["level", j], after["level", j]).changes_sign() & (terms["if equal", j] > 0.0)
        for j in event.level_numbers
        if ("if equal", j) in terms
    )


def touched_between(flow: Flow, start: Place, end: Place, p: list[Value], stretch: Moment) -> dict[int, Value]:
    """Returns whether each condition on moving states held in passing, by its event's number.

    Steps end just past each level, so only `==` can: it holds as its two sides change places.
    """
    with_levels = [event for event in flow.events if event.level_numbers]
    return {event.number: _reaches_equality(event, start, end, p, stretch) for event in with_levels}
