"""The analyses of a sweep. Each holds its variables, what it needs, its computation and its lines of the summary."""

from . import all_equilibria, attractor, end_state, equilibrium, replicates, sensitivity
from .base import Analysis

# In the order in which they run, and in which their variables are stored.
ANALYSES: tuple[Analysis, ...] = (
    end_state.EndState(),
    replicates.Statistics(),
    replicates.EachReplicate(),
    equilibrium.Equilibrium(),
    all_equilibria.AllEquilibria(),
    attractor.Attractor(),
    sensitivity.Sensitivity(),
)
