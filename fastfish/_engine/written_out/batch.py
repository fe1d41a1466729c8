"""One batch of points of a model that is written out."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array, Column, Mask, take
from fastfish_kernels.integrate import (
    Accuracy,
    Coordinate,
    Data,
    Equations,
    Layout,
    Problem,
    Route,
    Solution,
    Status,
    common_path_serves,
    likelihoods_in_lanes,
    paired_route,
    possible_routes,
    prepare_runs,
    solve,
)
from fastfish_kernels.longrun import (
    Attractors,
    DelayedJacobians,
    SeasonalDynamics,
    SteadyDynamics,
    prepare_futures,
    repeating_period,
    written_out_attractors,
    written_out_futures,
)

from ..._model.formula import reading
from ..._model.maps import is_map_of_events
from ..._model.parameters import behind, can_run, dependents, resolve, starts
from ..._model.spec import Spec
from ..._model.written_out import written_out
from ..._options.table import Options
from ..._symbolic.system import system_of
from ..batch import Batch, Changes, ChangesAlong, Likelihoods, LongRun
from ..ends import Ends, n_elements, once
from ..request import Request
from .outputs import WrittenOutputs
from .slopes import WrittenOutSlopes

# The start of a limit's clock: negative, and too small to count as its peak.
_NOT_YET = -1e-300
# A smaller batch costs more to set up than to compute.
_LEAST_POINTS = 256
# A run that has turned implicit after more steps than this is stiff. With fewer, it has only come to rest.
_STIFF_STEPS = 500
# The common path is taken if it is expected to finish this share of the runs.
_COMMON_SHARE = 0.7
# It allows each loop this many times the steps of the longest common run of a sample, and at least `_STIFF_STEPS`.
_MARGIN = 2
# Two fixed steps are offered if this share of the runs come to rest.
_RESTING = 0.5


@functools.lru_cache(maxsize=64)
def _needed(model: Spec, names: tuple[str, ...], given: tuple[str, ...]) -> tuple[tuple[str, ...], set[str]]:
    """Returns the states that a run for these formulas needs, and all that those depend on."""
    formulas = [model.observed.get(name) or reading(name) for name in names]
    read = behind(model, formulas, given)
    states = tuple(name for name in model.states if name in model.dynamic or name in read) or (*model.states,)[:1]
    formulas = [f for x in states for f in (model.states[x].formula, reading(f"{x}_initial"))]
    return states, behind(model, formulas + [f for event in model.events.values() for f in event.formulas], given)


class WrittenOutBatch(Batch):
    """`spec` is as declared, and `model` its twin without indices."""

    def __init__(
        self, spec: Spec, request: Request, given: Mapping[str, Column], count: int, start: Array | None = None
    ) -> None:
        super().__init__(spec, request, given, count, start)
        self.model = model = written_out(spec, given, self.wrt)
        self.system = system_of(model)
        values = resolve(model, given)
        rows = zip(model.states, () if start is None else start)
        chosen = {f"{name}_initial": row for name, row in rows if not np.isnan(row).all()}
        self._with_starts = values | chosen
        if chosen:  # the equations take the sign and the scale of a state from its start
            formulas = [state.formula for state in model.states.values()]
            read = behind(model, formulas + [f for event in model.events.values() for f in event.formulas], values)
            values |= {name: row for name, row in chosen.items() if name not in read}
        self.p = list(values.values())
        self.dependents = dependents(model, given) if self.wrt else ()
        self._slopes = WrittenOutSlopes(model, self.wrt, self.dependents, self.p, count)
        self.valid = np.broadcast_to(can_run(model, values, self.settings.span), count)

    @staticmethod
    def needs(spec: Spec, options: Options, n_values: int) -> tuple[int, int]:
        n_times = 0 if options.times is None else len(options.times)
        return (6 + n_times) * n_values + n_elements(spec, spec.dynamic) ** 2 // 4, _LEAST_POINTS

    def _start_tangents(self, states: Sequence[str], wrt: tuple[str, ...]) -> Array:
        tangents = self.system.start_tangents(wrt, self.dependents).evaluate(0.0, np.empty((0, self.count)), self.p)
        return tangents.reshape(len(wrt), -1, self.count)[:, [name in states for name in self.model.states]]

    def starts(self, with_derivatives: bool = False) -> Array:
        if with_derivatives:
            return self._start_tangents(self.model.dynamic, self.wrt)
        return starts(self._with_starts, self.model.dynamic, self.count)

    def _outputs(self, names: Sequence[str], states: tuple[str, ...], wrt: tuple[str, ...]) -> WrittenOutputs:
        elements = tuple(self.spec.names.all_elements(names))
        return WrittenOutputs(self.model, elements, states, wrt, self.dependents * bool(wrt))

    def _problem(
        self, states: tuple[str, ...], wrt: tuple[str, ...], outputs: WrittenOutputs | None
    ) -> tuple[Problem, Mask]:
        """Returns the runs of these states and clocks; and by parameter and point, whether its derivatives exist."""
        equations = self.system.equations(states, wrt, self.dependents)
        flow, followed = equations.flow(), [name for name in states if name in self.model.states]
        initial = np.zeros((flow.layout.size, self.count))
        initial[flow.layout.model_states] = starts(self._with_starts, followed, self.count)
        initial[flow.layout.clocks] = _NOT_YET
        tangents = flow.layout.in_blocks(initial)[1:]
        is_defined = np.ones((0, self.count), bool)
        if wrt:
            tangents[:, flow.layout.model_states] = self._start_tangents(followed, wrt)
            is_absent = ((initial == 0) & flow.is_of_kind(Coordinate.LOG))[flow.layout.states]
            is_defined = (np.isfinite(tangents) & ~(is_absent & (tangents != 0))).all(axis=1)
            np.copyto(tangents, 0.0, where=~is_defined[:, None])
        return Problem(equations, self.p, initial, self.request.times, outputs, self.valid), is_defined

    @once
    def _whole_problem(self) -> tuple[Problem, Mask]:
        states = (*self.model.states, *self.model.clocks)
        has_outputs = self.spec.outputs and not self.settings.route.is_for_labels
        outputs = self._outputs(list(self.spec.outputs), states, self.wrt) if has_outputs else None
        return self._problem(states, self.wrt, outputs)

    def problem(self) -> Problem:
        return self._whole_problem()[0]

    @once
    def solution(self) -> Solution:
        return solve(self.problem(), self.settings)

    @once
    def ends(self) -> Ends:
        (problem, is_defined), solution = self._whole_problem(), self.solution()
        layout, runs = problem.equations.flow().layout, solution.runs
        self.needs_more_care |= (solution.accuracy == Accuracy.MISSED) & self.settings.route.is_for_labels
        values, reached = solution.values[None], np.empty((1 + layout.n_directions, 0, self.count))
        if layout.n_directions or layout.n_clocks:
            of_rows, of_outputs = np.split(solution.values, [layout.size])
            of_outputs = Layout(len(self.model.outputs), len(self.wrt)).in_blocks(of_outputs)
            values = np.concatenate([layout.in_blocks(of_rows)[:, layout.model_states], of_outputs], axis=1)
            np.copyto(values[1:], np.nan, where=~is_defined[:, None, None])
        if layout.n_clocks:  # they are read from the runs themselves, since one may pass a limit before it fails
            clocks = layout.in_blocks(runs.values())[:, layout.clocks]
            reached = np.where((clocks[0] >= 0) & np.vstack([self.valid, is_defined])[:, None], clocks, np.nan)
            reached[0] += self.model.t_start
        about_runs = runs.status, runs.t + self.model.t_start, runs.ran_out()[layout.model_states], runs.operations
        return Ends(values[:, :, 0] if problem.times is None else values, solution.accuracy, reached, *about_runs)

    def saved(self, names: Sequence[str], times: Array) -> tuple[Array, Array, Array]:
        states = _needed(self.model, tuple(names), tuple(self.given))[0]
        problem = replace(self._problem(states, self.wrt, self._outputs(names, states, self.wrt))[0], times=times)
        solution = solve(problem, replace(self.settings, span=times[-1] or self.settings.span))
        values = solution.values[len(problem.initial) :].reshape(1 + len(self.wrt), -1, len(times), self.count)
        return values, solution.runs.status, solution.runs.steps

    def likelihoods(self, data: Data, derived: Sequence[str], scales: Array, n_times: int | None) -> Likelihoods:
        """The runs sum them as they go, unless an expected value jumps where a run may slide."""
        observed = tuple(self.spec.observed)
        if self.system.thresholds() and not all(self.system.smooth_outputs()[name] for name in observed):
            return super().likelihoods(data, derived, scales, n_times)
        states, in_runs = _needed(self.model, (*observed, *derived), tuple(self.given))
        moves = np.array([name in in_runs for name in self.wrt], bool)
        moving = tuple(name for name in self.wrt if name in in_runs)
        problem = self._problem(states, moving, self._outputs(observed, states, self.wrt))[0]
        problem = replace(problem, times=data.times[:n_times])
        runs, sums = likelihoods_in_lanes(problem, tuple(moves.tolist()), scales[moves], data, self.settings)
        values = np.empty((1 + len(moves), len(derived), self.count))
        if derived:
            ends = np.zeros((1 + len(moves), len(states), self.count))
            ends[np.append(True, moves)] = runs.values().reshape(-1, *ends.shape[1:])
            outputs, last = self._outputs(derived, states, self.wrt), float(data.times[-1])
            values[:] = outputs.along_runs(last, np.concatenate(ends), self.p, self.settings).reshape(values.shape)
        return Likelihoods(*sums, values, runs.status, runs.steps)

    def values_at(
        self, names: Sequence[str], states: Sequence[str], t: Column, x: Array, points: Array, shares: Array | None
    ) -> Array:
        outputs = self._outputs(names, tuple(self.spec.names.all_elements(states)), self.wrt[: len(x) - 1])
        p, rows, n = take(self.p, points), np.concatenate(x), len(outputs.names)
        if shares is None:
            return outputs.along_runs(t, rows, p, self.settings)[None]
        values = outputs.at(t, rows, p, shares[0], shares[1:] if self.spec.autonomous else None)
        if n and len(x) > 1 and self.stretching().any():  # the time of a state that repeats moves with its period
            speeds = self.system.output_speeds(outputs.names).evaluate(t, x[0], p)
            moves = [np.where(stretch != 0, stretch * t * speeds, 0.0) for stretch in self.stretching()]
            values[n:] += np.concatenate(moves)
        return values.reshape(len(x), n, len(points))

    @once
    def stretching(self) -> Array:
        return self._slopes.stretching()

    def _dynamic_equations(self) -> tuple[Equations, Equations]:
        """Returns those without a tangent, and with one that no parameter drives."""
        return self.system.equations(self.model.dynamic), self.system.equations(self.model.dynamic, (None,))

    @once
    def dynamics(self) -> SteadyDynamics | SeasonalDynamics:
        given = self.system.steady(), self.p, self.starts(), self.settings, self._slopes
        if self.model.autonomous:
            return SteadyDynamics(*given)
        (plain, with_tangent), span = self._dynamic_equations(), self.settings.span
        period = repeating_period(plain, self.system.periods(), self.starts(), self.p, span, span / 16)
        return SeasonalDynamics(*given, with_tangent, period)

    @once
    def long_runs(self) -> list[LongRun]:
        rows = list(map(list(self.model.states).index, self.model.dynamic))
        futures = written_out_futures(self.dynamics(), self.solution().runs, self._dynamic_equations()[0], rows)
        if self.settings.route.is_for_labels:  # the others need their exact ends
            self.needs_more_care |= ~futures.has_regime & (self.ends().status == Status.OK)
        return [LongRun(np.arange(self.count), self.dynamics(), futures)]

    def attractors(self) -> Attractors:
        model, names = self.model, self.spec.names.all_elements(self.spec.bounded_outputs)
        outputs = self.system.outputs(names, model.dynamic), [self.system.smooth_outputs()[name] for name in names]
        periods = None if model.autonomous else self.system.periods()
        of_runs = self.futures(), self.ends().status == Status.OK, not is_map_of_events(self.spec)
        with np.errstate(all="ignore"):
            return written_out_attractors(self.dynamics(), self._dynamic_equations(), periods, outputs, *of_runs)

    def changes_along(self, names: Sequence[str], units: Array, on: Mask) -> ChangesAlong:
        system = self.system.sliding() if on.any() else self.system
        terms, n, modes = system.steady().terms, len(system.steady().signed), on.astype(float)[: on.any() * len(on)]
        shared = {key: value for key, value in zip(self.model.parameters, self.p) if isinstance(value, float)}
        rates, gross = ([terms.keys.index((kind, i)) for i in range(n)] for kind in ("rate", "gross slope"))
        rows = [row for row, key in enumerate(terms.keys) if key[0] == "slope"]
        places = tuple(np.array([terms.keys[row][1:] for row in rows], int).reshape(-1, 2).T)

        def at(x: Array, p: Array, offsets: Array | None = None) -> Changes:
            given = resolve(self.model, shared | dict(zip(names, np.ascontiguousarray(p))))
            values = terms.evaluate(0.0, np.ascontiguousarray(x), [*given.values(), *modes])
            slopes = np.zeros((n, n, x.shape[1]))
            slopes[places] = values[rows]
            jacobians = DelayedJacobians(slopes, np.empty((0, *slopes.shape)), np.empty((0, x.shape[1])))
            return Changes(values[rates], jacobians, values[gross].max(axis=0))

        return at

    def routes(self) -> list[Route]:
        """Two fixed steps suit only runs that come to rest, since others need far too many for their margin."""
        paired = paired_route(self.problem(), self.settings) if self.solution().runs.stiff.mean() > _RESTING else None
        return [*possible_routes(self.problem(), self.settings), *([paired] if paired else [])]

    def prepare(self, has_futures: bool) -> None:
        prepare_runs(self.problem(), self.settings)
        if has_futures and self.model.dynamic:
            prepare_futures(self.system.steady(), self.system.equations(self.model.dynamic), self.settings)

    def common_steps(self) -> int:
        runs = self.solution().runs
        is_common = (runs.status == Status.OK) & ~runs.in_logs & ~(runs.stiff & (runs.steps > _STIFF_STEPS))
        if is_common.mean() < _COMMON_SHARE or not common_path_serves(self.problem(), self.settings):
            return 0
        return int(max(_MARGIN * np.max(runs.steps[is_common]), _STIFF_STEPS))
