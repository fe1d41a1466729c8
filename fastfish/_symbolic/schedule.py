"""Derives the kernels' `Schedule`: when the conditions on time switch, and how they move with the parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import sympy

from fastfish_kernels.compiler import Formulas
from fastfish_kernels.integrate import Layout, Schedule

from .functions import (
    ZERO,
    Choice,
    Expr,
    Floor,
    IfEqual,
    IfLess,
    Lookup,
    Most,
    Nearest,
    Remainder,
    Size,
    Sqrt,
    gross,
    lookup,
    parts,
    reciprocal,
    rewriter,
    slope,
    substituter,
)
from .lower import lower
from .model import SymbolicModel, along
from .thresholds import identity
from .timing import PULSES, SAWS, TIME, WAVES, Timing, deciding_arguments, level_of

# A time just past the instant at which a step ends.
BEYOND = sympy.Symbol("beyond")

# A level below this share of its terms is zero but for rounding.
_ROUNDING = 1e-16

# How many times as much as at present a curved level is assumed to bend on its way to zero.
_BENDING = 2.0


def _cautious_wait(level: Expr, terms: Expr) -> Expr:
    """Returns the time in which a curved level could reach zero, from a parabola that bends towards it."""
    speed = slope(level, TIME)
    distance = Most(Size(level), terms * _ROUNDING)
    bend = Size(slope(speed, TIME))
    closing = IfLess(0, level, -speed, IfLess(level, 0, speed, Size(speed)))
    return 2 * distance / (closing + Sqrt(closing**2 + 2 * _BENDING * bend * distance))


def _waits(switch: Expr) -> tuple[list[Expr], Expr | None]:
    """Returns the times until a switch; and if its level is curved, a number that tells on which side a time is."""
    level = level_of(switch)
    if (speed := slope(level, TIME)) == 0:
        return [], None  # only other switches move it
    is_straight = slope(speed, TIME) == 0
    if switch.func in SAWS:
        below = Floor(level)
        if is_straight:
            return [(below + IfLess(0, speed, 1, 0) - level) * reciprocal(speed)], None
        return [_cautious_wait(level - whole, gross(level)) for whole in (below, below + 1)], below
    if is_straight:
        return [-level * reciprocal(speed)], None
    a, b = (*deciding_arguments(switch), ZERO)[:2]
    return [_cautious_wait(level, gross(level))], IfLess(a, b, 1, IfLess(b, a, -1, 0))


def _time_scales(timing: Timing, exprs: Sequence[Expr]) -> list[Expr]:
    scales = []
    for part in timing.switches(exprs, (*WAVES, *PULSES)):
        per_speed = Size(reciprocal(slope(part.args[0], TIME)))
        scales.append(per_speed if part.func in WAVES else Most(Size(part.args[0]) * 0.5, 1) * per_speed)
    return scales


def schedule_of(
    model: SymbolicModel, written: Sequence[Expr], derived: Sequence[Expr], changing: Sequence[Expr], timing: Timing
) -> Schedule:
    """Returns the schedule of formulas as they are `written`, and of the rates that were `derived` from them."""
    # An equality on time is never the model's own. It guards a derivative, and needs no instant.
    switches = [switch for switch in timing.switches([*written, *derived]) if switch.func is not IfEqual]
    distinct: dict[tuple[bool, Expr], Expr] = {}
    for switch in switches:
        level = level_of(switch)
        is_saw = switch.func in SAWS
        distinct.setdefault((is_saw, -level if level.could_extract_minus_sign() and not is_saw else level), switch)
    found = [_waits(switch) for switch in distinct.values()]
    straight = [wait for of_switch, side in found if side is None for wait in of_switch]
    straight += [lookup(part.end)(TIME) - TIME for part in parts(list(written), Lookup) if part.end]
    curved = [wait for of_switch, side in found if side is not None for wait in of_switch]

    def lowered(part: str, **kinds: Sequence[Expr]) -> Formulas:
        results = {(kind, k): expr for kind, exprs in kinds.items() for k, expr in enumerate(dict.fromkeys(exprs))}
        return lower(results, changing, model, part=part, in_stretch=True)

    return Schedule(
        clock_size=lower({0: model.clock_size}, [TIME], model),
        waits=lowered("waits", straight=straight, curved=curved),
        curved_sides=lowered("curved sides", side=[side for _, side in found if side is not None]),
        time_scales=lowered("time scales", scale=_time_scales(timing, written)),
    )


def _moving_jumps(timing: Timing, exprs: Sequence[Expr]) -> list[Expr]:
    """Returns the comparisons and saws on time whose own level moves, so that a parameter can shift their instants."""
    return [switch for switch in timing.switches(exprs, (Choice, *SAWS)) if slope(level_of(switch), TIME) != 0]


def _delay(switch: Expr, direction: dict[Expr, Expr]) -> Expr:
    """Returns how much later a switch comes, for a unit move in this direction."""
    level = level_of(switch)
    shift = along(level, direction)
    speed = slope(level, TIME)
    return IfEqual(speed, 0, 0, -shift * reciprocal(speed)) if shift != 0 else ZERO


def instant_delay(timing: Timing, condition: Expr, direction: dict[Expr, Expr]) -> Expr:
    """Returns the delay of whichever switch in a condition is due at the present instant; or 0."""
    found = ZERO
    for switch in _moving_jumps(timing, [condition]):
        if (delay := _delay(switch, direction)) != 0:
            sides = (Remainder(level_of(switch), 1), ZERO) if switch.func in SAWS else deciding_arguments(switch)
            found = IfEqual(*sides, IfEqual(delay, 0, found, delay), found)
    return found


def _past(switches: Sequence[Expr]) -> Callable[[Expr], Expr]:
    """Returns a function that decides these switches, and all that read them, for the time `BEYOND`."""
    chosen = {(switch.func, *deciding_arguments(switch)) for switch in switches}
    later = substituter({TIME: BEYOND})

    def decide(part: Expr) -> Expr:
        if part.func in SAWS or issubclass(part.func, Choice):
            arguments = deciding_arguments(part)
            if (part.func, *arguments) in chosen or any(argument.has_free(BEYOND) for argument in arguments):
                return part.func(*map(later, arguments), *part.args[2:])
        return part

    return rewriter(decide)


def time_jumps(
    timing: Timing,
    layout: Layout,
    rates: Sequence[Expr],
    directions: Sequence[dict[Expr, Expr]],
    changing: Sequence[Expr],
) -> tuple[dict[Any, Expr], dict[Any, Expr]]:
    """Returns the `time_sides` and `time_jumps` of a flow: a tangent gains the jump in the rate times its delay."""
    together: dict[Any, list[Expr]] = {}
    for switch in _moving_jumps(timing, rates):
        if switch.func is not IfEqual:
            level = level_of(switch)
            key = ("saw", level) if switch.func in SAWS else identity(level, changing)[0]
            together.setdefault(key, []).append(switch)
    sides, gains = dict[Any, Expr](), dict[Any, Expr]()
    for k, switches in enumerate(together.values()):
        first, past = switches[0], _past(switches)
        for number, direction in enumerate(directions):
            if (delay := _delay(first, direction)) == 0:
                continue
            for i, rate in enumerate(rates):
                if (jump := rate - past(rate)) != 0:
                    gains[k, layout.tangent_row(number, i)] = IfEqual(delay, 0, 0, jump * delay)
        level = level_of(first)
        sides["side", k] = Floor(level) if first.func in SAWS else first.func(*deciding_arguments(first), 1, 0)
        sides["distance", k] = Size((level - Nearest(level) if first.func in SAWS else level) / slope(level, TIME))
    return sides, gains
