"""Where rates change abruptly, or repeat in time."""

import math
from collections.abc import Callable, Collection
from typing import Any

import sympy

from fastfish_kernels.integrate import Layout

from .functions import (
    Choice,
    Expr,
    Floor,
    IfEqual,
    IfLess,
    Remainder,
    Size,
    constant,
    parts,
    reciprocal,
    rewriter,
    slope,
    substituter,
)
from .model import along
from .thresholds import identity
from .timing import KINKS, SAWS, TIME, WAVES, Timing, deciding_arguments


def _period(saw: Expr) -> Expr:
    """Returns how far the argument of a `mod` or a `floor` moves between two jumps."""
    return saw.args[1] if saw.func is Remainder else sympy.S.One


def is_smooth(rates: list[Expr], changing: Collection[Expr]) -> bool:
    switches = parts(rates, (Choice, *KINKS, *SAWS))
    return not any(argument.has_free(*changing) for switch in switches for argument in deciding_arguments(switch))


def periods(rates: list[Expr], states: Collection[Expr]) -> dict[Any, Expr]:
    """Returns the period of each sin and cos ("wave") and each mod and floor ("saw") that is linear in time."""
    found = {}
    for k, part in enumerate(parts(rates, (*WAVES, *SAWS))):
        speed = slope(part.args[0], TIME)
        if speed != 0 and not speed.has_free(TIME, *states):
            saw = part.func in SAWS
            found["saw" if saw else "wave", k] = Size((_period(part) if saw else constant(2 * math.pi)) / speed)
    return found


def swapper(tests: list[Any]) -> Callable[[Expr], Expr]:
    """Gives the choices that make these tests their other result."""
    return rewriter(lambda c: c.func(*c.args[:2], *c.args[:1:-1]) if (c.func, *c.args[:2]) in tests else c)


def threshold_jumps(
    timing: Timing, layout: Layout, rates: dict[Expr, Expr], directions: list[dict[Expr, Expr]], is_blended: bool
) -> tuple[dict[Any, Expr], dict[Any, Expr]]:
    """Returns the `sides` and `jumps` of a flow: a tangent gains the jump in the rate times the delay of the switch.

    Rates that are blended across their thresholds jump only at saws.
    """
    motion = {TIME: sympy.S.One, **rates}
    saws = [part for part in parts(list(rates.values()), SAWS) if timing.reads_moving_states(part)]
    by_level: dict[Any, list[Any]] = {}
    for test in dict.fromkeys((c.func, *c.args[:2]) for c in parts(list(rates.values()), Choice)):
        level = test[2] - test[1]
        if test[0] is not IfEqual and timing.reads_moving_states(level) and not is_blended:
            by_level.setdefault(identity(level, motion)[0], []).append(test)
    sides, gains = dict[Any, Expr](), dict[Any, Expr]()
    found: list[Any] = [*saws, *by_level.values()]
    for k, switch in enumerate(found):
        if k < len(saws):
            level = switch.args[0] / _period(switch)
            sides[k, ()], rising = Floor(level), along(level, motion)
            if switch.func is Floor:
                other_side = substituter({switch: switch + IfLess(0, rising, 1, -1)})
            else:
                other_side = substituter({switch: IfLess(0, rising, 1e-12, 1 - 1e-12) * switch.args[1]})
        else:
            kind, a, b = switch[0]
            other_side = swapper(switch)
            level = b - a
            sides[k, tuple(j for j, part in enumerate(saws) if level.has(part))] = kind(a, b, 1, 0)
        beyond = {u: other_side(rate) for u, rate in rates.items()}
        speed, speed_beyond = along(level, motion), along(level, {**motion, **beyond})
        # Where the far side pushes back, the run slides, and the tangent is projected onto the switch.
        closing = speed - IfLess(speed * speed_beyond, 0, speed_beyond, 0)
        for number, direction in enumerate(directions):
            if (shift := along(level, direction)) == 0:
                continue
            delay = -shift * reciprocal(closing)
            for i, (u, rate) in enumerate(rates.items()):
                if (change := rate - beyond[u]) != 0:
                    gains[k, layout.tangent_row(number, i)] = IfEqual(shift, 0, 0, change * delay)
    return sides, gains
