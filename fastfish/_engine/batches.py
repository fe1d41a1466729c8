"""Makes a batch on the executor that suits it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array, Column
from fastfish_kernels.longrun import Roots

from .._errors import warn
from .._model.spec import Spec
from .._options.table import Options
from .batch import Batch
from .choice import executor_for
from .graph.batch import GraphBatch
from .graph.replicates import GraphReplicates
from .replicates.runs import Replicates
from .request import Executor, Request
from .written_out.batch import WrittenOutBatch
from .written_out.replicates import WrittenOutReplicates

BATCHES: dict[Executor, type[Batch]] = {Executor.WRITTEN_OUT: WrittenOutBatch, Executor.GRAPH: GraphBatch}
_REPLICATES = {Executor.WRITTEN_OUT: WrittenOutReplicates, Executor.GRAPH: GraphReplicates}

# Runs that only help to find an equilibrium. One that needs more steps is of no help.
SCOUTING = Options(rtol=1e-5, max_steps=200_000)
# Runs that are drawn, and not saved, are made once at a tight tolerance.
_DRAWN = Options(rtol=1e-7, max_steps=400_000)


def batch_for(spec: Spec, request: Request, given: Mapping[str, Column], count: int) -> Batch:
    return BATCHES[request.executor](spec, request, given, count)


def replicates_of(batch: Batch) -> Replicates:
    return _REPLICATES[batch.request.executor](batch)


def batch_with(
    spec: Spec, options: Options, given: Mapping[str, Column], count: int, start: Array | None = None
) -> Batch:
    request = replace(Request.of(spec, options), executor=executor_for(spec, options, given))
    return BATCHES[request.executor](spec, request, given, count, start)


def runs_from(
    spec: Spec,
    given: Mapping[str, Column],
    elements: Sequence[str],
    initial: Array,
    times: Array,
    attractor: bool = False,
) -> Batch:
    """Returns runs in which some elements have chosen starts, saved at these times since the start.

    Unlike a sweep of `x_initial`, this does not move the parameters that follow a start.
    """
    rows = spec.names.all_elements(spec.states)
    start = np.full((len(rows), initial.shape[1]), np.nan)
    start[list(map(rows.index, elements))] = initial
    method = None if spec.time_step else "dop853"
    options = replace(_DRAWN, times=spec.t_start + times, method=method, attractor=attractor)
    return batch_with(spec, options, given, initial.shape[1], start)


def find_roots(spec: Spec, given: Mapping[str, Column], count: int, effort: int) -> tuple[Roots, Batch]:
    """Returns all equilibria of `count` points, and the runs that helped to find them."""
    batch = batch_with(spec, replace(SCOUTING, all_equilibria=True), given, count)
    roots, cut_short = batch.search(effort)
    if cut_short.any():
        warn("the search for equilibria used up its budget, so there may be more than were found")
    return roots, batch


def check_span(spec: Spec, fixed: Mapping[str, float], ranges: Mapping[str, tuple[float, float]]) -> None:
    """Refuses delays that the model cannot have at the corners of these ranges, or cannot vary through them."""
    if spec.has_delays:
        corners = np.reshape(np.meshgrid(*ranges.values()), (len(ranges), 2 ** len(ranges)))
        given = {**fixed, **dict(zip(ranges, corners))}
        executor = executor_for(spec, Options(sensitivity=tuple(ranges) if spec.time_step else ()), given)
        BATCHES[executor].check_times(spec, given, corners.shape[1], spec.t_end - spec.t_start)
