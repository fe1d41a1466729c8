"""The stepping loop, in which each lane controls its own step."""

import enum
import math

from ..compiler.elementary import rough_exp2, rough_log2, rough_reciprocal, rough_sqrt
from ..compiler.program import Loop, Results, traced_once
from ..compiler.schedule import Carried
from ..compiler.target import host
from ..compiler.trace import (
    Inputs,
    Value,
    all_of,
    any_of,
    dot,
    equal,
    flag,
    greater,
    largest,
    lesser,
    lift,
    unknown,
    unknowns,
    where,
)
from .bound import LINEAR, carried_bound
from .conditions import located_share
from .equations import Equations, Flow, Kind
from .events import TALLY_ROWS, counted, fire, tallied
from .methods import Attempt, Rates, error_order, explicit_step, rosenbrock_step
from .step import Monitor, Step
from .stops import Stops
from .switches import add_threshold_jumps, allowed_share, up_to_layers, with_time_jumps
from .tableaus import TABLEAUS
from .taylor import taylor_step

# No step takes a non-negative state down through this level. It is about to reach zero or to underflow.
WALL = 1e-200

# The shortest step, as shares of the present time and of the span.
SHORTEST = 2e-15, 1e-40

# Steps below this share of the span may take a state up from zero unchecked.
_NEWBORN_STEP = 1e-9

# A state that a threshold has just switched on is held to the size that it will have after this share of the span.
_SWITCHED_ON = 1e-6

# Rounding makes the rates in a thin layer rough, so no tolerance is below this share of its width.
_FINEST_IN_A_LAYER = 0.05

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

# At the tolerances past this degree, the rounding of time counts, so steps are made to fit it.
_ROUNDING_DEGREE = 7

# A signed state is held to its own size, down to this share of its peak; below it lies rounding noise.
_PEAK_SHARE = {Kind.SIGNED: 1e-6, Kind.TANGENT: 1e-3}

# A run rests if a step bends by less than this many tolerances, and by no more than the second share. The halt pays
# if so many such steps are left.
_QUIET, _LARGEST_BEND, _RESTFUL_STEPS = 3.0, 3e-4, 25.0

# Below this squared error, steps are still growing.
_GROWING = 1e-4


class Halt(enum.IntEnum):
    ARRIVED = 1
    STUCK = 2
    OUT_OF_STEPS = 3
    RESTING = 4
    UNBOUNDED = 5
    FAILED = 6  # in an event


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
        return explicit_step(TABLEAUS[method], rates, t, y, h)
    kinds = equations.flow(in_logs, True).kinds
    sizes = [lift(1.0) if kind == Kind.LOG else abs(y_i) for kind, y_i in zip(kinds, y)]
    return rosenbrock_step(rates, equations.flow_jacobian(in_logs, True).keyed(t, y, p), t, y, h, sizes)


def vectors_for(size: int) -> int:
    """Small systems need several vectors in flight to fill the pipeline; large ones would only spill."""
    # AMD's 512-bit units take half as many instructions a cycle, so fewer chains fill them.
    is_half_rate = host().width == 8 and host().cpu == "znver4"
    return 2 if size <= (4 if is_half_rate else 12) else 1


def _weights(step: Step, attempt: Attempt, span: Value, rtol: Value) -> list[Value]:
    """Errors are relative for every state, however small."""
    # A state that rises from zero has no size to hold it to, and may take one very short step unchecked.
    newborn = where(step.h < span * _NEWBORN_STEP, 1e250, 1e-250)
    weights = []
    for i, (kind, old, new) in enumerate(zip(step.flow.kinds, step.y, attempt.y)):
        if kind == Kind.LOG:
            weights.append(lift(_LOG_WEIGHT if attempt.coarse_error else 1.0))
            continue
        size = abs(new) + (old if kind == Kind.POSITIVE else abs(old) + step.peak[i] * _PEAK_SHARE[kind])
        if step.flow.crossings.keys:
            size += abs(new - old) * (span * _SWITCHED_ON) * rough_reciprocal(step.h)
        if attempt.noise:
            size += attempt.noise[i] * (1.0 / rtol)
        weights.append(rough_reciprocal(where(equal(old, 0.0), newborn, 1e-250) + size))
    return weights


