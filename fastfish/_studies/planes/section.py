"""A model with all but two of its states held, and what a phase plane shows of it."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.integrate import Status
from fastfish_kernels.longrun import Settles, Stability

from ..._engine.batches import runs_from
from ..._model.formula import reading
from ..._model.maps import as_flow, as_yearly
from ..._model.spec import Quantity, Spec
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
        self._steps = as_yearly(spec, self.given)
        self.flow = as_flow(self._steps) if self._steps.time_step else None if spec.is_map else spec
        is_steady = self.flow and self.flow.autonomous and not self.flow.dynamic_events
        self.has_equilibria = bool(is_steady) and len(spec.dynamic) == 2
        self._at_time = functools.cache(self._standing_still)

    def _standing_still(self, t: float) -> Spec:
        """Returns a model that starts at this time and never moves. Its last outputs are the two rates."""
        assert (flow := self.flow)
        rates = {f"rate {name}": Quantity(flow.states[name].formula, "") for name in self.names}
        states = {name: Quantity(reading(name), "") for name in flow.states}
        names = flow.names.with_more(dict.fromkeys(rates, "outputs"))
        parts = {"states": states, "outputs": flow.outputs | rates, "names": names, "events": {}, "declared": None}
        return replace(flow, **parts, t_start=t, t_end=t + 1, time_step=1.0)  # type: ignore[arg-type]

    def rates(self, points: Array, t: float, nudge: float = 0.0) -> Array:
        """Returns the rates by point and state; for a map, the change in a unit of time.

        A `nudge` moves each parameter by about that share.
        """
        given = {name: value * (1 + nudge * np.cos(k)) for k, (name, value) in enumerate(self.given.items())}
        return runs_from(self._at_time(t), given, self.names, points.T, np.zeros(1)).ends().values[0, -2:, 0].T

    def still(self, points: Array, t: float) -> list[str]:
        """Returns the states whose rates are mere rounding at all these points, as when all that they read is held."""
        sizes, nudged = (np.fmax.reduce(np.abs(self.rates(points, t, nudge))) for nudge in (0.0, 1e-6))
        return [name for name, size, other in zip(self.names, sizes, nudged) if size <= 1e-4 * other]

    def free_run(self, start: Array, times: Array) -> Array | None:
        """Returns a run of the whole model, by time and state; or None if no held state acts on the two."""
        whole = self.whole
        values = {name: self.given[name] for name in self.whole.parameters}
        read = set().union(*(whole.reads(whole.states[name].formula) for name in self.names))
        if not any(name in read for name in whole.states if name not in self.names):
            return None
        series = runs_from(whole, values, self.names, start[:, None], times).ends().values[0]
        return series[[list(whole.states).index(name) for name in self.names], :, 0].T

    def rate(self, which: int, t: float, points: Array) -> Array:
        return self.rates(points, t)[:, which]

    def runs(self, starts: Array, times: Array) -> list[Array]:
        return list(runs_from(self.spec, self.given, self.names, starts.T, times).ends().values[0, self.order].T)

    def equilibria(self) -> list[tuple[Array, str]]:
        if not self.has_equilibria:
            return []
        roots = find_roots(self._steps, self.given, 1, _EFFORT)[0]
        found = []
        for k, point in enumerate(roots.x[self.order].T):
            eigenvalues = roots.spectrum.real[:, k] + 1j * roots.spectrum.imag[:, k]
            stability = Stability(roots.spectrum.stability[k])
            growth = np.abs(eigenvalues) - 1 if self.spec.is_map else eigenvalues.real
            kind = "stability unknown" if stability == Stability.NONE else stability.name.lower()
            found.append((point, "saddle" if kind == "unstable" and growth.min() < 0 else kind))
        return found

    def fates(self, starts: Array, equilibria: Array, scale: Array) -> Array:
        """Returns the number of the equilibrium that each start reaches; if it circles one, that plus their count."""
        runs = runs_from(self.spec, self.given, self.names, starts.T, np.array([self.span]))
        futures, status = runs.futures(), runs.ends().status
        gaps = (np.abs(futures.equilibria.x[self.order].T[:, None] - equilibria) / scale).max(axis=2, initial=0)
        gaps = np.column_stack([np.nan_to_num(gaps, nan=np.inf), np.full(len(starts), 1e-4)])
        nearest = gaps.argmin(axis=1)
        fates = np.where(futures.settles == Settles.NO, nearest + len(equilibria), nearest)
        fates[nearest == len(equilibria)] = ELSEWHERE
        fates[futures.settles == Settles.UNDECIDED] = UNDECIDED
        return np.select([status == Status.DEPLETED, status != Status.OK], [DEPLETED, FAILED], fates)
