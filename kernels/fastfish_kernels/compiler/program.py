"""Running: a `Map` runs once for each point, a `Loop` until the point halts. Inputs and results have names."""

import contextvars
import ctypes
import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from ..arrays import Array, Column
from . import cache, load
from .schedule import HALT_ROW, Carried, Listing, schedule_loop, schedule_map
from .stages import is_shown
from .target import host
from .trace import Inputs, Operand, Value, unknown

# A one-element array. Another thread sets it to 1 to stop the loops of this context.
cancel_flag: contextvars.ContextVar[Array] = contextvars.ContextVar("cancel_flag")

# Each name has one column, or some rows of them.
Arguments = Mapping[str, Column | Sequence[Column]]
Results = Mapping[str, Operand | Sequence[Operand]]

P = ParamSpec("P")
Traced = TypeVar("Traced")

_KERNELS = Path(__file__).parent.parent
_ALIGNMENT = 64  # bytes, of the widest vector


_SETUP = functools.cache(ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64))


class Cancelled(Exception):
    pass


def aligned_zeros(size: int) -> Array:
    memory = np.zeros(size + _ALIGNMENT // 8)
    skip = -load.address(memory) % _ALIGNMENT // 8
    return memory[skip : skip + size]


class _Places:
    """The place of each name in a flat list of values."""

    def __init__(self, named: Results) -> None:
        self.values: list[Any] = []
        self.places: dict[str, int | slice] = {}
        for name, item in named.items():
            start = len(self.values)
            self.values += item if isinstance(item, Sequence) else [item]
            self.places[name] = slice(start, len(self.values)) if isinstance(item, Sequence) else start
        self.size = len(self.values)

    def split(self, rows: Array) -> dict[str, Array]:
        return {name: rows[place] for name, place in self.places.items()}

    def check(self, program: str, given: Mapping[str, Any]) -> None:
        if given.keys() != self.places.keys():
            raise TypeError(f"{program} takes {', '.join(self.places)}, not {', '.join(given)}")
        for name, place in self.places.items():
            if isinstance(place, slice) and len(given[name]) != place.stop - place.start:
                raise TypeError(f"{program} takes {place.stop - place.start} rows of {name}, not {len(given[name])}")

    def flatten(self, program: str, given: Mapping[str, Any]) -> list[Any]:
        self.check(program, given)
        groups = (given[name] if isinstance(place, slice) else [given[name]] for name, place in self.places.items())
        return [item for group in groups for item in group]


class Program:
    def __init__(self, name: str, inputs: _Places, results: _Places, listing: Listing) -> None:
        self.name = name
        self.lanes = listing.vectors * listing.widening * host().width
        self._inputs, self._results = inputs, results
        inputs.values = results.values = []  # lets go of the trace
        self._input_row = listing.loads[0][0]
        self.n_rows = listing.n_rows
        self._listing = load.PackedListing(listing)
        self._addresses: list[int] = []

    def prepare(self) -> None:
        """Starts to compile it on another core. Otherwise that is done here, when it is first run."""
        load.prepare_program(self._listing)

    @property
    def addresses(self) -> list[int]:
        self._addresses = self._addresses or load.load_program(self.name, self._listing)
        return self._addresses

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_addresses": []}

    def input_rows(self, given: Mapping[str, Any]) -> list[tuple[Any, int]]:
        """Returns each of the given inputs with its row in the block."""
        return [(item, row) for row, item in enumerate(self._inputs.flatten(self.name, given), self._input_row)]

    def _block(self) -> Array:
        return aligned_zeros(self.n_rows * self.lanes).reshape(self.n_rows, self.lanes)

    def _bind(self, given: Arguments, count: int) -> tuple[Array, Array, list[Array]]:
        """Returns a block with the inputs that all points share, a table of the others, and the arrays behind that."""
        self._inputs.check(self.name, given)
        block = self._block()
        shared = [0.0] * self._inputs.size
        arrays = []
        sources = []
        for name, place in self._inputs.places.items():
            first = place.start if isinstance(place, slice) else place
            item: Any = given[name]
            # The rows of one array need only one look.
            is_whole = isinstance(item, np.ndarray) or not isinstance(place, slice)
            for row, part in enumerate([item] if is_whole else item, first):
                if not isinstance(part, np.ndarray):
                    shared[row] = part
                    continue
                if part.shape[-1:] != (count,) or part.ndim != (2 if is_whole and isinstance(place, slice) else 1):
                    raise TypeError(f"{self.name} was given {name} of shape {part.shape} for {count} points")
                arrays.append(part if _has_plain_rows(part) else np.ascontiguousarray(part, dtype=float))
                sources += _with_rows(arrays[-1], range(self._input_row + row, self._input_row + len(shared)))
        block[self._input_row : self._input_row + len(shared)] = np.array(shared)[:, None]
        return block, np.array(sources, dtype=np.int64), arrays


def _has_plain_rows(array: Array) -> bool:
    """Returns whether each row is doubles that follow each other in memory."""
    return array.dtype == float and (array.strides[-1] == 8 or array.shape[-1] < 2 or not array.size)


def _with_rows(array: Array, rows: Iterable[int]) -> list[int]:
    """Returns the address of each row of an array, each followed by its row in a block. One column is one row."""
    first = load.address(array)
    pairs = zip(range(len(array) if array.ndim > 1 else 1), rows)
    return [number for k, row in pairs for number in (first + k * array.strides[0], row)]


def traced_once(trace: Callable[P, Traced]) -> Callable[P, Traced]:
    """Keeps a function's programs in memory and on disk. The reprs of its arguments must tell all that they hold."""

    @functools.lru_cache(maxsize=128)
    @functools.wraps(trace)
    def program(*args: P.args, **kwargs: P.kwargs) -> Traced:
        if is_shown("program") or is_shown("llvm") or is_shown("assembly"):
            return trace(*args, **kwargs)
        key = repr((trace.__module__, trace.__name__, args, kwargs, host(), cache.source_digest(_KERNELS)))
        assert " at 0x" not in key, "an argument has no repr of its own"
        return cache.remembered(key, lambda: trace(*args, **kwargs))

    return cast(Callable[P, Traced], program)


class Map(Program):
    def __init__(self, name: str, inputs: Inputs, results: Results, vectors: int = 1) -> None:
        takes, gives = _Places(inputs.named), _Places(results)
        self._n_results = len(gives.values)
        super().__init__(name, takes, gives, schedule_map(takes.values, gives.values, vectors))

    def __call__(self, given: Arguments, count: int) -> dict[str, Array]:
        block, sources, _kept_alive = self._bind(given, count)
        out = np.empty((self._n_results, count))
        evaluate = load.routine("scheduler", "evaluate")
        evaluate(*self.addresses, block, self.lanes, sources, len(sources) // 2, count, out, len(out))
        return self._results.split(out)

    def at(self, given: Arguments) -> dict[str, Array]:
        """Returns the results at one point, with little overhead."""
        numbers = self._inputs.flatten(self.name, given)
        block = self._block()
        block[self._input_row : self._input_row + len(numbers), 0] = numbers
        _SETUP(self.addresses[0])(load.address(block), 0)
        return self._results.split(block[: self._n_results, 0].copy())


@dataclass
class Targets:
    """The times at which a loop records its first results. Each point goes through those that it has not `reached`."""

    times: Array
    reached: Array
    series: Array  # by result, target and point


@dataclass
class Outcome:
    results: dict[str, Array]
    halt: Array
    lane_steps: int  # steps taken by all lanes, busy or idle


class Loop(Program):
    """A compiled loop, which runs for a point while `halt` is 0.

    `halt` and `results` are formulas of the carried variables, and are read after each step.

    Whatever depends on the inputs alone is computed once for each point. It steps so many `vectors` at once, or fewer
    if the step is long; see `Listing` for their turns.
    Once `ends_round` holds in all lanes, it may leave out the rest of a stride.
    """

    def __init__(
        self,
        name: str,
        inputs: Inputs,
        carried: Carried,
        halt: Value,
        results: Results,
        target: Value | None = None,
        vectors: int = 2,
        turn_length: int = 1,
        ends_round: Value | None = None,
    ) -> None:
        takes, gives = _Places(inputs.named), _Places(results)
        target = unknown() if target is None else target
        listing = schedule_loop(takes.values, carried, halt, gives.values, target, vectors, ends_round)
        listing = replace(listing, turn_length=turn_length)
        self.step_cost = listing.step_cost
        self.live_rows = listing.live_rows
        self._result_rows = np.array(listing.result_rows, np.int64)
        self._placed_results = {name: rows.tolist() for name, rows in gives.split(self._result_rows).items()}
        self._rows_by_result = {name: np.atleast_1d(rows).tolist() for name, rows in self._placed_results.items()}
        super().__init__(name, takes, gives, listing)

    def result_rows(self, name: str) -> list[int]:
        """Returns the rows of the block that hold a result, or the "halt"."""
        return [HALT_ROW] if name == "halt" else self._rows_by_result[name]

    def _sinks(self, given: Arguments, updated: Collection[str]) -> Array:
        """Returns the address of each row that is updated, each followed by its row in the block."""
        sinks = []
        for name in updated:
            item: Any = given[name]
            rows = self._rows_by_result[name]
            for k, part in enumerate([item] if isinstance(item, np.ndarray) else item):
                if not _has_plain_rows(part):
                    raise TypeError(f"{self.name} cannot update {name} in place")
                sinks += _with_rows(part, rows[k:])
        return np.array(sinks, np.int64)

    def take_steps(self, given: Arguments, count: int, steps: int, updated: Collection[str]) -> int:
        """Takes all points through so many steps, which is quicker than a call. Its `halt` must never be 0.

        The results that are `updated` overwrite the inputs of their names. Returns the steps that all lanes took.
        """
        block, sources, _kept_alive = self._bind(given, count)
        sinks = self._sinks(given, updated)
        cancel = cancel_flag.get(np.zeros(1, np.int64))
        load.routine("scheduler", "step_together")(
            *self.addresses, steps, block, self.lanes, sources, len(sources) // 2, sinks, len(sinks) // 2, count, cancel
        )
        if cancel[0]:
            raise Cancelled
        return -(-count // self.lanes) * self.lanes * steps

    def __call__(
        self,
        given: Arguments,
        count: int,
        stride: int = 1,
        points: Array | None = None,
        updated: Collection[str] = (),
        targets: Targets | None = None,
    ) -> Outcome:
        """Runs only the `points`, if given. The results that are `updated` overwrite the inputs of their names."""
        staging, sources, _kept_alive = self._bind(given, count)
        points = np.arange(count) if points is None else np.ascontiguousarray(points, np.int64)
        targets = targets or Targets(np.zeros(1), np.zeros(count, np.int64), np.empty((0, 1, count)))
        sinks = self._sinks(given, updated)
        others = [name for name in self._rows_by_result if name not in updated]
        out_rows = np.array([*(row for name in others for row in self._rows_by_result[name]), HALT_ROW], np.int64)
        out = np.empty((len(out_rows), len(points)))
        cancel = cancel_flag.get(np.zeros(1, np.int64))
        rounds = np.zeros(1, np.int64)
        load.routine("scheduler", "iterate")(
            *(*self.addresses, stride, staging, self._block(), self.lanes, self.live_rows),
            *(sources, len(sources) // 2, sinks, len(sinks) // 2, points, len(points), count),
            *(out, out_rows, len(out), targets.times, len(targets.times), targets.reached),
            *(targets.series, self._result_rows, len(targets.series), np.empty(self.lanes, np.int64), cancel, rounds),
        )
        if cancel[0]:
            raise Cancelled
        results = _Places({name: self._placed_results[name] for name in others}).split(out)
        return Outcome(results, out[-1], int(rounds[0]) * stride * self.lanes)
