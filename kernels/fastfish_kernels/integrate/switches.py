"""Keeps steps from passing over what switches: seasons in time, and thresholds in the states."""

from ..compiler.trace import Value, any_of, greater, lesser, lift, unequal, where
from .equations import LAYER, Flow
from .step import Step

# A step stops this far before a switch in time: well above the rounding of t, and of the span at t = 0.
_SWITCH_GAP = 2e-14, 1e-18

# A step that would leap a threshold is cut to this share of the way there, so that it falls short.
_APPROACH = 0.95

# The same for one that overstays the end of a slide.
_CUT_BACK = 0.3

# Steps below this share of the span may pass a level that itself jumps. For a thinner layer it is less.
_JUMPING_STEP = 1e-10

# A stiff step enters a layer by this share of its width.
_ENTRY = 0.02


def _gap(flow: Flow, t: Value, span: Value) -> Value:
    return (t + flow.origin) * _SWITCH_GAP[0] + span * _SWITCH_GAP[1]


def stop_at_switch(step: Step, span: Value, room: Value) -> None:
    """A switch at a saved time has had no effect by then, so the tiny step up to it moves nothing."""
    if any(kind == "switch" for kind, _ in step.flow.step_limits.keys):
        is_there = room <= _gap(step.flow, step.t, span) * 3.0
        step.new = [where(is_there, old, new) for old, new in zip(step.y, step.new)]


def within_limits(flow: Flow, t: Value, y: list[Value], p: list[Value], span: Value, h: Value) -> Value:
    """Shortens a step that could pass over a season or a pulse unseen. A switch gets a tiny step of its own."""
    gap = _gap(flow, t, span)
    for (kind, _), time in flow.step_limits.keyed(t, y, p).items():
        if kind == "switch":
            time = where(time >= 0.0, where(time > gap * 2.0, time - gap, gap * 3.0), h)
        h = lesser(time, h)
    return h


def add_jumps(step: Step) -> None:
    before, after = (
        step.flow.sides(step.t, step.y, step.p),
        step.flow.sides(step.t + step.h, step.new, step.p),
    )
    changed = [unequal(a, b) for a, b in zip(before, after)]
    crossed = [changed[k] & ~any_of(changed[j] for j in resets) for k, resets in step.flow.sides.keys]
    for (k, i), jump in step.flow.jumps.keyed(step.t, step.y, step.p).items():
        step.new[i] = step.new[i] + where(crossed[k], jump, 0.0)


def crossing_reach(rtol: float) -> float:
    """How far one explicit step may carry a run across a threshold, as a share of the threshold's size."""
    return min(10 * rtol, 1e-4)


def _short_of_thresholds(step: Step, reach: Value | float, jumping_step: Value) -> Value:
    """The share of this step that may be taken. One that leapt a threshold could pass a narrow window unseen."""
    before = step.flow.crossings.keyed(step.t, step.y, step.p)
    after = step.flow.crossings.keyed(step.t + step.h, step.new, step.p)
    share = lift(1.0)
    for k in range(len(before) // 2):
        old, new = before["level", k], after["level", k]
        move, allowed = abs(new - old), before["size", k] * reach
        # A level that itself jumps can only be passed by a step that is short in time.
        leaps = ((old <= 0.0) & (new > 0.0) | (old >= 0.0) & (new < 0.0)) & (move > allowed) & (step.h > jumping_step)
        share = lesser(where(leaps, greater(abs(old) * _APPROACH, allowed * 0.5) / move, 1.0), share)
    return share


def _overstays(step: Step, layer: float, reach: Value) -> Value:
    """A stiff step from within a layer cannot leave it, and its estimate is as blind. The rates at its end tell."""
    end = step.t + step.h
    rates = step.flow.rates(end, step.new, step.p, step.exp_degree)
    before, after, beyond = (
        step.flow.crossings.keyed(t, y, step.p)
        for t, y in (
            (step.t, step.y),
            (end, step.new),
            (end + step.h, [a + step.h * b for a, b in zip(step.new, rates)]),
        )
    )
    return any_of(
        (abs(before["level", k]) <= before["size", k] * (layer * 0.501))
        & (abs(after["level", k]) > after["size", k] * (layer * 0.5))
        & (abs(beyond["level", k] - after["level", k]) > after["size", k] * greater(reach, layer))
        for k in range(len(before) // 2)
    )


def allowed_share(step: Step, span: Value, reach: Value, layer: float) -> Value:
    """Of a step that has been tried. `layer` is 0 for an explicit one."""
    if not layer:
        return _short_of_thresholds(step, reach, span * _JUMPING_STEP)
    share = _short_of_thresholds(step, layer / 2, span * (_JUMPING_STEP * layer / LAYER))
    return where(_overstays(step, layer, reach), lesser(share, _CUT_BACK), share)


def up_to_layers(
    flow: Flow, t: Value, y: list[Value], p: list[Value], slope: list[Value], h: Value, layer: float
) -> Value:
    """Shortens a stiff step so that it closes in on a layer from its own side. Stages beyond it would chatter."""
    before = flow.crossings.keyed(t, y, p)
    ahead = flow.crossings.keyed(t + h, [a + h * b for a, b in zip(y, slope)], p)
    share = lift(1.0)
    for k in range(len(before) // 2):
        level, width = before["level", k], before["size", k] * layer
        gap = abs(level) - width * 0.5
        closing = where(level > 0.0, level - ahead["level", k], ahead["level", k] - level)
        allowed = gap * _APPROACH + width * _ENTRY
        share = lesser(where((gap > 0.0) & (closing > allowed), allowed / closing, 1.0), share)
    return h * greater(share, 1e-3)
