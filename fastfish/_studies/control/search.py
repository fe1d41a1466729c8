"""Finds the best constant controls, and then the best paths from several starts, for some points side by side."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Column, Mask, PointArrays
from fastfish_kernels.control import GROSS_ERROR, Course, Found, Lanes, Paths, improved, run_by_rules, slopes_along

from ..._engine.graph.network import inputs_of
from ..._engine.graph.timetable import Timetable
from ..._model.graph import binding_of
from .constants import scan
from .question import Question
from .smoothing import smoothed
from .steps import SearchSteps

STARTS = 12
# The further starts are tried at so many points, and at all only if they lead elsewhere at any of those.
_SAMPLE = 2
# The weights of the barriers: at first, once starts have settled on their optima, after new steps, and at last.
_FIRST_BARRIER = 1e-1
_ROUGH_BARRIER = 1e-3
_RESUMED_BARRIER = 1e-5
_LAST_BARRIER = 1e-9
# The error of a step is at most this until the rough barrier is reached.
_ROUGH_ERROR = 5e-3
_MOST_ADAPTATIONS = 80
# The further starts may ask for about this many times the steps of the best constant.
_MOST_GROWTH = 4
# Two paths are distinct if a control differs by this share of its range.
_DISTINCT = 0.05
# A start is given up if its rough path is worse than the best by this share of the objective, or its spread.
_HOPELESS = 0.05
# A control matters in an interval if the cost's slope or curvature is this many times the barrier's.
_MATTERS = 1e3
# The shares of the way to the best constant that a start is moved, until its run does not fail.
_RETREATS = (1e-3, 1e-2, 0.1, 0.5, 0.8, 0.95, 1.0)


@dataclass
class BestPaths(PointArrays):
    """What the search has found for each point. Controls are shares of their ranges."""

    shares: Array  # by interval and control
    matters: Mask  # the same
    shortfalls: Array  # by condition: the most by which it is broken
    prices: Array  # by saved time and element of the model's own states: the slope of the objective
    objective: Array  # NaN if every run has failed
    has_converged: Mask
    rival_objective: Array  # of the best distinct path, or NaN
    constant: Array  # by control
    spread: Array  # of the objective between constants
    sizes: Array  # of each condition's level


def _leaders(owners: Array, paths: Paths) -> Array:
    """Returns the best lane of each point. `owners` has the point of each lane."""
    order = np.lexsort((paths.cost, owners))
    return order[np.flatnonzero(np.diff(owners[order], prepend=-1))]


def _repaired(course: Course, lanes: Lanes, paths: Paths, constants: Array) -> Paths:
    """Returns the paths, with each that fails moved towards its constants until it does not."""
    shares = np.nan_to_num(course.shares(paths), nan=0.5)
    for retreat in _RETREATS:
        if len(failed := np.flatnonzero(~(np.isfinite(paths.cost) & (paths.errors.max(axis=0) < GROSS_ERROR)))):
            nearer = shares[..., failed] + retreat * (constants[:, failed] - shares[..., failed])
            paths.put(failed, run_by_rules(course, lanes.take(failed), course.choices(nearer)))
    return paths


class PathSearch:
    def __init__(
        self, question: Question, given: Mapping[str, Column], count: int, timetable: Timetable, discount: Array
    ) -> None:
        self._question, self._count = question, count
        inputs = inputs_of(binding_of(question.model, given), given, (count, 1))
        self.steps = SearchSteps(question, inputs, timetable)
        self._random = np.random.default_rng(question.options.seed)
        self._scan = found = scan(question, given, count, self._random)
        course, smoothing = self.steps.course, np.zeros((len(question.begins), len(question.controls), count))
        # The barriers of all stages together then weigh as much as the spread of the objective.
        factor = -question.sign * (np.exp(-np.outer(discount, course.elapsed)) @ course.stage_share) / found.spread
        given_rows = np.broadcast_to(inputs.given[..., 0], (len(inputs.given), count))
        self._points = Lanes(given_rows, factor, discount, found.units, found.sizes, 0 * factor, 0 * factor, smoothing)

    def _lanes(self, owners: Array, barrier: Array | float) -> Lanes:
        lanes = self._points.take(owners)
        lanes.barrier[:] = barrier
        return lanes

    def _course(self, found: Found) -> Course:
        return self.steps.course.with_one_interval if len(found.rules) == 1 else self.steps.course

    def _improved(self, found: Found, constants: Array, last_barrier: float, tolerance: float) -> Found:
        """Searches until the last barrier is reached, and shortens the steps as the paths need it."""
        for count in range(_MOST_ADAPTATIONS + 1):
            if self.steps.adapt(found.paths.errors[:, np.isfinite(found.paths.cost)], tolerance):
                course, lanes = self._course(found), found.lanes
                found.waited[lanes.barrier < _RESUMED_BARRIER] = 0
                lanes.barrier = lanes.barrier.clip(_RESUMED_BARRIER)
                moved = run_by_rules(course, lanes, found.paths.choices, found.rules)
                found.paths = _repaired(course, lanes, moved, constants)
            allowed = np.inf if self.steps.is_at_limit or count == _MOST_ADAPTATIONS else tolerance
            found = improved(self._course(found), found, last_barrier, allowed)
            if not (found.paths.errors[:, np.isfinite(found.paths.cost)] > allowed).any():
                break
        return found

    def _best_constants(self) -> Array:
        """Returns them by control and point, and adapts the steps to them."""
        shares, owners, has_run = self._scan.peaks, self._scan.owners, self._scan.has_run
        lanes = self._lanes(owners, _ROUGH_BARRIER)
        while True:
            held = self.steps.course.with_one_interval
            paths = run_by_rules(held, lanes, held.choices(shares))
            if not self.steps.adapt(paths.errors[:, has_run], _ROUGH_ERROR):
                break
        found = self._improved(Found.at_start(held, lanes, paths), shares, _LAST_BARRIER, _ROUGH_ERROR)
        return held.shares(found.paths)[0][:, _leaders(owners, found.paths)]

    def _lines(self) -> Array:
        """Returns the further starts, by interval, control and start. They are lines through random values."""
        n, m = len(self._question.begins), len(self._question.controls)
        shares = np.empty((n, m, (self._question.options.starts or STARTS) - 1))
        for start, control in np.ndindex(shares.shape[2], m):
            knots = self._random.uniform(0.02, 0.98, min((1, 4, 12, 36)[start % 4], n))
            shares[:, control, start] = np.interp(np.linspace(0, len(knots) - 1, n), range(len(knots)), knots)
        return shares

    def _rough_paths(self, lines: Array, points: Array) -> bool:
        """Starts from the constant of every point, and from the lines at some points.

        It keeps the best lane of each point, and any distinct one that is not hopeless. Returns whether all agree.
        """
        course, owners = self.steps.course, np.append(range(self._count), points.repeat(lines.shape[2]))
        first = np.broadcast_to(self._constants.clip(0.02, 0.98), (len(lines), *self._constants.shape))
        shares, constants = np.dstack([first, np.tile(lines, len(points))]), self._constants[:, owners]
        # High barriers would draw all starts to one path.
        lanes = self._lanes(owners, _FIRST_BARRIER / np.where(np.arange(len(owners)) < self._count, 1, 10))
        paths = run_by_rules(course, lanes, course.choices(shares))
        most = _MOST_GROWTH * len(course.stages)
        while len(course.stages) < most and self.steps.adapt(np.nan_to_num(paths.errors), GROSS_ERROR):
            paths = run_by_rules(course := self.steps.course, lanes, course.choices(shares))
        paths = _repaired(course, lanes, paths, constants)
        found = self._improved(Found.at_start(course, lanes, paths), constants, _ROUGH_BARRIER, _ROUGH_ERROR)
        shares, leaders = course.shares(found.paths), _leaders(owners, found.paths)
        is_kept = (np.abs(shares - shares[..., leaders[owners]]) > _DISTINCT).any(axis=(0, 1))
        with np.errstate(invalid="ignore"):  # where every run has failed
            sizes = np.abs(lanes.factor) * np.fmax(np.abs(found.paths.objective), self._scan.spread[owners])
            is_kept &= found.paths.cost < found.paths.cost[leaders[owners]] + _HOPELESS * sizes
        is_kept[leaders] = True
        self._owners, self._found = owners[is_kept], found.take(np.flatnonzero(is_kept))
        return bool((np.abs(shares - shares[..., owners]) < _DISTINCT).all())

    def run(self, tolerance: float) -> BestPaths:
        """`tolerance` is for the error of a step."""
        self._constants, lines = self._best_constants(), self._lines()
        sample = np.unique(np.linspace(0, self._count - 1, _SAMPLE).round().astype(int))
        if not self._rough_paths(lines, sample) and len(sample) < self._count:
            self._rough_paths(lines, np.arange(self._count))
        return self.polished(tolerance)

    def polished(self, tolerance: float) -> BestPaths:
        """Returns the best paths, on steps that have no more than this error."""
        self._found.waited[:] = 0
        self._found = self._improved(self._found, self._constants[:, self._owners], _LAST_BARRIER, tolerance)
        with np.errstate(all="ignore"):
            return self._best(self._found, self._owners)

    def _rival_objectives(self, found: Found, owners: Array, leaders: Array, matters: Mask) -> Array:
        course, sign = self.steps.course, self._question.sign
        shares, levels = course.shares(found.paths), found.paths.levels[:, : course.problem.n_condition_levels]
        is_rival = ((np.abs(shares - shares[..., leaders[owners]]) > _DISTINCT) & matters[..., owners]).any(axis=(0, 1))
        is_rival &= np.isfinite(found.paths.cost) & (levels > -_RESUMED_BARRIER).all(axis=(0, 1))
        gains = np.full(self._count, np.nan)
        np.fmax.at(gains, owners[is_rival], sign * found.paths.objective[is_rival])
        return sign * gains

    def _best(self, found: Found, owners: Array) -> BestPaths:
        course, problem, leaders = self.steps.course, self.steps.course.problem, _leaders(owners, found.paths)
        best = smoothed(course, found.take(leaders), self._scan.spread, _LAST_BARRIER)
        slopes, curvatures = slopes_along(course, best.lanes, best.paths)
        stakes = np.abs(slopes[course.first_stages][:, problem.controls]) + np.abs(curvatures)
        matters = ~(stakes <= _MATTERS * _LAST_BARRIER * course.interval_weights(best.lanes)[:, None])
        slopes[:, problem.model.logarithms] /= np.exp(best.paths.states[:, problem.model.logarithms])
        prices = slopes[self.steps.stages_at(self._question.times)][:, problem.others] / best.lanes.factor
        lowest = best.paths.levels[:, : problem.n_condition_levels].min(axis=0)
        lowest = lowest.reshape(-1, *best.lanes.sizes.shape).min(axis=0) if problem.conditions else lowest
        return BestPaths(
            shares=course.shares(best.paths),
            matters=matters,
            shortfalls=(-lowest).clip(0) * best.lanes.sizes,
            prices=np.where(np.isfinite(prices), prices, np.nan),
            objective=np.where(np.isfinite(best.paths.cost), best.paths.objective, np.nan),
            has_converged=best.has_converged,
            rival_objective=self._rival_objectives(found, owners, leaders, matters),
            constant=self._constants,
            spread=self._scan.spread,
            sizes=self._scan.sizes,
        )
