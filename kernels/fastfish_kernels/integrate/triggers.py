"""Fires events where no step does: at the start of a run, and after it has been moved from outside."""

import numpy as np

from ..arrays import Array, take
from ..compiler.program import Map, traced_once
from ..compiler.trace import Inputs, any_of, lift
from .equations import Equations
from .events import fire, holding, just_after, next_times
from .runs import Runs, Status


@traced_once
def _trigger(equations: Equations, in_logs: bool, at_start: bool) -> Map:
    flow, inputs = equations.flow(in_logs), Inputs()
    (t, earlier_t), p = map(inputs.one, ("t", "earlier_t")), inputs.rows("p", equations.n_parameters)
    y, earlier_y = (inputs.rows(name, len(flow.kinds)) for name in ("y", "earlier_y"))
    since = -just_after(flow, lift(0.0)) if at_start else just_after(flow, earlier_t)
    due = {number: (time <= just_after(flow, t), time) for number, time in next_times(flow, since, y, p).items()}
    held = holding(flow, earlier_t, earlier_y, p)
    firing = fire(flow, t, y, p, due, dict.fromkeys(held, any_of([])) if at_start else held)
    return Map("events", inputs, {"y": firing.y, "status": firing.status})


def trigger(runs: Runs, points: Array, earlier: Runs | None = None) -> None:
    """`earlier` are these runs before they were moved. Without it, they are at their start."""
    if not runs.equations.flow().events:
        return
    for in_logs in np.unique(runs.in_logs[points]).tolist():
        chosen = runs.in_logs[points] == in_logs
        at, (t, y) = points[chosen], (runs.t[points[chosen]], runs.y[:, points[chosen]])
        if earlier:
            earlier.set_in_logs(np.flatnonzero(chosen & (earlier.in_logs != in_logs)), in_logs)
        before = {"earlier_t": earlier.t[chosen] if earlier else t, "earlier_y": earlier.y[:, chosen] if earlier else y}
        given = {"t": t, "y": y, "p": take(runs.p, at), **before}
        fired = _trigger(runs.equations, in_logs, not earlier)(given, len(at))
        runs.y[:, at] = fired["y"]
        runs.status[at] = np.where(runs.status[at] == Status.OK, fired["status"], runs.status[at])
