"""Takes a state out of its rate, also where it is no plain factor, as in 1 - exp(-5*x).

The quotient is built by the rules of divided differences, so it stays accurate as the state goes to zero.
"""

import functools
import math

import sympy

from .functions import (
    ONE,
    SPECIAL,
    ZERO,
    Choice,
    Exp,
    Expr,
    IfLess,
    Least,
    Log,
    Most,
    Power,
    Size,
    Sqrt,
    constant,
    is_zero,
    power,
    rebuilt,
    substituter,
)

_TINY = constant(1e-200)

# Stands for the logarithm of zero, which a factor of zero overcomes.
_SLOW_INFINITY = sympy.Symbol("log0")


class Inseparable(Exception):
    pass


def _has_special(expr: Expr) -> bool:
    return not expr.free_symbols.isdisjoint(SPECIAL)


@functools.lru_cache(maxsize=65536)
def _at_zero(expr: Expr, x: Expr) -> Expr:
    if not expr.has_free(x):
        return expr
    if expr == x:
        return ZERO
    args = [_at_zero(argument, x) for argument in expr.args]
    if expr.func is Log and (is_zero(args[0]) or _has_special(args[0])):
        return _SLOW_INFINITY
    if expr.is_Mul and any(map(_has_special, args)):
        return constant(math.nan)
    return rebuilt(expr, args)


def _relative_change(z: Expr, exact: Expr, series: list[float]) -> Expr:
    """Returns exact/z, from the series of that near z = 0, where `exact` would lose its digits."""
    near = functools.reduce(lambda rest, c: rest * z + constant(c), series[::-1], ZERO)
    return IfLess(Size(z), constant(0.01), near, exact / z)


def _exp_change(z: Expr) -> Expr:
    return _relative_change(z, Exp(z) - 1, [1 / math.factorial(k + 1) for k in range(7)])


def _log_change(z: Expr) -> Expr:
    return _relative_change(z, Log(1 + z), [(-1) ** k / (k + 1) for k in range(8)])


def floored_quotient(expr: Expr, x: Expr) -> Expr:
    floored = IfLess(Size(x), _TINY, _TINY, x)
    return substituter({x: floored})(expr) / floored


def _split_product(factors: tuple[Expr, ...], x: Expr) -> tuple[Expr, Expr]:
    for k in sorted(range(len(factors)), key=lambda k: factors[k].as_base_exp()[0] != x):
        if is_zero(_at_zero(factors[k], x)):
            rest = sympy.Mul(*factors[:k], *factors[k + 1 :])
            if _has_special(_at_zero(rest, x)):
                raise Inseparable
            return ZERO, split(factors[k], x)[1] * rest
    start, quotient = ONE, ZERO
    for factor in factors:
        factor_start, factor_quotient = split(factor, x)
        start, quotient = start * factor_start, quotient * factor + start * factor_quotient
    return start, quotient


def _split_power(base: Expr, exponent: Expr, x: Expr) -> tuple[Expr, Expr]:
    start, quotient = split(base, x)
    if is_zero(start):
        if not (exponent.is_Number and exponent >= 1):
            raise Inseparable
        return ZERO, quotient * power(base, exponent - 1)
    if exponent.is_Integer:
        n = abs(int(exponent))
        rising = quotient * sum(base**k * start ** (n - 1 - k) for k in range(n))
        return start**exponent, rising if exponent > 0 else -rising / (base * start) ** n
    log_quotient = exponent * _log_change(x * quotient / start) * quotient / start
    return power(start, exponent), power(start, exponent) * _exp_change(x * log_quotient) * log_quotient


def split(expr: Expr, x: Expr) -> tuple[Expr, Expr]:
    """Returns (a, b) such that expr = a + x*b, where a has no x. Raises `Inseparable` if b is not finite at 0."""
    if not expr.has_free(x):
        return expr, ZERO
    if expr == x:
        return ZERO, ONE
    if expr.is_Add:
        starts, quotients = zip(*(split(term, x) for term in expr.args))
        return sympy.Add(*starts), sympy.Add(*quotients)
    if expr.is_Mul:
        return _split_product(expr.args, x)
    if expr.is_Pow or (expr.func is Power and not expr.args[1].has_free(x)):
        return _split_power(expr.args[0], expr.args[1], x)
    if expr.func in (Exp, Log, Sqrt):
        start, quotient = split(expr.args[0], x)
        if is_zero(quotient):
            return expr.func(start), ZERO
        if expr.func is Exp:
            return Exp(start), Exp(start) * _exp_change(x * quotient) * quotient
        if is_zero(start):
            raise Inseparable
        if expr.func is Log:
            return Log(start), _log_change(x * quotient / start) * quotient / start
        return Sqrt(start), quotient / (expr + Sqrt(start))
    if isinstance(expr, Choice):
        a, b = expr.args[:2]
        (yes, yes_quotient), (no, no_quotient) = (split(result, x) for result in expr.args[2:])
        if yes == no or not (a.has_free(x) or b.has_free(x)):
            return expr.func(a, b, yes, no), expr.func(a, b, yes_quotient, no_quotient)
    elif expr.func in (Least, Most):
        (first, a), (second, b) = (split(side, x) for side in expr.args)
        if first == second:
            return first, IfLess(x, 0, (Most if expr.func is Least else Least)(a, b), expr.func(a, b))
    elif is_zero(_at_zero(expr, x)) and is_zero(split(expr.args[0], x)[0]):
        return ZERO, floored_quotient(expr, x)
    raise Inseparable


def per_head(rate: Expr, x: Expr) -> Expr | None:
    """Returns rate/x if the rate is zero at x = 0 and the quotient stays finite there; and otherwise None."""
    start = _at_zero(rate, x)
    if not is_zero(start) and (sympy.count_ops(start) > 30 or not is_zero(sympy.expand_mul(start))):
        return None
    try:
        return split(rate, x)[1]
    except Inseparable:
        return None
