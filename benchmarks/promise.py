"""Whether `accuracy` keeps its promise on the hard systems of the tests: `python benchmarks/promise.py [POINTS]`."""

import contextlib
import functools
import itertools
import multiprocessing
import os
import re
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import heyoka
import numpy as np

import fastfish as ff
from commands import HEADLINE
from fastfish_kernels import Array

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import routes  # type: ignore[import-not-found]
import systems  # type: ignore[import-not-found]
from delay_systems import DELAY_SYSTEMS  # type: ignore[import-not-found]

SYSTEMS = systems.SYSTEMS | DELAY_SYSTEMS

ACCURACIES = (1e-2, 1e-3, 1e-6, 1e-9)
LABELS = ["regime", "stability", "settles", "status"]
# These sweeps are too small for a pilot, so each route that one could choose is forced on them.
ROUTES: dict[str, Any] = {
    "the usual route": contextlib.nullcontext,
    "single precision": functools.partial(routes.along, "single precision"),
    "a looser first run": functools.partial(routes.along, "looser first run"),
    "a series": functools.partial(routes.along, "series"),
    "100 fixed steps": functools.partial(routes.at_two_fixed_steps, 100),
    "1,000 fixed steps": functools.partial(routes.at_two_fixed_steps, 1000),
    "a tighter series": functools.partial(routes.along, "series", 1),
    "as a graph": functools.partial(mock.patch.dict, os.environ, _FASTFISH_EXECUTOR="graph"),
}


def references(system: Any, values: Array) -> tuple[Array, Array]:
    """Ends and peaks: closed forms, SciPy where rates jump or have delays, or else heyoka in extended precision."""
    if hasattr(system, "delays") or system.exact or system.period:
        ends, peaks = zip(*(system.reference(a, np.array([system.t_end])) for a in values))
        return np.hstack(ends), np.transpose(peaks)
    real, y = np.longdouble, [heyoka.expression(f"y{i}") for i in range(len(system.states))]
    functions = {"pi": np.pi, **{name: getattr(heyoka, name) for name in ("exp", "sin", "cos")}}
    # heyoka has no series for a cube at zero.
    formulas = [re.sub(r"(\w+|\([^()]*\))\^3", r"\1^2*\1", rate) for rate, _ in system.states.values()]
    rates = system.function(formulas, functions)(heyoka.time, heyoka.par[0], *y)
    equations = [(state, heyoka.expression(rate * 1.0)) for state, rate in zip(y, rates)]
    if system.logs:
        logs = {state: heyoka.exp(state) for state in y}
        equations = [(state, heyoka.subs(rate / state, logs)) for state, rate in equations]
    solver = heyoka.taylor_adaptive(equations, np.zeros(len(y), real), fp_type=real, tol=real(1e-21), compact_mode=True)
    times, found = np.linspace(0, system.t_end, 4001).astype(real), []
    for a in values:
        start = system.start(a).astype(real)
        solver.state[:], solver.pars[:], solver.time = np.log(start) if system.logs else start, a, real(0)
        run = solver.propagate_grid(times, max_delta_t=real(system.t_end / 4000))[-1].T
        run = system.with_outputs(times, a, np.exp(run) if system.logs else run).astype(float)
        found.append((run[:, -1], np.abs(run).max(axis=1)))
    ends, peaks = np.transpose(found, (1, 2, 0))
    return ends, peaks


def counts_of(name: str, count: int) -> dict[str, Array]:
    """Returns, by route: the runs, those met but outside, those missed, and those missed though they could be right."""
    warnings.simplefilter("ignore", ff.FastfishWarning)
    system = SYSTEMS[name]
    values = system.values(count // 10 if system.stiff else count)
    names = [*system.states, *system.outputs]
    want, peaks = references(system, values)
    sweep = functools.partial(ff.sweep, system.model(), points={"a": values}, keep=[*names, "accuracy"], workers=1)

    def errors(result: Any) -> Array:
        return (np.abs(result[names].to_array().values - want) / (np.abs(want) + peaks / 1000)).max(0)

    tight = errors(sweep(method="dop853", rtol=1e-14))
    totals = {route: np.zeros(4, int) for route in ROUTES}
    # Delays have only one way to run.
    taken = ["as a graph"] if name in DELAY_SYSTEMS else ROUTES
    for route, accuracy in itertools.product(taken, ACCURACIES):
        with contextlib.suppress(routes.NotPossible), ROUTES[route]():
            result = sweep(accuracy=accuracy)
            met = result.accuracy.values == 0
            is_outside = met & ~(errors(result) <= accuracy)
            totals[route] += [len(values), is_outside.sum(), (~met).sum(), (~met & (tight < accuracy / 3)).sum()]
    return totals


def hard_systems(count: int) -> None:
    print(f"runs / met but outside / missed / missed but within a third of it at rtol 1e-14, for {', '.join(ROUTES)}")
    found = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name, totals in zip(SYSTEMS, pool.map(counts_of, SYSTEMS, itertools.repeat(count))):
            print(f"  {name:34}", *("/".join(map(str, counts)).rjust(14) for counts in totals.values()), flush=True)
            found.append(list(totals.values()))
    for route, counts in zip([*ROUTES, "all routes"], [*np.sum(found, axis=0), np.sum(found, axis=(0, 1))]):
        print(f"{route}, on {len(SYSTEMS)} systems: {'/'.join(map(str, counts))}")


def million() -> None:
    model = ff.Model.load("victoria")
    names = [*model.states, *model.outputs]
    got = ff.sweep(model, HEADLINE, keep=[*names, "accuracy", *LABELS])
    worst = dict.fromkeys(names, 0.0)
    with routes.without_pilot():
        usual = ff.sweep(model, HEADLINE, keep=LABELS)
    for how, result in (("the whole sweep", got), ("--keep of labels alone", ff.sweep(model, HEADLINE, keep=LABELS))):
        differing = {label: int((result[label] != usual[label]).sum()) for label in LABELS}
        print(f"the million-point grid, {how}: labels that differ from the usual route's: {differing}")
    for migration in got.migration.values:
        # Peaks from a few times are too low, which makes the measure stricter.
        grid = {**HEADLINE, "migration": migration}
        want = ff.sweep(model, grid, keep=names, method="dop853", rtol=1e-11, times="0:100:21")
        end = want.isel(time=-1)
        errors = abs(got.sel(migration=migration) - end) / (abs(end) + abs(want).max("time") / 1000)
        worst = {name: max(error, float(errors[name].max())) for name, error in worst.items()}
    print(f"the million-point grid against dop853 at 1e-11: {int((got.accuracy != 0).sum())} points are not met")
    print(*(f"  {name}: worst {error:.1e}" for name, error in worst.items()), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ff.FastfishWarning)
    hard_systems(int(sys.argv[1]) if sys.argv[1:] else 100)
    million()
