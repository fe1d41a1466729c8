"""The long term of some runs of a graph that share their timetable and their period."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.graphs import (
    GraphRuns,
    Inputs,
    Linearised,
    Moments,
    declared_sizes,
    graph_equilibria,
    graph_futures,
    root_derivatives,
    starts,
    total_weights,
)
from fastfish_kernels.integrate import Status
from fastfish_kernels.longrun import Equilibria, Futures, Roots, Stability

from ..._model.graph import Binding
from ..ends import once
from .choice import has_thresholds
from .timetable import Timetable

# An equilibrium under seasons has an error of about this tolerance. Without them, runs only need the next.
_SEASONAL_RTOL = 1e-11
_RTOL = 1e-7
# An output repeats with the seasons if it is the same, to this share, at each of the later periods.
_REPEATS = 1e-7
_LATER_PERIODS = (1, 1009)


class GraphLongRun:
    """`runs` have ended well, at the `span`, and have no accumulators."""

    def __init__(self, binding: Binding, runs: GraphRuns, timetable: Timetable, span: float, period: float) -> None:
        spec = timetable.spec
        self._binding = binding
        self._timetable = timetable
        self._period = period
        self.computed: dict[str, Any] = {}
        is_map = bool(spec.time_step) or not spec.autonomous
        self._origin = math.ceil(span / period - 1e-9) * period if is_map else span
        rtol = min(runs.settings.rtol, _SEASONAL_RTOL if is_map else _RTOL)
        runs.settings = replace(runs.settings, rtol=rtol, stride=1.0)
        runs.memory.steps[:] = 0.0
        runs.advance(timetable.between(span, self._origin), np.empty(0, int))
        self._initial = np.broadcast_to(starts(runs.inputs)[0][..., 0], runs.states.shape[:2]).T
        units = declared_sizes(runs.inputs.network, self._initial, runs.states[..., 0].T)
        self.system = Linearised(runs, timetable.between(self._origin, self._origin + period), is_map, units)

    def _can_catch(self) -> bool:
        has_conditions = any(event.when for event in self._timetable.spec.dynamic_events)
        return has_conditions or has_thresholds(self._binding)

    @once
    def futures(self) -> Futures:
        return graph_futures(self.system, self._initial.T, self._can_catch())

    def _at_equilibrium(self) -> Linearised:
        x = self.futures().equilibria.x.T
        return replace(self.system, units=declared_sizes(self.system.network, self._initial, x))

    def derivatives(self) -> Array:
        """Returns those of the equilibria, by state, point and parameter."""
        found: Equilibria = self.futures().equilibria
        n, count = found.x.shape
        inputs = self.system.runs.inputs.by_each_parameter()
        of_starts = np.broadcast_to(starts(inputs)[0][n:], (n, *inputs.shape)).transpose(1, 2, 0)
        derivatives = np.full((count, inputs.shape[1], n), np.nan)
        some = np.flatnonzero(found.stability <= Stability.UNSTABLE)
        with np.errstate(all="ignore"):
            derivatives[some] = root_derivatives(self._at_equilibrium().take(some), found.x.T[some], of_starts[some])
        return derivatives.transpose(2, 0, 1)

    def _one_moment(self, periods: int) -> Moments:
        moment = self.system.cycle.take(np.zeros(1, int))
        moment.start = moment.stop = moment.stop + periods * self._period
        moment.is_read[0], moment.is_saved[0] = False, True
        return moment

    def values_at(self, inputs: Inputs, x: Array, rows: Array, periods: int = 0) -> Array:
        """Returns some rows at the states `x`, by row and run, and then any derivatives."""
        runs = GraphRuns.start(inputs, self.system.runs.settings, 0.0)
        runs.states = x
        return runs.advance(self._one_moment(periods), rows)[1][0]

    def outputs(self, rows: Array, derivatives: Array | None) -> Array:
        """Returns the outputs at the equilibria, by block, row and point. One that does not repeat has no value."""
        x = self.futures().equilibria.x[..., None]
        inputs = self.system.runs.inputs
        values = self.values_at(inputs, x, rows)
        blocks = values
        if derivatives is not None:
            moved = np.concatenate([np.broadcast_to(x, derivatives.shape), derivatives])
            blocks = np.concatenate(
                [values, self.values_at(inputs.by_each_parameter(), moved, rows)[len(rows) :]], axis=2
            )
        for periods in () if self._timetable.spec.autonomous else _LATER_PERIODS:
            noise = 1e-9 * np.abs(np.nan_to_num(x)).max(axis=0)
            blocks[~np.isclose(self.values_at(inputs, x, rows, periods), values, _REPEATS, noise)[..., 0]] = np.nan
        blocks[:, np.isnan(x[0, :, 0])] = np.nan
        return blocks.transpose(2, 0, 1)

    def search(self, reached: Array, effort: int) -> Roots:
        return graph_equilibria(self.system, self._initial, reached.T, effort)

    def conserved_totals(self) -> list[tuple[Array, float]]:
        """Returns the weights of each total that the first run keeps, and its value."""
        return [
            (weights, float(weights @ self._initial[0]))
            for weights in total_weights(self.system.take(np.zeros(1, int)))
        ]

    def mean_gains(self, inputs: Inputs) -> Array:
        """Returns what each accumulator gains in a unit of time at the equilibria, by element and point.

        `inputs` are those of the same points with their accumulators. A gain that does not repeat is NaN.
        """
        is_dynamic = inputs.network.by_element("is_dynamic")
        x = np.zeros((len(is_dynamic), *inputs.shape))
        x[is_dynamic] = self.futures().equilibria.x[..., None]
        if not self.system.is_map:
            return self.values_at(inputs, x, inputs.network.of_states("change")[~is_dynamic])[..., 0]
        gains = []
        for first in self._origin + self._period * np.arange(1 if self._timetable.spec.autonomous else 2):
            runs = GraphRuns.start(inputs, self.system.runs.settings, 0.0)
            runs.states = x.copy()
            runs.memory.held[:] = self.system.runs.memory.held
            runs.advance(self._timetable.between(first, first + self._period), np.empty(0, int))
            gains.append(np.where(runs.status == Status.OK, runs.states[~is_dynamic, :, 0], np.nan) / self._period)
        return np.where(np.isclose(gains[0], gains[-1], _REPEATS, 0), gains[0], np.nan)
