"""A run of RK4 at a fixed step in single precision, checked by one whose steps are twice as long.

Both go through one loop, which compares them after every step. The rules are those of any other pair of runs.
"""

from dataclasses import replace

import numpy as np

from ..fixed import Stretch
from ..methods import RK4
from ..problem import Problem
from ..quick_fixed import QuickSteps
from ..runs import Runs, Settings
from . import differences
from .check import Accuracy, Solution
from .rules import CHECKPOINTS, Comparison, Differences
from .trial import Trial, nudged
from .written_out import WrittenOutProblem, with_outputs

# Halving the step of a method of order 4 makes its error this many times smaller.
_GAIN = 16.0
# For each of its steps, the coarse run starts off by this share: what the fine run's two can lose to rounding. With
# less, both could stand still beside an unstable state, where each step is too small for a single to take.
_NUDGE = 1.2e-7
# A run is still settling in at first, so it begins with so many steps of each of these shares of the usual length.
_FIRST_STEPS = 8
_FIRST_SHARES = (1 / 8, 1 / 4, 1 / 2)


def _stretches(span: float, count: int) -> list[Stretch]:
    """Returns steps that end at the span, of which so many have the usual length."""
    h = span / (count + _FIRST_STEPS * sum(_FIRST_SHARES))
    starts = [h * _FIRST_STEPS * sum(_FIRST_SHARES[:k]) for k in range(len(_FIRST_SHARES) + 1)]
    return [*((t, h * share, _FIRST_STEPS) for t, share in zip(starts, _FIRST_SHARES)), (starts[-1], h, count)]


def checked_at_fixed_steps(problem: Problem, settings: Settings) -> Solution[Runs]:
    """Returns the ends of the finer runs. Those that are in doubt are `MISSED`, and mean nothing."""
    runs, times, count = problem.start(settings), problem.saved_times(settings), problem.initial.shape[1]
    stretches = _stretches(settings.span, settings.route.fixed_steps)
    coarse_start = nudged(problem.initial, _NUDGE * sum(steps for _, _, steps in stretches))
    steps = QuickSteps(runs, replace(settings, method=RK4.name), coarse_start)
    with np.errstate(all="ignore"):
        steps.take(stretches)
        at_start = np.abs(with_outputs(problem, np.zeros(1), problem.initial[:, None], settings)[:, 0])
        ends = [steps.values(run)[:, None] for run in ("y", "coarse")]
        is_sound = steps.finish(settings.span, ends[0][:, 0])
        nothing = np.zeros((0, 1, count))
        saved = (with_outputs(problem, times, values, settings) for values in ends)
        fine, coarse = (Trial(runs, values, nothing, {"peaks": at_start}) for values in saved)
        peaks = differences.peaks_of(fine)
        found = Differences(
            in_saved_values=differences.in_saved_values(fine, coarse, peaks),
            of_whole_swing=differences.of_whole_swing(fine, coarse, peaks, WrittenOutProblem(problem).traits),
            at_checkpoints=steps.carried["apart"][0],
            at_busiest_time=0.0,
            n_checkpoints=len(CHECKPOINTS),
            gain=_GAIN,
        )
        is_met = is_sound & Comparison(found, settings.accuracy).is_met()
    return Solution(runs, fine.values, np.where(is_met, np.int8(Accuracy.MET), np.int8(Accuracy.MISSED)))
