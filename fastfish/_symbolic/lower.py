"""Turns SymPy expressions into lane operations.

For steppers, parameters are first gathered into coefficients, which kernels compute once for each point,
and what is left is put in Horner form.
"""

import contextvars
import functools
import operator
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import sympy

from fastfish_kernels import slack
from fastfish_kernels.compiler import Formulas, Op, Value, is_shown, lift, show, where

from .._model.functions import on_lanes
from .functions import ONE, SPECIAL, ZERO, Choice, Expr, Floor, IfAtMost, IfEqual, IfLess, Lookup, Remainder, Shared
from .model import SymbolicModel
from .timing import TIME, deciding_arguments

# What is being derived, and the user's names for the symbols, for when formulas are shown.
subject: contextvars.ContextVar[tuple[str, Mapping[str, str]]] = contextvars.ContextVar("subject")

# A product of factors that change during a run, and the coefficient that does not.
Terms = dict[tuple[Expr, ...], Expr]

# Multiplying out a longer sum costs more products than gathering its coefficients saves.
_LONGEST_MULTIPLIED_OUT = 4


_ON_LANES = on_lanes()
_EXACTLY_ON_LANES = on_lanes(is_exact=True)


def _sum(terms: Iterable[Value]) -> Value:
    return sum(terms, lift(0.0))


def _product(factors: Sequence[Value]) -> Value:
    return functools.reduce(operator.mul, factors, lift(1.0))


class _Literal:
    """Keeps to the operations as written, and so to their rounding."""

    def __init__(self, inputs: Mapping[Expr, Value], decisions: "_Decisions", functions: Any = _ON_LANES) -> None:
        self.done = {**inputs, **{symbol: lift(value) for symbol, value in SPECIAL.items()}}
        self.literal, self.decisions, self.functions = self, decisions, functions

    def __call__(self, expr: Expr) -> Value:
        if expr not in self.done:
            self.done[expr] = lift(float(expr)) if expr.is_Number else self.convert(expr)
        return self.done[expr]

    def convert(self, expr: Expr) -> Value:
        if expr.is_Add:
            return _sum(map(self, expr.args))
        if expr.is_Mul or expr.is_Pow:
            above, below = [], []
            for base, exponent in (factor.as_base_exp() for factor in sympy.Mul.make_args(expr)):
                above += [self(base)] * int(exponent)
                below += [self(base)] * int(-exponent)
            return _product(above) / _product(below)
        if self.decisions.covers(expr):
            return self.decisions.value(expr, self)
        if isinstance(expr, Choice):
            test = Value(expr.comparison, *map(self.literal, expr.args[:2]))
            return where(test, *map(self, expr.args[2:]))
        if isinstance(expr, Lookup):
            return Value(Op.LOOKUP, self(expr.args[0]), constant=expr.table)
        if isinstance(expr, Shared):
            return self(expr.args[0])
        return getattr(self.functions, expr.record.name)(*map(self, expr.args))


class _Decisions:
    """Decides what switches on time alone for a `Moment` of the kernels, and not from the rounded time itself.

    Each level is evaluated at both edges of the moment. One that changes sign between them is zero at the instant.
    Formulas that are `in_stretch` have by default the moment just after their time.
    """

    def __init__(self, inputs: Mapping[Expr, Value], model: SymbolicModel, in_stretch: bool) -> None:
        self._inputs, self._model, self._in_stretch = inputs, model, in_stretch

    @functools.cached_property
    def _edges(self) -> list[_Literal]:
        t = self._inputs[TIME]
        margin = slack(t, _Literal(self._inputs, self)(self._model.clock_size))
        early = [] if self._in_stretch else [Value(Op.EARLY, t - margin)]
        edges = *early, Value(Op.LATE, t + margin)
        # A stepper's quick exponential would put a switch further from its instant than the slack.
        return [_Literal({**self._inputs, TIME: edge}, self, _EXACTLY_ON_LANES) for edge in edges]

    def covers(self, expr: Expr) -> bool:
        # In a rate, an equality on time guards a derivative against the logarithm of zero, at the very time given.
        kinds = (IfLess, IfAtMost, Floor, Remainder, Lookup, *([] if self._in_stretch else [IfEqual]))
        return isinstance(expr, kinds) and self._model.timing.is_on_time(*deciding_arguments(expr))

    def _test(self, choice: Expr) -> Value:
        sides = [(edge(choice.args[0]), edge(choice.args[1])) for edge in self._edges]
        if choice.func is IfLess:
            return functools.reduce(operator.and_, (a < b for a, b in sides))
        is_at_most = functools.reduce(operator.or_, (a <= b for a, b in sides))
        if choice.func is IfAtMost:
            return is_at_most
        return is_at_most & functools.reduce(operator.or_, (a >= b for a, b in sides))

    def _whole_turns(self, saw: Expr) -> Value:
        levels = (edge(saw.args[0]) / (edge(saw.args[1]) if saw.func is Remainder else 1.0) for edge in self._edges)
        return functools.reduce(functools.partial(Value, Op.MAX), (Value(Op.FLOOR, level) for level in levels))

    def value(self, expr: Expr, convert: _Literal) -> Value:
        """Returns the value of a part that it `covers`. `convert` gives what varies smoothly with the time."""
        if isinstance(expr, Choice):
            return where(self._test(expr), *map(convert, expr.args[2:]))
        if isinstance(expr, Lookup):
            return Value(Op.LOOKUP, self._edges[-1](expr.args[0]), constant=expr.table)
        if expr.func is Floor:
            return self._whole_turns(expr)
        dividend, period = map(convert, expr.args)
        rest = Value(Op.FMA, -self._whole_turns(expr), period, dividend)
        return where(rest * period < 0.0, 0.0, rest)


