"""One batch of points of a model that runs as a graph."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array, Column, Mask, stack
from fastfish_kernels.graphs import (
    GraphDynamics,
    GraphProblem,
    GraphRuns,
    RunParameters,
    graph_attractors,
    graph_futures,
    starts,
)
from fastfish_kernels.integrate import CHECKPOINTS, Accuracy, Settings, Status, checked
from fastfish_kernels.longrun import Attractors, Settles

from ..._errors import InputError
from ..._model.graph import binding_of, check_delays
from ..._model.spec import Spec
from ..._options.table import Options
from ..batch import REPEATS, Batch, Changes, ChangesAlong, LongRun
from ..ends import Ends, once
from ..request import Request
from .abilities import has_thresholds
from .forcing import forcing_of
from .network import inputs_of, rows_of
from .timetable import Timetable, lasting_periods, moment_at, timetables

# A batch should have about so many values, and enough points to fill the lanes, but need not have more than the last.
_LEAST_VALUES = 20_000
_LANES = 32
_ENOUGH_POINTS = 1280
# A run of more steps than this is stiff or slides along a threshold, and is better off with an implicit method.
_STEPS_BEFORE_HANDING_OVER = 100_000
# With delays, each value is taken to have so many numbers of history.
_HISTORY_VALUES = 300

_NOTHING = np.empty(0, int)


class GraphBatch(Batch):
    def __init__(
        self, spec: Spec, request: Request, given: Mapping[str, Column], count: int, start: Array | None = None
    ) -> None:
        super().__init__(spec, request, given, count, start)
        self.binding = binding_of(spec, given, self.wrt)
        self.inputs = replace(inputs_of(self.binding, given, (count, 1)), start=start)
        self._groups = list(timetables(self.binding, given, count, self.settings.span, self.settings.max_step))

    @staticmethod
    def needs(spec: Spec, options: Options, n_values: int) -> tuple[int, int]:
        """It holds the times of two runs while it compares them, and makes its Jacobians a few at a time."""
        n_times = len(CHECKPOINTS) * (not options.replicates) + (0 if options.times is None else len(options.times))
        return (10 + 4 * n_times + _HISTORY_VALUES * spec.has_delays) * n_values, min(
            max(_LEAST_VALUES // n_values, _LANES), _ENOUGH_POINTS
        )

    @staticmethod
    def check_times(spec: Spec, given: Mapping[str, Column], count: int, span: float) -> None:
        check_delays(binding_of(spec, given), given)
        for _, timetable in timetables(binding_of(spec, given), given, count, span):
            if timetable.problem:
                raise InputError(timetable.problem)

    @property
    def valid(self) -> Array:  # type: ignore[override]
        is_valid = np.broadcast_to(starts(self.inputs)[1][:, 0], self.count).copy()
        for points, timetable in self._groups:
            is_valid[points] &= not timetable.problem
        return is_valid

    def starts(self, with_derivatives: bool = False) -> Array:
        inputs = self.inputs.without_accumulators()
        n, inputs = inputs.network.n_states, inputs.by_each_parameter() if with_derivatives else inputs
        values = np.broadcast_to(starts(inputs)[0][-n:], (n, *inputs.shape))
        return values.transpose(2, 0, 1) if with_derivatives else values[..., 0]

    def _rows(self, names: Iterable[str]) -> Array:
        return rows_of(self.binding.graph, list(names))

    def _inputs_with_derivatives(self) -> RunParameters:
        return self.inputs.by_each_parameter() if self.wrt else self.inputs

    def _settings(self, timetable: Timetable) -> Settings:
        longest = 2 * timetable.longest_step(self.settings.span)
        settings = replace(self.settings, max_step=min(self.settings.max_step, longest))
        most = _STEPS_BEFORE_HANDING_OVER if self.request.hands_over else settings.max_steps
        return replace(settings, max_steps=min(settings.max_steps, most))

    def _hand_over(self, is_unfinished: Mask, points: Array | slice = slice(None)) -> None:
        self.needs_more_care[points] |= is_unfinished & self.request.hands_over

    def _problem(self, timetable: Timetable, asked: Array, saved: Array) -> GraphProblem:
        span, step = self.settings.span, self.spec.time_step
        checkpoints = span * CHECKPOINTS if self.settings.accuracy else np.empty(0)
        checkpoints = np.unique(checkpoints // step) * step if step else checkpoints
        moments, which = timetable.moments(times := np.unique([0.0, *asked, *checkpoints, span]))
        places = which[np.searchsorted(times, asked)], which[np.searchsorted(times, checkpoints)]
        largest = [np.abs(self.binding.at(self._rows([name]), self.given)).max(axis=0) for name in self.wrt]
        sizes = stack(largest or [1.0], self.count)
        inputs = self._inputs_with_derivatives()
        return GraphProblem(inputs, moments, *places, saved, not timetable.problem, np.where(sizes > 0, sizes, 1.0))

    @once
    def _solved(self) -> tuple[Ends, list[GraphRuns]]:
        """Returns the ends, and the runs of each group."""
        spec, count = self.spec, self.count
        asked = np.array([self.settings.span]) if self.request.times is None else self.request.times
        saved = self._rows([*spec.states, *spec.outputs])
        values = np.empty((1 + len(self.wrt), len(saved), len(asked), count))
        reached = np.empty((len(values), len(spec.limits), count))
        ran_out = np.empty((self.inputs.network.n_states, count), bool)
        (accuracy, status), t_stop, all_runs = np.empty((2, count), np.int8), np.empty(count), []
        for points, timetable in self._groups:
            solution = checked(self._problem(timetable, asked, saved).take(points), self._settings(timetable))
            all_runs.append(runs := solution.runs)
            values[..., points] = solution.values[: len(values) * len(saved)].reshape(*values.shape[:3], -1)
            accuracy[points], status[points], t_stop[points] = solution.accuracy, runs.status, spec.t_start + runs.t
            may_lack_steps = (solution.accuracy == Accuracy.MISSED) & (runs.steps > _STEPS_BEFORE_HANDING_OVER / 20)
            self._hand_over((runs.status == Status.STEP_LIMIT) | may_lack_steps, points)
            ran_out[:, points], first = runs.ran_out()[..., 0], runs.memory.reached[..., 0]
            # A yearly model reaches a limit at a whole step, which no small change moves.
            reached[..., points] = np.where(np.isfinite(first), 0.0, np.nan)
            reached[0][:, points] += first
        values = values[:, :, 0] if self.request.times is None else values
        return Ends(values, accuracy, reached, status, t_stop, ran_out), all_runs

    def ends(self) -> Ends:
        return self._solved()[0]

    def saved(self, names: Sequence[str], times: Array) -> tuple[Array, Array, Array]:
        inputs, rows = self._inputs_with_derivatives(), self._rows(names)
        # In memory these lie as the runs give them, since many derivatives are slow to reorder.
        values = np.empty((len(times), len(rows), self.count, 1 + len(self.wrt))).transpose(3, 1, 0, 2)
        status, steps = np.empty(self.count, np.int8), np.empty(self.count)
        for points, timetable in self._groups:
            moments, which = timetable.moments(times)
            start = self.spec.t_start, not timetable.problem
            runs = GraphRuns.start(inputs.take(points), self._settings(timetable), *start)
            values[..., points] = runs.saved_in_blocks(moments, rows)[:, :, which]
            status[points], steps[points] = runs.status, len(moments) if self.spec.time_step else runs.steps
        return values, status, steps

    def values_at(
        self, names: Sequence[str], states: Sequence[str], t: Column, x: Array, points: Array, shares: Array | None
    ) -> Array:
        inputs = (
            (self.inputs.without_accumulators() if states == self.spec.dynamic else self.inputs).take(points).at_rest()
        )
        runs = GraphRuns.start(inputs.by_each_parameter() if len(x) > 1 else inputs, self.settings, 0.0)
        blocks = [x[:1].repeat(runs.inputs.shape[1], axis=0), x[1:]][: len(x)]
        runs.states = np.concatenate(blocks, axis=1).transpose(1, 2, 0)
        runs.memory.status[:] = Status.OK
        return runs.saved_in_blocks(moment_at(self.spec, float(t)), self._rows(names))[:, :, 0]

    def _dynamics_of(self, runs: GraphRuns, timetable: Timetable, period: float) -> GraphDynamics:
        can_catch = any(event.when for event in self.spec.dynamic_events) or has_thresholds(self.binding)
        return GraphDynamics(runs, timetable.between, period, can_catch)

    def dynamics(self) -> GraphDynamics:
        runs = GraphRuns.start(self.inputs, self.settings, self.spec.t_start).without_accumulators()
        return self._dynamics_of(runs, self._groups[0][1], self.spec.time_step or 0.0)

    def _by_period(self, after: float, otherwise: float) -> Iterator[tuple[int, Array, float]]:
        """Yields the number of each group of points, with those of them that have each of the `lasting_periods`."""
        periods = np.nan_to_num(lasting_periods(self.binding, self.given, self.count, after, otherwise), nan=-1.0)
        for k, (points, _) in enumerate(self._groups):
            for period in np.unique(periods[points]).tolist():
                yield k, np.flatnonzero(periods[points] == period), np.nan if period < 0 else period

    @once
    def long_runs(self) -> list[LongRun]:
        span, found = self.settings.span, list[LongRun]()
        if self.spec.has_delays and not self.spec.autonomous:  # a state that repeats would need its whole past
            return found
        for k, at, period in self._by_period(span, 0.0 if self.spec.autonomous else span / 16):
            if not np.isnan(period):
                (points, timetable), runs = self._groups[k], self._solved()[1][k].without_accumulators().copy(at)
                dynamics = self._dynamics_of(runs, timetable, period)
                found.append(LongRun(points[at], dynamics, futures := graph_futures(dynamics)))
                self._hand_over(
                    futures.settles == Settles.UNDECIDED if has_thresholds(self.binding) else False, points[at]
                )
        return found

    def stretching(self) -> Array:
        moves = [not self.spec.autonomous and forcing_of(self.binding).period_moves(name) for name in self.wrt]
        self._hand_over(any(moves))
        return np.where(moves, np.nan, 0.0)[:, None].repeat(self.count, axis=1)

    def attractors(self) -> Attractors:
        spec, inputs = self.spec, self.inputs.without_accumulators().along(1)
        outputs, steady = self._rows(spec.bounded_outputs), self.futures().equilibria
        found = Attractors.unknown(len(steady.x) + len(outputs), self.count)
        for k, at, forcing in self._by_period(self.settings.span / 2, 0.0):
            points, timetable = self._groups[k][0][at], self._groups[k][1]
            ran_well = self.ends().status[points, None] == Status.OK
            runs = GraphRuns.start(inputs.take(points), self._settings(timetable), spec.t_start, ran_well)
            runs.advance(timetable.moments(np.zeros(1))[0], _NOTHING)
            clock = spec.time_step or 0.0, forcing, not spec.autonomous
            with np.errstate(all="ignore"):
                found.put(points, graph_attractors(runs, timetable.between, outputs, steady.take(points), *clock))
        self._hand_over(np.isnan(found.lyapunov) & (self.ends().status == Status.OK))
        return found

    def changes_along(self, names: Sequence[str], units: Array, on: Mask) -> ChangesAlong:
        products, varied = self.dynamics().products.take(np.zeros(1, int)), list(self.binding.varied)
        is_map, is_signed = products.is_map, products.network.by_element("is_signed")[:, None]

        def at(x: Array, p: Array, offsets: Array | None = None) -> Changes:
            given = p[[names.index(name) for name in varied], :, None]
            inputs = replace(products.inputs, shape=(x.shape[1], 1), given=given)
            sizes = np.where((np.abs(x) > 1e-250) & ~is_signed, np.abs(x), np.maximum(units[:, None], np.abs(x)))
            image, slopes = replace(products, inputs=inputs).delayed_jacobians(x, sizes, offsets)
            terms = np.abs(slopes.present) + np.abs(slopes.earlier).sum(axis=0)
            return Changes(image - is_map * x, slopes, (terms * (units / units[:, None])[..., None]).max(axis=(0, 1)))

        return at

    def mean_gains(self) -> Array:
        """Returns what each accumulator gains in a unit of time at the equilibrium; NaN if that does not repeat."""
        is_dynamic = self.inputs.network.by_element("is_dynamic")
        gains = np.full((int((~is_dynamic).sum()), self.count), np.nan)
        for points, dynamics, futures in self.long_runs():
            assert isinstance(dynamics, GraphDynamics)
            turns = range(1 if self.spec.autonomous else 2)
            first, *later = (dynamics.gains(self.inputs.take(points), futures.equilibria.x, turn) for turn in turns)
            gains[:, points] = np.where(np.isclose(first, later or first, REPEATS, 0), first, np.nan)
        return gains
