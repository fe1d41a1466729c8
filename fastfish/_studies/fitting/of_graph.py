"""The likelihood of a model that runs as a graph."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.graphs import GraphRuns, likelihoods_of
from fastfish_kernels.integrate import Settings, Status

from ..._engine.ends import n_elements
from ..._engine.graph.network import inputs_of, rows_of
from ..._engine.graph.timetable import timetables
from ..._model.graph import binding_of
from .likelihood import Evaluated, ObservedModel


class GraphModel(ObservedModel):
    def _sizes(self, derivatives: bool) -> tuple[int, int]:
        blocks = 2 * len(self.ranges) if derivatives else 1
        stored = len(self.data.times) * (len(self.spec.observed) + len(self.derived))
        return blocks * n_elements(self.spec, self.spec.states), blocks * stored

    def _saved(
        self, x: Array, names: Sequence[str], times: Array, derivatives: bool, settings: Settings
    ) -> tuple[Array, Array, Array]:
        """Returns the values by block, name, time and run; the status of each run; and its steps."""
        given = self.given(x)
        # One binding serves runs with derivatives and without.
        binding = binding_of(self.spec, given, self.ranges.names)
        inputs = inputs_of(binding, given, (len(x), 1))
        inputs = inputs.by_each_parameter() if derivatives else inputs
        values = np.empty((1 + derivatives * len(self.ranges), len(names), len(times), len(x)))
        status, steps = np.empty(len(x), np.int8), np.empty(len(x))
        for points, timetable in timetables(binding, given, len(x), self.data.span):
            moments, which = timetable.moments(times)
            runs = GraphRuns.start(
                inputs.take(points),
                replace(settings, max_step=2 * timetable.longest_step(self.data.span)),
                self.spec.t_start,
                not timetable.problem,
            )
            values[..., points] = runs.saved_in_blocks(moments, rows_of(binding.graph, names))[:, :, which]
            status[points] = runs.status
            steps[points] = len(moments) if self.spec.time_step else runs.steps
        return values, status, steps

    def _run(self, x: Array, derivatives: bool, settings: Settings, n_times: int | None) -> Evaluated:
        observed = list(self.spec.observed)
        values, status, steps = self._saved(
            x, [*observed, *self.derived], self.data.times[:n_times], derivatives, settings
        )
        with np.errstate(all="ignore"):
            nll, gradient, information = likelihoods_of(values[:, : len(observed)], self.data)
        nll[(status != Status.OK) | ~np.isfinite(nll)] = np.inf
        return Evaluated(nll, gradient, information, values[:, len(observed) :, -1], status, steps)

    def expected(self, u: Array, times: Array, settings: Settings) -> list[Array]:
        settings = replace(settings, max_steps=settings.max_steps + len(times))
        values = self._saved(self.ranges.values(u), list(self.spec.observed), times, False, settings)[0][0]
        return [values[rows] for rows in self.data.argument_rows]

    def paths(self, u: Array, times: Array, settings: Settings) -> Array:
        settings = replace(settings, max_steps=settings.max_steps + len(times))
        return self._saved(self.ranges.values(u), self.path_names, times, False, settings)[0][0]
