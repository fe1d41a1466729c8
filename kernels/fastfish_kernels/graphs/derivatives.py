"""Derivatives along one direction, by the forward mode of automatic differentiation.

They follow the same graph as the values, so they cost a small multiple of those, whatever the size of the model.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..compiler import elementary
from ..compiler.formulas import Formulas
from ..compiler.ops import MASK_OPS, Op
from ..compiler.rows import RowCode, Rows
from ..compiler.trace import Value, equal, lift, where
from .network import ONE_ROW, ZERO_ROW, Assignment


def _times(slope: Value, move: Value) -> Value:
    """Returns their product, which is zero without a move even where the slope is infinite."""
    return move if move.number == 0 else where(equal(move, 0.0), 0.0, slope * move)


def _tangent(op: Op, result: Value, x: Sequence[Value], dx: Sequence[Value]) -> Value:
    a, b = x[0], x[-1]
    da, db = dx[0], dx[-1]
    match op:
        case Op.ADD:
            return da + db
        case Op.SUB:
            return da - db
        case Op.NEG:
            return -da
        case Op.MUL:
            return da * b + a * db
        case Op.DIV:
            return (da - result * db) / b
        case Op.EXP:
            return result * da
        case Op.LOG:
            return _times(1.0 / a, da)
        case Op.SQRT:
            return _times(0.5 / result, da)
        case Op.SIN:
            return elementary.cos(a) * da
        case Op.COS:
            return -elementary.sin(a) * da
        case Op.TANH:
            return (1.0 - result * result) * da
        case Op.POW:
            by_base = where(equal(b, 0.0), 0.0, b * elementary.power(a, b - 1.0))
            return _times(by_base, da) + _times(where(equal(a, 0.0), 0.0, result * elementary.log(a)), db)
        case Op.MOD:
            return da - elementary.floor(a / b) * db
        case Op.ABS:
            return where(a < 0.0, -da, da)
        case Op.SELECT:
            return where(a, dx[1], db)
        case Op.MIN | Op.LESSER:
            return where(a < b, da, db)
    assert op in (Op.MAX, Op.GREATER), op
    return where(b < a, da, db)


def with_tangent(formulas: Formulas, x: Sequence[Value], dx: Sequence[Value], exp_degree: int | None) -> list[Value]:
    """Returns the one result of the formulas, and its derivative."""
    values = formulas.all_values(0.0, x, [], exp_degree)
    tangents = [lift(0.0), *dx]
    for op, positions, _ in formulas.nodes[len(tangents) :]:
        moves = [tangents[position] for position in positions]
        if op in MASK_OPS or op in (Op.FLOOR, Op.RINT) or all(move.number == 0 for move in moves):
            tangents.append(lift(0.0))
        else:
            tangents.append(_tangent(op, values[len(tangents)], [values[position] for position in positions], moves))
    (result,) = formulas.results
    return [values[result], tangents[result]]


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
        self._rows[new] = self._code.rows(len(new))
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
            dx = [moves.get(k, lift(0.0)) for k in range(len(operands))]
            value, tangent = with_tangent(assignment.formulas, x[:count], dx[:count], self.exp_degree)
            if reduction == Op.ADD:
                value, tangent = x[-1] + value, dx[-1] + tangent
            elif reduction:
                value, tangent = x[-1] * value, dx[-1] * value + x[-1] * tangent
            return [value, tangent][: len(written)]

        self._code.assign([*written], compute, *operands, *(self.of(operands[k]) for k in moving))
