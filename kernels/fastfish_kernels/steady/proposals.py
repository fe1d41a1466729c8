"""Equilibria that Newton's method proposes for runs, each within its run's totals and on its thresholds."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Column, Mask, PointArrays, take
from ..equations import Balance
from ..integrate.runs import Settings
from ..lanes.elementary import rough_reciprocal
from ..lanes.program import Map
from ..lanes.value import all_of, equal, largest, unknowns, where
from . import newton
from .sliding import sliding_shares
from .stability import Spectrum, Stability, spectrum
from .totals import Totals, constrained, find_totals


@dataclass
class Equilibria(PointArrays):
    x: Array  # NaN where there is none
    shares: Array  # for each threshold; NaN unless the equilibrium lies on it
    leading: Array
    frequency: Array
    stability: Array
    singular: Array

    @classmethod
    def none(cls, n: int, n_thresholds: int, count: int) -> "Equilibria":
        x, shares = np.full((n, count), np.nan), np.full((n_thresholds, count), np.nan)
        leading, frequency = np.full((2, count), np.nan)
        return cls(x, shares, leading, frequency, np.full(count, Stability.NONE, np.int8), np.ones(count, bool))

    @classmethod
    def at(cls, x: Array, shares: Array, eigen: Spectrum) -> "Equilibria":
        return cls(x, shares, eigen.leading, eigen.frequency, eigen.stability, eigen.singular)


@dataclass
class Proposal(PointArrays):
    found: Equilibria
    attraction: Array  # the stability against living states alone
    decay: Array  # the rate of the slowest such disturbance
    turning: Array  # its angular frequency
    gap: Array  # from the start, relative to the states' sizes
    linear: Array  # Newton's first step showed the rates to be near linear on the way
    degenerate: Array  # there is no root, or one that is close to singular

    @classmethod
    def none(cls, balance: Balance, count: int) -> "Proposal":
        attraction, (decay, turning, gap) = np.full(count, Stability.NONE, np.int8), np.full((3, count), np.nan)
        linear, degenerate = np.zeros(count, bool), np.ones(count, bool)
        return cls(Equilibria.none(*balance.shape, count), attraction, decay, turning, gap, linear, degenerate)

    @classmethod
    def of(cls, found: Equilibria, living: Spectrum, signed: tuple[bool, ...], *places: Array) -> "Proposal":
        """`places` are the start, Newton's first iterate, and the scale."""
        start, first, scale = places
        gap, linear = _distance(signed)([*start, *found.x, *first, *scale], start.shape[1])
        return cls(found, living.stability, -living.leading, living.frequency, gap, linear > 0, living.degenerate)


@functools.lru_cache(maxsize=128)
def _distance(signed: tuple[bool, ...]) -> Map:
    n = len(signed)
    y, x, first, scale = (unknowns(n) for _ in range(4))
    sizes = [abs(x[i]) + scale[i] if signed[i] else where(equal(x[i], 0.0), scale[i], x[i]) for i in range(n)]
    gaps = [abs(a - b) for a, b in zip(y, x)]
    distance = largest(gap * rough_reciprocal(size) for gap, size in zip(gaps, sizes))
    allowed = [distance * sizes[i] * 0.2 for i in range(n)]
    allowed = [a if signed[i] else where(equal(x[i], 0.0), gaps[i] * 0.2, a) for i, a in enumerate(allowed)]
    linear = all_of(abs(first[i] - x[i]) <= allowed[i] + sizes[i] * 1e-9 for i in range(n))
    return Map([*y, *x, *first, *scale], [where(x[0] <= x[0], distance, np.inf), where(linear, 1.0, 0.0)])


