"""The stepping loop, in which each lane controls the length of its steps.

It joins a method, the error norm, the step controller and the events. All of them are traced into one program.
"""

import math
from dataclasses import dataclass

from ..codes import Code
from ..compiler.elementary import rough_sqrt
from ..compiler.program import Loop, Results, traced_once
from ..compiler.schedule import Carried
from ..compiler.target import host
from ..compiler.trace import Inputs, Value, any_of, flag, greater, lesser, lift, single, unknown, unknowns, where
from .bound import LINEAR, carried_bound
from .conditions import located_share
from .controller import StepController
from .equations import Coordinate, Equations
from .error_norm import ErrorNorm, floors, rows_with_peaks
from .events import TALLY_ROWS, counted, fire, tallied
from .methods.base import Attempt, Method, StepStart, Tolerance
from .step import Monitor, Step
from .stops import Stops
from .switches import add_threshold_jumps, allowed_share, up_to_layers, with_time_jumps

# No step takes a non-negative state down through this level. It is about to reach zero or to underflow.
LEAST_PLAIN_VALUE = 1e-200

# The shortest step, as shares of the present time and of the span.
SHORTEST = 2e-15, 1e-40

# Rounding makes the rates in a thin layer rough, so no tolerance is below this share of its width.
_FINEST_IN_A_LAYER = 0.05

# The exponential of a logarithm above this is about to overflow.
LARGEST_LOG = 700.0

# The error of `quick_exp` for some degrees. At degree 10 it is that of rounding.
_EXP_ERRORS = {5: 2e-7, 6: 5e-9}

# At the tolerances past this degree, the rounding of time counts, so steps are made to fit it.
_ROUNDING_DEGREE = 7

# Halting a run that is at rest pays if so many of its steps are left.
_STEPS_WORTH_A_HALT = 25.0

# Below this squared error, steps are still growing.
_GROWING = 1e-4


class Halt(Code):
    ARRIVED = 1
    STUCK = 2
    OUT_OF_STEPS = 3
    RESTING = 4
    UNBOUNDED = 5
    FAILED = 6  # in an event


def exp_degree(rtol: float) -> int:
    """Returns the least degree for which the error of `quick_exp` stays well below the tolerance."""
    return next((degree for degree, error in _EXP_ERRORS.items() if 10 * error < rtol), 10)


def vectors_for(size: int) -> int:
    """Returns how many vectors to step at once. Small systems need several to fill the pipeline; large ones spill."""
    # AMD's 512-bit units take half as many instructions a cycle, so fewer chains fill them.
    is_half_rate = host().width == 8 and host().cpu == "znver4"
    return 2 if size <= (4 if is_half_rate else 12) else 1


def _out_of_bounds(kinds: tuple[Coordinate, ...], y: list[Value], new: list[Value]) -> Value:
    return any_of(
        b > LARGEST_LOG if kind == Coordinate.LOG else b < lesser(a, LEAST_PLAIN_VALUE)
        for kind, a, b in zip(kinds, y, new)
        if kind in (Coordinate.LOG, Coordinate.POSITIVE)
    )


@dataclass(frozen=True)
class Stepping:
    """What tells one loop for some equations from another."""

    method: Method
    exp_degree: int
    monitor: Monitor | None = None
    in_logs: bool = False  # all non-negative states are logarithms
    is_bounded: bool = False  # it carries a bound of the errors, and halts when that is of no more use
    is_single: bool = False  # all but the time is in single precision


