"""Feeds points through the lanes of a program.

`sources` holds two integers for each input that differs between points: its address and its row.
`sinks` does the same for results that are written to the caller's arrays.
"""

from ..schedule import ACTIVE_ROW, HALT_ROW, TARGET_ROW
from .support import Doubles, Integers, call_program, doubles_at, flush_subnormals, helper, shifted


@helper
def _gather(
    setup: int, block: Doubles, lanes: int, sources: Integers, n_sources: int, points: Integers, left: int
) -> None:
    for k in range(n_sources):
        source = doubles_at(sources[2 * k])
        row = shifted(block, sources[2 * k + 1] * lanes)
        for lane in range(lanes):
            row[lane] = source[points[lane if lane < left else 0]]
    call_program(setup, block, 0)


@helper
def _stage(setup: int, block: Doubles, lanes: int, sources: Integers, n_sources: int, first: int, count: int) -> None:
    filled = min(lanes, count - first)
    for k in range(n_sources):
        source = shifted(doubles_at(sources[2 * k]), first)
        row = shifted(block, sources[2 * k + 1] * lanes)
        for lane in range(filled):
            row[lane] = source[lane]
        for lane in range(filled, lanes):
            row[lane] = source[0]
    call_program(setup, block, 0)


def evaluate(
    setup: int, block: Doubles, lanes: int, sources: Integers, n_sources: int, count: int, out: Doubles, n_out: int
) -> None:
    """Runs straight-line code, whose results are the first rows of the block, on every point."""
    for group in range((count + lanes - 1) // lanes):
        first = group * lanes
        _stage(setup, block, lanes, sources, n_sources, first, count)
        for k in range(n_out):
            row, target = shifted(block, k * lanes), shifted(out, k * count + first)
            for lane in range(min(lanes, count - first)):
                target[lane] = row[lane]


def step_together(
    setup: int,
    loop: int,
    steps: int,
    block: Doubles,
    lanes: int,
    sources: Integers,
    n_sources: int,
    sinks: Integers,
    n_sinks: int,
    count: int,
    cancel: Integers,
) -> None:
    """Takes every point through the same number of steps. Neighbours stay together, so whole rows are copied."""
    flushed = flush_subnormals(True)
    for lane in range(lanes):
        block[ACTIVE_ROW * lanes + lane] = 1.0
    first = 0
    while first < count and cancel[0] == 0:
        _stage(setup, block, lanes, sources, n_sources, first, count)
        call_program(loop, block, steps)
        for k in range(n_sinks):
            row = shifted(block, sinks[2 * k + 1] * lanes)
            sink = shifted(doubles_at(sinks[2 * k]), first)
            for lane in range(min(lanes, count - first)):
                sink[lane] = row[lane]
        first += lanes
    flush_subnormals(flushed)


def iterate(
    setup: int,
    loop: int,
    stride: int,
    staging: Doubles,
    block: Doubles,
    lanes: int,
    live_rows: int,
    sources: Integers,
    n_sources: int,
    sinks: Integers,
    n_sinks: int,
    points: Integers,
    count: int,
    size: int,
    out: Doubles,
    out_rows: Integers,
    n_out: int,
    targets: Doubles,
    n_targets: int,
    reached: Integers,
    series: Doubles,
    series_rows: Integers,
    n_series: int,
    owners: Integers,
    cancel: Integers,
    rounds: Integers,
) -> None:
    """Loops `count` of the `size` points until each halts, and gives its lane to the next at once.

    A halt code of 1 means that the point is at its target. Its `series_rows` are then recorded,
    and it goes on to the next target. `reached` counts the targets that each point has behind it.
    """
    flushed = flush_subnormals(True)
    started = finished = staged = 0
    for lane in range(lanes):
        owners[lane] = -1
    while finished < count and cancel[0] == 0:
        for lane in range(lanes):
            owner = owners[lane]
            if owner >= 0:
                halt = block[HALT_ROW * lanes + lane]
                if halt == 0.0:
                    continue
                point = points[owner]
                if halt == 1.0:
                    sample = reached[point]
                    for k in range(n_series):
                        series[(k * n_targets + sample) * size + point] = block[series_rows[k] * lanes + lane]
                    reached[point] = sample + 1
                    if sample + 1 < n_targets:
                        block[TARGET_ROW * lanes + lane] = targets[sample + 1]
                        continue
                for k in range(n_out):
                    out[k * count + owner] = block[out_rows[k] * lanes + lane]
                for k in range(n_sinks):
                    doubles_at(sinks[2 * k])[point] = block[sinks[2 * k + 1] * lanes + lane]
                finished += 1
                owners[lane] = -1
                block[ACTIVE_ROW * lanes + lane] = 0.0
            if started < count:
                if started == staged:
                    _gather(setup, staging, lanes, sources, n_sources, shifted(points, started), count - started)
                    staged += lanes
                column = started + lanes - staged
                for row in range(ACTIVE_ROW + 1, live_rows):
                    block[row * lanes + lane] = staging[row * lanes + column]
                block[TARGET_ROW * lanes + lane] = targets[reached[points[started]]]
                block[ACTIVE_ROW * lanes + lane] = 1.0
                owners[lane] = started
                started += 1
        if finished < count:
            rounds[0] += call_program(loop, block, stride)
    flush_subnormals(flushed)
