"""Tracing. A value is a number in every lane, and arithmetic on values only records what to compile.

Lanes cannot branch, so a comparison gives a mask and `where` chooses by it.
"""

from __future__ import annotations

import functools
import itertools
import operator
import struct
from collections.abc import Iterable
from typing import Any

from .ops import ADAPTING_OPS, SINGLE_OPS, Op

_serials = itertools.count()
_FOLDS = {Op.ADD: operator.add, Op.SUB: operator.sub, Op.MUL: operator.mul}


class Value:
    __slots__ = ("op", "operands", "constant", "serial", "is_single")
    __array_ufunc__ = None

    def __init__(self, op: Op, *operands: Operand, constant: Any = None) -> None:
        self.op, self.constant = op, constant
        self.operands: tuple[Value, ...] = tuple(map(lift, operands))
        self.serial = next(_serials)
        self.is_single: bool = op in SINGLE_OPS
        if op in ADAPTING_OPS:
            for operand in self.operands:
                self.is_single |= operand.is_single

    @property
    def number(self) -> float | None:
        """The value, if it is known while compiling."""
        return struct.unpack("<d", struct.pack("<Q", self.constant))[0] if self.op == Op.CONST else None

    def __add__(self, other: Operand) -> Value:
        return _arithmetic(Op.ADD, self, lift(other))

    def __sub__(self, other: Operand) -> Value:
        return _arithmetic(Op.SUB, self, lift(other))

    def __rsub__(self, other: float) -> Value:
        return lift(other) - self

    def __mul__(self, other: Operand) -> Value:
        return _arithmetic(Op.MUL, self, lift(other))

    def __truediv__(self, other: Operand) -> Value:
        return self if lift(other).number == 1 else Value(Op.DIV, self, other)

    def __rtruediv__(self, other: float) -> Value:
        return lift(other) / self

    def __neg__(self) -> Value:
        if self.number is not None:
            return lift(-self.number)
        return self.operands[0] if self.op == Op.NEG else Value(Op.NEG, self)

    def __abs__(self) -> Value:
        return Value(Op.ABS, self) if self.number is None else lift(abs(self.number))

    def __lt__(self, other: Operand) -> Value:
        return Value(Op.LT, self, other)

    def __le__(self, other: Operand) -> Value:
        return Value(Op.LE, self, other)

    def __gt__(self, other: Operand) -> Value:
        if self.op == Op.SELECT and [value.number for value in (*self.operands[1:], lift(other))] == [1, 0, 0]:
            return self.operands[0]
        return Value(Op.LT, other, self)

    def __ge__(self, other: Operand) -> Value:
        return Value(Op.LE, other, self)

    def __and__(self, other: Value) -> Value:
        return Value(Op.AND, self, other)

    def __or__(self, other: Value) -> Value:
        return Value(Op.OR, self, other)

    def __invert__(self) -> Value:
        return Value(Op.NOT, self)

    def __bool__(self) -> bool:
        raise TypeError("lanes cannot branch; use where()")

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Value | float


def from_bits(pattern: int) -> Value:
    return Value(Op.CONST, constant=pattern)


def lift(x: Operand) -> Value:
    return x if isinstance(x, Value) else from_bits(struct.unpack("<Q", struct.pack("<d", x))[0])


def _arithmetic(op: Op, a: Value, b: Value) -> Value:
    x, y = a.number, b.number
    if x is not None and y is not None:
        return lift(_FOLDS[op](x, y))
    if op == Op.MUL:
        known, other = (x, b) if y is None else (y, a)
        if known in (0, 1, -1):
            return lift(0.0) if known == 0 else other if known == 1 else -other
    elif y == 0:
        return a
    elif x == 0:
        return b if op == Op.ADD else -b
    return Value(op, a, b)


def unknown() -> Value:
    """Returns a value that is supplied at run time."""
    return Value(Op.INPUT)


def unknowns(count: int) -> list[Value]:
    return [unknown() for _ in range(count)]


class Inputs:
    """The named inputs of a program, each one value or some rows of them."""

    def __init__(self) -> None:
        self.named: dict[str, Value | list[Value]] = {}

    def one(self, name: str) -> Value:
        self.named[name] = value = unknown()
        return value

    def rows(self, name: str, count: int) -> list[Value]:
        self.named[name] = values = unknowns(count)
        return values


def single(x: Value) -> Value:
    """Returns x in single precision, in which a vector holds twice the lanes. All arithmetic on it is single too."""
    return x if x.is_single or x.number is not None else Value(Op.SINGLE, x)


def double(x: Value) -> Value:
    return Value(Op.DOUBLE, x) if x.is_single else x


def plus(x: Value, change: Value) -> Value:
    """Returns x + change in the precision of x, so that a sum in double precision stays so."""
    return x + (change if x.is_single else double(change))


def where(mask: Value, a: Operand, b: Operand) -> Value:
    a, b = lift(a), lift(b)
    return a if a is b or (a.op == b.op == Op.CONST and a.constant == b.constant) else Value(Op.SELECT, mask, a, b)


def equal(a: Operand, b: Operand) -> Value:
    return Value(Op.EQ, a, b)


def unequal(a: Operand, b: Operand) -> Value:
    return Value(Op.NE, a, b)


def lesser(a: Operand, b: Operand) -> Value:
    """Returns the minimum, in one instruction. If either is NaN, it gives `b`."""
    return Value(Op.LESSER, a, b)


def greater(a: Operand, b: Operand) -> Value:
    """Returns the maximum, in one instruction. If either is NaN, it gives `b`."""
    return Value(Op.GREATER, a, b)


def fma(a: Operand, b: Operand, c: Operand) -> Value:
    """Returns a*b + c, certain to be rounded only once."""
    return Value(Op.FMA, a, b, c)


def total(terms: Iterable[Value]) -> Value:
    return sum(terms, lift(0.0))


def dot(a: Iterable[Operand], b: Iterable[Value]) -> Value:
    return total(y * x for x, y in zip(a, b))


def largest(values: Iterable[Value]) -> Value:
    return functools.reduce(greater, values)


def any_of(masks: Iterable[Value]) -> Value:
    return functools.reduce(operator.or_, list(masks) or [unequal(0.0, 0.0)])


def all_of(masks: Iterable[Value]) -> Value:
    return functools.reduce(operator.and_, list(masks) or [equal(0.0, 0.0)])


def flag(mask: Value) -> Value:
    return where(mask, 1.0, 0.0)
