"""One step of any explicit Runge-Kutta method, from its tableau."""

import functools
from collections.abc import Sequence

from ...compiler.trace import Value, dot
from .base import Attempt, Method, StepStart, Tolerance
from .tableaus import Tableau


def _first_nonzero(weights: Sequence[float]) -> float:
    return next((weight for weight in weights if weight), 1.0)


def _weighted_sums(weights: Sequence[float], stages: list[list[Value]], divisor: float) -> list[Value]:
    """Returns sum(weights*stages)/divisor for each state. Dividing by the first weight saves a product for each."""
    ratios = [weight / divisor for weight in weights]
    return [dot(ratios, rates) for rates in zip(*stages)]


def _advanced(y: list[Value], h: Value, weights: Sequence[float], stages: list[list[Value]]) -> list[Value]:
    """Returns y + h*sum(weights*stages)."""
    lead = _first_nonzero(weights[: len(stages)])
    step = h * lead
    return [value + step * slope for value, slope in zip(y, _weighted_sums(weights, stages, lead))]


class RungeKutta(Method):
    """An explicit method. A fair `stiffness_threshold` is a fifth of the length of its real interval of stability."""

    def __init__(self, name: str, tableau: Tableau, stiffness_threshold: float) -> None:
        self.name = name
        self.tableau = tableau
        self.stiffness_threshold = stiffness_threshold
        self.error_order = tableau.error_order

    def attempt(self, start: StepStart, h: Value, tolerance: Tolerance | None = None) -> Attempt:
        tableau, t, y = self.tableau, start.t, start.y
        stages = [start.rates(t, y)]
        for time, weights in zip(tableau.c[1:], tableau.a[1:]):
            stages.append(start.rates(t + h * time, _advanced(y, h, weights, stages)))
        lead = _first_nonzero(tableau.error)
        error = _weighted_sums(tableau.error, stages, lead)
        attempt = Attempt(_advanced(y, h, tableau.b, stages), error, h * lead, stages[0])
        if tableau.dense_output:
            attempt.within = functools.partial(tableau.dense_output, y, h, stages)
        if tableau.coarse_error:
            attempt.coarse_error = self._coarse_error(stages, lead)
        return attempt

    def _coarse_error(self, stages: list[list[Value]], divisor: float) -> list[Value]:
        """Returns the second estimate. Most of its weights are those of the step itself, whose sum is at hand."""
        weights = self.tableau.b
        lead = _first_nonzero(self.tableau.b)
        shared = [total * (lead / divisor) for total in _weighted_sums(weights, stages, lead)]
        others = [0 if abs(e - b) < 1e-15 else e - b for e, b in zip(self.tableau.coarse_error, weights)]
        return [a + b for a, b in zip(shared, _weighted_sums(others, stages, divisor))]
