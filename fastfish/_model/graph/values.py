"""Sorts the statements of a graph by what they depend on, given which parameters are set and which vary.

What all runs share is computed here, once, in NumPy.
"""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import TYPED_SLACK, Array, Column, Mask

from ..._errors import InputError
from ..formula import Formula
from ..spec import Spec
from .build import Graph, graph_of
from .statements import ON_TIME, Circle, Search, Statement


def _evaluated(statement: Statement, operands: Array) -> tuple[Array, Array]:
    """Returns the distinct targets and their values. `operands` are by operand, element and any further axes."""
    values = np.broadcast_to(statement.formula.evaluate(dict(enumerate(operands))), operands.shape[1:])
    if not statement.reduction:
        return statement.targets, values
    with np.errstate(all="ignore"):
        combine = np.add if statement.reduction == "sum over" else np.multiply
        return statement.targets[statement.starts], combine.reduceat(values, statement.starts)


def _without_rounding(formula: Formula) -> Formula:
    """Returns the formula with its switches on time as plain ones, which NumPy can evaluate."""
    if formula.op == ON_TIME:
        return _without_rounding(formula.args[0])
    return replace(formula, args=tuple(map(_without_rounding, formula.args)))


def _factors(formula: Formula) -> list[int]:
    """Returns the operands that the whole formula is a multiple of."""
    if formula.op == "product":
        return [k for sign, part in zip(formula.value, formula.args) if sign == "*" for k in _factors(part)]
    return [formula.value] if formula.op == "operand" else []


def _without_zero_terms(statement: Statement, is_zero: Mask) -> Statement:
    """Returns a sum without the terms that have a factor of zero, as most of a matrix of movement do."""
    if statement.reduction != "sum over":
        return statement
    is_kept = ~is_zero[statement.operands[_factors(statement.formula)]].any(axis=0)
    starts = statement.starts
    is_kept[starts[~np.logical_or.reduceat(is_kept, starts)]] = True
    return statement.take(is_kept)


@dataclass(frozen=True, eq=False)
class Binding:
    graph: Graph
    values: Array  # by row, where it `is_shared`
    is_shared: Mask
    varied: dict[str, Array]  # the rows that take each of the values that differ between runs
    moved: dict[str, Array]  # the rows that move with each parameter that is differentiated by
    setup: tuple[Statement, ...]  # these depend on parameters alone
    steps: tuple[Statement | Circle, ...]

    def move_with(self, name: str) -> Mask:
        """Returns, by row, whether it depends on parameters alone, and on this one of the `moved`."""
        is_moved = np.zeros(len(self.values), bool)
        is_moved[self.moved[name]] = True
        for statement in self.setup:
            is_moved[statement.targets[is_moved[statement.operands].any(axis=0)]] = True
        return is_moved

    def at(self, rows: Array, given: Mapping[str, Column]) -> Array:
        """Returns rows that depend on parameters alone, with further axes as the varied values have them."""
        is_needed = np.zeros(len(self.values), bool)
        is_needed[rows] = True
        statements = []
        for statement in reversed(self.setup):
            if (chosen := is_needed[statement.targets]).any():
                statements.append(statement.take(chosen))
                is_needed[statements[-1].operands] = True
        needed = {name: varied_rows[is_needed[varied_rows]] for name, varied_rows in self.varied.items()}
        read = {name: varied_rows for name, varied_rows in needed.items() if len(varied_rows)}
        shape = np.broadcast_shapes(*(np.shape(given[name]) for name in read))
        place = np.cumsum(is_needed) - 1
        found = np.empty((is_needed.sum(), *shape))
        found.T[...] = self.values[is_needed]
        for name, varied_rows in read.items():
            found[place[varied_rows]] = given[name]
        for statement in reversed(statements):
            targets, values = _evaluated(statement, found[place[statement.operands]])
            found[place[targets]] = values
        return found[place[rows]]

    @functools.cached_property
    def statements(self) -> list[Statement]:
        """Those of the steps, with those between a root and its equation."""
        return [one for part in self.steps for one in (part.body if isinstance(part, Circle) else [part])]

    def reading(self, sources: Array) -> Mask:
        """Returns, by row, whether it depends on any of these rows, by no way through a root."""
        reads = np.zeros(len(self.values), bool)
        reads[sources] = True
        for statement in self.statements:
            reads[statement.targets[reads[statement.operands].any(axis=0)]] = True
        return reads

    @property
    def searches(self) -> list[Search]:
        return [search for part in self.steps if isinstance(part, Circle) for search in part.searches]

    def along(
        self, rows: Array, known: Mapping[int, Column], count: int, tried: tuple[Search, Array] | None = None
    ) -> Array:
        """Returns any rows by row and case, given those of time, series, states and draws. No parameter may vary.

        A root is not solved for. In its place stands a value that changes whenever the root would. One search may be
        `tried` at these shares of the way through its range.
        """
        found = self.values[:, None].repeat(count, axis=1)
        for row, values in known.items():
            found[row] = values
        for part in self.steps:
            searches = part.searches if isinstance(part, Circle) else ()
            for search in searches:
                share = tried[1] if tried and tried[0] is search else 0.5
                found[search.targets] = found[search.low] + share * (found[search.high] - found[search.low])
            for statement in part.body if isinstance(part, Circle) else [part]:
                plain = replace(statement, formula=_without_rounding(statement.formula))
                targets, values = _evaluated(plain, found[statement.operands])
                found[targets] = values
            for search in searches:
                found[search.targets] *= 1 + np.arctan(found[search.residuals]) / 2
        return found[rows]


