"""Compiled lane programs: a `Map` runs once for each point, a `Loop` until the point halts."""

import contextvars
import ctypes
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Column
from ..native import loader
from ..native.emit import ACTIVE_ROW, HALT_ROW, TARGET_ROW, Listing, emit, needed, scratch_rows
from ..native.target import host
from .value import Operand, Value, lift, number_nodes

# A one-element array. Another thread sets it to 1 to stop the loops of this context.
cancel_flag: contextvars.ContextVar[Array] = contextvars.ContextVar("cancel_flag")

Carried = Sequence[tuple[Value, Operand, Value]]

_MASK_OPS = {"lt", "le", "eq", "ne", "and", "or", "not"}


class Cancelled(Exception):
    pass


class _Program:
    def __init__(self, listing: Listing, functions: list[str]) -> None:
        self.lanes = listing.vectors * host().width
        self._input_row, self._n_inputs = listing.loads[0][0], len(listing.loads)
        self._rows = listing.scratch_row + sum(map(scratch_rows, listing.nodes))
        if any(op == "factor" for op, _, _ in listing.nodes):  # cached code calls these too
            for name in ("factor", "solve"):
                loader.routine_symbol("lu", name)
        self._addresses = loader.load_program(listing, lambda prefix: emit(listing, prefix), functions)

    def _block(self) -> Array:
        size = self._rows * self.lanes
        memory = np.zeros(size + 8)
        skip = -memory.ctypes.data % 64 // 8
        return memory[skip : skip + size].reshape(self._rows, self.lanes)

    def _check_count(self, given: int) -> None:
        if given != self._n_inputs:
            raise TypeError(f"the program takes {self._n_inputs} inputs, not {given}")

    def _bind(self, columns: Sequence[Column], count: int) -> tuple[Array, Array, list[Array]]:
        """A block with the shared inputs, the table of the others, and the arrays that it points to."""
        self._check_count(len(columns))
        block = self._block()
        shared = [0.0 if isinstance(column, np.ndarray) else column for column in columns]
        block[self._input_row : self._input_row + len(columns)] = np.array(shared)[:, None]
        arrays, sources = [], []
        for row, column in enumerate(columns, self._input_row):
            if isinstance(column, np.ndarray):
                assert column.shape == (count,)
                arrays.append(np.ascontiguousarray(column, dtype=float))
                sources += [arrays[-1].ctypes.data, row]
        return block, np.array(sources, dtype=np.int64), arrays


class Map(_Program):
    def __init__(self, inputs: Sequence[Value], results: Sequence[Operand]) -> None:
        nodes, roots = number_nodes(inputs, [lift(result) for result in results])
        self._n_results = len(roots)
        loads = tuple((len(roots) + k, k) for k in range(len(inputs)))
        listing = Listing(tuple(nodes), 1, loads, tuple(enumerate(roots)), len(roots) + len(inputs))
        super().__init__(listing, ["setup"])
        self._call = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(self._addresses[0])

    def __call__(self, columns: Sequence[Column], count: int) -> Array:
        block, sources, arrays = self._bind(columns, count)
        out = np.empty((self._n_results, count))
        evaluate = loader.routine("scheduler", "evaluate")
        evaluate(*self._addresses, block, self.lanes, sources, len(arrays), count, out, len(out))
        return out

    def at(self, inputs: Array) -> Array:
        """The results at one point, with little overhead."""
        self._check_count(len(inputs))
        block = self._block()
        block[self._input_row : self._input_row + len(inputs), 0] = inputs
        self._call(block.ctypes.data, 0)
        return block[: self._n_results, 0].copy()


@dataclass
class Outcome:
    results: Array
    halt: Array
    series: Array  # target, result, point
    reached: Array
    lane_steps: int  # steps taken by all lanes, busy or idle


class Loop(_Program):
    """`carried` lists each variable of the loop with its first and its next value.

    `halt` and `results` are formulas of those variables, read after each step. A point runs while `halt` is 0.
    Whatever depends on the inputs alone is computed once for each point.
    """

    def __init__(
        self,
        inputs: Sequence[Value],
        carried: Carried,
        halt: Value,
        results: Sequence[Value],
        target: Value | None = None,
        vectors: int = 2,
    ) -> None:
        n, aim = len(carried), Value("input") if target is None else target
        variables, firsts, nexts = zip(*carried)
        nodes, roots = number_nodes([*inputs, *variables, aim], [*map(lift, firsts), *nexts, halt, *results])
        varying = set(range(len(inputs), len(inputs) + n + 1))
        for index, (op, operands, _) in enumerate(nodes):
            if op in ("factor", "solve") or varying.intersection(operands):
                varying.add(index)
        # Rows hold doubles, so a mask is computed again in each step.
        fixed = [i for i, node in enumerate(nodes) if i not in varying and node[0] not in {"const", *_MASK_OPS}]
        body = needed(nodes, roots[n:], fixed)
        invariants = sorted({*roots[n:], *(i for index in body for i in nodes[index][1])}.intersection(fixed))

        first_row = ACTIVE_ROW + 1
        rows = {index: row for row, index in enumerate([*range(len(inputs), len(inputs) + n), *invariants], first_row)}
        self._live_rows = first_row + len(rows)
        computed = [index for index in dict.fromkeys(roots[2 * n + 1 :]) if index not in rows]
        rows.update((index, row) for row, index in enumerate(computed, self._live_rows))
        self._out_rows = np.array([*(rows[index] for index in roots[2 * n + 1 :]), HALT_ROW], dtype=np.int64)
        held = [(rows[index], index) for index in invariants]
        input_row = first_row + len(rows)
        listing = Listing(
            nodes=tuple(nodes),
            vectors=vectors,
            loads=tuple((input_row + k, k) for k in range(len(inputs))),
            setup=(*enumerate(roots[:n], first_row), *held),
            scratch_row=input_row + len(inputs),
            carried=tuple((first_row + k, len(inputs) + k, roots[n + k]) for k in range(n)),
            invariants=((TARGET_ROW, len(inputs) + n), *held),
            results=((HALT_ROW, roots[2 * n]), *((rows[index], index) for index in computed)),
        )
        super().__init__(listing, ["setup", "loop"])

    def __call__(
        self,
        columns: Sequence[Column],
        count: int,
        targets: Sequence[float] | Array = (0.0,),
        reached: Array | None = None,
        n_series: int = 0,
        stride: int = 1,
    ) -> Outcome:
        staging, sources, arrays = self._bind(columns, count)
        targets = np.ascontiguousarray(targets, dtype=float)
        reached = np.zeros(count, np.int64) if reached is None else reached.astype(np.int64)
        out = np.empty((len(self._out_rows), count))
        series = np.full((len(targets), n_series, count), np.nan)
        cancel, rounds = cancel_flag.get(np.zeros(1, np.int64)), np.zeros(1, np.int64)
        loader.routine("scheduler", "iterate")(
            *(*self._addresses, stride, staging, self._block(), self.lanes, self._live_rows),
            *(sources, len(arrays), count, out, self._out_rows, len(out)),
            *(targets, len(targets), reached, series, n_series),
            *(np.empty(self.lanes, np.int64), cancel, rounds),
        )
        if cancel[0]:
            raise Cancelled
        return Outcome(out[:-1], out[-1], series, reached, int(rounds[0]) * stride * self.lanes)
