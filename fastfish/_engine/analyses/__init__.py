"""The analyses of a sweep. Each holds its variables, what it needs, its computation and its lines of the summary."""

from . import all_equilibria, attractor, end_state, equilibrium, replicates, sensitivity
from .base import Analysis

# Analyses run in this order, and their variables are stored in it.
ANALYSES: tuple[Analysis, ...] = (
    end_state.EndState(),
    replicates.Statistics(),
    replicates.EachReplicate(),
    equilibrium.Equilibrium(),
    all_equilibria.AllEquilibria(),
    attractor.Attractor(),
    sensitivity.Sensitivity(),
)
