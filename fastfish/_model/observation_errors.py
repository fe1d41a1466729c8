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
    # For shares: the independent fish that a sample is worth, from the `arguments`. `residual` is as for counts.
    effective_size: Callable[..., Array] | None = None
    # The scale on which the mean and the scatter of several values say all about them, if there is one.
    pooling_scale: Callable[[Array], Array] | None = None

    @property
    def is_of_shares(self) -> bool:
        return self.effective_size is not None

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


def _of_sample(share: Value, size: Value) -> tuple[Value, Value]:
    """Returns one share's part of the multinomial coefficient in nll, and the derivative of that by the size."""
    count = share * size + 1.0
    return log_gamma(count) - share * log_gamma(size + 1.0), share * (digamma(count) - digamma(size + 1.0))


def _multinomial(seen: Seen, mean: Value, size: Value) -> tuple[Value, Effect, Effect]:
    """The surplus of the expected share sums to zero over a sample. With it, each score is zero at a perfect fit."""
    of_sample, by_size = _of_sample(seen.value, size)
    for_each_fish = mean - seen.value - _times_log(seen.value, mean)
    unit = Value(Op.SQRT, size / (mean + _TINY))
    return (
        of_sample + size * for_each_fish,
        Effect(unit, (mean - seen.value) * unit, 1.0),
        Effect(1.0 / size, (by_size + for_each_fish) * size, 0.5),
    )


def _dirichlet_multinomial(seen: Seen, mean: Value, size: Value, theta: Value) -> tuple[Value, Effect, Effect, Effect]:
    """Its concentration is theta*size (Thorson and others, 2017, Fish. Res. 192). The surplus is as above."""
    share, count, whole = seen.value, seen.value * size, theta * size
    part, (of_sample, by_size) = whole * mean + _TINY, _of_sample(share, size)
    surplus, rate = (mean - share) * whole, log(1.0 + 1.0 / theta)
    nll = share * (log_gamma(size + whole) - log_gamma(whole)) + log_gamma(part) - log_gamma(count + part)
    by_part = digamma(part) - digamma(count + part)
    by_log_whole = share * whole * (digamma(size + whole) - digamma(whole)) + by_part * part + surplus * rate
    by_log_size = by_size * size + count * (digamma(size + whole) - digamma(count + part)) + by_log_whole
    unit = Value(Op.SQRT, (1.0 + whole) / (1.0 + theta) / (mean + _TINY))
    # The informations are close to Fisher's in large samples.
    return (
        of_sample + nll + surplus * rate,
        Effect(unit, (by_part + rate) * whole / unit, 1.0),
        Effect(1.0 / size, by_log_size, 0.5),
        Effect(1.0 / theta, by_log_whole - surplus / (1.0 + theta), 0.5 / (1.0 + theta) / (1.0 + theta)),
    )


def _of_shares(effective_size: Callable[..., Array]) -> dict[str, Any]:
    """Returns the fields of a law in which one share is taken as binomial, with so many trials."""

    def residual(share: Array, mean: Array, *arguments: Array) -> Array:
        from scipy.special import betainc, ndtri

        trials = effective_size(*arguments)
        up_to, others = np.maximum(share * trials + 1, 1e-12), np.maximum((1 - share) * trials, 1e-12)
        below, above = betainc(others, up_to, 1 - mean), betainc(up_to, others, mean)
        return np.where(below < above, ndtri(below), -ndtri(above))

    def value_at(deviate: float, mean: Array, *arguments: Array) -> Array:
        from scipy.special import betaincinv, ndtr

        trials = effective_size(*arguments)
        return betaincinv(mean * trials, (1 - mean) * trials, ndtr(deviate))

    return {"residual": residual, "value_at": value_at, "effective_size": effective_size}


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
    ObservationError("multinomial", ("size",), _multinomial, **_of_shares(lambda size: size)),
    ObservationError(
        "dirichlet_multinomial",
        arguments=("size", "theta"),
        likelihood=_dirichlet_multinomial,
        **_of_shares(lambda size, theta: (1 + theta * size) / (1 + theta)),
    ),
)

OBSERVATION_ERRORS = {error.name: error for error in _RECORDS}
