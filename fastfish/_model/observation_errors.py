"""One record for each law of observation errors. The reader, the likelihood, the residuals and the bands all use it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.compiler import Formulas, Op, Value, where

from .gamma_functions import digamma, log, log_gamma

# This keeps the unit of an expected count of zero finite.
_TINY = 1e-200


class Seen(NamedTuple):
    """The observations of one time. For an error that does not pool them, `value` is a single one."""

    n_values: Value
    value: Value  # their mean, on the scale on which they are pooled
    scatter: Value  # the sum of their squared deviations from it


class Effect(NamedTuple):
    """What one argument of an error does to the negative log-likelihood, nll.

    The argument is measured in multiples of 1/`unit`, which keeps the other two from overflowing.
    """

    unit: Value
    score: Value  # the derivative of nll
    information: Value | float  # Fisher's: the expected second derivative


@dataclass(frozen=True)
class ObservationError:
    """A law of errors. Each function takes what its comment names, then the expected value, then the `arguments`."""

    name: str
    arguments: tuple[str, ...]  # the keys that a model file must give besides `expect`. All are positive.
    # Takes what is `Seen`, in lanes. Returns nll, then an `Effect` for the expected value and for each argument.
    likelihood: Callable[..., tuple[Any, ...]]
    residual: Callable[..., Array]  # from an observed value: the standard normal deviate with the same quantile
    value_at: Callable[..., Array]  # the reverse, from a deviate
    needs_positive_values: bool = False
    is_of_counts: bool = False  # then `residual` is of the share of values up to and including the observed one
    # The scale on which the mean and the scatter of several values say all about them, if there is one.
    pooling_scale: Callable[[Array], Array] | None = None

    @functools.cached_property
    def terms(self) -> Formulas:
        """The likelihood in the form that the kernels' `ObservedSeries` describes."""

        def trace(t: Value, inputs: list[Value], p: list[Value]) -> dict[Any, Value]:
            nll, *effects = self.likelihood(Seen(*inputs[:3]), *inputs[3:])
            found = {(name, k): part for k, effect in enumerate(effects) for name, part in effect._asdict().items()}
            return {"nll": nll, **found}

        return Formulas.traced(4 + len(self.arguments), 0, trace, f"{self.name} error")


def _normal(seen: Seen, mean: Value, sd: Value, in_logs: bool = False) -> tuple[Value, Effect, Effect]:
    count, per_sd = seen.n_values, 1.0 / sd
    residual = (seen.value - (log(mean) if in_logs else mean)) * per_sd
    squares = count * residual * residual + seen.scatter * per_sd * per_sd
    return (
        count * (log(sd) + math.log(2 * math.pi) / 2) + squares * 0.5,
        Effect(per_sd / mean if in_logs else per_sd, -(count * residual), count),
        # Fisher's information is 2*count, which is what this is at a good fit. Far from one, it keeps steps short.
        Effect(per_sd, count - squares, count + squares),
    )


def _times_log(count: Value, x: Value) -> Value:
    """Returns count*log(x), which is zero for no count, unless x is negative."""
    return count * log(where((count > 0.0) | (x < 0.0), x, 1.0))


def _poisson(seen: Seen, mean: Value) -> tuple[Value, Effect]:
    unit = Value(Op.SQRT, 1.0 / (mean + _TINY))
    nll = mean - _times_log(seen.value, mean) + log_gamma(seen.value + 1.0)
    return nll, Effect(unit, (mean - seen.value) * unit, 1.0)


def _negative_binomial(seen: Seen, mean: Value, size: Value) -> tuple[Value, Effect, Effect]:
    count, both = seen.value, mean + size
    log_share = log(size / both)
    choices = log_gamma(count + size) - log_gamma(size) - log_gamma(count + 1.0)
    unit = Value(Op.SQRT, size / (mean * both + _TINY))
    by_size = (digamma(size) - digamma(count + size) - log_share + (count - mean) / both) * size
    # Fisher's information on the size is an endless sum. This is close to it for large counts, and for a large size.
    on_size = mean / both * mean / both * (0.5 + 0.5 / (1.0 + size) / (1.0 + size))
    return (
        -choices - size * log_share - _times_log(count, mean / both),
        Effect(unit, (mean - count) * unit, 1.0),
        Effect(1.0 / size, by_size, on_size),
    )


def _student(seen: Seen, mean: Value, sd: Value, df: Value) -> tuple[Value, Effect, Effect, Effect]:
    residual = (seen.value - mean) / sd
    square, half = residual * residual, df * 0.5
    log_tail, weight = log(1.0 + square / df), (df + 1.0) / (df + square)
    by_df = (df * (digamma(half) - digamma(half + 0.5) + log_tail) + 1.0 - weight * square) * 0.5
    return (
        log_gamma(half) - log_gamma(half + 0.5) + log(df * math.pi) * 0.5 + log(sd) + (half + 0.5) * log_tail,
        Effect(1.0 / sd, -(weight * residual), (df + 1.0) / (df + 3.0)),
        Effect(1.0 / sd, 1.0 - weight * square, df * 2.0 / (df + 3.0)),
        # This is close to Fisher's information on the logarithm of df.
        Effect(1.0 / df, by_df, 3.5 / (df * df + df * 3.0 + 3.5)),
    )


def _by_scipy(name: str, parameters: Callable[..., tuple[Any, ...]]) -> dict[str, Any]:
    """Returns `residual` and `value_at` of one of SciPy's distributions. `parameters` gives its own from ours."""

    def law() -> Any:
        from scipy import stats

        return getattr(stats, name)

    def residual(value: Array, *arguments: Array) -> Array:
        from scipy.special import ndtri

        below, above = law().cdf(value, *parameters(*arguments)), law().sf(value, *parameters(*arguments))
        return np.where(below < above, ndtri(below), -ndtri(above))

    def value_at(deviate: float, *arguments: Array) -> Array:
        return law().ppf(math.erfc(-deviate / math.sqrt(2)) / 2, *parameters(*arguments))

    return {"residual": residual, "value_at": value_at}


_RECORDS = (
    ObservationError(
        "normal",
        arguments=("sd",),
        likelihood=_normal,
        residual=lambda value, mean, sd: (value - mean) / sd,
        value_at=lambda deviate, mean, sd: mean + deviate * sd,
        pooling_scale=np.asarray,
    ),
    ObservationError(
        "lognormal",
        arguments=("sd",),
        likelihood=functools.partial(_normal, in_logs=True),
        residual=lambda value, median, sd: np.log(value / median) / sd,
        value_at=lambda deviate, median, sd: median * np.exp(deviate * sd),
        needs_positive_values=True,
        pooling_scale=np.log,
    ),
    ObservationError("student", ("sd", "df"), _student, **_by_scipy("t", lambda mean, sd, df: (df, mean, sd))),
    ObservationError("poisson", (), _poisson, **_by_scipy("poisson", lambda mean: (mean,)), is_of_counts=True),
    ObservationError(
        "negative_binomial",
        arguments=("size",),
        likelihood=_negative_binomial,
        **_by_scipy("nbinom", lambda mean, size: (size, size / (size + mean))),
        is_of_counts=True,
    ),
)

OBSERVATION_ERRORS = {error.name: error for error in _RECORDS}
