import contextlib
import os
import platform
import pty
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import fastfish as ff
from fastfish._cli.arguments import COMMANDS
from helpers import command, run


def test_sweep_writes_its_file_picture_and_summary(cli):
    code, out, _ = cli("sweep victoria migration=0:1:10 -o v.nc effort=0 --plot v.png tax=0,0.8")
    assert code == 0 and "20 points" in out and "0 failed" in out and "% tilapia fleet gone" in " ".join(out.split())
    assert xr.load_dataset("v.nc").identical(
        ff.sweep("victoria", {"migration": "0:1:10", "effort": 0, "tax": [0, 0.8]})
    )
    assert sorted(os.listdir()) == ["v.nc", "v.png"]


def test_failed_points_are_a_warning(cli):
    code, out, error = cli("sweep prawn k1=0,100 -o p.nc")
    assert code == 0 and "1 failed" in out and "warning: 1 of 2 points ended as invalid" in error


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep victorai -o o.nc", "'victoria'"),
        ("sweep victoria migraton=0:1:3 -o o.nc", "'migration'"),
        ("sweep victoria tilapia=3 -o o.nc", "tilapia_initial"),
        ("sweep victoria tax=0:1 -o o.nc", "LO:HI:N"),
        ("sweep victoria tax=0:1:0.1 -o o.nc", "not a step"),
        ("sweep victoria tax=0:1:5:log -o o.nc", "zero"),
        ("sweep victoria tax=0,x -o o.nc", "'x' is not a finite number"),
        ("sweep victoria tax=1,2,1 -o o.nc", "repeated"),
        ("sweep victoria tax=1 tax=2 -o o.nc", "twice"),
        ("sweep victoria tax -o o.nc", "NAME=VALUES"),
        ("sweep victoria tax=0:1:1e12 -o o.nc", "too many"),
        ("sweep victoria", "-o"),
        ("sweep victoria -o kept.nc", "exists"),
        ("sweep victoria -o nowhere/o.nc", "does not exist"),
        ("sweep victoria -o .", "directory"),
        ("sweep victoria -o o.csv", "NetCDF"),
        ("sweep victoria tax=0,1 -o o.nc --plot nowhere/m.png", "does not exist"),
        ("sweep victoria tax=0,1 -o o.nc --plot m.xyz", ".png"),
        ("sweep victoria -o o.nc --plot m.png", "needs an axis"),
        ("sweep victoria -o o.nc --keep nvp", "'npv'"),
        ("sweep victoria -o o.nc --sensitivity taxx", "'tax'"),
        ("sweep victoria -o o.nc --method rk45", "'rk4'"),
        ("sweep victoria -o o.nc --overwirte", "'--overwrite'"),
        ("sweep victoria -o o.nc --dt 0.1 --rtol 1e-3", "cannot go with"),
        ("sweep victoria -o o.nc --dt 1e-12", "max_steps"),
        ("sweep victoria -o o.nc --t-end nan", "finite"),
        ("sweep victoria -o o.nc --workers 0", "at least 1"),
        ("sweep victoria -o o.nc --times 0:50:3 --t-end 10", "past t_end"),
        ("sweep victoria -o o.nc --points none.csv", "cannot read"),
        ("simulate victoria -o o.txt", ".csv"),
        ("equilibria victoria tax=0,1", "single value"),
        ("plot kept.nc -o m.png", "as NetCDF"),
        ("report none.nc -o r.html", "no such file"),
        ("sobol victoria tax=0:1 --of regime -n 8", "category"),
        ("swep", "'sweep'"),
    ],
)
def test_bad_input_exits_with_2_and_touches_nothing(cli, line, message):
    Path("kept.nc").write_text("precious")
    code, out, error = cli(line)
    assert (code, out) == (2, "") and message in error
    assert os.listdir() == ["kept.nc"] and Path("kept.nc").read_text() == "precious"


def test_simulate_writes_each_format(cli):
    for name in ("s.nc", "s.csv", "s.png"):
        assert cli(f"simulate prawn E=0,2 --t-end 5 -o {name}")[0] == 0
    table, series = pd.read_csv("s.csv"), xr.load_dataset("s.nc")
    assert table.query("E == 2").x1.tolist() == pytest.approx(series.x1.sel(E=2).values, rel=1e-14) and set(
        table.status
    ) == {"ok"}
    assert cli("simulate prawn E=0,2 --t-end 5")[1] == Path("s.csv").read_text()


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_and_a_function(cli, capsys, name):
    with pytest.raises(SystemExit, match="0"):
        cli(f"{name} --help")
    assert f"usage: fastfish {name}" in capsys.readouterr().out and name in cli("--help")[1] and name in ff.__all__


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm"}
    process = subprocess.Popen(command("sweep", "prawn", "E=0:4:2000", "-o", "p.nc"), stderr=theirs, env=environment)
    os.close(theirs)
    shown = b""
    with contextlib.suppress(OSError):  # raised once the other end is closed
        while piece := os.read(ours, 4096):
            shown += piece
    assert process.wait() == 0 and b"2,000 points" in shown and b"100%" in shown


def test_a_bad_vector_width_is_explained():
    done = run("simulate", "prawn", env={"FASTFISH_VECTOR_WIDTH": "3"})
    assert done.returncode == 2 and "must be 2, 4 or 8" in done.stderr


def test_an_interrupt_during_the_imports_is_no_traceback():
    code = """if True:
        import os, signal, sys
        class Interrupting:
            def find_spec(self, name, *rest):
                if name == "numpy":
                    os.kill(os.getpid(), signal.SIGINT)
        sys.meta_path.insert(0, Interrupting())
        from fastfish._cli.start import run
        run()
    """
    done = subprocess.run([sys.executable, "-c", code, "models"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "Interrupted.\n")


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it tunes glibc")
def test_the_memory_of_all_threads_is_given_back():
    code = """if True:
        import threading, numpy, psutil
        from fastfish._cli import memory
        memory.tune()
        together = threading.Barrier(4)
        def work():
            arrays = [numpy.ones(1_000_000) for _ in range(4)]
            together.wait()
        before = psutil.Process().memory_info().rss
        for thread in [threading.Thread(target=work) for _ in range(4)]:
            thread.start()
        for thread in threading.enumerate()[1:]:
            thread.join()
        memory.release()
        print((psutil.Process().memory_info().rss - before) >> 20)
    """
    assert int(subprocess.check_output([sys.executable, "-c", code])) < 16
