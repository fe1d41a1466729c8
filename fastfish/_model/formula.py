"""Parses formulas against a fixed grammar. They are never evaluated as Python."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, quoted, unknown
from .functions import BY_SPELLING, IN_NUMPY

MOST_CHARACTERS = 20_000
MOST_NESTING = 64
MOST_DEPTH = 200
MOST_COMPARISONS = 32

NAME = re.compile(r"[^\W\d][\w\u0300-\u036f]*")
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"""|(?P<label>'[^']*'|"[^"]*")|\*\*|[<>=!]=|\S"""
)
_TYPOGRAPHY = str.maketrans(
    {**dict.fromkeys("−–—‐‑", "-"), **dict.fromkeys("×·⋅∙∗•", "*"), "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
    | dict.fromkeys("\u200b\u2060\ufeff")
    | dict.fromkeys("‘’", "'")
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")

_SIGNS_OF_COMPARISON = ("<", "<=", ">", ">=", "==", "!=")
_DRAWS = ("normal", "uniform")
REDUCTIONS = {"sum": "sum over", "prod": "product over"}
_ENDS = ("first", "last")

# The arguments of this operation are a name or an element, and a delay. It is evaluated as at an equilibrium.
EARLIER = "earlier"
_CALLABLE = (*BY_SPELLING, "where", *_DRAWS, "lognormal_factor", *REDUCTIONS, *_ENDS)
# These have no value until their indices are known.
_OF_INDICES = ("element", "label", *_ENDS, *REDUCTIONS.values())
_STEPS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}


@dataclass(frozen=True)
class Formula:
    """`op` is "number", "name", "sum", "product", "neg", or the name of a function or a choice.

    A sum or product has its signs, such as "+-+" or "**/", in `value`. `subscripts.py` lists the operations on indices.
    """

    op: str
    args: tuple[Formula, ...] = ()
    value: Any = None

    def names(self) -> Iterator[str]:
        if self.op in ("name", "element"):
            yield self.value
        for argument in self.args:
            yield from argument.names()

    def has(self, op: str) -> bool:
        return self.op == op or any(argument.has(op) for argument in self.args)

    def evaluate(self, values: Mapping[Any, Any]) -> Any:
        if not self.args:
            return self.value if self.op == "number" else values[self.value]
        if self.op == EARLIER:
            return self.args[0].evaluate(values)
        results = [argument.evaluate(values) for argument in self.args]
        with np.errstate(all="ignore"):
            if self.op not in ("sum", "product"):
                return -results[0] if self.op == "neg" else getattr(IN_NUMPY, self.op)(*results)
            result = results[0]
            for sign, operand in zip(self.value[1:], results[1:]):
                result = _STEPS[sign](result, operand)
            return result


def number(value: float) -> Formula:
    return Formula("number", value=value)


def reading(name: str) -> Formula:
    return Formula("name", value=name)


def product_of(*factors: Formula) -> Formula:
    return Formula("product", factors, "*" * len(factors))


def sum_of(first: Formula, second: Formula, sign: str = "+") -> Formula:
    return Formula("sum", (first, second), "+" + sign)


def is_draw(name: str) -> bool:
    return " draw " in name


def draw_kind(name: str) -> str:
    """Returns "normal", "uniform", or "unit" for what is 1 in a run with noise and 0 in one without."""
    return name.split()[0]


def without_draws(formula: Formula) -> Formula:
    """Returns the formula as a run without noise has it."""
    if formula.op == "name" and is_draw(formula.value):
        return number(0.5 if draw_kind(formula.value) == "uniform" else 0.0)
    return Formula(formula.op, tuple(map(without_draws, formula.args)), formula.value)


def renamed(formula: Formula, names: Mapping[str, str]) -> Formula:
    value = names.get(formula.value, formula.value) if formula.op in ("name", "element") else formula.value
    return Formula(formula.op, tuple(renamed(part, names) for part in formula.args), value)


def plain_text(text: str) -> str:
    """Returns the text with the signs of a keyboard in place of those of print."""
    return unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)


def _call(op: str, *arguments: Formula) -> Formula:
    return Formula(op, arguments)


# Given the results for true and for false, the formula that chooses between them.
Condition = Callable[[Formula, Formula], Formula]


def _comparison(sign: str, a: Formula, b: Formula) -> Condition:
    if sign == "!=":
        return _opposite(_comparison("==", a, b))
    # As two plain thresholds, a narrow window is not stepped over.
    inner, outer = (b, a) if ">" in sign else (a, b)
    if inner.op == "abs" and sign != "==":
        less = sign.replace(">", "<")
        below = Formula("neg", (outer,))
        return _both(_comparison(less, below, inner.args[0]), _comparison(less, inner.args[0], outer))
    if outer.op == "abs" and sign != "==":
        return _opposite(_comparison("<" if "=" in sign else "<=", outer, inner))
    choice = "if_equal" if sign == "==" else "if_at_most" if "=" in sign else "if_less"
    return lambda yes, no: _call(choice, *((b, a) if ">" in sign else (a, b)), yes, no)


