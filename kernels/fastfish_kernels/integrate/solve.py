"""From starts to ends, with or without a check of each whole run's error."""

import math
from dataclasses import replace

import numpy as np

from .accuracy.check import Accuracy, Solution, checked
from .accuracy.fixed_pair import checked_at_fixed_steps
from .accuracy.ladder import ROUNDED, TIGHTEST
from .accuracy.rules import GAP
from .accuracy.written_out import WrittenOutProblem, usual_loops
from .adaptive import stepper
from .bound import can_be_bounded
from .common.check import checked_in_pipeline
from .common.ends import common_path_serves
from .common.rough import rough_solution
from .methods import METHODS, RK4, TAYLOR
from .problem import Problem
from .quick_fixed import can_avoid_logarithms, can_save_on_steps
from .runs import Route, Runs, Settings

# The loosest tolerances that a pilot may give the first run.
_LOOSEST_BOUNDED = 1.1e-5
_LOOSEST_SERIES = 1.1e-6


def first_tolerance(accuracy: float, method: str) -> float:
    """Returns the tolerance that is tried first for this accuracy of a whole run."""
    return max(min(accuracy / GAP, METHODS[method].loosest_checked_rtol), TIGHTEST)


def possible_routes(problem: Problem, settings: Settings) -> list[Route]:
    """Returns the routes that these runs can take besides the usual one, for a pilot to try."""
    flow = problem.equations.flow()
    if settings.dt and can_save_on_steps(problem.equations, settings.solver):
        plain = [Route(avoids_logarithms=True), Route(avoids_logarithms=True, is_single=True)]
        return [Route(is_single=True), *(plain if can_avoid_logarithms(problem.equations) else [])]
    if not settings.accuracy or not flow.never_switches:
        return []
    routes = [Route(is_single=True)]
    # Where all runs contract, their bound has room for a looser tolerance.
    if can_be_bounded(flow) and settings.rtol * 10 <= min(_LOOSEST_BOUNDED, settings.solver.loosest_checked_rtol):
        routes.append(Route(first_rtol=settings.rtol * 10, is_single=True))
    # A series gains digits cheaply, and a wider gap lets more runs pass their check.
    if settings.chooses_method and TAYLOR.suits(flow):
        tolerances = [rtol for rtol in (settings.rtol, settings.rtol / 10) if ROUNDED < rtol <= _LOOSEST_SERIES]
        routes += [Route(TAYLOR.name, rtol, carries_bound=False, is_single=True) for rtol in tolerances]
    return routes


def paired_route(problem: Problem, settings: Settings) -> Route | None:
    """Returns the route of two fixed steps, for a pilot to choose their number; or None if it cannot serve."""
    equations, saves_only_end = problem.equations, problem.saved_times(settings)[0] == settings.span
    is_free = settings.accuracy and settings.chooses_method and settings.max_step == math.inf
    # Both runs could step over a season in the same way.
    is_unforced = equations.flow().drivers and not equations.flow().is_forced
    if not (is_free and saves_only_end and is_unforced and can_save_on_steps(equations, RK4)):
        return None
    return Route(is_single=True, avoids_logarithms=can_avoid_logarithms(equations), fixed_steps=1)


def solve(problem: Problem, settings: Settings) -> Solution[Runs]:
    if settings.route.is_for_labels:
        return rough_solution(problem, settings)
    if settings.route.fixed_steps:
        solution = checked_at_fixed_steps(problem, settings)
        if len(in_doubt := np.flatnonzero(solution.accuracy != Accuracy.MET)):
            solution.put(in_doubt, checked(WrittenOutProblem(problem.take(in_doubt)), replace(settings, route=Route())))
        return solution
    if settings.route.common_steps and common_path_serves(problem, settings):
        return checked_in_pipeline(problem, settings)
    return checked(WrittenOutProblem(problem), settings)


def prepare_runs(problem: Problem, settings: Settings) -> None:
    """Starts to compile, on other cores, the loops that a sweep of many such runs will need."""
    for stepping in usual_loops(problem, settings) if settings.accuracy else ():
        stepper(problem.equations, stepping).prepare()
