"""A model as SymPy expressions. Its symbols are numbered, so none of the user's text gets this far."""

import functools
from collections.abc import Collection, Sequence

import sympy

from .._model.formula import Formula
from .._model.spec import OWN_CATCH, Spec
from .factor import per_head
from .functions import BY_OP, ONE, ZERO, Expr, IfEqual, IfLess, Nearest, Size, constant, power, reciprocal, slope

TIME = sympy.Symbol("t")


class SymbolicModel:
    def __init__(self, spec: Spec) -> None:
        self.spec, self.dynamic = spec, spec.dynamic
        self.signed = {name for name in spec.states if spec.is_signed(name)}
        self.parameters = {name: sympy.Symbol(f"p{k}") for k, name in enumerate(spec.parameters)}
        self.states = {name: sympy.Symbol(f"x{k}") for k, name in enumerate(spec.states)}
        self.named = {"t": TIME, OWN_CATCH: sympy.Symbol("catch"), **self.parameters, **self.states}
        for name, formula in spec.named_formulas.items():
            if name not in self.parameters:
                self.named[name] = self.expression(formula)
        self.rates = {name: self.expression(state.formula) for name, state in spec.states.items()}

    def expression(self, formula: Formula) -> Expr:
        if not formula.args:
            return self.named[formula.value] if formula.op == "name" else constant(formula.value)
        args = [self.expression(argument) for argument in formula.args]
        if formula.op == "sum":
            result = sympy.Add(*(a if sign == "+" else -a for sign, a in zip(formula.value, args)))
        elif formula.op == "product":
            result = sympy.Mul(*(a if sign == "*" else reciprocal(a) for sign, a in zip(formula.value, args)))
        elif formula.op == "floor" and args[0].has_free(*self.states.values()):
            # Written as a choice, each step is a threshold that a run can slide along.
            result = Nearest(args[0]) - IfLess(args[0], Nearest(args[0]), 1, 0)
        else:
            result = -args[0] if formula.op == "neg" else BY_OP.get(formula.op, power)(*args)
        return constant(float(result)) if result.is_Number else result

    @functools.cached_property
    def per_head(self) -> dict[str, Expr]:
        """rate/state, for each state whose rate vanishes with it."""
        found = {name: per_head(self.rates[name], self.states[name]) for name in self.dynamic}
        return {name: quotient for name, quotient in found.items() if quotient is not None}

    @functools.cached_property
    def magnitudes(self) -> dict[Expr, Expr]:
        """The size of each state, against which its error counts. One that can reach zero keeps a floor."""
        magnitudes = {}
        for name, x in self.states.items():
            start = Size(self.parameters[f"{name}_initial"])
            floor = 1e-3 if name in self.signed else 0 if name in self.per_head else 1e-6
            magnitudes[x] = Size(x) + floor * IfEqual(start, 0, 1, start)
        return magnitudes

    def moves(self, name: str | None, following: Collection[str]) -> dict[Expr, Expr]:
        """The derivative of each parameter with respect to the named one, by the chain rule."""
        if name is None:
            return {}
        moves = {self.parameters[name]: ONE}
        for other, formula in self.spec.named_formulas.items():
            if other in following and other != name and (move := along(self.expression(formula), moves)) != 0:
                moves[self.parameters[other]] = move
        return moves

    def tangents(self, states: Sequence[str], count: int) -> list[list[Expr]]:
        return [[sympy.Symbol(f"s{k}_{self.states[name]}") for name in states] for k in range(count)]


def along(expr: Expr, moves: dict[Expr, Expr]) -> Expr:
    """The derivative in the direction in which each symbol moves as given."""
    present = expr.free_symbols
    return sum((slope(expr, symbol) * move for symbol, move in moves.items() if symbol in present), ZERO)
