"""The posterior's density over the search coordinates, as a function of a batch of points."""

from collections.abc import Callable

import numpy as np

from fastfish_kernels import Array

from ..._model.parameters import behind, dependents, resolve
from ..._model.priors import CutPrior, log_shape
from .density import Density, Evaluated
from .descent import descend
from .estimation import Estimation
from .optima import IN_REACH, Optima

Unbiased = Callable[[Array], tuple[Array, Array]]

_MOST_MODES = 8

# The step of the differences that give the priors' derivatives.
_DIFFERENCE = 1e-4


class Priors:
    """Those of the estimated parameters, times those of any parameters that follow from them."""

    def __init__(self, model: Estimation) -> None:
        spec, ranges = model.declared, model.ranges
        self._model = model
        self.own = [CutPrior(spec, name, *ends) for name, ends in zip(ranges.names, ranges.ends.T.tolist())]
        given = [*ranges.names, *model.fixed]
        moving = {*map(spec.declaration_of, ranges.names)}
        following = (x for x in dependents(spec, given) if behind(spec, [spec.parameters[x].formula], given) & moving)
        elements = spec.names.all_elements(list(following))
        self._derived = [name for name in elements if name not in given and spec.prior(name)]
        self.are_uniform = all(prior.is_uniform for prior in self.own) and not self._derived

    def log_density(self, values: Array) -> Array:
        """Returns that of the estimated parameters' own priors, by point."""
        return np.sum([prior.log_density(column) for prior, column in zip(self.own, values.T)], axis=0)

    def log_factor(self, values: Array) -> Array | float:
        """Returns what the priors of derived parameters add, up to a constant."""
        spec = self._model.declared
        derived = resolve(spec, self._model.given(values), self._derived) if self._derived else {}
        return sum(log_shape(spec.prior(name), np.zeros(len(values)) + derived[name]) for name in self._derived)


class PosteriorDensity:
    """The posterior as a `Density`. Its nll is that of the likelihood, less the logarithm of the priors.

    If the likelihood is only an approximation, `unbiased` gives the one for `log_density`. It returns nll by point; and
    the derived quantities, with any further ones after them.
    """

    def __init__(self, likelihood: Density, priors: Priors, unbiased: Unbiased | None = None) -> None:
        self._likelihood = likelihood
        self.ranges = likelihood.ranges
        self.effort = likelihood.effort
        self._priors = priors
        self._unbiased = unbiased or self._plain
        middle = self.ranges.widths[None] / 2
        self.n_derived = likelihood(middle).derived.shape[1]
        self._n_values = self._unbiased(middle)[1].shape[1]

    def _plain(self, u: Array) -> tuple[Array, Array]:
        points = self._likelihood(u)
        return points.nll, points.derived

    def sample_prior(self, random: np.random.Generator, count: int) -> Array:
        values = np.column_stack([prior.quantiles(random.random(count)) for prior in self._priors.own])
        return self.ranges.coordinates(values)

    def log_prior(self, u: Array, with_derived: bool = True) -> Array:
        """Without the priors of derived parameters, this is the density that `sample_prior` has."""
        values = self.ranges.values(u)
        density = self._priors.log_density(values) + (self._priors.log_factor(values) if with_derived else 0.0)
        log_jacobian = np.log(self.ranges.slopes(values)).sum(axis=1)
        return np.where(self.ranges.contain(u), density + log_jacobian, -np.inf)

    def log_density(self, u: Array) -> tuple[Array, Array]:
        """Returns the log density by point and the derived quantities by point and quantity, anywhere."""
        log_density = self.log_prior(u)
        derived = np.zeros((len(u), self._n_values))
        if len(possible := np.flatnonzero(np.isfinite(log_density))):
            nll, derived[possible] = self._unbiased(u[possible])
            log_density[possible] -= nll
        return log_density, derived

    def __call__(self, u: Array, derivatives: bool = False) -> Evaluated:
        points = self._likelihood(u, derivatives)
        inside = u.clip(2 * _DIFFERENCE, self.ranges.widths - 2 * _DIFFERENCE)
        at_point = self.log_prior(inside)
        points.nll -= at_point
        if derivatives:
            offsets = _DIFFERENCE * np.eye(len(self.ranges))
            around = inside[:, None] + np.array([offsets, -offsets])[:, None]
            above, below = self.log_prior(around.reshape(-1, len(offsets))).reshape(2, *u.shape)
            slope = (above - below) / (2 * _DIFFERENCE)
            curvature = (2 * at_point[:, None] - above - below) / _DIFFERENCE**2
            points.gradient -= np.nan_to_num(slope, posinf=0.0, neginf=0.0)
            diagonal = np.arange(len(offsets))
            points.information[:, diagonal, diagonal] += np.nan_to_num(curvature, posinf=0.0).clip(0)
        return points

    def modes(self, optima: Optima, random: np.random.Generator) -> Evaluated:
        """Returns the posterior's peaks. Priors at odds with the data put them far from those of either."""
        if self._priors.are_uniform:
            return optima.points
        count = min(self.effort.starts // 4, 24)
        from_prior = self.sample_prior(random, count)
        starts = np.concatenate([optima.points.u, from_prior, random.choice(optima.others, count)])
        with np.errstate(all="ignore"):
            ends = descend(self, self(starts, True), 40, 1e-2)
        left, found = ends.best(len(starts)), list[Evaluated]()
        while len(left) and len(found) < _MOST_MODES:
            found.append(left[:1])
            gaps = left.u - left.u[0]
            precision = left.information[0] + np.eye(len(self.ranges))
            is_apart = np.einsum("ni,ij,nj->n", gaps, precision, gaps) > 4
            left = left[is_apart & (left.nll < found[0].nll[0] + IN_REACH)]
        return Evaluated.joined(found) if found else optima.points
