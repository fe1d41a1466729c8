"""fastfish beside its peers at equal achieved error, on one core.

python benchmarks/work_precision.py [MODEL or SOLVER ...]     draws build/work-precision.png
"""

import functools
import os
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fastfish_kernels import Array
from problems import PROBLEMS, Problem
from solvers import SOLVERS, Run, Variant, reference
from timing import in_turns, seconds, spread, use_one_core, verdict

ERRORS = (1e-3, 1e-9)

# Rows of 64 points. The slow solvers get a share of them, which can only flatter their worst error.
ROWS = 64
_SOME_ROWS = np.arange(64 * ROWS).reshape(-1, 64)[::8].ravel()
SHARES = {"SciPy": np.arange(0, 64 * ROWS, 259), "diffrax": _SOME_ROWS, "Numba RK4": _SOME_ROWS}

# The least ratios to heyoka, of the best settings and of the defaults.
TARGETS = {("fastfish", 1e-3): 5, ("defaults", 1e-3): 4, ("fastfish", 1e-9): 2}
COLOURS = dict(zip(SOLVERS, ("#0072B2", "#000000", "#D55E00", "#009E73", "#CC79A7", "#E69F00")))


@dataclass
class Trial:
    setting: str
    run: Run
    error: float
    microseconds: float
    compile_seconds: float


def descend(problem: Problem, variant: Variant, points: Array, want: Array) -> list[Trial]:
    """Loosens a variant until its results are useless."""
    trials: list[Trial] = []
    for rung in variant.ladder:
        start = time.perf_counter()
        run = variant.make(rung)
        run(points[:, : 64 if points.shape[1] > 64 else 1].copy())
        # A solver that takes its tolerance at run time compiles only on the first rung.
        compiling = max(
            [time.perf_counter() - start, variant.compile_seconds, *(trial.compile_seconds for trial in trials[:1])]
        )
        start = time.perf_counter()
        error = problem.errors(run(points), want).max()
        taken = time.perf_counter() - start
        repeats = max(int(min(0.3 / taken, 6)), len(variant.ladder) == 1)  # the defaults compile more as they go
        taken = min([taken, *(seconds(functools.partial(run, points)) for _ in range(repeats))])
        trials.append(Trial(f"{variant.name}, {rung:.2g}", run, error, 1e6 * taken / points.shape[1], compiling))
        if len(trials) > 1 and min(error, trials[-2].error) > 3 * max(ERRORS):
            break
    return trials


def compare(name: str, error: float, trials: dict[str, list[Trial]], points: dict[str, Array]) -> None:
    good = {solver: [trial for trial in of_solver if trial.error <= error] for solver, of_solver in trials.items()}
    if error < max(ERRORS):
        trials = {solver: of_solver for solver, of_solver in trials.items() if solver != "defaults"}
        good.pop("defaults", None)
    fastest = {
        solver: min(of_solver, key=lambda trial: trial.microseconds) for solver, of_solver in good.items() if of_solver
    }
    times = in_turns({solver: functools.partial(trial.run, points[solver]) for solver, trial in fastest.items()}, 7)
    cost = {solver: 1e6 * taken / points[solver].shape[1] for solver, taken in times.items()}
    print(f"\n{name}, worst error at most {error:g}")
    for solver in trials:
        if solver not in fastest:
            print(f"  {solver:10} did not get there; its best was {min(t.error for t in trials[solver]):.1e}")
            continue
        trial, line = fastest[solver], f"  {solver:10} {spread(cost[solver])} us a point"
        for ours in ("fastfish", "defaults"):
            if solver not in ("fastfish", "defaults") and ours in cost:
                ratios, target = cost[solver] / cost[ours], solver == "heyoka" and TARGETS.get((ours, error))
                line += (
                    f"\n    over {ours}: {verdict(ratios, target) if target and name != 'lorenz' else spread(ratios)}"
                )
        print(f"{line}  [{trial.setting}; error {trial.error:.1e}; compile {trial.compile_seconds:.1f} s]", flush=True)


def draw(results: dict[str, dict[str, list[Trial]]], path: Path) -> None:
    figure = Figure(figsize=(3.2 * len(results) + 1.2, 3.6), layout="constrained")
    for ax, (name, trials) in zip(figure.subplots(1, len(results), sharey=True, squeeze=False)[0], results.items()):
        for (solver, of_solver), marker in zip(trials.items(), "o*s^Dv"):
            front: list[Trial] = []
            for trial in sorted(of_solver, key=lambda trial: trial.microseconds):
                if trial.error < (front[-1].error if front else 1):
                    front.append(trial)
            errors, costs = [t.error for t in front], [t.microseconds for t in front]
            ax.loglog(
                errors, costs, marker=marker, markersize=9 if marker == "*" else 3, color=COLOURS[solver], label=solver
            )
        ax.set(title=name, xlabel="worst error", xlim=(1, 1e-10))
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("microseconds for each point")
    figure.legend(handles=figure.axes[0].lines, loc="outside right center", frameon=False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


def main(chosen: list[str]) -> None:
    use_one_core()
    results = {}
    for name in [name for name in PROBLEMS if name in chosen] or PROBLEMS:
        problem, everything = PROBLEMS[name], PROBLEMS[name].points(ROWS)
        want, trials, points = reference(problem, everything), {}, {}
        for solver in [solver for solver in SOLVERS if solver in chosen] or SOLVERS:
            share = SHARES.get(solver, np.arange(64 * ROWS))
            points[solver] = everything.take(share, axis=1)
            ladders = [
                descend(problem, variant, points[solver], want[:, share]) for variant in SOLVERS[solver](problem)
            ]
            trials[solver] = [trial for ladder in ladders for trial in ladder]
        for error in ERRORS:
            compare(name, error, trials, points)
        results[name] = trials
    draw(results, Path("build/work-precision.png"))


if __name__ == "__main__":
    # An empty cache, so that compile times are real.
    with tempfile.TemporaryDirectory() as os.environ["FASTFISH_CACHE_DIR"]:
        main(sys.argv[1:])
