"""A hundred best paths over a range of discounts, on one core: `python benchmarks/best_paths.py`.

The peer is CasADi with IPOPT. It has multiple shooting on RK4, expanded to scalar operations and compiled by gcc, with
exact Hessians. Each solve starts from its neighbour's solution and multipliers. Compile times are left out.
"""

import contextlib
import importlib
import itertools
import tempfile
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import fastfish as ff
from fastfish_kernels import Array
from timing import in_turns, on_one_core, spread, verdict

# Its own annotations do not admit the mappings that it takes.
casadi: Any = importlib.import_module("casadi")

DISCOUNTS, INTERVALS, TURNS = np.linspace(0.01, 0.2, 100), 100, 5
AGREEMENT = 1e-4


@dataclass(frozen=True)
class Problem:
    """The peer's states and controls are scaled to be near 1."""

    model: ff.Model
    ranges: dict[str, tuple[float, float]]
    rates_and_rent: Callable[[Any, Any], tuple[list[Any], Any]]
    start: list[float]
    rent_unit: float = 1.0


def clark() -> Problem:
    states = {"x": {"rate": "0.5*x*(1 - x) - E*x", "initial": 0.1}}
    states["npv"] = {"rate": "exp(-discount*t)*(x - 0.2)*E", "initial": 0}
    model = ff.Model.from_dict({"t_end": 100, "parameters": {"E": 0.2, "discount": 0.05}, "states": states})
    return Problem(model, {"E": (0, 1)}, lambda x, u: ([x[0] * (0.5 * (1 - x[0]) - u[0])], (x[0] - 0.2) * u[0]), [0.1])


def reserve() -> Problem:
    text = tomllib.loads(ff.Model.load("reserve").text)
    text["parameters"]["discount"] = 0.05
    del text["states"]["ET"], text["states"]["EN"], text["fleets"]
    text["states"]["npv"] = {"rate": "exp(-discount*t)*((p1*q1*x - c1)*E1 + (p2*q2*y - c2)*E2)", "initial": 0}

    def rates_and_rent(states: Any, efforts: Any) -> tuple[list[Any], Any]:
        (x, y, x_reserve, y_reserve), E1, E2 = (1e5 * states[k] for k in range(4)), 2e5 * efforts[0], 1e5 * efforts[1]
        eaten = x * y / (60000 + x)
        rates = [
            x * (0.4 - 0.8 * x / 6e5 - 5e-6 * E1) - 5e-6 * eaten + 0.5 * x_reserve,
            y * (0.25 - 0.65 * y / 5e5 - 1.2e-5 * E2) + 3e-6 * eaten + 0.5 * y_reserve,
            x_reserve * (0.3 - 0.9 * x_reserve / 6e5),
            y_reserve * (0.3 - 0.9 * y_reserve / 5e5),
        ]
        return [rate / 1e5 for rate in rates], ((750 * 5e-6 * x - 500) * E1 + (700 * 1.2e-5 * y - 500) * E2) / 1e8

    return Problem(ff.Model.from_dict(text), {"E1": (0, 2e5), "E2": (0, 1e5)}, rates_and_rent, [0.4] * 4, 1e8)


def peer_of(problem: Problem, substeps: int, tolerance: float) -> Callable[[], Array]:
    """Returns what finds all the objectives."""
    n, m, h = len(problem.start), len(problem.ranges), 1 / substeps
    x, u, discount = casadi.SX.sym("x", n), casadi.SX.sym("u", m), casadi.SX.sym("discount")

    def rates(t: float, y: Any) -> Any:
        of_states, rent = problem.rates_and_rent(y, u)
        return casadi.vertcat(*of_states, casadi.exp(-discount * t) * rent)

    y = casadi.vertcat(x, 0)
    for t in np.arange(substeps) * h:
        first = rates(t, y)
        second = rates(t + h / 2, y + h / 2 * first)
        third = rates(t + h / 2, y + h / 2 * second)
        y = y + h / 6 * (first + 2 * second + 2 * third + rates(t + h, y + h * third))
    interval = casadi.Function("interval", [x, u, discount], [y]).map(INTERVALS)
    unknowns, rate = casadi.MX.sym("unknowns", n + m, INTERVALS), casadi.MX.sym("rate")
    ends = interval(casadi.horzcat(casadi.DM(problem.start), unknowns[:n, :-1]), unknowns[n:, :], rate)
    value = casadi.dot(ends[n, :].T, casadi.exp(-rate * np.arange(INTERVALS)))
    task = {"x": casadi.vec(unknowns), "p": rate, "f": -value, "g": casadi.vec(ends[:n, :] - unknowns[:n, :])}
    quiet = {"print_level": 0, "sb": "yes", "tol": tolerance, "compl_inf_tol": tolerance}
    pushes = {f"warm_start_{name}_push": 1e-9 for name in ("bound", "mult_bound", "slack_bound")}
    warm = quiet | pushes | {"warm_start_init_point": "yes", "mu_init": tolerance / 10}
    compiled = {
        "jit": True,
        "compiler": "shell",
        "jit_options": {"flags": ["-O2", "-march=native"]},
        "jit_cleanup": False,
    }
    later = casadi.nlpsol("later", "ipopt", task, {"print_time": False, "ipopt": warm, **compiled})
    cold = casadi.nlpsol("cold", "ipopt", task, {"print_time": False, "ipopt": quiet, "expand": True})
    bounds = {"lbx": 0, "ubx": np.tile([np.inf] * n + [1] * m, INTERVALS), "lbg": 0, "ubg": 0}

    def objectives() -> Array:
        start, found = {"x0": np.tile([*problem.start, *[0.2] * m], INTERVALS)}, list[float]()
        for rate in DISCOUNTS:
            solution = (later if found else cold)(p=rate, **start, **bounds)
            start = {"x0": solution["x"], "lam_x0": solution["lam_x"], "lam_g0": solution["lam_g"]}
            found.append(-float(solution["f"]) * problem.rent_unit)
        return np.array(found)

    return objectives


def compare(name: str, problem: Problem) -> None:
    def ours(**options: Any) -> Array:
        values = {**problem.ranges, "discount": DISCOUNTS}
        return ff.control(problem.model, values, maximize="npv", workers=1, **options).objective.values

    wanted = ours()
    # The peer gets the fewest steps, and then the loosest tolerance, at which the two agree.
    for substeps, tolerance in itertools.product((1, 2, 3, 4, 6), (1e-5, 1e-6, 1e-7)):
        peer = peer_of(problem, substeps, tolerance)
        if (difference := np.abs(peer() / wanted - 1).max()) < AGREEMENT:
            break
    print(f"{name}: objectives within {difference:.1e}; the peer has {substeps} steps and a tolerance of {tolerance:g}")
    assert max(difference, np.abs(ours(starts=1) / wanted - 1).max()) < AGREEMENT
    times = in_turns({"the defaults": ours, "one start": lambda: ours(starts=1), "CasADi with IPOPT": peer}, TURNS)
    for rival, seconds in times.items():
        share = verdict(seconds / times["CasADi with IPOPT"], most=1 / 3) if "CasADi" not in rival else ""
        print(f"  {rival:<18} {spread(seconds)} s   {share}")


if __name__ == "__main__":
    with on_one_core(), tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        compare("Clark's model", clark())
        compare("reserve, with two efforts", reserve())
