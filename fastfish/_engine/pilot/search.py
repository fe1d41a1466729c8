"""Tests the search for all equilibria on a few points, against one that a whole sweep could not afford."""

import dataclasses

import numpy as np

from ..._errors import warn
from ..batches import batch_for
from ..plan import Plan

_POINTS = 8
_EFFORT = 16


def warn_of_missed_equilibria(plan: Plan) -> None:
    given, count = plan.grid.sample(_POINTS)
    options = dataclasses.replace(plan.request.options, sensitivity=())
    batch = batch_for(plan.spec, dataclasses.replace(plan.request, options=options), given, count)
    if not batch.valid.any():
        return
    usual, thorough = (np.bincount(batch.search(effort)[0].owner, minlength=count) for effort in (1, _EFFORT))
    if missed := int((thorough > usual).sum()):
        warn(
            f"at {missed} of {count} sampled points, a longer search finds more equilibria than the sweep's own. So "
            "n_equilibria and n_stable may be too low. `equilibria` makes such a search at one point."
        )
