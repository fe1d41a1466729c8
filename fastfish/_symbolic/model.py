"""A model as SymPy expressions. Its symbols are numbered, so none of the user's text gets this far."""

import functools
from collections.abc import Collection, Sequence

import sympy

from .._model.cancellation import Cancellations
from .._model.formula import Formula
from .._model.spec import OWN_CATCH, Spec
from .factor import per_head
from .functions import (
    ONE,
    ZERO,
    Expr,
    Floor,
    IfAtMost,
    IfEqual,
    IfLess,
    Most,
    Nearest,
    Shared,
    Size,
    constant,
    in_sympy,
    lookup,
    reciprocal,
    slope,
)
from .tables import Pieces, tables_of
from .timing import TIME, Timing, logarithm_of


def _series(pieces: Pieces) -> Expr:
    value = lookup(pieces.value, pieces.end)(TIME)
    if pieces.slope and pieces.start:
        value += lookup(pieces.slope)(TIME) * Shared(TIME - lookup(pieces.start)(TIME))
    if pieces.jump:
        last_time, after = map(constant, pieces.jump)
        value = IfLess(last_time, TIME, after, value)
    return value


class SymbolicModel:
    def __init__(self, spec: Spec) -> None:
        self.spec, self.dynamic = spec, spec.dynamic
        self.signed = {name for name in spec.states if spec.is_signed(name)}
        self.parameters = {name: sympy.Symbol(f"p{k}") for k, name in enumerate(spec.parameters)}
        self.states = {name: sympy.Symbol(f"x{k}") for k, name in enumerate(spec.states)}
        self._resting = [self.states[name] for name in spec.resting_states]
        self._functions = in_sympy(floor=self._floor, if_equal=self._if_equal)
        time = TIME + constant(spec.t_start)
        self.named = {"t": time, OWN_CATCH: sympy.Symbol("catch"), **self.parameters, **self.states}
        self.named.update({name: _series(pieces) for name, pieces in tables_of(spec)[0].items()})
        for event in spec.events.values():
            new = ((k, name) for k, name in enumerate(event.draws) if name not in self.named)
            self.named.update({name: sympy.Symbol(f"draw{len(self.named) + k}") for k, name in new})
        for name, formula in spec.named_formulas.items():
            if name not in self.parameters:
                self.named[name] = self.expression(formula)
        self.named.update({f"limit {name}": self.expression(condition) for name, condition in spec.limits.items()})
        self.named.update({name: self.expression(formula) for name, formula in spec.observed.items()})
        self.rates = {name: self.expression(state.formula) for name, state in spec.states.items()}
        self.noise = {
            name: {spec.sources.index(source): self.expression(formula) for source, formula in state.noise}
            for name, state in spec.states.items()
        }
        # The rates as written, of the states that they could take below zero and that are held there.
        self.held = {
            name: self.rates[name]
            for name, state in spec.states.items()
            if state.stays and per_head(self.rates[name], self.states[name]) is None
        }
        for name, rate in self.held.items():
            self.rates[name] = IfEqual(self.states[name], 0, Most(rate, 0), rate)
        for k, name in enumerate(spec.clocks):
            self.states[name], self.rates[name] = sympy.Symbol(f"clock{k}"), ZERO

    def _is_on_time(self, *exprs: Expr) -> bool:
        """Returns what `Timing.is_on_time` would, while the formulas that it needs are still being built."""
        symbols = set().union(*(expr.free_symbols for expr in exprs))
        return TIME in symbols and symbols <= {TIME, *self.parameters.values(), *self._resting}

    def _floor(self, x: Expr) -> Expr:
        """Returns floor(x). On the states it is a choice, so each step is a threshold that a run can slide along."""
        if not x.has_free(*self.states.values()) or self._is_on_time(x):
            return Floor(x)
        return Nearest(x) - IfLess(x, Nearest(x), 1, 0)

    def _if_equal(self, a: Expr, b: Expr, yes: Expr, no: Expr) -> Expr:
        """Returns the choice by a == b. On time it is two comparisons, which the schedule decides like any other."""
        return IfAtMost(a, b, IfAtMost(b, a, yes, no), no) if self._is_on_time(a, b) else IfEqual(a, b, yes, no)

    @functools.cached_property
    def _formulas(self) -> list[Expr]:
        of_events = [self.expression(formula) for event in self.spec.events.values() for formula in event.formulas]
        noise = [factor for factors in self.noise.values() for factor in factors.values()]
        return [*self.named.values(), *self.rates.values(), *noise, *of_events]

    @functools.cached_property
    def timing(self) -> Timing:
        unmoving = [*self.parameters.values(), *self._resting, *map(logarithm_of, self._resting)]
        return Timing(unmoving, self._formulas, self.spec.t_start)

    @functools.cached_property
    def timing_without_states(self) -> Timing:
        """The timing of random runs, which share their steps whatever their states are."""
        return Timing(list(self.parameters.values()), self._formulas, self.spec.t_start)

    @functools.cached_property
    def clock_size(self) -> Expr:
        first_times = [event.first for event in self.spec.events.values() if event.first]
        return self.timing.clock_size(list(self.parameters.values()), list(map(self.expression, first_times)))

    def expression(self, formula: Formula) -> Expr:
        if not formula.args:
            return self.named[formula.value] if formula.op == "name" else constant(formula.value)
        args = [self.expression(argument) for argument in formula.args]
        if formula.op == "sum":
            result = sympy.Add(*(a if sign == "+" else -a for sign, a in zip(formula.value, args)))
        elif formula.op == "product":
            result = sympy.Mul(*(a if sign == "*" else reciprocal(a) for sign, a in zip(formula.value, args)))
        else:
            result = -args[0] if formula.op == "neg" else getattr(self._functions, formula.op)(*args)
        return constant(float(result)) if result.is_Number else result

    @functools.cached_property
    def per_head(self) -> dict[str, Expr]:
        """The rate divided by the state, for each state whose rate vanishes with it."""
        found = {name: per_head(self.rates[name], self.states[name]) for name in self.dynamic}
        return {name: quotient for name, quotient in found.items() if quotient is not None}

    def reset(self, formula: Formula) -> Expr:
        return self.expression(Cancellations(self.spec).avoided(formula))

    @functools.cached_property
    def resets(self) -> dict[str, list[Expr]]:
        """All the values that events set each state to."""
        found: dict[str, list[Expr]] = {name: [] for name in self.states}
        for name, formula in (pair for event in self.spec.events.values() for pair in event.sets):
            found[name].append(self.reset(formula))
        return found

    @functools.cached_property
    def magnitudes(self) -> dict[Expr, Expr]:
        """The size of each state, against which its error counts. One that can reach zero keeps a floor."""
        magnitudes = {}
        for name, x in ((name, self.states[name]) for name in self.spec.states):
            start = Size(self.parameters[f"{name}_initial"])
            floor = 1e-3 if name in self.signed else 0 if name in self.per_head else 1e-6
            magnitudes[x] = Size(x) + floor * IfEqual(start, 0, 1, start)
        return magnitudes

    def direction(self, name: str | None, dependents: Collection[str]) -> dict[Expr, Expr]:
        """Returns the derivative of each parameter with respect to the named one, by the chain rule."""
        if name is None:
            return {}
        direction = {self.parameters[name]: ONE}
        for other, formula in self.spec.named_formulas.items():
            if other in dependents and other != name and (move := along(self.expression(formula), direction)) != 0:
                direction[self.parameters[other]] = move
        return direction

    def tangents(self, states: Sequence[str], count: int) -> list[list[Expr]]:
        return [[sympy.Symbol(f"s{k}_{self.states[name]}") for name in states] for k in range(count)]


def along(expr: Expr, direction: dict[Expr, Expr]) -> Expr:
    """Returns the derivative in the direction in which each symbol moves as given."""
    present = expr.free_symbols
    return sum((slope(expr, symbol) * move for symbol, move in direction.items() if symbol in present), ZERO)
