"""One batch of points of a graph. It answers the analyses as `Batch` does."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastfish_kernels import Array, Column, joined, stack
from fastfish_kernels.graphs import GraphProblem, GraphRuns, Moments, starts, yearly_attractors
from fastfish_kernels.integrate import CHECKPOINTS, Status, checked
from fastfish_kernels.longrun import Attractors, Behaviour, Futures, Roots, of_failures

from ..._model.graph import binding_of
from ..._model.spec import Spec
from ..ends import Ends, by_name, n_elements, once
from ..request import Request
from .forcing import forcing_of
from .long_run import GraphLongRun
from .network import inputs_of, rows_of
from .timetable import Timetable, lasting_periods, timetables


class GraphBatch:
    def __init__(
        self, spec: Spec, request: Request, given: Mapping[str, Column], count: int, start: Array | None = None
    ) -> None:
        self.spec = spec
        self.request = request
        self.options = request.options
        self.settings = request.settings
        self.given = given
        self.count = count
        self.wrt = request.options.sensitivity
        self.binding = binding_of(spec, given, self.wrt)
        self.inputs = replace(inputs_of(self.binding, given, (count, 1)), start=start)
        self.computed: dict[str, Any] = {}
        self.needs_more_care = np.zeros(count, bool)
        self._groups = list(timetables(self.binding, given, count, self.settings.span))

    @property
    def valid(self) -> Array:
        is_valid = np.broadcast_to(starts(self.inputs)[1][:, 0], self.count).copy()
        for points, timetable in self._groups:
            is_valid[points] &= not timetable.problem
        return is_valid

    def starts(self) -> Array:
        initial = starts(self.inputs.without_accumulators())[0][..., 0]
        return np.broadcast_to(initial, (len(initial), self.count))

    def rows(self, names: Iterable[str]) -> Array:
        return rows_of(self.binding.graph, list(names))

    @once
    def _parameter_sizes(self) -> Array:
        """Returns the size of each parameter that is differentiated by, at each point; or 1 where it is zero."""
        largest = [np.abs(self.binding.at(self.rows([name]), self.given)).max(axis=0) for name in self.wrt]
        sizes = stack(largest or [1.0], self.count)
        return np.where(sizes > 0, sizes, 1.0)

    def _moments(self, timetable: Timetable, asked: Array) -> tuple[Moments, Array, Array]:
        """Returns the moments of the runs, and which of the saved ones are those asked for and the checkpoints."""
        span, step = self.settings.span, self.spec.time_step
        checkpoints = span * CHECKPOINTS if self.settings.accuracy else np.empty(0)
        checkpoints = np.unique(checkpoints // step) * step if step else checkpoints
        times = np.unique([0.0, *asked, *checkpoints, span])
        moments, which = timetable.moments(times)
        return moments, which[np.searchsorted(times, asked)], which[np.searchsorted(times, checkpoints)]

    @once
    def _solved(self) -> tuple[Ends, Array, list[GraphRuns]]:
        """Returns the ends; whether each limit holds, by limit, time and point; and the runs of each group."""
        spec = self.spec
        span = self.settings.span
        asked = np.array([span]) if self.request.times is None else self.request.times
        saved = self.rows([*spec.states, *spec.outputs, *(f"limit {name}" for name in spec.limits)])
        inputs = self.inputs.by_each_parameter() if self.wrt else self.inputs
        values = np.empty((1 + len(self.wrt), len(saved), len(asked), self.count))
        accuracy, status = np.empty((2, self.count), np.int8)
        t_stop = np.empty(self.count)
        reached = np.empty((len(values), len(spec.limits), self.count))
        ran_out = np.empty((inputs.network.n_states, self.count), bool)
        all_runs = []
        for points, timetable in self._groups:
            settings = replace(self.settings, max_step=min(self.settings.max_step, 2 * timetable.longest_step(span)))
            moments = self._moments(timetable, asked)
            problem = GraphProblem(inputs, *moments, saved, not timetable.problem, self._parameter_sizes())
            solution = checked(problem.take(points), settings)
            all_runs.append(runs := solution.runs)
            values[..., points] = solution.values[: len(values) * len(saved)].reshape(*values.shape[:3], -1)
            accuracy[points], status[points], t_stop[points] = solution.accuracy, runs.status, spec.t_start + runs.t
            ran_out[:, points] = runs.ran_out()[..., 0]
            first = runs.memory.reached[..., 0]
            # A yearly model reaches a limit at a whole step, which no small change moves.
            reached[..., points] = np.where(np.isfinite(first), 0.0, np.nan)
            reached[0][:, points] += first
        values, limits = np.split(values, [len(saved) - len(spec.limits)], axis=1)
        ends = Ends(
            values[:, :, 0] if self.request.times is None else values, accuracy, reached, status, t_stop, ran_out
        )
        return ends, limits[0], all_runs

    def ends(self) -> Ends:
        return self._solved()[0]

    def limits_held(self) -> Array:
        return self._solved()[1]

    def _long_run_of(self, points: Array, runs: GraphRuns, timetable: Timetable, period: float) -> GraphLongRun:
        return GraphLongRun(
            self.binding, runs.without_accumulators().copy(points), timetable, self.settings.span, period
        )

    @once
    def _long_runs(self) -> list[tuple[Array, GraphLongRun]]:
        """Returns the points that are followed, in groups: they ran well, and any forcing repeats."""
        periods = lasting_periods(self.binding, self.given, self.count, self.settings.span)
        periods[self.ends().status != Status.OK] = np.nan
        found = []
        for (points, timetable), runs in zip(self._groups, self._solved()[2]):
            for period in np.unique(periods[points][np.isfinite(periods[points])]).tolist():
                some = np.flatnonzero(periods[points] == period)
                found.append((points[some], self._long_run_of(some, runs, timetable, period)))
        return found

    @once
    def futures(self) -> Futures:
        futures = Futures.unknown(n_elements(self.spec, self.spec.dynamic), 0, self.count)
        futures.settles[:] = of_failures(self.ends().status)
        for points, long_run in self._long_runs():
            futures.put(points, long_run.futures())
        return futures

    @once
    def steady_values(self) -> list[dict[str, Array]]:
        """Returns what `Batch.steady_values` does."""
        spec = self.spec
        if not spec.dynamic:
            return [{}] * (1 + len(self.wrt))
        names = spec.steady_outputs if spec.autonomous else spec.bounded_outputs
        x = self.futures().equilibria.x
        values = np.full((1 + len(self.wrt), len(x) + len(rows := self.rows(names)), self.count), np.nan)
        values[0, : len(x)] = x
        for points, long_run in self._long_runs():
            derivatives = long_run.derivatives() if self.wrt else None
            values[:, len(x) :, points] = long_run.outputs(rows, derivatives)
            if derivatives is not None:
                values[1:, : len(x), points] = derivatives.transpose(2, 0, 1)
        for block, name in enumerate(() if spec.autonomous else self.wrt, 1):
            if forcing_of(self.binding).period_moves(name):
                values[block] = np.nan
        return [by_name(spec, spec.dynamic + names, block) for block in values]

    def mean_gains(self) -> Array:
        """Returns what each accumulator gains in a unit of time at the equilibrium, by element and point."""
        gains = np.full((int((~self.inputs.network.by_element("is_dynamic")).sum()), self.count), np.nan)
        for points, long_run in self._long_runs():
            gains[:, points] = long_run.mean_gains(self.inputs.take(points))
        return gains

    def attractors(self) -> Attractors:
        """Returns what the runs of a yearly model do over their second half."""
        outputs = self.rows(self.spec.bounded_outputs)
        inputs = self.inputs.without_accumulators()
        parts = []
        for points, timetable in self._groups:
            steps = timetable.between(0.0, self.settings.span)
            steps.fires[0] = True
            steady = self.futures().equilibria.take(points)
            parts.append(
                yearly_attractors(inputs.take(points), self.settings, steps, outputs, steady, not self.spec.autonomous)
            )
        order = np.argsort(np.concatenate([points for points, _ in self._groups]))
        found = Attractors(*(joined(arrays)[..., order] for arrays in zip(*(vars(part).values() for part in parts))))
        for values in vars(found).values():
            values[..., ~self.valid] = Behaviour.UNDECIDED if values is found.behaviour else np.nan
        return found

    def from_the_start(self) -> GraphLongRun:
        """Returns the long term of all points of a model without seasons, as seen from their starts."""
        span = self.settings.span
        runs = GraphRuns.start(self.inputs, self.settings, self.spec.t_start).without_accumulators()
        return GraphLongRun(self.binding, runs, self._groups[0][1], 0.0, self.spec.time_step or span / 16)

    def outputs_at(self, roots: Roots) -> Array:
        long_run = self.from_the_start()
        inputs = long_run.system.runs.inputs.take(roots.owner)
        return long_run.values_at(inputs, roots.x[..., None].copy(), self.rows(self.spec.steady_outputs))[..., 0]

    def conserved_totals(self) -> list[tuple[Array, float]]:
        return self.from_the_start().conserved_totals()

    def search(self, effort: int = 1) -> tuple[Roots, Array]:
        """Returns all equilibria of the valid points; and by point, whether that was cut short."""
        roots = self.from_the_start().search(self.futures().equilibria.x, effort)
        return roots.take(np.flatnonzero(self.valid[roots.owner])), np.zeros(self.count, bool)
