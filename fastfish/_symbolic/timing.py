"""Tells which parts of a model's formulas switch on time alone."""

from collections.abc import Collection, Sequence

import sympy

from .._model.functions import Shape
from .functions import (
    SPECIAL,
    ZERO,
    Choice,
    Expr,
    IfLess,
    Most,
    Remainder,
    Size,
    constant,
    gross,
    of_shape,
    parts,
    slope,
)

# Since the start of the run.
TIME = sympy.Symbol("t")

SAWS, WAVES, KINKS, PULSES = map(of_shape, (Shape.SAW, Shape.WAVE, Shape.KINK, Shape.STEEP))

# A larger number that is added to the time is taken to mean "never", and not to be a date.
_LARGEST_DATE = 1e4


def logarithm_of(state: Expr) -> Expr:
    """Returns the symbol that stands for the logarithm of a state."""
    return sympy.Symbol(f"u{state}")


def deciding_arguments(switch: Expr) -> tuple[Expr, ...]:
    """Returns the arguments that say where a comparison, a kink or a saw switches."""
    return switch.args[:2]


def level_of(switch: Expr) -> Expr:
    """Returns what is zero where a comparison or a kink switches, and a whole number where a saw does."""
    if switch.func is Remainder:
        return switch.args[0] / switch.args[1] if switch.args[1] != 0 else ZERO
    return switch.args[1] - switch.args[0] if len(switch.args) > 1 else switch.args[0]


class Timing:
    """Tells what in a model's `formulas` moves with time.

    `unmoving` are the parameters, and the states that only events change.
    """

    def __init__(self, unmoving: Collection[Expr], formulas: Sequence[Expr], t_start: float) -> None:
        self._unmoving = {*unmoving, *SPECIAL}
        self._formulas = formulas
        self._t_start = t_start
        self._known: dict[Expr, tuple[bool, bool]] = {}

    def _reads(self, expr: Expr) -> tuple[bool, bool]:
        """Returns whether the expression reads the time, and whether it reads anything else that moves."""
        if expr not in self._known:
            if expr.is_Symbol:
                self._known[expr] = expr == TIME, expr != TIME and expr not in self._unmoving
            else:
                found = [self._reads(argument) for argument in expr.args]
                self._known[expr] = any(time for time, _ in found), any(moving for _, moving in found)
        return self._known[expr]

    def reads_moving_states(self, expr: Expr) -> bool:
        return self._reads(expr)[1]

    def is_on_time(self, *exprs: Expr) -> bool:
        """Returns whether, between events, nothing but time moves these expressions."""
        found = [self._reads(expr) for expr in exprs]
        return any(time for time, _ in found) and not any(moving for _, moving in found)

    def switches(self, exprs: Sequence[Expr], kinds: tuple[type, ...] = (Choice, *SAWS, *KINKS)) -> list[Expr]:
        """Returns the parts of these kinds that switch on time alone, inner ones first."""
        return [part for part in parts(list(exprs), kinds) if self.is_on_time(*deciding_arguments(part))]

    def clock_size(self, parameters: Collection[Expr], first_times: Sequence[Expr]) -> Expr:
        """Returns the largest date that is added to the time since the start.

        That is the start itself, or a number as in `mod(t + 1990, 1)`, or how long ago a periodic event began.
        """
        arguments = [a for switch in self.switches(self._formulas) for a in deciding_arguments(switch)]
        dates = dict.fromkeys(constant(self._t_start) - first for first in first_times)
        for total in parts(arguments, sympy.Add):
            if total.has_free(TIME) and total.free_symbols <= {TIME, *parameters}:
                with_time = [term for term in total.args if term.has_free(TIME)]
                speed = slope(total, TIME)
                if not speed.has_free(TIME) and speed != 0 and not parts(with_time, sympy.Function):
                    dates[gross(total - sympy.Add(*with_time)) / Size(speed)] = None
        sizes = [IfLess(date, _LARGEST_DATE, date, _LARGEST_DATE) for date in dates]
        sizes.append(constant(abs(self._t_start)))
        while len(sizes) > 1:  # pairing keeps it shallow
            sizes = [*sizes[2:], Most(*sizes[:2])]
        return sizes[0]