def _squared_error(step: Step, attempt: Attempt, weights: list[Value], rtol: Value) -> Value:
    """The error as a multiple of the tolerance. Also notes each state's own in `step.errors`."""

    def squared(errors: list[Value]) -> Value:
        scaled = [error * weight for error, weight in zip(errors, weights)]
        return dot(scaled, scaled)

    error, length = squared(attempt.error), attempt.unit
    if attempt.coarse_error and step.flow.smooth:
        tempering = error / (error + squared(attempt.coarse_error) * _COARSE_SHARE + 1e-300)
        error, length = error * tempering, length * rough_sqrt(tempering)
    step.errors = [abs(own * length) for own in attempt.error]
    unit = attempt.unit * (1.0 / rtol)
    return error * (unit * unit)


def _is_quiet(step: Step, attempt: Attempt, weights: list[Value], rtol: Value) -> Value:
    """The step is all but straight, and no species is on its way up."""
    moves = [new - old for old, new in zip(step.y, attempt.y)]
    bends = [(move - step.h * slope) * weight for move, slope, weight in zip(moves, attempt.slope, weights)]
    rises = [move for move, kind in zip(moves, step.flow.kinds) if kind == Kind.LOG]
    limit = lesser(rtol * _QUIET, _LARGEST_BEND)
    return all_of([dot(bends, bends) < limit * limit, *([largest(rises) < limit] if rises else [])])


def _out_of_bounds(kinds: tuple[Kind, ...], y: list[Value], new: list[Value]) -> Value:
    return any_of(
        b > LARGEST_LOG if kind == Kind.LOG else b < lesser(a, WALL)
        for kind, a, b in zip(kinds, y, new)
        if kind in (Kind.LOG, Kind.POSITIVE)
    )


def peaked(flow: Flow) -> list[int]:
    return [i for i, kind in enumerate(flow.kinds) if kind in _PEAK_SHARE]


