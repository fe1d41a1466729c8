"""One record for each law of observation errors. The reader, the likelihood, the residuals and the bands all use it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.compiler import Formulas, Value, elementary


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
    residual = (seen.value - (elementary.log(mean) if in_logs else mean)) * per_sd
    squares = count * residual * residual + seen.scatter * per_sd * per_sd
    return (
        count * (elementary.log(sd) + math.log(2 * math.pi) / 2) + squares * 0.5,
        Effect(per_sd / mean if in_logs else per_sd, -(count * residual), count),
        # Fisher's information is 2*count, which is what this is at a good fit. Far from one, it keeps steps short.
        Effect(per_sd, count - squares, count + squares),
    )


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
)

OBSERVATION_ERRORS = {error.name: error for error in _RECORDS}
