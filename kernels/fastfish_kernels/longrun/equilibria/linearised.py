"""What Newton's method and the eigenvalues need of an executor: the changes of the states, and their derivatives."""

import abc
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask, parts_of
from .characteristic import DelayedJacobians
from .totals import Totals, dependencies, scattered_states

# A model with more states than this never gets a whole matrix.
MOST_DENSE = 1500
# Matrices are made for about so many entries at a time.
_ENTRIES = 1_000_000


class Samples(NamedTuple):
    """The changes at scattered states. The arrays are by state, sample and point."""

    changes: Array
    terms: Array  # the sizes of their terms
    rounding: float  # their error, as a share of those
    slopes: Array  # their derivatives, by parameter first; empty unless they were asked for


class Linearised(abc.ABC):
    """The equations of some points, without accumulators. A *change* is a rate, or what a whole period adds.

    Methods take the numbers of some points, and arrays by state for those points. `initial` has all their starts.
    """

    is_periodic = False  # an equilibrium is a state that repeats after a period or a step
    period: Array  # of each point, if so
    has_pieces = False  # the period can be cut into pieces, which steps cannot
    can_wipe = False  # a threshold, a kink or an event can undo a disturbance at once
    noise = 1e-15  # the relative error of a change
    is_small = True  # or else `iterated_moves` and `iterated_leading` are quicker than the whole matrix

    n_delays = 0  # its changes and `jacobians` take each earlier value for the present one

    def __init__(self, signed: Mask, initial: Array) -> None:
        self.signed = np.array(signed, bool)[:, None]
        self.initial = initial
        self.totals = Totals.none(*initial.shape)

    @abc.abstractmethod
    def changes(self, points: Array, x: Array) -> Array: ...

    @abc.abstractmethod
    def jacobians(self, points: Array, x: Array, units: Array, piece: tuple[float, float] = (0, 1)) -> list[Array]:
        """Returns the rates, or the states after a piece of the period; and their slopes by row, column and point."""

    @abc.abstractmethod
    def parameter_slopes(self, points: Array, x: Array) -> Array:
        """Returns the derivatives of the changes, by parameter, state and point."""

    def delayed_jacobians(self, points: Array, x: Array, units: Array) -> DelayedJacobians:
        """Returns the `jacobians` in parts, by the present states and by those of each delay ago."""
        slopes = self.jacobians(points, x, units)[1]
        return DelayedJacobians(slopes, np.empty((0, *slopes.shape)), np.empty((0, len(points))))

    def iterated_moves(self, points: Array, x: Array, side: Array, sizes: Array) -> Array:
        """Returns the move of the states that adds the side to the changes, or NaN where that was not found."""
        return np.full(x.shape, np.nan)

    def iterated_leading(self, points: Array, x: Array, units: Array, counted: Mask) -> tuple[Array, Array]:
        """Returns the leading eigenvalue of the Jacobian, or NaN where it is not sure; and the size of the largest."""
        return np.full(len(points), np.nan, complex), np.zeros(len(points))

    def may_have_totals(self, points: Array, x: Array, scale: Array) -> Mask:
        """Returns False where a quicker test than that of `find_totals` rules them out."""
        return np.ones(len(points), bool)

    def units(self, scale: Array) -> Array:
        """Returns the size against which each state is measured while it is zero, given the sizes that it has had."""
        return scale

    def sizes(self, x: Array, units: Array) -> Array:
        """Returns the size against which each state is measured at x."""
        return np.where((np.abs(x) > 1e-250) & ~self.signed, np.abs(x), np.maximum(units, np.abs(x)))

    def in_parts(self, index: Array, copies: int = 1) -> list[Array]:
        """Returns the index in parts for which so many matrices each fit in memory, or none if not even one does."""
        return parts_of(index, _ENTRIES // (copies * len(self.signed) ** 2)) if len(self.signed) <= MOST_DENSE else []

    def samples(self, points: Array, scale: Array, with_slopes: bool = False) -> Samples:
        is_wide = np.zeros(2 * len(scale) + 8, bool)
        x = scattered_states(self.signed, scale, is_wide, np.random.default_rng(0))
        of_samples = np.tile(points, len(is_wide)), x.reshape(len(x), -1)
        changes = self.changes(*of_samples).reshape(x.shape)
        slopes = self.parameter_slopes(*of_samples).reshape(-1, *x.shape) if with_slopes else np.empty(0)
        return Samples(changes, np.abs(changes) + self.is_periodic * np.abs(x), max(30 * self.noise, 1e-12), slopes)

    def find_totals(self, points: Array, x: Array, scale: Array) -> Totals:
        """Returns the totals that the equations seem to conserve, with their values at x."""
        found = Totals.none(*x.shape)
        with np.errstate(all="ignore"):
            for part in self.in_parts(np.flatnonzero(self.may_have_totals(points, x, scale)), 4):
                changes, terms, rounding, _ = self.samples(points[part], scale[:, part])
                found.put(part, Totals.chosen(*dependencies(changes, terms, rounding), x[:, part]))
        return found