@traced_once
def stepper(
    equations: Equations, in_logs: bool, method: str, degree: int, monitor: Monitor | None, bounded: bool = False
) -> Loop:
    """Steps until a target, or the time `until`, or a `budget` of steps; or until it rests, well before `rest_by`.

    If `bounded`, it carries a bound of the errors, and halts when that is of no more use.
    """
    flow = equations.flow(in_logs, method == "rosenbrock")
    n, tracked, inputs = len(flow.kinds), peaked(flow), Inputs()
    first_y, first_peaks = inputs.rows("y", n), inputs.rows("peaks", len(tracked))
    first_memory, p = inputs.rows("memory", monitor.size if monitor else 0), inputs.rows("p", equations.n_parameters)
    first_t, first_h, budget, span, rtol = map(inputs.one, ("t", "h", "budget", "span", "rtol"))
    max_step, reach, until = map(inputs.one, ("max_step", "reach", "until"))
    stride, rest_by = map(inputs.one, ("stride", "rest_by"))
    first_bound = inputs.rows("bound", (n + 1) * bounded)
    y, peaks, memory, bound = (unknowns(len(rows)) for rows in (first_y, first_peaks, first_memory, first_bound))
    (t, h, steps, last_level, last_interval, resting), shared_target = unknowns(6), unknown()
    target = lesser(shared_target, until)

    first_tally = inputs.rows("tally", TALLY_ROWS * len(counted(flow)))
    tally, status = unknowns(len(first_tally)), unknown()
    first_since = inputs.rows("since", 1 if flow.events else 0)
    since = unknowns(len(first_since))
    stops = Stops(flow, t, y, p, since[0] if since else lift(-math.inf), target)

    def rates(time: Value, point: list[Value]) -> list[Value]:
        return flow.rates(stops.ahead.inside(time), point, p, degree, stops.ahead.stretch)

    def after(share: Value) -> list[Value]:
        if attempt.within and flow.smooth:
            return attempt.within(share)
        return attempt_step(equations, in_logs, method, rates, t, y, length * share, p).y

    limit = lesser(stops.longest_step, max_step)
    interval = greater(last_interval, limit)
    length = lesser(h, lesser(limit, interval * stride))
    if layer := equations.layer if method == "rosenbrock" and flow.crossings.keys else 0.0:
        rtol = greater(rtol, layer * _FINEST_IN_A_LAYER)
        length = up_to_layers(flow, t, y, p, rates(t, y), length, layer)
    if degree > _ROUNDING_DEGREE:
        length = where(length < limit, greater((t + length) - t, length * 0.5), length)
    length = stops.trial_length(length)
    peak = [peaks[tracked.index(i)] if i in tracked else lift(0.0) for i in range(n)]
    if method == "taylor":
        floors = [own * _PEAK_SHARE.get(kind, 0.0) for own, kind in zip(peak, flow.kinds)]
        attempt, share = taylor_step(flow, t, y, p, length, floors, rtol, degree)
        length *= share
    else:
        attempt = attempt_step(equations, in_logs, method, rates, t, y, length, p)
    next_t = stops.end_of(length)
    step = Step(
        flow=flow,
        stretch=stops.ahead.stretch,
        moments=stops.moments(next_t),
        after=after,
        p=p,
        start=inputs.rows("start", n),
        exp_degree=degree,
        t=t,
        h=length,
        y=y,
        new=list(attempt.y),
        peak=peak,
        errors=[],
        error=rtol,
        is_held=length >= limit,
    )
    weights = _weights(step, attempt, span, rtol)
    error = where(_out_of_bounds(flow.kinds, y, attempt.y), 1e30, _squared_error(step, attempt, weights, rtol))
    error = stops.if_it_moves(error, lift(0.0))
    accepted, step.error = error <= 1.0, rough_sqrt(error) * rtol
    allowed = allowed_share(step, span, reach, layer) if flow.crossings.keys else lift(1.0)
    if any(event.level_numbers for event in flow.events):
        slopes = attempt.slope, rates(t + length, attempt.y)
        allowed = lesser(located_share(step, slopes, span, reach), allowed)
    if flow.schedule.curved_sides.keys:
        allowed = where(stops.ahead.overshoots(t + length), lesser(allowed, 0.5), allowed)
    if allowed.number is None:
        allowed = stops.if_it_moves(allowed, lift(1.0))
        accepted &= allowed >= 1.0
    step.new = [stops.if_it_moves(new, old) for old, new in zip(y, step.new)]
    add_threshold_jumps(step)
    step.new = with_time_jumps(flow, t, next_t, step.new, p)
    remembered = monitor.update(step, memory) if monitor else []

    level = rough_log2(error) * (0.5 / error_order(method))
    change = where(accepted, last_level * _LAST_GAIN - level * _GAIN, -level) - _SAFETY
    proposal = length * rough_exp2(lesser(greater(change, _MOST_SHRINKING), _MOST_GROWTH))
    if allowed.number is None:
        proposal = where(allowed < 1.0, lesser(proposal, length * greater(allowed, 1e-3)), proposal)
    next_h = where(accepted & (length < h), greater(h, proposal), proposal)
    if method == "taylor":  # which shortens its own steps
        next_h = where(accepted, where(share < 1.0, length * 3.0, greater(h, length * 4.0)), proposal)
    updates = []
    if flow.events:
        arrival = stops.arrival(next_t, step.new)
        firing = fire(flow, arrival, p)
        step.new = firing.marked_states
        updates = [*zip(tally, first_tally, tallied(flow, tally, firing, next_t)), (status, lift(0.0), firing.status)]
        updates.append((since[0], first_since[0], arrival.moments.end.early))
    updates += [
        *zip(y, first_y, step.new),
        *zip(peaks, first_peaks, (greater(step.peak[i], abs(step.new[i])) for i in tracked)),
        *zip(memory, first_memory, remembered),
        *zip(bound, first_bound, carried_bound(equations.flow_jacobian(), step, bound, weights) if bounded else []),
        (t, first_t, next_t),
    ]
    advances = accepted & (t < target)
    rests = advances & (error > _GROWING) & (next_t + length * _RESTFUL_STEPS < rest_by)
    carried: Carried = [
        (resting, 0.0, lift(0.0) if method == "rosenbrock" else flag(rests & _is_quiet(step, attempt, weights, rtol))),
        *((variable, first, where(advances, update, variable)) for variable, first, update in updates),
        (h, first_h, next_h),
        (last_interval, 0.0, where(length < limit, interval, 0.0)),
        (steps, 0.0, steps + 1.0),
        (last_level, 0.0, where(accepted, greater(level, _LEAST_LEVEL), last_level)),
    ]
    halt = where(h < t * SHORTEST[0] + span * SHORTEST[1], Halt.STUCK, where(steps >= budget, Halt.OUT_OF_STEPS, 0))
    if bounded:
        halt = where(bound[-1] < LINEAR, halt, Halt.UNBOUNDED)
    halt = where(t >= target, Halt.ARRIVED, where(resting > 0.0, Halt.RESTING, halt))
    results: Results = {
        "y": y,
        "peaks": peaks,
        "memory": memory,
        "bound": bound,
        "tally": tally,
        "t": t,
        "since": since,
        "h": h,
        "steps": steps,
    }
    if flow.events:
        halt, results = where(status > 0.0, Halt.FAILED, halt), {**results, "status": status}
    return Loop(f"{method} with step control", inputs, carried, halt, results, shared_target, vectors_for(n))
