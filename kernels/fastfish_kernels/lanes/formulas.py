"""A model's formulas as plain data: a list of operations that holds no text of the user's."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..arrays import Array, Column
from ..native.emit import Node
from . import elementary
from .program import Map
from .value import Operand, Value, lift, number_nodes, unknowns

_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "exp": elementary.exp,
    "log": elementary.log,
    "sin": elementary.sin,
    "cos": elementary.cos,
    "tanh": elementary.tanh,
    "pow": elementary.power,
    "mod": elementary.mod,
    "min": elementary.minimum,
    "max": elementary.maximum,
}


@dataclass(frozen=True, eq=False)
class Formulas:
    """Functions of time, states and parameters. Each result has a key, such as (row, column)."""

    nodes: Sequence[Node]
    results: Sequence[int]
    keys: Sequence[Any]

    @classmethod
    def record(cls, inputs: Sequence[Value], results: dict[Any, Value]) -> Formulas:
        return cls(*number_nodes(inputs, list(results.values())), list(results))

    @functools.cached_property
    def n_inputs(self) -> int:
        return sum(op == "input" for op, _, _ in self.nodes)

    def __call__(
        self, t: Operand, y: Sequence[Value], p: Sequence[Value], exp_degree: int | None = None
    ) -> list[Value]:
        values = [lift(t), *y, *p]
        assert len(values) == self.n_inputs
        for op, positions, constant in self.nodes[len(values) :]:
            operands = [values[position] for position in positions]
            if op == "exp" and exp_degree:
                values.append(elementary.quick_exp(operands[0], exp_degree))
            elif op in _FUNCTIONS:
                values.append(_FUNCTIONS[op](*operands))
            else:
                values.append(Value(op, *operands, constant=constant))
        return [values[position] for position in self.results]

    def only(self, keys: Sequence[Any]) -> Formulas:
        results = dict(zip(self.keys, self.results))
        return Formulas(self.nodes, [results[key] for key in keys], keys)

    def keyed(self, t: Operand, y: Sequence[Value], p: Sequence[Value]) -> dict[Any, Value]:
        return dict(zip(self.keys, self(t, y, p)))

    @functools.cached_property
    def program(self) -> Map:
        inputs = unknowns(self.n_inputs)
        return Map(inputs, self(inputs[0], inputs[1:], []))

    def evaluate(self, t: Column, y: Array, p: Sequence[Column]) -> Array:
        return self.program([t, *y, *p], y.shape[1])
