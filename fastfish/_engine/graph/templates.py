"""The formula of a statement, for vector lanes."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

from fastfish_kernels import slack
from fastfish_kernels.compiler import Formulas, Op, Value, lift, where

from ..._model.formula import Formula
from ..._model.functions import on_lanes
from ..._model.graph import ON_TIME

_FUNCTIONS = on_lanes()
_STEPS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
# A power with a whole exponent up to this is a product.
_LARGEST_EXPONENT = 16


def _on_time(t: Value) -> Any:
    """Returns the functions for which times that agree to rounding are the same."""

    def margin(*sizes: Any) -> Value:
        return slack(functools.reduce(_FUNCTIONS.min, (abs(lift(size)) for size in sizes)), abs(t))

    def floor(x: Value) -> Value:
        return Value(Op.FLOOR, x + margin(x))

    def mod(a: Value, b: Value) -> Value:
        rest = a - floor(a / b) * b
        return where(rest * b < 0.0, 0.0, rest)

    return on_lanes(
        floor=floor,
        mod=mod,
        if_less=lambda a, b, yes, no: where(a + margin(a, b) < b, yes, no),
        if_at_most=lambda a, b, yes, no: where(a <= b + margin(a, b), yes, no),
        if_equal=lambda a, b, yes, no: where(abs(a - b) <= margin(a, b), yes, no),
    )


def _power(base: Value, exponent: Value) -> Value:
    if exponent.number == 0.5:
        return _FUNCTIONS.sqrt(base)
    if exponent.number is None or exponent.number % 1 or abs(exponent.number) > _LARGEST_EXPONENT:
        return _FUNCTIONS.power(base, exponent)
    product = functools.reduce(operator.mul, [base] * int(abs(exponent.number)), lift(1.0))
    return product if exponent.number >= 0 else 1.0 / product


def _traced(formula: Formula, operands: Sequence[Value], functions: Any = _FUNCTIONS) -> Value:
    if not formula.args:
        return operands[formula.value] if formula.op == "operand" else lift(formula.value)
    if formula.op == ON_TIME:
        return _traced(formula.args[0], operands, _on_time(_traced(formula.args[1], operands)))
    values = [_traced(part, operands) for part in formula.args]
    if formula.op in ("sum", "product"):
        result = values[0]
        for sign, value in zip(formula.value[1:], values[1:]):
            result = _STEPS[sign](result, value)
        return result
    if formula.op == "neg":
        return -values[0]
    return _power(*values) if formula.op == "power" else getattr(functions, formula.op)(*values)


@functools.lru_cache(maxsize=4096)
def in_lanes(formulas: tuple[Formula, ...], n_operands: int) -> Formulas:
    def traced(t: Value, operands: list[Value], p: list[Value]) -> dict[int, Value]:
        return {k: _traced(formula, operands) for k, formula in enumerate(formulas)}

    return Formulas.traced(n_operands, 0, traced, "statement")
