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
from ..problem import Problem
from ..runs import Runs, Settings, Status
from . import differences, ladder
from .bounded_error import bounded_error
from .ladder import ROUNDED, TIGHTEST
from .rules import BOUND_MARGIN, GAP, PARTED, Comparison, takes_own_steps
from .trial import Trial, run_trial

# Each tighter run cuts the steps that a saved time, a season or `max_step` holds short to this share. A little over a
# half leaves no sliver at their end.
_STRIDE = 0.51

# A map has no steps to vary. So a looser run starts off by this share, to show what a thousand times the rounding would
# do.
NUDGE = 3e-13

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

    def put(self, points: Array, source: "Solution") -> None:
        self.runs.put(points, source.runs)
        self.runs.add_work(source.runs)
        self.values[..., points] = source.values
        self.accuracy[points] = source.accuracy


def _nudged(problem: Problem, by: float) -> Problem:
    """Returns the problem with its starts moved by about this share. Equal starts stay equal, to keep a symmetry."""
    hashed = np.ascontiguousarray(problem.initial).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    shares = hashed / 2.0**63 - 1
    return dataclasses.replace(problem, initial=problem.initial * (1 + by * (shares + np.copysign(1.0, shares)) / 2))


class _Check:
    """`points` are those that are still in doubt. `problem`, `latest` and `is_borne_out` are of those alone."""

    def __init__(self, problem: Problem, settings: Settings, first: Trial) -> None:
        assert settings.accuracy
        self.problem = problem
        self.settings = settings
        self.promise = settings.accuracy
        self.flow = problem.equations.flow()
        self.rtol = ladder.first_run(settings).rtol
        self.stride = 1.0
        self.latest = first
        count = len(first.runs.t)
        self.solution = Solution(first.runs, first.values, np.full(count, Accuracy.MISSED, np.int8))
        self.points = np.arange(count)
        self.is_borne_out = np.zeros(count, bool)

    def run(self, problem: Problem, settings: Settings, closely: bool, **options: Any) -> Trial:
        """Returns a trial with all the checkpoints if `closely`. The options are those of `run_trial`."""
        trial = run_trial(problem, settings, ladder.checkpoints(settings, closely).tolist(), **options)
        self.solution.runs.add_work(trial.runs)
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
        self.decide(error * BOUND_MARGIN < self.promise, is_unfinished)

    def _against_looser(self, some: Array, settings: Settings) -> Comparison:
        fine = self.latest if len(some) == len(self.points) else self.latest.take(some)
        problem = _nudged(self.problem.take(some), NUDGE)
        closely = ladder.is_watched_closely(self.flow)
        coarse = self.run(problem, settings, closely, busiest_time=fine.notes["busiest_time"])
        return Comparison(
            differences.between(fine, coarse),
            self.promise,
            least_gain=GAP if self.flow.is_discrete else 0.0,
            widest_gap=ladder.widest_gap(self.settings),
            is_borne_out=self.is_borne_out[some],
            # The nudge shows the effect of rounding, but not of that within the layer of a threshold.
            is_rounded=self.rtol < ROUNDED and bool(self.flow.crossings.keys),
        )

    def compare_with_looser(self) -> None:
        fine = self.latest
        can_be_checked = takes_own_steps(fine.notes["held"], fine.runs.steps, fine.n_checkpoints)
        is_met = np.zeros(len(self.points), bool)
        if len(some := np.flatnonzero(can_be_checked | self.flow.is_discrete)):
            pair = self._against_looser(some, ladder.looser_run(self.settings))
            is_met[some] = pair.is_met()
            self.is_borne_out[some] = pair.stays_together()
            # Where the two nearly agree, a run between them is cheaper than a tighter one.
            nearly = some[~is_met[some] & pair.is_nearly_met()]
            if len(nearly) and self.settings.route.has_middle_run:
                is_met[nearly] = self._against_looser(nearly, ladder.middle_run(self.settings)).is_met()
        self.decide(is_met)

    def compare_with_tighter(self) -> None:
        self.rtol = self.rtol / GAP if self.rtol > 50 * GAP * TIGHTEST else TIGHTEST
        self.stride *= _STRIDE
        coarse = self.latest
        tighter = ladder.at_tolerance(self.settings, self.rtol, self.stride)
        self.latest = self.run(self.problem, tighter, True, busiest_time=coarse.notes["busiest_time"])
        pair = Comparison(
            differences.between(self.latest, coarse),
            self.promise,
            least_gain=_STRIDE**-4,  # even steps that are only halved gain this much, at order 4
            is_borne_out=self.is_borne_out,
            is_rounded=self.rtol < ROUNDED,
        )
        self.is_borne_out = pair.stays_together()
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
            settings = ladder.at_tolerance(self.settings, self.rtol * (1 + repeat / 4), self.stride * (1 + repeat / 16))
            other = self.run(self._for_repeat(repeat), settings, True)
            agrees = differences.in_saved_values(self.latest, other, peaks, floor) < _SCATTER * self.promise
            needed[differences.at_checkpoints(self.latest, other, peaks) > PARTED] = _REPEATS_BY_OTHER_WAYS
            goes_on = agrees & (repeat < needed)
            self.decide(agrees & ~goes_on, ~agrees)
            if not goes_on.any():
                break
            peaks, floor, needed = (rows[..., goes_on] for rows in (peaks, floor, needed))

    def tighten(self) -> Solution:
        """Takes the points that are still in doubt through the last two stages."""
        while len(self.points) and self.rtol > TIGHTEST and not self.flow.is_discrete:
            self.compare_with_tighter()
        self.compare_with_repeats()
        return self.solution


def checked(problem: Problem, settings: Settings) -> Solution:
    """Returns the tightest run of each point, and whether it keeps the promise of `settings.accuracy`."""
    flow = problem.equations.flow()
    checkpoints = ladder.checkpoints(settings, ladder.is_watched_closely(flow)).tolist()
    is_bounded = settings.route.carries_bound and can_be_bounded(flow)
    with np.errstate(all="ignore"):
        check = _Check(problem, settings, run_trial(problem, ladder.first_run(settings), checkpoints, is_bounded))
        check.accept_bounded()
        check.compare_with_looser()
        return check.tighten()


def checked_more_tightly(problem: Problem, settings: Settings, first: Trial, is_borne_out: Mask) -> Solution:
    """Returns the same for points whose `first` run neither a bound nor a looser run has accepted."""
    with np.errstate(all="ignore"):
        check = _Check(problem, settings, first)
        check.is_borne_out = is_borne_out
        return check.tighten()