def _own_rows(graph: Graph, name: str, given: Collection[str]) -> Array:
    """Returns the rows of a parameter, but for any elements that are given on their own."""
    rivals = given if name in graph.spec.names.variables else ()
    others = [graph.rows_of(other) for other in rivals if other != name and graph.spec.declaration_of(other) == name]
    return np.setdiff1d(graph.rows_of(name), others) if others else graph.rows_of(name)


@functools.lru_cache(maxsize=16)
def _binding(
    graph: Graph, fixed: tuple[tuple[str, float], ...], varied: tuple[str, ...], wrt: tuple[str, ...]
) -> Binding:
    given = [*dict(fixed), *varied]
    rows = {name: _own_rows(graph, name, given) for name in (*given, *wrt)}
    values = np.zeros(graph.n_rows)
    is_shared, is_given, is_moved = np.zeros((3, graph.n_rows), bool)
    values[graph.constant_rows], is_shared[graph.constant_rows] = graph.constants, True
    for name in given:
        is_given[rows[name]] = True
    for name in wrt:
        is_moved[rows[name]] = True
    for name, value in fixed:
        values[rows[name]], is_shared[rows[name]] = value, True
    is_known = is_shared | is_given
    setup = list[Statement]()
    steps = list[Statement | Circle]()
    for part in graph.parts:
        is_zero = is_shared & (values == 0) if isinstance(part, Circle) or part.reduction else is_shared
        if isinstance(part, Circle):
            steps.append(replace(part, body=tuple(_without_zero_terms(one, is_zero) for one in part.body)))
            continue
        if not len((part := part.take(~is_given[part.targets])).targets):
            continue
        part = _without_zero_terms(part, is_zero)
        if not is_known[part.operands].all():
            steps.append(part)
            continue
        is_known[part.targets] = True
        is_same = part.reads_only(is_shared) & ~is_moved[part.targets]
        if is_same.any():
            same = part.take(is_same)
            targets, found = _evaluated(same, values[same.operands])
            values[targets], is_shared[targets] = found, True
        if not is_same.all():
            setup.append(part.take(~is_same))
    moved = {n: rows[n] for n in wrt}
    return Binding(graph, values, is_shared, {n: rows[n] for n in varied}, moved, tuple(setup), tuple(steps))


def binding_of(spec: Spec, given: Mapping[str, Column], wrt: tuple[str, ...] = ()) -> Binding:
    """Returns the binding in which arrays vary, and so does any value that derivatives are taken by."""
    wholes = {*wrt, *map(spec.declaration_of, wrt)}
    varied = tuple(name for name, value in given.items() if isinstance(value, np.ndarray) or name in wholes)
    fixed = tuple((name, float(value)) for name, value in given.items() if name not in varied)
    return _binding(graph_of(spec), fixed, varied, wrt)


def check_delays(binding: Binding, given: Mapping[str, Column]) -> None:
    """Refuses a delay that is negative at any of these points, or in a yearly model no whole number of steps."""
    step = binding.graph.spec.time_step
    for row, place in binding.graph.delays.items():
        delays = np.ravel(binding.at(np.array([row]), given))
        for delay in delays[~((delays >= 0) & (delays < np.inf))][:1]:
            raise InputError(f"{place} is {delay:g}. It must be zero or more, since a run cannot read its future.")
        if step:
            for delay in delays[np.abs(delays / step - np.rint(delays / step)) > TYPED_SLACK * delays / step][:1]:
                raise InputError(
                    f"{place} is {delay:g}, which is no whole number of this yearly model's steps of {step:g}"
                )
