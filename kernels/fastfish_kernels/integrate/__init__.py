"""Time stepping, and what is measured along the way."""

from .equations import ABSENT, LAYER, Equations, Flow, Kind
from .plain import PlainEquations
from .runs import Runs, Settings, Status
from .solve import Accuracy, Solution, first_tolerance, solve
from .trial import Problem

__all__ = [
    "ABSENT",
    "Accuracy",
    "Equations",
    "Flow",
    "Kind",
    "LAYER",
    "PlainEquations",
    "Problem",
    "Runs",
    "Settings",
    "Solution",
    "Status",
    "first_tolerance",
    "solve",
]
