"""The headline sweep as a user would write it without fastfish: prange RK4, NumPy eigenvalues and xarray."""

import numpy as np
import xarray as xr

from fastfish._bench.scalar import victoria_rk4
from fastfish_kernels import Array

STATES = ["tilapia", "perch", "tilapia_reserve", "perch_reserve", "tilapia_fleet", "perch_fleet", "npv"]
integrate = victoria_rk4(logs=False, parallel=True)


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


def sweep(side: int, path: str) -> None:
    axes = {"migration": np.linspace(0, 1, side), "effort": np.linspace(0, 3, side), "tax": np.linspace(0, 0.9, side)}
    points = [grid.ravel() for grid in np.meshgrid(*axes.values(), indexing="ij")]
    ends = integrate(*points, 0.01, 10_000)
    results = {**dict(zip(STATES, ends)), "leading": np.linalg.eigvals(jacobians(ends, *points)).real.max(axis=1)}
    xr.Dataset({name: (list(axes), v.reshape(side, side, side)) for name, v in results.items()}, axes).to_netcdf(path)
