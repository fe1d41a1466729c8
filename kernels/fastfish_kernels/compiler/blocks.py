"""Straight-line code of any length, as a part of a `RowCode`.

A short block is compiled. A long one would take too long for that, so its operations become the elements of a few
loops, and nearly all of them those of one loop of fused multiply-adds.
"""

import functools
import heapq
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..arrays import Array
from .formulas import Formulas
from .ops import MASK_OPS, Node, Op
from .rows import RowCode
from .schedule import number_nodes
from .trace import Operand, Value, flag, lift, unknown

_MOST_COMPILED = 1500

# An operation and its operands, each the position of a node or one of the numbers 0, 1 and -1.
_Step = tuple[Op, tuple[int | float, ...]]


class Block:
    """Gives values that stand for rows, and then writes the code for what has been made of them."""

    def __init__(self, code: RowCode, most_compiled: int = _MOST_COMPILED) -> None:
        self._code, self._most_compiled = code, most_compiled
        self.inputs = dict[int, Value]()  # by row: those that have been asked for

    def __getitem__(self, row: int | np.integer) -> Value:
        code, row = self._code, int(row)
        if code.is_shared[row] and code.values[row] in (0, 1):
            return lift(float(code.values[row]))
        if row not in self.inputs:
            self.inputs[row] = unknown()
        return self.inputs[row]

    def of(self, rows: Array) -> list[Value]:
        return [self[row] for row in rows]

    def write(self, results: Mapping[int, Operand]) -> None:
        """Stores each result in its row, once all have been computed. Functions must be single operations."""
        values = list(map(lift, results.values()))
        nodes, roots = number_nodes(list(self.inputs.values()), values)
        read = {*roots, *(operand for _, operands, _ in nodes for operand in operands)}
        inputs = {row: value for k, (row, value) in enumerate(self.inputs.items()) if k in read}
        if len(nodes) - len(self.inputs) > self._most_compiled:
            _write_as_tables(self._code, nodes, list(self.inputs), dict(zip(results, roots)))
        elif results:
            nodes, roots = number_nodes([unknown(), *inputs.values()], values)
            formulas = Formulas("block", len(inputs), 0, nodes, roots, list(results))
            self._code.assign(list(results), lambda *x: formulas(0.0, x, []), *inputs)


def _fused(nodes: Sequence[Node], roots: Sequence[int]) -> dict[int, _Step]:
    """Returns the step of each node that must be computed. A product that only one sum reads becomes a part of that."""
    uses = Counter([*roots, *(operand for _, operands, _ in nodes for operand in operands)])
    steps = dict[int, _Step]()
    for index, (op, operands, _) in enumerate(nodes):
        products = [k for k in operands if op == Op.ADD and nodes[k][0] == Op.MUL and uses[k] == 1]
        if products:
            del steps[products[0]]
            steps[index] = Op.FMA, (*nodes[products[0]][1], sum(operands) - products[0])
        elif op in (Op.ADD, Op.SUB):
            steps[index] = Op.FMA, (operands[1], 1.0 if op == Op.ADD else -1.0, operands[0])
        elif op in (Op.MUL, Op.NEG):
            steps[index] = Op.FMA, (*operands, -1.0)[:2] + (0.0,)
        elif operands:
            steps[index] = op, operands
    return steps


def _in_runs(steps: Mapping[int, _Step]) -> Iterator[tuple[Op, list[int]]]:
    """Yields the steps in an order that can be computed, in long runs of one operation."""
    readers = defaultdict[int, list[int]](list)
    waiting = dict[int, int]()
    ready = defaultdict[Op, list[int]](list)
    for index, (op, operands) in steps.items():
        read = {k for k in operands if isinstance(k, int) and k in steps}
        waiting[index] = len(read)
        for operand in read:
            readers[operand].append(index)
        if not read:
            ready[op].append(index)
    while heaps := [op for op, heap in ready.items() if heap]:
        op = min(heaps, key=lambda op: ready[op][0])
        run = []
        while ready[op]:
            run.append(index := heapq.heappop(ready[op]))
            for reader in readers[index]:
                waiting[reader] -= 1
                if not waiting[reader]:
                    heapq.heappush(ready[steps[reader][0]], reader)
        yield op, run


def _operation(op: Op, *operands: Value) -> Value:
    """Returns one operation on rows, in which a mask is 1 or 0."""
    if op == Op.FMA:
        return operands[0] * operands[1] + operands[2]
    n_masks = len(operands) if op in (Op.AND, Op.OR, Op.NOT) else int(op == Op.SELECT)

    def traced(t: Value, x: list[Value], p: list[Value]) -> dict[int, Value]:
        result = Value(op, *(mask > 0.0 for mask in x[:n_masks]), *x[n_masks:])
        return {0: flag(result) if op in MASK_OPS else result}

    return Formulas.traced(len(operands), 0, traced)(0.0, operands, [])[0]


def _write_as_tables(code: RowCode, nodes: Sequence[Node], inputs: Sequence[int], results: Mapping[int, int]) -> None:
    """Writes the nodes as elements of loops. A row is used again once its node has been read for the last time."""
    steps = _fused(nodes, list(results.values()))
    numbers = {k: Value(op, constant=constant).number for k, (op, _, constant) in enumerate(nodes) if op == Op.CONST}
    fixed = dict(zip((0.0, 1.0, -1.0), code.constants(np.array([0.0, 1.0, -1.0])).tolist()))
    rows = dict(enumerate(inputs)) | dict(zip(numbers, code.constants(np.array(list(numbers.values()))).tolist()))
    uses = Counter([*results.values(), *(k for _, operands in steps.values() for k in operands if isinstance(k, int))])
    free = list[int]()
    for op, run in _in_runs(steps):
        table = []
        for index in run:
            operands = steps[index][1]
            read = [rows[k] if isinstance(k, int) else fixed[k] for k in operands]
            for k in (k for k in operands if isinstance(k, int) and k in steps):
                uses[k] -= 1
                free += [] if uses[k] else [rows[k]]
            rows[index] = free.pop() if free else code.row()
            table.append([rows[index], *read])
        targets, *columns = np.array(table).T
        code.assign(targets, functools.partial(_operation, op), *columns)
    # A result may be an input that another result replaces, so all go by way of new rows.
    copies = code.rows(len(results))
    code.copy(copies, np.array([rows[root] for root in results.values()]))
    code.copy(np.array(list(results)), copies)
