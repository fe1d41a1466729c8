"""Chains programs, so that blocks of points go through all of them in one call, without Python in between.

A `Chain` is written like the code for one point. Its `Rows` are variables, and `with chain.only(mask)` is an `if`.
The arithmetic between loops is traced, and becomes maps.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from . import stage_codes as codes
from .linear import triangular_blocks
from .ops import Op
from .program import Loop, Map, Program
from .target import host
from .trace import Inputs, Operand, Value, flag, lift, unknown, unknowns

# The rows of a block stay in the cache, and yet few lanes idle at the end of a stage.
BLOCK_SIZE = 2048
# The fewest lanes of a map.
_MAP_LANES = 8


@dataclass
class Rows:
    """Variables with a number for each point. `values` are their present values; earlier ones cannot be read."""

    columns: list[int]
    values: list[Value]

    @property
    def value(self) -> Value:
        (only,) = self.values
        return only


@dataclass
class LoopRecording:
    """Where a loop records its first results at each of the `times`, which are a column."""

    times: int
    n_times: int
    reached: Rows
    rows: Rows  # by result and time

    def at(self, time: int) -> list[Value]:
        return self.rows.values[time :: self.n_times]


@dataclass
class ChainStage:
    """One stage, in the terms of `stage_codes`."""

    header: dict[int, int]
    reads: list[tuple[int, int]]
    writes: list[tuple[int, int]] = field(default_factory=list)
    program: Program | None = None

    def encoded(self) -> list[int]:
        header = {**self.header, codes.N_READS: len(self.reads), codes.N_WRITES: len(self.writes)}
        if self.program:
            header |= {codes.SIZE: self.program.n_rows, codes.LANES: self.program.lanes}
            header |= zip((codes.SETUP_ADDRESS, codes.LOOP_ADDRESS), self.program.addresses)
        pairs = [number for pair in (*self.reads, *self.writes) for number in pair]
        return [*(header.get(place, 0) for place in range(codes.HEADER)), *pairs]

    @property
    def scratch_size(self) -> int:
        if self.program:
            return 2 * self.program.n_rows * self.program.lanes
        size = self.header.get(codes.SIZE, 0)
        return (len(self.reads) + 2 * size) * BLOCK_SIZE + size * (size + 2)


class Chain:
    """A pipeline as it is being written. Columns are numbered; `_column_of` has that of each value that can be read."""

    def __init__(self) -> None:
        self.stages: list[ChainStage] = []
        self.named: dict[str, list[int]] = {}  # the columns that the caller gives
        self.constants: dict[float, int] = {}
        self.block_rows: dict[int, int] = {}  # by column, for the others
        self.n_columns = 0
        self._free_row = 0
        self._depth = 0
        self._column_of: dict[int, int] = {}

    def _new_rows(self, count: int) -> Rows:
        rows = Rows(list(range(self.n_columns, self.n_columns + count)), [])
        self.n_columns += count
        self._renew(rows)
        return rows

    def _renew(self, rows: Rows) -> None:
        for value in rows.values:
            del self._column_of[value.serial]
        rows.values = unknowns(len(rows.columns))
        self._column_of.update((value.serial, column) for value, column in zip(rows.values, rows.columns))

    def given(self, name: str, count: int = 1) -> Rows:
        """Declares rows of the caller's. Those that the chain writes to must be arrays."""
        rows = self._new_rows(count)
        self.named[name] = rows.columns
        return rows

    def empty(self, count: int = 1) -> Rows:
        """Returns variables that last until the end of the present `only`."""
        rows = self._new_rows(count)
        self.block_rows.update((column, row) for row, column in enumerate(rows.columns, self._free_row))
        self._free_row += count
        return rows

    def variables(self, *groups: Sequence[Operand]) -> list[Rows]:
        """Returns new variables for each group of first values."""
        made = [self.empty(len(values)) for values in groups]
        self.assign(*zip(made, groups))
        return made

    def _readable_inputs(self, results: Sequence[Value]) -> list[Value]:
        seen = dict[int, Value]()
        pending = list(results)
        while pending:
            if (value := pending.pop()).serial not in seen:
                seen[value.serial] = value
                pending += value.operands
        inputs = [value for value in seen.values() if value.op == Op.INPUT]
        assert all(value.serial in self._column_of for value in inputs), "a variable has changed since it was read"
        return inputs

    def assign(self, *assignments: tuple[Rows, Sequence[Operand]]) -> None:
        """Gives new values to some variables, all at once."""
        assert all(len(rows.columns) == len(values) for rows, values in assignments)
        results = [lift(value) for _, values in assignments for value in values]
        if not results:
            return
        inputs = Inputs()
        read = self._readable_inputs(results)
        inputs.named = {"read": read, "unused": unknown()}  # a map needs an input
        program = Map("between loops", inputs, {"results": results}, vectors=_MAP_LANES // host().width)
        *wired, _ = program.input_rows(inputs.named)
        written = [column for rows, _ in assignments for column in rows.columns]
        reads = [(self._column_of[value.serial], row) for value, row in wired]
        self._add(codes.MAP, reads, [(column, row) for row, column in enumerate(written)], program)
        for rows, _ in assignments:
            self._renew(rows)

    def _add(self, kind: int, *parts: Any, header: Mapping[int, int] | None = None) -> None:
        self.stages.append(ChainStage({codes.KIND: kind, codes.DEPTH: self._depth, **(header or {})}, *parts))

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        """Frees, at its end, the variables that are made within."""
        first_column = self.n_columns
        free_row = self._free_row
        yield
        self._free_row = free_row
        known = self._column_of.items()
        self._column_of = {serial: at for serial, at in known if at < first_column or at not in self.block_rows}

    @contextlib.contextmanager
    def only(self, mask: Value) -> Iterator[None]:
        """What is done within is done only for the points at which the mask holds."""
        with self._scope():
            (flags,) = self.variables([flag(mask)])
            self._add(codes.SELECT, [(flags.columns[0], 0)])
            self._depth += 1
            yield
            self._depth -= 1

    def _columns(self, operands: Sequence[Operand]) -> list[int]:
        """Returns a column for each operand. Those that are formulas are computed first."""
        values = list(map(lift, operands))
        formulas = [value for value in values if value.op not in (Op.INPUT, Op.CONST)]
        computed = dict(zip((value.serial for value in formulas), self.variables(formulas)[0].columns))
        for number in (value.number for value in values):
            if number is not None and number not in self.constants:
                self.constants[number] = self._new_rows(1).columns[0]
        known = self._column_of | computed
        return [known[value.serial] if value.number is None else self.constants[value.number] for value in values]

    def recording(self, times: Rows, n_times: int, n_results: int) -> LoopRecording:
        """Returns room for a loop's results at the `times`, which the caller gives as `Shared` numbers."""
        (reached,) = self.variables([0.0])  # which has the bits of the integer 0
        return LoopRecording(times.columns[0], n_times, reached, self.empty(n_results * n_times))

    def run(
        self, loop: Loop, given: Mapping[str, Any], into: Mapping[str, Rows], recording: LoopRecording | None = None
    ) -> None:
        """Runs a loop until it halts, and assigns some of its results, or its "halt". It records the first of those."""
        with self._scope():
            recording = recording or LoopRecording(self._columns([math.inf])[0], 1, *self.variables([0.0], []))
            operands, rows = zip(*loop.input_rows(given))
            writes = [pair for name, sink in into.items() for pair in zip(sink.columns, loop.result_rows(name))]
            header = {
                codes.LIVE_ROWS: loop.live_rows,
                codes.TIMES: recording.times,
                codes.N_TIMES: recording.n_times,
                codes.REACHED: recording.reached.columns[0],
                codes.RECORDED: min(recording.rows.columns, default=0),
                codes.N_RECORDED: len(recording.rows.columns) // recording.n_times,
            }
            self._add(codes.LOOP, list(zip(self._columns(operands), rows)), writes, loop, header=header)
        for sink in into.values():
            self._renew(sink)

    def eigenvalues(self, size: int, matrix: Mapping[tuple[int, int], Value]) -> tuple[list[Value], list[Value]]:
        """Returns the real and the imaginary parts. Number i is an eigenvalue of the block that holds unknown i."""
        (entries,) = self.variables(list(matrix.values()))
        diagonal = {i: entry for (i, j), entry in zip(matrix, entries.values) if i == j}
        real = [diagonal.get(i, lift(0.0)) for i in range(size)]
        imag = [lift(0.0)] * size
        for block in (block for block in triangular_blocks(size, matrix) if len(block) > 1):
            local = {unknown: k for k, unknown in enumerate(block)}
            places = zip(matrix, entries.columns)
            reads = [(column, local[i] * len(block) + local[j]) for (i, j), column in places if {i, j} <= local.keys()]
            found = self.empty(2 * len(block))
            self._add(codes.EIGENVALUES, reads, [(c, 0) for c in found.columns], header={codes.SIZE: len(block)})
            for k, i in enumerate(block):
                real[i], imag[i] = found.values[2 * k : 2 * k + 2]
        return real, imag