class _Pass:
    """One pass of the loop, as it is traced: a step is tried, judged, and followed by its events."""

    def __init__(self, equations: Equations, stepping: Stepping, row_counts: dict[str, int]) -> None:
        """Declares the inputs. `row_counts` has how many numbers of each kind a run carries from step to step."""
        self.method = method = stepping.method
        self.flow = equations.flow(stepping.in_logs, method.is_implicit)
        self.inputs = inputs = Inputs()
        self.first = {name: inputs.rows(name, count) for name, count in row_counts.items()}
        self.variables = {name: unknowns(count) for name, count in row_counts.items()}
        self.now = dict(self.variables)
        if stepping.is_single:
            self.now |= {name: list(map(single, self.now[name])) for name in ("y", "peaks", "bound")}
        self.controller = StepController(inputs.one("h"), method.error_order)
        self.p = inputs.rows("p", equations.n_parameters)
        self.initial = inputs.rows("start", len(self.flow.kinds))
        self.span, self.rtol, self.reach = map(inputs.one, ("span", "rtol", "reach"))
        self.shared_target, self.last_interval = unknown(), unknown()
        self.target = lesser(self.shared_target, inputs.one("until"))

        (t,), y = self.now["t"], self.now["y"]
        since = self.now["since"][0] if self.flow.events else lift(-math.inf)
        self.stops = Stops(self.flow, t, y, self.p, since, self.target)
        precision = stepping.exp_degree, stepping.is_single
        self.start = StepStart(equations, stepping.in_logs, self.flow, self._rates, t, y, self.p, *precision)
        # An implicit method smooths each threshold over a thin layer of this width.
        self.layer = equations.layer if method.is_implicit and self.flow.crossings.keys else 0.0
        if self.layer:
            self.rtol = greater(self.rtol, self.layer * _FINEST_IN_A_LAYER)
        # The longest step that is allowed now; and the longest since the run last stopped at such a limit.
        self.limit = lesser(self.stops.longest_step, inputs.one("max_step"))
        self.interval = greater(self.last_interval, self.limit)

    def _rates(self, time: Value, y: list[Value]) -> list[Value]:
        ahead = self.stops.ahead
        return self.flow.rates(ahead.inside(time), y, self.p, self.start.exp_degree, ahead.stretch)

    def _trial_length(self, monitor: Monitor | None) -> Value:
        t, y, limit = self.start.t, self.start.y, self.limit
        length = lesser(self.controller.h, lesser(limit, self.interval * self.inputs.one("stride")))
        if monitor and (wanted := monitor.longest_step(t, self.now["memory"])).number != math.inf:
            length = lesser(wanted, length)
        if self.layer:
            length = up_to_layers(self.flow, t, y, self.p, self._rates(t, y), length, self.layer)
        if self.start.exp_degree > _ROUNDING_DEGREE:
            length = where(length < limit, greater((t + length) - t, length * 0.5), length)
        return self.stops.trial_length(length)

    def tried(self, monitor: Monitor | None) -> tuple[Step, Attempt, Value]:
        """Returns the step, the method's account of it, and the time at its end."""
        flow = self.flow
        start = self.start
        length = self._trial_length(monitor)
        peak_of_row = dict(zip(rows_with_peaks(flow), self.now["peaks"]))
        peaks = [peak_of_row.get(row, lift(0.0)) for row in range(len(flow.kinds))]
        attempt = self.method.attempt(start, length, Tolerance(self.rtol, floors(flow, peaks)))
        if attempt.share_taken is not None:
            length *= attempt.share_taken

        def after(share: Value) -> list[Value]:
            if attempt.within and flow.smooth:
                return attempt.within(share)
            return self.method.attempt(start, length * share).y

        end = self.stops.end_of(length)
        step = Step(
            flow=flow,
            stretch=self.stops.ahead.stretch,
            moments=self.stops.moments(end),
            after=after,
            p=self.p,
            start=self.initial,
            exp_degree=start.exp_degree,
            t=start.t,
            h=length,
            y=start.y,
            new=list(attempt.y),
            peak=peaks,
            errors=[],
            error=self.rtol,
            is_held=length >= self.limit,
        )
        return step, attempt, end

    def share_before_crossings(self, step: Step, attempt: Attempt) -> Value:
        """Returns the share of the step that lies before any threshold, level of an event or switch on time."""
        flow = self.flow
        allowed = allowed_share(step, self.span, self.reach, self.layer) if flow.crossings.keys else lift(1.0)
        if any(event.level_numbers for event in flow.events):
            slopes = attempt.slope, self._rates(step.t + step.h, attempt.y)
            allowed = lesser(located_share(step, slopes, self.span, self.reach), allowed)
        if flow.schedule.curved_sides.keys:
            allowed = where(self.stops.ahead.overshoots(step.t + step.h), lesser(allowed, 0.5), allowed)
        return self.stops.if_it_moves(allowed, lift(1.0)) if allowed.number is None else allowed

    def add_jumps(self, step: Step, end: Value) -> None:
        """Changes `step.new` by the jumps that tangents make at thresholds and at switches on time."""
        step.new = [self.stops.if_it_moves(new, old) for old, new in zip(step.y, step.new)]
        add_threshold_jumps(step)
        step.new = with_time_jumps(self.flow, step.t, end, step.new, self.p)

    def after_events(self, y: list[Value], end: Value) -> tuple[dict[str, list[Value]], Value]:
        """Returns the carried numbers that the events at the end of the step change, and the run's status."""
        arrival = self.stops.arrival(end, y)
        firing = fire(self.flow, arrival, self.p)
        tally = tallied(self.flow, self.now["tally"], firing, end)
        return {"y": firing.marked_states, "tally": tally, "since": [arrival.moments.end.early]}, firing.status


