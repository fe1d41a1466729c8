"""Hands a batch of finished runs to the kernels that find their futures, and gives the values at those."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fastfish_kernels.arrays import Array, Column
from fastfish_kernels.integrate.runs import Runs, Settings, Status
from fastfish_kernels.steady.forcing import lasting_period
from fastfish_kernels.steady.proposals import Equilibria, Proposer
from fastfish_kernels.steady.seasons import Seasons
from fastfish_kernels.steady.sensitivity import equilibrium_moves, seasonal_moves
from fastfish_kernels.steady.settle import Futures, of_failures, settle

from .._model.parameters import following, resolve, starts
from .._model.spec import Spec
from .._symbolic.system import system_of
from .outputs import Outputs


def typical_sizes(*states: Array) -> Array:
    scale = np.fmax.reduce(np.abs(states))
    return np.where((scale > 1e-150) & np.isfinite(scale), scale, 1.0)


@dataclass
class Steady:
    """`points` are those that were followed, in the proposer's order."""

    spec: Spec
    given: Mapping[str, Column]
    futures: Futures
    points: Array
    proposer: Proposer | None

    @classmethod
    def of(cls, spec: Spec, given: Mapping[str, Column], runs: Runs, settings: Settings) -> "Steady":
        system, count = system_of(spec), len(runs.t)
        if not spec.dynamic:
            return cls(spec, given, Futures.unknown(0, 0, count), np.empty(0, int), None)
        futures = Futures.unknown(len(spec.dynamic), system.derived("threshold_count"), count)
        futures.settles[:] = of_failures(runs.status)
        equations, rows = system.equations(spec.dynamic), [list(spec.states).index(name) for name in spec.dynamic]
        initial = starts(dict(zip(spec.parameters, runs.p)), spec.dynamic, count)
        points = np.flatnonzero(runs.status == Status.OK)
        if not spec.autonomous:
            flow = equations.flow()
            generic = typical_sizes(initial) * (0.6 + 0.3 * np.cos(np.arange(len(rows))))[:, None]
            at = flow.coordinates.evaluate(0.0, generic, runs.p)
            period = lasting_period(flow.rates, system.derived("periods"), at, runs.p, settings.span)
            points = points[np.isfinite(period[points])]
        if not len(points):
            return cls(spec, given, futures, points, None)
        ends, initial = runs.copy(points, equations, rows), initial.take(points, axis=1)
        if spec.autonomous:
            proposer = Proposer(system.balance(), ends.p, initial, settings)
        else:
            tangent = system.equations(spec.dynamic, (None,))
            proposer = Seasons(system.balance(), tangent, ends.p, initial, settings, period[points])
        if len(points) == count:
            return cls(spec, given, settle(proposer, ends), points, proposer)
        futures.put(points, settle(proposer, ends))
        return cls(spec, given, futures, points, proposer)

    @property
    def found(self) -> Equilibria:
        return self.futures.equilibria

    def _moves_period(self, name: str) -> Array:
        """Where a parameter changes the length of a season, the phase of a state has no derivative."""
        periods, count = system_of(self.spec).derived("periods"), len(self.futures.settles)
        values = resolve(self.spec, self.given)
        nudged = resolve(self.spec, {**self.given, name: values[name] * (1 + 1e-6) + 1e-9})
        before, after = (periods.evaluate(0.0, np.empty((0, count)), list(v.values())) for v in (values, nudged))
        return (before != after).any(axis=0)[self.points]

    def _moves(self, proposer: Proposer, found: Equilibria, wrt: tuple[str, ...]) -> Array:
        """Of the states, and perhaps the shares, by parameter."""
        spec, system, options = self.spec, system_of(self.spec), (wrt, following(self.spec, self.given))
        seeds = system.derived("start_tangents", *options).evaluate(0.0, np.empty((0, len(self.points))), proposer.p)
        seeds = seeds.reshape(len(wrt), len(spec.states), -1)[:, [name in spec.dynamic for name in spec.states]]
        pushes = system.derived("pushes", *options)
        sliding_pushes = system.sliding.derived("pushes", *options) if len(found.shares) else None
        if not isinstance(proposer, Seasons):
            return equilibrium_moves(proposer, found, pushes, sliding_pushes, seeds)
        moves = seasonal_moves(
            proposer, found, system.equations(spec.dynamic, *options), sliding_pushes or pushes, seeds
        )
        return np.where(np.array([self._moves_period(name) for name in wrt])[:, None], np.nan, moves)

    def values(self, outputs: Sequence[str], wrt: tuple[str, ...]) -> tuple[Array, Array]:
        """Of the dynamic states and of these outputs, each followed by their derivatives for each parameter."""
        spec, proposer, count = self.spec, self.proposer, len(self.futures.settles)
        if proposer is None:
            x, values = (np.full((len(names) * (len(wrt) + 1), count), np.nan) for names in (spec.dynamic, outputs))
            return x, values
        found = self.found if len(self.points) == count else self.found.take(self.points)
        x, share_moves = found.x, None
        if wrt:
            moves, share_moves = np.split(self._moves(proposer, found, wrt), [len(x)], axis=1)
            x = np.concatenate([x, *moves])
        formulas = Outputs(spec, outputs, spec.dynamic, wrt, following(spec, self.given))
        if isinstance(proposer, Seasons):
            now = proposer.phase_zero(np.arange(len(self.points)))
            # An output may have a time of its own, such as a discount, that does not repeat.
            values, *later = (
                formulas.at(now + k * proposer.period * (1 + 1e-15), x, proposer.p, found.shares) for k in (0, 1, 1009)
            )
            noise = 1e-9 * np.abs(np.nan_to_num(found.x)).max(axis=0)
            values[~np.isclose(later, values, rtol=1e-7, atol=noise).all(axis=0)] = np.nan
        else:
            values = formulas.at(0.0, x, proposer.p, found.shares, share_moves)
        values[:, np.isnan(found.x[0])] = values[len(outputs) :, found.singular] = np.nan
        if len(self.points) == count:
            return x, values
        everywhere = np.full((len(x) + len(values), count), np.nan)
        everywhere[:, self.points] = np.vstack([x, values])
        return everywhere[: len(x)], everywhere[len(x) :]
