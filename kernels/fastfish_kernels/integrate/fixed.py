"""Fixed steps. All lanes move together, and failures are looked for only afterwards."""

import functools
import math

import numpy as np

from ..arrays import Array, take
from ..compiler.program import Arguments, Loop, traced_once
from ..compiler.schedule import Carried
from ..compiler.trace import Inputs, Value, any_of, equal, lesser, total, unknowns, where
from .adaptive import LARGEST_LOG, attempt_step, vectors_for
from .equations import Equations, Kind
from .runs import HUGE, Runs, Settings, Status

_DONE, _NEGATIVE, _NOT_FINITE = 1, 2, 3

# Steps between two looks at the states, which is also when a run can be cancelled.
_STRIDE = 16384


@traced_once
def _marcher(equations: Equations, method: str) -> Loop:
    flow = equations.flow(False, method == "rosenbrock")
    n, inputs = len(flow.kinds), Inputs()
    first, p = inputs.rows("y", n), inputs.rows("p", equations.n_parameters)
    start, h, count = map(inputs.one, ("start", "h", "steps"))
    y, (taken, lowest) = unknowns(n), unknowns(2)

    def rates(time: Value, point: list[Value]) -> list[Value]:
        return flow.rates(time, point, p, 9, lambda table: table.in_lanes(start + (taken + 0.5) * h))

    new = attempt_step(equations, False, method, rates, start + taken * h, y, h, p).y
    low = functools.reduce(
        lambda a, b: lesser(b, a), (x for x, k in zip(new, flow.kinds) if k == Kind.POSITIVE), lowest
    )
    broken = ~equal(total(y) - total(y), 0.0) | any_of(x > LARGEST_LOG for x, k in zip(y, flow.kinds) if k == Kind.LOG)
    halt = where(lowest < 0.0, _NEGATIVE, where(broken, _NOT_FINITE, where(taken >= count, _DONE, 0)))
    carried: Carried = [*zip(y, first, new), (taken, 0.0, taken + 1.0), (lowest, 0.0, low)]
    # Without step control there is room for one more vector, to hide the long chain of an exp.
    vectors = vectors_for(n) + (n <= 3 and Kind.LOG in flow.kinds)
    return Loop(f"{method} at a fixed step", inputs, carried, halt, {"y": y, "steps": taken}, vectors=vectors)


def _explain(runs: Runs, loop: Loop, points: Array, start: float, h: float, count: int) -> None:
    """Repeats failed runs a step at a time, to find when and why they failed."""
    y, p = runs.y[:, points], take(runs.p, points)
    given: Arguments = {"y": y, "p": p, "start": start, "h": h, "steps": count}
    failure = loop(given, len(points))
    good = failure.results["steps"] - 1
    last = np.where(good > 0, loop({**given, "steps": good}, len(points)).results["y"], y)
    flow = runs.equations.flow()
    runs.t[points] = start + good * h
    size = np.where(np.array(flow.kinds)[:, None] == Kind.LOG, 1.0, np.abs(last))
    f = flow.rates.evaluate(runs.t[points], last, p)
    growing = (np.abs(f) * h > 10 * size) & (size > 0) | (np.abs(flow.values.evaluate(0.0, last, p)) > HUGE)
    falling = (np.array(flow.kinds)[:, None] == Kind.POSITIVE) & (last + h * f < 0)
    negative = (failure.halt == _NEGATIVE) | falling.any(axis=0)
    runs.status[points] = np.select([negative, growing.any(axis=0)], [Status.DEPLETED, Status.DIVERGED], Status.INVALID)


def _march(runs: Runs, loop: Loop, start: float, h: float, count: int) -> None:
    points = np.flatnonzero(runs.status == Status.OK)
    given: Arguments = {"y": runs.y[:, points], "p": take(runs.p, points), "start": start, "h": h, "steps": count}
    outcome = loop(given, len(points), stride=count)
    if (failed := outcome.halt != _DONE).any():
        _explain(runs, loop, points[failed], start, h, count)
    runs.y[:, points] = outcome.results["y"]
    runs.steps[points] += count
    runs.busy_steps, runs.lane_steps = runs.busy_steps + count * len(points), runs.lane_steps + outcome.lane_steps


def advance_fixed(runs: Runs, targets: Array, settings: Settings) -> Array:
    """As `advance`, from time zero. Where `dt` does not divide the time to a target, the steps shrink to fit."""
    assert settings.dt is not None
    loop = _marcher(runs.equations, settings.method)
    series = np.full((len(runs.y), len(targets), len(runs.t)), np.nan)
    now = 0.0
    for sample, target in enumerate(targets.tolist()):
        count = math.ceil((target - now) / settings.dt * (1 - 1e-10))
        h = (target - now) / max(count, 1)
        with np.errstate(all="ignore"):
            for done in range(0, count, _STRIDE):
                _march(runs, loop, now + done * h, h, min(_STRIDE, count - done))
        ok = runs.status == Status.OK
        runs.t[ok] = now = target
        series[:, sample] = np.where(ok, runs.values(), np.nan)
    runs.h[:] = settings.dt
    return series
