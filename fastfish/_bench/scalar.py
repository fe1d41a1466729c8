"""The yardstick: victoria in a plain Numba loop, as one would write it by hand.

Parameters come as migration, effort and tax; the rest are the model's defaults.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from fastfish_kernels import Array

State = Any  # a tuple of the seven states


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def victoria_rates(t: float, s: State, migration: float, effort: float, tax: float, logs: bool) -> State:
    x, y, x_reserve, y_reserve = s[0], s[1], s[2], s[3]
    fleet1, fleet2 = (math.exp(s[4]), math.exp(s[5])) if logs else (s[4], s[5])
    e1, e2 = effort * (0.8 / 1e-5) + fleet1, effort * (0.65 / 2.4e-5) + fleet2
    eaten = x * y / (60000 + x)
    margin1 = 0.1 * (750 * (1 - tax) * 5e-6 * x - 500)
    margin2 = 0.12 * (700 * (1 - tax) * 1.2e-5 * y - 500)
    return (
        0.8 * x * (1 - x / 600000) - 5e-6 * e1 * x - 5e-6 * eaten - 0.4 * x + migration * x_reserve,
        0.65 * y * (1 - y / 500000) - 1.2e-5 * e2 * y + 3e-6 * eaten - 0.4 * y + migration * y_reserve,
        0.9 * x_reserve * (1 - x_reserve / 600000) - (migration + 0.1) * x_reserve,
        0.9 * y_reserve * (1 - y_reserve / 500000) - (migration + 0.1) * y_reserve,
        margin1 if logs else margin1 * fleet1,
        margin2 if logs else margin2 * fleet2,
        math.exp(-0.05 * t) * ((750 * 5e-6 * x - 500) * e1 + (700 * 1.2e-5 * y - 500) * e2),
    )


@numba.njit(fastmath=True, inline="always")
def _plus(s: State, h: float, k: State) -> State:
    return (
        *(s[0] + h * k[0], s[1] + h * k[1], s[2] + h * k[2], s[3] + h * k[3]),
        *(s[4] + h * k[4], s[5] + h * k[5], s[6] + h * k[6]),
    )


def victoria_rk4(logs: bool, parallel: bool = False) -> Callable[..., Any]:
    """Returns a compiled RK4 loop over points.

    With `logs`, the fleets are integrated as logarithms, as fastfish does.
    """

    @numba.njit(fastmath=True, error_model="numpy", parallel=parallel)
    def run(migration: Array, effort: Array, tax: Array, h: float, steps: int) -> Array:
        out = np.empty((7, len(tax)))
        for i in numba.prange(len(tax)):
            m, e, share = migration[i], effort[i], tax[i]
            s = (4e4, 4e4, 4e4, 4e4, math.log(1.2) if logs else 1.2, math.log(1.5) if logs else 1.5, 0.0)
            for step in range(steps):
                t = step * h
                k1 = victoria_rates(t, s, m, e, share, logs)
                k2 = victoria_rates(t + h / 2, _plus(s, h / 2, k1), m, e, share, logs)
                k3 = victoria_rates(t + h / 2, _plus(s, h / 2, k2), m, e, share, logs)
                k4 = victoria_rates(t + h, _plus(s, h, k3), m, e, share, logs)
                s = _plus(_plus(_plus(_plus(s, h / 6, k1), h / 3, k2), h / 3, k3), h / 6, k4)
            for k in range(7):
                out[k, i] = math.exp(s[k]) if logs and k in (4, 5) else s[k]
        return out

    return run
