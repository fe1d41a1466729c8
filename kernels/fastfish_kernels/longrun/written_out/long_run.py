"""The long term of a batch of finished runs of written-out equations."""

from collections.abc import Sequence

import numpy as np

from ...arrays import parts_of
from ...integrate.equations import Equations
from ...integrate.runs import Runs, Status
from ..futures.settle import Futures, Settles, settle
from . import common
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
