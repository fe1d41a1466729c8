"""Keeps steps from leaping thresholds in the states, and carries tangents across the jumps of the rates."""

from ..compiler.trace import Value, any_of, greater, lesser, lift, unequal, where
from .crossing import Crossing
from .equations import LAYER, Flow
from .step import Step

# A switch is the cause of an instant if it is within this many slacks of it. Another has only jumped with it.
_AT_THE_INSTANT = 1e4

# A step that would leap a threshold is cut to this share of the way there, so that it falls short.
_APPROACH = 0.95

# The same for one that overstays the end of a slide.
_CUT_BACK = 0.3

# Steps below this share of the span may pass a level that itself jumps. For a thinner layer it is less.
_JUMPING_STEP = 1e-10

# A stiff step enters a layer by this share of its width.
_ENTRY = 0.02


def add_threshold_jumps(step: Step) -> None:
    """Adds to the tangents in `step.new` what they gain where the step has passed a threshold."""
    before = step.flow.sides(step.t, step.y, step.p, None, step.stretch)
    after = step.flow.sides(step.t + step.h, step.new, step.p, None, step.stretch)
    changed = [unequal(a, b) for a, b in zip(before, after)]
    crossed = [changed[k] & ~any_of(changed[j] for j in resets) for k, resets in step.flow.sides.keys]
    for (k, i), jump in step.flow.jumps.keyed(step.t, step.y, step.p, None, step.stretch).items():
        step.new[i] = step.new[i] + where(crossed[k], jump, 0.0)


def with_time_jumps(flow: Flow, start: Value, end: Value, y: list[Value], p: list[Value]) -> list[Value]:
    """Returns the states `y` at the end of a step, with what their tangents gain if the rates jump at that time."""
    if not flow.time_jumps.keys:
        return y
    schedule, y = flow.schedule, list(y)
    within, beyond = schedule.stretch_after(start, p), schedule.stretch_after(end, p)
    before, after = (flow.time_sides.keyed(end, y, p, None, moment) for moment in (within, beyond))
    near = schedule.slack(end, p) * _AT_THE_INSTANT
    for (k, i), jump in flow.time_jumps.keyed(end, [*y, beyond.late], p, None, within).items():
        switches = unequal(before["side", k], after["side", k]) & (before["distance", k] < near)
        y[i] = y[i] + where(switches, jump, 0.0)
    return y


def crossing_reach(rtol: float) -> float:
    """Returns how far one explicit step may carry a run across a threshold, as a share of the threshold's size."""
    return min(10 * rtol, 1e-4)


def _short_of_thresholds(step: Step, reach: Value | float, jumping_step: Value) -> Value:
    """Returns the share of this step that may be taken. Leaping a threshold could pass a narrow window unseen."""
    before = step.flow.crossings.keyed(step.t, step.y, step.p, None, step.stretch)
    after = step.flow.crossings.keyed(step.t + step.h, step.new, step.p, None, step.stretch)
    share = lift(1.0)
    for k in range(len(before) // 2):
        allowed = Crossing(before["level", k], after["level", k]).allowed_share(before["size", k] * reach, _APPROACH)
        # A level that itself jumps can only be passed by a step that is short in time.
        share = lesser(where(step.h > jumping_step, allowed, 1.0), share)
    return share


def _overstays(step: Step, layer: float, reach: Value) -> Value:
    """Returns whether a stiff step from within a layer went on sliding too long.

    Its own error estimate cannot tell, but the rates at its end can.
    """
    end = step.t + step.h
    rates = step.flow.rates(end, step.new, step.p, step.exp_degree, step.stretch)
    further = [a + step.h * b for a, b in zip(step.new, rates)]
    places = ((step.t, step.y), (end, step.new), (end + step.h, further))
    before, after, beyond = (step.flow.crossings.keyed(t, y, step.p, None, step.stretch) for t, y in places)
    overstays = []
    for k in range(len(before) // 2):
        began_inside = abs(before["level", k]) <= before["size", k] * (layer * 0.501)
        ends_outside = abs(after["level", k]) > after["size", k] * (layer * 0.5)
        moves_on = abs(beyond["level", k] - after["level", k]) > after["size", k] * greater(reach, layer)
        overstays.append(began_inside & ends_outside & moves_on)
    return any_of(overstays)


def allowed_share(step: Step, span: Value, reach: Value, layer: float) -> Value:
    """Returns the share of a tried step that the thresholds allow. `layer` is 0 for an explicit step."""
    if not layer:
        return _short_of_thresholds(step, reach, span * _JUMPING_STEP)
    share = _short_of_thresholds(step, layer / 2, span * (_JUMPING_STEP * layer / LAYER))
    return where(_overstays(step, layer, reach), lesser(share, _CUT_BACK), share)


def up_to_layers(
    flow: Flow, t: Value, y: list[Value], p: list[Value], slope: list[Value], h: Value, layer: float
) -> Value:
    """Shortens a stiff step so that it closes in on a layer from its own side. Stages beyond it would chatter."""
    stretch = flow.schedule.stretch_after(t, p)
    before = flow.crossings.keyed(t, y, p, None, stretch)
    ahead = flow.crossings.keyed(t + h, [a + h * b for a, b in zip(y, slope)], p, None, stretch)
    share = lift(1.0)
    for k in range(len(before) // 2):
        level = before["level", k]
        width = before["size", k] * layer
        gap = abs(level) - width * 0.5
        closing = where(level > 0.0, level - ahead["level", k], ahead["level", k] - level)
        allowed = gap * _APPROACH + width * _ENTRY
        share = lesser(where((gap > 0.0) & (closing > allowed), allowed / closing, 1.0), share)
    return h * greater(share, 1e-3)
