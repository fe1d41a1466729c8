"""One model on both executors, at several sizes: `python benchmarks/executors.py`."""

import os
import re
import tempfile
import time
from pathlib import Path

import numpy as np

from commands import command
from timing import seconds

SIZES = (5, 20, 50, 200)
TURNS = 3
# Patches in a ring, each with a saturating loss. The effort is swept.
MODEL = """
t_end = 50
indices.p = {size}
parameters = {{ effort = 0.1, move = 0.2, "K[p]" = "1 + 0.5*sin(p)" }}
definitions."neighbours[p]" = "N[mod(p, {size}) + 1] + N[mod(p - 2, {size}) + 1]"
[states."N[p]"]
rate = "N[p]*(1 - N[p]/K[p] - effort) - 0.1*N[p]^2/(0.1 + N[p]^2) + move*(neighbours[p] - 2*N[p])"
initial = 0.5
"""


def sweep_seconds(folder: Path, points: int) -> float:
    return seconds(command(f"sweep {folder / 'ring.toml'} effort=0:0.6:{points} --workers 1"))


def costs(size: int, executor: str) -> tuple[float, float]:
    """Returns the seconds of a first small sweep, and the microseconds of each further point."""
    os.environ["_FASTFISH_EXECUTOR"] = executor
    points = 200_000 // size
    found = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for _ in range(TURNS):
            # Another number in the formula makes it a new model, as an edit does.
            (folder / "ring.toml").write_text(
                re.sub(r"0\.1\*", f"0.1000{time.time_ns() % 10**9}*", MODEL.format(size=size))
            )
            first, _, few, many = (sweep_seconds(folder, count) for count in (16, points, 16, points))
            found.append((first, (many - few) / points * 1e6))
    first, each = np.median(found, axis=0)
    return first, each


if __name__ == "__main__":
    print("| states | written out: first sweep, s | µs a point | graph: first sweep, s | µs a point |")
    for size in SIZES:
        print(
            f"| {size} |",
            *(f"{cost:.3g} |" for name in ("written_out", "graph") for cost in costs(size, name)),
            flush=True,
        )
