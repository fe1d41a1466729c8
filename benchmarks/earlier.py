"""The checkout against an earlier commit, in turns: `python benchmarks/earlier.py COMMIT [NAME...]`."""

import subprocess
import sys
import tempfile
from pathlib import Path

from commands import HEADLINE_LINE, command
from timing import in_turns, spread, verdict

ROOT = Path(__file__).parent.parent

# Each command, with the least speed against version 0.1.
LINES = {"million": (HEADLINE_LINE, 1 / 1.1)}


def check_out(commit: str, folder: str) -> None:
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


if __name__ == "__main__":
    commit, *names = sys.argv[1:] or ["46153ff"]
    with tempfile.TemporaryDirectory() as earlier:
        check_out(commit, earlier)
        for name in names or LINES:
            line, least = LINES[name]
            times = in_turns({"then": command(line, source=Path(earlier)), "now": command(line, source=ROOT)}, 5)
            print(f"{name}: {spread(times['then'])} s at {commit}, {spread(times['now'])} s now")
            print(f"  speed-up {verdict(times['then'] / times['now'], least)}", flush=True)
