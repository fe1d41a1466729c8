"""Rewrites what loses its digits as a stock x becomes rare: a difference such as 1 - exp(-x), or an underflow."""

from dataclasses import replace

from .formula import EARLIER, REDUCTIONS, Formula, is_draw, number
from .spec import Spec

_ONE = number(1)
# These are zero where their first argument is.
_ZERO_AT_ZERO = ("neg", "power", "sqrt", "tanh", "sin", "sinh", "abs", "expm1", "log1p", "sum over", EARLIER)

Factors = list[tuple[str, Formula]]  # each with "*" or "/"


def _with_subscripts(formula: Formula, subscripts: tuple[Formula, ...]) -> Formula:
    if formula.op == "index":
        return subscripts[formula.value]
    return replace(formula, args=tuple(_with_subscripts(part, subscripts) for part in formula.args))


def _can_be_copied(formula: Formula) -> bool:
    is_own = formula.op in ("solve", "values", *REDUCTIONS.values()) or formula.op == "name" and is_draw(formula.value)
    return not is_own and all(map(_can_be_copied, formula.args))


class Cancellations:
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._named = {name: quantity.formula for name, quantity in (spec.definitions | spec.outputs).items()}
        self._vanishing = dict.fromkeys(spec.states, True)

    def _vanishes(self, formula: Formula) -> bool:
        """Returns whether a formula goes to zero with the states."""
        if formula.op in ("name", "element"):
            if (name := formula.value) not in self._vanishing:
                self._vanishing[name] = False  # an element may read another of its own declaration
                self._vanishing[name] = name in self._named and self._vanishes(self._named[name])
            return self._vanishing[name]
        if formula.op == "product":
            return any(sign == "*" and self._vanishes(part) for sign, part in zip(formula.value, formula.args))
        if formula.op == "sum":
            return all(map(self._vanishes, formula.args))
        return formula.op in _ZERO_AT_ZERO and self._vanishes(formula.args[0])

    def _defined(self, formula: Formula) -> Formula:
        """Returns the definition of a name, if that can stand in its place."""
        definition = self._named.get(formula.value) if formula.op in ("name", "element") else None
        if definition and _can_be_copied(definition):
            return _with_subscripts(definition, formula.args)
        return formula

    def _factors(self, formula: Formula, depth: int = 3) -> Factors:
        definition = self._defined(formula) if depth else formula
        if definition.op in ("product", "exp", "power") and definition is not formula:
            return self._factors(definition, depth - 1)
        if formula.op != "product":
            return [] if formula == _ONE else [("*", formula)]
        parts = zip(formula.value, formula.args)
        return [("*" if a == b else "/", one) for a, part in parts for b, one in self._factors(part, depth)]

    def _small_part(self, formula: Formula) -> Formula | None:
        """Returns z for a formula 1 + z, if that goes to zero with the states."""
        formula = self._defined(formula)
        terms = list(zip(formula.value, formula.args)) if formula.op == "sum" else []
        if ("+", _ONE) not in terms:
            return None
        terms.remove(("+", _ONE))
        signs, parts = zip(("+", number(0)), *terms)
        return Formula("sum", parts, "".join(signs)) if all(map(self._vanishes, parts[1:])) else None

    def _logarithm(self, sign: str, factor: Formula) -> Formula | None:
        """Returns that of a factor which goes to 1 as the states go to zero."""
        base, exponent = factor.args if factor.op == "power" else (factor, _ONE)
        if factor.op == "exp" and self._vanishes(factor.args[0]):
            logarithm = factor.args[0]
        elif (factor.op == "power" or sign == "/") and (small := self._small_part(base)):
            logarithm = Formula("product", (exponent, Formula("log1p", (small,))), "**")
        else:
            return None
        return logarithm if sign == "*" else Formula("neg", (logarithm,))

    def _difference(self, changed: Formula, plain: Formula) -> Formula | None:
        """Returns the first less the second, if it is the second times a factor that goes to 1."""
        further = self._factors(changed)
        for factor in self._factors(plain):
            if factor not in further:
                return None
            further.remove(factor)
        if len(further) == 1 and (logarithm := self._logarithm(*further[0])):
            change = Formula("expm1", (logarithm,))
            return change if plain == _ONE else Formula("product", (plain, change), "**")
        return None

    def logarithm(self, formula: Formula) -> Formula | None:
        """Returns the logarithm of a product that has an exponential of the states, in a form that cannot underflow."""
        factors = self._factors(formula)
        if not any(factor.op == "exp" and self._spec.reads(factor) for _, factor in factors):
            return None
        terms = (factor.args[0] if factor.op == "exp" else Formula("log", (factor,)) for _, factor in factors)
        return Formula("sum", (number(0), *terms), "+" + "".join("+" if sign == "*" else "-" for sign, _ in factors))

    def avoided(self, formula: Formula) -> Formula:
        """Returns an equal formula that keeps its digits."""
        if formula.op == "log" and (small := self._small_part(formula.args[0])):
            return Formula("log1p", (self.avoided(small),))
        if formula.op == "sum" and formula.value == "+-":
            first, second = formula.args
            if difference := self._difference(first, second):
                return self.avoided(difference)
            if difference := self._difference(second, first):
                return Formula("neg", (self.avoided(difference),))
        return replace(formula, args=tuple(map(self.avoided, formula.args))) if formula.args else formula
