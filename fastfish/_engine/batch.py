"""One batch of points. Its runs, and what follows from them, are computed when an analysis first asks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfish_kernels import Array, Column, take
from fastfish_kernels.integrate import Accuracy, Flow, Kind, Layout, Problem, Runs, solve
from fastfish_kernels.longrun import Attractors, Futures, LongRun, Perturbation, Roots

from .._model.parameters import behind, can_run, dependents, resolve, starts
from .._model.spec import Spec
from .._model.written_out import written_out
from .._symbolic.system import system_of
from .ends import Ends, by_name, once
from .outputs import Outputs
from .request import Request

# An output repeats with the seasons if it is the same, to this share, at each of the later periods.
_REPEATS = 1e-7
_LATER_PERIODS = (1, 1009)

# The start of a limit's clock: negative, and too small to count as its peak.
_NOT_YET = -1e-300


@dataclass
class EndsOfRuns(Ends):
    runs: Runs


class Batch:
    """The points of a model that is written out. `spec` is as declared, and `model` its twin without indices."""

    def __init__(
        self, spec: Spec, request: Request, given: Mapping[str, Column], count: int, start: Array | None = None
    ) -> None:
        self.spec, self.options, self.settings = spec, request.options, request.settings
        self.request = request
        self.given = given
        self.count = count
        self.wrt = request.options.sensitivity
        self.model = model = written_out(spec, given, self.wrt)
        self.system = system_of(model)
        self.values = resolve(model, given)
        self._chosen = (
            {}
            if start is None
            else {f"{name}_initial": row for name, row in zip(model.states, start) if not np.isnan(row).all()}
        )
        if self._chosen:  # the equations take the sign and the scale of a state from its start
            formulas = [state.formula for state in model.states.values()]
            read = behind(model, formulas + [f for event in model.events.values() for f in event.formulas], self.values)
            self.values |= {name: row for name, row in self._chosen.items() if name not in read}
        self.p = list(self.values.values())
        self.dependents = dependents(model, given) if self.wrt else ()
        allowed = can_run(model, self.values, self.settings.span)
        self.valid = np.broadcast_to(allowed, count)
        self.computed: dict[str, Any] = {}
        # The points whose results the sweep's shortcuts cannot vouch for. They must be computed again without.
        self.needs_more_care = np.zeros(count, bool)

    def starts(self) -> Array:
        return starts(self.values | self._chosen, self.model.dynamic, self.count)

    def _start_tangents(self) -> Array:
        tangents = self.system.start_tangents(self.wrt, self.dependents)
        return tangents.evaluate(0.0, np.empty((0, self.count)), self.p).reshape(len(self.wrt), -1, self.count)

    def _initial(self, flow: Flow) -> tuple[Array, Array]:
        """Returns the starts by row and point; and by parameter and point, whether its derivatives exist."""
        layout = flow.layout
        initial = np.zeros((layout.size, self.count))
        initial[layout.model_states] = starts(self.values | self._chosen, self.model.states, self.count)
        initial[layout.clocks] = _NOT_YET
        if not self.wrt:
            return initial, np.ones((0, self.count), bool)
        tangents = layout.in_blocks(initial)[1:]
        tangents[:, layout.model_states] = self._start_tangents()
        is_absent = ((initial == 0) & flow.is_of_kind(Kind.LOG))[layout.states]
        is_defined = (np.isfinite(tangents) & ~(is_absent & (tangents != 0))).all(axis=1)
        np.copyto(tangents, 0.0, where=~is_defined[:, None])
        return initial, is_defined

    def _limit_times(self, runs: Runs, is_defined: Array) -> Array:
        """Returns `Ends.reached`. It is read from the runs themselves, since one may pass a limit before it fails."""
        layout = runs.equations.flow().layout
        if not layout.n_clocks:
            return np.empty((1 + layout.n_directions, 0, self.count))
        clocks = layout.in_blocks(runs.values())[:, layout.clocks]
        reached = np.where((clocks[0] >= 0) & np.vstack([self.valid, is_defined])[:, None], clocks, np.nan)
        reached[0] += self.model.t_start
        return reached

    @once
    def _start(self) -> tuple[Problem, Array]:
        spec = self.model
        states = (*spec.states, *spec.clocks)
        equations = self.system.equations(states, self.wrt, self.dependents)
        initial, is_defined = self._initial(equations.flow())
        names = () if self.settings.route.is_for_labels else tuple(spec.outputs)
        outputs = Outputs(spec, names, states, self.wrt, self.dependents) if names else None
        return Problem(equations, self.p, initial, self.request.times, outputs, self.valid), is_defined

    def problem(self) -> Problem:
        return self._start()[0]

    @once
    def ends(self) -> EndsOfRuns:
        problem, is_defined = self._start()
        times = problem.times
        layout = problem.equations.flow().layout
        solution = solve(problem, self.settings)
        if self.settings.route.is_for_labels:
            self.needs_more_care |= solution.accuracy == Accuracy.MISSED
        values = solution.values[None]
        if layout.n_directions or layout.n_clocks:
            of_rows, of_outputs = np.split(solution.values, [layout.size])
            of_states = layout.in_blocks(of_rows)[:, layout.model_states]
            values = np.concatenate(
                [of_states, Layout(len(self.model.outputs), len(self.wrt)).in_blocks(of_outputs)], axis=1
            )
            np.copyto(values[1:], np.nan, where=~is_defined[:, None, None])
        reached = self._limit_times(solution.runs, is_defined)
        runs = solution.runs
        about_runs = runs.status, runs.t + self.model.t_start, runs.ran_out()[layout.model_states]
        return EndsOfRuns(values[:, :, 0] if times is None else values, solution.accuracy, reached, *about_runs, runs)

    @once
    def long_run(self) -> LongRun:
        """Returns what the runs do in the long term. The model must have a state that is not an accumulator."""
        spec = self.model
        rows = list(map(list(spec.states).index, spec.dynamic))
        long_run = LongRun(self.system.dynamics(), self.ends().runs, rows, self.starts(), self.settings)
        self.needs_more_care |= long_run.needs_exact_end
        return long_run

    def futures(self) -> Futures:
        return self.long_run().futures

    def attractors(self) -> Attractors:
        outputs = self.spec.names.all_elements(self.spec.bounded_outputs)
        smooth = [self.system.smooth_outputs()[name] for name in outputs]
        return self.long_run().attractors(self.system.outputs(outputs, self.model.dynamic), smooth)

    def search(self, effort: int = 1) -> tuple[Roots, Array]:
        roots, cut_short, self.totals = self.long_run().search(np.flatnonzero(self.valid), effort)
        return roots, cut_short

    def outputs_at(self, roots: Roots) -> Array:
        outputs = Outputs(self.model, self.spec.names.all_elements(self.spec.steady_outputs), self.model.dynamic)
        return outputs.at(0.0, roots.x, take(self.p, roots.owner), roots.shares)

    def conserved_totals(self) -> list[tuple[Array, float]]:
        return list(zip(self.totals.weights[..., 0], self.totals.values[:, 0]))

    @once
    def stretching(self) -> Array:
        """Returns the relative change of the period of the seasons, by parameter and point.

        It is NaN where a parameter changes some periods and not the others, after which nothing would repeat.
        """
        if self.model.autonomous or not (formulas := self.system.stretching(self.wrt, self.dependents)).keys:
            return np.zeros((len(self.wrt), self.count))
        by_period = formulas.evaluate(0.0, np.empty((0, self.count)), self.p).reshape(len(self.wrt), -1, self.count)
        is_shared = np.isclose(by_period, by_period[:, :1], rtol=1e-9, atol=0).all(axis=1)
        return np.where(is_shared, by_period[:, 0], np.nan)

    def _steady_derivatives(self) -> Array:
        spec = self.model
        system = self.system
        options = (self.wrt, self.dependents)
        change = Perturbation(
            system.equations(spec.dynamic, *options),
            system.parameter_slopes(*options),
            system.sliding().parameter_slopes(*options) if system.thresholds() else None,
            self._start_tangents()[:, [name in spec.dynamic for name in spec.states]],
            self.stretching(),
        )
        return self.long_run().derivatives(change)

    def _repeating_outputs(self, outputs: Outputs, x: Array, periods: int) -> Array:
        """Returns the outputs, then their derivatives, so many periods after the repeating state `x`."""
        t = self.long_run().time_after(periods)
        n = len(outputs.names)
        values = outputs.at(t, x, self.p, self.long_run().found.shares)
        if n and self.wrt and self.stretching().any():  # that time moves with the period
            speeds = self.system.output_speeds(outputs.names).evaluate(t, x[: len(self.model.dynamic)], self.p)
            values[n:] += np.concatenate([np.where(share != 0, share * t * speeds, 0.0) for share in self.stretching()])
        return values

    @once
    def steady_values(self) -> list[dict[str, Array]]:
        """Returns the states and outputs that have a value at equilibrium, by name; then the same of their derivatives
        by each parameter.
        """
        spec, blocks = self.model, 1 + len(self.wrt)
        if not spec.dynamic:
            return [{}] * blocks
        long_run = self.long_run()
        declared = self.spec.steady_outputs if spec.autonomous else self.spec.bounded_outputs
        names = self.spec.names.all_elements(declared)
        found = long_run.found
        formulas = Outputs(spec, names, spec.dynamic, self.wrt, self.dependents)
        x, of_shares = found.x, None
        if self.wrt:
            of_states, of_shares = np.split(self._steady_derivatives(), [len(x)], axis=1)
            x = np.concatenate([x, *of_states])
        if spec.autonomous:
            outputs = formulas.at(0.0, x, self.p, found.shares, of_shares)
        else:
            outputs = self._repeating_outputs(formulas, x, 0)
        # An output may have a time of its own, such as a discount, that does not repeat.
        for periods in () if spec.autonomous else _LATER_PERIODS:
            later = self._repeating_outputs(formulas, x, periods)
            noise = 1e-9 * np.abs(np.nan_to_num(found.x)).max(axis=0)
            outputs[~np.isclose(later, outputs, rtol=_REPEATS, atol=noise)] = np.nan
        outputs[:, np.isnan(found.x[0])] = outputs[len(names) :, found.singular] = np.nan
        rows = zip(np.split(x, blocks), np.split(outputs, blocks))
        return [by_name(self.spec, self.spec.dynamic, a) | by_name(self.spec, declared, b) for a, b in rows]
