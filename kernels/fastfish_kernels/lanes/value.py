"""A double in every lane. Arithmetic on values computes nothing: it records what to compile.

Lanes cannot branch, so a comparison gives a mask and `where` chooses by it.
"""

from __future__ import annotations

import functools
import itertools
import operator
import struct
from collections.abc import Iterable, Sequence
from typing import Any

from ..native.emit import Node

_serials = itertools.count()
_FOLDS = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}


class Value:
    __slots__ = ("op", "operands", "constant", "serial")
    __array_ufunc__ = None

    def __init__(self, op: str, *operands: Operand, constant: Any = None) -> None:
        self.op, self.constant = op, constant
        self.operands: tuple[Value, ...] = tuple(map(lift, operands))
        self.serial = next(_serials)

    @property
    def number(self) -> float | None:
        """The value, if it is known while compiling."""
        return struct.unpack("<d", struct.pack("<Q", self.constant))[0] if self.op == "const" else None

    def __add__(self, other: Operand) -> Value:
        return _arithmetic("add", self, lift(other))

    def __sub__(self, other: Operand) -> Value:
        return _arithmetic("sub", self, lift(other))

    def __rsub__(self, other: float) -> Value:
        return lift(other) - self

    def __mul__(self, other: Operand) -> Value:
        return _arithmetic("mul", self, lift(other))

    def __truediv__(self, other: Operand) -> Value:
        return self if lift(other).number == 1 else Value("div", self, other)

    def __rtruediv__(self, other: float) -> Value:
        return lift(other) / self

    def __neg__(self) -> Value:
        if self.number is not None:
            return lift(-self.number)
        return self.operands[0] if self.op == "neg" else Value("neg", self)

    def __abs__(self) -> Value:
        return Value("abs", self) if self.number is None else lift(abs(self.number))

    def __lt__(self, other: Operand) -> Value:
        return Value("lt", self, other)

    def __le__(self, other: Operand) -> Value:
        return Value("le", self, other)

    def __gt__(self, other: Operand) -> Value:
        return Value("lt", other, self)

    def __ge__(self, other: Operand) -> Value:
        return Value("le", other, self)

    def __and__(self, other: Value) -> Value:
        return Value("and", self, other)

    def __or__(self, other: Value) -> Value:
        return Value("or", self, other)

    def __invert__(self) -> Value:
        return Value("not", self)

    def __bool__(self) -> bool:
        raise TypeError("lanes cannot branch; use where()")

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Value | float


def from_bits(pattern: int) -> Value:
    return Value("const", constant=pattern)


def lift(x: Operand) -> Value:
    return x if isinstance(x, Value) else from_bits(struct.unpack("<Q", struct.pack("<d", x))[0])


def _arithmetic(op: str, a: Value, b: Value) -> Value:
    x, y = a.number, b.number
    if x is not None and y is not None:
        return lift(_FOLDS[op](x, y))
    if op == "mul":
        known, other = (x, b) if y is None else (y, a)
        if known in (0, 1, -1):
            return lift(0.0) if known == 0 else other if known == 1 else -other
    elif y == 0:
        return a
    elif x == 0:
        return b if op == "add" else -b
    return Value(op, a, b)


def unknown() -> Value:
    """A value that is supplied at run time."""
    return Value("input")


def unknowns(count: int) -> list[Value]:
    return [unknown() for _ in range(count)]


def where(mask: Value, a: Operand, b: Operand) -> Value:
    a, b = lift(a), lift(b)
    return a if a is b or (a.op == b.op == "const" and a.constant == b.constant) else Value("select", mask, a, b)


def equal(a: Operand, b: Operand) -> Value:
    return Value("eq", a, b)


def unequal(a: Operand, b: Operand) -> Value:
    return Value("ne", a, b)


def lesser(a: Operand, b: Operand) -> Value:
    """The minimum in one instruction. If either is NaN, it gives `b`."""
    return Value("lesser", a, b)


def greater(a: Operand, b: Operand) -> Value:
    """The maximum in one instruction. If either is NaN, it gives `b`."""
    return Value("greater", a, b)


def fma(a: Operand, b: Operand, c: Operand) -> Value:
    """a*b + c, certain to be rounded only once."""
    return Value("fma", a, b, c)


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


def number_nodes(inputs: Sequence[Value], roots: Sequence[Value]) -> tuple[list[Node], list[int]]:
    """Lists the operations behind `roots`, each distinct one once, after the inputs; and finds the roots."""
    found: dict[int, Value] = {}
    pending = list(roots)
    while pending:
        value = pending.pop()
        if value.serial not in found:
            found[value.serial] = value
            pending += value.operands
    positions: dict[Node, int] = {("input", (), k): k for k in range(len(inputs))}
    place = {value.serial: k for k, value in enumerate(inputs)}
    for serial in sorted(found.keys() - place.keys()):
        value = found[serial]
        assert value.op != "input", "a value depends on an input that was not declared"
        operands = [place[operand.serial] for operand in value.operands]
        if value.op in ("add", "mul"):
            operands.sort()
        place[serial] = positions.setdefault((value.op, tuple(operands), value.constant), len(positions))
    return list(positions), [place[root.serial] for root in roots]
