"""The kernels on one core: fixed steps against C and Numba, busy lanes, and collapsed stocks."""

import functools
from typing import Any

import numpy as np

import ceiling
from fastfish._bench.measure import integrate, random_points
from fastfish._engine.batches import batch_for
from fastfish._engine.request import Request
from fastfish._options.table import Options
from fastfish_kernels.integrate import Route
from problems import PROBLEMS, Form
from solvers import numba_run, quicker_layout
from timing import in_turns, quickest, spread, use_one_core, verdict

# The states that fastfish integrates as logarithms; the rivals do the same.
LOGS = {"victoria": (4, 5), "prawn": (0, 2), "lorenz": ()}

# Four rates of 8 operations, three stage points of 6, and a weighted sum of 21.
LORENZ_OPERATIONS = 4 * 8 + 3 * 6 + 21


def fixed_step(name: str, real: Any) -> None:
    problem, steps, is_single = PROBLEMS[name], 4000, real is np.float32
    points = problem.points({"victoria": 12, "prawn": 24, "lorenz": 96}[name])
    spec, h, form = problem.model._spec, problem.t_end / steps, Form(LOGS[name], problem.as_written.units)
    # Through the kernel alone, with no pilot, so that all do the same arithmetic.
    request = Request.of(spec, Options(dt=h, keep=tuple(spec.states))).with_route(Route(is_single=is_single))
    given = dict(zip(problem.ranges, points))
    works = {"fastfish": lambda: batch_for(spec, request, given, points.shape[1]).ends().values[0, : len(spec.states)]}
    works["C"] = quickest([functools.partial(ceiling.run, name, v, real, form, points, h, steps) for v in (1, 2, 3, 4)])
    in_stages = quicker_layout(problem, LOGS[name], real)
    works["Numba"] = functools.partial(numba_run(problem, LOGS[name], h, real, in_stages), points)
    for label, work in works.items():
        error = np.median(problem.errors(work(), works["fastfish"]()))
        assert error < (1e-3 if is_single else 1e-8), f"{label} solves another problem"
    times = in_turns({**works, "peak": lambda: ceiling.peak(10**7)}, 21)
    ours = times["fastfish"]
    per_step = 1e9 / (steps * points.shape[1])
    print(f"\n{name}, fixed-step RK4 in {real.__name__}, ns a point and step: {spread(ours * per_step)}")
    for label in ("C", "Numba"):
        print(f"  {label} {spread(times[label] * per_step)}; over ours {verdict(times[label] / ours, 1)}")
    if name == "lorenz" and not is_single:
        rate, most = LORENZ_OPERATIONS / (ours * per_step), ceiling.PEAK_OPERATIONS_PER_ROUND / (100 * times["peak"])
        print(f"  {spread(rate)} GFLOP/s, {spread(100 * rate / most, 2)} % of the peak of fused multiply-adds")


def busy_lanes() -> None:
    print("\nlanes busy under step control, on 16384 random points")
    for name, problem in PROBLEMS.items():
        runs = integrate(problem.model._spec, random_points(problem.ranges, 16384))
        print(f"  {name}: {verdict(np.array([100 * runs.busy_steps / runs.lane_steps]), 90)}")


def collapsed_stocks() -> None:
    spec = PROBLEMS["victoria"].model._spec
    healthy = random_points({"migration": (0.2, 0.6), "effort": (0, 1), "tax": (0, 0.9)}, 4096)
    collapsed = random_points({"migration": (0.85, 1), "effort": (2, 3), "tax": (0, 0.9)}, 4096)
    print("\nvictoria, time for collapsed stocks over time for healthy ones")
    for solver in ({"t_end": 100}, {"t_end": 5000}, {"t_end": 5000, "dt": 0.25, "max_steps": 10**5}):
        grids = {
            "healthy": {**healthy, "tax": 0.9 + 0 * healthy["tax"]} if "dt" in solver else healthy,
            "collapsed": collapsed,
        }
        times = in_turns(
            {label: functools.partial(integrate, spec, grid, **solver) for label, grid in grids.items()}, 3
        )
        print(f"  {solver}: {verdict(times['collapsed'] / times['healthy'], most=1.05)}")


if __name__ == "__main__":
    use_one_core()
    for model in LOGS:
        fixed_step(model, np.float64)
        fixed_step(model, np.float32)
    busy_lanes()
    collapsed_stocks()
