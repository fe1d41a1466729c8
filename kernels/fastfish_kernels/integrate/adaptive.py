"""The stepping loop, in which each lane controls its own step."""

import enum
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ..equations import LAYER, Equations, Flow, Kind
from ..lanes.elementary import rough_exp2, rough_log2, rough_reciprocal
from ..lanes.program import Carried, Loop
from ..lanes.value import (
    Value,
    any_of,
    dot,
    equal,
    greater,
    lesser,
    lift,
    unequal,
    unknowns,
    where,
)
from ..native.target import host
from .methods import Attempt, Rates, error_order, explicit_step, rosenbrock_step, tableau

# No step takes a non-negative state down through this level. It is about to reach zero or to underflow.
WALL = 1e-200

# The shortest step, as shares of the present time and of the span.
SHORTEST = 2e-15, 1e-40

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
    return next((degree for degree, error in ((5, 2e-7), (7, 1e-10), (9, 4e-14)) if 10 * error < rtol), 10)


def attempt_step(
    equations: Equations,
    deep: bool,
    method: str,
    rates: Rates,
    t: Value,
    y: list[Value],
    h: Value,
    p: list[Value],
) -> Attempt:
    if method != "rosenbrock":
        return explicit_step(tableau(method), rates, t, y, h)
    kinds = equations.flow(deep, True).kinds
    sizes = [lift(1.0) if kind == Kind.LOG else abs(y_i) for kind, y_i in zip(kinds, y)]
    return rosenbrock_step(rates, equations.flow_jacobian(deep, True).keyed(t, y, p), t, y, h, sizes)


def vectors_for(size: int) -> int:
    """Small systems need several vectors in flight to fill the pipeline; large ones would only spill."""
    # AMD's 512-bit units take half as many instructions a cycle, so fewer chains fill them.
    is_half_rate = host().width == 8 and host().cpu == "znver4"
    return 2 if size <= (4 if is_half_rate else 12) else 1


def _within_horizon(flow: Flow, t: Value, y: list[Value], p: list[Value], span: Value, h: Value) -> Value:
    """Shortens a step that could pass over a season or a pulse unseen. A switch gets a tiny step of its own."""
    gap = t * 2e-14 + span * 1e-18
    for (kind, _), time in flow.horizon.keyed(t, y, p).items():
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
        leaps = ((old < 0.0) & (new > 0.0) | (old > 0.0) & (new < 0.0)) & (move > allowed) & (step.h > span * 1e-10)
        share = lesser(where(leaps, greater(abs(old) * 0.95, allowed * 0.5) / move, 1.0), share)
    return share


def _squared_error(step: Step, attempt: Attempt, span: Value, rtol: Value) -> Value:
    """The error as a multiple of the tolerance. It is relative for every state, however small."""
    # A state that rises from zero has no size to hold it to, and may take one very short step unchecked.
    newborn = where(step.h < span * 1e-9, 1e250, 1e-250)
    weights = []
    for i, (kind, old, new) in enumerate(zip(step.flow.kinds, step.y, attempt.y)):
        if kind == Kind.LOG:
            # With DOP853, this balance against the other states takes the fewest steps for a given error.
            weights.append(lift(0.25 if attempt.coarse_error else 1.0))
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
        error *= error / (error + squared(attempt.coarse_error) * 0.01 + 1e-300)
    unit = attempt.unit * (1.0 / rtol)
    return error * (unit * unit)


def _out_of_bounds(kinds: tuple[Kind, ...], y: list[Value], new: list[Value]) -> Value:
    return any_of(
        b > 700.0 if kind == Kind.LOG else b < lesser(a, WALL)
        for kind, a, b in zip(kinds, y, new)
        if kind in (Kind.LOG, Kind.POSITIVE)
    )


def peaked(flow: Flow) -> list[int]:
    return [i for i, kind in enumerate(flow.kinds) if kind in _PEAK_SHARE]


@functools.lru_cache(maxsize=128)
def stepper(equations: Equations, deep: bool, method: str, degree: int, monitor: Monitor | None) -> Loop:
    """Inputs: y, peaks, memory, t, h, parameters, budget, span, rtol, max_step, reach, and a time to stop at.

    Results: the first five, and the steps taken.
    """
    flow = equations.flow(deep, method == "rosenbrock")
    n, tracked = len(flow.kinds), peaked(flow)
    first = unknowns(n + len(tracked) + (monitor.size if monitor else 0) + 2)
    p, (budget, span, rtol, max_step, reach, until) = unknowns(equations.n_parameters), unknowns(6)
    variables, (steps, last_level, shared_target) = unknowns(len(first)), unknowns(3)
    target = lesser(shared_target, until)
    y, memory, (t, h) = variables[:n], variables[n + len(tracked) : -2], variables[-2:]
    peak = [variables[n + tracked.index(i)] if i in tracked else lift(0.0) for i in range(n)]

    def rates(time: Value, point: list[Value]) -> list[Value]:
        return flow.rates(time, point, p, degree)

    room = greater(target - t, 1e-200)
    length = _within_horizon(flow, t, y, p, span, lesser(h, lesser(room, max_step)))
    attempt = attempt_step(equations, deep, method, rates, t, y, length, p)

    def after(share: Value) -> list[Value]:
        return attempt_step(equations, deep, method, rates, t, y, length * share, p).y

    step = Step(flow, after, p, degree, t, length, y, list(attempt.y), list(peak))
    error = where(_out_of_bounds(flow.kinds, y, attempt.y), 1e30, _squared_error(step, attempt, span, rtol))
    accepted = error <= 1.0
    if flow.crossings.keys:
        allowed = _short_of_thresholds(step, span, LAYER / 2 if method == "rosenbrock" else reach)
        accepted &= allowed >= 1.0
    _add_jumps(step)
    remembered = monitor.update(step, memory) if monitor else []

    # Proportional-integral control, on logarithms. It keeps a step at the edge of stability from chattering.
    level = rough_log2(error) * (0.5 / error_order(method))
    change = lesser(greater(where(accepted, last_level * 0.35 - level * 0.7, -level) - 0.2, -2.3), 2.0)
    proposal = length * rough_exp2(change)
    if flow.crossings.keys:
        proposal = where(allowed < 1.0, lesser(proposal, length * greater(allowed, 1e-3)), proposal)
    next_h = where(accepted & (length < h), greater(h, proposal), proposal)
    next_t = where(length >= room, target, t + length)
    updates = [*step.new, *(greater(step.peak[i], abs(step.new[i])) for i in tracked), *remembered, next_t]
    moves = accepted & (t < target)
    following = [*(where(moves, a, b) for a, b in zip(updates, variables)), next_h]
    carried: Carried = [
        *zip(variables, first, following),
        (steps, 0.0, steps + 1.0),
        (last_level, 0.0, where(accepted, greater(level, -2.0), last_level)),
    ]
    halt = where(h < t * SHORTEST[0] + span * SHORTEST[1], Halt.STUCK, where(steps >= budget, Halt.OUT_OF_STEPS, 0))
    inputs, halt = [*first, *p, budget, span, rtol, max_step, reach, until], where(t >= target, Halt.ARRIVED, halt)
    return Loop(inputs, carried, halt, [*variables, steps], shared_target, vectors_for(n))
