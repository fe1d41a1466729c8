"""One record for each function of the formula language. The parser, SymPy, the kernels and the docs all read it.

Each lambda takes `f`, which holds the functions in the form that is wanted: for NumPy, SymPy or vector lanes.
"""

import enum
import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from fastfish_kernels.compiler import EXACT, SLOPES, Op, Value, lift, where

# Below this, three terms of a series are right to 1e-13. Above it, no more is lost by adding 1 than 1e-12.
_SMALL = 1e-4


class Shape(enum.Enum):
    """What a stepper must look out for, if the argument depends on time or the states."""

    SMOOTH = enum.auto()
    STEEP = enum.auto()  # it can rise and fall within a step, as a pulse does
    WAVE = enum.auto()  # it repeats every 2*pi
    KINK = enum.auto()  # its slope jumps where its arguments are equal, or its only one is zero
    SAW = enum.auto()  # it jumps at each multiple of its second argument, or of 1


@dataclass(frozen=True)
class Function:
    """A function has either a `symbolic` form in other functions, or a `numpy` and a `vector` one."""

    name: str
    help: str
    arity: int = 1
    takes_more: bool = False  # further arguments are folded in, two at a time
    spellings: tuple[str, ...] = ()
    symbolic: Callable[..., Any] | None = None
    numpy: Callable[..., Any] | None = None
    vector: Op | Callable[..., Any] | None = None
    derivative: Callable[..., list[Any]] | None = None  # as in `SLOPES`, unless `vector` is an operation
    shape: Shape = Shape.SMOOTH

    @property
    def slopes(self) -> Callable[..., list[Any]]:
        slopes = SLOPES[self.vector] if isinstance(self.vector, Op) else self.derivative
        assert slopes
        return slopes


def _expm1(f: Any, x: Any) -> Any:
    return f.if_less(f.abs(x), _SMALL, x * (1 + x * (0.5 + x * (1 / 6))), f.exp(x) - 1)


def _log1p(f: Any, x: Any) -> Any:
    return f.if_less(f.abs(x), _SMALL, x * (1 - x * (0.5 - x * (1 / 3))), f.log(1 + x))


FUNCTIONS = (
    Function("exp", "exponential", numpy=np.exp, vector=Op.EXP, shape=Shape.STEEP),
    Function("log", "natural logarithm", spellings=("ln",), numpy=np.log, vector=Op.LOG),
    Function("log10", "logarithm to base 10", symbolic=lambda f, x: f.ratio(f.log(x), f.number(math.log(10)))),
    Function("log2", "logarithm to base 2", symbolic=lambda f, x: f.ratio(f.log(x), f.number(math.log(2)))),
    Function("sqrt", "square root", numpy=np.sqrt, vector=Op.SQRT),
    Function("sin", "sine, of radians", numpy=np.sin, vector=Op.SIN, shape=Shape.WAVE),
    Function("cos", "cosine", numpy=np.cos, vector=Op.COS, shape=Shape.WAVE),
    Function("tan", "tangent", symbolic=lambda f, x: f.ratio(f.sin(x), f.cos(x))),
    Function("cot", "cotangent", symbolic=lambda f, x: f.ratio(f.cos(x), f.sin(x))),
    Function("cosh", "hyperbolic cosine", symbolic=lambda f, x: (f.exp(x) + f.exp(-x)) * 0.5),
    Function(
        "sinh",
        "hyperbolic sine",
        numpy=np.sinh,
        vector=lambda f, x: f.tanh(x) * f.cosh(x),  # a difference of exponentials would cancel near zero
        derivative=lambda f, y, x: [f.cosh(x)],
        shape=Shape.STEEP,
    ),
    Function("tanh", "hyperbolic tangent", numpy=np.tanh, vector=Op.TANH, shape=Shape.STEEP),
    Function("abs", "absolute value", numpy=np.abs, vector=Op.ABS, shape=Shape.KINK),
    Function("sign", "-1, 0 or 1", symbolic=lambda f, x: f.if_less(0, x, 1, f.if_less(x, 0, -1, 0))),
    Function("floor", "rounded down", numpy=np.floor, vector=Op.FLOOR, shape=Shape.SAW),
    Function("ceil", "rounded up", symbolic=lambda f, x: -f.floor(-x)),
    Function("min", "least", arity=2, takes_more=True, numpy=np.minimum, vector=Op.MIN, shape=Shape.KINK),
    Function("max", "greatest", arity=2, takes_more=True, numpy=np.maximum, vector=Op.MAX, shape=Shape.KINK),
    Function("mod", "remainder, with the sign of `b`", arity=2, numpy=np.mod, vector=Op.MOD, shape=Shape.SAW),
)

# Formulas cannot call these by name.
_UNNAMED = (
    Function("power", "a^b", arity=2, numpy=np.power, vector=Op.POW),
    Function("rint", "the nearest whole number", numpy=np.rint, vector=Op.RINT),
    Function("expm1", "exp(x) - 1", numpy=np.expm1, vector=_expm1, derivative=lambda f, y, x: [f.exp(x)]),
    Function("log1p", "log(1 + x)", numpy=np.log1p, vector=_log1p, derivative=lambda f, y, x: [1 / (1 + x)]),
)

BY_NAME = {function.name: function for function in (*FUNCTIONS, *_UNNAMED)}
BY_SPELLING = {word: function for function in FUNCTIONS for word in (function.name, *function.spellings)}

# Each takes the two sides of a comparison, the result if it holds, and the result if not.
CHOICES = {"if_less": (operator.lt, Op.LT), "if_at_most": (operator.le, Op.LE), "if_equal": (operator.eq, Op.EQ)}


def namespace(primitive: Callable[[Function, Any], Any], **more: Callable[..., Any]) -> Any:
    """Returns the namespace `f` in which the functions' records are written.

    `primitive` gives those that are not written in others, and `more` adds choices, ratio and number.
    """
    f = SimpleNamespace()
    for name, function in BY_NAME.items():
        setattr(f, name, functools.partial(function.symbolic, f) if function.symbolic else primitive(function, f))
    vars(f).update(more, one_power_less=lambda y, a, b: f.power(a, b - 1))
    return f


def _numpy_choice(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b, yes, no: np.where(test(a, b), yes, no)


def _vector_form(function: Function, f: Any, is_exact: bool) -> Callable[..., Value]:
    assert function.vector
    if isinstance(function.vector, Op):
        constant = EXACT if is_exact and function.vector == Op.EXP else None
        return functools.partial(Value, function.vector, constant=constant)
    return functools.partial(function.vector, f)


def _lane_choice(comparison: Op) -> Callable[..., Value]:
    return lambda a, b, yes, no: where(Value(comparison, a, b), yes, no)


def on_lanes(is_exact: bool = False, **instead: Callable[..., Value]) -> Any:
    """Returns the namespace for vector lanes. If it `is_exact`, no stepper may take a quicker exponential."""
    choices = {name: _lane_choice(op) for name, (_, op) in CHOICES.items()}
    more: dict[str, Any] = {"ratio": operator.truediv, "number": lift, **choices, **instead}
    return namespace(functools.partial(_vector_form, is_exact=is_exact), **more)


IN_NUMPY = namespace(
    lambda function, f: function.numpy,
    ratio=np.divide,
    number=float,
    **{name: _numpy_choice(test) for name, (test, _) in CHOICES.items()},
)
