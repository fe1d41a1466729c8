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
# Of those that beat all earlier rounds, up to this many are estimated again.
_DOUBTED = 8
# New points lie about this many of the good fits' standard deviations from one of them.
_SCATTER = 0.7
# The Gaussian process takes the likeliest of these lengths, in the same unit, and of these sizes.
_LENGTHS = (1.0, 2.0, 4.0)
_SIZES = (0.1, 1.0, 10.0)

# Takes coordinates by point, and returns a noisy nll.
Filter = Callable[[Array], Array]


def _quadratic_terms(z: Array) -> Array:
    i, j = np.triu_indices(z.shape[1])
    return np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])


def _outer(a: Array, b: Array) -> Array:
    return a[..., None] * b[:, None]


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

    @property
    def points(self) -> Array:
        return self.centre + self.known @ np.linalg.inv(self.whitening)

    def _smooth(self, z: Array, squares: Array) -> tuple[Array, Array, Array]:
        """Returns the quadratic plus the process, with its gradient and Hessian along the whitened axes."""
        k = z.shape[1]
        bends = np.zeros((k, k))
        bends[np.triu_indices(k)] = self.coefficients[k + 1 :]
        bends += bends.T
        bumps = np.exp(squares / (-2 * self.length**2)) * self.weights
        height, first = bumps.sum(axis=1), bumps @ self.known
        second = (bumps @ (self.known[:, None] * self.known[..., None]).reshape(-1, k * k)).reshape(-1, k, k)
        pulls = first - height[:, None] * z
        scatter = second - _outer(z, first) - _outer(pulls, z)
        return (
            _quadratic_terms(z) @ self.coefficients + height,
            self.coefficients[1 : k + 1] + z @ bends + pulls / self.length**2,
            bends + scatter / self.length**4 - height[:, None, None] * np.eye(k) / self.length**2,
        )

    def with_derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        """Returns its value, gradient and Hessian by point. Beyond its reach, the Hessian has only the main terms."""
        z = (u - self.centre) @ self.whitening
        squares = _squared_distances(z, self.known)
        smooth, gradient, hessian = self._smooth(z, squares)
        away = z - self.known[squares.argmin(axis=1)]
        distance = np.linalg.norm(away, axis=1)
        away /= distance.clip(self.reach)[:, None]
        beyond = (distance - self.reach).clip(0)
        steepness = 4 * (10 + np.abs(smooth - self.least))
        gradient *= (1 + 4 * np.sign(smooth - self.least) * beyond**2)[:, None]
        gradient += (2 * steepness * beyond)[:, None] * away
        hessian += (2 * steepness * (beyond > 0))[:, None, None] * _outer(away, away)
        return smooth + steepness * beyond**2, gradient @ self.whitening.T, self.whitening @ hessian @ self.whitening.T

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


def _confirmed(estimate: Filter, u: Array, nll: Array, least: float) -> Array:
    """Estimates the lowest points afresh, since one lucky path can make an estimate far too low."""
    if len(lowest := [row for row in np.argsort(nll)[:_DOUBTED] if nll[row] < least]):
        nll[lowest] = np.median(estimate(u[lowest].repeat(3, axis=0)).reshape(-1, 3), axis=1)
    return nll


def explored(
    estimate: Filter, first: Array, widths: Array, random: np.random.Generator, tell: Callable[[int, int], None]
) -> tuple[Array, Array]:
    """Returns points that cover the good fits and their surroundings, and their nll."""
    k = len(widths)
    u, nll = first, _confirmed(estimate, first, estimate(first), np.inf)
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
        u, nll = np.concatenate([u, new]), np.concatenate([nll, _confirmed(estimate, new, estimate(new), least)])
    return u, nll


def fitted_surface(u: Array, nll: Array, variances: Array) -> Surface:
    """The latest points have the first claim to a place. Poor fits count less, since their variances are larger."""
    from scipy.linalg import cho_factor, cho_solve

    k = u.shape[1]
    good = _good_fits(nll, k)
    centre, whitening = u[good].mean(axis=0), np.linalg.inv(_spread(u[good])).T
    rows = np.sort(_good_fits(nll, k, _FITTED))[-_MOST_FITTED:]
    z, values = (u[rows] - centre) @ whitening, nll[rows]
    rises = (values - nll.min()) / _GOOD
    noise = (variances[rows] + 1e-4) * (1 + rises**2) + (rises / 4) ** 4
    terms, squares = _quadratic_terms(z), _squared_distances(z, z)
    tried = []
    for length, size in itertools.product(_LENGTHS, _SIZES):
        factor = cho_factor(size**2 * np.exp(squares / (-2 * length**2)) + np.diag(noise))
        weighted = cho_solve(factor, terms)
        coefficients = np.linalg.lstsq(terms.T @ weighted, weighted.T @ values, rcond=None)[0]
        weights = cho_solve(factor, rest := values - terms @ coefficients)
        tried.append((rest @ weights / 2 + np.log(np.diag(factor[0])).sum(), length, size, coefficients, weights))
    _, length, size, coefficients, weights = min(tried, key=lambda one: one[0])
    reach = np.quantile(np.sqrt(np.partition(squares, 1, axis=1)[:, 1]), 0.95) + 0.3
    return Surface(centre, whitening, z, coefficients, weights * size**2, length, reach, nll.min())
