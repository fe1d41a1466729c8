"""From starts to ends, with the error of each whole run kept within a promise.

A run that contracts has a bound on its error. Any other is compared with a far looser one, and repeated ever more
tightly until two agree.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from ..codes import Code
from .bound import can_be_bounded
from .equations import LAYER
from .estimate import bounded_error, disagreement, near_zero, rounding_floor
from .methods import METHODS
from .runs import Runs, Settings, Status
from .trial import Problem, Trial, run_trial

# The ratio of two tolerances that are compared. Two runs that agree by chance get rarer in proportion to it, while
# the steps of DOP853 grow by only its eighth root.
_GAP = 1e3

# Error estimates mean little above the first tolerance. At the second, rounding is the larger error.
_LOOSEST, _TIGHTEST = 1e-3, 2e-15

# The width of thresholds above each tolerance. It differs between runs that are compared, so that its error shows.
# Each is a program of its own, and rounding allows no thinner one than the last.
_LAYERS = (2e-6, LAYER), (2e-9, 1e-8), (2e-12, 5e-10), (1e-14, 5e-11), (_TIGHTEST, 2e-11), (0.0, 1e-11)

# Each tighter run also halves any step that something else than its error holds short. No sliver is left over.
_STRIDE = 0.51

# The bound must be this many times below the promise, since it rests on estimates of each step's error.
_BOUND_MARGIN = 10.0

# A looser run is no check if more than this share of the steps are held short, since it takes the same ones.
_HELD_SHORT = 0.2

# A run whose errors grew to this share of its states, on leaving a saddle, may have left on the wrong side.
_CLOSE_PASS = 0.01

# Runs that differ by this share have parted, and say nothing of how large their error would have grown.
_PARTED = 0.1

# In allowances: the difference that is accepted when an earlier pair bears it out, and when that pair had parted.
_BORNE_OUT, _AFTER_PARTING = 10.0, 0.1

# A run nearly passed its check if it is expected to be within this share of the promise.
_NEARLY = 0.02

# Below this tolerance, rounding may be the larger error of both runs, which then have to agree far more closely.
_ROUNDED, _BY_ROUNDING = 1e-11, 0.003

# A looser run starts this far off, so that it also shows what a thousand times the rounding would do.
_NUDGE = 3e-13

# A discrete map has no steps to vary, so its repeats start off by this.
_LAST_DIGIT = 4e-16

# Runs may differ this many times more at checkpoints.
_PASSING = 3.0

# At the tightest tolerance: the difference that is accepted, in allowances; and the runs that must agree so, if they
# all go the same way, and if they do not, as when chaos gives way to one of two equilibria.
_SCATTER, _REPEATS, _REPEATS_BY_OTHER_WAYS = 0.5, 4, 12

# As shares of the span. A few are always used.
_CHECKPOINTS, _FEW = 0.787 ** np.array([1, 3, 2, *range(4, 27)]), 2


class Accuracy(Code):
    MET = 0
    MISSED = 1
    UNCHECKED = 2


@dataclass
class Solution:
    runs: Runs
    values: Array  # by state or output, saved time and point; NaN once a run has failed
    accuracy: Array


def first_tolerance(accuracy: float, method: str) -> float:
    """Returns the tolerance that is tried first for this accuracy of a whole run."""
    return max(min(accuracy / _GAP, METHODS[method].loosest_checked_rtol), _TIGHTEST)


def _layer(rtol: float) -> float:
    return next(layer for least, layer in _LAYERS if rtol > least)


def _nudged(problem: Problem, by: float) -> Problem:
    """Equal starts stay equal, so a symmetry is kept. Any two others are moved apart."""
    scattered = np.ascontiguousarray(problem.initial).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    shares = scattered / 2.0**63 - 1
    return dataclasses.replace(problem, initial=problem.initial * (1 + by * (shares + np.copysign(1.0, shares)) / 2))


class _Ladder:
    """`points` are those still in doubt, and `latest` their tightest run."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        assert settings.accuracy
        self.problem, self.settings, self.promise = problem, settings, settings.accuracy
        self.rtol, self.stride = settings.rtol, 1.0
        self.is_discrete = problem.equations.flow().is_discrete  # rounding is then its only error
        self.work = np.zeros(2, int)
        self.is_forced = problem.equations.flow().is_forced
        self.latest = self.run(self.rtol, self.is_forced, bounded=can_be_bounded(problem.equations.flow()))
        runs, count = self.latest.runs, len(self.latest.runs.t)
        self.solution = Solution(runs, self.latest.values, np.full(count, Accuracy.MISSED, np.int8))
        self.points = np.arange(count)
        self.expected = np.full(count, np.nan)  # the relative error of the latest run, if an earlier pair tells it

    def run(
        self,
        rtol: float,
        closely: bool,
        stride: float = 1.0,
        some: Array | None = None,
        nudge: float = _NUDGE,
        bounded: bool = False,
    ) -> Trial:
        settings = dataclasses.replace(self.settings, rtol=rtol, layer=_layer(rtol), stride=stride)
        checkpoints = settings.span * _CHECKPOINTS[: None if closely else _FEW]
        problem = self.problem if some is None else _nudged(self.problem.take(some), nudge)
        trial = run_trial(problem, settings, checkpoints.tolist(), bounded)
        self.work += trial.runs.busy_steps, trial.runs.lane_steps
        return trial

    def close(self, met: Mask, given_up: Mask = False) -> None:
        self.solution.accuracy[self.points[met]] = Accuracy.MET
        left = np.flatnonzero(~(met | given_up))
        self.points, self.expected = self.points[left], self.expected[left]
        self.problem, self.latest = self.problem.take(left), self.latest.take(left)

    def accept_bounded(self) -> None:
        runs = self.latest.runs
        unfinished = (runs.status == Status.STEP_LIMIT) | (runs.status == Status.INVALID) & (runs.steps == 0)
        self.solution.accuracy[unfinished] = Accuracy.UNCHECKED
        self.close(bounded_error(self.problem, self.latest, self.settings) * _BOUND_MARGIN < self.promise, unfinished)

    def judge(self, fine: Trial, coarse: Trial, expected: Array, least_gain: float) -> tuple[Array, Array]:
        """Whether the fine runs keep the promise, and the error that they are expected to have."""
        saved, passing = disagreement(fine, coarse)
        saved = np.maximum(saved, near_zero(fine, coarse))
        gain = coarse.notes["summed_errors"] / fine.notes["summed_errors"]
        gain = np.fmin(np.fmax(gain, _GAP if self.is_discrete else least_gain), _GAP)
        allowed = np.select([np.isnan(expected), np.isinf(expected)], [1.0, _AFTER_PARTING], _BORNE_OUT)
        allowed *= self.promise * gain / _GAP
        # The nudge of a looser run shows the rounding of a start, but not that in a layer.
        is_rounded = self.rtol < _ROUNDED and bool(least_gain or fine.runs.equations.flow().crossings.keys)
        beats_rounding = saved < (_BY_ROUNDING * self.promise if is_rounded else np.inf)
        met = beats_rounding & (saved < allowed) & (passing < _PASSING * np.maximum(allowed, self.promise))
        met &= ~(np.isfinite(expected) & (expected > allowed))
        if coarse.passing.shape[1] == _FEW:
            met &= fine.notes["passage"] < _CLOSE_PASS
        has_parted = np.maximum(saved, passing) > _PARTED
        largest = np.fmax(np.maximum(saved, passing / _PASSING), np.nan_to_num(expected, posinf=0.0))
        return met, np.where(has_parted, np.inf, largest / gain)

    def compare_with_looser(self) -> None:
        fine = self.latest
        is_free = fine.notes["held"] <= _HELD_SHORT * fine.runs.steps + fine.passing.shape[1] + 1
        met, some = np.zeros(len(self.points), bool), np.flatnonzero(is_free | self.is_discrete)
        loosest = min(self.rtol * _GAP, _LOOSEST)
        # Where the two nearly agree, one between them is cheaper than a tighter one.
        for rtol in (loosest, (loosest * self.rtol) ** 0.5):
            if len(some):
                fine_of_some = fine if len(some) == len(met) else fine.take(some)
                coarse = self.run(rtol, self.is_forced, some=some)
                met[some], expected = self.judge(fine_of_some, coarse, self.expected[some], 0.0)
                self.expected[some] = expected if rtol == loosest else self.expected[some]
                some = some[~met[some] & (expected < _NEARLY * self.promise)]
        self.close(met)

    def tighten(self) -> None:
        self.rtol = self.rtol / _GAP if self.rtol > 50 * _GAP * _TIGHTEST else _TIGHTEST
        self.stride *= _STRIDE
        coarse, self.latest = self.latest, self.run(self.rtol, True, self.stride)
        met, self.expected = self.judge(self.latest, coarse, self.expected, _STRIDE**-4)
        # A run that cannot afford its steps leaves the one before it standing.
        spent = self.latest.runs.status == Status.STEP_LIMIT
        done = np.flatnonzero(~spent)
        self.solution.runs.put(self.points[done], self.latest.runs.copy(done))
        self.solution.values[..., self.points[done]] = self.latest.values[..., done]
        self.close(met & ~spent, spent)

    def compare_repeats(self) -> None:
        """Nothing is tighter, but runs with other steps scatter by as much as each is wrong."""
        strayed = np.zeros(len(self.solution.accuracy), bool)
        for repeat in range(1, _REPEATS_BY_OTHER_WAYS + 1):
            if not len(self.points):
                break
            every, nudge = np.arange(len(self.points)), _LAST_DIGIT * repeat * self.is_discrete
            other = self.run(self.rtol * (1 + repeat / 4), True, self.stride * (1 + repeat / 16), every, nudge)
            floor = rounding_floor(self.problem, self.latest, self.settings)
            saved, passing = disagreement(self.latest, other, floor)
            strayed[self.points] |= passing > _PARTED
            agrees = saved < _SCATTER * self.promise
            self.close(agrees & (repeat >= np.where(strayed[self.points], _REPEATS_BY_OTHER_WAYS, _REPEATS)), ~agrees)


def solve(problem: Problem, settings: Settings) -> Solution:
    if not settings.accuracy:
        trial = run_trial(
            problem, settings if settings.dt else dataclasses.replace(settings, layer=_layer(settings.rtol))
        )
        return Solution(trial.runs, trial.values, np.full(len(trial.runs.t), Accuracy.UNCHECKED, np.int8))
    with np.errstate(all="ignore"):
        ladder = _Ladder(problem, settings)
        ladder.accept_bounded()
        ladder.compare_with_looser()
        while len(ladder.points) and ladder.rtol > _TIGHTEST and not ladder.is_discrete:
            ladder.tighten()
        ladder.compare_repeats()
    ladder.solution.runs.busy_steps, ladder.solution.runs.lane_steps = ladder.work.tolist()
    return ladder.solution
