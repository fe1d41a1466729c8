"""The negative log-likelihood of a model's observations, at many points at once."""

from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastfish_kernels import Array, Column
from fastfish_kernels.integrate import Data, Expectations, ObservedSeries, Problem, Settings, Status, likelihoods, solve

from ..._engine.outputs import Outputs
from ..._model.formula import Formula
from ..._model.parameters import behind, can_run, dependents, resolve, starts
from ..._model.spec import Observed, Spec
from ..._symbolic.system import system_of
from .ranges import Ranges

# For searching, and for the result. Both are served by one compiled program.
ROUGH, FINE = 1e-6, 2e-9

# Steps times values, below which a batch is not worth sharing between threads.
_WORK_FOR_A_THREAD = 150_000

_SPARE_STEPS = 12

# Values that are held at once, where runs must be stored.
_MOST_VALUES = 4_000_000


@dataclass
class Points:
    """One in each row. Without derivatives, the last three have no length along the coordinates."""

    u: Array
    nll: Array
    steps: Array
    derived: Array
    gradient: Array
    information: Array
    derived_slopes: Array  # by derived quantity and coordinate

    def __len__(self) -> int:
        return len(self.nll)

    def __getitem__(self, rows: Array | Sequence[int] | slice) -> Self:
        return type(self)(*(field[rows] for field in vars(self).values()))

    def __setitem__(self, rows: Array | Sequence[int], source: Self) -> None:
        for field, new in zip(vars(self).values(), vars(source).values()):
            field[rows] = new

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def best(self, count: int = 1) -> Self:
        """The best first, and none that failed."""
        order = np.argsort(self.nll, kind="stable")[:count]
        return self[order[np.isfinite(self.nll[order])]]


def _named(names: Sequence[str]) -> list[Formula]:
    return [Formula("name", value=name) for name in names]


def _for_kernels(observed: Observed, t_start: float) -> ObservedSeries:
    times, values, scale = np.array(observed.times), np.array(observed.values), observed.error.pooling_scale
    return ObservedSeries(
        (times - t_start).clip(0), scale(values) if scale else values, observed.error.terms, bool(scale)
    )


