import json
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fastfish as ff
from fastfish._studies import policy
from helpers import LOGISTIC, QUOTA, model


def test_sobol_indices_of_the_ishigami_function():
    ishigami = model({"y": ("sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)", 0)}, a=0, b=0, c=0, t_end=1)
    ranges = dict.fromkeys("abc", (-np.pi, np.pi))
    result = ff.sobol(ishigami, ranges, of="y", n=8192, out="indices.nc", plot="bars.png")
    assert_allclose(result.y_first, [0.3139, 0.4424, 0], atol=0.01)
    assert_allclose(result.y_total, [0.5576, 0.4424, 0.2437], atol=0.01)
    assert (result.y_total_conf > 0).all() and (result.y_total_conf < 0.05).all()
    assert xr.load_dataset("indices.nc").equals(ff.sobol(ishigami, ranges, of="y", n=8192))
    assert not result.equals(ff.sobol(ishigami, ranges, of="y", n=8192, seed=1))


@pytest.mark.filterwarnings("ignore:.*points ended as")
def test_sobol_explains_what_it_cannot_do():
    with pytest.raises(ff.InputError, match="missing for .* runs"):
        ff.sobol(QUOTA, {"H": (0, 40), "r": (0.9, 1)}, of="x", n=64)
    for name in ("x_eq", "x"):
        with pytest.raises(ff.InputError, match="constant"):
            ff.sobol(LOGISTIC, {"r": (1, 2)}, of=name, n=64, t_end=100)
    with pytest.warns(ff.FastfishWarning, match="x_eq is constant"):
        assert "x_total" in ff.sobol(LOGISTIC, {"r": (0.1, 1)}, of="x,x_eq", n=64)


@pytest.fixture
def swept(monkeypatch):
    monkeypatch.setattr(policy, "_BLOCK", 50)
    result = ff.sweep("victoria", {"migration": "0:1:9", "effort": "0:1:5", "tax": "0:0.9:10"}, out="v.nc")
    return result.to_dataframe().reset_index()


def test_best_point_under_conditions(cli, swept):
    want = swept.loc[swept.query("tilapia > 1e5 and perch > 2e5 and stability == 0").npv.idxmax()]
    got = json.loads(cli("best v.nc npv --json --where tilapia>1e5 --where", "perch > 2e5 and stable")[1])
    assert [got[name] for name in ("migration", "effort", "tax", "npv")] == want[
        ["migration", "effort", "tax", "npv"]
    ].tolist()
    assert got["stability"] == "stable"
    assert ff.best("v.nc", "catch", minimize=True).catch == swept.catch.min()


def test_best_for_each_value_of_another_axis(swept):
    with pytest.warns(ff.FastfishWarning, match="no point qualifies for"):
        got = ff.best("v.nc", "npv", over="tax,effort", where="tilapia_reserve>1000", out="best.nc")
    want = swept.query("tilapia_reserve > 1000").groupby("migration").npv.max().reindex(got.migration.values)
    assert_allclose(got.npv, want)
    assert_allclose(xr.load_dataset("best.nc").tax.isnull(), want.isnull())


def test_no_point_qualifies(cli, swept):
    code, _, error = cli("best v.nc npv --where perch>1e9")
    assert code == 2 and "no point qualifies" in error and "perch>1e9 holds at 0" in error
    assert "'perch'" in cli("best v.nc npv --where perhc>1")[2]


def test_tradeoff_front_is_the_undominated_points_but_for_ties(cli, swept):
    pairs = swept[["npv", "perch"]].to_numpy()
    undominated = {tuple(p) for p in pairs if not ((pairs >= p).all(axis=1) & (pairs > p).any(axis=1)).any()}
    rows = json.loads(cli("tradeoff v.nc npv perch --json --plot front.png -o front.csv")[1])
    front = np.array([(row["npv"], row["perch"]) for row in rows])
    assert set(map(tuple, front)) < undominated and len(front) > 3
    margins = 1e-3 * (np.abs(front) + np.abs(front).max(axis=0) / 1000)
    assert all((front + margins >= point).all(axis=1).any() for point in undominated)
    assert (np.abs(np.diff(front, axis=0)) > 0.99 * margins[1:]).all()


@pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")
def test_choices_among_labelled_points_can_be_saved(cli):
    points = {"H": [5, 20, 30], "site": ["a", "Mwanza é", "c"], "site characters": ["d", "e", "f"]}
    ff.sweep(QUOTA, {"r": [0.1, 1]}, points=points, out="q.nc")
    assert cli("tradeoff q.nc x H -o front.nc")[0] == cli("best q.nc H -o best.nc")[0] == 0
    assert xr.load_dataset("front.nc").site.values.tolist() == ["a", "Mwanza é"]
    assert xr.load_dataset("best.nc").site_characters == "e"
    assert cli("best q.nc H --over point --where x>0 -o b.csv")[0] == 0
    assert pd.read_csv("b.csv").qualifies.tolist() == ["no", "yes"]


def test_a_missing_regime_is_printed_as_none(cli):
    ff.sweep(model({"x": ("r*x", 1)}, r=0, t_end=1), {"r": [1, 2]}, out="r.nc")
    assert re.search(r"^regime +none$", cli("best r.nc x")[1], re.M)


@pytest.mark.parametrize("size", [1e-218, 1e200])
def test_sobol_indices_do_not_depend_on_the_size_of_an_output(size):
    linear = model({"y": ("1", 0)}, outputs={"out": f"{size}*(a + 2*b)"}, a=0, b=0)
    assert_allclose(ff.sobol(linear, {"a": (1, 4), "b": (1, 4)}, of="out").out_first, [0.2, 0.8], atol=0.01)


def test_the_memory_guard_of_sobol_counts_the_bootstrap(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=5e8))
    with pytest.raises(ff.InputError, match="bootstrap"):
        ff.sobol(LOGISTIC, {"r": (0.1, 1)}, of="x", n=65536)
