"""Runs the commands and the Python of the docs, with every range cut down to a few points."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import fastfish as ff
from fastfish._cli.arguments import COMMANDS, options_of
from fastfish._cli.main import main
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def small(code):
    return re.sub(r"(?<=[=\"' ])([-\d.e]+:[-\d.e]+):(\d+)", lambda m: f"{m[1]}:{min(int(m[2]), 6)}", code)


@pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    shutil.copy(ROOT / "examples" / "schaefer.toml", ".")
    text, names = page.read_text(encoding="utf-8"), {}
    for language, name, code in re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", text, re.M | re.S):
        if name == "untried":
            continue
        if name:
            Path(name).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(small(code), names)
        elif language == "sh":
            for words in (shlex.split(line, comments=True) for line in small(code).splitlines()):
                if words[:1] == ["fastfish"] and words[1] != "bench" and ">" not in words:
                    assert main(words[1:]) == 0, words
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_references_name_everything():
    commands, python = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("commands.md", "python.md"))
    for name in COMMANDS:
        assert f"fastfish {name}" in commands
        assert [flag for flag in options_of(name) if flag.startswith("-") and flag not in commands] == []
    assert [name for name in ff.__all__ if name not in python] == []
