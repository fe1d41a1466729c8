"""Writes events, and the clocks of limits, in the coordinates of a flow."""

import functools
import math
from typing import Any

import sympy

from fastfish_kernels.integrate import ABSENT, CANCELLED, Coordinate, FlowEvent

from .._model import spec as written
from .._model.formula import draw_kind
from .factor import per_head
from .flow import FlowBuilder, Jumps
from .functions import (
    ONE,
    ZERO,
    Choice,
    Exp,
    Expr,
    Floor,
    Grown,
    IfEqual,
    IfLess,
    Least,
    Log,
    Most,
    Nearest,
    Size,
    constant,
    gross,
    lookup,
    parts,
    rewriter,
    slope,
    substituter,
)
from .model import SymbolicModel, along
from .schedule import instant_delay
from .switches import swapper
from .tables import tables_of
from .timing import TIME

# The relative error of exp(log(x)), for any x up to 1e50.
_ROUNDING_OF_LOGARITHMS = 3e-14


def comparisons(condition: Expr) -> list[tuple[Any, Expr, Expr]]:
    return list(dict.fromkeys((choice.func, *choice.args[:2]) for choice in parts([condition], Choice)))


def _forgiving_logarithms(part: Expr) -> Expr:
    """Lets a state that is set to a level be on it, though its way through the logarithm has rounded it."""
    if not isinstance(part, Choice) or not parts(list(part.args[:2]), Grown):
        return part
    a, b, yes, no = part.args
    return part.func(IfLess(Size(a - b), Size(a) * _ROUNDING_OF_LOGARITHMS, b, a), b, yes, no)


def since_start(model: SymbolicModel, time: Any) -> Expr:
    return model.expression(time) - constant(model.spec.t_start)


def _logarithm(product: Expr) -> Expr:
    """Returns the logarithm of a product. An exponential factor gives its argument, since it may itself underflow."""
    factors = sympy.Mul.make_args(product)
    rest = sympy.Mul(*(factor for factor in factors if factor.func is not Exp))
    return sum((factor.args[0] for factor in factors if factor.func is Exp), ZERO) + Log(rest)


