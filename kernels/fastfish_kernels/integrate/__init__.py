"""Time stepping, and what is measured along the way."""

from .accuracy.check import Accuracy, Solution
from .equations import ABSENT, CANCELLED, LAYER, Diffusion, Equations, Event, Flow, Kind
from .events import MOST_FIRINGS
from .layout import Layout
from .likelihood import Expectations, likelihoods
from .methods import METHODS
from .noise.ensemble import Ensemble, RandomRuns, Snapshot, random_runs
from .noise.instants import longest_step
from .observations import Data, ObservedSeries
from .plain import PlainEquations
from .problem import Problem
from .route import Route
from .runs import Runs, Settings, Status
from .schedule import Schedule, slack
from .solve import first_tolerance, solve

__all__ = [
    "ABSENT",
    "Accuracy",
    "CANCELLED",
    "Data",
    "Diffusion",
    "Ensemble",
    "Equations",
    "Event",
    "Flow",
    "Kind",
    "LAYER",
    "Layout",
    "METHODS",
    "MOST_FIRINGS",
    "Expectations",
    "ObservedSeries",
    "PlainEquations",
    "Problem",
    "RandomRuns",
    "Route",
    "Runs",
    "Schedule",
    "Settings",
    "Snapshot",
    "Solution",
    "Status",
    "first_tolerance",
    "likelihoods",
    "longest_step",
    "random_runs",
    "slack",
    "solve",
]
