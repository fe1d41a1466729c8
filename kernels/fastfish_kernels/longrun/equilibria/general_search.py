"""The search for all equilibria of equations that are known only by their values and their Jacobian."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Array, Column, Mask
from .found import Spectrum
from .linearised import Linearised
from .roots import nearer_in_logarithms, roots_near
from .search import Face, Searchable, invariant_sets
from .stability import spectrum
from .totals import scattered_states

# The search takes the whole Jacobian at each step from each start, so it serves no more states than this.
MOST_SEARCHED = 300
# No root lies above this multiple of the scale, as far as the first starts know; and none above the next.
_HIGH = 300.0
_RUNAWAY = 1e9


class GeneralSearch(Searchable):
    def __init__(self, system: Linearised, points: Array, scale: Array, groups: Array) -> None:
        self._system, self._points, self._units = system, points, system.units(scale)
        self.signed, self.groups = tuple(system.signed[:, 0].tolist()), tuple(groups.tolist())
        self.scale, self.high = scale, _HIGH * scale

    def faces(self) -> Iterator[tuple[Face, Array]]:
        """A set of states is a face for the points at which it moves no others."""
        system, groups = self._system, np.array(self.groups)
        x = scattered_states(system.signed, self.scale, np.zeros(3, bool), np.random.default_rng(0))

        def moving(present: Mask) -> Mask:
            changes = system.changes(np.tile(self._points, x.shape[1]), x.reshape(len(x), -1) * present[:, None])
            return (np.abs(changes) > 0).reshape(x.shape).any(axis=1)

        for present in invariant_sets(system.signed[:, 0], groups, lambda present: moving(present).all(axis=1)):
            is_fed = moving(np.array(present))[np.logical_not(present)].any(axis=0)
            if len(points := np.flatnonzero(~is_fed)):
                yield Face(present, tuple(np.unique(groups[list(present)]).tolist())), points

    def solve(self, owners: Array, starts: Array, options: Sequence[Column]) -> tuple[Array, Mask, Array]:
        points, units = self._points[owners], self._units[:, owners]
        roots = roots_near(self._system, points, nearer_in_logarithms(self._system, points, starts, units), units)[0]
        # From a distant start, a root is known only to a share of that distance.
        at = np.flatnonzero(np.isfinite(roots).all(axis=0))
        roots[:, at] = roots_near(self._system, points[at], roots[:, at], units[:, at])[0]
        return roots, (np.abs(roots) < _RUNAWAY * units).all(axis=0), np.zeros(len(owners))

    def spectrum(self, owners: Array, x: Array, errors: Array) -> Spectrum:
        return spectrum(self._system, self._points[owners], x, self._units[:, owners], is_whole=True)
