"""What clusters, containers, Windows and notebooks do differently."""

import errno
import fcntl
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.style
import netCDF4
import numpy as np
import pytest
import xarray as xr
from jupyter_client.manager import start_new_kernel
from PIL import Image

import fastfish as ff
from fastfish._engine import execute, machine
from fastfish._files import locks, netcdf_access
from fastfish_kernels.compiler import cache
from helpers import DATA, LOGISTIC, ROOT, run

GRID = {"r": "0.1:1:4", "K": "5:10:3"}


@pytest.fixture(params=[errno.ENOLCK, errno.ENOSYS])
def without_locks(request, monkeypatch):
    def flock(*arguments):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setenv("HDF5_USE_FILE_LOCKING", "TRUE")


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_commands_where_no_library_can_lock(code):
    Path("flock.c").write_text(f"#include <errno.h>\nint flock(int file, int how) {{ errno = {code}; return -1; }}")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "flock.so", "flock.c"], check=True)
    model, env = DATA / "version4.toml", {"LD_PRELOAD": os.path.abspath("flock.so")}
    for line in (("fit", model, "m=0.01:1", "--posterior", 800, "-o", "fit.nc"), ("sweep", model, "--draws", "fit.nc", "-o", "r.nc")):  # fmt: skip
        assert (done := run(*line, env=env)).returncode == 0, done.stderr
    assert xr.load_dataset("r.nc").mean_x > 0 and not Path("r.nc.partial").exists()


def test_a_marker_keeps_a_second_sweep_out_until_it_is_stale(without_locks):
    Path("r.nc.partial").mkdir()
    (marker := Path("r.nc.partial/marker")).write_text("node17 4242")
    with pytest.raises(ff.InputError, match="process 4242 on 'node17'.*delete .*r.nc.partial.marker"):
        ff.sweep(LOGISTIC, GRID, out="r.nc")
    os.utime(marker, (0, marker.stat().st_mtime - 130))
    assert ff.sweep(LOGISTIC, GRID, out="r.nc").equals(ff.sweep(LOGISTIC, GRID)) and not marker.parent.exists()


def test_a_marker_is_renewed_and_that_of_a_dead_process_here_is_stale(without_locks, monkeypatch):
    monkeypatch.setattr(locks, "_RENEWAL", 0.01)
    (dead := subprocess.Popen([sys.executable, "-c", ""])).wait()
    (marker := Path("marker")).write_text(f"{socket.gethostname()} {dead.pid}")
    held = locks.hold(Path(), Path("r.nc"))
    os.utime(marker, (0, 0))
    subprocess.run(["sleep", "0.5"], check=True)
    with pytest.raises(ff.InputError, match="another sweep"):
        locks.hold(Path(), Path("r.nc"))
    held.release()


@pytest.fixture
def ascii_paths_only(monkeypatch):
    """As the NetCDF library behaves on Windows."""
    original = netcdf_access._dataset

    def dataset(path, mode):
        if not str(path).isascii():
            raise PermissionError(errno.EACCES, "Permission denied")
        return original(path, mode)

    monkeypatch.setattr(netcdf_access, "_dataset", dataset)
    (folder := Path("Süßwasser 湖")).mkdir()
    return folder


def test_a_folder_that_the_netcdf_library_cannot_open(ascii_paths_only):
    result = ff.sweep(LOGISTIC, GRID, out=(path := ascii_paths_only / "r.nc"))
    assert result.equals(ff.sweep(LOGISTIC, GRID)) and ff.best(path, "x").x == result.x.max()
    assert list(ascii_paths_only.iterdir()) == [path] and netCDF4.Dataset(path).history == "fastfish sweep"


def test_if_no_folder_will_do_that_is_said_before_the_work(ascii_paths_only, monkeypatch):
    monkeypatch.setattr(netcdf_access.tempfile, "tempdir", str(ascii_paths_only.absolute()))
    monkeypatch.setattr(execute, "runner", None)
    with pytest.raises(ff.InputError, match="only ASCII letters"):
        ff.sweep(LOGISTIC, GRID, out=ascii_paths_only / "r.nc")


def test_the_memory_of_a_container_counts(monkeypatch):
    import distributed.system

    monkeypatch.setattr(distributed.system, "memory_limit", lambda: 500_000_000)
    with pytest.raises(ff.InputError, match="of memory is free"):
        ff.sweep(LOGISTIC, {"r": "0:1:4000", "K": "1:2:4000"})


@pytest.mark.parametrize(("line", "limit"), [("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"), ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes")])  # fmt: skip
def test_so_does_that_of_a_job(monkeypatch, line, limit):
    Path("groups").write_text(f"3:cpu:/\n{line}\n")
    Path(limit).parent.mkdir(parents=True)
    Path(limit).write_text("500000000\n")
    monkeypatch.setattr(machine, "_OWN_GROUPS", Path("groups"))
    monkeypatch.setattr(machine, "_GROUPS", Path())
    with pytest.raises(ff.InputError, match="of memory is free"):
        ff.sweep(LOGISTIC, {"r": "0:1:4000", "K": "1:2:4000"})


def test_the_cores_of_a_job_count(monkeypatch):
    import dask.system

    monkeypatch.setattr(dask.system, "CPU_COUNT", 64)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert machine.usable_cores() == 4


def test_line_ends_do_not_change_the_digest_of_the_source():
    for name, change in (("crlf", (b"\n", b"\r\n")), ("other", (b"import", b"import "))):
        for path in Path(shutil.copytree(ROOT / "fastfish" / "_files", name)).glob("*.py"):
            path.write_bytes(path.read_bytes().replace(*change))
    crlf, other, ours = (cache.source_digest(folder.absolute()) for folder in (Path("crlf"), Path("other"), ROOT / "fastfish" / "_files"))  # fmt: skip
    assert crlf == ours != other


def test_a_plot_shows_in_a_fresh_notebook():
    manager, client = start_new_kernel(kernel_name="python3", env={**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"})  # fmt: skip
    shown = []
    try:
        code = f"import fastfish as ff\nff.plot({str(DATA / 'version1.nc')!r})"
        client.execute_interactive(
            code, output_hook=lambda message: shown.append(message["content"].get("data", {})), timeout=120
        )
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert sum("image/png" in data for data in shown) == 1


@pytest.mark.parametrize(
    "settings",
    [{"figure.autolayout": True}, {"figure.constrained_layout.use": True}, {"text.usetex": True}, {"savefig.bbox": "tight", "savefig.transparent": True, "lines.marker": "o"}, "dark_background"],
    ids=str,
)  # fmt: skip
def test_settings_of_matplotlib_do_not_change_a_heat_map(settings):
    result = ff.sweep(LOGISTIC, GRID)
    ff.plot(result, "x", out="usual.png")
    with matplotlib.style.context(settings):
        ff.plot(result, "x", out="set.png").savefig("again.svg")
    assert np.array_equal(Image.open("usual.png"), Image.open("set.png"))