class _Gathering(_Literal):
    def __init__(self, inputs: Mapping[Expr, Value], decisions: _Decisions, changing: Collection[Expr]) -> None:
        super().__init__(inputs, decisions)
        self.literal = _Literal(inputs, decisions)
        self.changing = dict.fromkeys(changing, True)

    def changes(self, expr: Expr) -> bool:
        if expr not in self.changing:
            self.changing[expr] = any(map(self.changes, expr.args))
        return self.changing[expr]

    def convert(self, expr: Expr) -> Value:
        if not self.changes(expr):
            return self.literal(expr)
        if expr.is_Pow and expr.exp == -1:
            return 1.0 / self(expr.base)
        return self.horner(self.terms(expr)) if expr.is_Add or expr.is_Mul or expr.is_Pow else super().convert(expr)

    def terms(self, expr: Expr) -> Terms:
        if not self.changes(expr):
            return {(): expr}
        if expr.is_Add:
            merged: Terms = {}
            for term in expr.args:
                for factors, coefficient in self.terms(term).items():
                    merged[factors] = merged.get(factors, ZERO) + coefficient
            return merged
        scale, changing = ONE, []
        for factor in sympy.Mul.make_args(expr):
            base, exponent = factor.as_base_exp()
            if self.changes(factor):
                changing += [base if exponent > 0 else 1 / base] * abs(int(exponent))
            else:
                scale *= factor
        sums = [k for k, factor in enumerate(changing) if factor.is_Add]
        inner: Terms = {(): ONE}
        if len(sums) == 1 and self.worth_multiplying_out(candidate := self.terms(changing[sums[0]])):
            inner = candidate
            del changing[sums[0]]
        else:
            for k in sums:
                changing[k], extracted = self.monic(changing[k])
                scale *= extracted
        order = sympy.default_sort_key
        return {tuple(sorted([*changing, *factors], key=order)): scale * c for factors, c in inner.items()}

    @staticmethod
    def worth_multiplying_out(terms: Terms) -> bool:
        """Returns whether to expand a sum. A plain x - y is kept: it is cheap, and exactly zero when they are equal."""
        return len(terms) <= _LONGEST_MULTIPLIED_OUT and any(abs(c) != 1 for factors, c in terms.items() if factors)

    def monic(self, expr: Expr) -> tuple[Expr, Expr]:
        """Returns a sum and a factor, such as x - A and 1/A for x/A - 1. That sum is exactly zero at the threshold."""
        terms = self.terms(expr)
        if len(terms) == 2 and () in terms:
            factors, scale = next(item for item in terms.items() if item[0])
            if not _can_be_zero(scale):
                return sympy.Mul(*factors) + terms[()] / scale, scale
        return expr, ONE

    def horner(self, terms: Terms) -> Value:
        counts = Counter(factor for factors in terms for factor in dict.fromkeys(factors))
        if not counts or (best := counts.most_common(1)[0])[1] < 2:
            # The constant goes first, so that each other term is one fused multiply-add.
            ordered = sorted(terms.items(), key=lambda term: len(term[0]))
            return _sum(_product([self.literal(c), *map(self, factors)]) for factors, c in ordered)
        common = best[0]
        inside = {}
        outside = {}
        for factors, coefficient in terms.items():
            if common in factors:
                k = factors.index(common)
                inside[factors[:k] + factors[k + 1 :]] = coefficient
            else:
                outside[factors] = coefficient
        return self.horner(outside) + self(common) * self.horner(inside)


def _can_be_zero(scale: Expr) -> bool:
    return scale == 0 or not all(f.is_Number or (f.is_Pow and f.exp < 0) for f in sympy.Mul.make_args(scale))


def _show(title: str, results: Mapping[Any, Expr]) -> None:
    names = subject.get()[1]
    text = "\n".join(f"{key}: {expr}" for key, expr in results.items())
    # A u before a state's symbol is its logarithm.
    text = re.sub(r"\bu(x\d+)\b", r"log_\1", text.replace("f_", "").replace("grown", "exp"))
    show("formulas", title, re.sub(r"(?<![a-z])[xp]\d+\b", lambda symbol: names.get(symbol[0], symbol[0]), text))


def lower(
    results: Mapping[Any, Expr],
    changing: Sequence[Expr],
    model: SymbolicModel,
    gather: bool = False,
    part: str = "",
    in_stretch: bool = False,
    other_parameters: Sequence[Expr] = (),
) -> Formulas:
    """Returns the results as formulas of `changing`, which is time and then the states, and of the model's parameters.

    Formulas that are `in_stretch`, as rates are, have at an instant the value that follows it.
    """
    parameters = other_parameters or list(model.parameters.values())

    def trace(t: Value, y: list[Value], p: list[Value]) -> dict[Any, Value]:
        inputs = dict(zip((*changing, *parameters), (t, *y, *p)))
        decisions = _Decisions(inputs, model, in_stretch)
        convert = _Gathering(inputs, decisions, changing) if gather else _Literal(inputs, decisions)
        return {key: convert(sympy.S(expr)) for key, expr in results.items()}

    title = f"{subject.get()[0]} {part}".strip()
    if results and is_shown("formulas"):
        _show(title, results)
    return Formulas.traced(len(changing) - 1, len(parameters), trace, title)
