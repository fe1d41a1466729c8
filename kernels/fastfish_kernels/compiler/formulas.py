"""A model's formulas as plain data: a list of operations that holds no text of the user's."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, Column
from . import elementary
from .ops import EXACT, Node, Op
from .program import Map
from .schedule import needed, number_nodes
from .tables import StepFunction
from .trace import Inputs, Operand, Value, double, lift, single, unknown, unknowns

_WRITTEN_OUT: dict[Op, Callable[..., Value]] = {
    Op.ADD: operator.add,
    Op.SUB: operator.sub,
    Op.MUL: operator.mul,
    Op.MIN: elementary.minimum,
    Op.MAX: elementary.maximum,
}
# These rely on the bits of a double.
_WRITTEN_OUT_IN_DOUBLE: dict[Op, Callable[..., Value]] = {
    Op.EXP: elementary.exp,
    Op.LOG: elementary.log,
    Op.SIN: elementary.sin,
    Op.COS: elementary.cos,
    Op.TANH: elementary.tanh,
    Op.POW: elementary.power,
    Op.MOD: elementary.mod,
}


@dataclass(frozen=True, eq=False)
class Moment:
    """The time for which formulas decide their conditions on time and read their tables.

    Whatever switches between `early` and `late` counts as switching right now. Between instants the two are equal.
    """

    early: Value
    late: Value
    read_table: Callable[[StepFunction], Value] | None = None  # for a caller that has the tables' values at hand

    @classmethod
    def within_stretch(cls, t: Value, read_table: Callable[[StepFunction], Value] | None = None) -> Moment:
        return cls(t, t, read_table)


@dataclass(frozen=True, eq=False)
class Formulas:
    """Functions of time, states and parameters. Each result has a key, such as (row, column)."""

    name: str
    n_states: int
    n_parameters: int
    nodes: Sequence[Node]
    results: Sequence[int]
    keys: Sequence[Any]

    @classmethod
    def traced(
        cls,
        n_states: int,
        n_parameters: int,
        function: Callable[[Value, list[Value], list[Value]], Mapping[Any, Operand]],
        name: str = "formulas",
    ) -> Formulas:
        """Records what a function of (t, y, p) does to its arguments."""
        t = unknown()
        y = unknowns(n_states)
        p = unknowns(n_parameters)
        results = function(t, y, p)
        nodes = number_nodes([t, *y, *p], list(map(lift, results.values())))
        return cls(name, n_states, n_parameters, *nodes, list(results))

    @property
    def numbers(self) -> Array:
        return np.array([constant for op, _, constant in self.nodes if op == Op.CONST], np.uint64).view(float)

    def __call__(
        self,
        t: Operand,
        y: Sequence[Value],
        p: Sequence[Value],
        exp_degree: int | None = None,
        moment: Moment | None = None,
    ) -> list[Value]:
        """Returns the results. Without a `moment`, conditions on time are decided for the time `t`."""
        values = self.all_values(t, y, p, exp_degree, moment)
        return [values[position] for position in self.results]

    def all_values(
        self, t: Operand, y: Sequence[Value], p: Sequence[Value], exp_degree: int | None, moment: Moment | None = None
    ) -> list[Value]:
        """Returns the value of every node, and not only of the results."""
        if (len(y), len(p)) != (self.n_states, self.n_parameters):
            raise TypeError(
                f"formulas of {self.n_states} states and {self.n_parameters} parameters got {len(y)} and {len(p)}"
            )
        values = [lift(t), *y, *p]
        for op, positions, constant in self.nodes[len(values) :]:
            operands = [values[position] for position in positions]
            if op == Op.EXP and exp_degree and constant != EXACT:
                values.append(elementary.quick_exp(operands[0], exp_degree))
            elif op == Op.EARLY:
                values.append(moment.early if moment else operands[0])
            elif op == Op.LATE:
                values.append(moment.late if moment else operands[0])
            elif op == Op.LOOKUP and moment and moment.read_table:
                values.append(moment.read_table(constant))
            elif op == Op.LOOKUP:
                values.append(constant.in_lanes(operands[0]))
            elif op in _WRITTEN_OUT:
                values.append(_WRITTEN_OUT[op](*operands))
            elif op in _WRITTEN_OUT_IN_DOUBLE:
                result = _WRITTEN_OUT_IN_DOUBLE[op](*map(double, operands))
                values.append(single(result) if any(operand.is_single for operand in operands) else result)
            else:
                values.append(Value(op, *operands, constant=constant))
        return values

    @property
    def tables(self) -> list[StepFunction]:
        return [constant for op, _, constant in self.nodes if op == Op.LOOKUP]

    def reads(self, results: Iterable[int]) -> list[int]:
        """Returns the states that the results at these positions depend on. Time is -1."""
        used = needed(self.nodes, [self.results[k] for k in results])
        return [index - 1 for index in used if index <= self.n_states]

    @functools.cached_property
    def switches_on_time(self) -> bool:
        return any(self.nodes[index][0] == Op.LATE for index in needed(self.nodes, self.results))

    @functools.cached_property
    def read_parameters(self) -> set[int]:
        places = (index - 1 - self.n_states for index in needed(self.nodes, self.results))
        return {k for k in places if 0 <= k < self.n_parameters}

    def tiled(self, p: Sequence[Column], times: int) -> list[Column]:
        """Returns the parameters of all points, so many times over, with 0 for those that the formulas do not read."""
        read = (column if k in self.read_parameters else 0.0 for k, column in enumerate(p))
        return [np.tile(column, times) if isinstance(column, np.ndarray) else column for column in read]

    def only(self, keys: Sequence[Any]) -> Formulas:
        results = dict(zip(self.keys, self.results))
        return replace(self, results=[results[key] for key in keys], keys=keys)

    def keyed(
        self,
        t: Operand,
        y: Sequence[Value],
        p: Sequence[Value],
        exp_degree: int | None = None,
        moment: Moment | None = None,
    ) -> dict[Any, Value]:
        return dict(zip(self.keys, self(t, y, p, exp_degree, moment)))

    @functools.cached_property
    def _program(self) -> Map:
        inputs = Inputs()
        values = self(inputs.one("t"), inputs.rows("y", self.n_states), inputs.rows("p", self.n_parameters))
        return Map(self.name, inputs, {"values": values})

    def evaluate(self, t: Column, y: Array, p: Sequence[Column]) -> Array:
        return self._program({"t": t, "y": y, "p": p}, y.shape[1])["values"]

    def at(self, t: float, y: Array, p: Sequence[Column]) -> Array:
        """Returns the results at one point."""
        return self._program.at({"t": t, "y": y, "p": p})["values"]
