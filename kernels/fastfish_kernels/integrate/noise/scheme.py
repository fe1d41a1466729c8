"""One step of a written-out flow with noise and its events, for neighbouring replicates of one point."""

import functools
import math
from dataclasses import dataclass

from ...compiler.formulas import Formulas, Moment
from ...compiler.ops import Op
from ...compiler.program import Loop, traced_once
from ...compiler.random import draw
from ...compiler.schedule import Carried
from ...compiler.trace import (
    Inputs,
    Value,
    all_of,
    any_of,
    dot,
    double,
    equal,
    fma,
    greater,
    lesser,
    lift,
    plus,
    single,
    total,
    unknowns,
    where,
)
from ..crossing import Crossing
from ..equations import Coordinate, Diffusion, Equations, FlowEvent
from ..events import TALLY_ROWS, Arrival, Draws, counted, fire, held_before, tallied
from ..runs import Status
from ..schedule import StepMoments
from .grid import TIMES
from .heun import growth, heun_step, log_growth
from .paths import stream_of
from .step_layout import StepLayout

# A state that cannot reach zero is kept above this, should a step be too long for it.
_LEAST = 1e-300

# Its error, 1e-10, is far below any sampling error.
_EXP_DEGREE = 7

# The time of a crossing is known if the noise in a step is below this share of the move across the level.
_SHARP = 0.01

# The vectors take turns of so many operations, as measured to be the quickest.
_TURN_LENGTH = 14
# This is the size of a double.
_BYTES = 8


@dataclass
class _Move:
    """The states at the end of a step, before its events. The dictionaries are by row."""

    y: list[Value]
    slope: list[Value]  # the drift there
    ran_out: dict[int, Value]
    is_held: dict[int, Value]  # at zero
    added: dict[int, Value]  # by holding it there


def _moved(value: Value, time: Value, rate: Value) -> Value:
    """Returns value + time*rate in the precision of the value, and in one instruction if that is single."""
    return fma(time, rate, value) if value.is_single else plus(value, time * rate)


