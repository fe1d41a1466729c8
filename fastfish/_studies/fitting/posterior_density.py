"""The posterior's density over the search coordinates, as a function of a batch of points."""

from collections.abc import Sequence

import numpy as np

from fastfish_kernels import Array

from ..._model.priors import CutPrior
from .density import Density, Points
from .descent import descend
from .optima import IN_REACH, Optima

_MOST_MODES = 8

# The step of the differences that give the priors' derivatives.
_DIFFERENCE = 1e-4


class PosteriorDensity:
    """The posterior as a `Density`. Its nll is that of the likelihood, less the logarithm of the priors."""

    def __init__(self, likelihood: Density, priors: Sequence[CutPrior]) -> None:
        self._likelihood, self.ranges, self._priors = likelihood, likelihood.ranges, priors
        self._n_derived = likelihood(self.ranges.widths[None] / 2).derived.shape[1]

    def sample_prior(self, random: np.random.Generator, count: int) -> Array:
        values = np.column_stack([prior.quantiles(random.random(count)) for prior in self._priors])
        return self.ranges.coordinates(values)

    def log_prior(self, u: Array) -> Array:
        values = self.ranges.values(u)
        density = sum(prior.log_density(column) for prior, column in zip(self._priors, values.T))
        log_jacobian = np.log(self.ranges.slopes(values)).sum(axis=1)
        return np.where(self.ranges.contain(u), density + log_jacobian, -np.inf)

    def log_density(self, u: Array) -> tuple[Array, Array]:
        """Returns the log density by point and the derived quantities by point and quantity, anywhere."""
        log_density = self.log_prior(u)
        derived = np.zeros((len(u), self._n_derived))
        if len(possible := np.flatnonzero(np.isfinite(log_density))):
            points = self._likelihood(u[possible])
            log_density[possible] -= points.nll
            derived[possible] = points.derived
        return log_density, derived

    def __call__(self, u: Array, derivatives: bool = False) -> Points:
        points = self._likelihood(u, derivatives)
        inside = u.clip(2 * _DIFFERENCE, self.ranges.widths - 2 * _DIFFERENCE)
        at_point = self.log_prior(inside)
        points.nll -= at_point
        if derivatives:
            offsets = _DIFFERENCE * np.eye(len(self._priors))
            around = inside[:, None] + np.array([offsets, -offsets])[:, None]
            above, below = self.log_prior(around.reshape(-1, len(offsets))).reshape(2, *u.shape)
            slope = (above - below) / (2 * _DIFFERENCE)
            curvature = (2 * at_point[:, None] - above - below) / _DIFFERENCE**2
            points.gradient -= np.nan_to_num(slope, posinf=0.0, neginf=0.0)
            diagonal = np.arange(len(offsets))
            points.information[:, diagonal, diagonal] += np.nan_to_num(curvature, posinf=0.0).clip(0)
        return points

    def modes(self, optima: Optima, random: np.random.Generator) -> Points:
        """Returns the posterior's peaks. Priors at odds with the data put them far from those of either."""
        if all(prior.is_uniform for prior in self._priors):
            return optima.points
        starts = np.concatenate([optima.points.u, self.sample_prior(random, 24), random.choice(optima.others, 24)])
        with np.errstate(all="ignore"):
            ends = descend(self, self(starts, True), 40, 1e-2)
        left, found = ends.best(len(starts)), list[Points]()
        while len(left) and len(found) < _MOST_MODES:
            found.append(left[:1])
            gaps = left.u - left.u[0]
            precision = left.information[0] + np.eye(len(self._priors))
            is_apart = np.einsum("ni,ij,nj->n", gaps, precision, gaps) > 4
            left = left[is_apart & (left.nll < found[0].nll[0] + IN_REACH)]
        return Points.joined(found) if found else optima.points
