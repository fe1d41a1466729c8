"""Models of any size, as graphs: yearly ones, and flows that are too large to be written out."""

from .attractors import yearly_attractors
from .dense import Jacobians, total_weights
from .followed import graph_futures
from .likelihood import likelihoods_of
from .linearised import Linearised, declared_sizes
from .moments import Moments
from .network import ONE_ROW, ZERO_ROW, Assignment, Implicit, Jump, Network, State, Unknowns, joined_rows, needed_for
from .newton import root_derivatives
from .random import draws_by_moment, increments_by_moment
from .runs import GraphRuns, Inputs, starts
from .search import MOST_SEARCHED, graph_equilibria
from .trials import GraphProblem

__all__ = [
    "Assignment",
    "GraphProblem",
    "GraphRuns",
    "Implicit",
    "Inputs",
    "Jacobians",
    "Jump",
    "Linearised",
    "MOST_SEARCHED",
    "Moments",
    "Network",
    "ONE_ROW",
    "State",
    "Unknowns",
    "ZERO_ROW",
    "declared_sizes",
    "draws_by_moment",
    "graph_equilibria",
    "graph_futures",
    "increments_by_moment",
    "joined_rows",
    "likelihoods_of",
    "needed_for",
    "root_derivatives",
    "starts",
    "total_weights",
    "yearly_attractors",
]
