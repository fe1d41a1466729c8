"""Lays out in memory what the lanes read in each step: its timing, and its random numbers."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from .grid import TIMES, Grid
from .paths import random_numbers
from .step_layout import StepLayout


@dataclass(frozen=True, eq=False)
class Timetable:
    """The steps of some points' replicates."""

    grid: Grid
    timing_of_replicate: Array  # of length 1 if they all have the same


def _by_lane_group(rows: Sequence[Array], steps: int, count: int, lanes: int, dtype: type = float) -> Array:
    """Returns one array by group of lanes, step, row and lane, from rows that are each by step and replicate."""
    table: Array = np.empty((count // lanes, steps, len(rows), lanes), dtype)
    for k, row in enumerate(rows):
        table[:, :, k] = row.reshape(steps, -1, lanes).swapaxes(0, 1)
    return table


@functools.lru_cache(maxsize=8)
def step_tables(
    layout: StepLayout, timetable: Timetable, rows: range, joined: bool, seed: int, replicates: range, lanes: int
) -> tuple[Array, Array]:
    """Returns the timing and the random numbers, each by group of lanes, step, number and lane.

    A timing that all replicates share has one group and one lane. The `rows` must make up whole equal steps, or pairs
    of them if `joined`.
    """
    timings = timetable.timing_of_replicate
    if not layout.shares_timing:  # spare lanes repeat the last replicate
        timings = timings.take(np.arange(replicates.start, replicates.stop), mode="clip")
    steps = timetable.grid.steps(rows, timings, joined)
    times = steps.times()
    count = int(steps.is_taken.sum())
    timing = [*(times[name] for name in TIMES), *(steps.firing[:, steps.is_taken] > 0)]
    timing += [table.at(times[edge]) for edge in ("start_late", "stop_late") for table in layout.tables]
    random = random_numbers(steps, seed, replicates, layout.diffusion.n_sources, layout.has_crossings, layout.timed)
    return (
        _by_lane_group(timing, count, len(timings), 1 if layout.shares_timing else lanes),
        _by_lane_group(random, count, len(replicates), lanes, np.float32 if layout.is_single else float),
    )
