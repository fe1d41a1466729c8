"""Time stepping, and what is measured along the way."""

from .equations import ABSENT, CANCELLED, LAYER, Diffusion, Equations, Event, Flow, Kind
from .events import MOST_FIRINGS
from .likelihood import Data, Expectations, likelihoods
from .methods import METHODS
from .noise.ensemble import Ensemble, Snapshot, snapshots
from .noise.instants import longest_step
from .plain import PlainEquations
from .runs import Runs, Settings, Status
from .schedule import Schedule, slack
from .solve import Accuracy, Solution, first_tolerance, solve
from .trial import Problem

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
    "METHODS",
    "MOST_FIRINGS",
    "Expectations",
    "PlainEquations",
    "Problem",
    "Runs",
    "Schedule",
    "Settings",
    "Snapshot",
    "Solution",
    "Status",
    "first_tolerance",
    "likelihoods",
    "longest_step",
    "slack",
    "snapshots",
    "solve",
]
