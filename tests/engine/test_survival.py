"""Real processes, signals, schedulers and damaged files."""

import os
import random
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr

import fastfish as ff
from helpers import ROOT, command, model, run

GRID = {"migration": "0.8:1:24", "effort": "0:0.3:8", "tax": "0:0.4:16"}
SWEEP = ["sweep", "victoria", *(f"{name}={values}" for name, values in GRID.items()), "--rtol", "1e-7", "-o", "out.nc"]

# The command, but it waits after saving a chunk until there is a file "go on". So no test races with its end.
WAITING = """
import os, sys, time
from fastfish._cli.main import main
from fastfish._files.journal import Journal

def append_and_wait(*arguments, append=Journal.append):
    append(*arguments)
    while not os.path.exists("go on"):
        time.sleep(0.005)

Journal.append = append_and_wait
sys.exit(main(sys.argv[1:]))
"""


def hear_ctrl_c():
    """A shell makes the jobs in its background ignore it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.fixture(scope="module")
def unbroken():
    return ff.sweep("victoria", GRID, rtol=1e-7)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def saved_bytes():
    return sum(path.stat().st_size for path in Path("out.nc.partial").glob("*.journal"))


def started(*more):
    """A sweep that has just saved a chunk."""
    before = saved_bytes()
    line = [sys.executable, "-c", WAITING, *SWEEP, *map(str, more)]
    process = subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c)
    wait_for(lambda: saved_bytes() > before + 100 or process.poll() is not None)
    return process


def finishes_as(unbroken, *more):
    done = run(*SWEEP, *more)
    assert done.returncode == 0, done.stderr
    assert xr.load_dataset("out.nc").equals(unbroken) and not Path("out.nc.partial").exists()
    return done


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_sweep_goes_on_and_spares_the_old_file(unbroken, stop):
    Path("out.nc").write_text("old")
    for _ in range(2):
        process = started("--overwrite", "--workers", 1)
        process.send_signal(stop)
        error = process.communicate(timeout=60)[1]
        assert "Traceback" not in error and ("same command" in error) == (stop == signal.SIGINT)
        assert Path("out.nc").read_text() == "old"
    done = finishes_as(unbroken, "--overwrite")
    assert "Resuming" in done.stderr and "3,072 points" in done.stdout


def test_ctrl_c_reaches_into_a_run_that_would_take_hours():
    process = subprocess.Popen(
        [sys.executable, "-c", "import fastfish as ff; ff.sweep('prawn', t_end=1, dt=0.01); print(flush=True); "
         "ff.sweep('prawn', t_end=1e9, dt=0.01, max_steps=10**12, method='rk4')"],
        stdout=subprocess.PIPE, stderr=subprocess.PIPE, preexec_fn=hear_ctrl_c,
    )  # fmt: skip
    process.stdout.readline()
    time.sleep(1.5)
    process.send_signal(signal.SIGINT)
    try:
        assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
    finally:
        process.kill()


def test_a_kill_while_the_file_is_put_together(unbroken):
    script = (
        "import os, signal, sys, h5py; from fastfish._cli.main import main; "
        "h5py.File.close = lambda file: os.kill(os.getpid(), signal.SIGKILL); main(sys.argv[1:])"
    )
    assert subprocess.run([sys.executable, "-c", script, *SWEEP]).returncode == -signal.SIGKILL
    assert any(Path("out.nc.partial").glob(".draft*")) and not Path("out.nc").exists()
    assert "3,072 of 3,072" in finishes_as(unbroken).stderr


def test_damaged_leftovers_and_those_of_other_settings_are_not_used(unbroken):
    for more in (["--t-end", 90], []):
        process = started(*more)
        process.kill()
        assert "Resuming" not in process.communicate()[1]
    for path in Path("out.nc.partial").glob("*.journal"):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content + b"torn")
    finishes_as(unbroken)


@pytest.mark.parametrize("share", [0.3, 0.97])
def test_a_full_disk(unbroken, share):
    ff.sweep("victoria", GRID, rtol=1e-7, out="size.nc").close()
    limit = int(share * Path("size.nc").stat().st_size)
    failed = run(*SWEEP, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    assert failed.returncode == 1 and "same command" in failed.stderr and "Traceback" not in failed.stderr
    assert not Path("out.nc").exists()
    assert "Resuming" in finishes_as(unbroken).stderr


def test_two_sweeps_to_one_output(unbroken):
    first = started("--workers", 1)
    second = run(*SWEEP, "--t-end", 1, "--overwrite")
    Path("go on").touch()
    assert second.returncode == 2 and "another sweep is writing" in second.stderr
    first.communicate(timeout=120)
    assert first.returncode == 0 and xr.load_dataset("out.nc").equals(unbroken)


def test_a_reader_keeps_its_file_when_it_is_replaced():
    old = ff.sweep("prawn", {"E": [0, 1]}, out="p.nc")
    new = ff.sweep("prawn", {"E": [0, 1, 2]}, out="p.nc", overwrite=True)
    assert old.x1.values.tolist() == new.x1.values.tolist()[:2]


@pytest.fixture
def cluster(tmp_path, unbroken):
    """A scheduler and two workers on loopback. The workers have their own folder, in which there is no model."""
    import distributed

    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_port=0) as local:
        line = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, "--host", "127.0.0.1"]
        line += ["--nthreads", "1", "--no-nanny", "--no-dashboard"]
        workers = [subprocess.Popen(line, cwd=elsewhere, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            wait_for(lambda: len(local.scheduler.workers) == 2)
            yield local, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.parametrize(
    "name, grid",
    [
        ("albacore", {"F": "0:0.3:40", "trigger": "0:160:20"}),
        ("groundfish", {"target": "0:0.3:12", "trigger": "0:1:10"}),
    ],
)
def test_random_runs_survive_a_kill_and_go_to_a_cluster_with_their_series(cluster, name, grid):
    source = ROOT / "examples" / f"{name}.toml"
    line = ["sweep", source, *(f"{name}={values}" for name, values in grid.items()), "--chunk-size", 20, "-o", "out.nc"]
    unbroken = ff.sweep(source, grid, replicates=1000, out="unbroken.nc")
    process = subprocess.Popen(command(*line, "--replicates", 1000, "--workers", 1), stderr=subprocess.DEVNULL)
    wait_for(lambda: saved_bytes() > 2000)
    process.kill()
    process.wait()
    assert "Resuming" in run(*line, "--replicates", 1000, "--scheduler", cluster[0].scheduler_address).stderr
    assert ff.load("out.nc").identical(unbroken)


def test_a_cluster_gives_the_same_results_even_if_a_worker_dies(cluster, unbroken):
    import distributed

    local, workers = cluster
    Path("mine.toml").write_text(ff.Model.load("victoria").text)
    with distributed.Client(local), distributed.get_task_stream() as stream:
        assert ff.sweep("mine.toml", GRID, rtol=1e-7).identical(unbroken)
    assert len({task["worker"] for task in stream.data}) == 2
    process = started("--scheduler", local.scheduler_address)
    workers[0].kill()
    assert process.poll() is None
    Path("go on").touch()
    process.communicate(timeout=120)
    assert process.returncode == 0 and xr.load_dataset("out.nc").equals(unbroken)


@pytest.mark.parametrize(
    ("source", "message"), [("raise ImportError('absent')", "cannot import fastfish"), ("__version__ = '0.1.0'", "other fastfish code")]
)  # fmt: skip
def test_a_worker_needs_the_same_fastfish_and_the_scheduler_none(tmp_path, source, message):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    (elsewhere / "fastfish.py").write_text(source)
    script = (
        "import distributed, sys; c = distributed.LocalCluster(n_workers=1, processes=False, protocol='tcp://', "
        "host='127.0.0.1', dashboard_address=None); print(c.scheduler_address, flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], cwd=elsewhere, text=True, **pipes) as other:
        with pytest.raises(ff.InputError, match=message):
            ff.sweep("prawn", scheduler=other.stdout.readline().strip(), out="out.nc")
        other.kill()
    assert not Path("out.nc").exists()


def test_a_sweep_inside_a_task():
    import distributed

    with distributed.Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        inner = client.submit(ff.sweep, "prawn", {"E": [0, 1]}).result(timeout=120)
    assert inner.identical(ff.sweep("prawn", {"E": [0, 1]}))


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:{port}", "nonsense://127.0.0.1"])
def test_an_unreachable_scheduler(cli, address):
    import socket

    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        code, _, error = cli("sweep prawn -o out.nc --scheduler", address.format(port=closed.getsockname()[1]))
    assert code == 2 and "cannot reach a Dask scheduler" in error and not os.listdir()


def test_the_compile_cache_can_be_shared_damaged_or_unwritable(tmp_path):
    Path("m.toml").write_text(text := (ROOT / "examples" / "schaefer.toml").read_text())
    line, env = ["simulate", "m.toml", "--times", "0,1"], {"FASTFISH_CACHE_DIR": str(tmp_path / "cache")}
    racing = [
        subprocess.Popen(command(*line), env={**os.environ, **env}, stdout=subprocess.PIPE, text=True) for _ in "ab"
    ]
    want = run(*line).stdout
    assert [process.communicate()[0] for process in racing] == [want, want]
    assert run(*line, env=env).stderr == ""

    damage = random.Random(0)
    for k, path in enumerate(sorted(Path("cache").iterdir())):
        content = path.read_bytes()
        path.write_bytes([b"", content[:-9], content[:32] + damage.randbytes(len(content) - 32)][k % 3])
    mended = run(*line, env={**env, "NUMBA_DISABLE_JIT": "1"})
    assert mended.stdout == want and "Compiling" in mended.stderr
    assert run(*line, env={"FASTFISH_CACHE_DIR": "m.toml/not a folder"}).stdout == want

    Path("m.toml").write_text(text.replace('"q*E*x"', '"2*q*E*x"'))
    catches = [float(table.splitlines()[1].split(",")[3]) for table in (want, run(*line, env=env).stdout)]
    assert catches == pytest.approx([1500, 3000])


def test_a_large_model_runs_from_the_cache_in_a_new_process():
    ring = {f"x{i}": (f"1 + x{(i + 1) % 12} - 3*x{i}", 1) for i in range(12)}
    Path("ring.toml").write_text(model(ring).text)
    for name in ("cold.nc", "warm.nc"):
        assert run("sweep", "ring.toml", "-o", name).returncode == 0
    assert xr.load_dataset("warm.nc").x0_eq == pytest.approx(0.5)
