"""The checkout against an earlier commit, in turns: `python benchmarks/earlier.py COMMIT [NAME...]`."""

import os
import sys
import tempfile
from pathlib import Path

from commands import LARGE_LINES, ROOT, SMALL_LINE, check_out, command
from timing import in_turns, spread

TURNS = int(os.environ.get("TURNS", 5))

_GRID = "sweep victoria migration=0:1:{} effort=0:3:{} tax=0:0.9:{}"
_EXAMPLES = ROOT / "examples"
LINES = {
    **{name: line for name, (line, _) in LARGE_LINES.items()},
    "long": _GRID.format(40, 40, 25) + " --t-end 10000",
    "all-equilibria": _GRID.format(30, 30, 30) + " --all-equilibria",
    "attractor": _GRID.format(40, 40, 30) + " --attractor",
    "fixed step": "sweep prawn E=0:5:600 sigma=0:4:600 --dt 0.1",
    "ages": f"sweep {_EXAMPLES / 'groundfish.toml'} target=0.05:0.4:20 trigger=0:0.5:20 --replicates 1000",
    "coast": f"sweep {_EXAMPLES / 'reserves.toml'} closed=0:0.5:30 effort=0.02:0.3:30",
    "yearly": f"sweep {_EXAMPLES / 'ricker.toml'} r=0.1:1.9:400 x_initial=0.1:2:500",
    "yearly chaos": f"sweep {_EXAMPLES / 'ricker.toml'} r=2:3.5:100 x_initial=0.1:2:50",
    "fit": f"fit {_EXAMPLES / 'albacore.toml'} r=0.01:2 K=50:5000 q=1e-4:10 s=0.01:1 --posterior 4000",
    "state space": f"fit {_EXAMPLES / 'assessment.toml'} r=0.01:2 K=50:5000 q=1e-4:10 tau=0.01:1 --state-space",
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
