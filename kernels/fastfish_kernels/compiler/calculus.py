"""Derivatives of traced values, which are traced values again. What is known to be zero is left out.

Functions such as the exponential must be single operations here, and not yet written out; `symbolic` gives such values.
"""

from collections.abc import Collection, Iterable, Sequence

from .formulas import Formulas
from .ops import MASK_OPS, Op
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
        case Op.EXP:
            return factor * value
        case Op.LOG:
            return factor * (1.0 / a)
        case Op.SQRT:
            return factor * (0.5 / value)
        case Op.SIN:
            return factor * Value(Op.COS, a)
        case Op.COS:
            return factor * -Value(Op.SIN, a)
        case Op.TANH:
            return factor * (1.0 - value * value)
        case Op.POW:
            return factor * (value * Value(Op.LOG, a) if operand else b * value * (1.0 / a))
        case Op.MOD:
            return factor * -Value(Op.FLOOR, a / b) if operand else factor
        case Op.ABS:
            return where(a < 0.0, -factor, factor)
        case Op.SELECT:
            return where(a, factor, 0.0) if operand == 1 else where(a, 0.0, factor)
    takes_first = a < b if value.op in (Op.MIN, Op.LESSER) else b < a
    assert value.op in (Op.MIN, Op.LESSER, Op.MAX, Op.GREATER), value.op
    return where(takes_first, 0.0, factor) if operand else where(takes_first, factor, 0.0)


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
        slopes[value] = own = {value: lift(1.0)} if value in variables else {}
        for k, operand in enumerate(() if value in variables else value.operands):
            for variable, slope in slopes.get(operand, {}).items():
                own[variable] = own.get(variable, lift(0.0)) + _times_slope(value, k, slope)
    return [slopes.get(result, {}) for result in results]


def add_multiple(total: Slopes, factor: Value, slopes: Slopes) -> None:
    for variable, slope in slopes.items():
        total[variable] = total.get(variable, lift(0.0)) + factor * slope
