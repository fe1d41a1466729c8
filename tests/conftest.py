import pytest
from hypothesis import settings

from fastfish._cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process. Returns its exit code, standard output and standard error."""

    def call(line, *more):
        code = main([*line.split(), *map(str, more)])
        return code, *capsys.readouterr()

    return call
