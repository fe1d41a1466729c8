"""The formula functions as SymPy functions that know their derivatives and nothing more.

SymPy's own would rewrite formulas by complex algebra: exp(x - 800) as 0*exp(x), or sqrt(x)**2 as x.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from fastfish_kernels.compiler import Op, StepFunction

from .._model.functions import BY_NAME, CHOICES, IN_NUMPY, Function, Shape, namespace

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
    record: Function

    @classmethod
    def eval(cls, *args: Expr) -> Expr:
        if all(argument.is_Number for argument in args):
            with np.errstate(all="ignore"):
                return constant(float(getattr(IN_NUMPY, cls.record.name)(*map(float, args))))
        return None

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S(self.record.slopes(IN_SYMPY, self, *self.args)[argindex - 1])


class Choice(sympy.Function):
    """A comparison. Its arguments are the two sides, the result if it holds, and the result if not."""

    test: Callable[[float, float], bool]
    comparison: Op

    @classmethod
    def eval(cls, *args: Expr) -> Expr:
        a, b, yes, no = args
        if a.is_Number and b.is_Number:
            return yes if cls.test(float(a), float(b)) else no
        return yes if yes == no else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b, yes, no = self.args
        return self.func(a, b, yes.diff(symbol), no.diff(symbol))


class Extreme(Plain):
    """A min or max. Its derivative chooses between those of its arguments, since zero times the other may be NaN."""

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return IfLess(*self.fdiff(1).args[:2], *(argument.diff(symbol) for argument in self.args))


class Shared(sympy.Function):
    """Stands for its argument, which is computed once and never multiplied out."""

    @classmethod
    def eval(cls, *args: Expr) -> Expr:
        return args[0] if args[0].is_Atom else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return ONE


class Lookup(sympy.Function):
    """The value that a table has at a time. `end` is the table of the times at which it next changes."""

    table: StepFunction
    end: StepFunction | None

    def fdiff(self, argindex: int = 1) -> Expr:
        return ZERO


@functools.cache
def lookup(table: StepFunction, end: StepFunction | None = None) -> Any:
    return _subclass(f"{table.values[:13]}_{table.starts[5:13]}", Lookup, table=table, end=end)


def _subclass(name: str, base: Any, **attributes: Any) -> Any:
    return type(base)(name, (base,), {**attributes, "__module__": __name__})


# The prefix keeps SymPy from taking them for its own.
_CLASSES = {
    name: _subclass(f"f_{name}", Extreme if record.takes_more else Plain, record=record)
    for name, record in BY_NAME.items()
    if not record.symbolic
}
_CHOICES = {name: _subclass(op.value, Choice, test=test, comparison=op) for name, (test, op) in CHOICES.items()}

Exp, Log, Sqrt, Size, Floor, Remainder, Power, Least, Most, Nearest = (
    _CLASSES[name] for name in ("exp", "log", "sqrt", "abs", "floor", "mod", "power", "min", "max", "rint")
)
IfLess, IfAtMost, IfEqual = _CHOICES.values()

# A state, as a function of its logarithm.
Grown = _subclass("grown", Plain, record=BY_NAME["exp"])


def of_shape(*shapes: Shape) -> tuple[Any, ...]:
    return tuple(kind for kind in _CLASSES.values() if kind.record.shape in shapes)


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


def in_sympy(**instead: Callable[..., Expr]) -> Any:
    operations: dict[str, Any] = {"power": power, "ratio": lambda a, b: a * reciprocal(b), "number": constant}
    return namespace(lambda record, f: _CLASSES[record.name], **{**_CHOICES, **operations, **instead})


IN_SYMPY = in_sympy()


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
    """Returns the distinct parts of a kind, in an order that is the same in every process."""
    found: list[Expr] = []
    visit = rewriter(lambda expr: (isinstance(expr, kind) and found.append(expr)) or expr)  # type: ignore[func-returns-value]
    for expr in exprs:
        visit(expr)
    return found


def slope(expr: Expr, symbol: Expr) -> Expr:
    """Returns the derivative. Terms without the symbol are dropped first, which matters in a large model."""
    return sympy.Add(*(term.diff(symbol) for term in sympy.Add.make_args(expr) if term.has_free(symbol)))


def gross(expr: Expr) -> Expr:
    """Returns the sum of the sizes of the terms, which tells how small a value of the expression is mere rounding."""
    if expr.is_Add or expr.is_Mul:
        return expr.func(*map(gross, expr.args))
    if isinstance(expr, Choice):
        return expr.func(*expr.args[:2], *map(gross, expr.args[2:]))
    return Size(expr)