class _EventWriter:
    def __init__(self, flow: FlowBuilder) -> None:
        self.flow = flow
        self.model = flow.model
        self.jumps = Jumps([], [], [])
        self.slopes = sympy.symbols(f"slope:{len(flow.u)}")
        self.delays = sympy.symbols(f"delay:{len(flow.tangents)}") if flow.tangents else ()
        by_direction = zip(flow.tangents, flow.directions)
        self.moves = [{**dict(zip(flow.u, block)), **direction} for block, direction in by_direction]

    def levels(self, tests: list[Any], clock: Expr | None) -> dict[Any, Expr]:
        """Returns the `levels` of an event whose condition has these comparisons."""
        flow = self.flow
        found = dict[Any, Expr]()
        sizes = {**self.model.magnitudes, TIME: TIME}
        moving = [b - a for _, a, b in tests]
        for j, plain in enumerate(moving):
            size = sum(Size(slope(plain, x)) * size for x, size in sizes.items() if plain.has_free(x))
            level = flow.in_coordinates(plain)
            speed = along(level, {TIME: ONE, **dict(zip(flow.u, self.slopes))})
            found.update({("shift", j, k): along(level, move) for k, move in enumerate(self.moves)})
            if clock is not None:  # once it is set, nothing more needs to be found
                level, speed = IfLess(clock, 0, level, 1), IfLess(clock, 0, speed, 0)
            found.update({("level", j): level, ("size", j): flow.in_coordinates(sympy.S(size)), ("speed", j): speed})
        return found

    def new_coordinate(self, row: int, value: Expr) -> tuple[Expr, Expr]:
        """Returns a state's coordinate once it is set to the value; and what is negative if it then runs out."""
        flow, name = self.flow, self.flow.names[row]
        stays = name in self.model.spec.states and self.model.spec.states[name].stays
        gone = constant(ABSENT)
        if flow.kinds[row] != Coordinate.LOG:
            value = flow.in_coordinates(value)
            return Most(value, 0) if stays else value, ZERO if stays or flow.kinds[row] == Coordinate.SIGNED else value
        factor = per_head(value, flow.x[row])
        size, base = (value, ZERO) if factor is None else (factor, flow.u[row])
        sign = sympy.Mul(*(part for part in sympy.Mul.make_args(size) if part.func is not Exp))
        logarithm = flow.in_coordinates(base + _logarithm(size))
        sign = flow.in_coordinates(IfLess(base, constant(ABSENT / 2), 0, sign))
        return IfLess(sign, 0, gone, IfEqual(sign, 0, gone, logarithm)), ZERO if stays else sign

    def reset(self, sets: dict[str, Expr]) -> dict[Any, Expr]:
        found, layout = dict[Any, Expr](), self.flow.layout
        for name, value in sets.items():
            row = list(self.flow.names).index(name)
            found[row], sign = self.new_coordinate(row, value)
            if not (sign.is_Number and sign >= 0):
                found["sign", row] = sign
            for direction, (move, delay) in enumerate(zip(self.moves, self.delays)):
                tangent = along(found[row], {**move, TIME: delay})
                found[layout.tangent_row(direction, row)] = IfLess(
                    Size(tangent), CANCELLED * gross(tangent), 0, tangent
                )
        return found

    def set_times(self, name: str, event: written.Event) -> tuple[Expr, list[Expr]]:
        """Returns an event's first time after t; and at one of its times, that time's derivative in each direction."""
        directions = self.flow.directions
        never = constant(math.inf)
        if event.every:
            every = self.model.expression(event.every)
            first = since_start(self.model, event.first)
            turns = (TIME - first) / every
            delays = [along(first, direction) + Nearest(turns) * along(every, direction) for direction in directions]
            return first + every * Most(Floor(turns) + 1, 0), delays
        table = tables_of(self.model.spec)[1].get(name)
        times = [since_start(self.model, time) for time in event.at if time.op != "number"]
        later = [IfLess(TIME, time, time, never) for time in times] + ([lookup(table)(TIME)] if table else [])
        delays = [
            sum((IfEqual(TIME, time, along(time, direction), 0) for time in times), ZERO) for direction in directions
        ]
        while len(later) > 1:  # pairing keeps it shallow
            later = [*later[2:], Least(*later[:2])]
        return later[0], delays

    def condition(self, when: Expr, clock: Expr | None) -> tuple[dict[Any, Expr], dict[Any, Expr], list[Expr]]:
        """Returns the `condition`, the `levels` and the `delays` of an event or a clock."""
        flow, timing = self.flow, self.model.timing
        self.jumps.watched.append(when)
        tests = [test for test in comparisons(when) if timing.reads_moving_states(test[2] - test[1])]
        equalities = {("if equal", j): swapper([test])(when) for j, test in enumerate(tests) if test[0] is IfEqual}
        ways = {"holds": when} | equalities
        forgiving = rewriter(_forgiving_logarithms)
        ways = {key: forgiving(flow.in_coordinates(way)) for key, way in ways.items()}
        if clock is not None:
            ways = {key: IfLess(clock, 0, way, 0) for key, way in ways.items()}
        delays = [instant_delay(timing, flow.in_coordinates(when), move) for move in self.moves]
        return ways, self.levels(tests, clock), delays

    def add(self, number: int, sets: dict[str, Expr], event: written.Event | None, name: str) -> None:
        """Adds an event; or without one, the clock of the limit with this name."""
        flow, model = self.flow, self.model
        lower = functools.partial(flow.lower, "events")
        clock = None if event else model.states[next(iter(sets))]
        when = event.when if event else model.spec.limits[name]
        draws = event.draws if event else []
        due = None
        condition = None
        levels = dict[Any, Expr]()
        delays = list[Expr]()
        if when:
            ways, levels, delays = self.condition(model.expression(when), clock)
            condition = lower(ways)
        elif event:
            time, delays = self.set_times(name, event)
            due = lower([time], in_stretch=True)
        symbols = [model.named[draw] for draw in draws]
        reset = self.reset(sets)
        if event:
            calm = substituter(dict.fromkeys(symbols, constant(0.5)))
            self.jumps.terms += [calm(reset[row]) for row in reset if row in range(len(flow.u))]
            compared = comparisons(model.expression(when)) if when else []
            self.jumps.terms += [flow.in_coordinates(b - a) for _, a, b in compared]
        self.jumps.lowered.append(
            FlowEvent(
                number,
                due,
                condition,
                levels=lower(levels, more=self.slopes, in_stretch=True),
                delays=lower(delays),
                reset=lower(reset, more=[*self.delays, *symbols]),
                draws=tuple(draw_kind(draw) for draw in draws),
                is_clock=not event,
            )
        )


def events_of(flow: FlowBuilder) -> Jumps:
    """Returns the events and the clocks of limits that set a state of the flow."""
    writer, spec = _EventWriter(flow), flow.model.spec
    for number, (name, event) in enumerate(spec.events.items()):
        if sets := {state: flow.model.reset(value) for state, value in event.sets if state in flow.names}:
            writer.add(number, sets, event, name)
    for number, (name, clock) in enumerate(zip(spec.limits, spec.clocks), len(spec.events)):
        if clock in flow.names:
            writer.add(number, {clock: TIME}, None, name)
    return writer.jumps
