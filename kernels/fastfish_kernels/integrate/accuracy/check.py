"""Takes each point through the stages of the check, until one accepts it.

1. A run that contracts is accepted on a bound of its error.
2. Any other is compared with a far looser run.
3. If those differ, it is repeated ever more tightly, until two runs agree.
4. At the tightest tolerance, several runs with other steps must all agree.
"""

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from ...arrays import Array, Mask
from ...codes import Code
from ..runs import Settings, Status
from . import differences, ladder
from .ladder import ROUNDED, TIGHTEST
from .rules import BOUND_MARGIN, GAP, PARTED, Comparison, takes_own_steps
from .trial import AnyRuns, Checkable, Trial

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
class Solution(Generic[AnyRuns]):
    runs: AnyRuns
    values: Array  # by state or output, saved time and point; NaN once a run has failed
    accuracy: Array

    def put(self, points: Array, source: "Solution[AnyRuns]") -> None:
        self.runs.put(points, source.runs)
        self.runs.add_work(source.runs)
        self.values[..., points] = source.values
        self.accuracy[points] = source.accuracy


class _Check(Generic[AnyRuns]):
    """`points` are those that are still in doubt. `problem`, `latest` and `is_borne_out` are of those alone."""

    def __init__(self, problem: Checkable[AnyRuns], settings: Settings, first: Trial[AnyRuns]) -> None:
        assert settings.accuracy
        self.problem = problem
        self.settings = settings
        self.promise = settings.accuracy
        self.traits = problem.traits
        self.rtol = ladder.first_run(settings).rtol
        self.stride = 1.0
        self.latest = first
        count = len(first.runs.t)
        self.solution = Solution(first.runs, first.values, np.full(count, Accuracy.MISSED, np.int8))
        self.points = np.arange(count)
        self.is_borne_out = np.zeros(count, bool)

    def run(
        self, problem: Checkable[AnyRuns], settings: Settings, closely: bool, like: Trial[AnyRuns] | None = None
    ) -> Trial[AnyRuns]:
        """Returns a trial with all the checkpoints if `closely`."""
        trial = problem.trial(settings, ladder.checkpoints(settings, closely).tolist(), like)
        self.solution.runs.add_work(trial.runs)
        return trial

    def decide(self, is_met: Mask, is_given_up: Mask = False) -> None:
        self.solution.accuracy[self.points[is_met & ~self.latest.notes.get("is_unsure", np.False_)]] = Accuracy.MET
        left = np.flatnonzero(~(is_met | is_given_up))
        self.points, self.is_borne_out = self.points[left], self.is_borne_out[left]
        self.problem, self.latest = self.problem.take(left), self.latest.take(left)

    def accept_bounded(self, error: Array) -> None:
        runs = self.latest.runs
        never_began = (runs.status == Status.INVALID) & (runs.steps == 0)
        is_unfinished = never_began | (runs.status == Status.STEP_LIMIT)
        self.solution.accuracy[is_unfinished] = Accuracy.UNCHECKED
        self.decide(error * BOUND_MARGIN < self.promise, is_unfinished)

    def _against_looser(self, some: Array, settings: Settings) -> Comparison:
        fine = self.latest if len(some) == len(self.points) else self.latest.take(some)
        coarse = self.run(self.problem.take(some).nudged(NUDGE), settings, self.traits.is_watched_closely, fine)
        return Comparison(
            differences.between(fine, coarse, self.traits),
            self.promise,
            least_gain=GAP if self.traits.is_discrete else 0.0,
            widest_gap=ladder.widest_gap(self.settings),
            is_borne_out=self.is_borne_out[some],
            # The nudge shows the effect of rounding, but not of that within the layer of a threshold.
            is_rounded=self.rtol < ROUNDED and self.traits.has_thresholds,
        )

    def compare_with_looser(self) -> None:
        fine = self.latest
        can_be_checked = takes_own_steps(fine.notes["held"], fine.runs.steps, fine.n_checkpoints)
        is_met = np.zeros(len(self.points), bool)
        if len(some := np.flatnonzero(can_be_checked | self.traits.is_discrete)):
            pair = self._against_looser(some, ladder.looser_run(self.settings))
            is_met[some] = pair.is_met()
            self.is_borne_out[some] = pair.stays_together()
            # Where the two nearly agree, a run between them is cheaper than a tighter one.
            nearly = some[~is_met[some] & pair.is_nearly_met()]
            if len(nearly):
                is_met[nearly] = self._against_looser(nearly, ladder.middle_run(self.settings)).is_met()
        self.decide(is_met)

    def compare_with_tighter(self) -> None:
        self.rtol = self.rtol / GAP if self.rtol > 50 * GAP * TIGHTEST else TIGHTEST
        self.stride *= _STRIDE
        coarse = self.latest
        tighter = ladder.at_tolerance(self.settings, self.rtol, self.stride)
        self.latest = self.run(self.problem, tighter, True, coarse)
        pair = Comparison(
            differences.between(self.latest, coarse, self.traits),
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

    def _for_repeat(self, repeat: int) -> Checkable[AnyRuns]:
        if self.traits.is_discrete:
            return self.problem.nudged(_LAST_DIGIT * repeat)
        if repeat <= _REPEATS:
            return self.problem
        # The errors of one method all lean the same way. Starts on either side also try the other way.
        return self.problem.nudged((-1) ** repeat * repeat * self.rtol)

    def compare_with_repeats(self) -> None:
        """Checks runs than which none is tighter. Runs with other steps scatter by as much as each is wrong."""
        if not len(self.points):
            return
        peaks = differences.peaks_of(self.latest)
        floor = self.problem.rounding_floor(peaks, self.settings)
        needed = np.full(len(self.points), _REPEATS)
        for repeat in range(1, _REPEATS_BY_OTHER_WAYS + 1):
            # The fourth is three times as loose, so that an error which all share shows above the scatter.
            looser = self.rtol * (1 + repeat**0.5)
            settings = ladder.at_tolerance(self.settings, looser, self.stride * (1 + repeat / 16))
            other = self.run(self._for_repeat(repeat), settings, True)
            agrees = differences.in_saved_values(self.latest, other, peaks, floor) < _SCATTER * self.promise
            needed[differences.at_checkpoints(self.latest, other, peaks) > PARTED] = _REPEATS_BY_OTHER_WAYS
            goes_on = agrees & (repeat < needed)
            self.decide(agrees & ~goes_on, ~agrees)
            if not goes_on.any():
                break
            peaks, floor, needed = (rows[..., goes_on] for rows in (peaks, floor, needed))

    def tighten(self) -> Solution[AnyRuns]:
        """Takes the points that are still in doubt through the last two stages."""
        while len(self.points) and self.rtol > TIGHTEST and not self.traits.is_discrete:
            self.compare_with_tighter()
        self.compare_with_repeats()
        return self.solution


def _unchecked(problem: Checkable[AnyRuns], settings: Settings) -> Solution[AnyRuns]:
    trial = problem.trial(settings if settings.dt else replace(settings, layer=ladder.layer_for(settings.rtol)))
    return Solution(trial.runs, trial.values, np.full(len(trial.runs.t), Accuracy.UNCHECKED, np.int8))


def checked(problem: Checkable[AnyRuns], settings: Settings) -> Solution[AnyRuns]:
    """Returns the tightest run of each point, and whether it keeps any promise of `settings.accuracy`."""
    if not settings.accuracy:
        return _unchecked(problem, settings)
    checkpoints = ladder.checkpoints(settings, problem.traits.is_watched_closely).tolist()
    with np.errstate(all="ignore"):
        first, bound = problem.first_trial(ladder.first_run(settings), checkpoints)
        check = _Check(problem, settings, first)
        check.accept_bounded(bound)
        check.compare_with_looser()
        return check.tighten()


def checked_more_tightly(
    problem: Checkable[AnyRuns], settings: Settings, first: Trial[AnyRuns], is_borne_out: Mask
) -> Solution[AnyRuns]:
    """Returns the same for points whose `first` run neither a bound nor a looser run has accepted."""
    with np.errstate(all="ignore"):
        check = _Check(problem, settings, first)
        check.is_borne_out = is_borne_out
        return check.tighten()
