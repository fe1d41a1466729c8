"""Carries all replicates of some points from one saved time to the next."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Column
from ...compiler.load import address
from ...compiler.program import Arguments
from ...compiler.target import host
from ..equations import Diffusion, Equations
from ..events import TALLY_ROWS, counted
from ..runs import HUGE, Status
from ..trial import Outputs
from .grid import Grid, grid_of, timing_parameters
from .paths import random_table
from .scheme import Layout, marcher

# A table of random numbers has about this many steps, which stay in the cache for all points; and values.
_STEPS_IN_A_TABLE, _VALUES_IN_A_TABLE = 1024, 1_100_000


@dataclass(frozen=True)
class Ensemble:
    """A parameter or a start is a number, or an array that broadcasts to (points, replicates)."""

    equations: Equations
    diffusion: Diffusion
    outputs: Outputs | None
    p: Sequence[Column]
    initial: Sequence[Column]
    shape: tuple[int, int]
    seed: int
    step: float
    joined: bool = False  # takes two steps in one, along the same paths


@dataclass
class Snapshot:
    """Of some `points` at one of the times. Its arrays end in those points and their replicates."""

    points: Array
    time: int
    values: Array  # by state or output
    status: Array
    reached: Array  # by limit: the first time at which it held, or infinity


def _shared_numbers(layout: Layout, grid: Grid, steps: range, joined: bool) -> tuple[Array, Array]:
    """By step and column; and the step of the grid that each ends with."""
    at = np.arange(steps.start, steps.stop)
    at = at[~grid.is_joined[at]] if joined else at
    stop = grid.ends[at]
    start = np.append(grid.ends[max(steps.start - 1, 0)], stop[:-1])
    length, middle = stop - start, (start + stop) / 2
    inset = np.minimum(2 * grid.slack[at], length / 4)
    times = [length, length / 2, start + inset, middle, stop - inset, stop, at == 0]
    tables = [table.at(t) for t in (middle, stop) for table in layout.tables]
    return np.column_stack([*times, *grid.due[:, at], *tables]).astype(float, order="C"), at


def _blocks(grid: Grid, rows: int, lanes: int) -> list[range]:
    """Each ends with an even number of equal steps."""
    size = max(min(_STEPS_IN_A_TABLE, _VALUES_IN_A_TABLE // (lanes * max(rows, 1))), 2)
    cuts = np.searchsorted(grid.cell, grid.cell[size + 1 :: size] // 2 * 2, "right")
    return [range(a, b) for a, b in itertools.pairwise(np.unique([0, *cuts, len(grid.cell)]).tolist())]


class _Runs:
    """They lie by group of replicates, point and lane, so that all points use a group's numbers in turn."""

    def __init__(self, ensemble: Ensemble, points: Array) -> None:
        self.ensemble, self.points, flow = ensemble, points, ensemble.equations.flow()
        self.layout, n = Layout(flow, ensemble.diffusion), len(flow.kinds)
        # A step is one long chain of operations, so small models need many vectors in flight.
        vectors = 3 if n <= 2 else 2 if n <= 6 else 1
        self.lanes = vectors * host().width
        self.loop = marcher(ensemble.equations, ensemble.diffusion, self.lanes, vectors)
        self.shape = -(-ensemble.shape[1] // self.lanes), len(points), self.lanes
        self.p, count = list(map(self.spread, ensemble.p)), int(np.prod(self.shape))
        initial = np.array([np.broadcast_to(self.spread(start), count) for start in ensemble.initial])
        self.carried = {
            "y": flow.coordinates.evaluate(0.0, initial, self.p),
            "reached": np.full((len(ensemble.diffusion.limits), count), np.inf),
            "tally": np.zeros((TALLY_ROWS * len(counted(flow)), count)),
            "status": np.zeros((1, count)),
        }
        self.replicate = self.spread(np.arange(ensemble.shape[1], dtype=float)[None]) if counted(flow) else 0.0

    def spread(self, column: Column) -> Column:
        if not isinstance(column, np.ndarray):
            return column
        column = column[self.points] if len(column) > 1 else column
        groups, _, lanes = self.shape
        if column.shape[1] > 1:
            column = np.pad(column, [(0, 0), (0, groups * lanes - column.shape[1])], "edge")
            column = column.reshape(len(column), groups, lanes).swapaxes(0, 1)
        return np.broadcast_to(column, self.shape).flatten()

    def gathered(self, rows: Array) -> Array:
        groups, points, lanes = self.shape
        by_point = rows.reshape(len(rows), *self.shape).swapaxes(1, 2).reshape(len(rows), points, groups * lanes)
        return by_point[..., : self.ensemble.shape[1]]

    def march(self, grid: Grid, block: range, shared: Array, steps: range) -> None:
        """Through some `steps` of those that a block has."""
        ensemble, layout, (groups, points, lanes) = self.ensemble, self.layout, self.shape
        per_table = max(_VALUES_IN_A_TABLE // (len(block) * lanes * max(layout.n_random, 1)), 1)
        for first in range(0, groups, per_table):
            last, content = (
                min(first + per_table, groups),
                (layout.diffusion.n_sources, layout.has_crossings, layout.timed),
            )
            replicates, runs = range(first * lanes, last * lanes), slice(first * points * lanes, last * points * lanes)
            table = random_table(grid, block, ensemble.joined, ensemble.seed, replicates, lanes, *content)
            starts = address(table) + np.arange(len(table)) * table.strides[0] + steps.start * table.strides[1]
            *p, replicate = (c[runs] if isinstance(c, np.ndarray) else c for c in (*self.p, self.replicate))
            given: Arguments = {
                **{name: rows[:, runs] for name, rows in self.carried.items()},
                **{"p": p, "seed": float(ensemble.seed), "replicate": replicate},
                **{
                    "shared": float(address(shared[steps.start :])),
                    "random": starts.astype(float).repeat(points * lanes),
                },
            }
            self.loop(given, runs.stop - runs.start, len(steps), updated=self.carried)

    def snapshot(self, time: int, t: float) -> Snapshot:
        ensemble, carried = self.ensemble, self.carried
        values = ensemble.equations.flow().values.evaluate(0.0, carried["y"], self.p)
        size, status = np.abs(values).max(axis=0), carried["status"][0]
        if len(odd := np.flatnonzero(~(size < HUGE) & (status == 0))):
            status[odd] = np.where(np.isnan(size[odd]), Status.INVALID, Status.DIVERGED)
        if ensemble.outputs:
            values = np.concatenate([values, ensemble.outputs.formulas.evaluate(t, values, self.p)])
        status = self.gathered(status.astype(np.int8)[None])[0]
        return Snapshot(self.points, time, self.gathered(values), status, self.gathered(carried["reached"]))


def snapshots(ensemble: Ensemble, times: Array) -> Iterator[Snapshot]:
    """The last of the times is the end. Points whose seasons or events differ are run apart."""
    count, read = ensemble.shape[0], timing_parameters(ensemble.equations.flow())
    timing = np.zeros((count, len(ensemble.p)))
    for k in read:
        timing[:, k] = np.atleast_2d(ensemble.p[k])[:, 0]
    kinds, which = np.unique(timing[:, read], axis=0, return_inverse=True) if read else (timing[:1], np.zeros(count))
    for kind in range(len(kinds)):
        runs = _Runs(ensemble, points := np.flatnonzero(which.ravel() == kind))
        grid = grid_of(ensemble.equations, tuple(timing[points[0]].tolist()), tuple(times.tolist()), ensemble.step)
        for block in _blocks(grid, runs.layout.n_random, runs.lanes):
            (shared, ends), done = _shared_numbers(runs.layout, grid, block, ensemble.joined), 0
            saved = range(*np.searchsorted(grid.saved, [block.start, block.stop]).tolist())
            for time in (*saved, None):
                until = len(ends) if time is None else int(np.searchsorted(ends, grid.saved[time])) + 1
                if until > done:
                    runs.march(grid, block, shared, range(done, until))
                done = until
                if time is not None:
                    yield runs.snapshot(time, float(times[time]))
