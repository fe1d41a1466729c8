"""Parses formulas against a fixed grammar. They are never evaluated as Python."""

from __future__ import annotations

import math
import operator
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, quoted, unknown

MOST_CHARACTERS = 20_000
MOST_NESTING = 64

NAME = re.compile(r"[^\W\d][\w\u0300-\u036f]*")
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|\*\*|[<>=!]=|\S"
)
_TYPOGRAPHY = str.maketrans(
    {**dict.fromkeys("−–—‐‑", "-"), **dict.fromkeys("×·⋅∙∗•", "*"), "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
    | dict.fromkeys("\u200b\u2060\ufeff")
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")

_ONE_ARGUMENT = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs")
_FUNCTIONS = (*_ONE_ARGUMENT, "min", "max", "mod", "where")
COMPARISONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq}
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _ONE_ARGUMENT},
    "min": np.minimum,
    "max": np.maximum,
    "mod": np.mod,
    "power": np.power,
    "neg": np.negative,
    **{op: lambda a, b, x, y, test=test: np.where(test(a, b), x, y) for op, test in COMPARISONS.items()},
}
_STEPS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}


@dataclass(frozen=True)
class Formula:
    """`op` is "number", "name", "sum", "product" or a key of OPERATIONS.

    A sum or product has its signs, such as "+-+" or "**/", in `value`. A comparison is a whole `where`:
    its arguments are the two sides and the two results.
    """

    op: str
    args: tuple[Formula, ...] = ()
    value: Any = None

    def names(self) -> Iterator[str]:
        if self.op == "name":
            yield self.value
        for argument in self.args:
            yield from argument.names()

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        if not self.args:
            return values[self.value] if self.op == "name" else self.value
        results = [argument.evaluate(values) for argument in self.args]
        with np.errstate(all="ignore"):
            if self.op in OPERATIONS:
                return OPERATIONS[self.op](*results)
            result = results[0]
            for sign, operand in zip(self.value[1:], results[1:]):
                result = _STEPS[sign](result, operand)
            return result


def number(value: float) -> Formula:
    return Formula("number", value=value)


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, list(_TOKEN.finditer(text))
        self.position = self.depth = 0

    def peek(self) -> str:
        return self.tokens[self.position][0] if self.position < len(self.tokens) else ""

    def accept(self, *symbols: str) -> str:
        token = self.peek()
        if token not in symbols:
            return ""
        self.position += 1
        return token

    def fail(self, problem: str) -> InputError:
        if not self.peek():
            return InputError(f"{problem} at the end of {quoted(self.text)}")
        column = self.tokens[self.position].start() + 1
        return InputError(f"{problem} but found {quoted(self.peek())} at character {column} of {quoted(self.text)}")

    def expect(self, symbol: str) -> None:
        if self.peek() in (*COMPARISONS, ">", ">=", "!="):
            raise self.fail("a comparison belongs at the start of where(a < b, x, y); expected an operator")
        if self.peek() != symbol:
            raise self.fail(f"expected an operator such as *{f' or {symbol!r}' if symbol else ''}")
        self.position += 1

    def chain(self, op: str, signs: str, operand: Callable[[], Formula]) -> Formula:
        found, operands = signs[0], [operand()]
        while sign := self.accept(*signs):
            found += sign
            operands.append(operand())
        return operands[0] if len(operands) == 1 else Formula(op, tuple(operands), found)

    def sum(self) -> Formula:
        return self.chain("sum", "+-", lambda: self.chain("product", "*/", self.signed))

    def signed(self) -> Formula:
        self.depth += 1
        if self.depth > MOST_NESTING:
            raise InputError(f"the formula is nested more deeply than the limit of {MOST_NESTING}")
        if sign := self.accept("+", "-"):
            result = Formula("neg", (self.signed(),)) if sign == "-" else self.signed()
        else:
            result = self.atom()
            if self.accept("**", "^"):
                result = Formula("power", (result, self.signed()))
        self.depth -= 1
        return result

    def atom(self) -> Formula:
        if self.accept("("):
            inner = self.sum()
            self.expect(")")
            return inner
        token = self.peek()
        kind = self.tokens[self.position].lastgroup if token else None
        if not kind:
            raise self.fail("expected a number, a name or '('")
        self.position += 1
        if kind == "number":
            return number(float(token))
        return self.call(token) if self.accept("(") else Formula("name", value=token)

    def call(self, name: str) -> Formula:
        if name not in _FUNCTIONS:
            raise InputError(f"{unknown('function', name, _FUNCTIONS)} To multiply, write {name[:40]}*(...).")
        tests = self.comparisons() if name == "where" else []
        arguments = [] if tests else [self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.expect(")")
        wanted = 1 if name in _ONE_ARGUMENT else max(2, len(arguments)) if name in ("min", "max") else 2
        if len(arguments) != wanted:
            raise InputError(f"{name} takes {wanted + bool(tests)} argument(s), not {len(arguments) + bool(tests)}")
        if tests:
            result, otherwise = arguments
            for op, a, b in tests:
                sides, results = (b, a) if ">" in op else (a, b), (result, otherwise)
                op, results = ("==", results[::-1]) if op == "!=" else (op.replace(">", "<"), results)
                result = Formula(op, (*sides, *results))
            return result
        while len(arguments) > 2:  # pairing keeps a long min or max shallow
            arguments = [*arguments[2:], Formula(name, tuple(arguments[:2]))]
        return Formula(name, tuple(arguments))

    def comparisons(self) -> list[tuple[str, Formula, Formula]]:
        tests: list[tuple[str, Formula, Formula]] = []
        left = self.sum()
        while len(tests) < 2 and (op := self.accept("<", "<=", ">", ">=", "==", "!=")):
            tests.append((op, left, left := self.sum()))
        if not tests:
            raise self.fail("where starts with a comparison, as in where(a < b, x, y); expected one")
        return tests


def _check_constants(formula: Formula) -> bool:
    """Whether the formula is a constant, which must then be finite."""
    constant = all([_check_constants(argument) for argument in formula.args]) and formula.op != "name"
    if constant and not math.isfinite(value := formula.evaluate({})):
        raise InputError(f"the numbers in the formula give {value}, which is not finite")
    return constant


def size_and_depth(formula: Formula, named: Mapping[str, tuple[int, int]], seen: dict[int, Any]) -> tuple[int, int]:
    """Of the formula with its definitions written out, given theirs in `named`."""
    if formula.op == "name":
        return named.get(formula.value, (1, 1))
    if id(formula) not in seen:
        parts = [size_and_depth(argument, named, seen) for argument in formula.args]
        seen[id(formula)] = (
            1 + sum(size for size, _ in parts),
            1 + max((depth for _, depth in parts), default=0),
        )
    return seen[id(formula)]


def parse(text: str) -> Formula:
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"the formula has {len(text)} characters; the limit is {MOST_CHARACTERS}")
    plain = _SUPERSCRIPT.sub(lambda match: f"^({unicodedata.normalize('NFKC', match[0])})", text)
    parser = _Parser(unicodedata.normalize("NFC", plain).translate(_TYPOGRAPHY))
    if not parser.tokens:
        raise InputError("the formula is empty")
    formula = parser.sum()
    parser.expect("")
    if size_and_depth(formula, {}, {})[0] > 2 * MOST_CHARACTERS:
        raise InputError("the formula has too many parts")
    _check_constants(formula)
    return formula
