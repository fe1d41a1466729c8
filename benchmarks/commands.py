"""Whole commands, each in a new process: large sweeps beside a release, after an edit, and with --refine."""

import math
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import fastfish as ff
import user_script
from fastfish._engine import execute
from fastfish._options.table import Options
from fastfish._studies.sweep import plan_sweep
from timing import in_turns, seconds, spread, verdict

HEADLINE = {"migration": "0:1:100", "effort": "0:3:100", "tax": "0:0.9:100"}
HEADLINE_LINE = "sweep victoria " + " ".join(f"{name}={values}" for name, values in HEADLINE.items())
SMALL_LINE = "sweep three-species tau1=0:1000:10 tau2=0:1000:10"

ROOT = Path(__file__).parent.parent
RELEASE = "12298d2"
# Each has the least speed-up over that release that is aimed at.
LARGE_LINES = {
    "million": (HEADLINE_LINE, 1.25),
    "prawn": ("sweep prawn E=0:5:150 sigma=0:4:150 m=0.1:0.9:100", 1.5),
    "three-species": ("sweep three-species tau1=0:1200:50 tau2=0:1500:50 tau3=0:900:50", 1),
}
AFTER_AN_EDIT = {
    "40,000 points": ("sweep victoria migration=0:1:200 tax=0:0.9:200", 2),
    "million": (HEADLINE_LINE, 1.5),
}
# These have the least speed-up that --refine should give.
MAPS = {
    "million": (f"{HEADLINE_LINE} --keep regime,stability", 2.5),
    "1500 x 1500": ("sweep victoria migration=0:1:1500 effort=0:3:1500 --keep regime,stability", 6),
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


def after_an_edit(line: str, folder: str, source: Path | None = None) -> Callable[[], float]:
    """Returns the command on a copy of its model, whose first state's formula has another number in it each time."""
    path, text = Path(folder, "edited.toml"), ff.Model.load(model := line.split()[1]).text

    def run() -> float:
        factor = f"1.000000{time.time_ns() % 10**9:09}*"
        path.write_text(re.sub(r'\b(rate|next) = "', rf"\g<0>{factor}", text, count=1))
        return command(line.replace(model, str(path)), source=source)()

    return run


def side_by_side(name: str, slower: Callable[[], object], quicker: Callable[[], object], target: float) -> None:
    """Both must be warm, as far as they are meant to be."""
    turns = [(seconds(slower), seconds(quicker)) for _ in range(TURNS)]
    before, after = np.transpose(turns)
    print(f"{name}: {spread(after)} s against {spread(before)} s; {verdict(before / after, target)}", flush=True)


def against_release(release: Path, folder: str) -> None:
    print(f"against {RELEASE}")
    times = in_turns({"then": command(SMALL_LINE, source=release), "now": command(SMALL_LINE)}, 3 * TURNS)
    print(f"100 points: {spread(times['now'])} s; {verdict(times['then'] / times['now'], 1.4)}")
    for name, (line, target) in LARGE_LINES.items():
        then, now = command(line, source=release), command(line)
        side_by_side(f"{name}, warm, in {now():.0f} MiB against {then():.0f}", then, now, target)
    for name, (line, target) in AFTER_AN_EDIT.items():
        side_by_side(
            f"{name}, after an edit", after_an_edit(line, folder, release), after_an_edit(line, folder), target
        )


def refining() -> None:
    for name, (line, target) in MAPS.items():
        refined = command(f"{line} --refine")
        side_by_side(f"{name} with --refine, in {refined():.0f} MiB", command(line), refined, target)


def against_script(folder: str) -> None:
    side = 40
    works = {
        "ours": command(f"{HEADLINE_LINE} --plot map.png"),
        "script": lambda: user_script.sweep(side, f"{folder}/a.nc"),
    }
    times = in_turns(works, TURNS)
    script = times["script"] * 1e6 / side**3
    print(f"the million with its plot: {spread(times['ours'])} s")
    print(f"  an expert's script without one, from {side**3} points: {spread(script / times['ours'])} times that")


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


def first_command() -> None:
    cold = np.array([seconds(command(SMALL_LINE, cold=True)) for _ in range(TURNS)])
    print(f"100 points with an empty cache: {spread(cold)} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as released:
        check_out(RELEASE, released)
        against_release(Path(released), scratch)
        refining()
        against_script(scratch)
        serial_share("million", scratch)
    first_command()
