"""Takes the replicates of a written-out model through time."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array, Column, Mask, stack, take
from ...compiler.load import address
from ...compiler.program import Arguments
from ..equations import Coordinate, Diffusion, Equations
from ..events import counted
from ..failures import classify, too_large
from ..problem import Outputs
from ..runs import Status
from .grid import StepGrid
from .instants import list_instants, timing_parameters
from .scheme import noise_loop
from .step_layout import StepLayout
from .tables import ReplicateSteps, step_tables

# A table of random numbers is kept to about this size, so that it stays in the cache for all points.
_STEPS_IN_A_TABLE = 1024
_VALUES_IN_A_TABLE = 1_100_000

# Runs whose values are all below this need no closer look for failures.
_SOUND = 1e99
# Single precision holds the products of values that are between this and its reciprocal.
_SMALLEST_IN_SINGLE = 1e-15


@dataclass(frozen=True)
class Ensemble:
    """What random runs are made from. A parameter or a start is a number, or broadcasts to (points, replicates)."""

    equations: Equations
    diffusion: Diffusion
    outputs: Outputs | None
    p: Sequence[Column]
    initial: Sequence[Column]
    runnable: Mask  # by point and replicate; the others end as invalid
    seed: int
    step: float
    joined: bool = False  # takes two steps in one, along the same paths
    # Single precision, where `may_be_single`. `Snapshot.reached` then has 0 for any time.
    is_single: bool = False
    # Runs that have reached every limit may be left behind, where `may_stop_early`. Their values then mean nothing.
    stops_early: bool = False

    @property
    def may_be_single(self) -> bool:
        """Whether no event has a condition, which may hang on the last digits of a state that measures time."""
        flow = self.equations.flow()
        return bool(StepLayout(flow, self.diffusion, True, is_single=True).single_rows) and not counted(flow)

    @property
    def may_stop_early(self) -> bool:
        """Whether there are limits, and no run is expected to fail or to be held at zero after it has reached them."""
        flow = self.equations.flow()
        depletable = StepLayout(flow, self.diffusion, True).depletable_rows
        has_later_news = depletable or self.diffusion.held_rows or counted(flow)
        return bool(self.diffusion.limits) and not has_later_news


@dataclass
class Snapshot:
    """The runs of some `points` at one of the times. The last two axes of its arrays are by point and replicate."""

    points: Array
    time: int
    values: Array  # by state or output
    status: Array
    reached: Array  # by limit: the first time at which it held, or infinity
    ran_out: dict[int, Mask]  # by state, if it has ended any run as depleted. Its value is then zero.
    # For each state that noise would take below zero, these say whether it was held there, and what that added to it.
    was_held: dict[int, Mask] = field(default_factory=dict)
    added: dict[int, Array] = field(default_factory=dict)
    # By point: some run has failed in a way that single precision may have caused, or has left its range.
    needs_double: Mask = False


def is_beyond_single(starts: Column, values: Array, status: Array, stays: Mask, is_plain: bool = True) -> Mask:
    """Returns where a state has left the range of single precision, or its run has failed in a way that may show that.

    A logarithm cannot underflow, and a state may be zero because it began so or `stays` there.
    """
    starts, sizes = np.abs(starts), np.abs(values)
    began_outside = ((starts > 0) & (starts < _SMALLEST_IN_SINGLE)) | (starts > 1 / _SMALLEST_IN_SINGLE)
    is_tiny = (sizes < _SMALLEST_IN_SINGLE) & ~(((starts == 0) | stays) & (sizes == 0)) & is_plain
    is_outside = is_tiny | (sizes > 1 / _SMALLEST_IN_SINGLE)
    return began_outside | np.where(status == Status.OK, is_outside, status != Status.DEPLETED)


def _addresses(table: Array, first_step: int) -> Array:
    """Returns where each group of lanes finds the numbers of this step."""
    return (address(table) + np.arange(len(table)) * table.strides[0] + first_step * table.strides[1]).astype(float)


class _NoisyRuns:
    """All replicates of some `points`, whose seasons and events come at the same times. They begin before time 0.

    They lie in memory by group of replicates, point and lane, so that all points use a group's random numbers in turn.
    """

    def __init__(self, ensemble: Ensemble, points: Array, times: Array, timetable: ReplicateSteps) -> None:
        self.points = points
        self._ensemble = ensemble
        self._times = times
        self._timetable = timetable
        self._flow = flow = ensemble.equations.flow()
        shares_timing = len(timetable.timing_of_replicate) == 1
        self._layout = StepLayout(flow, ensemble.diffusion, shares_timing, ensemble.is_single)
        self._n_replicates = ensemble.runnable.shape[1]
        precision = ensemble.is_single, ensemble.stops_early
        self._loop = noise_loop(ensemble.equations, ensemble.diffusion, shares_timing, *precision)
        lanes = self._loop.lanes
        self._shape = -(-self._n_replicates // lanes), len(points), lanes

        count = math.prod(self._shape)
        self._runnable = ensemble.runnable[points]
        self._p = list(map(self._in_memory_order, ensemble.p))
        self._replicate: Column = 0.0  # only events with conditions draw their numbers within the lanes
        if counted(flow):
            self._replicate = self._in_memory_order(np.arange(self._n_replicates, dtype=float)[None])
        self._initial = list(map(self._in_memory_order, ensemble.initial))
        initial = stack(self._initial, count)
        self._carried = {name: np.zeros((size, count)) for name, size in self._layout.carried_rows.items()}
        self._carried["y"] = flow.coordinates.evaluate(0.0, initial, self._p)
        self._carried["reached"][:] = np.inf

        fitting = _VALUES_IN_A_TABLE // (lanes * max(self._layout.n_for_each_lane, 1))
        self._blocks = timetable.grid.blocks(min(_STEPS_IN_A_TABLE, fitting))

    def snapshots(self) -> Iterator[Snapshot]:
        """Yields the runs at each of the times, after its events."""
        grid = self._timetable.grid
        for block in self._blocks:
            taken = grid.taken_rows(block, self._ensemble.joined)
            done = 0
            for time in np.flatnonzero((grid.saved_rows >= block.start) & (grid.saved_rows < block.stop)).tolist():
                n_steps = int(np.searchsorted(taken, grid.saved_rows[time], "right"))
                self._take_steps(block, range(done, n_steps))
                done = n_steps
                yield self._read(time)
            self._take_steps(block, range(done, len(taken)))

    def _read(self, time: int) -> Snapshot:
        ensemble, carried = self._ensemble, self._carried
        (status,), y = carried["status"], carried["y"]
        values = self._flow.values.evaluate(0.0, y, self._p)
        if len(unsound := np.flatnonzero(~(np.abs(values).max(axis=0) < _SOUND) & (status == Status.OK))):
            status[unsound] = classify(too_large(self._flow, y[:, unsound]), np.isnan(y[:, unsound]).any(axis=0))
        needs_double = self._needs_double(values) if ensemble.is_single else False
        by_row = zip(self._layout.depletable_rows, carried["ran_out"])
        ran_out = {row: flags > 0 for row, flags in by_row if flags.any()}
        for row, is_empty in ran_out.items():
            values[row, is_empty] = 0.0
        if ensemble.outputs:
            outputs = ensemble.outputs.formulas.evaluate(float(self._times[time]), values, self._p)
            values = np.concatenate([values, outputs])
        status = self._by_point(status.astype(np.int8))
        status[~self._runnable] = Status.INVALID
        return Snapshot(
            self.points,
            time,
            self._by_point(values),
            status,
            self._by_point(carried["reached"]),
            ran_out={row: self._by_point(mask) & (status == Status.DEPLETED) for row, mask in ran_out.items()},
            was_held=dict(zip(ensemble.diffusion.held_rows, self._by_point(carried["was_held"] > 0))),
            added=dict(zip(ensemble.diffusion.held_rows, self._by_point(carried["added"]))),
            needs_double=needs_double,
        )

    def _needs_double(self, values: Array) -> Mask:
        (status,) = self._carried["status"]
        is_doubtful = np.zeros(status.shape, bool)
        for row in self._layout.single_rows:
            stays, is_plain = self._ensemble.diffusion.stays[row], self._flow.kinds[row] != Coordinate.LOG
            is_doubtful |= is_beyond_single(self._initial[row], values[row], status, stays, is_plain)
        return is_doubtful.reshape(self._shape).any(axis=(0, 2))

    def _in_memory_order(self, column: Column) -> Column:
        """Returns one value for each lane, from an array that broadcasts to all points and their replicates."""
        if not isinstance(column, np.ndarray):
            return column
        return self._padded_to_lanes(column[self.points] if len(column) > 1 else column)

    def _padded_to_lanes(self, by_point: Array) -> Array:
        groups, _, lanes = self._shape
        if by_point.shape[1] > 1:  # spare lanes repeat the last replicate
            by_point = np.pad(by_point, [(0, 0), (0, groups * lanes - by_point.shape[1])], "edge")
            by_point = by_point.reshape(len(by_point), groups, lanes).swapaxes(0, 1)
        return np.broadcast_to(by_point, self._shape).flatten()

    def _by_point(self, rows: Array) -> Array:
        """Returns the array with its last axis, which is in the order of memory, split into point and replicate."""
        groups, points, lanes = self._shape
        leading = rows.shape[:-1]
        by_point = rows.reshape(*leading, *self._shape).swapaxes(-3, -2).reshape(*leading, points, groups * lanes)
        return by_point[..., : self._n_replicates]

    def _take_steps(self, block: range, steps: range) -> None:
        """Takes these of the steps in a block of the grid's rows."""
        if not steps:
            return
        ensemble = self._ensemble
        layout = self._layout
        groups, points, lanes = self._shape
        per_table = max(_VALUES_IN_A_TABLE // (len(block) * lanes * max(layout.n_for_each_lane, 1)), 1)
        for first in range(0, groups, per_table):
            last = min(first + per_table, groups)
            replicates = range(first * lanes, last * lanes)
            runs = slice(first * points * lanes, last * points * lanes)
            tables = step_tables(layout, self._timetable, block, ensemble.joined, ensemble.seed, replicates, lanes)
            timing, random = (_addresses(table, steps.start) for table in tables)
            *p, replicate = take([*self._p, self._replicate], runs)
            given: Arguments = {
                **{name: rows[:, runs] for name, rows in self._carried.items()},
                "p": p,
                "seed": float(ensemble.seed),
                "replicate": replicate,
                "timing": float(timing[0]) if layout.shares_timing else timing.repeat(points * lanes),
                "random": random.repeat(points * lanes),
            }
            self._loop.take_steps(given, runs.stop - runs.start, len(steps), updated=self._carried)


def _points_by_timing(ensemble: Ensemble) -> dict[bytes, list[int]]:
    """Returns the points that have the same values of the parameters that set the instants, under those values' bytes.

    The values are by replicate and parameter, with one row if no draw matters. They are NaN for a run that is invalid.
    """
    columns = [np.atleast_2d(ensemble.p[k]) for k in timing_parameters(ensemble.equations, ensemble.diffusion)]
    count = len(ensemble.runnable)
    found = dict[bytes, list[int]]()
    if not columns:
        return {b"": list(range(count))}
    is_drawn = any(column.shape[1] > 1 for column in columns)
    runnable = ensemble.runnable if is_drawn else ensemble.runnable.any(axis=1, keepdims=True)
    values = np.stack([np.where(runnable, column, np.nan) for column in columns], axis=-1)
    for point in range(count):
        found.setdefault(values[point].tobytes(), []).append(point)
    return found


@functools.lru_cache(maxsize=16)
def _timetable(
    equations: Equations, diffusion: Diffusion, values: bytes, times: tuple[float, ...], step: float
) -> ReplicateSteps:
    """Returns the steps for one group of points. `values` is a key of `_points_by_timing`."""
    read = timing_parameters(equations, diffusion)
    by_replicate = np.frombuffer(values, np.uint64).reshape(-1, len(read)) if read else np.empty((1, 0), np.uint64)
    timings, which = np.unique(by_replicate, axis=0, return_inverse=True)
    given = dict(zip(read, timings.view(float).T))
    p = [given.get(k, 0.0) for k in range(equations.n_parameters)]
    instants = list_instants(equations, diffusion, p, len(timings), times[-1])
    grid = StepGrid(instants, np.array(times), step, diffusion.watches_time)
    return ReplicateSteps(grid, which.ravel() if len(timings) > 1 else np.zeros(1, np.int64))


def random_runs(ensemble: Ensemble, times: Array) -> Iterator[Snapshot]:
    """Yields the runs of each group of points whose seasons and events agree, at each of these sorted times."""
    for values, points in _points_by_timing(ensemble).items():
        timetable = _timetable(ensemble.equations, ensemble.diffusion, values, tuple(times.tolist()), ensemble.step)
        yield from _NoisyRuns(ensemble, np.array(points), times, timetable).snapshots()
