"""One batch of points. Its runs, and what follows from them, are computed when an analysis first asks."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from fastfish_kernels import Array, Column
from fastfish_kernels.integrate import Accuracy, Flow, Kind, Layout, Problem, Runs, solve
from fastfish_kernels.longrun import LongRun, Perturbation

from .._model.parameters import can_run, dependents, resolve, starts
from .._model.spec import Spec
from .._symbolic.system import system_of
from .outputs import Outputs
from .request import Request

T = TypeVar("T")

# An output repeats with the seasons if it is the same, to this share, at each of the later periods.
_REPEATS = 1e-7
_LATER_PERIODS = (1, 1009)

# The start of a limit's clock: negative, and too small to count as its peak.
_NOT_YET = -1e-300


@dataclass
class Ends:
    runs: Runs
    values: Array  # by block, state or output, any time, and point. After the values come their derivatives.
    accuracy: Array
    reached: Array  # by block, limit and point: the first time at which it held


def _once(method: Callable[["Batch"], T]) -> Callable[["Batch"], T]:
    """Computes a method's result once for each batch.

    In Python 3.11, a cached property has one lock for all batches.
    """

    @functools.wraps(method)
    def result(batch: "Batch") -> T:
        if method.__name__ not in batch.computed:
            batch.computed[method.__name__] = method(batch)
        return batch.computed[method.__name__]

    return result


class Batch:
    def __init__(self, spec: Spec, request: Request, given: Mapping[str, Column], count: int) -> None:
        self.spec, self.options, self.settings = spec, request.options, request.settings
        self.request = request
        self.given = given
        self.count = count
        self.system = system_of(spec)
        self.values = resolve(spec, given)
        self.p = list(self.values.values())
        self.wrt = request.options.sensitivity
        self.dependents = dependents(spec, given) if self.wrt else ()
        allowed = can_run(spec, self.values, self.settings.span)
        self.valid = np.broadcast_to(allowed, count)
        self.computed: dict[str, Any] = {}
        # The points whose results the sweep's shortcuts cannot vouch for. They must be computed again without.
        self.needs_more_care = np.zeros(count, bool)

    def _start_tangents(self) -> Array:
        tangents = self.system.start_tangents(self.wrt, self.dependents)
        return tangents.evaluate(0.0, np.empty((0, self.count)), self.p).reshape(len(self.wrt), -1, self.count)

    def _initial(self, flow: Flow) -> tuple[Array, Array]:
        """Returns the starts by row and point; and by parameter and point, whether its derivatives exist."""
        layout = flow.layout
        initial = np.zeros((layout.size, self.count))
        initial[layout.model_states] = starts(self.values, self.spec.states, self.count)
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
        reached[0] += self.spec.t_start
        return reached

    @_once
    def _start(self) -> tuple[Problem, Array]:
        spec = self.spec
        states = (*spec.states, *spec.clocks)
        equations = self.system.equations(states, self.wrt, self.dependents)
        initial, is_defined = self._initial(equations.flow())
        names = () if self.settings.route.is_for_labels else tuple(spec.outputs)
        outputs = Outputs(spec, names, states, self.wrt, self.dependents) if names else None
        return Problem(equations, self.p, initial, self.request.times, outputs, self.valid), is_defined

    def problem(self) -> Problem:
        return self._start()[0]

    @_once
    def ends(self) -> Ends:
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
                [of_states, Layout(len(self.spec.outputs), len(self.wrt)).in_blocks(of_outputs)], axis=1
            )
            np.copyto(values[1:], np.nan, where=~is_defined[:, None, None])
        reached = self._limit_times(solution.runs, is_defined)
        return Ends(solution.runs, values[:, :, 0] if times is None else values, solution.accuracy, reached)

    @_once
    def long_run(self) -> LongRun:
        """Returns what the runs do in the long term. The model must have a state that is not an accumulator."""
        spec = self.spec
        rows = list(map(list(spec.states).index, spec.dynamic))
        initial = starts(self.values, spec.dynamic, self.count)
        long_run = LongRun(self.system.dynamics(), self.ends().runs, rows, initial, self.settings)
        self.needs_more_care |= long_run.needs_exact_end
        return long_run

    @_once
    def stretching(self) -> Array:
        """Returns the relative change of the period of the seasons, by parameter and point.

        It is NaN where a parameter changes some periods and not the others, after which nothing would repeat.
        """
        if self.spec.autonomous or not (formulas := self.system.stretching(self.wrt, self.dependents)).keys:
            return np.zeros((len(self.wrt), self.count))
        by_period = formulas.evaluate(0.0, np.empty((0, self.count)), self.p).reshape(len(self.wrt), -1, self.count)
        is_shared = np.isclose(by_period, by_period[:, :1], rtol=1e-9, atol=0).all(axis=1)
        return np.where(is_shared, by_period[:, 0], np.nan)

    def _steady_derivatives(self) -> Array:
        spec = self.spec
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
            speeds = self.system.output_speeds(outputs.names).evaluate(t, x[: len(self.spec.dynamic)], self.p)
            values[n:] += np.concatenate([np.where(share != 0, share * t * speeds, 0.0) for share in self.stretching()])
        return values

    @_once
    def steady_values(self) -> list[dict[str, Array]]:
        """Returns the states and outputs that have a value at equilibrium, by name; then the same of their derivatives
        by each parameter.
        """
        spec, blocks = self.spec, 1 + len(self.wrt)
        if not spec.dynamic:
            return [{}] * blocks
        long_run = self.long_run()
        names = spec.steady_outputs if spec.autonomous else spec.bounded_outputs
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
        return [
            dict(zip(spec.dynamic + names, [*a, *b])) for a, b in zip(np.split(x, blocks), np.split(outputs, blocks))
        ]
