"""Runs the commands and the Python of the docs. A `text` block after one is what it must print."""

import doctest
import inspect
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import fastfish as ff
from fastfish._cli.arguments import COMMANDS
from fastfish._cli.main import main
from fastfish._engine import plan
from helpers import BLOCK, LOGISTIC, ROOT, without_seconds

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {name: getattr(ff, name) for name in ff.__all__} | {
    "Model.load": ff.Model.load,
    "from_dict": ff.Model.from_dict,
}


def small(code):
    """With every range cut down to a few points."""
    return re.sub(r"(?<=[=\"' ])([-\d.e]+:[-\d.e]+):(\d+)", lambda m: f"{m[1]}:{min(int(m[2]), 6)}", code)


@pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys):
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    text, names = page.read_text(encoding="utf-8"), {}
    is_shown_whole = page.name in ("tutorial.md", "risk.md", "ages.md")
    for language, name, code, shown in BLOCK.findall(text):
        if name == "untried":
            continue
        if name:
            Path(name).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code if shown else small(code), names)
        elif language == "sh":
            for line in (code if shown or is_shown_whole else small(code)).splitlines():
                if (words := shlex.split(line, comments=True))[:1] == ["fastfish"] and not {"bench", ">"} & {*words}:
                    assert main(words[1:]) == 0, words
        printed = capsys.readouterr().out
        assert not shown or without_seconds(printed) == without_seconds(shown)
    for link in re.findall(r"\]\((?!http)([^)#]+)", re.sub(r"`[^`\n]+`", "", text)):
        assert (page.parent / link).exists(), link
    assert runpy.run_path(ROOT / "docs" / "tables.py")["refreshed"](text) == text, "run docs/tables.py"


def test_the_references_name_everything():
    commands, python = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("commands.md", "reference.md"))
    assert [name for name in COMMANDS if f"fastfish {name}" not in commands] == []
    assert [name for name in ff.__all__ if name not in python] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    text = inspect.getdoc(item := PUBLIC[name])
    if not inspect.isclass(item):
        described = re.findall(r"^(\w+) : ", text.partition("\nReturns\n-------\n")[0], re.M)
        assert sorted(described) == sorted(inspect.signature(item).parameters) and "\nReturns\n" in text
    examples = doctest.DocTestParser().get_doctest(text, {"ff": ff}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(examples)
    assert tried and not failed


@pytest.mark.parametrize("executor", ["written_out", "graph"], indirect=True)
def test_the_analysis_of_the_guide_for_contributors(monkeypatch, executor):
    names = {"__name__": __name__}
    exec(inspect.cleandoc(re.search(r"```python(.*?)```", (ROOT / "CONTRIBUTING.md").read_text(), re.S)[1]), names)
    monkeypatch.setattr(plan, "ANALYSES", (*plan.ANALYSES, names["Recovery"]()))
    assert ff.sweep(LOGISTIC, {"r": [0.5, 4]}, keep="recovery_time").recovery_time.values == pytest.approx([2, 0.25])
