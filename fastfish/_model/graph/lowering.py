"""Turns formulas into statements, for all elements of a declaration at once.

A part that changes less often than its formula, or has fewer distinct values, gets a statement of its own, so that it
is computed no more often than it must be.
"""

import enum
import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.graphs import ONE_ROW, ZERO_ROW

from ..._errors import InputError
from ..formula import EARLIER, REDUCTIONS, Formula, draw_kind, is_draw, number, reading
from ..functions import CHOICES
from ..scope import Scope
from ..spec import OWN_CATCH, Spec
from ..subscripts import is_of_indices, reads_by_year
from .statements import IN_SEASON, ON_TIME, Statement
from .yearly_elements import YearlyElement, position_formula

MOST_TERMS = 4_000_000

# What a history reads in place of t. No model can have this name.
RUN_TIME = "run time"

# These jump or switch where their first two arguments say.
_SWITCHES = (*CHOICES, "floor", "ceil", "mod", "sign")


class _Pace(enum.IntEnum):
    """What a formula changes with."""

    PARAMETERS = 0
    TIME = 1
    STATES = 2


@dataclass(frozen=True)
class Draw:
    row: int
    kind: str
    place: str
    order: tuple[int, int, int]  # within its place: by element, by position in the formula, and by term


@dataclass(frozen=True, eq=False)
class EarlierValues:
    """Rows that are to hold what the sources held a delay ago. Each array has a row for each entry."""

    targets: Array
    sources: Array
    delays: Array
    place: str  # in words, with the name that is read


def _leaf(rows: Array) -> Formula:
    return Formula("rows", value=rows)


