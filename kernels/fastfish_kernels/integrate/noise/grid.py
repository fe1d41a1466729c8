"""The steps of random runs: equal ones, which are split at each saved time and each instant of the schedule.

Drawn parameters can give each replicate instants of its own, which is called its timing. All replicates still take
their steps together: between two times that they share, those with fewer instants take steps of no length.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask
from ...times import slack
from .instants import Instants

# What a lane is told of the time of each step. The rates are evaluated at "start" and "end", which lie just inside it,
# and events at "stop". The last five are the edges of its `StepMoments`.
TIMES: tuple[str, ...] = ("length", "half", "start", "middle", "end", "stop", "is_first")
TIMES += ("start_early", "start_late", "way_early", "stop_early", "stop_late")

# "start" and "end" lie this many slacks inside a step.
_INSET = 2


@dataclass(frozen=True)
class Steps:
    """Some consecutive steps of a grid. Arrays are by step and timing, unless they are the same for all timings."""

    edges: Array  # the time at which the first step starts, and at which each ends
    leaves_instant: Mask  # the step has no length, and goes from an instant to the stretch after it
    firing: Array  # by event with set times, step and timing: the number of the firing at the step's end, or 0
    cell: Array  # the number of the equal step that each is a part of
    is_taken: Mask  # where two equal steps are joined, the first is not
    clock_size: Array  # by timing
    starts_run: bool  # the first step has no length, and serves for what happens at time 0

    @functools.cached_property
    def lengths(self) -> Array:
        return np.diff(self.edges, axis=0)

    @functools.cached_property
    def parts(self) -> Array:
        """How many steps of the same cell come before each. Those without length do not count."""
        before: Array = np.cumsum(self.lengths > 0, axis=0) - (self.lengths > 0)
        return before - before[np.searchsorted(self.cell, self.cell)]

    def summed(self, values: Array) -> Array:
        """Returns values that add up over time, for the steps that are taken."""
        if self.is_taken.all():
            return values
        return np.add.reduceat(values, np.flatnonzero(np.append(True, self.is_taken[:-1])))

    def times(self) -> dict[str, Array]:
        """Returns the `TIMES` of the steps that are taken."""
        edges = self.edges[np.append(True, self.is_taken)]
        start = edges[:-1]
        stop = edges[1:]
        margin = slack(edges, self.clock_size)
        late, early, length = edges + margin, edges - margin, stop - start
        early[1:] = np.where(self.leaves_instant[self.is_taken], late[1:], early[1:])
        early[1:] = np.where(length > 0, np.maximum(early[1:], late[:-1]), early[1:])
        early = np.maximum.accumulate(early)
        inset = np.minimum(_INSET * margin[1:], length / 4)
        is_first = np.zeros(length.shape)
        is_first[0] = self.starts_run
        return {
            "length": length,
            "half": length / 2,
            "start": start + inset,
            "middle": (start + stop) / 2,
            "end": stop - inset,
            "stop": stop,
            "is_first": is_first,
            "start_early": early[:-1],
            "start_late": late[:-1],
            "way_early": np.where(length > 0, late[:-1], early[:-1]),
            "stop_early": early[1:],
            "stop_late": late[1:],
        }


def _shared_times(saved: Array, step: float, clock_size: Array) -> tuple[Array, Array, Mask]:
    """Returns the times at which all timings end a step, the cell of each, and whether it is not saved."""
    stops = np.union1d(0.0, saved)
    stops = stops[np.append(True, np.diff(stops) > slack(stops[1:], clock_size))]
    nearest = np.rint(stops / step).astype(np.int64)
    is_on_knot = np.abs(stops - nearest * step) <= slack(stops, clock_size)
    knots = np.setdiff1d(np.arange(math.ceil(saved[-1] / step)), nearest[is_on_knot])
    times = np.concatenate([stops, knots * step])
    cells = np.concatenate([np.where(is_on_knot, nearest, np.ceil(stops / step).astype(np.int64)), knots])
    order = np.argsort(times)
    return times[order], cells[order], order >= len(stops)


def _ranks(groups: Array) -> Array:
    """Returns how many equal entries come before each, in a sorted array."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


