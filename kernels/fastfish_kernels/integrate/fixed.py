"""Fixed steps with every care: they end at the instants of the schedule, and tell when and why a run has failed."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Array, take
from ..compiler.program import Arguments, Loop, Results, traced_once
from ..compiler.schedule import Carried
from ..compiler.trace import Inputs, Value, any_of, equal, flag, lesser, lift, total, unknowns, where
from .adaptive import LARGEST_LOG, vectors_for
from .equations import RAN_OUT, Coordinate, Equations, Flow
from .failures import classify, racing, running_out, too_large
from .methods.base import Method, StepStart
from .runs import Runs, Settings, Status
from .schedule import StepAhead
from .switches import with_time_jumps

_DONE, _NEGATIVE, _NOT_FINITE = 1, 2, 3

# Steps between two looks at the states, which is also when a run can be cancelled.
_STRIDE = 16384

# A state that changes by this many times its size in one step is diverging.
_RACING = 10.0

# Its error, 4e-14, is below that of any fixed step.
EXP_DEGREE = 9

# A time, the length of the steps from there, and their number.
Stretch = tuple[float, float, int]


def _halt(flow: Flow, y: list[Value], lowest: Value, is_done: Value) -> Value:
    is_not_finite = ~equal(total(y) - total(y), 0.0)
    overflows = any_of(value > LARGEST_LOG for value, kind in zip(y, flow.kinds) if kind == Coordinate.LOG)
    return where(lowest < 0.0, _NEGATIVE, where(is_not_finite | overflows, _NOT_FINITE, where(is_done, _DONE, 0)))


def lowest_of(flow: Flow, y: list[Value], so_far: Value) -> Value:
    for value, kind in zip(y, flow.kinds):
        if kind == Coordinate.POSITIVE:
            so_far = lesser(value, so_far)
    return so_far


@traced_once
def _loop(equations: Equations, method: Method) -> Loop:
    """Returns a loop that takes so many `steps` of length `h`. Its result "good" is the steps before the last."""
    flow = equations.flow(False, method.is_implicit)
    n, inputs = len(flow.kinds), Inputs()
    first, p = inputs.rows("y", n), inputs.rows("p", equations.n_parameters)
    start, h, count = map(inputs.one, ("start", "h", "steps"))
    y, (t, taken, good, lowest, longest) = unknowns(n), unknowns(5)
    ahead = StepAhead(flow.schedule, t, y, p)
    step_end = start + (taken + 1.0) * h

    def rates(time: Value, point: list[Value]) -> list[Value]:
        return flow.rates(ahead.inside(time), point, p, EXP_DEGREE, ahead.stretch)

    length = ahead.length_until(lesser(ahead.next_switch, t + longest), step_end - t)
    completes = length >= step_end - t
    end = where(completes, step_end, t + length)
    attempt = method.attempt(StepStart(equations, False, flow, rates, t, y, p, EXP_DEGREE), length)
    new = with_time_jumps(flow, t, end, attempt.y, p)
    is_refused = ahead.overshoots(end)
    counts = (taken, lift(0.0), taken + flag(completes))
    deepest = (lowest, lift(0.0), lowest_of(flow, new, lowest))
    updates = [*zip(y, first, new), (t, start, end), counts, (good, lift(0.0), taken), deepest]
    carried: Carried = [
        *((variable, initial, where(is_refused, variable, update)) for variable, initial, update in updates),
        (longest, math.inf, where(is_refused, length * 0.5, math.inf)),
    ]
    halt = _halt(flow, y, lowest, taken >= count)
    results: Results = {"y": y, "good": good}
    name = f"{method.name} at a fixed step, split at instants"
    return Loop(name, inputs, carried, halt, results, vectors=vectors_for(n))


def _explain(runs: Runs, loop: Loop, points: Array, start: float, h: float, count: int) -> None:
    """Repeats failed runs a step at a time, to find when and why they failed."""
    y, p = runs.y[:, points], take(runs.p, points)
    given: Arguments = {"y": y, "p": p, "start": start, "h": h, "steps": count}
    failure = loop(given, len(points))
    good = failure.results["good"]
    last = np.where(good > 0, loop({**given, "steps": good}, len(points)).results["y"], y)
    flow = runs.equations.flow()
    runs.t[points] = start + good * h
    rates = flow.rates.evaluate(runs.t[points], last, p)
    is_negative = flow.is_of_kind(Coordinate.POSITIVE) & (failure.results["y"] < 0)
    ran_out = is_negative | running_out(flow, last, rates, h)
    status = classify(
        is_too_large=too_large(flow, last),
        is_undefined=np.isnan(rates).any(axis=0),
        has_run_out=ran_out.any(axis=0) | (failure.halt == _NEGATIVE),
        is_racing=racing(flow, np.abs(last), rates, h, _RACING),
    )
    runs.y[:, points] = np.where(ran_out, RAN_OUT, last)
    # With no other sign, a stage within the step gave no number.
    runs.status[points] = np.where(status == Status.OK, Status.INVALID, status)


def _take_steps(runs: Runs, loop: Loop, start: float, h: float, count: int) -> None:
    points = np.flatnonzero(runs.status == Status.OK)
    given: Arguments = {"y": runs.y[:, points], "p": take(runs.p, points), "start": start, "h": h, "steps": count}
    outcome = loop(given, len(points))
    if (failed := outcome.halt != _DONE).any():
        _explain(runs, loop, points[failed], start, h, count)
    runs.y[:, points] = np.where(failed, runs.y[:, points], outcome.results["y"])
    runs.steps[points] += count
    runs.busy_steps += count * len(points)
    runs.operations += count * len(points) * loop.step_cost
    runs.lane_steps += outcome.lane_steps


def stretches(targets: Array, settings: Settings) -> Iterator[list[Stretch]]:
    """Yields, for each target, the calls of a loop that lead there.

    Where `dt` does not divide the time to a target, the steps shrink to fit.
    """
    assert settings.dt is not None
    for now, target in itertools.pairwise([0.0, *targets.tolist()]):
        count = math.ceil((target - now) / settings.dt * (1 - 1e-10))
        h = (target - now) / max(count, 1)
        yield [(now + done * h, h, min(_STRIDE, count - done)) for done in range(0, count, _STRIDE)]


def advance_fixed(runs: Runs, targets: Array, settings: Settings) -> Array:
    """Advances the runs from time zero, and returns their values by row, target and point."""
    loop = _loop(runs.equations, settings.solver)
    series = np.full((len(runs.y), len(targets), len(runs.t)), np.nan)
    for sample, calls in enumerate(stretches(targets, settings)):
        with np.errstate(all="ignore"):
            for call in calls:
                _take_steps(runs, loop, *call)
        ok = runs.status == Status.OK
        runs.t[ok] = targets[sample]
        series[:, sample] = np.where(ok, runs.values(), np.nan)
    runs.h[:] = settings.dt
    return series
