"""Chooses the loop that serves some runs under step control."""

from .adaptive import Stepping, exp_degree
from .equations import Flow
from .methods import DOP853, RK4, ROSENBROCK, TAYLOR
from .methods.base import Method
from .runs import Settings
from .step import Monitor
from .switches import crossing_reach

# The looser runs of a check share the program of this tolerance, which saves compiling another.
_USUAL_RTOL = 1e-6
# One implicit loop serves every tolerance, since its exponentials are a small part of its cost.
_FULL_DEGREE = exp_degree(0.0)
# Below this tolerance the Taylor series is the faster method, by enough to be worth compiling.
_TAYLOR_WINS = 5e-10


def explicit_method(flow: Flow, settings: Settings) -> Method:
    """Returns the method for runs that are not stiff."""
    if settings.chooses_method and settings.accuracy and settings.rtol < _TAYLOR_WINS:
        wanted = TAYLOR
    else:
        wanted = RK4 if settings.solver.is_implicit else settings.solver
    return wanted if wanted.suits(flow) else DOP853


def stepping_for(
    flow: Flow,
    settings: Settings,
    monitor: Monitor | None,
    in_logs: bool = False,
    is_stiff: bool = False,
    is_bounded: bool = False,
) -> Stepping:
    method = ROSENBROCK if is_stiff else explicit_method(flow, settings)
    # The steps of a series are too long for the bound, and logarithms of fed states have poor series.
    if method.chooses_step and (in_logs or is_bounded):
        method = DOP853
    degree = exp_degree(min(settings.rtol, _USUAL_RTOL) if settings.accuracy else settings.rtol)
    degree = _FULL_DEGREE if is_stiff else degree
    is_single = settings.is_single and method.has_single_form and flow.never_switches and not in_logs
    return Stepping(method, degree, monitor, in_logs, is_bounded, is_single)


def shared_inputs(settings: Settings) -> dict[str, float]:
    """Returns the inputs of a stepper that the settings give."""
    given = {name: getattr(settings, name) for name in ("span", "stride", "rtol", "max_step")}
    return {**given, "reach": crossing_reach(settings.rtol)}
