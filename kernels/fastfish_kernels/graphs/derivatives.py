"""Derivatives along one direction, by the forward mode of automatic differentiation.

They follow the same graph as the values, so they cost a small multiple of those, whatever the size of the model.
"""

import functools

import numpy as np

from ..arrays import Array
from ..compiler.calculus import along, symbolic
from ..compiler.formulas import Formulas
from ..compiler.ops import Op
from ..compiler.rows import RowCode, Rows
from ..compiler.trace import Value, lift
from .network import ONE_ROW, ZERO_ROW, Assignment


@functools.lru_cache(maxsize=1024)
def with_tangent(formulas: Formulas, moving: tuple[int, ...]) -> Formulas:
    """Returns formulas for the one result and its derivative. The moves of some operands follow the operands."""
    count = formulas.n_states

    def traced(t: Value, inputs: list[Value], p: list[Value]) -> dict[int, Value]:
        (result,) = symbolic(formulas, inputs[:count])
        return {0: result, 1: along(result, {inputs[k]: move for k, move in zip(moving, inputs[count:])})}

    return Formulas.traced(count + len(moving), 0, traced)


class Tangents:
    """Writes assignments, with the derivatives of all rows that depend on the ones that it has been given.

    Until it is given any, it writes values alone.
    """

    def __init__(self, code: RowCode, exp_degree: int | None) -> None:
        self._code = code
        self.exp_degree = exp_degree
        self._rows = np.empty(0, np.int64)

    def of(self, rows: Rows) -> Array:
        """Returns the rows of the derivatives. That is `ZERO_ROW` for a row that does not move."""
        if len(self._rows) < self._code.n_rows:
            self._rows = np.pad(self._rows, (0, 2 * self._code.n_rows), constant_values=ZERO_ROW)
        return self._rows[rows]

    def follow(self, rows: Array) -> Array:
        """Gives these rows derivatives of their own, and returns the rows of those."""
        new = np.unique(rows[self.of(rows) == ZERO_ROW])
        self._rows[new] = self._code.rows_like(new)
        return self._rows[rows]

    def differentiate_by(self, rows: Array) -> None:
        self.of(rows)
        self._rows[rows] = ONE_ROW

    def write(self, assignment: Assignment) -> None:
        targets = assignment.targets
        operands = list(assignment.operands)
        is_moved = (self.of(assignment.operands) != ZERO_ROW).any() or (self.of(targets) != ZERO_ROW).any()
        written = [targets, self.follow(targets)] if is_moved else [targets]
        if reduction := assignment.reduction:
            is_first = np.append(True, targets[1:] != targets[:-1])
            operands.append(np.where(is_first, ZERO_ROW if reduction == Op.ADD else ONE_ROW, targets))
        moving = [k for k, rows in enumerate(operands) if (self.of(rows) != ZERO_ROW).any()]
        count = assignment.formulas.n_states

        def compute(*inputs: Value) -> list[Value]:
            x = inputs[: len(operands)]
            moves = dict(zip(moving, inputs[len(operands) :]))
            moving_inputs = tuple(k for k in moving if k < count)
            formulas = with_tangent(assignment.formulas, moving_inputs)
            value, tangent = formulas(0.0, [*x[:count], *(moves[k] for k in moving_inputs)], [], self.exp_degree)
            so_far = moves.get(count, lift(0.0))
            if reduction == Op.ADD:
                value, tangent = x[-1] + value, so_far + tangent
            elif reduction:
                value, tangent = x[-1] * value, so_far * value + x[-1] * tangent
            return [value, tangent][: len(written)]

        self._code.assign([*written], compute, *operands, *(self.of(operands[k]) for k in moving))
