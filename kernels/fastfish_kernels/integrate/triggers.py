"""Fires events where no step does: at the start of a run, and after it has been moved from outside."""

from typing import Any

import numpy as np

from ..arrays import Array, take
from ..compiler.program import Map, traced_once
from ..compiler.trace import Inputs, Value, all_of, any_of
from .conditions import Place, touched_between
from .equations import Equations, Flow
from .events import Arrival, counted, fire, held_before, next_times
from .runs import Runs, Status
from .schedule import StepAhead, StepMoments


def _at_start(flow: Flow, t: Value, y: list[Value], p: list[Value]) -> Arrival:
    instant = flow.schedule.instant(t, p)
    never = any_of([])
    times = next_times(flow, flow.schedule.stretch_before(t, p), y, p)
    due = {number: (time <= instant.late, time) for number, time in times.items()}
    held = {event.number: never for event in counted(flow)}
    return Arrival(t, y, StepMoments(instant, instant, instant, has_length=never), due, held, touched={})


def _after_move(flow: Flow, start: Place, since: Value, end: Place, p: list[Value]) -> Arrival:
    ahead = StepAhead(flow.schedule, *start, p)
    moments = ahead.moments(since, end[0], has_length=all_of([]), leaves_instant=any_of([]))
    times = next_times(flow, ahead.stretch, start[1], p)
    due = {number: (time <= moments.end.late, time) for number, time in times.items()}
    touched = touched_between(flow, start, end, p, ahead.stretch)
    return Arrival(*end, moments, due, held_before(flow, *start, p, moments), touched)


@traced_once
def _trigger(equations: Equations, in_logs: bool, at_start: bool) -> Map:
    flow, inputs = equations.flow(in_logs), Inputs()
    t, earlier_t, since = map(inputs.one, ("t", "earlier_t", "since"))
    y, earlier_y = (inputs.rows(name, len(flow.kinds)) for name in ("y", "earlier_y"))
    p = inputs.rows("p", equations.n_parameters)
    arrival = _at_start(flow, t, y, p) if at_start else _after_move(flow, (earlier_t, earlier_y), since, (t, y), p)
    firing = fire(flow, arrival, p)
    results: dict[str, Any] = {"y": firing.marked_states, "status": firing.status, "since": arrival.moments.end.early}
    return Map("events", inputs, results)


def trigger(runs: Runs, points: Array, earlier: Runs | None = None) -> None:
    """Fires what is due. `earlier` are the same runs before they were moved; without it, they are at their start."""
    if not runs.equations.flow().events:
        return
    for in_logs in np.unique(runs.in_logs[points]).tolist():
        chosen = runs.in_logs[points] == in_logs
        at = points[chosen]
        t, y = runs.t[at], runs.y[:, at]
        if earlier:
            earlier.set_in_logs(np.flatnonzero(chosen & (earlier.in_logs != in_logs)), in_logs)
        before = {"earlier_t": earlier.t[chosen] if earlier else t, "earlier_y": earlier.y[:, chosen] if earlier else y}
        given = {"t": t, "y": y, "since": runs.since[at], "p": take(runs.p, at), **before}
        fired = _trigger(runs.equations, in_logs, not earlier)(given, len(at))
        runs.y[:, at], runs.since[at] = fired["y"], fired["since"]
        runs.status[at] = np.where(runs.status[at] == Status.OK, fired["status"], runs.status[at])
