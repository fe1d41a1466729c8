"""What runs do in the long term: their equilibria, whether they reach them, and their cycles and chaos."""

from .attractors.classify import Attractors, Behaviour
from .equilibria.equations import HELD, SteadyEquations, Thresholds
from .equilibria.found import Equilibria, Roots
from .equilibria.sliding import share_derivatives, sliding_shares
from .equilibria.stability import Stability, spectrum_within
from .equilibria.totals import Totals, find_totals
from .futures.settle import Futures, Settles, of_failures
from .long_run import Dynamics, LongRun, Perturbation, repeating_period

__all__ = [
    "Attractors",
    "Behaviour",
    "Dynamics",
    "Equilibria",
    "Futures",
    "HELD",
    "LongRun",
    "Perturbation",
    "Roots",
    "Settles",
    "Stability",
    "SteadyEquations",
    "Thresholds",
    "Totals",
    "find_totals",
    "of_failures",
    "repeating_period",
    "share_derivatives",
    "sliding_shares",
    "spectrum_within",
]
