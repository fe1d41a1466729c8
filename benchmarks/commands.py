"""Whole commands, each in a new process: large sweeps beside a release, their scaling, and start-up."""

import functools
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import ceiling
import user_script
from fastfish._engine import execute
from fastfish._options.table import Options
from fastfish._studies.sweep import plan_sweep
from timing import in_turns, seconds, spread, verdict

HEADLINE = {"migration": "0:1:100", "effort": "0:3:100", "tax": "0:0.9:100"}
HEADLINE_LINE = "sweep victoria " + " ".join(f"{name}={values}" for name, values in HEADLINE.items())
SMALL_LINE = "sweep three-species tau1=0:1000:10 tau2=0:1000:10"

ROOT = Path(__file__).parent.parent
RELEASE = "67ff640"
# Each has the least speed-up over that release that is aimed at.
LARGE_LINES = {
    "million": (HEADLINE_LINE, 1.6),
    "regime": (f"{HEADLINE_LINE} --keep regime", 2.5),
    "prawn": ("sweep prawn E=0:5:150 sigma=0:4:150 m=0.1:0.9:100", 1.7),
    "three-species": ("sweep three-species tau1=0:1200:50 tau2=0:1500:50 tau3=0:900:50", 1.6),
}
TURNS = int(os.environ.get("TURNS", 3))
SAMPLES_A_SECOND = 500
# Linux passes a parent's peak memory on to its child, so a small parent takes the measure.
_PEAK = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); print(r.getrusage(-1).ru_maxrss)"


def check_out(commit: str, folder: str) -> None:
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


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


def against_release(release: Path, folder: str) -> None:
    """Times all the large commands in the same turns."""

    def arithmetic(threads: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(ceiling.peak, [4 * 10**8 // threads] * threads))

    side = 40
    with_plot = command(f"{HEADLINE_LINE} --plot map.png")
    works: dict[str, Callable[[], object]] = {}
    for name, (line, _) in LARGE_LINES.items():
        works |= {f"{name} then": command(line, source=release), name: command(line)}
    works |= {
        "with plot": with_plot,
        "one worker": command(f"{HEADLINE_LINE} --workers 1"),
        "script": lambda: user_script.sweep(side, f"{folder}/script.nc"),
        **{f"C {n}": functools.partial(arithmetic, n) for n in (1, 2)},
    }
    times = in_turns(works, TURNS)
    for name, (_, target) in LARGE_LINES.items():
        then = times[f"{name} then"]
        print(f"{name}: {spread(times[name])} s, {spread(then)} s at {RELEASE}; {verdict(then / times[name], target)}")
    script = times["script"] * 1e6 / side**3
    print(f"the million with its plot: {spread(times['with plot'])} s, {with_plot():.0f} MiB")
    print(f"an expert's script, scaled from {side**3} points: {spread(script)} s")
    print(f"  over ours {spread(script / times['million'])}")
    print(f"one worker: {spread(times['one worker'])} s")
    print(f"  over two {verdict(times['one worker'] / times['million'], 1.85)}")
    print(f"  the same for a loop of pure arithmetic in C: {spread(times['C 1'] / times['C 2'])}", flush=True)


def seconds_with_gil(line: str, folder: str) -> float:
    """Returns how long the GIL is held while one worker computes the chunks, from py-spy's samples."""
    spy = [str(Path(sys.executable).with_name("py-spy")), "record", "--gil", "--nonblocking", "--format", "raw"]
    sweep = [sys.executable, "-m", "fastfish", *line.split(), "--workers", "1", "--overwrite", "-o", "out.nc"]
    Path(folder, "samples").unlink(missing_ok=True)
    # py-spy may report an error when the command ends, after it has written its samples.
    subprocess.run([*spy, "-r", str(SAMPLES_A_SECOND), "-o", "samples", "--", *sweep], cwd=folder, capture_output=True)
    stacks = [row.rpartition(" ") for row in Path(folder, "samples").read_text(errors="replace").split("\n")]
    # The chunks run under Dask's scheduler, which also receives their results.
    counts = [n for stack, _, n in stacks if n.isdecimal() and ("_on_threads" in stack or "_Boxed" in stack)]
    return sum(map(int, counts)) / SAMPLES_A_SECOND


def serial_share(name: str, folder: str) -> None:
    """Prints the share of a sweep's chunks with the GIL held, and estimates from it what more cores would give."""
    marks = list[float]()

    class Marking(execute.Progress):
        def update(self, done: int, total: int, what: str = "points") -> None:
            marks.append(time.perf_counter())

    line = LARGE_LINES[name][0]
    _, model, *axes = line.split()
    options = Options.given({"out": f"{folder}/out.nc", "workers": 1, "overwrite": True})
    plan = plan_sweep(model, dict(axis.split("=") for axis in axes), options)
    whole = seconds(lambda: execute.to_file(plan, options, Marking()))
    chunks = marks[-1] - marks[0]
    n_chunks = len(marks) - 1
    outside = whole - chunks + seconds(command(SMALL_LINE))
    held = seconds_with_gil(line, folder)
    print(f"{name}: {n_chunks} chunks in {chunks:.1f} s on one core, and {outside:.1f} s before and after them")
    print(f"  percent of the chunks' time with the GIL held: {verdict(np.array([100 * held / chunks]), most=2)}")
    for cores in (16, 64):
        estimate = outside + max(chunks * math.ceil(n_chunks / cores) / n_chunks, held)
        print(f"  {cores} cores, by estimate: {estimate:.1f} s", flush=True)


def start_up() -> None:
    bare = functools.partial(subprocess.run, [sys.executable, "-c", "import numba, xarray, dask.array"], check=True)
    times = in_turns({"import": bare, "warm": command(SMALL_LINE), "cold": command(SMALL_LINE, cold=True)}, 3)
    print(f"import numba, xarray, dask.array: {spread(times['import'])} s")
    print(f"  warm small sweep {spread(times['warm'])} s; ratio {verdict(times['warm'] / times['import'], most=1.5)}")
    print(f"  with an empty cache {spread(times['cold'])} s; ratio {verdict(times['cold'] / times['import'], most=10)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as released:
        check_out(RELEASE, released)
        against_release(Path(released), scratch)
        for large in ("million", "prawn"):
            serial_share(large, scratch)
    start_up()
