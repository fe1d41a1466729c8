"""Time and peak memory as a sweep grows."""

import tempfile
import time

import numpy as np

from commands import command


def measure(label: str, line: str, points: float) -> None:
    start = time.perf_counter()
    memory = command(line)()
    taken = time.perf_counter() - start
    print(f"{label}: {taken:.1f} s, {1e6 * taken / points:.2f} us a point, {memory:.0f} MiB", flush=True)


if __name__ == "__main__":
    grid = "sweep victoria migration=0:1:{} effort=0:3:100 tax=0:0.9:100"
    command(grid.format(10))()
    for size in (10, 1000):
        measure(f"{size * 1e4:.0e} points", grid.format(size), size * 1e4)
    measure("1e+07 points, --refine", grid.format(1000) + " --keep regime,stability --refine", 1e7)
    with tempfile.NamedTemporaryFile(suffix=".csv") as table:
        rows = np.random.default_rng(0).uniform(0, (1, 3, 0.9), (10**6, 3))
        np.savetxt(table.name, rows, delimiter=",", header="migration,effort,tax", comments="")
        measure("a table of 1e+06 rows", f"sweep victoria --points {table.name}", 1e6)
