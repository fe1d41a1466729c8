"""The posterior's density over the search coordinates, as a function of a batch of points."""

from collections.abc import Sequence

import numpy as np

from fastfish_kernels import Array

from ..._model.priors import CutPrior
from .descent import descend
from .objective import ROUGH, Objective, Points
from .optima import IN_REACH, Optima

_MOST_MODES = 8

# The step of the differences that give the priors' derivatives.
_DIFFERENCE = 1e-4

# A change in the negative log-likelihood that no one could see in the draws.
_UNSEEN = 2e-3

# A run may take this many times the steps of any plausible run that the warm-up has met.
_SPARE_STEPS = 3


class PosteriorDensity:
    """The coordinates `u` are by point and parameter."""

    def __init__(self, objective: Objective, priors: Sequence[CutPrior], optima: Optima) -> None:
        self._objective, self._ranges, self._priors, self._optima = objective, objective.ranges, priors, optima
        best = optima.points[:1]
        is_rough_enough = abs(objective(best.u, rtol=ROUGH).nll[0] - best.nll[0]) < _UNSEEN
        self._rtol = ROUGH if is_rough_enough else objective.settings.rtol

    def sample_prior(self, random: np.random.Generator, count: int) -> Array:
        values = np.column_stack([prior.quantiles(random.random(count)) for prior in self._priors])
        return self._ranges.coordinates(values)

    def log_prior(self, u: Array) -> Array:
        values = self._ranges.values(u)
        density = sum(prior.log_density(column) for prior, column in zip(self._priors, values.T))
        log_jacobian = np.log(self._ranges.slopes(values)).sum(axis=1)
        return np.where(self._ranges.contain(u), density + log_jacobian, -np.inf)

    def __call__(self, u: Array) -> tuple[Array, Array]:
        """Returns the log density by point, and the derived quantities by point and quantity."""
        return self._evaluate(u, raises_step_limit=False)

    def warming_up(self, u: Array) -> tuple[Array, Array]:
        """Returns the same, and raises the limit on steps to what plausible runs need. That changes the density."""
        return self._evaluate(u, raises_step_limit=True)

    def _evaluate(self, u: Array, raises_step_limit: bool) -> tuple[Array, Array]:
        log_density, derived = self.log_prior(u), np.zeros((len(u), len(self._objective.derived)))
        if len(possible := np.flatnonzero(np.isfinite(log_density))):
            points = self._objective(u[possible], rtol=self._rtol)
            log_density[possible] -= points.nll
            derived[possible] = points.derived
            if raises_step_limit:
                is_plausible = points.nll < self._optima.points.nll[0] + IN_REACH
                self._objective.allow(points.steps[is_plausible].max(initial=0), _SPARE_STEPS)
        return log_density, derived

    def _with_derivatives(self, u: Array) -> Points:
        """Returns points whose `nll`, gradient and information are those of the negative log posterior."""
        points = self._objective(u, True, rtol=ROUGH)
        inside = u.clip(2 * _DIFFERENCE, self._ranges.widths - 2 * _DIFFERENCE)
        at_point = self.log_prior(inside)
        points.nll -= at_point
        for k, step in enumerate(_DIFFERENCE * np.eye(len(self._priors))):
            above, below = self.log_prior(inside + step), self.log_prior(inside - step)
            slope, curvature = (above - below) / (2 * _DIFFERENCE), (2 * at_point - above - below) / _DIFFERENCE**2
            points.gradient[:, k] -= np.nan_to_num(slope, posinf=0.0, neginf=0.0)
            points.information[:, k, k] += np.nan_to_num(curvature, posinf=0.0).clip(0)
        return points

    def modes(self, random: np.random.Generator) -> Points:
        """Returns the posterior's peaks. Priors at odds with the data put them far from those of either."""
        optima = self._optima
        if not self._objective.spec.priors:
            return optima.points
        starts = np.concatenate([optima.points.u, self.sample_prior(random, 24), random.choice(optima.others, 24)])
        with np.errstate(all="ignore"):
            ends = descend(self._with_derivatives, self._with_derivatives(starts), self._ranges.widths, 40, 1e-2)
        left, found = ends.best(len(starts)), list[Points]()
        while len(left) and len(found) < _MOST_MODES:
            found.append(left[:1])
            gaps, precision = left.u - left.u[0], left.information[0] + np.eye(len(self._priors))
            is_apart = np.einsum("ni,ij,nj->n", gaps, precision, gaps) > 4
            left = left[is_apart & (left.nll < found[0].nll[0] + IN_REACH)]
        return Points.joined(found) if found else optima.points
