import json
import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fastfish as ff
from fastfish._engine import tasks
from helpers import LOGISTIC, PREDATOR, QUOTA, model, run

DIGITS = model({"total": ("1000*a + 100*b + 10*c + d", 0)}, a=0, b=0, c=0, d=0, t_end=1)
GRID = {"migration": "0:1:11", "effort": "0:3:7", "tax": "0:0.9:13"}


@pytest.mark.parametrize("out", [None, "digits.nc"])
@pytest.mark.parametrize("chunk_size", [1, 4, 7, 1000])
def test_axes_keep_their_order(chunk_size, out):
    values = {"c": [1, 2, 3, 4, 5], "d": 7, "a": [9, 8], "b": [3, 1, 2]}
    result = ff.sweep(DIGITS, values, chunk_size=chunk_size, out=out, times=[0.5, 1])
    assert result.total.dims == ("time", "c", "a", "b") and result.status.dims == ("c", "a", "b")
    assert result.a.values.tolist() == [9, 8] and result.b.values.tolist() == [1, 2, 3]
    assert_allclose(result.total, result.time * (10 * result.c + 1000 * result.a + 100 * result.b + 7))


@pytest.mark.parametrize("count", [1, 7, 1001])
def test_grids_that_do_not_fill_a_vector(count):
    result = ff.sweep(LOGISTIC, {"r": np.linspace(0.1, 2, count)})
    assert_allclose(result.x, 10 / (1 + 9 * np.exp(-8 * result.r)), rtol=2e-5)


@pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")
@pytest.mark.parametrize(
    ("source", "grid", "options"),
    [
        ("victoria", GRID, {}),
        ("victoria", GRID, {"dt": 0.02, "t_end": 10, "sensitivity": "tax"}),
        (PREDATOR, {"K": "0.5:9:30", "d": "0:0.3:4"}, {"attractor": True, "all_equilibria": True}),
    ],
)
def test_results_are_bit_identical_however_the_work_is_divided(source, grid, options):
    whole = ff.sweep(source, grid, chunk_size=2000, workers=1, **options)
    for chunk_size, workers in ((13, 2), (100, 3)):
        assert ff.sweep(source, grid, chunk_size=chunk_size, workers=workers, **options).identical(whole)
    backwards = ff.sweep(source, {name: whole[name].values[::-1] for name in reversed(grid)}, **options)
    assert backwards.reindex_like(whole).transpose(*grid).equals(whole)


@pytest.mark.parametrize("width", ["2", "4"])
def test_narrower_vectors_give_the_same_results(width):
    code = "from fastfish_kernels.compiler import host; print(host().width)"
    env = {"FASTFISH_VECTOR_WIDTH": width}
    assert int(subprocess.check_output([sys.executable, "-c", code], env=env)) <= int(width)
    assert run("sweep", "victoria", *(f"{k}={v}" for k, v in GRID.items()), "-o", "narrow.nc", env=env).returncode == 0
    assert xr.load_dataset("narrow.nc").equals(ff.sweep("victoria", GRID))


def test_lazy_results_compute_only_what_is_asked_for(monkeypatch):
    eager, computed, compute = ff.sweep("victoria", GRID, times=[1, 100]), [], tasks.batch_for
    monkeypatch.setattr(tasks, "batch_for", lambda *arguments: computed.append(1) or compute(*arguments))
    lazy = ff.sweep("victoria", GRID, times=[1, 100], lazy=True, chunk_size=91)
    assert not computed and lazy.npv.chunks
    assert lazy.isel(migration=3).compute().identical(eager.isel(migration=3)) and len(computed) == 1
    assert lazy.compute().identical(eager)


def test_axis_values_are_those_a_person_would_type():
    result = ff.sweep(DIGITS, {"a": "0:0.9:10", "b": "1e-6:1e-2:5:log", "c": "0.7:-0.7:15"})
    assert result.a.values.tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
    assert result.b.values.tolist() == [1e-6, 1e-5, 1e-4, 1e-3, 1e-2]
    assert result.c.values.tolist() == [k / 10 for k in range(7, -8, -1)]


def test_a_derived_parameter_follows_unless_it_is_set():
    by_share, by_price = (
        ff.sweep("victoria", {"tax": 0.4}),
        ff.sweep("victoria", {"tilapia_tax": 300, "perch_tax": 280}),
    )
    assert by_share.equals(by_price) and by_share.attrs["parameter_tilapia_tax"] == 300


def test_keep_always_keeps_the_status():
    assert list(ff.sweep("prawn", keep="x1_eq,catch")) == ["catch", "status", "x1_eq"]


def test_keep_turns_on_the_analysis_that_it_needs():
    assert ff.sweep("prawn", {"E": 2}, keep="n_stable").n_stable == 2


def test_a_name_that_collides_with_a_result_is_refused():
    with pytest.raises(ff.InputError, match="rename 'status'"):
        ff.sweep(model({"status": ("-status", 1)}))


def test_sweeps_that_cannot_fit_are_refused_with_their_size():
    huge = {name: "0:1:100000" for name in GRID}
    for out, place in ((None, "memory"), ("huge.nc", "disk")):
        with pytest.raises(ff.InputError, match=f"1,000,000,000,000,000 points give .* PB.*{place}"):
            ff.sweep("victoria", huge, out=out)


@pytest.mark.parametrize("line", ["--help", "sweep prawn E=0:1:3 -o warm.nc --overwrite"])
def test_a_warm_start_imports_no_compiler(line):
    code = f"import sys, json; from fastfish._cli.main import main; main({line.split()}); print(json.dumps(list(sys.modules)))"
    for _ in range(2):
        modules = json.loads(subprocess.check_output([sys.executable, "-c", code]).splitlines()[-1])
    assert not {"numba", "sympy", "scipy", "xarray", "matplotlib"} & set(modules)


def test_a_warning_is_given_every_time():
    with warnings.catch_warnings(record=True, action="default") as caught:
        for _ in range(2):
            ff.sweep(QUOTA, {"H": 30})
    assert sum("depleted" in str(warning.message) for warning in caught) == 2
