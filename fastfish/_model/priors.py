"""What a fit and its picture share: a parameter's prior, cut to its range, and the cutoff of a profile."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastfish_kernels import Array, Mask

from .._errors import InputError
from .spec import Prior, Spec

# Half the 95 % point of chi-squared with one degree of freedom.
CUTOFF = 1.920729410347062


def is_within_cutoff(rises: Array) -> Mask:
    """Returns whether each rise is within the cutoff, to the tolerance with which an interval's ends lie on it."""
    return rises < CUTOFF + 1e-3


def _distribution(prior: Prior | None, low: float, high: float) -> Any:
    from scipy import stats

    if not prior:
        return stats.uniform(low, high - low)
    if prior.family == "loguniform":
        return stats.loguniform(low, high)
    first, second = prior.arguments
    if prior.family == "lognormal":
        return stats.lognorm(second, scale=math.exp(min(first, 700)))
    if prior.family in ("gamma", "inverse_gamma"):
        return stats.gamma(first, scale=1 / second) if prior.family == "gamma" else stats.invgamma(first, scale=second)
    return (stats.norm if prior.family == "normal" else stats.beta)(first, second)


_LOG_SHAPES: dict[str, Callable[..., Array]] = {
    "normal": lambda x, mean, sd: -(((x - mean) / sd) ** 2) / 2,
    "lognormal": lambda x, mean, sd: -np.log(x) - ((np.log(x) - mean) / sd) ** 2 / 2,
    "beta": lambda x, a, b: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x),
    "gamma": lambda x, shape, rate: (shape - 1) * np.log(x) - rate * x,
    "inverse_gamma": lambda x, shape, scale: -(shape + 1) * np.log(x) - scale / x,
    "loguniform": lambda x: -np.log(x),
}


def log_shape(prior: Prior | None, x: Array) -> Array:
    """Returns the logarithm of the density, but for a constant. SciPy's own would take longer than the runs."""
    if not prior:
        return np.zeros(len(x))
    with np.errstate(all="ignore"):
        shape = _LOG_SHAPES[prior.family](x, *prior.arguments)
    return np.where(np.isfinite(shape), shape, -np.inf)


class CutPrior:
    def __init__(self, spec: Spec, name: str, low: float, high: float) -> None:
        self._prior = spec.prior(name)
        self._ends = (low, high)
        if self._prior and self._prior.family == "loguniform" and low <= 0:
            raise InputError(f"the prior of {name} is loguniform(), so its range must begin above 0, not at {low:g}")
        whole = _distribution(self._prior, low, high)
        # Far out on the right, only the shares above keep their digits.
        from_above = whole.cdf(low) > 0.5
        self._shares = (whole.sf if from_above else whole.cdf)(self._ends)
        self._quantile = whole.isf if from_above else whole.ppf
        if not (mass := abs(self._shares[1] - self._shares[0])) > 1e-300:
            raise InputError(f"the prior of {name} gives no weight to its range, {low:g} to {high:g}")
        middle = self.quantiles(np.array([0.5]))
        self._constant = float(whole.logpdf(middle)[0] - log_shape(self._prior, middle)[0] - math.log(mass))

    @property
    def is_uniform(self) -> bool:
        return self._prior is None

    def log_density(self, values: Array) -> Array:
        return log_shape(self._prior, values) + self._constant

    def quantiles(self, shares: Array) -> Array:
        return self._quantile(self._shares[0] + shares * (self._shares[1] - self._shares[0])).clip(*self._ends)
