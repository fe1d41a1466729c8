"""Whole commands, each in a new process: the headline sweep, its scaling, and start-up."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import ceiling
import fastfish as ff
import user_script
from timing import in_turns, spread, verdict

HEADLINE = {"migration": "0:1:100", "effort": "0:3:100", "tax": "0:0.9:100"}
HEADLINE_LINE = "sweep victoria " + " ".join(f"{name}={values}" for name, values in HEADLINE.items())
SMALL_LINE = "sweep three-species tau1=0:1000:10 tau2=0:1000:10"

# Linux passes a parent's peak memory on to its child, so a small parent takes the measure.
_PEAK = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); print(r.getrusage(-1).ru_maxrss)"


def command(line: str, cold: bool = False, source: Path | None = None) -> Callable[[], float]:
    """Returns a function that runs fastfish, as installed or from a `source` tree, and gives its peak memory in MiB."""

    def run() -> float:
        with tempfile.TemporaryDirectory() as folder:
            words = [sys.executable, "-S", "-c", _PEAK, sys.executable, "-m", "fastfish", *line.split(), "-o", "out.nc"]
            env = {**os.environ, **({"FASTFISH_CACHE_DIR": folder} if cold else {})}
            env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
            if source:
                env["PYTHONPATH"] = os.pathsep.join(map(str, (source, source / "kernels")))
            done = subprocess.run(words, cwd=folder, env=env, check=True, capture_output=True)
        return int(done.stdout.split()[-1]) / (2**20 if sys.platform == "darwin" else 2**10)

    return run


def headline(folder: str) -> None:
    side, with_plot = 20, command(f"{HEADLINE_LINE} --plot map.png")
    times = in_turns(
        {
            "with plot": with_plot,
            "whole": command(HEADLINE_LINE),
            "integration": lambda: ff.sweep("victoria", HEADLINE, keep="status"),
            "script": lambda: user_script.sweep(side, f"{folder}/script.nc"),
        },
        5,
    )
    script = times["script"] * 1e6 / side**3
    print(f"the million-point command: {spread(times['whole'])} s; with the plot {spread(times['with plot'])} s")
    print(f"  seconds that the map adds: {verdict(times['with plot'] - times['whole'], most=1.5)}")
    print(f"  peak memory {with_plot():.0f} MiB")
    print(f"  over its integration alone: {verdict(times['whole'] / times['integration'], most=1.5)}")
    print(f"  a user's script, scaled from {side**3} points: {spread(script)} s")
    print(f"  the script over ours with the plot: {verdict(script / times['with plot'], 10)}", flush=True)


def two_workers() -> None:
    def arithmetic(threads: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(ceiling.peak, [8 * 10**8 // threads] * threads))

    works: dict[str, Callable[[], object]] = {f"ours {n}": command(f"{HEADLINE_LINE} --workers {n}") for n in (1, 2)}
    times = in_turns({**works, **{f"C {n}": functools.partial(arithmetic, n) for n in (1, 2)}}, 5)
    print(f"two workers against one: {verdict(times['ours 1'] / times['ours 2'], 1.85)}")
    print(f"  the same for a loop of pure arithmetic in C: {spread(times['C 1'] / times['C 2'])}", flush=True)


def start_up() -> None:
    bare = functools.partial(subprocess.run, [sys.executable, "-c", "import numba, xarray, dask.array"], check=True)
    times = in_turns({"import": bare, "warm": command(SMALL_LINE), "cold": command(SMALL_LINE, cold=True)}, 3)
    print(f"import numba, xarray, dask.array: {spread(times['import'])} s")
    print(f"  warm small sweep {spread(times['warm'])} s; ratio {verdict(times['warm'] / times['import'], most=1.5)}")
    print(f"  with an empty cache {spread(times['cold'])} s; ratio {verdict(times['cold'] / times['import'], most=10)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        headline(scratch)
    two_workers()
    start_up()
