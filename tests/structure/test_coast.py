"""A stock by age and patch, through every command."""

import csv
import json

import numpy as np
import pytest
import xarray as xr

import fastfish as ff
from helpers import DATA, assert_share, words
from structured import COAST, NO_RESERVE, coast_after, coast_step, jacobian


def test_the_published_figures():
    at_10 = ff.simulate(COAST, replicates=0, times=[10]).isel(time=0)
    assert at_10.attrs["parameter_B0"] == pytest.approx(8147.758805, abs=1e-6)
    assert [at_10.ssb, at_10.catch, at_10.N.sel(age=15, patch="open")] == pytest.approx(
        [4437.916887, 386.740268, 32.113969], abs=1e-6
    )
    end = ff.sweep(COAST, replicates=0)
    got = [end.ssb_eq, end.catch_eq, end.N_eq.sel(age=15, patch="open"), end.leading_eigenvalue]
    assert got == pytest.approx([4023.985114, 348.015470, 11.843012, -0.134609], abs=1e-6)
    assert end.regime.attrs["flag_meanings"] == "N" and end.regime == 1


def test_the_risks():
    result = ff.sweep(COAST, {**NO_RESERVE, "F[open]": [0.15, 0.25]}, replicates=20_000, keep="collapse_risk,mean_ssb")
    for got, want in zip(result.collapse_risk.values, (0.0247, 0.9640)):
        assert_share(got, want, 20_000)
    assert result.mean_ssb.values == pytest.approx([2969, 1673], rel=0.008)


@pytest.mark.parametrize("values, msy, effort", [({}, 353.788680, 0.260067), (NO_RESERVE, 434.868503, 0.174203)])
def test_the_greatest_yield(values, msy, effort):
    found = ff.yields(COAST, values)["fleets"]["trawl"]["whole_model"]
    assert [found["msy"], found["effort_at_msy"]] == pytest.approx([msy, effort], abs=1e-6)


def test_indices_are_dimensions_after_the_swept_ones():
    result = ff.sweep(COAST, {"F[open]": [0.1, 0.3], "h": [0.5, 0.6, 0.9]}, times=[3, 50], replicates=0, out="a.nc")
    assert result.N.dims == ("time", "F_open", "h", "age", "patch") and result.N_eq.dims == result.N.dims[1:]
    assert result.patch.values.tolist() == ["reserve", "open"] and result.age.values.tolist() == list(range(1, 16))
    assert result.N.sel(time=3, F_open=0.3, h=0.6).values == pytest.approx(coast_after(3, F=0.3, h=0.6), rel=1e-12)
    assert result.attrs["format_version"] == 5
    xr.testing.assert_equal(xr.load_dataset("a.nc").N, result.N)
    assert ff.sweep(COAST, {"F": 0.2, "F[reserve]": 0}, replicates=0).ssb == ff.sweep(COAST, replicates=0).ssb


def test_derivatives_follow_the_graph():
    result = ff.sweep(COAST, replicates=0, t_end=10, sensitivity="F[open],h")
    for years, of in ((10, "N"), (600, "N_eq")):
        assert result[f"d_{of}_d_F_open"].values == pytest.approx(
            coast_after(years, F=0.2 + 1e-30j).imag * 1e30, rel=1e-8
        )
        assert result[f"d_{of}_d_h"].values == pytest.approx(coast_after(years, h=0.7 + 1e-30j).imag * 1e30, rel=1e-8)
    assert result.d_ssb_d_F_open.dims == ()


@pytest.mark.parametrize("options", [{"replicates": 0, "sensitivity": "h"}, {"replicates": 40}])
def test_results_do_not_depend_on_chunks_or_workers(options):
    values = {"F[open]": "0:0.9:7", "h": "0.3:0.9:5"}
    whole = ff.sweep(COAST, values, workers=1, times=[5, 50], **options)
    xr.testing.assert_identical(ff.sweep(COAST, values, chunk_size=3, workers=2, times=[5, 50], **options), whole)
    xr.testing.assert_identical(
        ff.sweep(COAST, values, lazy=True, chunk_size=10, times=[5, 50], **options).compute(), whole
    )


