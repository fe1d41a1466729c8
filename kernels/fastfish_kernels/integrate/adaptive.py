"""The stepping loop, in which each lane controls its own step."""

import enum
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ..compiler.elementary import rough_exp2, rough_log2, rough_reciprocal
from ..compiler.program import Loop, Results
from ..compiler.schedule import Carried
from ..compiler.target import host
from ..compiler.trace import (
    Inputs,
    Value,
    any_of,
    dot,
    equal,
    greater,
    lesser,
    lift,
    unequal,
    unknown,
    unknowns,
    where,
)
from .equations import LAYER, Equations, Flow, Kind
from .methods import Attempt, Rates, error_order, explicit_step, rosenbrock_step, tableau

# No step takes a non-negative state down through this level. It is about to reach zero or to underflow.
WALL = 1e-200

# The shortest step, as shares of the present time and of the span.
SHORTEST = 2e-15, 1e-40

# A step stops this far before a switch in time: well above the rounding of t, and of the span at t = 0.
_SWITCH_GAP = 2e-14, 1e-18

# Steps below these shares of the span may pass a level that itself jumps, and may take a state up from zero unchecked.
_JUMPING_STEP, _NEWBORN_STEP = 1e-10, 1e-9

# A step that would leap a threshold is cut to this share of the way there, so that it falls short.
_APPROACH = 0.95

# The exponential of a logarithm above this is about to overflow.
LARGEST_LOG = 700.0

# The weight of a logarithm's error in DOP853. Measured: it takes the fewest steps for a given error.
_LOG_WEIGHT = 0.25

# DOP853 tempers its error estimate by this share of the coarse one (Hairer, Nørsett and Wanner, II.10).
_COARSE_SHARE = 0.01

# Step control, in powers of two. The gains are near Gustafsson's 0.7 and 0.4, which keep a step at the edge of
# stability from chattering. The safety factor is 0.87, and a step shrinks at most fivefold and grows at most fourfold.
_GAIN, _LAST_GAIN = 0.7, 0.35
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.2, -2.3, 2.0

# An error far below the tolerance says little of the next step, so it is remembered as no less than this.
_LEAST_LEVEL = -2.0

# The error of `quick_exp` for each degree.
_EXP_ERRORS = {5: 2e-7, 7: 1e-10, 9: 4e-14}

# A signed state is held to its own size, down to this share of its peak; below it lies rounding noise.
_PEAK_SHARE = {Kind.SIGNED: 1e-6, Kind.TANGENT: 1e-3}


class Halt(enum.IntEnum):
    ARRIVED = 1
    STUCK = 2
    OUT_OF_STEPS = 3


@dataclass
class Step:
    flow: Flow
    after: Callable[[Value], list[Value]]  # the state after a share of the step
    p: list[Value]
    exp_degree: int
    t: Value
    h: Value
    y: list[Value]
    new: list[Value]
    peak: list[Value]


class Monitor(Protocol):
    """Reduces a run as it goes, into `size` rows of memory."""

    @property
    def size(self) -> int: ...

    def __hash__(self) -> int: ...

    def update(self, step: Step, memory: list[Value]) -> list[Value]:
        """The memory after a step. It may rescale tangents in `step.new` and `step.peak`."""
        ...


def exp_degree(rtol: float) -> int:
    """The least degree for which the error of `quick_exp` stays well below the tolerance."""
    return next((degree for degree, error in _EXP_ERRORS.items() if 10 * error < rtol), 10)


def attempt_step(
    equations: Equations,
    in_logs: bool,
    method: str,
    rates: Rates,
    t: Value,
    y: list[Value],
    h: Value,
    p: list[Value],
) -> Attempt:
    if method != "rosenbrock":
        return explicit_step(tableau(method), rates, t, y, h)
    kinds = equations.flow(in_logs, True).kinds
    sizes = [lift(1.0) if kind == Kind.LOG else abs(y_i) for kind, y_i in zip(kinds, y)]
    return rosenbrock_step(rates, equations.flow_jacobian(in_logs, True).keyed(t, y, p), t, y, h, sizes)


def vectors_for(size: int) -> int:
    """Small systems need several vectors in flight to fill the pipeline; large ones would only spill."""
    # AMD's 512-bit units take half as many instructions a cycle, so fewer chains fill them.
    is_half_rate = host().width == 8 and host().cpu == "znver4"
    return 2 if size <= (4 if is_half_rate else 12) else 1


def _within_limits(flow: Flow, t: Value, y: list[Value], p: list[Value], span: Value, h: Value) -> Value:
    """Shortens a step that could pass over a season or a pulse unseen. A switch gets a tiny step of its own."""
    gap = t * _SWITCH_GAP[0] + span * _SWITCH_GAP[1]
    for (kind, _), time in flow.step_limits.keyed(t, y, p).items():
        if kind == "switch":
            time = where(time >= 0.0, where(time > gap * 2.0, time - gap, gap * 3.0), h)
        h = lesser(time, h)
    return h


def _add_jumps(step: Step) -> None:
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


