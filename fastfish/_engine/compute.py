"""Runs the kernels on one batch of points and names the results."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from fastfish_kernels.arrays import Array, Column, take
from fastfish_kernels.attractors.classify import classify
from fastfish_kernels.attractors.observer import Observer
from fastfish_kernels.equations import Kind
from fastfish_kernels.integrate.advance import advance
from fastfish_kernels.integrate.fixed import advance_fixed
from fastfish_kernels.integrate.runs import Runs, Status
from fastfish_kernels.steady.search import Roots, all_equilibria
from fastfish_kernels.steady.stability import Stability
from fastfish_kernels.steady.totals import Totals, find_totals

from .._model.parameters import following, in_bounds, resolve, starts
from .._model.spec import Spec
from .._model.words import own_name
from .._symbolic.system import system_of
from .futures import Steady, typical_sizes
from .outputs import Outputs
from .request import Request
from .variables import COEXISTENCE, NO_REGIME, observed, regime_groups


class Batch:
    def __init__(self, spec: Spec, request: Request, given: Mapping[str, Column], count: int) -> None:
        self.spec, self.request, self.count, self.system = spec, request, count, system_of(spec)
        self.given, self.values = given, resolve(spec, given)
        self.p = list(self.values.values())
        self.wrt, self.following = request.sensitivity, following(spec, given)
        self.starts = starts(self.values, spec.states, count)
        self.results: dict[str, Array] = {}
        self.valid = np.ones(count, bool)
        for name, value in self.values.items():
            if isinstance(value, np.ndarray):
                self.valid &= in_bounds(spec, name, value)

    @functools.cached_property
    def dynamic_starts(self) -> Array:
        return starts(self.values, self.spec.dynamic, self.count)

    def name_rows(self, names: Sequence[str], rows: Array | list[Array], suffix: str = "") -> None:
        """The rows are values, then their derivatives for each parameter."""
        labels = [name + suffix for name in names]
        self.results.update(zip([*labels, *(f"d_{label}_d_{p}" for p in self.wrt for label in labels)], rows))

    def start(self) -> tuple[Runs, Array]:
        """The runs, and for each parameter the points at which its derivatives exist."""
        spec, n = self.spec, len(self.spec.states)
        equations = self.system.equations(spec.states, self.wrt, self.following)
        initial, defined = self.starts, np.ones((0, self.count), bool)
        if self.wrt:
            seeds = self.system.derived("start_tangents", self.wrt, self.following)
            tangents = seeds.evaluate(0.0, np.empty((0, self.count)), self.p).reshape(len(self.wrt), n, -1)
            absent = (initial == 0) & (np.array(equations.flow().kinds[:n]) == Kind.LOG)[:, None]
            defined = (np.isfinite(tangents) & ~(absent & (tangents != 0))).all(axis=1)
            initial = np.concatenate([initial, *np.where(defined[:, None], tangents, 0.0)])
        runs = Runs.start(equations, self.p, initial, self.request.settings)
        runs.status[~self.valid] = Status.INVALID
        return runs, defined

    def integrate(self) -> Runs:
        spec, settings, times = self.spec, self.request.settings, self.request.times
        runs, defined = self.start()
        targets = np.array([settings.span]) if times is None else np.union1d(times, settings.span)
        series = (advance_fixed if settings.dt else advance)(runs, targets, settings, record=times is not None)
        if times is not None and times[0] == 0:
            # The way through logarithms and back would change the last digits.
            series[0, : len(spec.states)] = np.where(np.isnan(series[0, 0]), np.nan, self.starts)
        t: Column
        if times is None:
            t, p, y = settings.span, self.p, runs.values()
            y[:, runs.status != Status.OK] = np.nan
        else:
            t, y = np.repeat(times, self.count), np.concatenate(series[: len(times)], axis=1)
            p = take(self.p, np.tile(np.arange(self.count), len(times)))
        shape = (self.count,) if times is None else (len(times), self.count)
        missing = np.isnan(y[0])
        if self.wrt:
            np.copyto(
                y.reshape(len(self.wrt) + 1, len(spec.states), -1, self.count)[1:],
                np.nan,
                where=~defined[:, None, None],
            )
        self.name_rows(list(spec.states), y.reshape(-1, *shape))
        if spec.outputs:
            outputs = Outputs(spec, list(spec.outputs), list(spec.states), self.wrt, self.following).along_runs(
                t, y, p, settings
            )
            outputs[:, missing] = np.nan
            self.name_rows(list(spec.outputs), outputs.reshape(-1, *shape))
        self.results.update(status=runs.status, t_stop=runs.t)
        return runs

    def settle(self, runs: Runs) -> Steady:
        return Steady.of(self.spec, self.given, runs, self.request.settings)

    def name_equilibria(self, steady: Steady) -> None:
        spec, found, futures = self.spec, steady.found, steady.futures
        none = found.stability == Stability.NONE
        found.leading[none] = found.frequency[none] = np.nan
        self.name_rows(
            list(spec.outputs), [np.full(self.count, np.nan)] * len(spec.outputs) * (len(self.wrt) + 1), "_eq"
        )
        names = spec.steady_outputs if spec.autonomous else observed(spec)
        for own, rows in zip((spec.dynamic, names), steady.values(names, self.wrt)):
            self.name_rows(own, rows, "_eq")
        self.results.update(
            leading_eigenvalue=found.leading, leading_frequency=found.frequency, stability=found.stability
        )
        self.results[own_name(spec, "settles")] = futures.settles
        persists = dict(zip(spec.dynamic, futures.persists))
        for name, states in regime_groups(spec).items():
            regime = np.zeros(self.count, np.int32)
            for bit, state in enumerate(states):
                regime |= persists[state].astype(np.int32) << bit
            regime[~futures.has_regime] = NO_REGIME
            self.results[name] = regime

    def search(self, steady: Steady, effort: int = 1) -> tuple[Roots, Array, Totals]:
        """All equilibria within each point's totals; the points at which that was cut short; and the totals."""
        balance, valid = self.system.balance(), np.flatnonzero(self.valid)
        scale, p = typical_sizes(self.dynamic_starts, steady.found.x), take(self.p, valid)
        totals, cut_short = Totals.none(*scale.shape), np.zeros(self.count, bool)
        # Points whose runs were followed have been probed already.
        unprobed = np.setdiff1d(valid, steady.points)
        if len(unprobed):
            start = self.dynamic_starts[:, unprobed]
            totals.put(unprobed, find_totals(balance, start, scale[:, unprobed], take(self.p, unprobed)))
        if steady.proposer:
            totals.put(steady.points, steady.proposer.totals)
        known = steady.found.take(valid)
        roots, cut_short[valid] = all_equilibria(balance, scale[:, valid], p, totals.take(valid), effort, known)
        roots.owner = valid[roots.owner]
        return roots, cut_short, totals

    def count_equilibria(self, steady: Steady) -> None:
        counts = np.zeros((2, self.count), np.int32)
        coexistence, cut_short = np.zeros((2, self.count), np.int8)
        if self.valid.any():
            roots, cut_short[:], _ = self.search(steady)
            owner, stability = roots.owner, roots.spectrum.stability
            inside = ((roots.x > 0) | np.array(self.system.balance().signed)[:, None]).all(axis=0)
            for code, word in enumerate(COEXISTENCE[1:], 1):
                coexistence[owner[inside & (stability == Stability[word.upper()])]] = code
            counts[:] = [
                np.bincount(own, minlength=self.count) for own in (owner, owner[stability == Stability.STABLE])
            ]
        self.results.update(n_equilibria=counts[0], n_stable=counts[1], coexistence=coexistence)
        self.results[own_name(self.spec, "search")] = cut_short

    def describe_attractors(self, runs: Runs, steady: Steady) -> None:
        spec, system, outputs = self.spec, self.system, observed(self.spec)
        plain, smooth = (
            system.equations(spec.dynamic),
            dict(zip(spec.outputs, system.derived("smooth_outputs"))),
        )
        logged = tuple(kind == Kind.LOG for kind in plain.flow().kinds)
        observer = Observer(logged, system.outputs(outputs, spec.dynamic), tuple(smooth[name] for name in outputs))
        periods = None if spec.autonomous else system.derived("periods")
        initial = np.where(runs.status == Status.OK, self.dynamic_starts, np.nan)
        tangent = system.equations(spec.dynamic, (None,))
        result = classify(plain, tangent, observer, periods, self.p, initial, self.request.settings, steady.found)
        self.results.update(behaviour=result.behaviour, period=result.period, lyapunov=result.lyapunov)
        for suffix, rows in (("min", result.low), ("max", result.high), ("mean", result.mean)):
            self.results.update((f"{name}_{suffix}", row) for name, row in zip([*spec.dynamic, *outputs], rows))


def compute(spec: Spec, request: Request, given: Mapping[str, Column], count: int) -> dict[str, Array]:
    """Every variable that the request asks for, with the points along its last axis."""
    batch = Batch(spec, request, given, count)
    runs = batch.integrate()
    if request.equilibrium:
        steady = batch.settle(runs)
        batch.name_equilibria(steady)
        if request.all_equilibria:
            batch.count_equilibria(steady)
        if request.attractor:
            batch.describe_attractors(runs, steady)
    return batch.results
