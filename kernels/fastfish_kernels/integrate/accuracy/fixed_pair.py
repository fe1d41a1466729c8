"""A run of RK4 at a fixed step in single precision, checked by one whose steps are twice as long.

Both go through one loop, which compares them after every step. The rules are those of any other pair of runs.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ..equations import Coordinate
from ..fixed import Stretch
from ..methods import RK4
from ..problem import Problem
from ..quick_fixed import QuickSteps
from ..runs import Runs, Settings
from . import differences
from .check import Accuracy, Solution
from .differences import PEAK_SHARE
from .rules import CHECKPOINTS, Comparison, Differences
from .trial import Trial, nudged
from .written_out import WrittenOutProblem, with_outputs

# Halving the step of a method of order 4 makes its error this many times smaller.
_GAIN = 16.0
# The two fine steps within a coarse one can lose this share to rounding.
_ROUNDING = 1.2e-7
# The coarse run is nudged so many times.
_NUDGES = 8
# A run is still settling in at first, so it begins with so many steps of each of these shares of the usual length.
_FIRST_STEPS = 8
_FIRST_SHARES = (1 / 8, 1 / 4, 1 / 2)


def _stretches(span: float, count: int) -> list[Stretch]:
    """Returns steps that end at the span, of which so many have the usual length."""
    h = span / (count + _FIRST_STEPS * sum(_FIRST_SHARES))
    lengths = [*(h * share for share in _FIRST_SHARES), *[h] * _NUDGES]
    counts = [*[_FIRST_STEPS] * len(_FIRST_SHARES), *((count + k) // _NUDGES for k in range(_NUDGES))]
    return list(zip(np.cumsum([0, *np.multiply(lengths, counts)]).tolist(), lengths, counts))


def _nudge(steps: QuickSteps, initial: Array, shares: Array) -> None:
    """Otherwise both runs could stand still at a state that is unstable, or has turned so, and agree.

    For a single cannot take a very small step, nor hold a very small number.
    """
    for i in steps.flow.drivers:
        y, kind = steps.carried["coarse"][i], steps.flow.kinds[i]
        least = 1.0 if kind == Coordinate.LOG else np.abs(initial[i]) * PEAK_SHARE if kind == Coordinate.SIGNED else 0.0
        y += (np.abs(y) + least) * shares[i]


def checked_at_fixed_steps(problem: Problem, settings: Settings) -> Solution[Runs]:
    """Returns the ends of the finer runs. Those that are in doubt are `MISSED`, and mean nothing."""
    runs, times, count = problem.start(settings), problem.saved_times(settings), problem.initial.shape[1]
    stretches = _stretches(settings.span, settings.route.fixed_steps)
    steps = QuickSteps(runs, replace(settings, method=RK4.name), is_paired=True)
    with np.errstate(all="ignore"):
        directions = nudged(sizes := np.abs(problem.initial) + 1, 1.0) / sizes - 1
        for k, stretch in enumerate(stretches):
            if not 0 < k <= len(_FIRST_SHARES):
                to_lose = _ROUNDING * sum(n_steps for _, _, n_steps in stretches[k:])
                _nudge(steps, problem.initial, directions * to_lose)
            steps.take([stretch])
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
