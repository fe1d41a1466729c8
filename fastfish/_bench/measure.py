"""`fastfish bench`."""

import contextlib
import functools
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.compiler import host
from fastfish_kernels.integrate import Runs

from .._engine.machine import usable_cores
from .._engine.request import Request
from .._engine.written_out.batch import WrittenOutBatch
from .._model.model import spec_of
from .._model.spec import Spec
from .._options.table import Options
from .._studies.sweep import sweep

RANGES: dict[str, dict[str, tuple[float, float]]] = {
    "victoria": {"migration": (0, 1), "effort": (0, 3), "tax": (0, 0.9)},
    "reserve": {"phi": (0, 1), "E1": (0, 1e5), "E2": (0, 5e4)},
    "reserve-open-access": {"phi": (0, 1), "c1": (300, 900), "c2": (300, 900)},
    "three-species": {"tau1": (0, 1200), "tau2": (0, 1500), "tau3": (0, 900)},
    "prawn": {"E": (0, 5), "sigma": (0, 4), "m": (0.1, 0.9)},
}


def cpu_name() -> str:
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
        return name + f" ({host().cpu})"
    return f"{platform.machine()} ({host().cpu})"


def random_points(ranges: Mapping[str, tuple[float, float]], count: int) -> dict[str, Array]:
    random = np.random.default_rng(0)
    return {name: random.uniform(low, high, count) for name, (low, high) in ranges.items()}


def integrate(spec: Spec, points: Mapping[str, Array], **solver: Any) -> Runs:
    """Returns the runs of these points, from the integration alone and on this thread."""
    count = len(next(iter(points.values())))
    return WrittenOutBatch(spec, Request.of(spec, Options.given(solver)), points, count).solution().runs


def in_turns(works: Mapping[str, Callable[[], Any]], repeats: int = 7) -> dict[str, Array]:
    """Returns the seconds of each work in each turn. A machine's speed wanders, so take ratios turn by turn."""
    for work in works.values():  # the first run may compile
        work()
    return dict(zip(works, np.array([[seconds(work) for work in works.values()] for _ in range(repeats)]).T))


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _model_speed(name: str) -> dict[str, float]:
    spec, count = spec_of(name), 8192
    points = random_points(RANGES[name], count)
    whole = functools.partial(sweep, name, points=points, workers=1, chunk_size=count)
    times = in_turns({"alone": functools.partial(integrate, spec, points), "whole": whole}, 3)
    alone = float(np.median(times["alone"]))
    runs = integrate(spec, points)
    return {
        "points_per_second": count / alone,
        "steps_per_second": runs.busy_steps / alone,
        "busy_lanes": runs.busy_steps / runs.lane_steps,
        "points_per_second_with_equilibria": count / float(np.median(times["whole"])),
    }


def _thread_scaling() -> dict[str, float]:
    works: dict[str, Callable[[], Any]] = {}
    for workers in sorted({1, min(2, usable_cores()), usable_cores()}):
        points = random_points(RANGES["victoria"], 32768 * workers)
        works[str(workers)] = functools.partial(sweep, "victoria", points=points, workers=workers, chunk_size=32768)
    times = in_turns(works, 3)
    return {workers: float(np.median(int(workers) * times["1"] / taken)) for workers, taken in times.items()}


def _compile_seconds() -> float:
    """Returns the seconds of a first sweep, in a new process with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "fastfish", "sweep", "three-species", "-o", os.path.join(folder, "first.nc")]
        start = time.perf_counter()
        subprocess.run(command, env={**os.environ, "FASTFISH_CACHE_DIR": folder}, check=True, capture_output=True)
        return time.perf_counter() - start


def _against_numba() -> dict[str, float]:
    from . import yardstick

    spec = spec_of("victoria")
    count = 1024
    steps = 2000
    points = random_points(RANGES["victoria"], count)
    given = yardstick.victoria_start(), np.array(list(points.values())), 0.01, steps
    sizes = (yardstick.BLOCK, 1)
    vectorised, plain = (yardstick.numba_rk4(yardstick.victoria_in_logarithms, 7, 3, block=size) for size in sizes)
    works = {
        "ours": lambda: integrate(spec, points, dt=0.01, t_end=0.01 * steps),
        "vectorised": lambda: vectorised(*given),
        "plain": lambda: plain(*given),
    }
    cost = {name: taken * 1e9 / (count * steps) for name, taken in in_turns(works, 5).items()}
    figures = {
        "ns_per_step": cost["ours"],
        "vectorised_numba_ns_per_step": cost["vectorised"],
        "vectorised_ratio": cost["vectorised"] / cost["ours"],
        "scalar_numba_ns_per_step": cost["plain"],
        "ratio": cost["plain"] / cost["ours"],
    }
    return {name: float(np.median(values)) for name, values in figures.items()}


def bench() -> dict[str, Any]:
    """Measures this machine, in under a minute.

    Returns
    -------
    dict
        The CPU, the speed of each built-in model on one thread, thread scaling and compile time.

    Examples
    --------
    >>> figures = ff.bench()
    >>> figures["models"]["victoria"]["points_per_second"] > 0, figures["vector_width"] in (2, 4, 8)
    (True, True)
    """
    with warnings.catch_warnings(action="ignore"):
        return {
            "cpu": cpu_name(),
            "vector_width": host().width,
            "models": {name: _model_speed(name) for name in RANGES},
            "thread_scaling": _thread_scaling(),
            "compile_seconds": _compile_seconds(),
            "fixed_step": _against_numba(),
        }
