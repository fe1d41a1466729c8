"""The variables and dimensions of each kind of result file.

`python tests/layouts.py COMMIT` adds those of a release to `data/layouts.json`, from that release's own commands.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import xarray as xr

DATA = Path(__file__).parent / "data"
RELEASED = DATA / "layouts.json"

# In this order, since some read what others wrote. An early release lacks some commands and options.
COMMANDS = {
    "sweep": "sweep prawn E=0:4:3 sigma=1,2 --all-equilibria --attractor --sensitivity E",
    "times": "sweep prawn E=0:4:3 --times 0,1",
    "points": "sweep prawn sigma=1,2 --points points.csv",
    "simulate": "simulate prawn --times 0,1",
    "best": "best sweep.nc x1_eq --over E",
    "tradeoff": "tradeoff sweep.nc x1_eq catch_eq",
    "sobol": "sobol prawn E=0:1 sigma=1:2 --of x1 -n 8",
    "yields": "yields reserve p1=700,750",
    "optimize": "optimize reserve --discount 0.01,0.05",
    "risk": "sweep version2.toml --replicates 20 --times 2001,2002",
    "runs": "sweep version2.toml --replicates 20 --each-replicate",
    "fit": "fit version3.toml r=0.01:0.99 s=0.01:1",
    "posterior": "fit version3.toml r=0.01:0.99 s=0.01:1 --posterior 100",
    "ages": "sweep version6_ages.toml R=5,10 --replicates 20 --times 1,2",
    "assessment": "fit version6_ages.toml R=1:50 --state-space --retro 1",
    "assessment_draws": "fit version6_ages.toml R=1:50 --state-space --retro 1 --posterior 100",
}


def prepare(folder):
    for path in (*DATA.glob("version*.toml"), *DATA.glob("*.xlsx")):
        shutil.copy(path, folder)
    Path(folder, "points.csv").write_text("name,E\nlow,1\nhigh,2\n")


def words_of(kind):
    return [*COMMANDS[kind].split(), "-o", f"{kind}.nc"]


def layout_of(path):
    """Returns the dimensions of each variable, as a program finds them that opens the file with xarray."""
    with xr.open_datatree(path) as tree:
        groups = [(node.path.lstrip("/"), node.to_dataset(inherit=False)) for node in tree.subtree]
        return {
            f"{group}/{name}".lstrip("/"): " ".join(v.dims)
            for group, own in groups
            for name, v in own.variables.items()
        }


def record(commit):
    released = json.loads(RELEASED.read_text()) if RELEASED.exists() else {}
    assert commit not in released, "a release is recorded once"
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=DATA.parent.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        prepare(folder)
        env = {**os.environ, "PYTHONPATH": os.pathsep.join([folder, f"{folder}/kernels"])}
        released[commit] = {}
        for kind in COMMANDS:
            done = subprocess.run(
                [sys.executable, "-m", "fastfish", *words_of(kind)], cwd=folder, env=env, capture_output=True
            )
            if done.returncode:
                print(commit, kind, done.stderr.decode().splitlines()[-1])
            else:
                released[commit][kind] = layout_of(f"{folder}/{kind}.nc")
    lines = (",\n".join(f' "{kind}": {json.dumps(own)}' for kind, own in kinds.items()) for kinds in released.values())
    RELEASED.write_text("{" + ",\n".join(f'"{name}": {{\n{text}\n}}' for name, text in zip(released, lines)) + "}\n")


if __name__ == "__main__":
    record(sys.argv[1])
