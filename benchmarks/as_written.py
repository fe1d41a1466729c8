"""The share of wrong points when each solver gets the equations of victoria as they are printed."""

import math

import numpy as np

from problems import PROBLEMS
from solvers import diffrax_run, fastfish_run, heyoka_run, numba_run, reference, scipy_run

if __name__ == "__main__":
    problem = PROBLEMS["victoria"]
    points, form = problem.points(8), problem.as_written
    want = reference(problem, points)
    runs = {
        "fastfish, defaults": fastfish_run(problem),
        "heyoka, default tolerance": heyoka_run(problem, form, 8, math.inf, float(np.finfo(float).eps)),
        "heyoka, 1e-9": heyoka_run(problem, form, 8, math.inf, 1e-9),
        "diffrax Tsit5, rtol 1e-6, atol 1e-9": diffrax_run(problem, form, "Tsit5", 64, 1e-6, 1e-9),
        "SciPy RK45, defaults": scipy_run(problem, form, "RK45", 1e-3, 1e-6),
        "Numba RK4, step 0.01": numba_run(problem, (), 0.01),
    }
    print(f"share of {points.shape[1]} points that are more than 1 % wrong at t = 100")
    for name, run in runs.items():
        got = run(points)
        wrong, failed = problem.errors(got, want) > 0.01, ~np.isfinite(got).all(axis=0)
        print(f"  {name:38} {np.mean(wrong & ~failed):6.1%} silently, and {failed.mean():5.1%} fail", flush=True)
