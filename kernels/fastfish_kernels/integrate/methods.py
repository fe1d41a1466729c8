"""One step of each method. Any explicit method is a tableau."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ..compiler.elementary import rough_reciprocal
from ..compiler.linear import Matrix, factorize
from ..compiler.trace import Value, dot, lift, total
from .tableaus import RK4, TABLEAUS, Tableau

Rates = Callable[[Value, list[Value]], list[Value]]


@dataclass
class Attempt:
    y: list[Value]
    error: list[Value]  # to be multiplied by `unit`
    unit: Value
    slope: list[Value]  # at the start
    coarse_error: list[Value] = field(default_factory=list)  # of lower order, for DOP853
    noise: list[Value] = field(default_factory=list)  # what rounding alone can cause
    within: Callable[[Value], list[Value]] | None = None  # the state after a share of the step, if that is at hand


def error_order(method: str) -> int:
    return TABLEAUS[method].error_order if method in TABLEAUS else {"rosenbrock": 4, "taylor": 14}[method]


def _advanced(y: list[Value], h: Value, weights: Sequence[float], stages: list[list[Value]]) -> list[Value]:
    """y + h*sum(weights*stages). The first weight moves to h, which saves a product for each state."""
    lead = next((weight for weight in weights[: len(stages)] if weight), 1.0)
    ratios, step = [weight / lead for weight in weights], h * lead
    return [y_i + step * dot(ratios, k) for y_i, k in zip(y, zip(*stages))]


def _within_rk4(y: list[Value], h: Value, stages: list[list[Value]], share: Value) -> list[Value]:
    """Of order 3, like the error estimate (Hairer, Nørsett and Wanner, II.6)."""
    square, cube = share * share, share * share * share * (2 / 3)
    weights = [h * (share - square * 1.5 + cube), h * (square - cube), h * (cube - square * 0.5)]
    return [y_i + dot(weights, [k[0], k[1] + k[2], k[3]]) for y_i, k in zip(y, zip(*stages))]


def explicit_step(method: Tableau, rates: Rates, t: Value, y: list[Value], h: Value) -> Attempt:
    stages = [rates(t, y)]
    for c, weights in zip(method.c[1:], method.a[1:]):
        stages.append(rates(t + h * c, _advanced(y, h, weights, stages)))
    lead = method.error[0]

    def estimate(weights: Sequence[float]) -> list[Value]:
        return [dot([weight / lead for weight in weights], k) for k in zip(*stages)]

    attempt = Attempt(_advanced(y, h, method.b, stages), estimate(method.error), h * lead, stages[0])
    if method is RK4:
        attempt.within = functools.partial(_within_rk4, y, h, stages)
    if method.coarse_error:
        # These weights are mostly those of the step itself, whose sum is at hand.
        own = [dot([weight / method.b[0] for weight in method.b], k) * (method.b[0] / lead) for k in zip(*stages)]
        rest = [0 if abs(e - b) < 1e-15 else e - b for e, b in zip(method.coarse_error, method.b)]
        attempt.coarse_error = [a + b for a, b in zip(own, estimate(rest))]
    return attempt


# RODAS (Hairer and Wanner): order 4, L-stable and stiffly accurate.
_GAMMA = 0.25
_TIMES = [0, 0.386, 0.21, 0.63, 1, 1]
_TIME_WEIGHTS = [0.25, -0.1043, 0.1035, -0.0362, 0, 0]
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_STATE_WEIGHTS: list[list[float]] = [
    [],
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _LAST,
    [*_LAST, 1],
]
_STAGE_WEIGHTS: list[list[float]] = [
    [],
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
]


def rosenbrock_step(rates: Rates, jacobian: Matrix, t: Value, y: list[Value], h: Value, sizes: list[Value]) -> Attempt:
    n, zero, per_h = len(y), lift(0.0), 1.0 / h
    matrix = {(i, j): -entry for (i, j), entry in jacobian.items() if j < n}
    for i in range(n):
        matrix[i, i] = per_h * (1 / _GAMMA) + matrix.get((i, i), zero)
    solve = factorize(n, matrix)
    stages: list[list[Value]] = []
    for c, d, a, weights in zip(_TIMES, _TIME_WEIGHTS, _STATE_WEIGHTS, _STAGE_WEIGHTS):
        earlier = [[stage[i] for stage in stages] for i in range(n)]
        point = [y[i] + dot(a, earlier[i]) for i in range(n)]
        f = rates(t + h * c, point)
        drift = [jacobian.get((i, n), zero) * (h * d) for i in range(n)]
        stages.append(solve([f[i] + per_h * dot(weights, earlier[i]) + drift[i] for i in range(n)]))
    noise = [
        total(abs(jacobian[i, j]) * sizes[j] for j in range(n) if (i, j) in jacobian)
        * (1e-15 * rough_reciprocal(per_h + abs(jacobian.get((i, i), zero))))
        for i in range(n)
    ]
    return Attempt([a + b for a, b in zip(point, stages[-1])], stages[-1], lift(1.0), rates(t, y), noise=noise)
