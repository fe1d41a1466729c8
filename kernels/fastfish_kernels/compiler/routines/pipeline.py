"""Takes one block of points after another through all the stages of a pipeline. `stage_codes` has the format.

`places` has the address of each column for the present block, and `kinds` its kind. A stage works on `count` of the
block's points, which are listed in `points`.
"""

from .. import stage_codes as codes
from .support import Doubles, Integers, call_program, call_routine, doubles_at, helper, integers_at, shifted


@helper
def _bind(stage: Integers, places: Integers, kinds: Integers, block: Doubles, sources: Integers) -> int:
    """Puts shared inputs into the block, and the address and row of each other one into `sources`. Counts those."""
    lanes = stage[codes.LANES]
    n_sources = 0
    for k in range(stage[codes.N_READS]):
        column = stage[codes.HEADER + 2 * k]
        row = stage[codes.HEADER + 2 * k + 1]
        if kinds[column] == codes.SHARED:
            for lane in range(lanes):
                block[row * lanes + lane] = doubles_at(places[column])[0]
        else:
            sources[2 * n_sources] = places[column]
            sources[2 * n_sources + 1] = row
            n_sources += 1
    return n_sources


@helper
def _map(
    stage: Integers, points: Integers, count: int, block: Doubles, sources: Integers, n_sources: int, sinks: Integers
) -> None:
    lanes = stage[codes.LANES]
    for number in range((count + lanes - 1) // lanes):
        first = number * lanes
        group = shifted(points, first)
        filled = min(lanes, count - first)
        # Neighbours are copied in whole vectors. Lanes come in fours, on any CPU.
        is_run_of_points = filled == lanes and group[lanes - 1] - group[0] == lanes - 1
        for k in range(n_sources):
            source = doubles_at(sources[2 * k])
            row = shifted(block, sources[2 * k + 1] * lanes)
            if is_run_of_points:
                _copy_fours(shifted(source, group[0]), row, lanes)
            else:
                for lane in range(lanes):
                    row[lane] = source[group[min(lane, filled - 1)]]
        call_program(stage[codes.SETUP_ADDRESS], block, 0)
        for k in range(stage[codes.N_WRITES]):
            sink = doubles_at(sinks[2 * k])
            row = shifted(block, sinks[2 * k + 1] * lanes)
            if is_run_of_points:
                _copy_fours(row, shifted(sink, group[0]), lanes)
            else:
                for lane in range(filled):
                    sink[group[lane]] = row[lane]


@helper
def _copy_fours(source: Doubles, target: Doubles, count: int) -> None:
    k = 0
    while k < count:
        target[k], target[k + 1], target[k + 2], target[k + 3] = source[k], source[k + 1], source[k + 2], source[k + 3]
        k += 4


@helper
def _select(flags: Doubles, points: Integers, count: int, chosen: Integers) -> int:
    n_chosen = 0
    for k in range(count):
        chosen[n_chosen] = points[k]
        n_chosen += flags[points[k]] != 0.0
    return n_chosen


@helper
def _eigenvalues(
    routine: int, stage: Integers, points: Integers, count: int, scratch: Doubles, sources: Integers, sinks: Integers
) -> None:
    size = stage[codes.SIZE]
    n_entries = stage[codes.N_READS]
    found = shifted(scratch, n_entries * count)
    for k in range(n_entries):
        entry = doubles_at(sources[2 * k])
        for j in range(count):
            scratch[k * count + j] = entry[points[j]]
        sources[2 * k] = k
    call_routine(routine, (size, count, sources, n_entries, scratch, shifted(found, 2 * size * count), found))
    for k in range(2 * size):
        sink = doubles_at(sinks[2 * k])
        for j in range(count):
            sink[points[j]] = found[k * count + j]


def run(
    stages: Integers,
    n_stages: int,
    origins: Integers,
    kinds: Integers,
    places: Integers,
    n_columns: int,
    n_points: int,
    block_size: int,
    row_length: int,
    selections: Integers,
    counts: Integers,
    scratch: Doubles,
    lists: Integers,
    list_size: int,
    iterate: int,
    eigenvalues: int,
    cancel: Integers,
    lane_steps: Integers,
) -> None:
    """`origins` are the addresses of the columns for the first block. Those of a block lie `row_length` apart.

    `selections` and `counts` have room for the points of each level, and begin with all. `lists` has room for five
    lists, and `iterate` and `eigenvalues` are the addresses of those routines.
    """
    sources = lists
    sinks = shifted(lists, list_size)
    recorded_rows = shifted(lists, 2 * list_size)
    owners = shifted(lists, 3 * list_size)
    rounds = shifted(lists, 4 * list_size)
    first = 0
    while first < n_points and cancel[0] == 0:
        counts[0] = min(block_size, n_points - first)
        for column in range(n_columns):
            places[column] = origins[column] + (8 * first if kinds[column] == codes.OF_ALL_POINTS else 0)
        following = stages
        for _ in range(n_stages):
            stage = following
            writes = shifted(stage, codes.HEADER + 2 * stage[codes.N_READS])
            following = shifted(writes, 2 * stage[codes.N_WRITES])
            depth = stage[codes.DEPTH]
            points = shifted(selections, depth * block_size)
            count = counts[depth]
            if stage[codes.KIND] == codes.SELECT:
                flags = doubles_at(places[stage[codes.HEADER]])
                counts[depth + 1] = _select(flags, points, count, shifted(points, block_size))
                continue
            if count == 0 or cancel[0] != 0:
                continue
            for k in range(stage[codes.N_WRITES]):
                sinks[2 * k] = places[writes[2 * k]]
                sinks[2 * k + 1] = recorded_rows[k] = writes[2 * k + 1]
            n_sources = _bind(stage, places, kinds, scratch, sources)
            if stage[codes.KIND] == codes.MAP:
                _map(stage, points, count, scratch, sources, n_sources, sinks)
            elif stage[codes.KIND] == codes.EIGENVALUES:
                _eigenvalues(eigenvalues, stage, points, count, scratch, sources, sinks)
            else:
                lanes = stage[codes.LANES]
                block = shifted(scratch, stage[codes.SIZE] * lanes)
                for k in range(stage[codes.SIZE] * lanes):
                    block[k] = 0.0
                rounds[0] = 0
                # fmt: off
                call_routine(iterate, (
                    stage[codes.SETUP_ADDRESS], stage[codes.LOOP_ADDRESS], 1, scratch, block, lanes,
                    stage[codes.LIVE_ROWS], sources, n_sources, sinks, stage[codes.N_WRITES], points, count, row_length,
                    scratch, lists, 0, doubles_at(places[stage[codes.TIMES]]), stage[codes.N_TIMES],
                    integers_at(places[stage[codes.REACHED]]), doubles_at(places[stage[codes.RECORDED]]),
                    recorded_rows, stage[codes.N_RECORDED], owners, cancel, rounds,
                ))
                # fmt: on
                lane_steps[0] += rounds[0] * lanes
        first += block_size