def test_a_table_of_points_may_set_elements():
    with open("points.csv", "w") as file:
        file.write('F[open],"N_initial[1, open]"\n0.1,700\n0.4,0\n')
    result = ff.sweep(COAST, points="points.csv", replicates=0, t_end=1)
    assert result.N[0].values == pytest.approx(coast_after(1, F=0.1), rel=1e-12)
    assert result.N.sel(age=2, patch="open")[1] == 0


def test_the_equilibria_and_the_effort_at_which_the_stock_dies_out():
    living, dead = ff.equilibria(COAST)
    N = coast_after(600)
    assert np.array(living["state"]["N"]) == pytest.approx(N, rel=1e-10) and living["stability"] == "stable"
    want = np.abs(np.linalg.eigvals(jacobian(lambda x: coast_step(x)[0], N))).max()
    assert np.hypot(*living["multipliers"][0]) == pytest.approx(want, rel=1e-9)
    assert dead["outputs"] == {"ssb": 0, "catch": 0} and dead["stability"] == "unstable"
    (event,) = ff.bifurcations(COAST, {**NO_RESERVE, "F[open]": (0.1, 2)}, plot="branches.png")
    at_zero = jacobian(lambda x: coast_step(x, F=event["value"], shares=(0, 1))[0], 0 * N)
    assert event["kind"] == "transcritical" and np.abs(np.linalg.eigvals(at_zero)).max() == pytest.approx(1, abs=1e-7)


def test_csv_has_a_column_for_each_element(cli):
    code, out, _ = cli(f"simulate {DATA / 'coast.toml'} --replicates 0 --times 0,10")
    rows = list(csv.DictReader(out.splitlines()))
    assert code == 0 and len(rows) == 2 and list(rows[0])[:3] == ["time", "N_1_reserve", "N_1_open"]
    assert float(rows[1]["N_15_open"]) == pytest.approx(32.113969, abs=1e-6)


def test_choices_may_name_elements(cli):
    result = ff.sweep(COAST, {"F[open]": "0:0.5:11", "h": [0.6, 0.8]}, replicates=0, out="a.nc")
    old = result.N_eq.sel(age=15, patch="open")
    best = ff.best(result, "catch_eq", where="N_eq[15, open] > 30", over="F[open]")
    assert (best.F_open == result.catch_eq.where(old > 30).idxmax("F_open")).all() and best.N_eq.dims == (
        "h",
        "age",
        "patch",
    )
    front = ff.tradeoff(result, "catch_eq", "N_eq[15, open]")
    assert front.N_eq_15_open.max() == old.max()
    with pytest.raises(ff.InputError, match=r'a value for each age and patch. Name one, as in "N_eq\[1, reserve\]"'):
        ff.best(result, "N_eq")
    code, out, _ = cli("best a.nc N_eq[15,open]")
    assert code == 0 and "N_eq_15_open" in out and len(out.splitlines()) < 25
    assert json.loads(cli("best a.nc catch_eq --json")[1])["N_eq_15_open"] > 0
    assert cli("tradeoff a.nc catch_eq N_eq[15,open]")[0] == 0


def test_sobol_indices_of_an_element():
    found = ff.sobol(COAST, {"F[open]": (0.1, 0.3), "h": (0.6, 0.8)}, of="N[15, open],ssb", n=64, t_end=5, replicates=0)
    assert found.parameter.values.tolist() == ["F_open", "h"]
    assert found.N_15_open_total.values == pytest.approx([1, 0], abs=0.1)


def test_a_short_summary(cli):
    code, out, _ = cli(f"equilibria {DATA / 'coast.toml'}")
    assert code == 0 and len(out) < 700 and "ssb = 4023.98511" in out
    code, out, _ = cli(f"yields {DATA / 'coast.toml'}")
    assert code == 0 and "0.260067" in out


def test_a_collapsed_stock_has_its_regime():
    result = ff.sweep(COAST, {**NO_RESERVE, "F[open]": [0.2, 3]}, replicates=0)
    assert (
        result.regime.values.tolist() == [1, 0]
        and words(result.stability) == ["stable"] * 2
        and (result.N_eq[1] == 0).all()
    )
