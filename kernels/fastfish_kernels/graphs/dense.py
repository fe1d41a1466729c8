"""The whole Jacobian of a network, for small models and for points at which an iteration is not sure."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from ..dense import solve_each
from .linearised import Linearised

# A model with more states than this never gets a dense matrix.
MOST_DENSE = 1500
# Matrices are made for about so many entries at a time.
_ENTRIES = 1_000_000
# A combination of changes below this share of its terms is a conserved total.
_CONSERVED = 1e-10
_SPARE_TRIALS = 4


def in_parts(points: Array, n: int) -> list[Array]:
    """Returns the points in parts whose matrices fit in memory."""
    size = max(_ENTRIES // n**2, 1)
    return [points[first : first + size] for first in range(0, len(points), size)]


def trial_states(units: Array, count: int) -> Array:
    """Returns positive states that stand for any others, by point, trial and state."""
    return units[:, None] * np.random.default_rng(0).uniform(0.2, 1.2, (count, units.shape[1]))


def _onto_totals(system: Linearised) -> Array:
    """Returns the projection onto the weights of the conserved totals, by point. No change has a part along those."""
    count, n = system.units.shape
    conserved = max(_CONSERVED, 1e3 * system.noise)
    changes = system.changes(trial_states(system.units, n + _SPARE_TRIALS)) / system.units[:, None]
    changes = np.nan_to_num(changes, posinf=0.0, neginf=0.0).swapaxes(1, 2)
    sizes = np.abs(changes).max(axis=2, keepdims=True)
    sizes[sizes == 0] = 1.0
    projection = np.zeros((count, n, n))
    has_totals = np.linalg.svd(changes / sizes, compute_uv=False)[:, -1] < conserved if n > 1 else np.zeros(count, bool)
    if has_totals.any():
        vectors, values, _ = np.linalg.svd((changes / sizes)[has_totals], full_matrices=False)
        weights = vectors * (values < conserved)[:, None] / sizes[has_totals]
        weights /= np.abs(weights).max(axis=1, keepdims=True) + 1e-300
        projection[has_totals] = weights @ np.linalg.pinv(weights)
    return projection


def total_weights(system: Linearised) -> Array:
    """Returns the weights of one point's conserved totals, by total and state. Each has a 1 where the others have 0."""
    weights = _onto_totals(system)[0]
    pivots: list[int] = []
    for _ in range(round(np.trace(weights))):
        done = len(pivots)
        row, column = np.unravel_index(np.abs(weights[done:]).round(9).argmax(), weights[done:].shape)
        weights[[done, done + row]] = weights[[done + row, done]]
        weights[done] /= weights[done, column]
        weights -= np.outer(np.where(np.arange(len(weights)) == done, 0.0, weights[:, column]), weights[done])
        pivots.append(int(column))
    units = system.units[0]
    return weights[: len(pivots)].round(11) / units * units[pivots, None]


def _may_be_singular(slopes: Array) -> Mask:
    """Returns, by point, whether the matrix is nearly singular, as any with a conserved total is."""
    count, n, _ = slopes.shape
    side = np.cos(np.arange(n) + 0.3)[:, None, None].repeat(count, axis=2)
    sizes = np.abs(slopes).max(axis=2).T[:, None]
    return ~(np.abs(solve_each(slopes.transpose(1, 2, 0), side * sizes)).max(axis=(0, 1), initial=0.0) < 1e8)


@dataclass
class Jacobians:
    """The Jacobians at some states, by point, row and column, with each state in its `units`.

    The eigenvalue of each conserved total is moved to where it decays the fastest, so that only the others count.
    """

    changes: Array  # see `Linearised.changes`
    matrices: Array
    onto_totals: Array
    is_map: bool

    @classmethod
    def at(cls, system: Linearised, x: Array) -> "Jacobians":
        units = system.units
        n = x.shape[1]
        image, products = system.products(x, units[:, None] * np.eye(n))
        matrices = products.swapaxes(1, 2) / units[..., None]
        projection = np.zeros(matrices.shape)
        found = cls(image - x if system.is_map else image, matrices, projection, system.is_map)
        if n > 1 and len(some := np.flatnonzero(found.is_finite & _may_be_singular(found.slopes))):
            projection[some] = _onto_totals(system.take(some))
        if len(some := np.flatnonzero(projection.any(axis=(1, 2)))):
            slopes = found.slopes[some]
            size = np.abs(slopes).sum(axis=2).max(axis=1)
            holds = np.abs(projection[some] @ slopes).max(axis=(1, 2)) <= max(1e-8, 1e5 * system.noise) * size
            shift = np.where(holds, 1.0 if system.is_map else 2 * size, 0.0)
            matrices[some] -= projection[some] * shift[:, None, None]
        return found

    @property
    def slopes(self) -> Array:
        """The derivatives of the changes."""
        return self.matrices - np.eye(self.matrices.shape[1]) if self.is_map else self.matrices

    @property
    def is_finite(self) -> Mask:
        return np.isfinite(self.matrices).all(axis=(1, 2))

    def changing_totals(self, moves: Array, units: Array) -> Array:
        """Returns what to add to the sides of Newton's equations, so that the totals change as they do by these moves.

        Both are by point, direction and state.
        """
        of_totals = (moves / units[:, None]) @ self.onto_totals
        return of_totals @ (self.onto_totals @ self.slopes).swapaxes(1, 2) * units[:, None]

    def leave_out(self, states: Mask) -> None:
        """Makes some states, by point, decay faster than any other."""
        if states.any():
            self.matrices[states[:, None] | states[..., None]] = 0.0
            fastest = 0.0 if self.is_map else -2 * np.abs(self.matrices).sum(axis=2).max(axis=1, keepdims=True)
            self.matrices += np.eye(states.shape[1]) * (states * fastest)[:, None]

    def eigenvalues(self) -> Array:
        """Returns them by point, or NaN where there is no Jacobian."""
        found = np.full(self.matrices.shape[:2], np.nan, complex)
        found[self.is_finite] = np.linalg.eigvals(self.matrices[self.is_finite])
        return found
