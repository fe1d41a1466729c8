"""Proposes equilibria of a network to the judge of futures."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, Mask
from ..longrun.equilibria.found import Equilibria, Roots
from ..longrun.equilibria.stability import Stability
from ..longrun.equilibria.totals import Totals
from ..longrun.futures.proposals import NEGLIGIBLE, Proposal, Proposer, distance, is_captured, off_kinks
from .dense import MOST_DENSE, Jacobians, in_parts
from .linearised import Linearised, declared_sizes
from .newton import may_have_totals, nearer_in_logarithms, roots_near
from .search import MOST_SEARCHED, graph_equilibria
from .spectrum import is_small, leading_eigenvalues

# An element below this share of its whole state need not be near its own equilibrium.
_UNRESOLVED = 1e-6
# The search for all equilibria helps to find the one that a run goes round, up to this many states.
_FEW_STATES = 12


class GraphProposer(Proposer):
    """The arrays of a `Linearised` have their points first, so those of the judge are turned."""

    def __init__(self, system: Linearised, initial: Array, can_catch: bool) -> None:
        super().__init__(initial, system.runs.settings)
        self.system = system
        self.signed = tuple(system.network.by_element("is_signed").tolist())
        self.is_periodic, self.can_catch = system.is_map, can_catch
        self.has_logarithms = len(initial) <= MOST_SEARCHED
        self._is_probed = np.zeros(initial.shape[1], bool)  # for totals

    def _at(self, points: Array, scale: Array) -> Linearised:
        return replace(self.system.take(points), units=declared_sizes(self.system.network, scale.T))

    def _judged(self, system: Linearised, x: Array, beside: Array, is_wanted: Mask) -> Equilibria:
        found = Equilibria.none(*self.shape, x.shape[1])
        at = np.flatnonzero(is_wanted)
        found.leading[at], found.frequency[at], found.stability[at] = leading_eigenvalues(system.take(at), beside.T[at])
        found.x, found.singular = x, found.stability >= Stability.MARGINAL
        return found

    def propose(self, points: Array, start: Array, scale: Array, living: Array, if_near: bool = False) -> Proposal:
        system = self._at(points, scale)
        start = np.where(np.abs(start) < NEGLIGIBLE, 0.0, start)
        if not if_near:  # the start need not be on the run, and so may have other totals
            self._probe(points, scale)
        anchor = np.where(self.totals.number[points] > 0, self.initial[:, points], np.nan)
        roots, first = roots_near(system, start.T.copy(), anchor.T, may_fade=True)
        beside = off_kinks(roots.T, start, scale, (start > 0) & self.system.network.has_kink)
        least = _UNRESOLVED * declared_sizes(system.network, roots).T
        gap, linear = distance(self.signed, start, roots.T, first.T, scale, least)
        is_wanted = is_captured(gap, linear, 1.0, 0.0, self.can_catch) if if_near else gap < np.inf
        found = self._judged(system, roots.T, beside, is_wanted)
        growth, turning, attraction = found.leading.copy(), found.frequency.copy(), found.stability.copy()
        may_differ = ~living.all(axis=0) & (attraction != Stability.STABLE) & is_wanted
        if len(at := np.flatnonzero(may_differ)):
            growth[at], turning[at], attraction[at] = leading_eigenvalues(system.take(at), beside.T[at], living.T[at])
        return Proposal(found, attraction, -growth, turning, gap, linear, found.singular)

    def at_rest(self, points: Array, x: Array) -> Equilibria:
        """Only a state at which nothing changes has eigenvalues that mean anything."""
        system = self._at(points, np.maximum(np.abs(x), np.abs(self.initial[:, points])))
        return self._judged(system, x, x, (self.rates(points, x) == 0).all(axis=0))

    def rates(self, points: Array, x: Array) -> Array:
        return self.system.take(points).changes(x.T[:, None])[:, 0].T

    def _probe(self, points: Array, scale: Array) -> None:
        if len(at := np.flatnonzero(~self._is_probed[points])):
            self._is_probed[points] = True
            self.discover_totals(points[at], self.system.runs.states[:, points[at], 0], scale[:, at])

    def possible_totals(self, points: Array, y: Array, scale: Array) -> Totals:
        """Unless logarithms let a total drift, a run keeps it and so does Newton's method. The probe can then wait."""
        n, count = y.shape
        found = Totals.none(n, count)
        system = self._at(points, scale)
        self._is_probed[points] |= not system.network.is_yearly and system.network.is_alone.any()
        if not self._is_probed[points].any() or n > MOST_DENSE:
            return found
        for part in in_parts(np.arange(count) if is_small(system) else np.flatnonzero(may_have_totals(system, y.T)), n):
            projections = Jacobians.at(system.take(part), y.T[part]).onto_totals
            has_any = projections.any(axis=(1, 2))
            values, vectors = np.linalg.eigh(projections[has_any])
            weights = (vectors / system.units[part[has_any], :, None]).T
            found.put(part[has_any], Totals.chosen(weights, values.T > 0.5, self.initial[:, points[part[has_any]]]))
        return found

    def nearer_in_logarithms(self, points: Array, start: Array, scale: Array) -> Array:
        system = self._at(points, scale)
        parts = in_parts(np.arange(len(points)), len(start))
        return np.concatenate([nearer_in_logarithms(system.take(part), start[:, part]) for part in parts], axis=1)

    def all_roots(self, points: Array, scale: Array) -> Roots | None:
        if len(scale) > _FEW_STATES:
            return None
        return graph_equilibria(
            self._at(points, scale), self.initial[:, points].T, np.full(scale.T.shape, np.nan), effort=1
        )
