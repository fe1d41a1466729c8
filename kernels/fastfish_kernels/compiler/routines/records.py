"""Reads and writes each lane's records of its past steps. `compiler/records.py` gives the rows of each operation."""

import math

from .. import row_codes as codes
from .support import Doubles, Integers, doubles_at, helper, shifted

# Records that are no longer needed are cleared away once there are so many more of them than of the others.
_SPARE = 16


@helper
def _restore(lane: Doubles, rows: Integers, store: Integers, records: Doubles) -> None:
    width, count, kept_width = store[codes.WIDTH], int(lane[rows[2]]), int(lane[rows[3]])
    kept = shifted(doubles_at(store[codes.KEPT]), int(lane[rows[1]]))
    factor, unscaled = lane[rows[4]], int(lane[rows[5]])
    for k in range(count):
        for j in range(width):
            value = kept[k * kept_width + j] if j < kept_width else 0.0
            records[k * width + j] = value if j < unscaled else value * factor


@helper
def _first_needed(records: Doubles, width: int, first: int, count: int, oldest: float) -> int:
    while first + 1 < count and records[(first + 1) * width + codes.START] < oldest:
        first += 1
    return first


@helper
def _append(lane: Doubles, rows: Integers, store: Integers, records: Doubles) -> None:
    width, count = store[codes.WIDTH], int(lane[rows[2]])
    first = _first_needed(records, width, int(lane[rows[1]]), count, lane[rows[3]])
    if count >= store[codes.CAPACITY] and first == 0:
        first, lane[rows[4]] = count // 2, 1.0
    if first > count - first + _SPARE or count >= store[codes.CAPACITY]:
        for j in range((count - first) * width):
            records[j] = records[first * width + j]
        first, count = 0, count - first
    for j in range(width):
        records[count * width + j] = lane[rows[5 + j]]
    lane[rows[1]], lane[rows[2]] = first, count


@helper
def _record_at(records: Doubles, width: int, count: int, guess: int, t: float) -> int:
    """Returns the last record that starts no later than t, or else the first."""
    k = max(min(guess, count - 1), 0)
    while k > 0 and records[k * width + codes.START] > t:
        k -= 1
    while k + 1 < count and records[(k + 1) * width + codes.START] <= t:
        k += 1
    return k


@helper
def _fetch(lane: Doubles, rows: Integers, n_rows: int, store: Integers, records: Doubles) -> None:
    width, count = store[codes.WIDTH], int(lane[rows[1]])
    lane[rows[2]] = k = _record_at(records, width, count, int(lane[rows[2]]), lane[rows[3]])
    record = shifted(records, k * width)
    lane[rows[4]], lane[rows[6]] = (record[codes.START], record[codes.LENGTH]) if count else (0.0, 1.0)
    # The last record may yet be replaced, so it is fetched again each time.
    lane[rows[5]] = record[width + codes.START] if k + 1 < count else -math.inf
    for j in range(7, n_rows, 2):
        lane[rows[j + 1]] = record[int(lane[rows[j]])] if count else 0.0


@helper
def _find_kink(lane: Doubles, rows: Integers, store: Integers, records: Doubles) -> None:
    width, count, after, until = store[codes.WIDTH], int(lane[rows[1]]), lane[rows[3]], lane[rows[4]]
    lane[rows[6]] = 0.0
    for k in range(_record_at(records, width, count, int(lane[rows[2]]), after), count):
        start, returns = records[k * width + codes.START], records[k * width + codes.RETURNS]
        if start > until:
            return
        if start > after and returns > 0.0:
            lane[rows[5]], lane[rows[6]] = start, returns
            return


@helper
def _keep(lane: Doubles, rows: Integers, store: Integers, records: Doubles) -> None:
    width, count = store[codes.WIDTH], int(lane[rows[2]])
    first = _first_needed(records, width, 0, count, lane[rows[4]])
    pool = shifted(doubles_at(store[codes.POOL]), store[codes.POOL_USED])
    for j in range((count - first) * width):
        pool[j] = records[first * width + j]
    lane[rows[1]] = store[codes.POOLED_BEFORE] + store[codes.POOL_USED]
    lane[rows[2]], lane[rows[3]] = count - first, width
    store[codes.POOL_USED] += (count - first) * width


def apply(block: Doubles, store: Integers, rows: Integers, n_rows: int, filled: int) -> None:
    operation = int(block[rows[0]])
    if operation == codes.FETCH:
        times, starts, ends = shifted(block, rows[3]), shifted(block, rows[4]), shifted(block, rows[5])
        for k in range(filled):
            if (times[k] < starts[k]) | (times[k] >= ends[k]):
                records = shifted(doubles_at(store[codes.BUFFER]), k * store[codes.LANE_SIZE])
                _fetch(shifted(block, k), rows, n_rows, store, records)
        return
    for k in range(filled):
        lane, records = shifted(block, k), shifted(doubles_at(store[codes.BUFFER]), k * store[codes.LANE_SIZE])
        if operation == codes.APPEND:
            _append(lane, rows, store, records)
        elif operation == codes.FIND_KINK:
            _find_kink(lane, rows, store, records)
        elif operation == codes.RESTORE:
            _restore(lane, rows, store, records)
        else:
            _keep(lane, rows, store, records)
