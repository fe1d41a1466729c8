"""A smooth surface through many estimates of a particle filter, for models where Laplace's approximation fails.

Points are drawn ever again around the good fits so far, until those no longer spread. The surface is then a quadratic
plus a Gaussian process (Rasmussen and Williams, 2006, section 2.7).
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array

# A good fit has an nll within this of the best, plus half the number of parameters.
_GOOD = 3.0
# The surface goes through the points within this many times that.
_FITTED = 2.5
_MOST_FITTED = 1200
# Each round draws this many points for each parameter.
_POINTS = 50
_ROUNDS = (5, 14)
# New points lie about this many of the good fits' standard deviations from one of them.
_SCATTER = 0.7
# The Gaussian process takes the likeliest of these lengths, in the same unit, and of these sizes.
_LENGTHS = (1.0, 2.0, 4.0)
_SIZES = (0.1, 1.0, 10.0)
_STEP = 1e-3

# Takes coordinates by point, and returns a noisy nll.
Filter = Callable[[Array], Array]


def _quadratic_terms(z: Array) -> Array:
    i, j = np.triu_indices(z.shape[1])
    return np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])


def _squared_distances(a: Array, b: Array) -> Array:
    return ((a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1) - 2 * a @ b.T).clip(0)


@dataclass(frozen=True)
class Surface:
    centre: Array
    whitening: Array
    known: Array  # the whitened points that it goes through
    coefficients: Array  # of the quadratic
    weights: Array  # of the process, by known point
    length: float
    reach: float  # further than this from any known point, nothing is known, and the surface rises steeply
    least: float  # of all estimates. Where nothing is known, it is no lower.
    misfit: float  # how far the estimates at good fits stray from it, beyond their own noise

    @property
    def points(self) -> Array:
        return self.centre + self.known @ np.linalg.inv(self.whitening)

    def values(self, u: Array) -> Array:
        z = (u - self.centre) @ self.whitening
        squares = _squared_distances(z, self.known)
        smooth = _quadratic_terms(z) @ self.coefficients + np.exp(squares / (-2 * self.length**2)) @ self.weights
        beyond = (np.sqrt(squares.min(axis=1)) - self.reach).clip(0)
        return smooth + (10 + np.abs(smooth - self.least)) * 4 * beyond**2

    def with_derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        """Returns its value, gradient and Hessian by point, from differences along the whitened axes."""
        k = u.shape[1]
        axes = _STEP * np.linalg.inv(self.whitening)
        moves = np.array([sign * (a + b) for sign in (1, -1) for a, b in itertools.product(axes, repeat=2)])
        here = self.values(u)
        around = np.array([self.values(u + move) for move in moves]).reshape(2, k, k, -1)
        bends = (around.sum(axis=0) - 2 * here).T / _STEP**2
        along = np.einsum("nii->ni", bends) / 4
        hessian = (bends - along[:, None] - along[..., None]) / 2
        gradient = np.einsum("iin->ni", around[0] - around[1]) / (4 * _STEP)
        return here, gradient @ self.whitening.T, self.whitening @ hessian @ self.whitening.T

    def shifted(self, change: float) -> "Surface":
        coefficients = self.coefficients + change * (np.arange(len(self.coefficients)) == 0)
        return replace(self, coefficients=coefficients, least=self.least + change)


def _spread(u: Array) -> Array:
    """Returns a root of the points' covariance."""
    return np.linalg.cholesky(np.atleast_2d(np.cov(u.T)) + 1e-10 * np.eye(u.shape[1]))


def _good_fits(nll: Array, k: int, multiple: float = 1.0) -> Array:
    """Returns the rows of the good fits, or if those are few, of the best."""
    order = np.argsort(nll, kind="stable")[: np.isfinite(nll).sum()]
    return order[: max((nll < nll.min() + multiple * (_GOOD + k / 2)).sum(), 4 * k + 4)]


def explored(
    estimate: Filter, first: Array, widths: Array, random: np.random.Generator, tell: Callable[[int, int], None]
) -> tuple[Array, Array]:
    """Returns points that cover the good fits and their surroundings, and their nll."""
    k = len(widths)
    u, nll = first, estimate(first)
    size, least = 0.0, np.inf
    for done in range(_ROUNDS[1]):
        tell(done, _ROUNDS[1])
        if len(good := _good_fits(nll, k)) <= k + 1:
            break
        spread = _spread(u[good])
        size, size_before, least, least_before = np.diag(spread).prod() ** (1 / k), size, nll.min(), least
        if done >= _ROUNDS[0] and abs(size - size_before) < 0.06 * size and least > least_before - 0.5:
            break
        moves = random.standard_t(5, (_POINTS * k, k)) @ spread.T * _SCATTER
        new = (u[random.choice(good, len(moves))] + moves).clip(0, widths)
        u, nll = np.concatenate([u, new]), np.concatenate([nll, estimate(new)])
    return u, nll


def fitted_surface(u: Array, nll: Array, variance: float, random: np.random.Generator) -> Surface:
    """`variance` is that of an estimate at the best fit. Poor fits count less, since theirs is larger."""
    from scipy.linalg import cho_factor, cho_solve

    k = u.shape[1]
    good = _good_fits(nll, k)
    centre, whitening = u[good].mean(axis=0), np.linalg.inv(_spread(u[good])).T
    rows = random.permutation(_good_fits(nll, k, _FITTED))[:_MOST_FITTED]
    z, values = (u[rows] - centre) @ whitening, nll[rows]
    noise = (variance + 1e-4) * (1 + ((values - nll.min()) / _GOOD) ** 2) + ((values - nll.min()) / (4 * _GOOD)) ** 4
    terms, squares = _quadratic_terms(z), _squared_distances(z, z)
    tried = []
    for length, size in itertools.product(_LENGTHS, _SIZES):
        factor = cho_factor(size**2 * np.exp(squares / (-2 * length**2)) + np.diag(noise))
        weighted = cho_solve(factor, terms)
        coefficients = np.linalg.lstsq(terms.T @ weighted, weighted.T @ values, rcond=None)[0]
        weights = cho_solve(factor, rest := values - terms @ coefficients)
        tried.append((rest @ weights / 2 + np.log(np.diag(factor[0])).sum(), length, size, coefficients, weights))
    _, length, size, coefficients, weights = min(tried, key=lambda one: one[0])
    is_near = values <= np.quantile(values, 0.3)
    misfit = np.sqrt(max(np.mean((noise * weights)[is_near] ** 2) - 2 * noise[is_near].mean(), 0.0))
    reach = np.quantile(np.sqrt(np.partition(squares, 1, axis=1)[:, 1]), 0.95) + 0.3
    return Surface(centre, whitening, z, coefficients, weights * size**2, length, reach, nll.min(), misfit)
