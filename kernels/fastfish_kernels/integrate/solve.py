"""From starts to ends, with or without a check of each whole run's error."""

import dataclasses

import numpy as np

from .accuracy.check import Accuracy, Solution, checked
from .accuracy.ladder import TIGHTEST, layer_for
from .accuracy.rules import GAP
from .accuracy.trial import run_trial
from .common.check import checked_in_pipeline
from .common.ends import serves
from .methods import METHODS
from .problem import Problem
from .runs import Settings


def first_tolerance(accuracy: float, method: str) -> float:
    """Returns the tolerance that is tried first for this accuracy of a whole run."""
    return max(min(accuracy / GAP, METHODS[method].loosest_checked_rtol), TIGHTEST)


def solve(problem: Problem, settings: Settings) -> Solution:
    if settings.accuracy:
        return (checked_in_pipeline if serves(problem, settings) else checked)(problem, settings)
    if not settings.dt:
        settings = dataclasses.replace(settings, layer=layer_for(settings.rtol))
    trial = run_trial(problem, settings)
    return Solution(trial.runs, trial.values, np.full(len(trial.runs.t), Accuracy.UNCHECKED, np.int8))
