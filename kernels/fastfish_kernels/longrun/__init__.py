"""What runs do in the long term: their equilibria, whether they reach them, and their cycles and chaos."""

from .attractors import Attractors, Behaviour
from .equilibria.characteristic import DelayedJacobians, multipliers, roots_right_of
from .equilibria.found import Equilibria, Roots, Stability
from .equilibria.general_search import MOST_SEARCHED
from .equilibria.totals import Totals
from .futures.dynamics import Dynamics
from .futures.settle import Futures, Settles, of_failures
from .written_out.attractors import written_out_attractors
from .written_out.equations import HELD, SteadyEquations, Thresholds
from .written_out.forcing import repeating_period
from .written_out.long_run import prepare_futures, written_out_futures
from .written_out.seasons import SeasonalDynamics
from .written_out.sliding import along_thresholds, share_derivatives, sliding_shares
from .written_out.steady import SteadyDynamics