class _NoisyStep:
    def __init__(
        self, layout: StepLayout, y: list[Value], first_y: list[Value], p: list[Value], timing: Value, random: Value
    ) -> None:
        self.layout = layout
        self.flow = layout.flow
        self.diffusion = layout.diffusion
        self.y = y
        # Without events, a state that cannot reach zero is zero only if it began so.
        self.last_set = y if layout.flow.events else first_y
        self.p = p
        self.rounded = single if layout.is_single else lift
        read = Op.BROADCAST if layout.shares_timing else Op.STREAM
        numbers = (Value(read, timing, constant=k) for k in range(layout.n_timing))
        self.times = times = {name: next(numbers) for name in TIMES}
        self.due = {event.number: (next(numbers) > 0.0, times["stop"]) for event in layout.timed}
        within, at_stop = ({table: next(numbers) for table in layout.tables}.__getitem__ for _ in range(2))
        self.stretch = Moment.within_stretch(times["start_late"], within)
        self.moments = StepMoments(
            start=Moment(times["start_early"], times["start_late"], within),
            on_the_way=Moment(times["way_early"], times["start_late"], within),
            end=Moment(times["stop_early"], times["stop_late"], at_stop),
            has_length=times["length"] > 0.0,
        )
        stream = Op.SINGLE_STREAM if layout.is_single else Op.STREAM
        drawn = (Value(stream, random, constant=k) for k in range(layout.n_random))
        self.increments = [next(drawn) for _ in range(self.diffusion.n_sources)]
        self.straying = next(drawn) if layout.has_crossings else lift(0.0)
        self.draws = {(event.number, k): double(next(drawn)) for event in layout.timed for k in range(len(event.draws))}

    def at(self, formulas: Formulas, time: str, y: list[Value]) -> dict[object, Value]:
        moment = self.moments.end if time == "stop" else self.stretch
        return formulas.keyed(self.times[time], y, self.p, _EXP_DEGREE, moment)

    def feasible(self, y: list[Value]) -> list[Value]:
        kinds = self.flow.kinds
        return [greater(0.0, value) if kind == Coordinate.POSITIVE else value for kind, value in zip(kinds, y)]

    def touches(self, levels: Value, variance: Value) -> Value:
        """Returns whether the Brownian bridge reaches a level. `levels` is the product of both ends' distances."""
        return levels < variance * self.straying

    def moved(self) -> _Move:
        y = self.y
        half = self.rounded(self.times["half"])
        diffusion = self.diffusion
        at_zero = self.at(diffusion.at_zero, "middle", y)
        variances = []

        def rates(states: list[Value], is_at_end: bool) -> list[Value]:
            time, states = ("end", self.feasible(states)) if is_at_end else ("start", states)
            return list(self.at(self.flow.rates, time, states).values())

        def with_noise(middle: list[Value]) -> list[Value]:
            noise = self.at(diffusion.noise, "middle", self.feasible(middle))
            centre = []
            for i, (x, kind) in enumerate(zip(middle, self.flow.kinds)):
                factors = [noise.get((i, source), lift(0.0)) for source in range(diffusion.n_sources)]
                kick = dot(factors, self.increments)
                variances.append(total(factor * factor for factor in factors))
                if kind == Coordinate.LOG:
                    centre.append(plus(x, log_growth(kick, variances[i], half)))
                elif diffusion.scaled[i]:
                    factor = growth(kick, variances[i], half)
                    centre.append(x * (factor if x.is_single else double(factor)))
                else:
                    centre.append(plus(x, kick))
                if i in diffusion.held_rows:  # noise does not stir a state that zero has absorbed
                    centre[i] = where(equal(y[i], 0.0) & (at_zero[i] <= 0.0), 0.0, centre[i])
            return centre

        new, last = heun_step(y, rates, lambda x, k: [_moved(a, half, b) for a, b in zip(x, k)], with_noise)
        move = _Move(list(new), last, {}, {}, {})
        for i in (i for i, kind in enumerate(self.flow.kinds) if kind == Coordinate.POSITIVE):
            ways_out = [new[i] < 0.0] if self.layout.rate_can_deplete(i) else []
            if i in at_zero:
                has_touched = equal(y[i], 0.0) | self.touches(y[i] * new[i], variances[i])
                if diffusion.stays[i]:
                    move.y[i] = where(has_touched & (at_zero[i] <= 0.0), 0.0, new[i])
                else:
                    ways_out.append(has_touched & (half > 0.0))
            move.y[i] = greater(lesser(self.last_set[i], _LEAST) if diffusion.lasting[i] else 0.0, move.y[i])
            if ways_out:
                move.ran_out[i] = any_of(ways_out)
            if i in diffusion.held_rows:
                move.is_held[i], move.added[i] = equal(move.y[i], 0.0) & (half > 0.0), move.y[i] - new[i]
        return move

    def reaches(self, limit: Formulas, new: list[Value]) -> Value:
        """Returns whether a limit holds at the end of the step, or has on the way."""
        terms = self.at(limit, "end", [*new, *self.y, self.times["start"]])
        ways = [terms["holds"] > 0.0]
        for j in (key[1] for key in limit.keys if key[0] == "levels"):
            touched = self.touches(terms["levels", j], terms["variance", j])
            ways.append(touched & (terms["flipped", j] > 0.0) if ("flipped", j) in terms else touched)
        return any_of(ways) & self.moments.has_length if limit.switches_on_time else any_of(ways)

    def _overshoot(self, condition: Formulas, new: list[Value]) -> Value:
        """Returns the time since a level of the condition was crossed; or 0 where noise leaves that time open."""
        terms = self.at(condition, "end", [*new, *self.y, self.times["start"]])
        length = self.times["length"]
        overshoot = lift(0.0)
        for j in (key[1] for key in condition.keys if key[0] == "before"):
            crossing = Crossing(terms["before", j], terms["after", j])
            is_quiet = terms["variance", j] * length < crossing.change * crossing.change * _SHARP**2
            overshoot = where((terms["levels", j] < 0.0) & is_quiet, crossing.time_since(length), overshoot)
        return overshoot

    def _drifted(self, y: list[Value], time: Value, slope: list[Value]) -> list[Value]:
        moved = self.feasible([value + time * rate for value, rate in zip(y, slope)])
        return [where(equal(time, 0.0), old, new) for old, new in zip(y, moved)]

    def arrival(self, move: _Move) -> Arrival:
        """Returns what the events need to know.

        An event whose level the drift has carried past fires at the crossing, to second order in the step. One whose
        level is noisy fires at the end of the step, since a path that has touched a level ends on it, on average.
        """
        is_later = ~(self.times["is_first"] > 0.0)
        held = held_before(self.flow, self.times["start"], self.y, self.p, self.moments)
        held = {number: was_held & is_later for number, was_held in held.items()}
        arrival = Arrival(self.times["stop"], list(map(double, move.y)), self.moments, self.due, held, {})
        overshoot = lift(0.0)
        for event, condition in zip(counted(self.flow), self.diffusion.conditions):
            if _is_met_by_states(condition):
                arrival.touched[event.number] = self.reaches(condition, move.y)
            if any(key[0] == "before" for key in condition.keys):
                fires = arrival.touched[event.number] & ~held[event.number]
                overshoot = where(fires, greater(self._overshoot(condition, move.y), overshoot), overshoot)
        if overshoot.number is None:
            arrival.y = self._drifted(move.y, -overshoot, move.slope)
            arrival.overshoot = overshoot
            arrival.catch_up = lambda y: self._drifted(y, overshoot, list(self.at(self.flow.rates, "end", y).values()))
        return arrival


def _is_met_by_states(condition: Formulas) -> bool:
    return any(row >= 0 for row in condition.reads([0]))


