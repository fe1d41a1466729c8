"""The posterior's density over the search coordinates, as a function of a batch of points."""

from collections import defaultdict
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
        alike = defaultdict[tuple[object, float, float], list[int]](list)
        for k, (name, (low, high)) in enumerate(zip(ranges.names, ranges.ends.T.tolist())):
            alike[spec.prior(name), low, high].append(k)
        self._alike = [(CutPrior(spec, ranges.names[at[0]], low, high), at) for (_, low, high), at in alike.items()]
        by_column = {k: prior for prior, columns in self._alike for k in columns}
        self.own = [by_column[k] for k in range(len(ranges))]
        given = [*ranges.names, *model.fixed]
        moving = {*map(spec.declaration_of, ranges.names)}
        following = (x for x in dependents(spec, given) if behind(spec, [spec.parameters[x].formula], given) & moving)
        elements = spec.names.all_elements(list(following))
        self.derived = [name for name in elements if name not in given and spec.prior(name)]
        self.are_uniform = all(prior.is_uniform for prior in self.own) and not self.derived

    def log_densities(self, values: Array) -> Array:
        """Returns those of the estimated parameters' own priors. Both arrays are by point and parameter."""
        found = np.empty(values.shape)
        for prior, columns in self._alike:
            found[:, columns] = prior.log_density(values[:, columns].ravel()).reshape(len(values), -1)
        return found

    def log_factor(self, values: Array) -> Array | float:
        """Returns what the priors of derived parameters add, up to a constant."""
        spec = self._model.declared
        derived = resolve(spec, self._model.given(values), self.derived) if self.derived else {}
        return sum(log_shape(spec.prior(name), np.zeros(len(values)) + derived[name]) for name in self.derived)


class PosteriorDensity:
    """The posterior as a `Density`. Its nll is that of the likelihood, less the logarithm of the priors.

    If the likelihood is only an approximation, `unbiased` gives the one for `log_density`. It returns nll by point; and
    the derived quantities, with any further ones after them.
    """

    def __init__(
        self, likelihood: Density, priors: Priors, unbiased: Unbiased | None = None, is_smooth: bool = True
    ) -> None:
        self.is_smooth = is_smooth  # or else its gradient is only that of a stand-in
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

    def _own_terms(self, u: Array) -> Array:
        values = self.ranges.values(u)
        return self._priors.log_densities(values) + np.log(self.ranges.slopes(values))

    def log_prior(self, u: Array, with_derived: bool = True) -> Array:
        """Without the priors of derived parameters, this is the density that `sample_prior` has."""
        of_derived = self._priors.log_factor(self.ranges.values(u)) if with_derived else 0.0
        return np.where(self.ranges.contain(u), self._own_terms(u).sum(axis=1) + of_derived, -np.inf)

    def _prior_with_slopes(self, u: Array) -> tuple[Array, Array, Array]:
        """Returns the log prior by point; and its first and second derivatives, by point and coordinate."""
        inside = u.clip(2 * _DIFFERENCE, self.ranges.widths - 2 * _DIFFERENCE)
        # Each of the own terms has one coordinate, so all can move at once.
        below, at_point, above = around = np.array([self._own_terms(inside + k * _DIFFERENCE) for k in (-1, 0, 1)])
        if self._priors.derived:
            moved = inside[:, None] + np.multiply.outer([-1, 0, 1], _DIFFERENCE * np.eye(u.shape[1]))[:, None]
            around += np.reshape(
                self._priors.log_factor(self.ranges.values(moved.reshape(-1, u.shape[1]))), around.shape
            )
        with np.errstate(invalid="ignore"):
            slopes = (above - below) / (2 * _DIFFERENCE), (above + below - 2 * at_point) / _DIFFERENCE**2
        return self.log_prior(inside), *(np.nan_to_num(slope, posinf=0.0, neginf=0.0) for slope in slopes)  # type: ignore[return-value]

    def gradients(self, u: Array) -> tuple[Array, Array]:
        (nll, gradient), (log_prior, slope, _) = self._likelihood.gradients(u), self._prior_with_slopes(u)
        return nll - log_prior, gradient - slope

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
        log_prior, slope, bend = self._prior_with_slopes(u)
        points.nll -= log_prior
        if derivatives:
            points.gradient -= slope
            diagonal = np.arange(u.shape[1])
            points.information[:, diagonal, diagonal] -= bend.clip(max=0)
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
