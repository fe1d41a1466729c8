"""Proposes equilibria of written-out rates, each within its run's totals and on its thresholds."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Column, take
from ...errors import InputError
from ...integrate.runs import Settings
from ..equilibria import newton
from ..equilibria.equations import SteadyEquations
from ..equilibria.found import Equilibria, Roots
from ..equilibria.search import all_equilibria
from ..equilibria.sliding import sliding_shares
from ..equilibria.stability import Spectrum, Stability, spectrum
from ..equilibria.totals import Totals, constrained, find_totals
from .proposals import NEGLIGIBLE, STILL, Proposal, Proposer, distance

# The rate of a state that stands still is below this share of its terms.
_UNBALANCED = 1e-5


class SteadyProposer(Proposer):
    """For rates that do not depend on time."""

    def __init__(self, steady: SteadyEquations, p: Sequence[Column], initial: Array, settings: Settings) -> None:
        super().__init__(initial, settings)
        self.steady = steady
        self.p = p
        self.signed, self.n_thresholds = steady.signed, steady.shape[1]
        self.can_catch = bool(steady.thresholds) or steady.has_events

    def of_some(self, points: Array) -> "SteadyProposer":
        return SteadyProposer(self.steady, take(self.p, points), self.initial.take(points, 1), self.settings)

    def possible_totals(self, points: Array, y: Array, scale: Array) -> Totals:
        return find_totals(self.steady, self.initial[:, points], scale, take(self.p, points))

    def all_roots(self, points: Array, scale: Array) -> Roots | None:
        try:
            return all_equilibria(self.steady, scale, take(self.p, points), self.totals.take(points))[0]
        except InputError:  # too many faces
            return None

    def proposal_of(self, found: Equilibria, living: Spectrum, start: Array, first: Array, scale: Array) -> Proposal:
        gap, linear = distance(self.signed, start, found.x, first, scale)
        return Proposal(found, living.stability, -living.leading, living.frequency, gap, linear, living.degenerate)

    def slides(self, points: Array, y: Array) -> Array:
        if not self.steady.thresholds:
            return np.empty((0, len(points)))
        return sliding_shares(self.steady.thresholds, 0.0, y, take(self.p, points), self.settings)

    def propose(self, points: Array, start: Array, scale: Array, living: Array, if_near: bool = False) -> Proposal:
        start = np.where(np.abs(start) < NEGLIGIBLE, 0.0, start)
        shares = self.slides(points, start)
        proposal = self._solve(points, start, scale, living, shares)
        # A run may slide now, and leave the threshold before it comes to rest.
        held = np.isfinite(shares) == ((proposal.found.shares >= 0) & (proposal.found.shares <= 1))
        if len(off := np.flatnonzero(~held.all(axis=0))):
            arrays = (array[:, off] for array in (start, scale, living, shares * np.nan))
            proposal.put(off, self._solve(points[off], *arrays))
        return proposal

    def _solve(self, points: Array, start: Array, scale: Array, living: Array, shares: Array) -> Proposal:
        groups = list(constrained(self.steady, take(self.p, points), self.totals.take(points), np.isfinite(shares)))
        if len(groups) == 1:
            return self._newton(*groups[0][1:], start, scale, living, shares)
        proposal = Proposal.none(self.shape, len(points))
        for at, steady, inputs in groups:
            proposal.put(at, self._newton(steady, inputs, *(a[:, at] for a in (start, scale, living, shares))))
        return proposal

    def _newton(
        self, steady: SteadyEquations, p: list[Column], start: Array, scale: Array, living: Array, shares: Array
    ) -> Proposal:
        (n, count), k = start.shape, steady.n_shares
        flags = [1.0 if row.all() else row for row in living]
        given = {"start": [*start, *np.nan_to_num(shares[:k])], "scale": [*scale, *[1.0] * k], "p": p}
        outcome = newton.from_run(steady)({**given, "living": [*flags, *[1.0] * k]}, count)
        root, root_error = outcome.results["root"], outcome.results["root_error"]
        first = outcome.results["first_iterate"][:n]
        root[:, outcome.halt != newton.CONVERGED] = np.nan
        eigen = among_living = spectrum(steady, root, p, root_error)
        eigen.stability[outcome.halt != newton.CONVERGED] = Stability.NONE
        if len(dead := np.flatnonzero(~living.all(axis=0) & (outcome.halt == newton.CONVERGED))):
            among_living = eigen.take(np.arange(count))
            among_living.put(dead, spectrum(steady, root[:, dead], take(p, dead), root_error[dead], living[:, dead]))
        among_living.degenerate = eigen.degenerate | (eigen.stability == Stability.NONE)
        found = Equilibria.at(root[:n], np.where(np.isfinite(shares), root[n:], np.nan) if k else shares, eigen)
        return self.proposal_of(found, among_living, start, first, scale)

    def at_rest(self, points: Array, x: Array) -> Equilibria:
        result = Equilibria.none(*self.shape, len(points))
        shares = self.slides(points, x)
        groups = constrained(self.steady, take(self.p, points), self.totals.take(points), np.isfinite(shares))
        for at, steady, inputs in groups:
            root = np.vstack([x, np.nan_to_num(shares[: steady.n_shares])])[:, at]
            result.put(at, Equilibria.at(x[:, at], shares[:, at], spectrum(steady, root, inputs, STILL)))
        # Rates that are not zero here have a jump or a pole nearby, and their slopes say nothing.
        unbalanced = ~(np.abs(self.rates(points, x)) <= _UNBALANCED * self.terms(points, x, "gross")).all(axis=0)
        unknown = unbalanced & np.isnan(shares).all(axis=0)
        result.stability[unknown], result.singular[unknown] = Stability.NONE, True
        return result

    def terms(self, points: Array, x: Array, name: str, t: Column = 0.0) -> Array:
        terms = self.steady.terms
        return terms.evaluate(t, x, take(self.p, points))[[terms.keys.index((name, i)) for i in range(len(x))]]

    def rates(self, points: Array, x: Array) -> Array:
        return self.terms(points, x, "rate")
