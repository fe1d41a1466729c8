"""Makes a batch on the executor that suits it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array, Column

from .._model.spec import Spec
from .._options.table import Options
from .batch import Batch
from .graph.batch import GraphBatch
from .graph.choice import runs_as_graph
from .request import Request

AnyBatch = Batch | GraphBatch

# Runs that only help to find an equilibrium. One that needs more steps is of no help.
SCOUTING = Options(rtol=1e-5, max_steps=200_000)
# Runs that are drawn, and not saved, are made once at a tight tolerance.
_DRAWN = Options(rtol=1e-7, max_steps=400_000)


def batch_for(
    spec: Spec, request: Request, given: Mapping[str, Column], count: int, start: Array | None = None
) -> AnyBatch:
    return (GraphBatch if request.is_graph else Batch)(spec, request, given, count, start)


def batch_with(
    spec: Spec, options: Options, given: Mapping[str, Column], count: int, start: Array | None = None
) -> AnyBatch:
    request = replace(Request.of(spec, options), is_graph=runs_as_graph(spec, options, given, options.sensitivity))
    return batch_for(spec, request, given, count, start)


def runs_from(
    spec: Spec,
    given: Mapping[str, Column],
    elements: Sequence[str],
    initial: Array,
    times: Array,
    attractor: bool = False,
) -> AnyBatch:
    """Returns runs in which some elements have chosen starts, saved at these times since the start.

    Unlike a sweep of `x_initial`, this does not move the parameters that follow a start.
    """
    rows = spec.names.all_elements(spec.states)
    start = np.full((len(rows), initial.shape[1]), np.nan)
    start[list(map(rows.index, elements))] = initial
    method = None if spec.time_step else "dop853"
    options = replace(_DRAWN, times=spec.t_start + times, method=method, attractor=attractor)
    return batch_with(spec, options, given, initial.shape[1], start)
