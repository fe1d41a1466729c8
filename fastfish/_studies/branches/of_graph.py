"""The branches of a model that runs as a graph."""

from dataclasses import replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.graphs import Jacobians

from ..._engine.batches import SCOUTING
from ..._engine.graph.batch import GraphBatch
from ..._engine.request import Request
from ..._errors import InputError
from .family import Family, Span


class GraphFamily(Family):
    """Newton's method keeps any conserved totals as they are, since `Jacobians` makes those decay."""

    def __init__(self, span: Span) -> None:
        request = Request.of(span.spec, replace(SCOUTING, sensitivity=(span.name,)))
        at_ends = GraphBatch(span.spec, request, {**span.fixed, span.name: np.array([span.low, span.high])}, 2)
        for weights, _ in at_ends.conserved_totals():
            at_low, at_high = weights @ at_ends.starts()
            if not np.isclose(at_low, at_high, 1e-12, 0):
                raise InputError(f"{span.name} changes a conserved total, so sweep it in place of following a branch")
        # The equations of one point, whose parameter is set anew for each evaluation.
        self._system = replace(at_ends.from_the_start().system.take(np.zeros(1, int)), units=span.typical[None])
        self._parameter = self._system.runs.inputs.given[list(at_ends.binding.varied).index(span.name)]
        super().__init__(span, self._system.network.by_element("is_signed"), np.zeros(0, bool))

    def _rates(self, z: Array) -> tuple[Array, Array, float]:
        x, self._parameter[:] = z[None, :-1], z[-1]
        jacobians = Jacobians.at(self._system, x)
        units = self.span.typical
        by_states = jacobians.slopes[0] * units[:, None] / units
        slopes = np.column_stack([by_states, self._system.parameter_slopes(x)[0, 0]])
        return jacobians.changes[0], slopes, float(np.abs(jacobians.matrices).max())
