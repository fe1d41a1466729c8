"""Carries all replicates of some points from one saved time to the next."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array, Column, Mask
from ...compiler.load import address
from ...compiler.program import Arguments
from ...compiler.target import host
from ..equations import Diffusion, Equations
from ..events import counted
from ..runs import HUGE, Status
from ..trial import Outputs
from .grid import Grid
from .instants import list_instants, timing_parameters
from .scheme import Layout, marcher
from .tables import Course, step_tables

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
    runnable: Mask  # by point and replicate; the others end as invalid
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
    ran_out: dict[int, Mask]  # by state, if it has ended any run as depleted. Its value is then zero.
    # By state that noise would take below zero: whether it was held there, and how much that has added to it.
    was_held: dict[int, Mask] = field(default_factory=dict)
    added: dict[int, Array] = field(default_factory=dict)


def _blocks(grid: Grid, rows: int, lanes: int) -> list[range]:
    """Returns the grid's rows in blocks that fit a table. Each ends with an even number of equal steps."""
    size = max(min(_STEPS_IN_A_TABLE, _VALUES_IN_A_TABLE // (lanes * max(rows, 1))), 2)
    cuts = np.searchsorted(grid.cell, grid.cell[size + 1 :: size] // 2 * 2, "right")
    return [range(a, b) for a, b in itertools.pairwise(np.unique([0, *cuts, len(grid.cell)]).tolist())]


def _addresses(table: Array, first_step: int) -> Array:
    """Returns where each group of lanes finds the numbers of this step."""
    return (address(table) + np.arange(len(table)) * table.strides[0] + first_step * table.strides[1]).astype(float)


class _Runs:
    """They lie by group of replicates, point and lane, so that all points use a group's numbers in turn."""

    def __init__(self, ensemble: Ensemble, points: Array, course: Course) -> None:
        self.ensemble, self.points, self.course, flow = ensemble, points, course, ensemble.equations.flow()
        self.layout, n = Layout(flow, ensemble.diffusion, len(course.timing_of_replicate) == 1), len(flow.kinds)
        # A step is one long chain of operations, so small models need many vectors in flight.
        vectors = 3 if n <= 2 else 2 if n <= 6 else 1
        self.lanes, self.replicates = vectors * host().width, ensemble.runnable.shape[1]
        self.loop = marcher(ensemble.equations, ensemble.diffusion, self.layout.shares_timing, self.lanes, vectors)
        self.shape = -(-self.replicates // self.lanes), len(points), self.lanes
        self.p, count = list(map(self.spread, ensemble.p)), int(np.prod(self.shape))
        initial = np.array([np.broadcast_to(self.spread(start), count) for start in ensemble.initial])
        self.carried = {name: np.zeros((size, count)) for name, size in self.layout.carried_rows.items()}
        self.carried["y"] = flow.coordinates.evaluate(0.0, initial, self.p)
        self.carried["reached"][:] = np.inf
        self.replicate = self.spread(np.arange(self.replicates, dtype=float)[None]) if counted(flow) else 0.0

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
        return by_point[..., : self.replicates]

    def march(self, block: range, steps: range) -> None:
        """Takes some of the `steps` that a block of the grid's rows has."""
        ensemble, layout, (groups, points, lanes) = self.ensemble, self.layout, self.shape
        per_table = max(_VALUES_IN_A_TABLE // (len(block) * lanes * max(layout.n_for_each_lane, 1)), 1)
        for first in range(0, groups, per_table):
            last = min(first + per_table, groups)
            replicates, runs = range(first * lanes, last * lanes), slice(first * points * lanes, last * points * lanes)
            tables = step_tables(layout, self.course, block, ensemble.joined, ensemble.seed, replicates, lanes)
            timing, random = (_addresses(table, steps.start) for table in tables)
            *p, replicate = (c[runs] if isinstance(c, np.ndarray) else c for c in (*self.p, self.replicate))
            given: Arguments = {
                **{name: rows[:, runs] for name, rows in self.carried.items()},
                "p": p,
                "seed": float(ensemble.seed),
                "replicate": replicate,
                "timing": float(timing[0]) if layout.shares_timing else timing.repeat(points * lanes),
                "random": random.repeat(points * lanes),
            }
            self.loop(given, runs.stop - runs.start, len(steps), updated=self.carried)

    def snapshot(self, time: int, t: float) -> Snapshot:
        ensemble, carried = self.ensemble, self.carried
        values = ensemble.equations.flow().values.evaluate(0.0, carried["y"], self.p)
        size, status = np.abs(values).max(axis=0), carried["status"][0]
        if len(odd := np.flatnonzero(~(size < HUGE) & (status == 0))):
            status[odd] = np.where(np.isnan(size[odd]), Status.INVALID, Status.DIVERGED)
        ran_out = {row: flags > 0 for row, flags in zip(self.layout.depletable_rows, carried["ran_out"]) if flags.any()}
        for row, is_empty in ran_out.items():
            values[row, is_empty] = 0.0
        if ensemble.outputs:
            values = np.concatenate([values, ensemble.outputs.formulas.evaluate(t, values, self.p)])
        status = self.gathered(status.astype(np.int8)[None])[0]
        status[~ensemble.runnable[self.points]] = Status.INVALID
        return Snapshot(
            self.points,
            time,
            self.gathered(values),
            status,
            self.gathered(carried["reached"]),
            ran_out={row: self.gathered(mask[None])[0] & (status == Status.DEPLETED) for row, mask in ran_out.items()},
            was_held=dict(zip(ensemble.diffusion.held_rows, self.gathered(carried["was_held"] > 0))),
            added=dict(zip(ensemble.diffusion.held_rows, self.gathered(carried["added"]))),
        )


def _points_by_timing(ensemble: Ensemble) -> dict[bytes, list[int]]:
    """Returns the points that have the same values of the parameters that set the instants, under those values' bytes.

    The values are by replicate and parameter, with one row if no draw matters. They are NaN for a run that is invalid.
    """
    columns = [np.atleast_2d(ensemble.p[k]) for k in timing_parameters(ensemble.equations, ensemble.diffusion)]
    count, found = len(ensemble.runnable), dict[bytes, list[int]]()
    if not columns:
        return {b"": list(range(count))}
    is_drawn = any(column.shape[1] > 1 for column in columns)
    runnable = ensemble.runnable if is_drawn else ensemble.runnable.any(axis=1, keepdims=True)
    values = np.stack([np.where(runnable, column, np.nan) for column in columns], axis=-1)
    for point in range(count):
        found.setdefault(values[point].tobytes(), []).append(point)
    return found


@functools.lru_cache(maxsize=16)
def _course(equations: Equations, diffusion: Diffusion, values: bytes, times: tuple[float, ...], step: float) -> Course:
    """`values` is a key of `_points_by_timing`."""
    read = timing_parameters(equations, diffusion)
    by_replicate = np.frombuffer(values, np.uint64).reshape(-1, len(read)) if read else np.empty((1, 0), np.uint64)
    timings, which = np.unique(by_replicate, axis=0, return_inverse=True)
    given = dict(zip(read, timings.view(float).T))
    p = [given.get(k, 0.0) for k in range(equations.n_parameters)]
    instants = list_instants(equations, diffusion, p, len(timings), times[-1])
    grid = Grid(instants, np.array(times), step, diffusion.watches_time)
    return Course(grid, which.ravel() if len(timings) > 1 else np.zeros(1, np.int64))


def snapshots(ensemble: Ensemble, times: Array) -> Iterator[Snapshot]:
    """The last of the times is the end. Points whose seasons or events differ are run apart."""
    for values, points in _points_by_timing(ensemble).items():
        course = _course(ensemble.equations, ensemble.diffusion, values, tuple(times.tolist()), ensemble.step)
        runs, grid = _Runs(ensemble, np.array(points), course), course.grid
        for block in _blocks(grid, runs.layout.n_for_each_lane, runs.lanes):
            ends, done = grid.taken_rows(block, ensemble.joined), 0
            saved = range(*np.searchsorted(grid.saved_rows, [block.start, block.stop]).tolist())
            for time in (*saved, None):
                until = len(ends) if time is None else int(np.searchsorted(ends, grid.saved_rows[time])) + 1
                if until > done:
                    runs.march(block, range(done, until))
                done = until
                if time is not None:
                    yield runs.snapshot(time, float(times[time]))
