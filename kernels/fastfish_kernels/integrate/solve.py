"""From starts to ends, with or without a check of each whole run's error."""

import dataclasses

import numpy as np

from .accuracy.check import TIGHTEST, Accuracy, Solution, checked, layer_for
from .accuracy.rules import GAP
from .accuracy.trial import run_trial
from .methods import METHODS
from .problem import Problem
from .runs import Settings


def first_tolerance(accuracy: float, method: str) -> float:
    """Returns the tolerance that is tried first for this accuracy of a whole run."""
    return max(min(accuracy / GAP, METHODS[method].loosest_checked_rtol), TIGHTEST)


def solve(problem: Problem, settings: Settings) -> Solution:
    if settings.accuracy:
        return checked(problem, settings)
    if not settings.dt:
        settings = dataclasses.replace(settings, layer=layer_for(settings.rtol))
    trial = run_trial(problem, settings)
    return Solution(trial.runs, trial.values, np.full(len(trial.runs.t), Accuracy.UNCHECKED, np.int8))
