"""The points that a pilot runs."""

from dataclasses import replace

import numpy as np

from ..batch import Batch
from ..batches import batch_for
from ..plan import Plan
from ..request import Request

# A sweep of fewer runs than this takes the usual route.
LEAST_RUNS = 4000
# Compiling a loop takes as long as about so many operations. That counts whether or not the loop is in the cache, since
# no result may depend on what has run before.
COMPILING = 2e9


def n_runs(plan: Plan) -> int:
    return plan.grid.size * (plan.request.sampling.replicates if plan.request.sampling else 1)


def sample_batch(plan: Plan, request: Request, size: int) -> Batch:
    """Returns about so many runs, with corners of the grid among them. They take any draws in turn."""
    given, count = plan.grid.sample(size)
    if sampling := plan.request.sampling:
        count = max(count, min(size, n_runs(plan)))
        columns = {**given, **sampling.draws}
        given = {name: np.resize(c, count) if isinstance(c, np.ndarray) else c for name, c in columns.items()}
    return batch_for(plan.spec, replace(request, executor=plan.request.executor), given, count)
