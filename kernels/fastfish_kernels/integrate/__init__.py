"""Time stepping, and what is measured along the way."""

from .accuracy.check import Accuracy, Solution, checked
from .accuracy.rules import CHECKPOINTS
from .common.ends import common_path_serves
from .equations import ABSENT, CANCELLED, LAYER, Coordinate, Diffusion, Equations, Flow, FlowEvent
from .events import MOST_FIRINGS
from .layout import Layout
from .likelihood import likelihoods_in_lanes, stored_likelihoods
from .methods import METHODS
from .noise.ensemble import Ensemble, Snapshot, is_beyond_single, random_runs
from .noise.grid import StepGrid, Steps
from .noise.instants import Instants, list_instants, longest_steps, timing_parameters
from .noise.paths import event_stream
from .observations import Data, ObservedSeries
from .plain import PlainEquations
from .problem import Problem
from .runs import Route, Runs, Settings, Status
from .schedule import Schedule
from .solve import first_tolerance, paired_route, possible_routes, prepare_runs, solve
