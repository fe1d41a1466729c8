"""RODAS, a Rosenbrock method of order 4 for stiff equations (Hairer and Wanner, Solving ODEs II, VI.4).

It is L-stable and stiffly accurate. Each stage solves one linear system, and all of them share its matrix.
"""

import math

from ...compiler.elementary import rough_reciprocal
from ...compiler.linear import Matrix, factorize
from ...compiler.trace import Value, dot, lift, total
from ..equations import Coordinate
from .base import Attempt, Method, StepStart, Tolerance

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


def _rounding_noise(start: StepStart, jacobian: Matrix, per_h: Value) -> list[Value]:
    """Returns, by state, how far the rounding of all states can move it in one step."""
    sizes = [lift(1.0) if kind == Coordinate.LOG else abs(value) for kind, value in zip(start.flow.kinds, start.y)]
    return [
        total(abs(jacobian[i, j]) * size for j, size in enumerate(sizes) if (i, j) in jacobian)
        * (1e-15 * rough_reciprocal(per_h + abs(jacobian.get((i, i), lift(0.0)))))
        for i in range(len(sizes))
    ]


class Rosenbrock(Method):
    name = "rosenbrock"
    error_order = 4
    stiffness_threshold = math.inf
    is_implicit = True

    def attempt(self, start: StepStart, h: Value, tolerance: Tolerance | None = None) -> Attempt:
        t = start.t
        y = start.y
        n = len(start.y)
        zero = lift(0.0)
        per_h = 1.0 / h
        # Column n of the Jacobian has the derivatives by time.
        jacobian = start.equations.flow_jacobian(start.in_logs, True).keyed(t, y, start.p)
        matrix = {(i, j): -entry for (i, j), entry in jacobian.items() if j < n}
        for i in range(n):
            matrix[i, i] = per_h * (1 / _GAMMA) + matrix.get((i, i), zero)
        solve = factorize(n, matrix)
        stages: list[list[Value]] = []
        rows = zip(_TIMES, _TIME_WEIGHTS, _STATE_WEIGHTS, _STAGE_WEIGHTS)
        for time, time_weight, state_weights, stage_weights in rows:
            earlier = [[stage[i] for stage in stages] for i in range(n)]
            point = [y[i] + dot(state_weights, earlier[i]) for i in range(n)]
            rates = start.rates(t + h * time, point)
            by_time = [jacobian.get((i, n), zero) * (h * time_weight) for i in range(n)]
            stages.append(solve([rates[i] + per_h * dot(stage_weights, earlier[i]) + by_time[i] for i in range(n)]))
        # The last point is a solution of order 3, so the last stage is both the correction and its error.
        new = [value + correction for value, correction in zip(point, stages[-1])]
        return Attempt(new, stages[-1], lift(1.0), start.rates(t, y), noise=_rounding_noise(start, jacobian, per_h))
