"""Programs for models of any size: lists of loops over elements, with branches and repeats around them.

Every value has a numbered row, which holds it for some runs side by side. A shared row holds one number for all runs.
A row may be in single precision, and so is then the arithmetic that makes it.
The rows of a few runs fit the cache, so a whole run is made without leaving it.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from . import load
from . import row_codes as codes
from .program import Cancelled, aligned_zeros, cancel_flag
from .schedule import schedule_map
from .target import host
from .trace import flag, single, unknowns

# The numbers of some rows, or of one.
Rows = Array | int

# An elementwise function steps this many vectors at once, in turns of so many operations.
_VECTORS = 4
_TURN_LENGTH = 8
# Code that is long has enough to overlap without that, and so many rows that they fill the second cache.
_VECTORS_OF_LONG_CODE = 2

# A small program gets up to this many times the lanes, which spreads the cost of its instructions.
_MOST_REPEATS = 4
# Its rows must still fit the first cache.
_CACHE_BYTES = 32_000


@dataclass(eq=False)
class _Instruction:
    kind: int
    argument: int = 0
    rows: Array | None = None  # by element and column
    is_shared: tuple[bool, ...] = (False,)  # by column


Fragment = Sequence[_Instruction]


def prepare_rows() -> None:
    """Starts to compile what runs these programs, so that it is ready by the time that one has been written."""
    load.prepare_routine("rows", "run")


class RowCode:
    """A program as it is being written. It begins with the rows of `values`, of which some are shared."""

    def __init__(self, values: Array, is_shared: Mask, is_long: bool = False) -> None:
        self.vectors = _VECTORS_OF_LONG_CODE if is_long else _VECTORS
        self.instructions: list[_Instruction] = []
        self.ports: list[str] = []
        self.n_rows = len(values)
        self.values = values.copy()
        self.is_shared = is_shared.copy()
        self.is_single = np.zeros(len(values), bool)

    def rows(self, count: int) -> Array:
        """Returns new rows."""
        self.n_rows += count
        if self.n_rows > len(self.values):
            more = self.n_rows // 2 + count
            by_row = self.values, self.is_shared, self.is_single
            self.values, self.is_shared, self.is_single = (np.pad(a, (0, more)) for a in by_row)
        return np.arange(self.n_rows - count, self.n_rows)

    def rows_like(self, others: Array) -> Array:
        """Returns new rows, each in the precision of one of the others."""
        rows = self.rows(len(others))
        self.is_single[rows] = self.is_single[others]
        return rows

    def row(self) -> int:
        return int(self.rows(1)[0])

    def constants(self, values: Array) -> Array:
        rows = self.rows(len(values))
        self.values[rows] = values
        self.is_shared[rows] = True
        return rows

    def assign(self, targets: Rows | list[Rows], function: Callable[..., Any], *operands: Rows) -> None:
        """Gives the targets what the function makes of the operands. A list of targets takes a list of results.

        Rows broadcast as in NumPy. Elements are taken in their order, so one row can gather a sum over all of them.
        """
        written = targets if isinstance(targets, list) else [targets]
        table = np.stack([rows.ravel() for rows in np.broadcast_arrays(*written, *operands)], axis=1).astype(np.int32)
        if not len(table):
            return
        # A shared row that stands among single ones gets a copy in their precision.
        is_among_singles = self.is_shared[table] & self.is_single[table].any(axis=0)
        shared, places = np.unique(table[is_among_singles], return_inverse=True)
        copies = self.constants(self.values[shared])
        table[is_among_singles], self.is_single[copies] = copies[places], True
        singles = self.is_single[table]
        for part in np.split(table, np.flatnonzero((singles[1:] != singles[:-1]).any(axis=1)) + 1):
            self._call(function if isinstance(targets, list) else lambda *x: [function(*x)], part, len(written))

    def _call(self, function: Callable[..., Any], table: Array, n_targets: int) -> None:
        """Each column of the table has rows of one precision."""
        is_shared, is_single = self.is_shared[table].all(axis=0).tolist(), self.is_single[table[0]].tolist()
        assert not any(is_shared[:n_targets]), "a shared row cannot change"
        inputs, makes_singles = unknowns(table.shape[1] - n_targets), any(is_single[:n_targets])
        results = function(
            *(single(x) if makes_singles and is_so else x for x, is_so in zip(inputs, is_single[n_targets:]))
        )
        listing = replace(schedule_map(inputs, results, self.vectors), turn_length=_TURN_LENGTH)
        address = load.load_elementwise(listing, tuple(is_shared), tuple(is_single))
        self.instructions.append(_Instruction(codes.CALL, address, table, tuple(is_shared)))

    def copy(self, targets: Rows, sources: Rows) -> None:
        self.assign(targets, lambda value: value, sources)

    def fill(self, targets: Rows, number: float) -> None:
        self.assign(targets, lambda: number)

    def _port(self, name: str) -> int:
        if name not in self.ports:
            self.ports.append(name)
        return self.ports.index(name)

    def read(self, port: str, rows: Rows) -> None:
        """Fills rows from the next slot of one of the caller's arrays."""
        doubles, is_single = self._as_doubles(rows := np.ravel(rows))
        self.instructions.append(_Instruction(codes.READ, self._port(port), doubles[:, None]))
        self.copy(rows[is_single], doubles[is_single])

    def write(self, port: str, rows: Rows) -> None:
        doubles, is_single = self._as_doubles(rows := np.ravel(rows))
        self.copy(doubles[is_single], rows[is_single])
        self.instructions.append(_Instruction(codes.WRITE, self._port(port), doubles[:, None]))

    def _as_doubles(self, rows: Array) -> tuple[Array, Mask]:
        """Ports hold doubles. Returns the rows with new ones in place of the singles, and which those are."""
        doubles, is_single = rows.copy(), self.is_single[rows]
        doubles[is_single] = self.rows(int(is_single.sum()))
        return doubles, is_single

    def call_on_records(self, rows: Array) -> None:
        """Only `records.py` uses this."""
        self.instructions.append(_Instruction(codes.ON_RECORDS, rows=rows[:, None]))

    def rewind(self, port: str) -> None:
        self.instructions.append(_Instruction(codes.REWIND, self._port(port)))

    @contextlib.contextmanager
    def only_if_any(self, flags: int) -> Iterator[None]:
        """What is within is left out if the row is zero in all lanes. Otherwise it is done in all."""
        assert not self.is_single[flags]
        self.instructions.append(skip := _Instruction(codes.SKIP_UNLESS_ANY, 0, np.array([[flags]])))
        first = len(self.instructions)
        yield
        skip.argument = len(self.instructions) - first

    @contextlib.contextmanager
    def while_any(self, flags: int) -> Iterator[None]:
        first = len(self.instructions)
        with self.only_if_any(flags):
            yield
            self.instructions.append(_Instruction(codes.GO_BACK, len(self.instructions) + 1 - first))

    @contextlib.contextmanager
    def repeated(self, count: int) -> Iterator[None]:
        """What is within is done as often as this row says. It must say the same in all lanes."""
        self.copy(left := self.row(), count)
        with self.while_any(left):
            yield
            self.assign(left, lambda turns: turns - flag(turns > 0.0), left)

    def fragment(self, write: Callable[[], None]) -> Fragment:
        """Returns what the function writes, to be added any number of times. All copies share their tables."""
        first = len(self.instructions)
        write()
        written = self.instructions[first:]
        del self.instructions[first:]
        return written

    def add(self, fragment: Fragment) -> None:
        self.instructions += fragment


