"""The headline sweep as an expert would write it alone: vectorised RK4 on all cores, NumPy's eigenvalues and xarray.

Its step is the longest that keeps the ends within 1e-3, as work_precision.py finds it.
It has no check, and follows no run past its end.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import xarray as xr

from fastfish._bench import yardstick
from fastfish_kernels import Array

STATES = ["tilapia", "perch", "tilapia_reserve", "perch_reserve", "tilapia_fleet", "perch_fleet", "npv"]
STEPS = 5000
integrate = yardstick.numba_rk4(yardstick.victoria_in_logarithms, 7, 3)


def jacobians(s: Array, migration: Array, effort: Array, tax: Array) -> Array:
    x, y, x_reserve, y_reserve, fleet1, fleet2 = s[:6]
    along_x, along_y = 6e4 * y / (6e4 + x) ** 2, x / (6e4 + x)
    gain1, gain2 = 3.75e-4 * (1 - tax), 1.008e-3 * (1 - tax)
    j = np.zeros((6, 6, len(x)))
    j[0, 0] = 0.4 - 1.6 * x / 6e5 - 0.4 * effort - 5e-6 * (fleet1 + along_x)
    j[1, 1] = 0.25 - 1.3 * y / 5e5 - 0.325 * effort - 1.2e-5 * fleet2 + 3e-6 * along_y
    j[0, 1], j[0, 2], j[0, 4] = -5e-6 * along_y, migration, -5e-6 * x
    j[1, 0], j[1, 3], j[1, 5] = 3e-6 * along_x, migration, -1.2e-5 * y
    j[2, 2], j[3, 3] = 0.8 - migration - 1.8 * x_reserve / 6e5, 0.8 - migration - 1.8 * y_reserve / 5e5
    j[4, 0], j[4, 4], j[5, 1], j[5, 5] = gain1 * fleet1, gain1 * x - 50, gain2 * fleet2, gain2 * y - 60
    return np.nan_to_num(j.transpose(2, 0, 1))


def results_of(points: Array) -> Array:
    ends = integrate(yardstick.victoria_start(), points, 100 / STEPS, STEPS)
    ends[4:6] = np.exp(ends[4:6])
    return np.vstack([ends, np.linalg.eigvals(jacobians(ends, *points)).real.max(axis=1)])


def sweep(side: int, path: str) -> None:
    axes = {"migration": np.linspace(0, 1, side), "effort": np.linspace(0, 3, side), "tax": np.linspace(0, 0.9, side)}
    points = np.array([grid.ravel() for grid in np.meshgrid(*axes.values(), indexing="ij")])
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        rows = np.hstack(list(pool.map(results_of, map(np.ascontiguousarray, np.split(points, side, axis=1)))))
    variables = {name: (list(axes), row.reshape(side, side, side)) for name, row in zip([*STATES, "leading"], rows)}
    xr.Dataset(variables, axes).to_netcdf(path)
