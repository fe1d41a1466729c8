"""Fixed steps. All lanes move together, and failures are looked for only afterwards."""

import functools
import math

import numpy as np

from ..arrays import Array, Column, take
from ..equations import Equations, Kind
from ..lanes.program import Carried, Loop
from ..lanes.value import Value, any_of, equal, lesser, total, unknowns, where
from .adaptive import attempt_step, vectors_for
from .runs import Runs, Settings, Status

_DONE, _NEGATIVE, _NOT_FINITE = 1, 2, 3

# Steps between two looks at the states, which is also when a run can be cancelled.
_STRIDE = 16384


@functools.lru_cache(maxsize=128)
def _marcher(equations: Equations, method: str) -> Loop:
    """Inputs: y, parameters, start, step, number of steps. Results: y, steps taken."""
    flow = equations.flow(False, method == "rosenbrock")
    n = len(flow.kinds)
    first, p, (start, h, count) = unknowns(n), unknowns(equations.n_parameters), unknowns(3)
    y, (taken, lowest) = unknowns(n), unknowns(2)

    def rates(time: Value, point: list[Value]) -> list[Value]:
        return flow.rates(time, point, p, 9)

    new = attempt_step(equations, False, method, rates, start + taken * h, y, h, p).y
    low = functools.reduce(
        lambda a, b: lesser(b, a), (x for x, k in zip(new, flow.kinds) if k == Kind.POSITIVE), lowest
    )
    broken = ~equal(total(y) - total(y), 0.0) | any_of(x > 700.0 for x, k in zip(y, flow.kinds) if k == Kind.LOG)
    halt = where(lowest < 0.0, _NEGATIVE, where(broken, _NOT_FINITE, where(taken >= count, _DONE, 0)))
    carried: Carried = [*zip(y, first, new), (taken, 0.0, taken + 1.0), (lowest, 0.0, low)]
    # Without step control there is room for one more vector, to hide the long chain of an exp.
    vectors = vectors_for(n) + (n <= 3 and Kind.LOG in flow.kinds)
    return Loop([*first, *p, start, h, count], carried, halt, [*y, taken], vectors=vectors)


def _explain(runs: Runs, loop: Loop, points: Array, start: float, h: float, count: int) -> None:
    """Repeats failed runs a step at a time, to find when and why they failed."""
    y, p = runs.y[:, points], take(runs.p, points)
    failure = loop([*y, *p, start, h, count], len(points))
    good = failure.results[-1] - 1
    last = np.where(good > 0, loop([*y, *p, start, h, good], len(points)).results[:-1], y)
    flow = runs.equations.flow()
    runs.t[points] = start + good * h
    size = np.where(np.array(flow.kinds)[:, None] == Kind.LOG, 1.0, np.abs(last))
    f = flow.rates.evaluate(runs.t[points], last, p)
    growing = (np.abs(f) * h > 10 * size) & (size > 0) | (np.abs(flow.values.evaluate(0.0, last, p)) > 1e100)
    falling = (np.array(flow.kinds)[:, None] == Kind.POSITIVE) & (last + h * f < 0)
    negative = (failure.halt == _NEGATIVE) | falling.any(axis=0)
    runs.status[points] = np.select([negative, growing.any(axis=0)], [Status.DEPLETED, Status.DIVERGED], Status.INVALID)


def _march(runs: Runs, loop: Loop, start: float, h: float, count: int) -> None:
    points = np.flatnonzero(runs.status == Status.OK)
    columns: list[Column] = [*take([*runs.y, *runs.p], points), start, h, count]
    outcome = loop(columns, len(points), stride=count)
    if (failed := outcome.halt != _DONE).any():
        _explain(runs, loop, points[failed], start, h, count)
    runs.y[:, points] = outcome.results[:-1]
    runs.steps[points] += count
    runs.lane_steps += outcome.lane_steps


def advance_fixed(runs: Runs, targets: Array, settings: Settings, record: bool = False) -> Array:
    """As `advance`, from time zero. Where `dt` does not divide the time to a target, the steps shrink to fit."""
    assert settings.dt is not None
    loop = _marcher(runs.equations, settings.method)
    series = np.full((len(targets), len(runs.y) * record, len(runs.t)), np.nan)
    now = 0.0
    for sample, target in enumerate(targets.tolist()):
        count = math.ceil((target - now) / settings.dt * (1 - 1e-10))
        h = (target - now) / max(count, 1)
        with np.errstate(all="ignore"):
            for done in range(0, count, _STRIDE):
                _march(runs, loop, now + done * h, h, min(_STRIDE, count - done))
        ok = runs.status == Status.OK
        runs.t[ok] = now = target
        if record:
            series[sample] = np.where(ok, runs.values(), np.nan)
    runs.h[:] = settings.dt
    return series
