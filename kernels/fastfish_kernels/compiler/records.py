"""Records of past steps, for a program on rows. Each lane has its own, and reads them at its own times.

While a program runs they lie in a buffer for each lane. Between programs, only those that are still needed are *kept*,
one run after another in one array.
"""

import mmap

import numpy as np

from ..arrays import Array
from . import load
from . import row_codes as codes
from .row_codes import HEADER as HEADER
from .rows import RowCode, RowProgram, Rows

# A run may hold so many numbers, or else so many records.
_MOST_NUMBERS = 2**18
_LEAST_CAPACITY = 64

# Buffers differ from a power of two by this many numbers, lest all lanes share the same places in the cache.
_PADDING = 520


def capacity(width: int) -> int:
    """Returns how many records of this width a run can hold."""
    return max(_MOST_NUMBERS // width, _LEAST_CAPACITY)


class RecordCode:
    """Writes the operations. The arguments of each are rows."""

    def __init__(self, code: RowCode) -> None:
        load.prepare_routine("records", "apply")
        self._code = code

    def _write(self, operation: int, *rows: Rows) -> None:
        self._code.call_on_records(np.hstack([self._code.constants(np.array([operation])), *rows]))

    def restore(self, place: int, count: int, width: int, factor: int, unscaled: int) -> None:
        """Takes up the records that were kept. All but their first `unscaled` numbers are multiplied by the factor."""
        self._write(codes.RESTORE, place, count, width, factor, unscaled)

    def append(self, first: int, count: int, oldest: int, is_full: int, record: Array) -> None:
        """Puts a record after the `count` others. That row is not raised, but falls as old records are cleared away.

        `first` notes the first that reaches past the `oldest` time that is still needed.
        """
        self._write(codes.APPEND, first, count, oldest, is_full, record)

    def fetch(self, count: int, guess: int, t: int, times: Array, places: Array, numbers: Array) -> None:
        """Gives some numbers of the record that holds t, from these places in it.

        `times` are its start, the time until which it need not be fetched again, and its length.
        """
        self._write(codes.FETCH, count, guess, t, times, np.column_stack([places, numbers]).ravel())

    def find_kink(self, count: int, guess: int, after: int, until: int, start: int, returns: int) -> None:
        """Gives the start of the first record between two times that returns, and how often; or else 0 for that."""
        self._write(codes.FIND_KINK, count, guess, after, until, start, returns)

    def keep(self, place: int, count: int, width: int, oldest: int) -> None:
        """Keeps the records that are still needed, and gives what `restore` takes."""
        self._write(codes.KEEP, place, count, width, oldest)


def _untouched(size: int) -> Array:
    """Returns an array that takes memory only where it is used. One of NumPy's own would take it in huge pages."""
    return np.frombuffer(mmap.mmap(-1, 8 * size))


def run_with_records(
    program: RowProgram, ports: dict[str, Array | float], shape: tuple[int, int], width: int, kept: Array
) -> Array:
    """Runs a program whose records have this width, given those that were kept. Returns the ones that it keeps."""
    lane_size = (capacity(width) + 1) * width + _PADDING
    buffer, pool = _untouched(program.lanes * lane_size), _untouched(2 * program.lanes * lane_size)
    store = np.zeros(codes.STORE_SIZE, np.int64)
    store[[codes.BUFFER, codes.KEPT, codes.POOL]] = list(map(load.address, (buffer, kept, pool)))
    store[[codes.LANE_SIZE, codes.WIDTH, codes.CAPACITY, codes.POOL_SIZE]] = (
        lane_size,
        width,
        capacity(width),
        len(pool),
    )
    parts = list[Array]()
    while not parts or store[codes.NEXT_GROUP]:
        program(ports, shape, store)
        parts.append(pool[: store[codes.POOL_USED]].copy())
        store[codes.POOLED_BEFORE] += store[codes.POOL_USED]
        store[codes.POOL_USED] = 0
    return np.concatenate(parts) if len(parts) > 1 else parts[0]