@functools.lru_cache(maxsize=4096)
def _steps(
    given_shape: tuple[int, ...], strides: tuple[int, ...], wanted: tuple[int, ...], is_turned: bool
) -> tuple[int, ...]:
    """Returns the strides, in numbers, of an array that is broadcast to its slots and the wanted shape."""
    slots = given_shape[0] if len(given_shape) == 4 else 1
    np.broadcast_to(np.broadcast_to(0, given_shape), (slots, *wanted))  # which raises if it cannot be
    in_doubles = [stride // 8 * (size > 1) for size, stride in zip(given_shape, strides)]
    slots, rows, *runs = [0] * (4 - len(given_shape)) + in_doubles
    return slots, rows, *(runs[::-1] if is_turned else runs)


class RowProgram:
    """A finished `RowCode`. Only the rows that it uses get a place in its block."""

    def __init__(self, code: RowCode) -> None:
        self._ports = code.ports
        self._shared = code.values[: code.n_rows].copy()
        is_used = np.zeros(code.n_rows, bool)
        distinct = list(dict.fromkeys(code.instructions))
        for instruction in distinct:
            if instruction.rows is not None:
                is_used[instruction.rows[:, ~np.array(instruction.is_shared)]] = True
        # The doubles come first in the block, and then the singles, of which two take the room of one.
        doubles, singles = (np.flatnonzero(is_used & (code.is_single[: code.n_rows] == kind)) for kind in (0, 1))
        self._n_doubles, self._size = len(doubles), len(doubles) + (len(singles) + 1) // 2
        self._least_lanes = code.vectors * host().width * (2 if len(singles) else 1)
        fitting = _CACHE_BYTES // (8 * self._least_lanes * self._size)
        self.lanes = self._least_lanes * min(max(fitting, 1), _MOST_REPEATS)
        places = np.zeros(code.n_rows, np.int64)
        places[doubles] = np.arange(len(doubles)) * self.lanes
        places[singles] = len(doubles) * self.lanes + np.arange(len(singles)) * (self.lanes // 2)
        # A shared row that stands among others needs a copy in all lanes.
        copied = [(rows, np.flatnonzero(code.is_shared[rows])) for rows in (doubles, singles)]
        self._copies = [(some, self._shared[rows[some], None]) for rows, some in copied]
        self._tables: list[Array] = []
        encoded = {instruction: self._encoded(instruction, places) for instruction in distinct}
        self._instructions = np.array([encoded[instruction] for instruction in code.instructions], np.int64)
        transfers = (one for one in distinct if one.kind in (codes.READ, codes.WRITE))
        self._row_counts = {self._ports[one.argument]: len(one.rows) for one in transfers if one.rows is not None}

    def _encoded(self, instruction: _Instruction, places: Array) -> list[int]:
        kind = instruction.kind
        if instruction.rows is None:
            return [kind, instruction.argument, 0, 0]
        table = np.where(instruction.is_shared, instruction.rows, places[instruction.rows])
        if kind == codes.SKIP_UNLESS_ANY:
            return [kind, table.item(), instruction.argument, 0]
        self._tables.append(np.ascontiguousarray(table, np.int32 if kind == codes.CALL else np.int64))
        argument = load.routine_address("records", "apply") if kind == codes.ON_RECORDS else instruction.argument
        return [kind, argument, load.address(self._tables[-1]), len(table)]

    def __call__(self, arrays: Mapping[str, Array | float], shape: tuple[int, int], store: Array | None = None) -> None:
        """Makes runs of this shape. The array of each port broadcasts to slots, rows and that shape.

        Those that are written need all their axes, but for that of a single slot. A program with records needs their
        `store`, and stops early if that fills up.
        """
        views = [np.asarray(arrays[name], float) for name in self._ports]
        # Otherwise the lanes would be all but empty.
        is_turned = shape[1] < min(shape[0], self._least_lanes)
        ports = np.empty((len(views), 5), np.int64)
        ports[:] = [
            (load.address(view), *_steps(view.shape, view.strides, (self._row_counts[name], *shape), is_turned))
            for name, view in zip(self._ports, views)
        ]
        shape = (shape[1], shape[0]) if is_turned else shape
        block = aligned_zeros(self._size * self.lanes).reshape(self._size, self.lanes)
        singles = block[self._n_doubles :].view(np.float32).reshape(-1, self.lanes)
        for rows, (copied, values) in zip((block, singles), self._copies):
            rows[copied] = values
        cancel = cancel_flag.get(np.zeros(1, np.int64))
        load.routine("rows", "run")(
            *(self._instructions, len(self._instructions), block, self._shared, self.lanes, self._least_lanes),
            *(ports, np.empty(len(ports), np.int64), len(ports), *shape, cancel),
            np.zeros(codes.STORE_SIZE, np.int64) if store is None else store,
        )
        if cancel[0]:
            raise Cancelled
