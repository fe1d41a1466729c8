"""Models of any size, as graphs: yearly ones, and flows that are too large to be written out."""

from .attractors import graph_attractors
from .dynamics import GraphDynamics
from .followed import graph_futures
from .history import record_capacity, record_width
from .moments import Moments, draws_by_moment, increments_by_moment
from .network import (
    ONE_ROW,
    ZERO_ROW,
    Assignment,
    Implicit,
    Jump,
    Lag,
    Network,
    State,
    Unknowns,
    joined_rows,
    needed_for,
)
from .runs import GraphRuns, RunParameters, delays_of, starts
from .trials import GraphProblem