@traced_once
def stepper(equations: Equations, stepping: Stepping) -> Loop:
    """Returns a loop that steps until a target, the time `until`, or the end of a `budget` of steps.

    It also halts for a run that comes to rest well before the time `rest_by`.
    """
    method = stepping.method
    monitor = stepping.monitor
    bounded = stepping.is_bounded
    flow = equations.flow(stepping.in_logs, method.is_implicit)
    row_counts = {
        "y": len(flow.kinds),  # first, since the loop records its first results at each target
        "peaks": len(rows_with_peaks(flow)),
        "memory": monitor.size if monitor else 0,
        "bound": len(flow.kinds) + 1 if bounded else 0,
        "tally": TALLY_ROWS * len(counted(flow)),
        "since": 1 if flow.events else 0,
        "t": 1,
    }
    this = _Pass(equations, stepping, row_counts)
    inputs = this.inputs
    now = this.now
    (t,) = this.now["t"]
    h = this.controller.h
    steps, resting, status = unknowns(3)

    step, attempt, end = this.tried(monitor)
    norm = ErrorNorm(step, attempt, this.span, this.rtol)
    squared_error = where(_out_of_bounds(flow.kinds, step.y, attempt.y), 1e30, norm.squared)
    squared_error = this.stops.if_it_moves(squared_error, lift(0.0))
    step.errors = norm.by_state
    step.error = rough_sqrt(squared_error) * this.rtol
    accepted = squared_error <= 1.0
    allowed = this.share_before_crossings(step, attempt)
    if allowed.number is None:
        accepted &= allowed >= 1.0
    advances = accepted & (t < this.target)

    this.add_jumps(step, end)
    memory = monitor.update(step, now["memory"]) if monitor else []
    updated = {"y": step.new, "memory": memory, "t": [end]}
    carried: Carried = []
    if flow.events:
        changed, new_status = this.after_events(step.new, end)
        updated |= changed
        step.new = updated["y"]
        carried = [(status, 0.0, where(advances, new_status, status))]
    updated["peaks"] = [greater(step.peak[i], abs(step.new[i])) for i in rows_with_peaks(flow)]
    if bounded:
        updated["bound"] = carried_bound(equations.flow_jacobian(), step, now["bound"], norm.weights)

    is_far_from_end = end + step.h * _STEPS_WORTH_A_HALT < inputs.one("rest_by")
    rests = advances & (squared_error > _GROWING) & is_far_from_end & norm.is_at_rest()
    carried = [
        (resting, 0.0, lift(0.0) if method.is_implicit else flag(rests)),
        *carried,
        *(
            (variable, first, where(advances, update, variable))
            for name in updated
            for variable, first, update in zip(this.variables[name], this.first[name], updated[name])
        ),
        *this.controller.carried(step.h, squared_error, accepted, allowed, attempt.share_taken),
        (this.last_interval, 0.0, where(step.h < this.limit, this.interval, 0.0)),
        (steps, 0.0, steps + 1.0),
    ]

    # Each reason to halt overrules those above it.
    halt = where(steps >= inputs.one("budget"), Halt.OUT_OF_STEPS, 0)
    halt = where(h < t * SHORTEST[0] + this.span * SHORTEST[1], Halt.STUCK, halt)
    if bounded:
        halt = where(now["bound"][-1] < LINEAR, halt, Halt.UNBOUNDED)
    halt = where(resting > 0.0, Halt.RESTING, halt)
    halt = where(t >= this.target, Halt.ARRIVED, halt)
    results: Results = {**this.variables, "h": h, "steps": steps}
    if flow.events:
        halt = where(status > 0.0, Halt.FAILED, halt)
        results = {**results, "status": status}
    name = f"{method.name} with step control{', in single precision' if stepping.is_single else ''}"
    # A vector of singles has twice the lanes. With yet more, some run would halt at nearly every step.
    vectors = 1 if stepping.is_single else vectors_for(len(flow.kinds))
    return Loop(name, inputs, carried, halt, results, this.shared_target, vectors)
