"""Time stepping, and what is measured along the way."""

from .accuracy.check import Accuracy, Solution
from .common.ends import common_path_serves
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
from .solve import first_tolerance, possible_routes, solve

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
    "common_path_serves",
    "first_tolerance",
    "likelihoods",
    "longest_step",
    "possible_routes",
    "random_runs",
    "slack",
    "solve",
]
