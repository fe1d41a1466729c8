"""Where rates change abruptly, or repeat in time."""

import math
from collections.abc import Collection
from typing import Any

import sympy

from .functions import (
    Choice,
    Cos,
    Exp,
    Expr,
    Extreme,
    Floor,
    IfEqual,
    IfLess,
    Most,
    Remainder,
    Sin,
    Size,
    Tanh,
    constant,
    parts,
    reciprocal,
    rewriter,
    slope,
    substituter,
)
from .model import TIME, along

_LAYER = 1e-6


def is_smooth(rates: list[Expr], changing: Collection[Expr]) -> bool:
    for part in parts(rates, (Choice, Extreme, Size, Remainder)):
        if any(argument.has_free(*changing) for argument in part.args[:2]):
            return False
    return True


def horizon(rates: list[Expr], states: Collection[Expr]) -> dict[Any, Expr]:
    """Limits on a step, from the parts of the rates that depend on time alone."""
    limits: dict[tuple[str, Expr], None] = {}
    for part in parts(rates, (Choice, Extreme, Size, Remainder, Sin, Cos, Exp, Tanh)):
        two_sided = isinstance(part, Choice | Extreme)
        u = part.args[0] - part.args[1] if two_sided else part.args[0]
        if not u.has_free(TIME) or (states and u.has_free(*states)):
            continue
        per_speed = reciprocal(slope(u, TIME))
        if part.func in (Sin, Cos):
            limits["scale", Size(per_speed)] = None
        elif part.func in (Exp, Tanh):
            limits["scale", Most(Size(u) * 0.5, 1) * Size(per_speed)] = None
        elif part.func is Remainder:
            period = part.args[1]
            limits["switch", IfLess(0, per_speed * period, period - part, -part) * per_speed] = None
        else:
            # Where u curves, the straight-line estimate is shortened, so that steps close in from this side.
            time = -u * per_speed
            limits["switch", time / (1 + Size(slope(slope(u, TIME), TIME) * time * per_speed))] = None
    return {(kind, k): limit for k, (kind, limit) in enumerate(limits)}


def periods(rates: list[Expr], states: Collection[Expr]) -> dict[Any, Expr]:
    """The period of each sin and cos ("wave") and each mod ("saw") whose argument is linear in time."""
    found = {}
    for k, part in enumerate(parts(rates, (Sin, Cos, Remainder))):
        speed = slope(part.args[0], TIME)
        if speed != 0 and not speed.has_free(TIME, *states):
            saw = part.func is Remainder
            found["saw" if saw else "wave", k] = Size((part.args[1] if saw else constant(2 * math.pi)) / speed)
    return found


def layered(rate: Expr, states: Collection[Expr]) -> Expr:
    """Blends each switch on a state across a thin layer, in which a run can slide along the threshold."""

    def blend(part: Expr) -> Expr:
        if not isinstance(part, Choice) or part.func is IfEqual:
            return part
        a, b, yes, no = part.args
        if not (a - b).has_free(*states):
            return part
        width = (Size(a) + Size(b)) * (_LAYER / 2)
        return IfLess(Size(a - b), width, no + (yes - no) * (1 + (b - a) / width) * 0.5, part)

    return rewriter(blend)(rate) if states else rate


def jumps(rates: dict[Expr, Expr], directions: list[dict[Expr, Expr]]) -> tuple[dict[Any, Expr], dict[Any, Expr]]:
    """The `sides` and `jumps` of a flow: a tangent gains the jump in the rate times the delay of the switch."""
    motion, n = {TIME: sympy.S.One, **rates}, len(rates)
    remainders = [part for part in parts(list(rates.values()), Remainder) if part.has_free(*motion)]
    choices = parts(list(rates.values()), Choice)
    tests = [test for test in dict.fromkeys((c.func, *c.args[:2]) for c in choices) if test[0] is not IfEqual]
    sides, gains = dict[Any, Expr](), dict[Any, Expr]()
    switches: list[Any] = [*remainders, *(test for test in tests if (test[1] - test[2]).has_free(*motion))]
    for k, switch in enumerate(switches):
        if k < len(remainders):
            level = switch.args[0] / switch.args[1]
            sides[k, ()] = Floor(level)
            other_side = substituter({switch: IfLess(0, along(level, motion), 1e-12, 1 - 1e-12) * switch.args[1]})
        else:
            kind, a, b = switch
            level = b - a
            sides[k, tuple(j for j, part in enumerate(remainders) if level.has(part))] = kind(a, b, 1, 0)
            other_side = rewriter(
                lambda c, test=switch: c.func(*test[1:], *c.args[:1:-1]) if (c.func, *c.args[:2]) == test else c  # type: ignore[misc]
            )
        for block, direction in enumerate(directions, 1):
            if (shift := along(level, direction)) == 0:
                continue
            delay = -shift * reciprocal(along(level, motion))
            for i, rate in enumerate(rates.values()):
                if (change := rate - other_side(rate)) != 0:
                    gains[k, block * n + i] = IfEqual(shift, 0, 0, change * delay)
    return sides, gains