def _short_of_thresholds(step: Step, span: Value, reach: Value | float) -> Value:
    """The share of this step that may be taken. One that leapt a threshold could pass a narrow window unseen."""
    before = step.flow.crossings.keyed(step.t, step.y, step.p)
    after = step.flow.crossings.keyed(step.t + step.h, step.new, step.p)
    share = lift(1.0)
    for k in range(len(before) // 2):
        old, new = before["level", k], after["level", k]
        move, allowed = abs(new - old), before["size", k] * reach
        # A level that itself jumps can only be passed by a step that is short in time.
        leaps = (
            ((old < 0.0) & (new > 0.0) | (old > 0.0) & (new < 0.0)) & (move > allowed) & (step.h > span * _JUMPING_STEP)
        )
        share = lesser(where(leaps, greater(abs(old) * _APPROACH, allowed * 0.5) / move, 1.0), share)
    return share


def _squared_error(step: Step, attempt: Attempt, span: Value, rtol: Value) -> Value:
    """The error as a multiple of the tolerance. It is relative for every state, however small."""
    # A state that rises from zero has no size to hold it to, and may take one very short step unchecked.
    newborn = where(step.h < span * _NEWBORN_STEP, 1e250, 1e-250)
    weights = []
    for i, (kind, old, new) in enumerate(zip(step.flow.kinds, step.y, attempt.y)):
        if kind == Kind.LOG:
            weights.append(lift(_LOG_WEIGHT if attempt.coarse_error else 1.0))
            continue
        size = abs(new) + (old if kind == Kind.POSITIVE else abs(old) + step.peak[i] * _PEAK_SHARE[kind])
        if attempt.noise:
            size += attempt.noise[i] * (1.0 / rtol)
        weights.append(rough_reciprocal(where(equal(old, 0.0), newborn, 1e-250) + size))

    def squared(errors: list[Value]) -> Value:
        scaled = [error * weight for error, weight in zip(errors, weights)]
        return dot(scaled, scaled)

    error = squared(attempt.error)
    if attempt.coarse_error and step.flow.smooth:
        error *= error / (error + squared(attempt.coarse_error) * _COARSE_SHARE + 1e-300)
    unit = attempt.unit * (1.0 / rtol)
    return error * (unit * unit)


def _out_of_bounds(kinds: tuple[Kind, ...], y: list[Value], new: list[Value]) -> Value:
    return any_of(
        b > LARGEST_LOG if kind == Kind.LOG else b < lesser(a, WALL)
        for kind, a, b in zip(kinds, y, new)
        if kind in (Kind.LOG, Kind.POSITIVE)
    )


def peaked(flow: Flow) -> list[int]:
    return [i for i, kind in enumerate(flow.kinds) if kind in _PEAK_SHARE]


@functools.lru_cache(maxsize=128)
def stepper(equations: Equations, in_logs: bool, method: str, degree: int, monitor: Monitor | None) -> Loop:
    """Steps until a target, or the time `until`, or a `budget` of steps."""
    flow = equations.flow(in_logs, method == "rosenbrock")
    n, tracked, inputs = len(flow.kinds), peaked(flow), Inputs()
    first_y, first_peaks = inputs.rows("y", n), inputs.rows("peaks", len(tracked))
    first_memory, p = inputs.rows("memory", monitor.size if monitor else 0), inputs.rows("p", equations.n_parameters)
    first_t, first_h, budget, span, rtol = map(inputs.one, ("t", "h", "budget", "span", "rtol"))
    max_step, reach, until = map(inputs.one, ("max_step", "reach", "until"))
    y, peaks, memory = unknowns(n), unknowns(len(tracked)), unknowns(len(first_memory))
    (t, h, steps, last_level), shared_target = unknowns(4), unknown()
    target = lesser(shared_target, until)

    def rates(time: Value, point: list[Value]) -> list[Value]:
        return flow.rates(time, point, p, degree)

    def after(share: Value) -> list[Value]:
        return attempt_step(equations, in_logs, method, rates, t, y, length * share, p).y

    room = greater(target - t, 1e-200)
    length = _within_limits(flow, t, y, p, span, lesser(h, lesser(room, max_step)))
    attempt = attempt_step(equations, in_logs, method, rates, t, y, length, p)
    peak = [peaks[tracked.index(i)] if i in tracked else lift(0.0) for i in range(n)]
    step = Step(flow, after, p, degree, t, length, y, list(attempt.y), peak)
    error = where(_out_of_bounds(flow.kinds, y, attempt.y), 1e30, _squared_error(step, attempt, span, rtol))
    accepted = error <= 1.0
    if flow.crossings.keys:
        allowed = _short_of_thresholds(step, span, LAYER / 2 if method == "rosenbrock" else reach)
        accepted &= allowed >= 1.0
    _add_jumps(step)
    remembered = monitor.update(step, memory) if monitor else []

    level = rough_log2(error) * (0.5 / error_order(method))
    change = where(accepted, last_level * _LAST_GAIN - level * _GAIN, -level) - _SAFETY
    proposal = length * rough_exp2(lesser(greater(change, _MOST_SHRINKING), _MOST_GROWTH))
    if flow.crossings.keys:
        proposal = where(allowed < 1.0, lesser(proposal, length * greater(allowed, 1e-3)), proposal)
    next_h = where(accepted & (length < h), greater(h, proposal), proposal)
    next_t = where(length >= room, target, t + length)
    updates = [
        *zip(y, first_y, step.new),
        *zip(peaks, first_peaks, (greater(step.peak[i], abs(step.new[i])) for i in tracked)),
        *zip(memory, first_memory, remembered),
        (t, first_t, next_t),
    ]
    advances = accepted & (t < target)
    carried: Carried = [
        *((variable, first, where(advances, update, variable)) for variable, first, update in updates),
        (h, first_h, next_h),
        (steps, 0.0, steps + 1.0),
        (last_level, 0.0, where(accepted, greater(level, _LEAST_LEVEL), last_level)),
    ]
    halt = where(h < t * SHORTEST[0] + span * SHORTEST[1], Halt.STUCK, where(steps >= budget, Halt.OUT_OF_STEPS, 0))
    halt = where(t >= target, Halt.ARRIVED, halt)
    results: Results = {"y": y, "peaks": peaks, "memory": memory, "t": t, "h": h, "steps": steps}
    return Loop(f"{method} with step control", inputs, carried, halt, results, shared_target, vectors_for(n))
