"""The formula functions as SymPy functions that know their derivatives and nothing more.

SymPy's own would rewrite formulas by complex algebra: exp(x - 800) as 0*exp(x), or sqrt(x)**2 as x.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from .._model.formula import OPERATIONS

Expr = Any
ZERO, ONE = sympy.S.Zero, sympy.S.One
SPECIAL = {sympy.Symbol(name): float(name) for name in ("inf", "-inf", "nan")}


def constant(value: float) -> Expr:
    if not math.isfinite(value):
        return sympy.Symbol(str(value))
    # Exact integers and fractions could grow without bound under powers.
    return sympy.Integer(int(value)) if value in (0, 1, -1) else sympy.Float(value, precision=53)


def is_zero(expr: Expr) -> bool:
    return bool(expr.is_Number and expr.is_zero)


class Plain(sympy.Function):
    op = ""

    @classmethod
    def eval(cls, *args: Expr) -> Expr:
        if all(argument.is_Number for argument in args):
            with np.errstate(all="ignore"):
                return constant(float(OPERATIONS.get(cls.op, np.rint)(*map(float, args))))
        return None

    def fdiff(self, argindex: int = 1) -> Expr:
        return _SLOPES[self.op](self, *self.args)[argindex - 1]


class Choice(Plain):
    """Arguments: the two sides of a comparison, the result if it holds, and the result if not."""

    @classmethod
    def eval(cls, *args: Expr) -> Expr:
        a, b, yes, no = args
        if a.is_Number and b.is_Number:
            return yes if OPERATIONS[cls.op](float(a), float(b), 1, 0) else no
        return yes if yes == no else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b, yes, no = self.args
        return self.func(a, b, yes.diff(symbol), no.diff(symbol))


class Extreme(Plain):
    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b = self.args
        return IfLess(*((a, b) if self.op == "min" else (b, a)), a.diff(symbol), b.diff(symbol))


class Shared(Plain):
    """Its argument, computed once and never multiplied out."""

    op = "shared"

    @classmethod
    def eval(cls, *args: Expr) -> Expr:
        return args[0] if args[0].is_Atom else None


def _function(name: str, op: str, base: Any = Plain) -> Any:
    return type(base)(name, (base,), {"op": op, "__module__": __name__})


Exp, Log, Sqrt, Sin, Cos, Tanh, Size, Floor, Remainder, Power = (
    _function(f"f_{op}", op) for op in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor", "mod", "power")
)
Least, Most = _function("f_min", "min", Extreme), _function("f_max", "max", Extreme)
IfLess, IfAtMost, IfEqual = (_function(*names, Choice) for names in (("lt", "<"), ("le", "<="), ("eq", "==")))

# A state, as a function of its logarithm.
Grown = _function("grown", "exp")

# The nearest whole number.
Nearest = _function("f_rint", "rint")

BY_OP = {
    f.op: f for f in (Exp, Log, Sqrt, Sin, Cos, Tanh, Size, Floor, Remainder, Least, Most, IfLess, IfAtMost, IfEqual)
}

_SLOPES: dict[str, Callable[..., list[Expr]]] = {
    "exp": lambda f, x: [f],
    "log": lambda f, x: [1 / x],
    "sqrt": lambda f, x: [0.5 / f],
    "sin": lambda f, x: [Cos(x)],
    "cos": lambda f, x: [-Sin(x)],
    "tanh": lambda f, x: [1 - f**2],
    "abs": lambda f, x: [IfLess(x, 0, -1, 1)],
    "floor": lambda f, x: [ZERO],
    "rint": lambda f, x: [ZERO],
    "shared": lambda f, x: [ONE],
    "mod": lambda f, a, b: [ONE, -Floor(a / b)],
    "power": lambda f, x, y: [IfEqual(y, 0, 0, y * power(x, y - 1)), IfEqual(x, 0, 0, f * Log(x))],
}


def reciprocal(x: Expr) -> Expr:
    return constant(math.inf) if is_zero(x) else 1 / x


def power(x: Expr, y: Expr) -> Expr:
    if y.is_Number and not x.is_Number:
        exponent = float(y)
        if exponent == 0.5:
            return Sqrt(x)
        degree = max(abs(factor.as_base_exp()[1]) for factor in sympy.Mul.make_args(x))
        if exponent.is_integer() and abs(exponent) * degree <= 16:
            return x ** int(exponent)
    return Power(x, y)


def rebuilt(expr: Expr, args: list[Expr]) -> Expr:
    if tuple(args) == expr.args:
        return expr
    return constant(math.inf) if expr.is_Pow and is_zero(args[0]) and args[1] < 0 else expr.func(*args)


def rewriter(rule: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
    """Applies a rule to every part of an expression, from the leaves up."""
    done: dict[Expr, Expr] = {}

    def rewrite(expr: Expr) -> Expr:
        if expr not in done:
            done[expr] = rule(rebuilt(expr, [rewrite(argument) for argument in expr.args]))
        return done[expr]

    return rewrite


def substituter(values: dict[Expr, Expr]) -> Callable[[Expr], Expr]:
    return rewriter(lambda expr: values.get(expr, expr))


def parts(exprs: list[Expr], kind: Any) -> list[Expr]:
    """The distinct parts of a kind, in an order that is the same in every process."""
    found: list[Expr] = []
    visit = rewriter(lambda expr: (isinstance(expr, kind) and found.append(expr)) or expr)  # type: ignore[func-returns-value]
    for expr in exprs:
        visit(expr)
    return found


def slope(expr: Expr, symbol: Expr) -> Expr:
    """The derivative. Terms without the symbol are dropped first, which matters in a large model."""
    return sympy.Add(*(term.diff(symbol) for term in sympy.Add.make_args(expr) if term.has_free(symbol)))


def gross(expr: Expr) -> Expr:
    """The sum of the sizes of the terms."""
    if expr.is_Add or expr.is_Mul:
        return expr.func(*map(gross, expr.args))
    if isinstance(expr, Choice):
        return expr.func(*expr.args[:2], *map(gross, expr.args[2:]))
    return Size(expr)