class Lowering:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.n_rows = max(ZERO_ROW, ONE_ROW) + 1
        self.constants = [(np.array([ZERO_ROW, ONE_ROW]), np.array([0.0, 1.0]))]
        self.statements: list[Statement] = []
        self.draws: dict[tuple[str, str, int], Draw] = {}
        self.is_random = self.new_rows(1)
        self.rows = {name: self.new_rows(spec.names.size(name)) for name in spec.names}
        self.rows[OWN_CATCH] = np.array([ZERO_ROW])
        self.rows[RUN_TIME] = self.new_rows(1)
        self.earlier_values: list[EarlierValues] = []
        self.yearly_elements: list[YearlyElement] = []
        self._delays = dict[Formula, Array]()
        self._n_terms = 0
        self._moving = (spec.states.keys() - spec.resting_states) | spec.series.keys()
        self._pace_of_name = functools.cache(self._pace_of)

    def new_rows(self, count: int) -> Array:
        self.n_rows += count
        return np.arange(self.n_rows - count, self.n_rows)

    def constant_rows(self, values: Array) -> Array:
        distinct, which = np.unique(values, return_inverse=True)
        self.constants.append((rows := self.new_rows(len(distinct)), distinct))
        return rows[which]

    def _pace_of(self, name: str) -> _Pace:
        read = self.spec.reads(reading(name))
        if is_draw(name) or not read.isdisjoint(self.spec.states):
            return _Pace.STATES
        return _Pace.TIME if read else _Pace.PARAMETERS

    def _pace(self, formula: Formula) -> _Pace:
        return max(map(self._pace_of_name, formula.names()), default=_Pace.PARAMETERS)

    def _draw_rows(self, name: str, scope: Scope) -> Array:
        if draw_kind(name) == "unit":
            return self.is_random.repeat(len(scope))
        rows = []
        for element, term in zip(scope.element.tolist(), scope.term.tolist()):
            if (key := (scope.place, name, term)) not in self.draws:
                order = element, int(name.split()[-1]), term
                self.draws[key] = Draw(int(self.new_rows(1)[0]), draw_kind(name), scope.place, order)
            rows.append(self.draws[key].row)
        return np.array(rows)

    def _earlier_rows(self, formula: Formula, scope: Scope) -> Array:
        value, delay = formula.args
        place = f"{scope.place}: the delay of {value.value}"
        if self._pace(delay) > _Pace.PARAMETERS:
            moving = next(name for name in delay.names() if self._pace_of_name(name) > _Pace.PARAMETERS)
            cause = "a draw" if is_draw(moving) else f"{moving!r}, which changes during a run"
            raise InputError(f"{place} depends on {cause}. A delay must be a formula of parameters.")
        # Equal delays get one row, since each row costs a search of the past.
        if delay.has("index"):
            delays = self.rows_of(delay, scope)
        else:
            if delay not in self._delays:
                self._delays[delay] = self.rows_of(delay, Scope.of(scope.place))
            delays = self._delays[delay].repeat(len(scope))
        self.earlier_values.append(EarlierValues(self.new_rows(len(scope)), self.rows_of(value, scope), delays, place))
        return self.earlier_values[-1].targets

    def _rows_by_year(self, formula: Formula, scope: Scope) -> Array:
        """Lanes cannot look a row up, so the element is a sum over all labels, of which only one counts."""
        if not self.spec.time_step:
            raise InputError(
                f"{scope.place}: only a yearly model, whose states have `next`, can read {formula.value} by t. "
                "With rates, use a series, or where() on t."
            )
        if distinct := self._distinct(formula, scope):
            return self._rows_by_year(formula, scope.take(distinct[0]))[distinct[1]]
        k = next(k for k, subscript in enumerate(formula.args) if not is_of_indices(subscript))
        index, variable = self.spec.names.indices_of(formula.value)[k], max(scope.values, default=-1) + 1
        self._count(scope, len(scope) * len(index))
        by_label = replace(formula, args=(*formula.args[:k], Formula("index", value=variable), *formula.args[k + 1 :]))
        terms = scope.terms(Formula("sum over", value=((variable, index.name),)), self.spec.names)
        position = position_formula(scope.place, formula.args[k], index)
        wanted, missing = self.rows_of(position, scope), self.constant_rows(np.array([np.nan]))
        nearest, targets, penalty = (self.new_rows(len(scope)) for _ in range(3))
        self._add(Formula("min", (Formula("max", (_leaf(wanted), number(0))), number(len(index) - 1))), nearest)
        self._add(
            Formula("if_equal", (*map(_leaf, (wanted, nearest)), number(0), _leaf(missing.repeat(len(scope))))), penalty
        )
        labels = np.append(self.constant_rows(np.arange(len(index), dtype=float)), 0)
        own = np.where(np.arange(len(labels)) < len(index), labels, nearest[:, None])
        values = np.column_stack([self.rows_of(by_label, terms).reshape(len(scope), -1), penalty])
        operands = nearest.repeat(len(labels)), own.ravel(), values.ravel()
        self._add(Formula("if_equal", (*map(_leaf, operands), number(0))), targets.repeat(len(labels)), "sum over")
        rows = np.concatenate([targets, nearest, penalty])
        self.yearly_elements.append(YearlyElement(formula.value, index, position, scope, int(missing[0]), rows))
        return targets

    def _rows_at_hand(self, formula: Formula, scope: Scope) -> Array | None:
        """Returns the rows of a formula that needs no computing."""
        if formula.op == "values":
            return self.constant_rows(np.array(formula.value)[scope.element])
        if is_of_indices(formula):
            return self.constant_rows(scope.evaluate(formula))
        if formula.op == EARLIER:
            return self._earlier_rows(formula, scope)
        if formula.op == "element" and reads_by_year(formula):
            return self._rows_by_year(formula, scope)
        if formula.op == "element":
            return self.rows[formula.value][scope.elements_read(formula, self.spec.names)]
        if formula.op == "name":
            is_drawn = is_draw(formula.value)
            return self._draw_rows(formula.value, scope) if is_drawn else self.rows[formula.value].repeat(len(scope))
        return None

    @staticmethod
    def _distinct(formula: Formula, scope: Scope) -> tuple[Array, Array] | None:
        """Returns one entry for each value of the formula, and which each entry has, if that at least halves them."""
        used = set[int]()
        pending = [formula] if len(scope) > 1 else []
        while pending:
            if (part := pending.pop()).op == "values" or (part.op == "name" and is_draw(part.value)):
                return None
            used.update([part.value] if part.op == "index" else ())
            pending += part.args
        if len(scope) < 2 or used >= scope.values.keys():
            return None
        key = np.zeros(len(scope), np.int64)
        for variable in used & scope.values.keys():
            values, which = np.unique(scope.values[variable], return_inverse=True)
            key = key * len(values) + which
        _, entries, which = np.unique(key, return_index=True, return_inverse=True)
        return (entries, which) if 2 * len(entries) <= len(scope) else None

    def rows_of(self, formula: Formula, scope: Scope) -> Array:
        """Returns rows that hold the formula. They may be those of another name."""
        if (rows := self._rows_at_hand(formula, scope)) is not None:
            return rows
        if distinct := self._distinct(formula, scope):
            return self.rows_of(formula, scope.take(distinct[0]))[distinct[1]]
        if not (branches := scope.branches(formula)):
            return self.stored(formula, scope)
        rows = np.empty(len(scope), np.int64)
        for side, entries in branches:
            rows[entries] = self.rows_of(side, scope.take(entries))
        return rows

    def _regrouped(self, formula: Formula, pace: _Pace) -> Formula:
        """Returns a sum or a product with all its slower parts in one."""
        parts = list(zip(formula.value, formula.args))
        is_slow = [self._pace(part) < pace for _, part in parts]
        if sum(is_slow) < 2 or all(is_slow):
            return formula
        neutral = ("+", number(0)) if formula.op == "sum" else ("*", number(1))
        signs, slow = zip(neutral, *(part for part, slow in zip(parts, is_slow) if slow))
        rest = [part for part, slow in zip(parts, is_slow) if not slow]
        signs, args = zip((neutral[0], Formula(formula.op, slow, "".join(signs))), *rest)
        return Formula(formula.op, args, "".join(signs))

    def _part(self, formula: Formula, scope: Scope, pace: _Pace) -> Formula:
        """Returns a part of a statement that changes at this pace, with rows for its leaves."""
        if formula.op == "number":
            return formula
        whole_operations = ("element", EARLIER, *REDUCTIONS.values())
        is_plain = bool(formula.args) and formula.op not in whole_operations and not is_of_indices(formula)
        if not is_plain or self._pace(formula) < pace or scope.branches(formula) or self._distinct(formula, scope):
            return _leaf(self.rows_of(formula, scope))
        return self._operation(formula, scope, pace)

    def _operation(self, formula: Formula, scope: Scope, pace: _Pace) -> Formula:
        if formula.op in ("sum", "product"):
            formula = self._regrouped(formula, pace)
        if formula.op in CHOICES and max(map(self._pace, formula.args[:2])) == _Pace.TIME < pace:
            holds = self.rows_of(Formula(formula.op, (*formula.args[:2], number(1), number(0))), scope)
            branches = (self._part(x, scope, pace) for x in formula.args[2:])
            return Formula("if_less", (IN_SEASON, _leaf(holds), *branches))
        lowered = replace(formula, args=tuple(self._part(part, scope, pace) for part in formula.args))
        if formula.op in _SWITCHES:
            reads = list(map(self.spec.reads, formula.args[:2]))
            if any("t" in read and read.isdisjoint(self._moving) for read in reads):
                return Formula(ON_TIME, (lowered, _leaf(self.rows["t"].repeat(len(scope)))))
        return lowered

    def _count(self, scope: Scope, terms: int) -> None:
        self._n_terms += terms
        if self._n_terms > MOST_TERMS:
            raise InputError(
                f"{scope.place}: with this, the model passes the limit of {MOST_TERMS:,} elements and terms of sums"
            )

    def _add(self, template: Formula, targets: Array, reduction: str = "") -> None:
        operands: list[Array] = []

        def numbered(part: Formula) -> Formula:
            if part.op != "rows":
                return replace(part, args=tuple(map(numbered, part.args)))
            same = (
                k for k, rows in enumerate(operands) if rows[0] == part.value[0] and np.array_equal(rows, part.value)
            )
            if (k := next(same, len(operands))) == len(operands):
                operands.append(part.value)
            return Formula("operand", value=k)

        formula = numbered(template)
        table = np.array(operands, np.int32).reshape(len(operands), len(targets))
        self.statements.append(Statement(formula, targets.astype(np.int32), table, reduction))

    def _reduce(self, formula: Formula, scope: Scope, targets: Array) -> None:
        size = math.prod(len(self.spec.names.indices[name]) for _, name in formula.value)
        self._count(scope, len(scope) * size)
        terms = scope.terms(formula, self.spec.names)
        (term,) = formula.args
        self._add(self._part(term, terms, self._pace(term)), targets.repeat(size), formula.op)

    def store(self, formula: Formula, scope: Scope, targets: Array) -> None:
        """Adds the statements that put the formula into these rows."""
        if branches := scope.branches(formula):
            for side, entries in branches:
                self.store(side, scope.take(entries), targets[entries])
        elif formula.op in REDUCTIONS.values():
            self._reduce(formula, scope, targets)
        else:
            self._count(scope, len(scope))
            rows = self._rows_at_hand(formula, scope)
            self._add(self._operation(formula, scope, self._pace(formula)) if rows is None else _leaf(rows), targets)

    def stored(self, formula: Formula, scope: Scope) -> Array:
        """Returns new rows that hold the formula."""
        self.store(formula, scope, targets := self.new_rows(len(scope)))
        return targets
