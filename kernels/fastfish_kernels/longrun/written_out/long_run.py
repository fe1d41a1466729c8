"""The long term of a batch of finished runs of written-out equations."""

from collections.abc import Sequence

import numpy as np

from ...arrays import parts_of
from ...integrate.adaptive import stepper
from ...integrate.equations import Equations
from ...integrate.ranges import Box
from ...integrate.runs import Runs, Settings, Status
from ...integrate.stepping import stepping_for
from ..futures.settle import Futures, Settles, settle
from ..futures.stretches import onward_settings
from . import common, newton
from .equations import SteadyEquations
from .followed import FollowedFlow
from .steady import WrittenOutDynamics


def written_out_futures(dynamics: WrittenOutDynamics, runs: Runs, equations: Equations, rows: Sequence[int]) -> Futures:
    """Returns where the runs go that ended well, if any forcing repeats. `equations` are those of the dynamic `rows`.

    On the route for labels, it leaves undecided all that the common path cannot finish.
    """
    count = len(runs.t)
    if common.serves(dynamics, equations):
        futures = common.common_futures(dynamics, runs.copy(np.arange(count), equations, rows))
    else:
        futures = Futures.unknown(*dynamics.shape, count)
    is_left = (runs.status == Status.OK) & (futures.settles != Settles.YES) & np.isfinite(dynamics.time_after(0))
    for part in () if dynamics.settings.route.is_for_labels else parts_of(np.flatnonzero(is_left), 40_000):
        settle(FollowedFlow(runs.copy(part, equations, rows), dynamics, part), futures)
    return futures


def prepare_futures(steady: SteadyEquations, equations: Equations, settings: Settings) -> None:
    """Starts to compile, on other cores, the loops that the futures of many runs will need."""
    flow = equations.flow()
    if not flow.is_forced:
        newton.from_run(steady).prepare()
    stepper(equations, stepping_for(flow, onward_settings(settings), Box(len(flow.kinds)))).prepare()