class Objective:
    """`derived` are names whose values are wanted too, at the last observation."""

    def __init__(
        self, spec: Spec, ranges: Ranges, fixed: Mapping[str, float], derived: tuple[str, ...], most_steps: int
    ) -> None:
        self.spec, self.ranges, self.fixed, self.derived, self.system = spec, ranges, fixed, derived, system_of(spec)
        given = [*ranges.names, *fixed]
        self.data = Data([_for_kernels(observed, spec.t_start) for observed in spec.observations.values()])
        self.dependents = dependents(spec, given)
        read = behind(spec, [*spec.observed.values(), *_named(derived)], given)
        self.states = tuple(name for name in spec.states if name in spec.dynamic or name in read) or (*spec.states,)[:1]
        formulas = [spec.states[name].formula for name in self.states] + _named([f"{x}_initial" for x in self.states])
        formulas += [formula for event in spec.events.values() for formula in event.formulas]
        in_runs = behind(spec, formulas, given)
        self.moving = tuple(name for name in ranges.names if name in in_runs)
        self._needs_runs = bool(self.system.thresholds()) and not all(
            map(self.system.smooth_outputs().get, spec.observed)
        )
        self.settings, self.most_steps = Settings(self.data.span, FINE, "dop853", max_steps=0), most_steps
        self.allow(2000 + 20 * len(self.data.times), 1)
        self.statuses = Counter[Status]()  # of all runs so far
        self.threads: tuple[Executor, int] | None = None
        self._usual_steps = 0.0

    def allow(self, steps: float, margin: int = _SPARE_STEPS) -> bool:
        """Wild parameters could take millions of steps, so a run gets only some times what good fits have needed.

        Returns whether the limit rose.
        """
        before = self.settings.max_steps
        self.settings = replace(self.settings, max_steps=min(max(before, int(margin * steps)), self.most_steps))
        return self.settings.max_steps > before

    def _outputs(self, names: Sequence[str], wrt: tuple[str, ...] = ()) -> Outputs:
        return Outputs(self.spec, tuple(names), self.states, wrt, self.dependents if wrt else ())

    def _start(self, x: Array, moving: tuple[str, ...] = ()) -> Problem:
        spec, given = self.spec, dict[str, Column](zip(self.ranges.names, np.ascontiguousarray(x.T)))
        values = resolve(spec, {**self.fixed, **given})
        p, initial = list(values.values()), starts(values, self.states, len(x))
        if moving:
            tangents = self.system.start_tangents(moving, self.dependents).evaluate(0.0, initial[:0], p)
            by_parameter = tangents.reshape(len(moving), -1, len(x))[:, [name in self.states for name in spec.states]]
            initial = np.concatenate([initial, *np.nan_to_num(by_parameter, posinf=0.0, neginf=0.0)])
        valid = can_run(spec, values, self.data.span)
        return Problem(self.system.equations(self.states, moving, self.dependents), p, initial, valid=valid)

    def _evaluate(self, u: Array, derivatives: bool, settings: Settings, n_times: int | None) -> tuple[Points, Array]:
        x, wrt = self.ranges.values(u), self.ranges.names if derivatives else ()
        problem, moves = self._start(x, self.moving if derivatives else ()), tuple(name in self.moving for name in wrt)
        expectations = Expectations(self._outputs(list(self.spec.observed), wrt), moves, self._needs_runs)
        scale = self.ranges.slopes(x)[:, : len(wrt)]
        found = likelihoods(problem, scale.T[np.array(moves, bool)], expectations, self.data, settings, n_times)
        derived = np.empty((1 + len(wrt), len(self.derived), len(u)))
        if self.derived:
            outputs, last = self._outputs(self.derived, wrt), float(self.data.times[-1])
            derived[:] = outputs.along_runs(last, found.ends, problem.p, settings).reshape(derived.shape)
        with np.errstate(all="ignore"):
            slopes = [found.gradient.T * scale, found.information.T * scale[:, None] * scale[..., None]]
            slopes.append(derived[1:].T * scale[:, None])
        for array in slopes:
            array[~(np.abs(array) < 1e150)] = 0.0
        return Points(u, found.nll, found.runs.steps, derived[0].T, *slopes), found.runs.status

    def __call__(self, u: Array, derivatives: bool = False, n_times: int | None = None, **changes: float) -> Points:
        """With the observations at the first `n_times`, or all; and with any `changes` to the settings."""
        settings = replace(self.settings, **changes)  # type: ignore[arg-type]
        size = len(self.states) * (1 + len(self.moving) if derivatives else 1)
        pool, workers = self.threads or (None, 1)
        pieces = min(workers, int(len(u) * self._usual_steps * size / _WORK_FOR_A_THREAD))
        if self._needs_runs:
            pieces = max(pieces, len(u) * len(self.data.times) * (size + len(self.ranges) ** 2) // _MOST_VALUES)
        parts = np.array_split(u, min(max(pieces, 1), len(u)))
        each = pool.map if pool and len(parts) > 1 else map
        points, statuses = zip(*each(lambda part: self._evaluate(part, derivatives, settings, n_times), parts))
        self.statuses.update(dict(zip(Status, np.bincount(np.concatenate(statuses)).tolist())))
        result = Points.joined(points)
        self._usual_steps = float(result.steps.mean())
        return result

    def expected(self, u: Array, times: Array) -> list[Array]:
        """Returns, for each series, the expected value and the error's other arguments by time and point."""
        problem = replace(
            self._start(self.ranges.values(u)), times=times, outputs=self._outputs(list(self.spec.observed))
        )
        values = solve(problem, replace(self.settings, max_steps=self.settings.max_steps + len(times))).values
        return [values[len(self.states) :][rows] for rows in self.data.argument_rows]
