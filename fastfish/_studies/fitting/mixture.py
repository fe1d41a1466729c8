"""A mixture of Student's t distributions, which proposes the sampler's moves."""

import math
from typing import Self

import numpy as np

from fastfish_kernels import Array

# Tails as heavy as these keep a proposal from being lighter than the posterior.
_FREEDOM = 7.0


def log_sum(logarithms: Array) -> Array:
    """Returns the logarithm of the sum of the exponentials, along the first axis."""
    top = logarithms.max(axis=0)
    return np.log(np.exp(logarithms - top).sum(axis=0)) + top


class Mixture:
    def __init__(self, weights: Array, means: Array, covariances: Array) -> None:
        self.covariances = covariances
        self.weights = weights / weights.sum()
        self.means = means
        count, k = means.shape
        sizes, axes = np.linalg.eigh(covariances)
        sizes = np.sqrt(np.maximum(sizes, 1e-18 * sizes[:, -1:] + 1e-30))
        self.factors, whitening = axes * sizes[:, None], axes / sizes[:, None]
        self._whitening = whitening.transpose(0, 2, 1).reshape(count * k, k)
        self._centres = np.einsum("ci,cij->cj", means, whitening).reshape(-1, 1)
        constant = math.lgamma((_FREEDOM + k) / 2) - math.lgamma(_FREEDOM / 2) - k / 2 * math.log(_FREEDOM * math.pi)
        self._heights = np.log(self.weights) - np.log(sizes).sum(axis=1) + constant

    def beside(self, other: Self, share: float) -> Self:
        """Returns a mixture of both, in which the other has this share."""
        weights = np.append(self.weights * (1 - share), other.weights * share)
        covariances = np.vstack([self.covariances, other.covariances])
        return type(self)(weights, np.vstack([self.means, other.means]), covariances)

    def _log_parts(self, u: Array) -> Array:
        """Returns the weighted log density of each component, by component and point."""
        white = self._whitening @ u.T
        white -= self._centres
        squares = np.square(white, out=white).reshape(*self.means.shape, len(u)).sum(axis=1)
        return self._heights[:, None] - (_FREEDOM + u.shape[1]) / 2 * np.log(1 + squares / _FREEDOM)

    def log_density(self, u: Array) -> Array:
        return log_sum(self._log_parts(u))

    def offsets(self, random: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Returns the numbers of random components, and a normal step with the covariance of each."""
        parts = np.searchsorted(self.weights.cumsum()[:-1], random.random(count))
        return parts, np.einsum("nij,nj->ni", self.factors[parts], random.standard_normal((count, self.means.shape[1])))

    def sample(self, random: np.random.Generator, count: int) -> Array:
        parts, offsets = self.offsets(random, count)
        return self.means[parts] + offsets * np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (count, 1)))

    @classmethod
    def _of_shares(cls, u: Array, shares: Array) -> Self:
        shares = shares[shares.sum(axis=1) > 1]
        centre = u.mean(axis=0)
        n, k = u.shape
        masses, offsets = shares.sum(axis=1), u - centre
        moved = shares @ offsets / masses[:, None]
        scatters = (shares @ (offsets[:, None] * offsets[..., None]).reshape(n, -1)).reshape(-1, k, k)
        scatters -= masses[:, None, None] * moved[:, None] * moved[..., None]
        # A part with few points borrows its shape from the others.
        usual = scatters.sum(axis=0) / len(u) + np.diag(1e-12 * (offsets**2).mean(axis=0) + 1e-24)
        weights = masses + 0.02 * len(u) / len(masses)
        return cls(weights, centre + moved, (scatters + usual) / (masses[:, None, None] + 1))

    @classmethod
    def fitted(cls, u: Array, count: int, random: np.random.Generator, rounds: int) -> Self:
        """Returns `count` components, fitted by the EM algorithm from centres that are far apart (k-means++)."""
        white = (u - u.mean(axis=0)) / (u.std(axis=0) + 1e-300)
        distances = [((white - white[random.integers(len(u))]) ** 2).sum(axis=1)]
        while len(distances) < count and (nearest := np.min(distances, axis=0)).any():
            distances.append(((white - white[random.choice(len(u), p=nearest / nearest.sum())]) ** 2).sum(axis=1))
        mixture = cls._of_shares(u, np.eye(len(distances))[:, np.argmin(distances, axis=0)])
        for _ in range(rounds):
            parts = mixture._log_parts(u)
            mixture = cls._of_shares(u, np.exp(parts - log_sum(parts)))
        return mixture
