"""The negative log-likelihood of a model's observations, at many points at once."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastfish_kernels import Array, Column
from fastfish_kernels.integrate import Data, Expectations, ObservedSeries, Problem, Settings, Status, likelihoods, solve

from ..._engine.outputs import Outputs
from ..._model.formula import Formula
from ..._model.parameters import behind, can_run, dependents, resolve, starts
from ..._model.spec import Observed, Spec
from ..._symbolic.system import system_of
from .density import Points
from .ranges import Ranges

# Steps times values, below which a batch is not worth sharing between threads.
_WORK_FOR_A_THREAD = 150_000

# A run that takes more than this share of the limit on steps is near that limit.
_NEAR_LIMIT = 0.25

# Values that are held at once, where runs must be stored.
_MOST_VALUES = 4_000_000


def _named(names: Sequence[str]) -> list[Formula]:
    return [Formula("name", value=name) for name in names]


def _for_kernels(observed: Observed, t_start: float) -> ObservedSeries:
    times = np.array(observed.times)
    values = np.array(observed.values)
    scale = observed.error.pooling_scale
    return ObservedSeries(
        (times - t_start).clip(0), scale(values) if scale else values, observed.error.terms, bool(scale)
    )


class ObservedModel:
    """A model with its data, and the parameters to estimate. The `derived` names are read at the last time."""

    def __init__(self, spec: Spec, ranges: Ranges, fixed: Mapping[str, float], derived: tuple[str, ...]) -> None:
        self.spec = spec
        self.ranges = ranges
        self.fixed = fixed
        self.derived = derived
        self.system = system_of(spec)
        given = [*ranges.names, *fixed]
        self.data = Data([_for_kernels(observed, spec.t_start) for observed in spec.observations.values()])
        self.dependents = dependents(spec, given)
        read = behind(spec, [*spec.observed.values(), *_named(derived)], given)
        self.states = tuple(name for name in spec.states if name in spec.dynamic or name in read) or (*spec.states,)[:1]
        formulas = [spec.states[name].formula for name in self.states] + _named([f"{x}_initial" for x in self.states])
        formulas += [formula for event in spec.events.values() for formula in event.formulas]
        in_runs = behind(spec, formulas, given)
        self.moving = tuple(name for name in ranges.names if name in in_runs)
        has_jumps = not all(self.system.smooth_outputs()[name] for name in spec.observed)
        self._needs_runs = has_jumps and bool(self.system.thresholds())
        self._usual_steps = 0.0  # it only decides how a batch is shared out

    def _outputs(self, names: Sequence[str], wrt: tuple[str, ...] = ()) -> Outputs:
        return Outputs(self.spec, tuple(names), self.states, wrt, self.dependents if wrt else ())

    def _start(self, x: Array, moving: tuple[str, ...] = ()) -> Problem:
        spec = self.spec
        given = dict[str, Column](zip(self.ranges.names, np.ascontiguousarray(x.T)))
        values = resolve(spec, {**self.fixed, **given})
        p = list(values.values())
        initial = starts(values, self.states, len(x))
        if moving:
            tangents = self.system.start_tangents(moving, self.dependents).evaluate(0.0, initial[:0], p)
            by_parameter = tangents.reshape(len(moving), -1, len(x))[:, [name in self.states for name in spec.states]]
            initial = np.concatenate([initial, *np.nan_to_num(by_parameter, posinf=0.0, neginf=0.0)])
        valid = can_run(spec, values, self.data.span)
        return Problem(self.system.equations(self.states, moving, self.dependents), p, initial, valid=valid)

    def _evaluate(self, u: Array, derivatives: bool, settings: Settings, n_times: int | None) -> Points:
        x = self.ranges.values(u)
        wrt = self.ranges.names if derivatives else ()
        problem = self._start(x, self.moving if derivatives else ())
        moves = tuple(name in self.moving for name in wrt)
        expectations = Expectations(self._outputs(list(self.spec.observed), wrt), moves, self._needs_runs)
        scale = self.ranges.slopes(x)[:, : len(wrt)]
        found = likelihoods(problem, scale.T[np.array(moves, bool)], expectations, self.data, settings, n_times)
        derived = np.empty((1 + len(wrt), len(self.derived), len(u)))
        if self.derived:
            outputs = self._outputs(self.derived, wrt)
            last = float(self.data.times[-1])
            derived[:] = outputs.along_runs(last, found.ends, problem.p, settings).reshape(derived.shape)
        with np.errstate(all="ignore"):
            slopes = [found.gradient.T * scale, found.information.T * scale[:, None] * scale[..., None]]
            slopes.append(derived[1:].T * scale[:, None])
        for array in slopes:
            array[~(np.abs(array) < 1e150)] = 0.0
        status, steps = found.runs.status, found.runs.steps
        is_near_limit = (status == Status.STEP_LIMIT) | (steps > _NEAR_LIMIT * settings.max_steps)
        return Points(u, found.nll, status, steps, is_near_limit, derived[0].T, *slopes)

    def evaluate(self, u: Array, derivatives: bool, likelihood: "Likelihood") -> Points:
        """Returns the points, computed in as many parts as there are threads to keep busy and as memory needs."""
        size = len(self.states) * (1 + len(self.moving) if derivatives else 1)
        n_parts = min(likelihood.workers, int(len(u) * self._usual_steps * size / _WORK_FOR_A_THREAD))
        if self._needs_runs:
            n_parts = max(n_parts, len(u) * len(self.data.times) * (size + len(self.ranges) ** 2) // _MOST_VALUES)
        parts = np.array_split(u, min(max(n_parts, 1), len(u)))
        each = likelihood.pool.map if len(parts) > 1 else map
        of_parts = each(lambda part: self._evaluate(part, derivatives, likelihood.settings, likelihood.n_times), parts)
        points = Points.joined(list(of_parts))
        self._usual_steps = float(points.cost.mean())
        return points

    def expected(self, u: Array, times: Array, settings: Settings) -> list[Array]:
        """Returns, for each series, the expected value and the error's other arguments by time and point."""
        outputs = self._outputs(list(self.spec.observed))
        problem = replace(self._start(self.ranges.values(u)), times=times, outputs=outputs)
        values = solve(problem, replace(settings, max_steps=settings.max_steps + len(times))).values
        return [values[len(self.states) :][rows] for rows in self.data.argument_rows]


@dataclass(frozen=True)
class Likelihood:
    """The `Density` of a model's observations, as one setting of the solver computes it."""

    model: ObservedModel
    settings: Settings
    pool: Executor
    workers: int
    n_times: int | None = None  # only the observations at the first so many times count

    @property
    def ranges(self) -> Ranges:
        return self.model.ranges

    def __call__(self, u: Array, derivatives: bool = False) -> Points:
        return self.model.evaluate(u, derivatives, self)

    def with_settings(self, **changes: Any) -> "Likelihood":
        return replace(self, settings=replace(self.settings, **changes))
