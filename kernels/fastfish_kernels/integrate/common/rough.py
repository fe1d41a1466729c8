"""Rough runs, for a sweep that saves only where each run goes.

A loose run in single precision must keep the bound of its error small. Or else a second one, from another start, must
go the same way. Neither holds if the run passes close to the border between two futures, or is chaotic. Those points
need the full check.
"""

from dataclasses import replace

import numpy as np

from ...compiler.chain import Chain
from ...compiler.formulas import Formulas
from ...compiler.pipeline import Given, Pipeline
from ...compiler.program import traced_once
from ...compiler.trace import flag
from ..accuracy import ladder
from ..accuracy.check import Accuracy, Solution
from ..accuracy.rules import Comparison, same_transient, takes_own_steps
from ..bound import LINEAR, can_be_bounded
from ..equations import Equations
from ..problem import Problem
from ..runs import Settings
from . import differences
from .ends import EndArrays, is_usual_start, nudged_start, save_ends
from .trial import ChainedTrial, Loops, PointInputs

_FIRST_RTOL = 1e-4
_SECOND_RTOL = 1e-3
# The second run starts off by this share. That is far more than single precision moves a start or a parameter.
_NUDGE = 1e-4


@traced_once
def _pipeline(equations: Equations, n_checkpoints: int, first: Loops, second: Loops, outputs: Formulas) -> Pipeline:
    chain = Chain()
    points = PointInputs(chain, equations, outputs, n_checkpoints)
    is_sure = chain.given("is_sure")
    start = points.flow.coordinates(0.0, points.initial, points.p)
    with chain.only((chain.given("is_valid").value > 0.0) & is_usual_start(points, start)):
        fine = ChainedTrial(points, "first", first, start, None)
        save_ends(points, fine)
        if first.bounded:
            chain.assign((is_sure, [flag(fine.has_arrived & (fine.bound.values[-1] < LINEAR))]))
        can_be_checked = fine.has_arrived & takes_own_steps(fine.notes["held"], fine.steps, n_checkpoints)
        with chain.only(can_be_checked & (is_sure.value < 1.0)):
            start = nudged_start(points, _NUDGE, keeps_symmetry=False)
            coarse = ChainedTrial(points, "second", second, start, fine.notes["busiest_time"])
            found = differences.between(points, fine, coarse, differences.peaks_of(points, fine))
            pair = Comparison(found, promise=None)
            chain.assign((is_sure, [flag(pair.stays_together() & same_transient(pair))]))
    return Pipeline(chain)


def rough_solution(problem: Problem, settings: Settings) -> Solution:
    """Returns runs that are `UNCHECKED` where they surely go the right way, and else `MISSED` and meaningless.

    The problem should have no outputs, since those would be compared too.
    """
    tolerances = (_FIRST_RTOL, _SECOND_RTOL)
    first, second = (replace(ladder.at_tolerance(settings, rtol), is_single=True) for rtol in tolerances)
    ends = EndArrays(problem, settings)
    is_sure = np.zeros(ends.count)
    given: Given = {**ends.inputs(first=first, second=second), "is_sure": [is_sure]}
    is_bounded = settings.route.carries_bound and can_be_bounded(problem.equations.flow())
    loops = Loops.of(problem, first, is_bounded), Loops.of(problem, second)
    _pipeline(problem.equations, len(ends.checkpoints), *loops, problem.output_formulas)(given, ends.count)
    accuracy = np.where(is_sure == 1, np.int8(Accuracy.UNCHECKED), np.int8(Accuracy.MISSED))
    return Solution(ends.runs(), ends.values, accuracy)
