"""Finds the best constant controls, and then the best paths from several starts, for some points side by side."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array, Column, Mask, PointArrays
from fastfish_kernels.control import LEAST_DISCOUNT, NEVER_BINDS, Found, Lanes, Paths, improved, newton_step, run_by_rules

from ..._engine.graph.network import inputs_of
from ..._engine.graph.timetable import Timetable
from ..._model.graph import binding_of
from .question import Question
from .steps import Steps

STARTS = 4
# The weights of the barriers: at first, once starts have settled on their optima, after new steps, and at last.
_FIRST_BARRIER = 1e-1
_ROUGH_BARRIER = 1e-3
_RESUMED_BARRIER = 1e-5
_LAST_BARRIER = 1e-9
# The error of the steps is at most this until the rough barrier is reached.
_ROUGH_ERROR = 1e-2
_MOST_ADAPTATIONS = 12
# So many constants are tried for each control. Two more lie this share from the ends of all ranges.
_CONSTANTS = 6
_NEAR_END = 1e-3
# Two paths are distinct if a control differs by this share of its range.
_DISTINCT = 0.05
# A control matters in an interval if the cost's slope or curvature is this many times the barrier's.
_MATTERS = 1e3
# A change in a control is not seen below this share of its range. One that zigzags costs this many times the curvature
# of the cost, unless the objective then loses more than the third number, as a share.
_UNSEEN = 1e-5
_SMOOTHING = 10.0
_SMOOTHING_LOSS = 5e-5
_MOST_SMOOTHINGS = 3
# The shares of the way to the best constant that a start is moved, until its run does not fail.
_RETREATS = (1e-3, 1e-2, 0.1, 0.5, 0.8, 0.95, 1.0)


@dataclass
class Best(PointArrays):
    """What the search has found for each point. Controls are shares of their ranges."""

    shares: Array  # by interval and control
    matters: Mask  # the same
    shortfalls: Array  # by condition: the most by which it is broken
    prices: Array  # by saved time and element of the model's own states: the slope of the objective
    objective: Array  # NaN if every run has failed
    has_converged: Mask
    rival_objective: Array  # of the best distinct path, or NaN
    constant: Array  # by control
    scale: Array  # how much the objective differs between constants
    sizes: Array  # of each condition's level


class Search:
    def __init__(
        self, question: Question, given: Mapping[str, Column], count: int, timetable: Timetable, discount: Array
    ) -> None:
        self._question, self._count = question, count
        inputs = inputs_of(binding_of(question.model, given), given, (count, 1))
        self.steps = Steps(question, inputs, timetable)
        given_rows = np.broadcast_to(inputs.given[..., 0], (len(inputs.given), count))
        sizes, ones = np.ones((len(question.conditions), count)), np.ones(count)
        smoothing = np.zeros((len(question.begins), len(question.controls), count))
        self._points = Lanes(given_rows, -question.sign * ones, discount, sizes, _FIRST_BARRIER * ones, 0 * ones, smoothing)
        self._random = np.random.default_rng(question.options.seed)
        self._scale = ones

    def _lanes(self, owners: Array, barrier: Array | float) -> Lanes:
        lanes = self._points.take(owners)
        lanes.barrier[:] = barrier
        return lanes

    def _run(self, lanes: Lanes, shares: Array) -> Paths:
        return run_by_rules(self.steps.course, lanes, self.steps.course.choices(shares))

    def _set_scales(self, tried: Paths) -> Array:
        """Sets the units of the cost from runs at constants. Returns how good each is, by point and constant."""
        problem, points, course = self.steps.course.problem, self._points, self.steps.course
        is_sound = np.isfinite(tried.cost).reshape(self._count, -1)
        gains = np.where(is_sound, self._question.sign * tried.objective.reshape(is_sound.shape), -np.inf)
        ranked, everyone = np.sort(gains, axis=1)[:, ::-1], np.arange(self._count)
        spread = ranked[:, 0] - ranked[everyone, is_sound.sum(axis=1) // 2]
        self._scale = np.where(spread > 1e-6 * np.abs(ranked[:, 0]), spread, np.abs(ranked[:, 0]))
        self._scale[~((self._scale > 0) & np.isfinite(self._scale))] = 1.0
        fading = np.exp(-np.outer(points.discount, course.elapsed)) @ course.stage_share
        points.factor = -self._question.sign * fading / self._scale
        levels = tried.levels[:, : len(problem.conditions)].reshape(len(course.stages), *points.sizes.shape, is_sound.shape[1])
        levels = np.where(is_sound & (np.abs(levels) < NEVER_BINDS / 1e10), levels * points.sizes[..., None], 0.0)
        sizes = np.sort(np.abs(levels).max(axis=0), axis=-1)[:, everyone, -1 - is_sound.sum(axis=1) // 2]
        points.sizes = np.where(sizes > 0, sizes, 1.0)
        shortfalls = (-levels / points.sizes[..., None]).max(axis=(0, 1), initial=0.0)
        return gains / self._scale[:, None] - 100 * shortfalls

    def _best_constants(self) -> Array:
        """Returns them by control and point, and adapts the steps to them."""
        m, everyone = len(self._question.controls), np.arange(self._count)
        spaced = (np.arange(_CONSTANTS * m) + 0.5) / (_CONSTANTS * m)
        tried = np.array([[_NEAR_END, 1 - _NEAR_END, *self._random.permutation(spaced)] for _ in range(m)])
        for _ in range(_MOST_ADAPTATIONS):
            lanes = self._lanes(everyone.repeat(tried.shape[1]), _FIRST_BARRIER)
            with np.errstate(all="ignore"):
                merits = self._set_scales(self._run(lanes, np.tile(tried, self._count)))
            best, lanes = tried[:, merits.argmax(axis=1)], self._lanes(everyone, _FIRST_BARRIER)
            is_any_sound = np.isfinite(merits).any(axis=1)
            is_shorter = not is_any_sound.all() and len(self.steps.course.stages) < 4000 and self.steps.shorten(4)
            if not (is_shorter or self.steps.adapt(lanes, self._run(lanes, best), _ROUGH_ERROR)):
                break
        held, lanes = self.steps.course.with_one_interval, self._lanes(everyone, _ROUGH_BARRIER)
        found = improved(held, lanes, run_by_rules(held, lanes, held.choices(best)), _LAST_BARRIER)
        return found.paths.choices[0, held.problem.controls]

    def _starts(self, constants: Array) -> Array:
        """Returns shares by interval, control, point and start. After the constant come lines through random values."""
        n_starts, n = self._question.options.starts or STARTS, len(self._question.begins)
        shares = np.empty((n, *constants.shape, n_starts))
        shares[..., 0] = constants.clip(0.02, 0.98)
        for start, control in np.ndindex(n_starts - 1, len(constants)):
            knots = self._random.uniform(0.02, 0.98, min((1, 6, 24)[start % 3], n))
            shares[:, control, :, start + 1] = np.interp(np.linspace(0, len(knots) - 1, n), range(len(knots)), knots)[:, None]
        return shares.reshape(n, len(constants), -1)

    def _repaired(self, lanes: Lanes, paths: Paths, shares: Array, constants: Array) -> Paths:
        """Returns the paths, with each that fails moved from its shares towards its constants until it does not."""
        for retreat in _RETREATS:
            if len(failed := np.flatnonzero(~np.isfinite(paths.cost))):
                nearer = shares[..., failed] + retreat * (constants[:, failed] - shares[..., failed])
                paths.put(failed, self._run(lanes.take(failed), nearer))
        return paths

    def _settled(self, found: Found, constants: Array, barriers: tuple[float, float], tolerance: float) -> Found:
        """Searches again, from the first of the barriers to the second, for as long as the steps must be shortened."""
        for _ in range(_MOST_ADAPTATIONS):
            if not self.steps.adapt(found.lanes, found.paths, tolerance):
                break
            course, lanes = self.steps.course, found.lanes
            lanes.barrier[:], lanes.damping[:] = barriers[0], 0.0
            paths = run_by_rules(course, lanes, found.paths.choices, found.rules)
            paths = self._repaired(lanes, paths, found.paths.choices[:, course.problem.controls], constants)
            found = improved(course, lanes, paths, barriers[1])
        return found

    def _ranks(self, owners: Array, cost: Array) -> tuple[Array, Array]:
        """Returns the lanes in the order of their points and costs; and for each lane, the best of its point."""
        order = np.lexsort((cost, owners))
        return order, order[np.searchsorted(owners[order], owners)]

    def _distinct(self, owners: Array, found: Found) -> Array:
        """Returns the best lane of each point, and those that have gone elsewhere."""
        shares, best = found.paths.choices[:, self.steps.course.problem.controls], self._ranks(owners, found.paths.cost)[1]
        differs = (np.abs(shares - shares[..., best]) > _DISTINCT).any(axis=(0, 1)) & np.isfinite(found.paths.cost)
        return np.flatnonzero(differs | (best == np.arange(len(owners))))

    def run(self, tolerance: float) -> Best:
        """`tolerance` is for the error of the steps through an interval."""
        self._constants = constants = self._best_constants()
        shares = self._starts(constants)
        owners = np.arange(self._count).repeat(shares.shape[-1] // self._count)
        lanes = self._lanes(owners, np.where(np.diff(owners, prepend=-1), _FIRST_BARRIER, _FIRST_BARRIER / 10))
        paths = self._repaired(lanes, self._run(lanes, shares), shares, constants[:, owners])
        found = improved(self.steps.course, lanes, paths, _ROUGH_BARRIER)
        found = self._settled(found, constants[:, owners], (_ROUGH_BARRIER, _ROUGH_BARRIER), _ROUGH_ERROR)
        kept = self._distinct(owners, found)
        self._owners, found = owners[kept], found.take(kept)
        found = self._settled(found, constants[:, self._owners], (_ROUGH_BARRIER, _ROUGH_BARRIER), tolerance)
        self._found = improved(self.steps.course, found.lanes, found.paths, _LAST_BARRIER)
        return self.polished(tolerance)

    def polished(self, tolerance: float) -> Best:
        """Returns the best paths, on steps that have no more than this error."""
        barriers = _RESUMED_BARRIER, _LAST_BARRIER
        self._found = self._settled(self._found, self._constants[:, self._owners], barriers, tolerance)
        with np.errstate(all="ignore"):
            return self._best(self._found, self._owners)

    def _slopes(self, found: Found) -> tuple[Array, Array]:
        """Returns those of the cost-to-go by stage and state, and its curvatures by interval and control."""
        course, n = self.steps.course, self.steps.course.problem.model.network.n_states
        values = np.empty((len(course.stages), n + len(course.problem.controls), len(found.lanes)))
        newton_step(course, replace(found.lanes, damping=0 * found.lanes.damping), found.paths, values)
        return values[:, :n], values[course.first_stages, n:]

    def _smoothed(self, found: Found) -> Found:
        """Returns the paths without their zigzags, where that costs next to nothing.

        A jump within an interval makes a singular stretch ring, since the next intervals make up for it in turn.
        """
        course, smooth = self.steps.course, found.take(np.arange(len(found.lanes)))
        if course.problem.model.network.is_discrete:
            return smooth
        curvatures = np.abs(self._slopes(found)[1])
        for _ in range(_MOST_SMOOTHINGS):
            shares = smooth.paths.choices[:, course.problem.controls]
            changes = np.diff(shares, axis=0, prepend=shares[:1], append=shares[-1:])
            turns = (changes[:-1] * changes[1:] < 0) & (np.minimum(abs(changes[:-1]), abs(changes[1:])) > _UNSEEN)
            is_zigzag = turns & np.roll(turns, 1, axis=0) & (smooth.lanes.smoothing == 0)
            if not len(at := np.flatnonzero((is_zigzag & (abs(changes[:-1]) > 10 * _UNSEEN)).any(axis=(0, 1)))):
                break
            lanes = smooth.lanes.take(at)
            lanes.smoothing += (_SMOOTHING * curvatures * is_zigzag)[..., at]
            lanes.barrier[:] = _RESUMED_BARRIER / 10
            new = improved(course, lanes, smooth.paths.take(at), _LAST_BARRIER)
            losses = lanes.factor * (new.paths.objective - found.paths.objective[at])
            sizes = np.abs(lanes.factor) * np.maximum(np.abs(found.paths.objective), self._scale)[at]
            print("loss",(losses/sizes)[:4], new.has_converged[:4]) if __import__("os").environ.get("V") else 0
            is_kept = np.flatnonzero(new.has_converged & (losses < _SMOOTHING_LOSS * sizes))
            smooth.put(at[is_kept], new.take(is_kept))
            if not len(is_kept):
                break
        return smooth

    def _best(self, found: Found, owners: Array) -> Best:
        question, course, problem = self._question, self.steps.course, self.steps.course.problem
        leaders = self._ranks(owners, found.paths.cost)[1]
        best = self._smoothed(found.take(leaders[np.searchsorted(owners, np.arange(self._count))]))
        slopes, curvatures = self._slopes(best)
        slopes[:, problem.model.logarithms] /= np.exp(best.paths.states[:, problem.model.logarithms])
        prices = (slopes[:, problem.others] / best.lanes.factor)[self.steps.stages_at(question.times)]
        first = course.first_stages
        fading = np.exp(-np.outer(course.elapsed[first], best.lanes.discount)).clip(LEAST_DISCOUNT)
        stakes = np.abs(slopes[first][:, problem.controls]) + np.abs(curvatures)
        matters = ~(stakes <= (_MATTERS * _LAST_BARRIER * course.interval_share[first, None] * fading)[:, None])
        shares = found.paths.choices[:, problem.controls]
        differs = ((np.abs(shares - shares[..., leaders]) > _DISTINCT) & matters[..., owners]).any(axis=(0, 1))
        is_feasible = found.paths.levels[:, : problem.n_condition_levels].min(axis=(0, 1), initial=0.0) > -1e-4
        is_rival = differs & is_feasible & np.isfinite(found.paths.cost)
        np.fmax.at(rivals := np.full(self._count, np.nan), owners[is_rival], question.sign * found.paths.objective[is_rival])
        levels = best.paths.levels[:, : problem.n_condition_levels]
        levels = levels.reshape(-1, *best.lanes.sizes.shape) if problem.conditions else levels
        return Best(
            shares=best.paths.choices[:, problem.controls],
            matters=matters,
            shortfalls=(-levels.min(axis=0)).clip(0) * best.lanes.sizes,
            prices=np.where(np.isfinite(prices), prices, np.nan),
            objective=np.where(np.isfinite(best.paths.cost), best.paths.objective, np.nan),
            has_converged=best.has_converged,
            rival_objective=question.sign * rivals,
            constant=self._constants,
            scale=self._scale,
            sizes=self._points.sizes,
        )
