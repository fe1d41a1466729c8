"""The jobs of the README as whole commands: the first run after an edit of a formula, and a warm one."""

import tempfile
from pathlib import Path

import ages
import risk
from commands import HEADLINE_LINE, LARGE_LINES, MAPS, ROOT, TURNS, after_an_edit, command
from timing import in_turns, spread

EXAMPLES = ROOT / "examples"
CLARK = """
parameters = { E = 0.2, discount = 0.05 }
states.x = { rate = "0.5*x*(1 - x) - E*x", initial = 0.1 }
states.npv = { rate = "exp(-discount*t)*(x - 0.2)*E", initial = 0 }
"""


def _axes(grid: dict[str, str]) -> str:
    return " ".join(f"{name}={values}" for name, values in grid.items())


def lines(folder: Path) -> dict[str, str]:
    (logistic := folder / "logistic.toml").write_text(risk.MODEL)
    (clark := folder / "clark.toml").write_text(CLARK)
    ranges = "r=0.01:2 K=50:5000 q=1e-4:10 tau=0.01:1 sigma=0.05"
    of_ages = "R[*]=10:1e5 F[*]=0.005:3 start[*]=0.1:1e4 a50=1:8 steepness=0.2:6 q=0.01:10 sd=0.02:2"
    return {
        "million": HEADLINE_LINE,
        "refined": f"{MAPS['million'][0]} --refine",
        "prawn": LARGE_LINES["prawn"][0],
        "risk": f"sweep {logistic} {_axes(risk.GRID)} --dt {risk.H} --replicates {risk.REPLICATES}",
        "ages": f"sweep {ages.GROUNDFISH} {_axes(ages.GRID)} --replicates {ages.REPLICATES}",
        "delay": f"sweep {EXAMPLES / 'gestation.toml'} T=0.2:12:32 tax=3:6:128 --keep prey,reserve,predator,fleet",
        "albacore": f"fit {EXAMPLES / 'assessment.toml'} {ranges} --state-space",
        "catch at age": f"fit {EXAMPLES / 'catch_at_age.toml'} {of_ages}",
        "best paths": f"control {clark} E=0:1 discount=0.01:0.2:100 --maximize npv",
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name, line in lines(Path(scratch)).items():
            times = in_turns({"first": after_an_edit(line, scratch), "warm": command(line)}, TURNS)
            print(f"{name}: first {spread(times['first'])} s, warm {spread(times['warm'])} s", flush=True)
