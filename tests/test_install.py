"""The package works when it is installed away from the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from helpers import ROOT


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", *arguments, "-q", "--no-deps", "--no-build-isolation"], check=True)


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_main_job_runs_from_an_install(tmp_path, route):
    if route == "wheel":
        pip("wheel", ROOT, "-w", "wheels")
        source = next(tmp_path.glob("wheels/*.whl"))
    elif shutil.which("git") and (ROOT / ".git").exists():
        source = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("needs a git checkout")
    pip("install", source, "--target", "site")
    env = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    code = "import fastfish, fastfish_kernels; print(fastfish.__file__); print(fastfish_kernels.__file__)"
    places = subprocess.check_output([sys.executable, "-c", code], env=env, text=True).splitlines()
    assert all(place.startswith(env["PYTHONPATH"]) for place in places)
    for line in (
        "sweep victoria migration=0:1:9 effort=0:3:9 tax=0:0.9:3 -o v.nc --plot v.png",
        "report v.nc -o v.html",
    ):
        subprocess.run([tmp_path / "site" / "bin" / "fastfish", *line.split()], env=env, check=True)
    assert (tmp_path / "v.png").stat().st_size > 10_000
