"""Files that are replaced, open or unfinished."""

import os
import stat
from pathlib import Path

import psutil
import pytest

import fastfish as ff
from fastfish._engine import execute, plan
from fastfish._results import opening
from helpers import LOGISTIC


def sweep(K):
    return ff.sweep(LOGISTIC, {"K": K, "r": [1, 2]}, out="r.nc", overwrite=True, keep="x_eq")


def test_a_result_keeps_its_values_when_its_file_is_replaced():
    results = [sweep(K) for K in range(1, 131)]
    results[0].close()
    assert [result.x_eq.values[0] for result in results] == pytest.approx(range(1, 131))


def test_a_large_result_never_shows_the_values_of_another(monkeypatch):
    monkeypatch.setattr(opening, "_MOST_BYTES_READ_AT_ONCE", 0)
    first = sweep(1)
    first.close()
    sweep(2)
    with pytest.raises(ff.InputError, match="has been replaced"):
        first.x_eq.load()


@pytest.fixture
def windows_rules(monkeypatch):
    """A file that is open cannot be deleted, renamed or replaced."""

    def guarded(function):
        def call(*paths, **options):
            if {file.path for file in psutil.Process().open_files()} & set(map(os.path.realpath, paths)):
                raise PermissionError(13, "the file is being used by another process")
            return function(*paths, **options)

        return call

    for name in ("unlink", "replace", "rename"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


@pytest.mark.parametrize("most_bytes", [0, 10**6])
def test_files_are_closed_before_they_are_deleted_or_replaced(windows_rules, monkeypatch, most_bytes):
    monkeypatch.setattr(opening, "_MOST_BYTES_READ_AT_ONCE", most_bytes)
    results = [sweep(1), sweep(2)]
    assert results[1].x_eq[0] == pytest.approx(2)
    ff.plot("r.nc", out="r.png")
    ff.best("r.nc", "x_eq", out="r.nc", overwrite=True)
    assert sorted(os.listdir()) == ["r.nc", "r.png"]


def test_a_file_that_another_program_holds_costs_no_work(windows_rules, cli):
    sweep(1)
    with open("r.nc", "rb"):
        code, _, error = cli("sweep prawn E=0,1 -o r.nc --overwrite")
    assert code == 1 and "open in another program" in error
    assert "Resuming: 2 of 2" in cli("sweep prawn E=0,1 -o r.nc --overwrite")[2]


def test_the_new_name_is_on_disk_before_the_journal_is_deleted(monkeypatch):
    events = []

    def noting(name, describe):
        function = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *args: (events.append(describe(*args)), function(*args))[1])

    noting("fsync", lambda handle: "sync folder" if stat.S_ISDIR(os.fstat(handle).st_mode) else "sync file")
    noting("replace", lambda _, target: f"rename {Path(target).suffix}")
    noting("unlink", lambda path: f"delete {Path(path).suffix}")
    sweep(1)
    order = ["sync file", "rename .nc", "sync folder", "delete .journal"]
    assert [event for event in events if event in order] == order


@pytest.fixture
def unfinished(monkeypatch):
    def interrupt(self, done, total):
        if done:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(execute.Progress, "update", interrupt)
        ff.sweep("prawn", {"E": "0:1:8"}, out="c.nc", chunk_size=2)


@pytest.mark.parametrize("name", ["c.nc", "c.nc.partial"])
def test_an_unfinished_sweep_is_explained(unfinished, cli, name):
    code, _, error = cli(f"plot {name} -o c.png")
    assert code == 2 and "unfinished, with 2 of 8 points" in error and "same sweep command" in error


def test_an_unfinished_sweep_of_another_release_is_computed_again(unfinished, cli, monkeypatch):
    for module in (execute, plan):
        monkeypatch.setattr(module, "code_digest", lambda: "another")
    code, _, error = cli("sweep prawn E=0:1:8 --chunk-size 2 -o c.nc")
    assert code == 0 and "another release" in error and "Resuming" not in error


def test_an_unfinished_sweep_of_other_values_is_not_used(unfinished, cli):
    assert "Starting afresh" in cli("sweep prawn E=1:2:8 --chunk-size 2 -o c.nc")[2]


def test_a_file_of_a_later_format_is_refused():
    sweep(1).assign_attrs(format_version=99).to_netcdf("later.nc")
    with pytest.raises(ff.InputError, match="format_version 99"):
        ff.plot("later.nc")
