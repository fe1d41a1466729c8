"""Derivatives of traced values, which are traced values again. What is known to be zero is left out.

Functions such as the exponential must be single operations here, and not yet written out; `symbolic` gives such values.
"""

import functools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import SimpleNamespace

from .formulas import Formulas
from .ops import MASK_OPS, Op
from .slopes import SLOPES
from .trace import Value, equal, lift, where

# A derivative by each variable that has one.
Slopes = dict[Value, Value]

# These have no finite slope at some values, which a choice may have left aside.
_SINGULAR = (Op.DIV, Op.LOG, Op.SQRT, Op.POW)
_FOLDED = {Op.ADD: Value.__add__, Op.SUB: Value.__sub__, Op.MUL: Value.__mul__, Op.NEG: Value.__neg__, Op.SELECT: where}


def symbolic(formulas: Formulas, states: Sequence[Value]) -> list[Value]:
    """Returns the results of formulas that have no parameters and do not read the time."""
    values = [lift(0.0), *states]
    for op, positions, constant in formulas.nodes[len(values) :]:
        operands = [values[position] for position in positions]
        values.append(_FOLDED[op](*operands) if op in _FOLDED else Value(op, *operands, constant=constant))  # type: ignore[operator]
    return [values[position] for position in formulas.results]


def stand_in(value: Value) -> Value:
    """Returns an equal value that is distinct from it, to serve as a variable or as a constant."""
    return Value(Op.ADD, value, 0.0)


def _one_power_less(power: Value, base: Value, exponent: Value) -> Value:
    """A division costs far less than another power. For a square, this has the right slope at zero too."""
    at_zero = where(exponent < 1.0, math.inf, where(equal(exponent, 1.0), 1.0, where(equal(exponent, 2.0), base, 0.0)))
    return where(equal(base, 0.0), at_zero, power * (1.0 / base))


_FUNCTIONS = SimpleNamespace(
    **{op.value: functools.partial(Value, op) for op in (Op.SIN, Op.COS, Op.LOG, Op.FLOOR)},
    if_less=lambda a, b, yes, no: where(a < b, yes, no),
    if_equal=lambda a, b, yes, no: where(equal(a, b), yes, no),
    one_power_less=_one_power_less,
)


def _scaled(factor: Value, slope: Value) -> Value:
    """Returns their product. Where a choice makes the slope zero, so is that, whatever the factor."""
    if slope.op != Op.SELECT or all(side.number != 0 for side in slope.operands[1:]):
        return slope if slope.number == 0 else factor * slope
    return where(slope.operands[0], *(_scaled(factor, side) for side in slope.operands[1:]))


def _times_slope(value: Value, operand: int, factor: Value) -> Value:
    """Returns the factor times the derivative of an operation by one of its operands."""
    a, b = value.operands[0], value.operands[-1]
    match value.op:
        case Op.ADD:
            return factor
        case Op.SUB:
            return -factor if operand else factor
        case Op.NEG:
            return -factor
        case Op.MUL:
            return factor * (a if operand else b)
        case Op.DIV:
            return factor * (-value * (1.0 / b) if operand else 1.0 / b)
        case Op.SELECT:
            return where(a, factor, 0.0) if operand == 1 else where(a, 0.0, factor)
    return _scaled(factor, lift(SLOPES[value.op](_FUNCTIONS, value, *value.operands)[operand]))


def _between(results: Iterable[Value], variables: Collection[Value], constants: Collection[Value]) -> list[Value]:
    """Returns the values that lie between the variables and the results, in the order in which they were made."""
    found = set[Value]()
    pending = list(results)
    while pending:
        value = pending.pop()
        if value not in found and value not in constants and value.op not in (*MASK_OPS, Op.FLOOR, Op.RINT):
            found.add(value)
            pending += () if value in variables else value.operands
    moving = dict[Value, None]()
    for value in sorted(found, key=lambda value: value.serial):
        if value in variables or any(operand in moving for operand in value.operands):
            moving[value] = None
    return list(moving)


def gradient(result: Value, variables: Collection[Value], constants: Collection[Value] = ()) -> Slopes:
    """Returns the derivatives of one result, by the reverse mode. It stops at each variable and constant."""
    values = _between([result], variables, constants)
    is_moving = set(values)
    adjoints = {result: lift(1.0)}
    may_be_left_aside = set[Value]()
    for value in (value for value in reversed(values) if value not in variables):
        adjoint = adjoints[value]
        for k, operand in enumerate(value.operands):
            if operand in is_moving:
                term = _times_slope(value, k, adjoint)
                if value in may_be_left_aside and value.op in _SINGULAR:
                    term = where(equal(adjoint, 0.0), 0.0, term)
                adjoints[operand] = adjoints.get(operand, lift(0.0)) + term
                if value in may_be_left_aside or value.op in (Op.SELECT, Op.MIN, Op.MAX):
                    may_be_left_aside.add(operand)
    return {value: adjoints[value] for value in values if value in variables}


def jacobian(results: Sequence[Value], variables: Collection[Value], constants: Collection[Value] = ()) -> list[Slopes]:
    """Returns the derivatives of many results, by the forward mode."""
    slopes = dict[Value, Slopes]()
    for value in _between(results, variables, constants):
        slopes[value] = of_value = {value: lift(1.0)} if value in variables else {}
        for k, operand in enumerate(() if value in variables else value.operands):
            for variable, slope in slopes.get(operand, {}).items():
                of_value[variable] = of_value.get(variable, lift(0.0)) + _times_slope(value, k, slope)
    return [slopes.get(result, {}) for result in results]


def along(result: Value, moves: Mapping[Value, Value]) -> Value:
    """Returns the derivative of one result as some variables move. What stands still adds nothing, at any slope."""
    found = dict(moves)
    for value in (value for value in _between([result], moves, ()) if value not in moves):
        found[value] = lift(0.0)
        for k, operand in enumerate(value.operands):
            if operand in found:
                term = _times_slope(value, k, found[operand])
                is_singular = value.op in _SINGULAR and value.op != Op.DIV
                found[value] += where(equal(found[operand], 0.0), 0.0, term) if is_singular else term
    return found.get(result, lift(0.0))


def add_multiple(total: Slopes, factor: Value, slopes: Slopes) -> None:
    for variable, slope in slopes.items():
        total[variable] = total.get(variable, lift(0.0)) + factor * slope
