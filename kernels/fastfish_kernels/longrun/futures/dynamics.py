"""All that the long term asks of some points' equations. An executor gives what is `Linearised`, and the rest follows.

Written-out rates have quicker forms of some methods, which also know of thresholds.
"""

import numpy as np

from ...arrays import Array, Mask
from ...integrate.runs import Settings
from ..equilibria.found import Equilibria, Roots, Spectrum
from ..equilibria.general_search import GeneralSearch
from ..equilibria.linearised import Linearised
from ..equilibria.roots import root_derivatives, roots_near
from ..equilibria.search import search
from ..equilibria.stability import spectrum
from ..equilibria.totals import Totals
from .proposals import NEGLIGIBLE, Candidate, distance, is_captured, off_kinks

# A period may take so many steps. Newton's method can stray to states from which it would take far more.
MOST_STEPS_IN_A_PERIOD = 50_000
# A run in logarithms lets a total drift by up to this many tolerances, but by no more than the next share.
_DRIFT = 3e3
_MOST_DRIFT = 0.1
# Up to this many states, eigenvalues and a search for all equilibria cost little.
_FEW_STATES = 12
# A further effort of the search is divided by one more for each so many states.
_STATES_FOR_AN_EFFORT = 20


class Dynamics(Linearised):
    n_thresholds = 0  # on which an equilibrium can lie
    can_catch = False  # a threshold or an event can catch a run that is all but at an equilibrium
    has_kink: Mask = False  # by state: its changes may have one at zero
    needs_logarithms = True  # for a start far from its root, since its own Newton's method does not solve per head
    hides_faces = False  # some of its `groups` have several stocks, of which a search tries all or none
    unresolved = 0.0  # a state below this share of its `units` need not be near its own equilibrium

    def __init__(self, signed: Mask, initial: Array, settings: Settings) -> None:
        super().__init__(signed, initial)
        self.settings = settings
        self.groups = np.arange(len(initial))  # see `Searchable`
        self._is_probed = np.zeros(initial.shape[1], bool)  # for totals

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.signed), self.n_thresholds

    def time_after(self, periods: int) -> Array | float:
        """Returns, by point, a time since the start at which the equilibrium holds, so many periods after the first."""
        return 0.0

    def shares(self, points: Array, x: Array) -> Array:
        """Returns those of `Equilibria`, for runs that are at x."""
        return np.full((self.n_thresholds, len(points)), np.nan)

    def spectrum(self, points: Array, x: Array, units: Array, counted: Mask = True) -> Spectrum:
        return spectrum(self, points, x, units, counted)

    def probe_totals(self, points: Array, y: Array, scale: Array) -> Array:
        """Looks for the totals of any points that are new to it, whose runs are at y. Returns where it found some."""
        if not len(at := np.flatnonzero(~self._is_probed[points])):
            return at
        self._is_probed[points] = True
        found = self.find_totals(points[at], y[:, at], scale[:, at])
        at_start = Totals.chosen(found.weights, found.used, self.initial[:, points[at]])
        drift = _MOST_DRIFT if self.settings.dt else min(_DRIFT * self.settings.rtol, _MOST_DRIFT)
        is_kept = at_start.kept_by(y[:, at], scale[:, at], drift)
        if self.is_periodic:  # early on, the equations may have been others
            found.values = np.where(is_kept, at_start.values, found.values)
        else:  # the probe can miss a leak in a narrow range of the states
            found = Totals.chosen(found.weights, is_kept, self.initial[:, points[at]])
        self.totals.put(points[at], found)
        return at[found.number > 0]

    def _proposal(self, points: Array, start: Array, scale: Array, living: Mask, if_near: bool) -> Candidate:
        units = self.units(scale)
        x, first = roots_near(self, points, start, units, may_fade=True)
        gap, linear = distance(self.signed, start, x, first, scale, self.unresolved * self.units(np.abs(x)))
        proposal = Candidate.none(self.shape, len(points))
        proposal.found.x, proposal.gap, proposal.linear, proposal.degenerate = x, gap, linear, np.isinf(gap)
        is_wanted = is_captured(gap, linear, 1.0, 0.0, self.can_catch) if if_near and len(x) > _FEW_STATES else True
        if len(at := np.flatnonzero(is_wanted & (gap < np.inf))):
            points, x, units, living = points[at], x[:, at], units[:, at], living[:, at]
            beside = off_kinks(x, start[:, at], scale[:, at], self.has_kink & (start[:, at] > 0))
            eigen = self.spectrum(points, beside, units)
            among_living = eigen.take(np.arange(len(at)))
            if len(some := np.flatnonzero(~living.all(axis=0) & ~(eigen.leading < 0))):
                among_living.put(some, self.spectrum(points[some], beside[:, some], units[:, some], living[:, some]))
            among_living.degenerate = eigen.degenerate
            found_here = Equilibria.at(x, self.shares(points, x), eigen)
            proposal.put(at, Candidate.of(found_here, among_living, gap[at], linear[at]))
        return proposal

    def propose(self, points: Array, start: Array, scale: Array, living: Mask, if_near: bool = False) -> Candidate:
        """With `if_near`, the eigenvalues are wanted only where the run may be captured."""
        start = np.where(np.abs(start) < NEGLIGIBLE, 0.0, start)
        proposal = self._proposal(points, start, scale, living, if_near)
        # A conserved total leaves every root singular, so other points need no probe.
        at = np.flatnonzero(proposal.degenerate)
        if len(at := at[self.probe_totals(points[at], start[:, at], scale[:, at])]):
            proposal.put(at, self._proposal(points[at], start[:, at], scale[:, at], living[:, at], if_near))
        return proposal

    def at_rest(self, points: Array, x: Array, scale: Array) -> Equilibria:
        """Takes the states at which runs have come to rest as they are. Only a true root has eigenvalues."""
        found = Equilibria.none(*self.shape, len(points))
        if len(at := np.flatnonzero((self.changes(points, x) == 0).all(axis=0))):
            eigen = self.spectrum(points[at], x[:, at], self.units(scale[:, at]))
            found.put(at, Equilibria.at(x[:, at], found.shares[:, at], eigen))
        found.x, found.shares = x, self.shares(points, x)
        return found

    @property
    def searches_quickly(self) -> bool:
        return len(self.signed) <= _FEW_STATES and not self.has_pieces

    def search(self, points: Array, scale: Array, effort: int, known: Equilibria) -> tuple[Roots, Array]:
        """Returns all equilibria of these points; and by point, whether that was cut short.

        They lie within the totals that have been found. `known` has one of each point, or none.
        """
        effort = max(effort // (1 + len(scale) // _STATES_FOR_AN_EFFORT), 1)
        roots, cut_short = search(GeneralSearch(self, points, scale, self.groups), effort, known.x)
        return roots, cut_short | self.hides_faces

    def derivatives(self, points: Array, found: Equilibria, scale: Array, of_starts: Array) -> Array:
        """Returns those of the states and then the shares, by parameter, row and point, given those of the starts."""
        of_states = root_derivatives(self, points, found.x, self.units(scale), of_starts)
        return np.pad(of_states, [(0, 0), (0, self.n_thresholds), (0, 0)])