class Proposer:
    """For rates that do not depend on time. Its methods take the numbers of some points, and arrays for those."""

    def __init__(self, balance: Balance, p: Sequence[Column], initial: Array, settings: Settings) -> None:
        self.balance, self.p, self.initial, self.settings = balance, p, initial, settings
        self.totals = Totals.none(*initial.shape)

    def discover_totals(self, points: Array, y: Array, scale: Array) -> Mask:
        """Returns which points have any. The runs, now at y, must have kept them too."""
        start = self.initial[:, points]
        found = find_totals(self.balance, start, scale, take(self.p, points))
        # The probe can miss a leak in a narrow range of the states.
        kept = found.kept_by(y, scale, 0.1 if self.settings.dt else min(3e3 * self.settings.rtol, 0.1))
        self.totals.put(points, Totals.chosen(found.weights, kept, start))
        return kept.any(axis=0)

    def slides(self, points: Array, y: Array) -> Array:
        if not self.balance.thresholds:
            return np.empty((0, len(points)))
        return sliding_shares(self.balance.thresholds, 0.0, y, take(self.p, points), self.settings)

    def propose(self, points: Array, start: Array, scale: Array, living: Array) -> Proposal:
        start = np.where(np.abs(start) < 1e-150, 0.0, start)
        shares = self.slides(points, start)
        proposal = self._solve(points, start, scale, living, shares)
        # A run may slide now, and leave the threshold before it comes to rest.
        held = np.isfinite(shares) == ((proposal.found.shares >= 0) & (proposal.found.shares <= 1))
        if len(off := np.flatnonzero(~held.all(axis=0))):
            arrays = (array[:, off] for array in (start, scale, living, shares * np.nan))
            proposal.put(off, self._solve(points[off], *arrays))
        return proposal

    def _solve(self, points: Array, start: Array, scale: Array, living: Array, shares: Array) -> Proposal:
        groups = list(constrained(self.balance, take(self.p, points), self.totals.take(points), np.isfinite(shares)))
        if len(groups) == 1:
            return self._newton(*groups[0][1:], start, scale, living, shares)
        proposal = Proposal.none(self.balance, len(points))
        for at, balance, inputs in groups:
            proposal.put(at, self._newton(balance, inputs, *(a[:, at] for a in (start, scale, living, shares))))
        return proposal

    def _newton(
        self, balance: Balance, p: list[Column], start: Array, scale: Array, living: Array, shares: Array
    ) -> Proposal:
        (n, count), k = start.shape, balance.n_shares
        flags = [1.0 if row.all() else row for row in living]
        columns = [*start, *np.nan_to_num(shares[:k]), *scale, *[1.0] * k, *flags, *[1.0] * k, *p]
        outcome = newton.from_run(balance)(columns, count)
        root, first, slack = outcome.results[: n + k], outcome.results[n + k : 2 * n + k], outcome.results[-1]
        root[:, outcome.halt != newton.CONVERGED] = np.nan
        eigen = among_living = spectrum(balance, root, p, slack)
        eigen.stability[outcome.halt != newton.CONVERGED] = Stability.NONE
        if len(dead := np.flatnonzero(~living.all(axis=0) & (outcome.halt == newton.CONVERGED))):
            among_living = eigen.take(np.arange(count))
            among_living.put(dead, spectrum(balance, root[:, dead], take(p, dead), slack[dead], living[:, dead]))
        among_living.degenerate = eigen.degenerate | (eigen.stability == Stability.NONE)
        found = Equilibria.at(root[:n], np.where(np.isfinite(shares), root[n:], np.nan) if k else shares, eigen)
        return Proposal.of(found, among_living, self.balance.signed, start, first, scale)

    def at_rest(self, points: Array, x: Array) -> Equilibria:
        """Takes the states at which runs have come to rest as they are."""
        result, shares = Equilibria.none(*self.balance.shape, len(points)), self.slides(points, x)
        groups = constrained(self.balance, take(self.p, points), self.totals.take(points), np.isfinite(shares))
        for at, balance, inputs in groups:
            root = np.vstack([x, np.nan_to_num(shares[: balance.n_shares])])[:, at]
            result.put(at, Equilibria.at(x[:, at], shares[:, at], spectrum(balance, root, inputs, 1e-7)))
        # Rates that are not zero here have a jump or a pole nearby, and their slopes say nothing.
        unbalanced = ~(np.abs(self.rates(points, x)) <= 1e-5 * self.terms(points, x, "gross")).all(axis=0)
        unknown = unbalanced & np.isnan(shares).all(axis=0)
        result.stability[unknown], result.singular[unknown] = Stability.NONE, True
        return result

    def terms(self, points: Array, x: Array, name: str, t: Column = 0.0) -> Array:
        terms = self.balance.terms
        return terms.evaluate(t, x, take(self.p, points))[[terms.keys.index((name, i)) for i in range(len(x))]]

    def rates(self, points: Array, x: Array) -> Array:
        return self.terms(points, x, "rate")
