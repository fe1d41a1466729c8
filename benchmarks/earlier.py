"""The checkout against an earlier commit, in turns: `python benchmarks/earlier.py COMMIT [NAME...]`."""

import os
import sys
import tempfile
from pathlib import Path

from commands import LARGE_LINES, ROOT, SMALL_LINE, check_out, command
from timing import in_turns, spread

TURNS = int(os.environ.get("TURNS", 5))

_GRID = "sweep victoria migration=0:1:{} effort=0:3:{} tax=0:0.9:{}"
LINES = {
    **{name: line for name, (line, _) in LARGE_LINES.items()},
    "long": _GRID.format(40, 40, 25) + " --t-end 10000",
    "all-equilibria": _GRID.format(30, 30, 30) + " --all-equilibria",
    "attractor": _GRID.format(40, 40, 30) + " --attractor",
    "cold": SMALL_LINE,
    "warm": SMALL_LINE,
}


if __name__ == "__main__":
    commit, *names = sys.argv[1:] or ["HEAD"]
    with tempfile.TemporaryDirectory() as earlier:
        check_out(commit, earlier)
        for name in names or LINES:
            line = LINES[name]
            sources = {"then": Path(earlier), "now": ROOT}
            times = in_turns({when: command(line, name == "cold", source) for when, source in sources.items()}, TURNS)
            print(f"{name}: {spread(times['then'])} s at {commit}, {spread(times['now'])} s now")
            print(f"  speed-up {spread(times['then'] / times['now'])}", flush=True)
