"""What a fit and its picture share: a parameter's prior, cut to its range, and the cutoff of a profile."""

import math
from typing import Any

import numpy as np

from fastfish_kernels import Array, Mask

from .._errors import InputError
from .spec import Spec

# Half the 95 % point of chi-squared with one degree of freedom.
CUTOFF = 1.920729410347062


def is_within_cutoff(rises: Array) -> Mask:
    """Returns whether each rise is within the cutoff.

    The ends of an interval are, though they lie on it only to a tolerance.
    """
    return rises < CUTOFF + 1e-3


def _distribution(spec: Spec, name: str, low: float, high: float) -> Any:
    from scipy import stats

    if not (prior := spec.prior(name)):
        return stats.uniform(low, high - low)
    first, second = prior.arguments
    if prior.family == "lognormal":
        return stats.lognorm(second, scale=math.exp(min(first, 700)))
    return (stats.norm if prior.family == "normal" else stats.beta)(first, second)


class CutPrior:
    def __init__(self, spec: Spec, name: str, low: float, high: float) -> None:
        self._prior = spec.prior(name)
        self._ends = (low, high)
        whole = _distribution(spec, name, low, high)
        # Far out on the right, only the shares above keep their digits.
        from_above = whole.cdf(low) > 0.5
        self._shares = (whole.sf if from_above else whole.cdf)(self._ends)
        self._quantile = whole.isf if from_above else whole.ppf
        if not (mass := abs(self._shares[1] - self._shares[0])) > 1e-300:
            raise InputError(f"the prior of {name} gives no weight to its range, {low:g} to {high:g}")
        middle = self.quantiles(np.array([0.5]))
        self._constant = float(whole.logpdf(middle)[0] - self._shape(middle)[0] - math.log(mass))

    @property
    def is_uniform(self) -> bool:
        return self._prior is None

    def _shape(self, x: Array) -> Array:
        """Returns the logarithm of the density, but for a constant. SciPy's own would take longer than the runs."""
        if not self._prior:
            return np.zeros(len(x))
        first, second = self._prior.arguments
        with np.errstate(all="ignore"):
            if self._prior.family == "normal":
                return -(((x - first) / second) ** 2) / 2
            logs = np.log(x)
            shape = (
                (first - 1) * logs + (second - 1) * np.log1p(-x)
                if self._prior.family == "beta"
                else -logs - ((logs - first) / second) ** 2 / 2
            )
        return np.where(np.isfinite(shape), shape, -np.inf)

    def log_density(self, values: Array) -> Array:
        return self._shape(values) + self._constant

    def quantiles(self, shares: Array) -> Array:
        return self._quantile(self._shares[0] + shares * (self._shares[1] - self._shares[0])).clip(*self._ends)
