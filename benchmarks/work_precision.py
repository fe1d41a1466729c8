"""fastfish beside its peers at equal achieved error, on one core.

python benchmarks/work_precision.py [MODEL or SOLVER ...]     draws build/work-precision.png
"""

import functools
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fastfish as ff
from fastfish_kernels import Array
from problems import PROBLEMS, Problem
from solvers import SOLVERS, Run, Variant, reference
from timing import in_turns, seconds, spread, use_one_core, verdict

LOOSE = 1e-3
TIGHT = 1e-9
# Rows of 64 points. The slow solvers get a share of them, which can only flatter their worst error.
# Unless they are asked for, they run on victoria alone.
ROWS = 64
_ALL = np.arange(64 * ROWS)
_SOME_ROWS = _ALL.reshape(-1, 64)[::8].ravel()
SHARES = {"SciPy": _ALL[::259], "diffrax": _SOME_ROWS, "plain Numba": _SOME_ROWS}
OURS = ("fastfish", "defaults")
# A sweep of fastfish has a fixed cost, so it gets the points over and over until it takes this many seconds.
SWEEP_SECONDS = 0.8
TURNS = 5
COLOURS = dict(zip(SOLVERS, ("#0072B2", "#000000", "#D55E00", "#CC79A7", "#999999", "#009E73", "#E69F00")))


@dataclass
class Trial:
    variant: Variant
    rung: float
    run: Run
    points: Array
    error: float
    microseconds: float

    @classmethod
    def of(cls, problem: Problem, variant: Variant, rung: float, points: Array, want: Array) -> "Trial":
        run = variant.make(rung)
        run(points[:, : 64 if points.shape[1] > 64 else 1].copy())  # it may compile
        start = time.perf_counter()
        got = run(points)
        taken = time.perf_counter() - start
        error = problem.errors(got, want).max()
        if error <= LOOSE and (taken < 0.1 or len(variant.ladder) == 1 or variant.is_fixed_step):
            taken = min(taken, seconds(functools.partial(run, points)))
        return cls(variant, rung, run, points, error, 1e6 * taken / points.shape[1])

    def __str__(self) -> str:
        return f"{self.variant.name}, {self.rung:.2g}; error {self.error:.1e}; {self.points.shape[1]} points"


def climb(problem: Problem, variant: Variant, points: Array, want: Array) -> list[Trial]:
    """Tightens a variant until it has met the errors that it can. A fixed step is tried for the loose one alone."""
    goal = LOOSE if variant.is_fixed_step else TIGHT
    trials: list[Trial] = []
    for rung in variant.ladder:
        trials.append(Trial.of(problem, variant, rung, points, want))
        if trials[-1].error <= goal:
            break
    return trials


def as_large_sweeps(problem: Problem, ladder: list[Trial], error: float, want: Array) -> list[Trial]:
    """Returns the loosest rung that meets the error as a large sweep.

    At a fixed step a pilot may then take another route, with another error, so the rungs beside it are tried too.
    """
    first = next((k for k, trial in enumerate(ladder) if trial.error <= error), None)
    if first is None:
        return []
    variant = ladder[first].variant
    points = ladder[first].points
    times = 2
    # A sweep that takes a new route compiles, so each size is timed twice.
    while min(seconds(functools.partial(ladder[first].run, np.tile(points, times))) for _ in range(2)) < SWEEP_SECONDS:
        times *= 2
    rungs = variant.ladder[max(first - 1, 0) : first + 2] if variant.is_fixed_step else [ladder[first].rung]
    return [Trial.of(problem, variant, rung, np.tile(points, times), np.tile(want, times)) for rung in rungs]


def fastest(problem: Problem, solver: str, ladders: list[list[Trial]], error: float, want: Array) -> Trial | None:
    trials = [trial for ladder in ladders for trial in ladder]
    if solver in OURS:
        least = min((trial.microseconds for trial in trials if trial.error <= error), default=0.0)
        # A route can make up a factor of a few, but no more.
        hopeful = [ladder for ladder in ladders if any(t.error <= error and t.microseconds < 4 * least for t in ladder)]
        trials = [trial for ladder in hopeful for trial in as_large_sweeps(problem, ladder, error, want)]
    return min((trial for trial in trials if trial.error <= error), key=lambda t: t.microseconds, default=None)


def compare(name: str, error: float, best: dict[str, Trial]) -> dict[str, Array]:
    """Prints the solvers side by side, and returns the microseconds for a point of each, by turn."""
    works = {solver: (trial.run, trial.points) for solver, trial in best.items()}
    checking: list[str] = [solver for solver in ("heyoka", "Numba") if solver in best and error == LOOSE]
    for solver in checking:
        trial = best[solver]
        works[f"{solver}, checked"] = trial.variant.make(trial.rung * trial.variant.tighter), trial.points
    times = in_turns({solver: functools.partial(run, points) for solver, (run, points) in works.items()}, TURNS)
    cost = {solver: 1e6 * taken / works[solver][1].shape[1] for solver, taken in times.items()}
    for solver in checking:
        cost[f"{solver}, checked"] += cost[solver]
    print(f"\n{name}, worst error at most {error:g}: us a point")
    for solver in cost:
        ratios = [
            f"over {ours} {spread(cost[solver] / cost[ours])}" for ours in OURS if ours in cost and solver not in OURS
        ]
        print(
            f"  {solver:16}", "; ".join([spread(cost[solver]), *ratios]), f"[{best[solver]}]" if solver in best else ""
        )
    if peers := [cost[solver] for solver in ("heyoka", "Numba") if solver in cost and "fastfish" in cost]:
        lead = min(peers, key=np.median) / cost["fastfish"]
        print(f"  the faster of heyoka and Numba over our best: {verdict(lead, 1)}")
    return cost


def draw(results: dict[str, dict[str, list[Trial]]], path: Path) -> None:
    figure = Figure(figsize=(3.2 * len(results) + 1.2, 3.6), layout="constrained")
    for ax, (name, trials) in zip(figure.subplots(1, len(results), sharey=True, squeeze=False)[0], results.items()):
        for (solver, of_solver), marker in zip(trials.items(), "o*s^Dv+"):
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
    leads = []
    for name in [name for name in PROBLEMS if name in chosen] or PROBLEMS:
        problem = PROBLEMS[name]
        points = problem.points(ROWS)
        want = reference(problem, points)
        ladders = {}
        usual = [solver for solver in SOLVERS if solver not in SHARES or name == "victoria"]
        for solver in [solver for solver in SOLVERS if solver in chosen] or usual:
            share = points.take(SHARES.get(solver, _ALL), 1), want.take(SHARES.get(solver, _ALL), 1)
            ladders[solver] = [climb(problem, variant, *share) for variant in SOLVERS[solver](problem)]
        for error in (LOOSE, TIGHT):
            found = {solver: fastest(problem, solver, of_solver, error, want) for solver, of_solver in ladders.items()}
            cost = compare(name, error, {solver: trial for solver, trial in found.items() if trial})
            if "heyoka" in cost and "defaults" in cost:
                leads.append(np.median(cost["heyoka"] / cost["defaults"]))
            sys.stdout.flush()
        results[name] = {solver: [trial for ladder in ladders[solver] for trial in ladder] for solver in ladders}
    if leads:
        print(f"\nheyoka over our defaults: the least {verdict(np.array([min(leads)]), 1.2)}")
        print(f"  their geometric mean {verdict(np.exp(np.mean(np.log(leads), keepdims=True)), 2)}")
    draw(results, Path("build/work-precision.png"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ff.FastfishWarning)
    main(sys.argv[1:])
