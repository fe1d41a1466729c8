"""Residuals as standard normal deviates, and the tests that a review asks of them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fastfish_kernels import Array

from ..._model.observation_errors import ObservationError
from ..._model.spec import Spec
from ..._results.fit_limits import FAILING

# A series needs this many residuals for the tests.
_FEWEST = 6
_MOST_LAGS = 4
# Residuals that differ by less than this are rounding.
_NO_SCATTER = 1e-3
# With fewer effective particles than this in the tail beyond a value, that tail is taken from a normal law.
_IN_THE_TAIL = 8
# A share of zero has this quantile.
_FURTHEST = 40.0
_MOST_WARNINGS = 12

_FAULTS = {
    "bias": "their mean is not zero",
    "autocorrelation": "they come in runs",
    "normality": "they are not normal; look for an outlier",
}


def deviates(error: ObservationError, values: Array, arguments: Array, uniform: Array) -> Array:
    """Returns the normal quantile of each value, given its error's arguments.

    A count covers a range of quantiles, in which the uniform number places it (Dunn and Smyth, 1996, JCGS 5).
    """
    from scipy.special import ndtr, ndtri

    with np.errstate(all="ignore"):
        upper = error.residual(values, *arguments)
        if not (error.is_of_counts or error.is_of_shares):
            return upper
        one_fish = 1 / error.effective_size(*arguments[1:]) if error.effective_size else 1
        lower = error.residual(values - one_fish, *arguments)
        below, above = (uniform * ndtr(sign * upper) + (1 - uniform) * ndtr(sign * lower) for sign in (1, -1))
        return np.where(below < above, ndtri(below), -ndtri(above))


def mixed_deviate(by_particle: Array, weights: Array) -> float:
    """Returns the normal quantile of a value under a mixture, given that under each part.

    A particle without one has run out of stock, so the value lies above it.
    """
    from scipy.special import ndtr, ndtri

    is_lost = np.isnan(by_particle)
    below, above = (weights * np.where(is_lost, side > 0, ndtr(side * by_particle)) for side in (1, -1))
    tail, sign = (below, 1) if below.sum() < above.sum() else (above, -1)
    is_usable = np.isfinite(by_particle) & (weights > 0)
    if tail.sum() ** 2 > _IN_THE_TAIL * (tail**2).sum() or not is_usable.any():
        return float(np.clip(sign * ndtri(tail.sum()), -_FURTHEST, _FURTHEST))
    mean = np.average(by_particle[is_usable], weights=weights[is_usable])
    variance = np.average((by_particle[is_usable] - mean) ** 2, weights=weights[is_usable])
    return float(mean / np.sqrt(1 + variance))


def _p_values(residuals: Array, is_state_space: bool) -> dict[str, float | None]:
    from scipy import stats

    n = len(residuals)
    if n < _FEWEST or not np.ptp(residuals) > _NO_SCATTER:
        return dict.fromkeys(_FAULTS)
    centred = residuals - residuals.mean()
    lags = np.arange(1, min(_MOST_LAGS, n // 4) + 1)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    ljung_box = n * (n + 2) * (correlations**2 / (n - lags)).sum()
    # The fitted noise takes up one of the correlations. SPiCT allows for that in the same way.
    degrees_of_freedom = max(len(lags) - is_state_space, 1)
    # Shapiro and Wilk's p-value holds up to 5,000 values.
    normality = stats.shapiro(residuals) if n <= 5000 else stats.normaltest(residuals)
    return {
        "bias": float(stats.ttest_1samp(residuals, 0.0).pvalue),
        "autocorrelation": float(stats.chi2.sf(ljung_box, degrees_of_freedom)),
        "normality": float(normality.pvalue),
    }


def residual_tests(spec: Spec, residuals: Sequence[Array], is_state_space: bool) -> dict[str, dict[str, float | None]]:
    """Returns the p-values by series. They are None where there is too little to test."""
    found = {}
    for (name, observed), of_series in zip(spec.observations.items(), residuals):
        in_order = of_series[np.argsort(observed.times, kind="stable")]
        found[name] = _p_values(in_order[np.isfinite(in_order)], is_state_space)
    return found


def failed_tests(tests: Mapping[str, Mapping[str, float | None]]) -> Iterator[str]:
    p_values = ((name, test, p) for name, by_test in tests.items() for test, p in by_test.items())
    failed = [(name, test, p) for name, test, p in p_values if p is not None and p < FAILING]
    for name, test, p in failed[:_MOST_WARNINGS]:
        yield f"the residuals of {name} fail the test of {test} (p = {p:.2g}): {_FAULTS[test]}"
    if len(failed) > _MOST_WARNINGS:
        yield f"{len(failed) - _MOST_WARNINGS} more tests of residuals fail; see residual_tests"
