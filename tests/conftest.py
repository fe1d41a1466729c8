import gc
import os
import re
import shutil
import tempfile

import pytest
from hypothesis import settings

from fastfish._cli.main import main
from fastfish._plots import canvas
from helpers import ROOT

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


# `make test-long` runs these.
LONG = (ROOT / "tests" / "long.txt").read_text(encoding="utf-8").splitlines()


# The tests of these files run on both executors.
ON_BOTH = [
    "accuracy",
    "accuracy_rules",
    "attractor",
    "equilibrium",
    "events",
    "futures",
    "management",
    "seasons",
    "sensitivity",
    "spellings",
    "stiff",
    "thresholds",
    "time",
    "totals",
]


def pytest_generate_tests(metafunc):
    is_on_both = (
        metafunc.definition.path.stem.removeprefix("test_") in ON_BOTH
        and metafunc.definition.path.parent.name == "engine"
    )
    if is_on_both:
        metafunc.parametrize("executor", [pytest.param(None, id=pytest.HIDDEN_PARAM), "graph"], indirect=True)


@pytest.fixture(autouse=True)
def executor(request, monkeypatch):
    """The executor that is forced on the models that it can take, if any."""
    if forced := getattr(request, "param", None):
        monkeypatch.setenv("_FASTFISH_EXECUTOR", forced)
    return forced


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if {item.name, re.sub(r"\[graph\]|graph-", "", item.name), item.originalname} & {*LONG}:
            item.add_marker(pytest.mark.long)
    if config.args_source == config.ArgsSource.TESTPATHS:
        assert not set(LONG) - {name for item in items for name in (item.name, item.originalname)}, "see tests/long.txt"


def pytest_collection_finish():
    """As the command does: tracing and SymPy make many objects and little garbage."""
    gc.freeze()
    gc.set_threshold(100_000)


def pytest_configure(config):
    """A compile cache of the run's own, which its workers and their commands inherit."""
    if not hasattr(config, "workerinput") and not config.getoption("keep_cache"):
        os.environ["FASTFISH_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="fastfish-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def pytest_addoption(parser):
    parser.addoption("--keep-cache", action="store_true", help="use your own compile cache, which is quicker")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def coarse_pictures(request, monkeypatch):
    """They are quicker, where it is not their look that is tested."""
    if request.path.name != "test_looks.py":
        monkeypatch.setattr(canvas, "DPI", 40)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process. Returns its exit code, standard output and standard error."""

    def call(line, *more):
        code = main([*line.split(), *map(str, more)])
        return code, *capsys.readouterr()

    return call
