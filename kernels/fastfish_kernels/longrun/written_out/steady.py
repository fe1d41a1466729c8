"""Written-out rates that do not depend on time. Their equilibria are found in lanes, and may lie on thresholds."""

import functools
from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Column, Mask, take
from ...compiler.formulas import Formulas
from ...integrate.runs import Settings
from ..equilibria.found import Equilibria, Roots, Stability
from ..equilibria.linearised import Samples
from ..equilibria.roots import excess_derivatives, moves_within_totals
from ..equilibria.totals import scattered_states
from ..futures.dynamics import Dynamics
from ..futures.proposals import STILL, Candidate, distance
from . import newton
from .equations import ParameterSlopes, SteadyEquations
from .search import all_equilibria
from .sliding import sliding_shares
from .stability import constrained, dense_jacobian, spectrum

# The rate of a state that stands still is below this share of its terms.
_UNBALANCED = 1e-5
# What is left of a rate that depends on the others, as a share of its terms, is rounding error.
_ROUNDING = 2e-14


class WrittenOutDynamics(Dynamics):
    """`slopes` are for the parameters that derivatives are taken by."""

    def __init__(
        self, steady: SteadyEquations, p: Sequence[Column], initial: Array, settings: Settings, slopes: ParameterSlopes
    ) -> None:
        super().__init__(steady.signed, initial, settings)
        self.steady, self.p, self.slopes = steady, p, slopes
        self.n_thresholds = steady.shape[1]
        self.can_catch = bool(steady.thresholds) or steady.has_events

    def shares(self, points: Array, x: Array) -> Array:
        if not self.steady.thresholds:
            return super().shares(points, x)
        t, *p = take([self.time_after(0), *self.p], points)
        return sliding_shares(self.steady.thresholds, t, x, p, self.settings)

    def terms(self, points: Array, x: Array, name: str) -> Array:
        t, *p = take([self.time_after(0), *self.p], points)
        return self.steady.of_each_state(name, t, x, p)


@functools.lru_cache(maxsize=128)
def _rates_and_terms(steady: SteadyEquations) -> Formulas:
    n = len(steady.signed) - steady.n_shares
    return steady.terms.only([(name, i) for name in ("rate", "gross") for i in range(n)])


