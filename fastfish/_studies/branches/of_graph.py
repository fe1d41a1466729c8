"""The branches of a model that runs as a graph."""

from dataclasses import replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.graphs import GraphRuns, Jacobians, Linearised, starts

from ..._engine.graph.batch import GraphBatch
from ..._errors import InputError
from ..._options.table import Options
from ..equilibria import scouting
from .family import Family, Span


def batch_along(span: Span, values: Array, wrt: tuple[str, ...] = ()) -> GraphBatch:
    request = replace(scouting(span.spec, is_graph=True), options=Options(sensitivity=wrt))
    return GraphBatch(span.spec, request, {**span.fixed, span.name: values}, len(values))


def own_starts(span: Span, values: Array) -> Array:
    """Returns the model's starts by dynamic state and value of the parameter."""
    inputs = batch_along(span, values).inputs
    initial = starts(inputs)[0][inputs.network.by_element("is_dynamic"), :, 0]
    return np.broadcast_to(initial, (len(initial), len(values)))


def late_steps(span: Span, z: Array, left_out: int, count: int) -> Array:
    """Returns some steps of a yearly model from these points, by state, step and run."""
    system = batch_along(span, z[:, -1].copy()).from_the_start().system
    runs = GraphRuns.start(system.runs.inputs, system.runs.settings, span.spec.t_start)
    runs.states = z[:, :-1].T[..., None].copy()
    steps = replace(system, runs=runs).follow(left_out + np.arange(count))
    return np.where(runs.status[:, 0] == 0, steps.T, np.nan)


class GraphFamily(Family):
    """Newton's method keeps any conserved totals as they are, since `Jacobians` makes those decay."""

    def __init__(self, span: Span) -> None:
        ends = np.array([span.low, span.high])
        batch = batch_along(span, ends, (span.name,))
        long_run = batch.from_the_start()
        for weights, _ in long_run.conserved_totals():
            at_low, at_high = weights @ own_starts(span, ends)
            if not np.isclose(at_low, at_high, 1e-12, 0):
                raise InputError(f"{span.name} changes a conserved total, so sweep it in place of following a branch")
        self._system = replace(long_run.system.take(np.zeros(1, int)), units=span.typical[None])
        self._column = list(batch.binding.varied).index(span.name)
        super().__init__(span, self._system.network.by_element("is_signed"), np.zeros(0, bool))

    def _at(self, value: float) -> Linearised:
        self._system.runs.inputs.given[self._column] = value
        return self._system

    def _rates(self, z: Array) -> tuple[Array, Array, float]:
        system = self._at(z[-1])
        jacobians = Jacobians.at(system, z[None, :-1])
        units = self.span.typical
        slopes = np.column_stack(
            [jacobians.slopes[0] * units[:, None] / units, system.parameter_slopes(z[None, :-1])[0, 0]]
        )
        return jacobians.changes[0], slopes, float(np.abs(jacobians.matrices).max())
