"""One step of any explicit Runge-Kutta method, from its tableau."""

import functools
from collections.abc import Sequence

from ...compiler.trace import Value, lift, plus, single
from .base import Attempt, Method, StepStart, Tolerance
from .tableaus import Tableau

# The sums of this many states are built side by side, so that they share each weight while it is in a register.
_SIDE_BY_SIDE = 8


def _first_nonzero(weights: Sequence[float]) -> float:
    return next((weight for weight in weights if weight), 1.0)


def _weighted_sums(weights: Sequence[float], stages: list[list[Value]], divisor: float) -> list[Value]:
    """Returns sum(weights*stages)/divisor for each state. Dividing by the first weight saves a product for each."""
    sums = [lift(0.0)] * len(stages[0])
    for first in range(0, len(sums), _SIDE_BY_SIDE):
        for weight, rates in zip(weights, stages):
            for i in range(first, min(first + _SIDE_BY_SIDE, len(sums))):
                sums[i] += rates[i] * (weight / divisor)
    return sums


def _advanced(y: list[Value], h: Value, weights: Sequence[float], stages: list[list[Value]]) -> list[Value]:
    """Returns y + h*sum(weights*stages), in the precision of each y."""
    lead = _first_nonzero(weights[: len(stages)])
    step = h * lead
    return [plus(value, step * slope) for value, slope in zip(y, _weighted_sums(weights, stages, lead))]


class RungeKutta(Method):
    """An explicit method. A fair `stiffness_threshold` is a fifth of the length of its real interval of stability."""

    has_single_form = True

    def __init__(self, name: str, tableau: Tableau, stiffness_threshold: float) -> None:
        self.name = name
        self.tableau = tableau
        self.stiffness_threshold = stiffness_threshold
        self.error_order = tableau.error_order

    def attempt(self, start: StepStart, h: Value, tolerance: Tolerance | None = None) -> Attempt:
        tableau = self.tableau
        rounded = single if start.is_single else lift
        t = rounded(start.t)
        y = list(map(rounded, start.y))
        length = rounded(h)
        stages = [start.rates(t, y)]
        first_weight = _first_nonzero(tableau.b)
        # The sum grows with each stage, so that a stage which no later one reads needs no register.
        sums = [rate * (tableau.b[0] / first_weight) for rate in stages[0]]
        for time, weights, weight in zip(tableau.c[1:], tableau.a[1:], [*tableau.b[1:], *[0] * len(tableau.c)]):
            stages.append(start.rates(t + length * time, _advanced(y, length, weights, stages)))
            sums = [so_far + rate * (weight / first_weight) for so_far, rate in zip(sums, stages[-1])]
        lead = _first_nonzero(tableau.error)
        error = _weighted_sums(tableau.error, stages, lead)
        change = [length * first_weight * slope for slope in sums]
        attempt = Attempt(list(map(plus, start.y, change)), error, length * lead, stages[0], change)
        if tableau.dense_output:
            attempt.within = functools.partial(tableau.dense_output, start.y, h, stages)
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