class SteadyDynamics(WrittenOutDynamics):
    needs_logarithms = False
    searches_quickly = True

    def changes(self, points: Array, x: Array) -> Array:
        return self.terms(points, x, "rate")

    def jacobians(self, points: Array, x: Array, units: Array, piece: tuple[float, float] = (0, 1)) -> list[Array]:
        return [self.changes(points, x), dense_jacobian(self.steady, x, take(self.p, points))[0]]

    def parameter_slopes(self, points: Array, x: Array) -> Array:
        return self.slopes.of_rates(False).evaluate(0.0, x, take(self.p, points)).reshape(-1, *x.shape)

    def samples(self, points: Array, scale: Array, with_slopes: bool = False) -> Samples:
        """Every other sample ranges widely, and mixes the sides of any thresholds."""
        steady, (n, count), random = self.steady.sliding or self.steady, scale.shape, np.random.default_rng(0)
        is_wide = np.arange(2 * n + 8) % 2
        x = scattered_states(self.signed, scale, is_wide, random)
        shares = random.uniform(0, 1, (steady.n_shares, len(is_wide))).repeat(count, axis=1)
        p = [*take(self.p, np.tile(points, len(is_wide))), *[is_wide.repeat(count).astype(float)] * steady.n_shares]
        given = 0.0, np.vstack([x.reshape(n, -1), shares]), p
        rates, terms = _rates_and_terms(steady).evaluate(*given).reshape(2, *x.shape)
        if not with_slopes:
            return Samples(rates, terms, _ROUNDING, np.empty(0))
        slopes = self.slopes.of_rates(steady.n_shares > 0).evaluate(*given)
        return Samples(rates, terms, _ROUNDING, slopes.reshape(-1, len(given[1]), *x.shape[1:])[:, :n])

    def _constrained(self, points: Array, shares: Array) -> list[tuple[Array, SteadyEquations, list[Column]]]:
        return list(constrained(self.steady, take(self.p, points), self.totals.take(points), np.isfinite(shares)))

    def _proposal(self, points: Array, start: Array, scale: Array, living: Mask, if_near: bool) -> Candidate:
        shares = self.shares(points, start)
        proposal = self._solve(points, start, scale, living, shares)
        # A run may slide now, and leave the threshold before it comes to rest.
        held = np.isfinite(shares) == ((proposal.found.shares >= 0) & (proposal.found.shares <= 1))
        if len(off := np.flatnonzero(~held.all(axis=0))):
            arrays = (array[:, off] for array in (start, scale, living, shares * np.nan))
            proposal.put(off, self._solve(points[off], *arrays))
        return proposal

    def _solve(self, points: Array, start: Array, scale: Array, living: Mask, shares: Array) -> Candidate:
        if len(groups := self._constrained(points, shares)) == 1:
            return self._newton(*groups[0][1:], start, scale, living, shares)
        proposal = Candidate.none(self.shape, len(points))
        for at, steady, inputs in groups:
            proposal.put(at, self._newton(steady, inputs, *(a[:, at] for a in (start, scale, living, shares))))
        return proposal

    def _newton(
        self, steady: SteadyEquations, p: list[Column], start: Array, scale: Array, living: Mask, shares: Array
    ) -> Candidate:
        (n, count), k = start.shape, steady.n_shares
        flags = [1.0 if row.all() else row for row in living]
        given = {"start": [*start, *np.nan_to_num(shares[:k])], "scale": [*scale, *[1.0] * k], "p": p}
        outcome = newton.from_run(steady)({**given, "living": [*flags, *[1.0] * k]}, count)
        root, root_error, first = (outcome.results[name] for name in ("root", "root_error", "first_iterate"))
        root[:, outcome.halt != newton.CONVERGED] = np.nan

        eigen = among_living = spectrum(steady, root, p, root_error)
        eigen.stability[outcome.halt != newton.CONVERGED] = Stability.NONE
        if len(dead := np.flatnonzero(~living.all(axis=0) & (outcome.halt == newton.CONVERGED))):
            among_living = eigen.take(np.arange(count))
            among_living.put(dead, spectrum(steady, root[:, dead], take(p, dead), root_error[dead], living[:, dead]))
        among_living.degenerate = eigen.degenerate | (eigen.stability == Stability.NONE)
        found = Equilibria.at(root[:n], np.where(np.isfinite(shares), root[n:], np.nan) if k else shares, eigen)
        return Candidate.of(found, among_living, *distance(self.signed, start, found.x, first[:n], scale))

    def at_rest(self, points: Array, x: Array, scale: Array) -> Equilibria:
        result, shares = Equilibria.none(*self.shape, len(points)), self.shares(points, x)
        for at, steady, inputs in self._constrained(points, shares):
            root = np.vstack([x, np.nan_to_num(shares[: steady.n_shares])])[:, at]
            result.put(at, Equilibria.at(x[:, at], shares[:, at], spectrum(steady, root, inputs, STILL)))
        # Rates that are not zero here have a jump or a pole nearby, and their slopes say nothing.
        unbalanced = ~(np.abs(self.changes(points, x)) <= _UNBALANCED * self.terms(points, x, "gross")).all(axis=0)
        unknown = unbalanced & np.isnan(shares).all(axis=0)
        result.stability[unknown], result.singular[unknown] = Stability.NONE, True
        return result

    def search(self, points: Array, scale: Array, effort: int, known: Equilibria) -> tuple[Roots, Array]:
        return all_equilibria(self.steady, scale, take(self.p, points), self.totals.take(points), effort, known)

    def derivatives(self, points: Array, found: Equilibria, scale: Array, of_starts: Array) -> Array:
        """On a threshold, its share is one more unknown."""
        derivatives = np.zeros((len(of_starts), sum(self.shape), len(points)))
        for at, steady, p in self._constrained(points, found.shares):
            k, x = steady.n_shares, found.x[:, at]
            root = np.vstack([x, np.nan_to_num(found.shares[:k, at])])
            sides = -self.slopes.of_rates(k > 0).evaluate(0.0, root, p[: steady.n_parameters]).reshape(-1, *root.shape)
            sizes = np.pad(self.sizes(x, scale[:, at]), [(0, k), (0, 0)], constant_values=1.0)
            weights = np.pad(self.totals.weights[..., points[at]], [(0, 0), (0, k), (0, 0)])
            excess = excess_derivatives(self, points[at], x, of_starts[..., at])
            slopes = dense_jacobian(steady, root, p)[0]
            moves = moves_within_totals(slopes, root, sizes, sides.swapaxes(0, 1), weights, excess)
            derivatives[:, : len(root), at] = moves.swapaxes(0, 1)
        return derivatives
