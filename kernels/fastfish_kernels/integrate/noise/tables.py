"""Lays out the numbers that a step with noise reads, in the order in which it reads them.

The compiled step only walks through memory, so two tables are made for it beforehand. One has the timing of each
step: its times, which events are due, and the values of the series. The other has its random numbers. Both are by
group of lanes, step, number and lane. A group is as many neighbouring replicates as the step takes at once.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from .grid import TIMES, StepGrid
from .paths import random_numbers
from .step_layout import StepLayout


@dataclass(frozen=True, eq=False)
class ReplicateSteps:
    """The steps of some points' replicates. Drawn parameters may give a replicate instants of its own: a timing."""

    grid: StepGrid
    timing_of_replicate: Array  # the number of its timing in the grid; of length 1 if all have the same


def _as_table(numbers: Sequence[Array], n_steps: int, n_replicates: int, lanes: int, dtype: type = float) -> Array:
    """Returns a table of numbers that are each by step and replicate."""
    table: Array = np.empty((n_replicates // lanes, n_steps, len(numbers), lanes), dtype)
    for k, number in enumerate(numbers):
        table[:, :, k] = number.reshape(n_steps, -1, lanes).swapaxes(0, 1)
    return table


@functools.lru_cache(maxsize=8)
def step_tables(
    layout: StepLayout, all_steps: ReplicateSteps, block: range, joined: bool, seed: int, replicates: range, lanes: int
) -> tuple[Array, Array]:
    """Returns the tables of timing and of random numbers, for one of the grid's `blocks`.

    With `joined`, two steps are taken as one. A timing that all replicates share has one group and one lane.
    """
    timings = all_steps.timing_of_replicate
    if not layout.shares_timing:  # spare lanes repeat the last replicate
        timings = timings.take(np.arange(replicates.start, replicates.stop), mode="clip")
    steps = all_steps.grid.steps(block, timings, joined)
    n_steps = int(steps.is_taken.sum())
    times = steps.times()
    is_due = steps.firing[:, steps.is_taken] > 0
    series = [one.at(times[edge]) for edge in ("start_late", "stop_late") for one in layout.tables]
    timing = [*(times[name] for name in TIMES), *is_due, *series]
    random = random_numbers(steps, seed, replicates, layout.diffusion.n_sources, layout.has_crossings, layout.timed)
    return (
        _as_table(timing, n_steps, len(timings), 1 if layout.shares_timing else lanes),
        _as_table(random, n_steps, len(replicates), lanes, np.float32 if layout.is_single else float),
    )