class StepGrid:
    """All steps from time 0 to the last of the `saved` times. Each has a row, which is the same for all timings.

    If `watches_time`, each instant is followed by a step that leaves it.
    """

    def __init__(self, instants: Instants, saved: Array, step: float, watches_time: bool) -> None:
        self._clock_size = instants.clock_size
        widest = instants.clock_size.max(keepdims=True)
        shared, cells, is_knot = _shared_times(saved, step, widest)

        # Each stop of a timing is at a shared time, or in the gap before one.
        copies = 2 if watches_time else 1
        timing = instants.timing.repeat(copies)
        time = instants.time.repeat(copies)
        leaves = np.arange(len(time)) % copies == 1
        margin = slack(time, self._clock_size[timing])
        gap = np.minimum(np.searchsorted(shared, time - margin), len(shared) - 1)
        is_shared = shared[gap] <= time + margin
        is_knot[gap[is_shared]] = False
        time = np.where(is_shared, shared[gap], time)
        gap, is_shared = gap + (is_shared & leaves), is_shared & ~leaves
        inner = np.flatnonzero(~is_shared & (gap < len(shared)))
        rank = _ranks(timing[inner] * len(shared) + gap[inner])
        inner_steps = np.zeros(len(shared), np.int64)
        np.maximum.at(inner_steps, gap[inner], rank + 1)

        shared_rows = np.cumsum(inner_steps + 1) - 1
        rows = np.where(is_shared, shared_rows[np.minimum(gap, len(shared) - 1)], -1)
        rows[inner] = shared_rows[gap[inner]] - inner_steps[gap[inner]] + rank
        order = np.flatnonzero(rows >= 0)
        order = order[np.argsort(rows[order], kind="stable")]
        self._stop_rows = self.instant_rows = rows[order]
        self._stop_timing = timing[order]
        self._stop_time = time[order]
        self._stop_leaves = leaves[order]
        self._stop_firing = np.where(leaves[order], 0, instants.firing[:, order // copies])

        self.cell = cells.repeat(inner_steps + 1)
        self._shared_time = np.full(len(self.cell), -np.inf)
        self._shared_time[shared_rows] = shared
        self._is_odd_knot = np.zeros(len(self.cell), bool)
        self._is_odd_knot[shared_rows] = is_knot & (cells % 2 == 1)
        self.saved_rows = shared_rows[np.searchsorted(shared, saved - slack(saved, widest))]

    def blocks(self, size: int) -> list[range]:
        """Returns the rows in blocks of about this size. Each ends with an even number of equal steps."""
        size = max(size, 2)
        cuts = np.searchsorted(self.cell, self.cell[size + 1 :: size] // 2 * 2, "right")
        return [range(a, b) for a, b in itertools.pairwise(np.unique([0, *cuts, len(self.cell)]).tolist())]

    def taken_rows(self, rows: range, joined: bool) -> Array:
        """Returns the rows at which a step ends. With `joined`, two equal steps are taken as one."""
        numbers = np.arange(rows.start, rows.stop)
        return numbers[~self._is_odd_knot[numbers]] if joined else numbers

    def steps(self, rows: range, timings: Array, joined: bool) -> Steps:
        """Returns these rows, which must make up whole cells, for these timings."""
        distinct, which = np.unique(timings, return_inverse=True)
        stops = np.arange(*np.searchsorted(self._stop_rows, [rows.start, rows.stop]))
        stops = stops[np.isin(self._stop_timing[stops], distinct)]
        places = self._stop_rows[stops] - rows.start, np.searchsorted(distinct, self._stop_timing[stops])
        shape = len(rows), len(distinct)
        ends = np.broadcast_to(self._shared_time[rows.start : rows.stop, None], shape).copy()
        leaves = np.zeros(shape, bool)
        firing = np.zeros((len(self._stop_firing), *shape), np.int32)
        ends[places], leaves[places] = self._stop_time[stops], self._stop_leaves[stops]
        firing[:, *places] = self._stop_firing[:, stops]
        start = np.full(len(distinct), self._shared_time[max(rows.start - 1, 0)])
        return Steps(
            edges=np.maximum.accumulate(np.vstack([start, ends]))[:, which],
            leaves_instant=leaves[:, which],
            firing=firing[..., which],
            cell=self.cell[rows.start : rows.stop],
            is_taken=~(self._is_odd_knot[rows.start : rows.stop] & joined),
            clock_size=self._clock_size[timings],
            starts_run=rows.start == 0,
        )
