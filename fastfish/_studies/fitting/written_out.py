"""The likelihood of a model that is written out, which its runs sum as they pass the observations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.integrate import Expectations, Problem, Settings, likelihoods, solve

from ..._engine.outputs import Outputs
from ..._model.formula import Formula
from ..._model.parameters import behind, can_run, dependents, resolve, starts
from ..._model.spec import Spec
from ..._model.written_out import written_out
from ..._symbolic.system import system_of
from .likelihood import Evaluated, ObservedModel
from .ranges import Ranges


def _named(names: Sequence[str]) -> list[Formula]:
    return [Formula("name", value=name) for name in names]


class WrittenOutModel(ObservedModel):
    def __init__(self, declared: Spec, ranges: Ranges, fixed: Mapping[str, float], derived: tuple[str, ...]) -> None:
        super().__init__(declared, ranges, fixed, derived)
        given = [*ranges.names, *fixed]
        self.twin = spec = written_out(self.spec, given)
        self.system = system_of(spec)
        self.dependents = dependents(spec, given)
        read = behind(spec, [*spec.observed.values(), *_named(derived)], given)
        self.states = tuple(name for name in spec.states if name in spec.dynamic or name in read) or (*spec.states,)[:1]
        formulas = [spec.states[name].formula for name in self.states] + _named([f"{x}_initial" for x in self.states])
        formulas += [formula for event in spec.events.values() for formula in event.formulas]
        in_runs = behind(spec, formulas, given)
        self.moving = tuple(name for name in ranges.names if name in in_runs)
        has_jumps = not all(self.system.smooth_outputs()[name] for name in spec.observed)
        self._needs_runs = has_jumps and bool(self.system.thresholds())

    def _outputs(self, names: Sequence[str], wrt: tuple[str, ...] = ()) -> Outputs:
        return Outputs(self.twin, tuple(names), self.states, wrt, self.dependents if wrt else ())

    def _start(self, x: Array, states: tuple[str, ...], moving: tuple[str, ...] = ()) -> Problem:
        spec = self.twin
        values = resolve(spec, self.given(x))
        p = list(values.values())
        initial = starts(values, states, len(x))
        if moving:
            tangents = self.system.start_tangents(moving, self.dependents).evaluate(0.0, initial[:0], p)
            by_parameter = tangents.reshape(len(moving), -1, len(x))[:, [name in states for name in spec.states]]
            initial = np.concatenate([initial, *np.nan_to_num(by_parameter, posinf=0.0, neginf=0.0)])
        valid = can_run(spec, values, self.data.span)
        return Problem(self.system.equations(states, moving, self.dependents), p, initial, valid=valid)

    def _sizes(self, derivatives: bool) -> tuple[int, int]:
        size = len(self.states) * (1 + len(self.moving) if derivatives else 1)
        return size, len(self.data.times) * (size + len(self.ranges) ** 2) if self._needs_runs else 0

    def _run(self, x: Array, derivatives: bool, settings: Settings, n_times: int | None) -> Evaluated:
        wrt = self.ranges.names if derivatives else ()
        problem = self._start(x, self.states, self.moving if derivatives else ())
        moves = tuple(name in self.moving for name in wrt)
        expectations = Expectations(self._outputs(list(self.spec.observed), wrt), moves, self._needs_runs)
        scale = self.ranges.slopes(x)[:, : len(wrt)]
        found = likelihoods(problem, scale.T[np.array(moves, bool)], expectations, self.data, settings, n_times)
        derived = np.empty((1 + len(wrt), len(self.derived), len(x)))
        if self.derived:
            outputs = self._outputs(self.derived, wrt)
            last = float(self.data.times[-1])
            derived[:] = outputs.along_runs(last, found.ends, problem.p, settings).reshape(derived.shape)
        return Evaluated(found.nll, found.gradient.T, found.information.T, derived, found.runs.status, found.runs.steps)

    def expected(self, u: Array, times: Array, settings: Settings) -> list[Array]:
        outputs = self._outputs(list(self.spec.observed))
        problem = replace(self._start(self.ranges.values(u), self.states), times=times, outputs=outputs)
        values = solve(problem, replace(settings, max_steps=settings.max_steps + len(times))).values
        return [values[len(self.states) :][rows] for rows in self.data.argument_rows]

    def paths(self, u: Array, times: Array, settings: Settings) -> Array:
        states, names = tuple(self.twin.states), tuple(self.twin.outputs)
        outputs = Outputs(self.twin, names, states) if names else None
        problem = replace(self._start(self.ranges.values(u), states), times=times, outputs=outputs)
        # A state that the observations do not read may take many more steps.
        values = solve(problem, replace(settings, max_steps=10 * settings.max_steps + len(times))).values
        return values[[(*states, *names).index(name) for name in self.path_names]]