def _drawing(step: _NoisyStep, tally: list[Value], seed: Value, replicate: Value) -> Draws:
    counts = {event.number: tally[k * TALLY_ROWS] for k, event in enumerate(counted(step.flow))}

    def number(event: FlowEvent, k: int) -> Value:
        if event.due:
            return step.draws[event.number, k]
        return draw(event.draws[k], seed, replicate, lift(stream_of(event, k)), counts[event.number])

    return functools.cache(number)


def _stepped(step: _NoisyStep, now: dict[str, list[Value]], draws: Draws) -> dict[str, list[Value]]:
    """Returns all that a run carries, after one step and its events."""
    flow = step.flow
    diffusion = step.diffusion
    stop = step.times["stop"]
    move = step.moved()
    status = step.rounded(*now["status"])
    tally = now["tally"]
    was_running, new = ~(status > 0.0), move.y
    ran_out = {row: was_running & is_empty for row, is_empty in move.ran_out.items()}
    if ran_out:
        status = where(any_of(ran_out.values()), Status.DEPLETED, status)

    def first_times(holds: list[Value], time: Value, earlier: list[Value]) -> list[Value]:
        if ran_out or flow.events:  # what a run does after it has failed means nothing
            holds = [was_running & mask for mask in holds]
        if step.layout.is_single:  # it only notes that each has held
            return [where(mask, 0.0, single(first)) for mask, first in zip(holds, earlier)]
        return [where(mask, lesser(time, first), first) for mask, first in zip(holds, earlier)]

    arrival = step.arrival(move)
    on_the_way = [step.reaches(limit, list(arrival.y) if arrival.catch_up else move.y) for limit in diffusion.limits]
    reached = first_times(on_the_way, step.times["middle"], now["reached"])
    if flow.events:
        firing = fire(flow, arrival, step.p, draws)
        new = step.layout.in_own_precision(firing.y)
        tally = tallied(flow, tally, firing, stop, piles_up=False)
        for row, is_empty in firing.ran_out.items():
            ran_out[row] = ran_out.get(row, any_of([])) | is_empty & ~(status > 0.0)
        status = where(status > 0.0, status, firing.status)
    if flow.events or diffusion.watches_time:
        at_stop = [step.at(limit, "stop", [*new, *new, stop])["holds"] > 0.0 for limit in diffusion.limits]
        reached = first_times(at_stop, stop, reached)
    emptied = zip(step.layout.depletable_rows, now["ran_out"])
    held = zip(diffusion.held_rows, now["was_held"])
    return {
        "y": new,
        "reached": reached,
        "tally": tally,
        "status": [status],
        "ran_out": [where(ran_out[row], 1.0, step.rounded(was)) for row, was in emptied],
        "was_held": [where(move.is_held[row], 1.0, step.rounded(was)) for row, was in held],
        "added": [plus(so_far, move.added[row]) for row, so_far in zip(diffusion.held_rows, now["added"])],
    }


@traced_once
def noise_loop(
    equations: Equations, diffusion: Diffusion, shares_timing: bool, is_single: bool, stops_early: bool
) -> Loop:
    """Takes as many steps as its stride. `timing` and `random` are the addresses of the first step's numbers.

    If it `stops_early`, it leaves lanes where they are once all have reached every limit.
    """
    layout = StepLayout(equations.flow(), diffusion, shares_timing, is_single)
    inputs = Inputs()
    first = {name: inputs.rows(name, size) for name, size in layout.carried_rows.items()}
    now = {name: unknowns(size) for name, size in layout.carried_rows.items()}
    p = inputs.rows("p", equations.n_parameters)
    timing, random = unknowns(2)
    y, first_y = (layout.in_own_precision(rows["y"]) for rows in (now, first))
    step = _NoisyStep(layout, y, first_y, p, timing, random)
    updated = _stepped(step, now, _drawing(step, now["tally"], inputs.one("seed"), inputs.one("replicate")))
    timing_stride = (_BYTES * layout.n_timing, 0) if shares_timing else (0, _BYTES * layout.n_timing)
    random_stride = (0, (_BYTES // 2 if is_single else _BYTES) * layout.n_random)
    carried: Carried = [
        *(row for name in now for row in zip(now[name], first[name], updated[name])),
        (timing, inputs.one("timing"), Value(Op.ADVANCE, timing, constant=timing_stride)),
        (random, inputs.one("random"), Value(Op.ADVANCE, random, constant=random_stride)),
    ]
    # A step is one long chain of operations, so small models need many vectors in flight.
    vectors = 4 if len(y) == 1 else 3 if len(y) == 2 else 2 if len(y) <= 6 else 1
    ends_round = all_of(step.rounded(time) < math.inf for time in now["reached"]) if stops_early else None
    name = "steps with noise"
    return Loop(name, inputs, carried, lift(1.0), now, vectors=vectors, turn_length=_TURN_LENGTH, ends_round=ends_round)
