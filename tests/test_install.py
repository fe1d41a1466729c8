"""The package works when it is installed away from the checkout."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import BLOCK, ROOT, without_seconds


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", *arguments, "-q", "--no-deps", "--no-build-isolation"], check=True)


@pytest.mark.parametrize("title", ["tutorial", "fitting"])
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_guides_run_from_an_install(tmp_path, route, title):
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
    env["PATH"] = f"{tmp_path / 'site' / 'bin'}{os.pathsep}{env['PATH']}"
    page = (ROOT / "docs" / f"{title}.md").read_text(encoding="utf-8")
    with contextlib.chdir(shutil.copytree(ROOT / "examples", tmp_path / title)):
        follow(page, env)
        assert {path.name for path in Path().glob("*.png")} == set(re.findall(r"images/(.*?)\)", page))


def follow(page, env):
    for language, name, code, shown in BLOCK.findall(page):
        if not name:
            command = ["sh", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
            printed = subprocess.check_output(command, env=env, text=True)
            assert not shown or without_seconds(printed) == without_seconds(shown)
        elif name != "untried":
            Path(name).write_text(code, encoding="utf-8")
