"""Runs from chosen states. Unlike a sweep of `x_initial`, this does not move the parameters that follow a start."""

from collections.abc import Mapping, Sequence

import numpy as np

from fastfish_kernels import Array, Column
from fastfish_kernels.integrate import Problem, Settings, solve
from fastfish_kernels.longrun import LongRun

from .._model.parameters import behind, can_run, resolve
from .._model.spec import Spec
from .._symbolic.system import system_of

# These runs are drawn, not saved, so they are made once, at a tight tolerance.
_RTOL = 1e-7
_MOST_STEPS = 400_000


class Starts:
    """Runs from chosen starts. `initial` has a row for each of the `states`, which must include all dynamic ones."""

    def __init__(self, spec: Spec, given: Mapping[str, Column], states: Sequence[str], initial: Array) -> None:
        self.spec = spec
        self.system = system_of(spec)
        self.states = tuple(states)
        self.initial = initial
        self.values = resolve(spec, given)
        formulas = [state.formula for state in spec.states.values()] + [
            f for e in spec.events.values() for f in e.formulas
        ]
        read = behind(spec, formulas, spec.parameters)
        # The equations take the sign and the scale of a state from its start.
        self.values |= {f"{name}_initial": row for name, row in zip(states, initial) if f"{name}_initial" not in read}

    def _problem(self, span: float, times: Array | None = None) -> tuple[Problem, Settings]:
        valid = can_run(self.spec, self.values, span)
        equations = self.system.equations(self.states)
        p = list(self.values.values())
        problem = Problem(equations, p, self.initial, times, valid=np.broadcast_to(valid, self.initial.shape[1]))
        return problem, Settings(span, _RTOL, "dop853", max_steps=_MOST_STEPS)

    def series(self, times: Array) -> Array:
        """Returns the runs by state, time since the start, and run."""
        return solve(*self._problem(float(times[-1]), times)).values

    def follow(self, span: float) -> tuple[Array, LongRun]:
        """Returns the states at the end of the span, by state and run; and what the runs do in the long term."""
        problem, settings = self._problem(span)
        solution = solve(problem, settings)
        rows = list(map(self.states.index, self.spec.dynamic))
        return solution.values[:, 0], LongRun(self.system.dynamics(), solution.runs, rows, self.initial[rows], settings)
