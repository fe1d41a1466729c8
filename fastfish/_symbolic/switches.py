"""Where rates change abruptly, or repeat in time."""

import math
from collections.abc import Callable, Collection
from typing import Any

import sympy

from .._model.functions import Shape
from .functions import (
    Choice,
    Expr,
    Floor,
    IfEqual,
    IfLess,
    Lookup,
    Most,
    Remainder,
    Size,
    constant,
    lookup,
    of_shape,
    parts,
    reciprocal,
    rewriter,
    slope,
    substituter,
)
from .model import TIME, along
from .thresholds import identity

_SAWS, _WAVES, _STEEP = map(of_shape, (Shape.SAW, Shape.WAVE, Shape.STEEP))
_SWITCHES = (Choice, *of_shape(Shape.KINK, Shape.SAW))


def _period(saw: Expr) -> Expr:
    """How far the argument of a `mod` or a `floor` moves between two jumps."""
    return saw.args[1] if saw.func is Remainder else sympy.S.One


def is_smooth(rates: list[Expr], changing: Collection[Expr]) -> bool:
    return not any(argument.has_free(*changing) for part in parts(rates, _SWITCHES) for argument in part.args[:2])


def step_limits(rates: list[Expr], states: Collection[Expr]) -> dict[Any, Expr]:
    """Limits on a step, from the parts of the rates that depend on time alone."""
    limits: dict[tuple[str, Expr], None] = {}
    for part in parts(rates, (*_SWITCHES, *_WAVES, *_STEEP)):
        two_sided = len(part.args) > 1 and part.func not in _SAWS
        u = part.args[0] - part.args[1] if two_sided else part.args[0]
        if not u.has_free(TIME) or (states and u.has_free(*states)):
            continue
        per_speed = reciprocal(slope(u, TIME))
        if part.func in _WAVES:
            limits["scale", Size(per_speed)] = None
        elif part.func in _STEEP:
            limits["scale", Most(Size(u) * 0.5, 1) * Size(per_speed)] = None
        elif part.func in _SAWS:
            period, rest = _period(part), Remainder(u, _period(part))
            limits["switch", IfLess(0, per_speed * period, period - rest, -rest) * per_speed] = None
        else:
            # Where u curves, the straight-line estimate is shortened, so that steps close in from this side.
            time = -u * per_speed
            limits["switch", time / (1 + Size(slope(slope(u, TIME), TIME) * time * per_speed))] = None
    for part in parts(rates, Lookup):
        limits.update({("corner", lookup(part.end)(TIME) - TIME): None} if part.end else {})
    return {(kind, k): limit for k, (kind, limit) in enumerate(limits)}


def periods(rates: list[Expr], states: Collection[Expr]) -> dict[Any, Expr]:
    """The period of each sin and cos ("wave") and each mod and floor ("saw") whose argument is linear in time."""
    found = {}
    for k, part in enumerate(parts(rates, (*_WAVES, *_SAWS))):
        speed = slope(part.args[0], TIME)
        if speed != 0 and not speed.has_free(TIME, *states):
            saw = part.func in _SAWS
            found["saw" if saw else "wave", k] = Size((_period(part) if saw else constant(2 * math.pi)) / speed)
    return found


def swapper(tests: list[Any]) -> Callable[[Expr], Expr]:
    """Gives the choices that make these tests their other result."""
    return rewriter(lambda c: c.func(*c.args[:2], *c.args[:1:-1]) if (c.func, *c.args[:2]) in tests else c)


def jumps(
    rates: dict[Expr, Expr], directions: list[dict[Expr, Expr]], of_time_alone: bool
) -> tuple[dict[Any, Expr], dict[Any, Expr]]:
    """The `sides` and `jumps` of a flow: a tangent gains the jump in the rate times the delay of the switch."""
    motion, n = {TIME: sympy.S.One, **rates}, len(rates)
    saws = [part for part in parts(list(rates.values()), _SAWS) if part.has_free(*motion)]
    by_level: dict[Any, list[Any]] = {}
    for test in dict.fromkeys((c.func, *c.args[:2]) for c in parts(list(rates.values()), Choice)):
        level = test[2] - test[1]
        if test[0] is not IfEqual and level.has_free(*motion) and not (of_time_alone and level.has_free(*rates)):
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
            (kind, a, b), other_side = switch[0], swapper(switch)
            level = b - a
            sides[k, tuple(j for j, part in enumerate(saws) if level.has(part))] = kind(a, b, 1, 0)
        beyond = {u: other_side(rate) for u, rate in rates.items()}
        speed, speed_beyond = along(level, motion), along(level, {**motion, **beyond})
        # Where the far side pushes back, the run slides, and the tangent is projected onto the switch.
        closing = speed - IfLess(speed * speed_beyond, 0, speed_beyond, 0) if level.has_free(*rates) else speed
        for block, direction in enumerate(directions, 1):
            if (shift := along(level, direction)) == 0:
                continue
            delay = -shift * reciprocal(closing)
            for i, (u, rate) in enumerate(rates.items()):
                if (change := rate - beyond[u]) != 0:
                    gains[k, block * n + i] = IfEqual(shift, 0, 0, change * delay)
    return sides, gains
