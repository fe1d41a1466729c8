"""A model with all but two of its states held, and what a phase plane shows of it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.integrate import Status
from fastfish_kernels.longrun import Settles, Stability

from ..._engine.starts import Starts
from ..._errors import InputError
from ..._model.maps import as_flow
from ..._model.parameters import resolve
from ..._model.spec import Spec
from ..._symbolic.system import system_of
from ..equilibria import find_roots

_EFFORT = 16

# The fate of a run is the number of its equilibrium, or that plus their count if it circles it, or one of these.
ELSEWHERE, DEPLETED, FAILED, UNDECIDED = -1, -2, -3, -4


class Section:
    """A model with all but two states held constant. Each point is a row of the state across and the state up."""

    def __init__(
        self, whole: Spec, names: tuple[str, str], values: Mapping[str, float], held: Mapping[str, float]
    ) -> None:
        """Takes the `values` of all parameters, and those at which the other states are `held`."""
        self.spec = spec = replace(whole.with_constant(held), limits={}, observations={}, fleets={})
        self.names = names
        self.given = {**values, **held}
        self.span = whole.t_end - whole.t_start
        self.whole = whole
        self.order = [names.index(name) for name in spec.states]
        self.flow: Spec | None = spec
        if spec.is_map:
            try:
                self.flow = as_flow(spec) if spec.dynamic_events else None
            except InputError:
                self.flow = None
        self.has_equilibria = bool(
            self.flow and len(spec.dynamic) == 2 and self.flow.autonomous and not self.flow.dynamic_events
        )
        if self.flow:
            rates = {f"rate {name}": self.flow.states[name] for name in names}
            self._with_rates = replace(self.flow, outputs={**self.flow.outputs, **rates})

    def rates(self, points: Array, t: float, nudge: float = 0.0) -> Array:
        """Returns the rates by point and state; for a map, the change in one turn.

        A `nudge` moves each parameter by about that share.
        """
        spec = self._with_rates
        values = resolve(self._with_rates, self.given).values()
        formulas = system_of(spec).outputs(tuple(f"rate {name}" for name in self.names), self.names)
        p = [value * (1 + nudge * np.cos(k)) for k, value in enumerate(values)]
        return formulas.evaluate(t - spec.t_start, points.T, p).T

    def still(self, points: Array, t: float) -> list[str]:
        """Returns the states whose rates are mere rounding at all these points, as when all that they read is held."""
        sizes, nudged = (np.fmax.reduce(np.abs(self.rates(points, t, nudge))) for nudge in (0.0, 1e-6))
        return [name for name, size, other in zip(self.names, sizes, nudged) if size <= 1e-4 * other]

    def free_run(self, start: Array, times: Array) -> Array | None:
        """Returns a run of the whole model from this start, by time and state; or None if no held state acts on the
        two.
        """
        whole = self.whole
        values = {name: self.given[name] for name in self.whole.parameters}
        read = set().union(*(whole.reads(whole.states[name].formula) for name in self.names))
        if not any(name in read for name in whole.states if name not in self.names):
            return None
        initial = {name: values[f"{name}_initial"] for name in whole.states} | dict(zip(self.names, start))
        series = Starts(whole, values, tuple(initial), np.array(list(initial.values()))[:, None]).series(times)
        return series[[list(initial).index(name) for name in self.names], :, 0].T

    def rate(self, which: int, t: float, points: Array) -> Array:
        return self.rates(points, t)[:, which]

    def _from(self, starts: Array) -> Starts:
        return Starts(self.spec, self.given, tuple(self.spec.states), starts.T[self.order])

    def runs(self, starts: Array, times: Array) -> list[Array]:
        return list(self._from(starts).series(times)[self.order].T)

    def equilibria(self) -> list[tuple[Array, str]]:
        if not (self.flow and self.has_equilibria):
            return []
        roots = find_roots(self.flow, self.given, 1, _EFFORT)[0]
        found = []
        for k, point in enumerate(roots.x[self.order].T):
            eigenvalues = roots.spectrum.real[:, k] + 1j * roots.spectrum.imag[:, k]
            stability = Stability(roots.spectrum.stability[k])
            growth = np.abs(eigenvalues + 1) - 1 if self.spec.is_map else eigenvalues.real
            kind = "stability unknown" if stability == Stability.NONE else stability.name.lower()
            if self.spec.is_map and stability != Stability.NONE:
                kind = "stable" if growth.max() < -1e-9 else "unstable" if growth.max() > 1e-9 else "marginal"
            found.append((point, "saddle" if kind == "unstable" and growth.min() < 0 else kind))
        return found

    def fates(self, starts: Array, equilibria: Array, scale: Array) -> Array:
        """Returns, for each start, the number of the equilibrium that it reaches; if it circles one, that plus their
        count.
        """
        _, long_run = self._from(starts).follow(self.span)
        futures, status = long_run.futures, long_run.status
        gaps = (np.abs(long_run.found.x[self.order].T[:, None] - equilibria) / scale).max(axis=2, initial=0)
        gaps = np.column_stack([np.nan_to_num(gaps, nan=np.inf), np.full(len(starts), 1e-4)])
        nearest = gaps.argmin(axis=1)
        fates = np.where(futures.settles == Settles.NO, nearest + len(equilibria), nearest)
        fates[nearest == len(equilibria)] = ELSEWHERE
        fates[futures.settles == Settles.UNDECIDED] = UNDECIDED
        return np.select([status == Status.DEPLETED, status != Status.OK], [DEPLETED, FAILED], fates)