def _both(first: Condition, second: Condition) -> Condition:
    return lambda yes, no: second(first(yes, no), no)


def _either(first: Condition, second: Condition) -> Condition:
    return lambda yes, no: first(yes, second(yes, no))


def _opposite(condition: Condition) -> Condition:
    return lambda yes, no: condition(no, yes)


def unknown_function(name: str) -> InputError:
    return unknown("function", name, _CALLABLE, likeness=0.7)


class _FormulaParser:
    def __init__(self, text: str, tag: str) -> None:
        self.text = text
        self.tokens = list(_TOKEN.finditer(text))
        self.position = self.depth = self.comparisons = 0
        self.tag = tag

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.position + ahead][0] if self.position + ahead < len(self.tokens) else ""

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
        if self.peek() in ("&", "|"):
            raise self.fail("conditions are joined by the words and, or and not; expected an operator")
        if self.peek() in _SIGNS_OF_COMPARISON:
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

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MOST_NESTING:
            raise InputError(f"the formula is nested more deeply than the limit of {MOST_NESTING}")

    def signed(self) -> Formula:
        self.descend()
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
        if kind == "label":
            return Formula("label", value=token[1:-1])
        if self.accept("["):
            element = Formula("element", tuple(self.subscripts()), token)
            return self.earlier(element) if self.accept("(") else element
        return self.call(token) if self.accept("(") else Formula("name", value=token)

    def subscripts(self) -> Iterator[Formula]:
        yield self.sum()
        while self.accept(","):
            yield self.sum()
        self.expect("]")

    def index_name(self) -> str:
        if not NAME.fullmatch(name := self.peek()):
            raise self.fail("expected the name of an index")
        self.position += 1
        return name

    def reduction(self, name: str) -> Formula:
        term = self.sum()
        variables = []
        while self.accept(","):
            variable = self.index_name()
            variables.append((variable, self.index_name() if self.accept("in") else variable))
        self.expect(")")
        if not variables:
            raise InputError(f"{name} needs the indices to run over, as in {name}(N[age], age)")
        return Formula(REDUCTIONS[name], (term,), tuple(variables))

    def draw(self, kind: str) -> Formula:
        return Formula("name", value=f"{kind} draw {self.tag} {self.position}")

    def lognormal_factor(self) -> Formula:
        (sd,) = self.arguments("lognormal_factor", 0, 1)
        spread = Formula("product", (sd, self.draw("normal")), "**")
        bias = Formula("product", (sd, sd, number(0.5), self.draw("unit")), "****")
        return _call("exp", Formula("sum", (spread, bias), "+-"))

    def earlier(self, value: Formula) -> Formula:
        """Reads the rest of NAME(t - DELAY). Any other bracket after a name is a mistake."""
        shown, first = value.value[:40], self.position
        advice = f"To multiply, write {shown}*(...)."
        if self.peek() == "t" and self.peek(1) == ")":
            raise InputError(f"write {shown}, not {shown}(t): a name stands for its present value. {advice}")
        with contextlib.suppress(InputError):
            time = self.sum()
            terms = list(zip(time.value, time.args)) if time.op == "sum" else []
            if ("+", reading("t")) in terms and self.accept(")"):
                terms.remove(("+", reading("t")))
                signs, parts = "".join("+" if sign == "-" else "-" for sign, _ in terms), [part for _, part in terms]
                delay = parts[0] if signs == "+" else Formula("sum", (number(0), *parts), "+" + signs)
                return Formula(EARLIER, (value, delay))
        if any(token[0] == "t" for token in self.tokens[first : self.position + 1]):
            advice += f" An earlier value is written {shown}(t - DELAY)."
        raise InputError(f"{unknown_function(value.value)} {advice}")

    def arguments(self, name: str, before: int, wanted: int, takes_more: bool = False) -> list[Formula]:
        """Returns a function's arguments up to the closing bracket. `before` of them have been read already."""
        arguments = [] if before else [self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.expect(")")
        if (found := before + len(arguments)) < wanted or found > wanted and not takes_more:
            raise InputError(f"{name} takes {wanted} argument(s), not {found}")
        return arguments

    def call(self, name: str) -> Formula:
        if name == "where":
            return self.whole_condition()(*self.arguments(name, 1, 3))
        if name in _DRAWS:
            if not self.accept(")"):
                raise InputError(f"{name}() takes no arguments. Scale and shift it, as in 5 + 0.2*{name}().")
            return self.draw(name)
        if name == "lognormal_factor":
            return self.lognormal_factor()
        if name in REDUCTIONS:
            return self.reduction(name)
        if name in _ENDS:
            index = self.index_name()
            self.expect(")")
            return Formula(name, value=index)
        if not (function := BY_SPELLING.get(name)):
            return self.earlier(reading(name))
        arguments = self.arguments(name, 0, function.arity, function.takes_more)
        while len(arguments) > function.arity:  # pairing keeps a long min or max shallow
            arguments = [*arguments[2:], _call(function.name, *arguments[:2])]
        return _call(function.name, *arguments)

    def whole_condition(self) -> Condition:
        outer, self.comparisons = self.comparisons, 0
        condition = self.alternatives()
        self.comparisons = outer
        return condition

    def alternatives(self) -> Condition:
        condition = self.requirements()
        while self.accept("or"):
            condition = _either(condition, self.requirements())
        return condition

    def requirements(self) -> Condition:
        condition = self.requirement()
        while self.accept("and"):
            condition = _both(self.requirement(), condition)
        return condition

    def requirement(self) -> Condition:
        # A model may have a name `not` of its own. An operator follows that.
        negated = self.peek() == "not" and (self.peek(1) == "(" or self.peek(1)[:1] not in "+-*/^<>=!,)")
        if not negated and not self.brackets_a_condition():
            return self.chained_comparison()
        self.descend()
        self.position += 1
        condition = _opposite(self.requirement()) if negated else self.alternatives()
        if not negated:
            self.expect(")")
        self.depth -= 1
        return condition

    def brackets_a_condition(self) -> bool:
        """Tells (a < b) from (a + b) < c, by a comparison that belongs to no inner `where`."""
        if self.peek() != "(":
            return False
        opened_by = [""]
        for before, token in itertools.pairwise(token[0] for token in self.tokens[self.position :]):
            if token == "(":
                opened_by.append(before)
            elif token == ")":
                opened_by.pop()
            if not opened_by or len(opened_by) > MOST_NESTING:
                break
            if token in _SIGNS_OF_COMPARISON and "where" not in opened_by:
                return True
        return False

    def chained_comparison(self) -> Condition:
        tests: list[Condition] = []
        left = self.sum()
        while len(tests) < 2 and (sign := self.accept(*_SIGNS_OF_COMPARISON)):
            tests.append(_comparison(sign, left, left := self.sum()))
        if not tests:
            raise self.fail("a condition is a comparison, as in where(a < b, x, y); expected one")
        self.comparisons += len(tests)
        if self.comparisons > MOST_COMPARISONS:
            raise InputError(f"a condition has more comparisons than the limit of {MOST_COMPARISONS}")
        return functools.reduce(_both, tests)


def _check_constants(formula: Formula) -> bool:
    """Returns whether the formula is a constant, and refuses any constant part that is not finite."""
    constant = all([_check_constants(argument) for argument in formula.args])
    constant &= formula.op not in ("name", *_OF_INDICES)
    if constant and not math.isfinite(value := formula.evaluate({})):
        raise InputError(f"the numbers in the formula give {value}, which is not finite")
    return constant


def size_and_depth(formula: Formula, named: Mapping[str, tuple[int, int]], seen: dict[int, Any]) -> tuple[int, int]:
    """Returns the size and depth of the formula with its definitions written out, given theirs in `named`."""
    if formula.op == "name":
        return named.get(formula.value, (1, 1))
    if id(formula) not in seen:
        parts = [size_and_depth(argument, named, seen) for argument in formula.args]
        seen[id(formula)] = (1 + sum(size for size, _ in parts), 1 + max((depth for _, depth in parts), default=0))
    return seen[id(formula)]


def parse_condition(text: str) -> Formula:
    return parse(text, is_condition=True)


def parse_equation(text: str) -> Formula:
    """Returns the left side less the right."""
    condition = parse_condition(text) if "==" in text else number(0)
    if condition.op != "if_equal" or condition.args[2:] != (number(1), number(0)):
        raise InputError(f'solve takes one equation, such as "catch == quota", not {quoted(text)}')
    return Formula("sum", condition.args[:2], "+-")


def parse(text: str, tag: str = "", is_condition: bool = False) -> Formula:
    """Returns the formula. Each draw of a random number gets a name of its own, with the `tag` in it."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"the formula has {len(text)} characters; the limit is {MOST_CHARACTERS}")
    plain = _SUPERSCRIPT.sub(lambda match: f"^({unicodedata.normalize('NFKC', match[0])})", text)
    parser = _FormulaParser(plain_text(plain), tag)
    if not parser.tokens:
        raise InputError("the formula is empty")
    try:
        formula = parser.whole_condition()(number(1), number(0)) if is_condition else parser.sum()
        parser.expect("")
        size, depth = size_and_depth(formula, {}, {})
    except RecursionError:
        size, depth = 0, MOST_DEPTH + 1
    if size > 2 * MOST_CHARACTERS:
        raise InputError("the formula has too many parts")
    if depth > MOST_DEPTH:
        raise InputError(f"the formula passes the limit of {MOST_DEPTH} levels of nesting")
    _check_constants(formula)
    return formula
