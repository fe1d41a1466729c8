"""Takes each point through the stages of the check, until one accepts it.

1. A run that contracts is accepted on a bound of its error.
2. Any other is compared with a far looser run.
3. If those differ, it is repeated ever more tightly, until two runs agree.
4. At the tightest tolerance, several runs with other steps must all agree.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from ...codes import Code
from ..bound import can_be_bounded
from ..equations import LAYER
from ..problem import Problem
from ..runs import Runs, Settings, Status
from . import differences
from .bounded_error import bounded_error
from .rules import CHECKPOINTS, FEW_CHECKPOINTS, GAP, PARTED, Comparison
from .trial import Trial, has_busiest_time, run_trial

# Error estimates mean little above this tolerance.
_LOOSEST = 1e-3

# At this tolerance, rounding is the larger error.
TIGHTEST = 2e-15

# Below this tolerance, rounding may already be the larger error.
_ROUNDED = 1e-11

# The width over which thresholds are blended, above each tolerance. It differs between runs that are compared, so that
# its error shows. Each is a program of its own, and rounding allows no thinner one than the last.
_LAYERS = (2e-6, LAYER), (2e-9, 1e-8), (2e-12, 5e-10), (1e-14, 5e-11), (TIGHTEST, 2e-11), (0.0, 1e-11)

# The bound must be this many times below the promise, since it rests on estimates of each step's error.
_BOUND_MARGIN = 10.0

# A looser run is no check if saved times, seasons or `max_step` hold more than this share of the steps short, since it
# takes the same ones.
_HELD_SHORT = 0.2

# So each tighter run cuts those steps to this share. A little over a half leaves no sliver at their end.
_STRIDE = 0.51

# A run nearly passed its check if it is expected to be within this share of the promise.
_NEARLY = 0.02

# A map has no steps to vary. So a looser run starts off by this share, to show what a thousand times the rounding would
# do.
_NUDGE = 3e-13

# Each repeat of a map starts off by a multiple of this share.
_LAST_DIGIT = 4e-16

# At the tightest tolerance, runs must agree to this share of the promise.
_SCATTER = 0.5

# This many repeats must agree, if they all go the same way.
_REPEATS = 4

# This many must if they do not, as when chaos gives way to one of two equilibria.
_REPEATS_BY_OTHER_WAYS = 12


class Accuracy(Code):
    MET = 0
    MISSED = 1
    UNCHECKED = 2


@dataclass
class Solution:
    runs: Runs
    values: Array  # by state or output, saved time and point; NaN once a run has failed
    accuracy: Array


def layer_for(rtol: float) -> float:
    return next(layer for least, layer in _LAYERS if rtol > least)


def _nudged(problem: Problem, by: float) -> Problem:
    """Returns the problem with its starts moved by about this share. Equal starts stay equal, to keep a symmetry."""
    hashed = np.ascontiguousarray(problem.initial).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    shares = hashed / 2.0**63 - 1
    return dataclasses.replace(problem, initial=problem.initial * (1 + by * (shares + np.copysign(1.0, shares)) / 2))


class _Check:
    """`points` are those that are still in doubt. `problem`, `latest` and `is_borne_out` are of those alone."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        assert settings.accuracy
        self.problem = problem
        self.settings = settings
        self.promise = settings.accuracy
        self.flow = problem.equations.flow()
        self.rtol = settings.rtol
        self.stride = 1.0
        self.work = np.zeros(2, int)
        self.is_close_from_start = bool(self.flow.drivers) and not has_busiest_time(self.flow)
        self.latest = self.run(problem, self.rtol, self.is_close_from_start, bounded=can_be_bounded(self.flow))
        count = len(self.latest.runs.t)
        self.solution = Solution(self.latest.runs, self.latest.values, np.full(count, Accuracy.MISSED, np.int8))
        self.points = np.arange(count)
        self.is_borne_out = np.zeros(count, bool)

    def run(self, problem: Problem, rtol: float, closely: bool, stride: float = 1.0, **options: Any) -> Trial:
        """Returns a trial with all the checkpoints if `closely`. The options are those of `run_trial`."""
        settings = dataclasses.replace(self.settings, rtol=rtol, layer=layer_for(rtol), stride=stride)
        checkpoints = settings.span * (CHECKPOINTS if closely else CHECKPOINTS[:FEW_CHECKPOINTS])
        trial = run_trial(problem, settings, checkpoints.tolist(), **options)
        self.work += trial.runs.busy_steps, trial.runs.lane_steps
        return trial

    def decide(self, is_met: Mask, is_given_up: Mask = False) -> None:
        self.solution.accuracy[self.points[is_met]] = Accuracy.MET
        left = np.flatnonzero(~(is_met | is_given_up))
        self.points, self.is_borne_out = self.points[left], self.is_borne_out[left]
        self.problem, self.latest = self.problem.take(left), self.latest.take(left)

    def accept_bounded(self) -> None:
        runs = self.latest.runs
        never_began = (runs.status == Status.INVALID) & (runs.steps == 0)
        is_unfinished = never_began | (runs.status == Status.STEP_LIMIT)
        self.solution.accuracy[is_unfinished] = Accuracy.UNCHECKED
        error = bounded_error(self.problem, self.latest, self.settings)
        self.decide(error * _BOUND_MARGIN < self.promise, is_unfinished)

    def _against_looser(self, some: Array, rtol: float) -> Comparison:
        fine = self.latest if len(some) == len(self.points) else self.latest.take(some)
        problem = _nudged(self.problem.take(some), _NUDGE)
        coarse = self.run(problem, rtol, self.is_close_from_start, busiest_time=fine.notes["busiest_time"])
        # The nudge shows the effect of rounding, but not of that within the layer of a threshold.
        is_rounded = self.rtol < _ROUNDED and bool(self.flow.crossings.keys)
        least_gain = GAP if self.flow.is_discrete else 0.0
        return Comparison(fine, coarse, self.promise, least_gain, self.is_borne_out[some], is_rounded)

    def compare_with_looser(self) -> None:
        fine = self.latest
        loosest = min(self.rtol * GAP, _LOOSEST)
        takes_own_steps = fine.notes["held"] <= _HELD_SHORT * fine.runs.steps + fine.n_checkpoints + 1
        is_met = np.zeros(len(self.points), bool)
        if len(some := np.flatnonzero(takes_own_steps | self.flow.is_discrete)):
            pair = self._against_looser(some, loosest)
            is_met[some], expected = pair.is_met(), pair.expected_error()
            self.is_borne_out[some] = np.isfinite(expected)
            # Where the two nearly agree, a run between them is cheaper than a tighter one.
            if len(nearly := some[~is_met[some] & (expected < _NEARLY * self.promise)]):
                is_met[nearly] = self._against_looser(nearly, (loosest * self.rtol) ** 0.5).is_met()
        self.decide(is_met)

    def compare_with_tighter(self) -> None:
        self.rtol = self.rtol / GAP if self.rtol > 50 * GAP * TIGHTEST else TIGHTEST
        self.stride *= _STRIDE
        coarse = self.latest
        self.latest = self.run(self.problem, self.rtol, True, self.stride, busiest_time=coarse.notes["busiest_time"])
        # Even steps that are only halved gain this much, at order 4.
        pair = Comparison(self.latest, coarse, self.promise, _STRIDE**-4, self.is_borne_out, self.rtol < _ROUNDED)
        self.is_borne_out = np.isfinite(pair.expected_error())
        # A run that cannot afford its steps leaves the one before it standing.
        is_spent = self.latest.runs.status == Status.STEP_LIMIT
        finished = np.flatnonzero(~is_spent)
        self.solution.runs.put(self.points[finished], self.latest.runs.copy(finished))
        self.solution.values[..., self.points[finished]] = self.latest.values[..., finished]
        self.decide(pair.is_met() & ~is_spent, is_spent)

    def _for_repeat(self, repeat: int) -> Problem:
        if self.flow.is_discrete:
            return _nudged(self.problem, _LAST_DIGIT * repeat)
        if repeat <= _REPEATS:
            return self.problem
        # The errors of one method all lean the same way. Starts on either side also try the other way.
        return _nudged(self.problem, (-1) ** repeat * repeat * self.rtol)

    def compare_with_repeats(self) -> None:
        """Checks runs than which none is tighter. Runs with other steps scatter by as much as each is wrong."""
        if not len(self.points):
            return
        peaks = differences.peaks_of(self.latest)
        floor = differences.rounding_floor(self.problem, peaks, self.settings)
        needed = np.full(len(self.points), _REPEATS)
        for repeat in range(1, _REPEATS_BY_OTHER_WAYS + 1):
            other = self.run(
                self._for_repeat(repeat), self.rtol * (1 + repeat / 4), True, self.stride * (1 + repeat / 16)
            )
            agrees = differences.in_saved_values(self.latest, other, peaks, floor) < _SCATTER * self.promise
            needed[differences.at_checkpoints(self.latest, other, peaks) > PARTED] = _REPEATS_BY_OTHER_WAYS
            goes_on = agrees & (repeat < needed)
            self.decide(agrees & ~goes_on, ~agrees)
            if not goes_on.any():
                break
            peaks, floor, needed = (rows[..., goes_on] for rows in (peaks, floor, needed))


def checked(problem: Problem, settings: Settings) -> Solution:
    """Returns the tightest run of each point, and whether it keeps the promise of `settings.accuracy`."""
    with np.errstate(all="ignore"):
        check = _Check(problem, settings)
        check.accept_bounded()
        check.compare_with_looser()
        while len(check.points) and check.rtol > TIGHTEST and not check.flow.is_discrete:
            check.compare_with_tighter()
        check.compare_with_repeats()
    check.solution.runs.busy_steps, check.solution.runs.lane_steps = check.work.tolist()
    return check.solution
