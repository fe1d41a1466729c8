"""Fits, pictures and files of yearly models and models with indices."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import QuadMesh
from scipy import optimize

import fastfish as ff
from helpers import ALBACORE, DATA, toml
from structured import COAST, shore, web

YEAR, CATCH, INDEX = np.loadtxt(ALBACORE, delimiter=",", skiprows=1).T


def test_a_yearly_fit_against_least_squares():
    model = toml(f"""
        t_start = 1967
        t_end = 1990
        parameters = {{ r = 0.3, K = 250, q = 0.25, s = 0.1, msy = "r*K/4" }}
        series.catch = {{ file = '{ALBACORE}', time = "year", between = "hold" }}
        states.B = {{ next = "B + r*B*(1 - B/K) - catch", initial = "K" }}
        observations.cpue = {{ file = '{ALBACORE}', time = "year", expect = "q*B", error = "lognormal", sd = "s" }}
    """)

    def residuals(values):
        r, K, q = values
        B = [K]
        for catch in CATCH[:-1]:
            B.append(B[-1] + r * B[-1] * (1 - B[-1] / K) - catch)
        return np.log(INDEX / q / B)

    want = optimize.least_squares(residuals, [0.3, 260, 0.25], x_scale="jac", xtol=1e-14, ftol=1e-14)
    ranges = {"r": (0.01, 2), "K": (50, 5000), "q": (1e-4, 10), "s": (0.01, 1)}
    found = ff.fit(model, ranges, of="msy,B", posterior=400, out="fit.nc", plot="fit.png")
    assert list(found["estimate"].values())[:4] == pytest.approx([*want.x, np.sqrt(np.mean(want.fun**2))], rel=1e-5)
    assert found["estimate"]["B"] == pytest.approx(INDEX[-1] / want.x[2] / np.exp(want.fun[-1]), rel=1e-5)
    assert ff.sweep(model, draws="fit.nc", t_end=1989).mean_B == pytest.approx(
        found["posterior"]["B"]["mean"], rel=1e-9
    )


@pytest.mark.parametrize("change", ['next = "N[age]*exp(-Z[age])"', 'rate = "-Z[age]*N[age]"'], ids=["yearly", "flow"])
def test_observations_and_estimates_by_age(change):
    times = np.arange(6.0)
    seen = 100 * np.exp(-np.outer(times, [0.2, 0.5]) + np.random.default_rng(0).normal(0, 0.1, (6, 2)))
    Path("seen.csv").write_text("time,1,2\n" + "".join(f"{t},{a},{b}\n" for t, (a, b) in zip(times, seen)))
    model = toml(f"""
        indices.age = 2
        parameters."Z[age]" = 0.3
        states."N[age]" = {{ {change}, initial = 100 }}
        observations."survey[age]" = {{ file = "seen.csv", expect = "N[age]", error = "lognormal", sd = 0.1 }}
    """)
    slopes = -times @ np.log(seen / 100) / (times @ times)
    found = ff.fit(model, {"Z[1]": (0.01, 2), "Z[2]": (0.01, 2)}, of="N[2]", out="fit.nc", plot="fit.png")
    assert found["estimate"] == pytest.approx(
        {"Z_1": slopes[0], "Z_2": slopes[1], "N_2": 100 * np.exp(-5 * slopes[1])}, rel=1e-6
    )
    assert np.diff(found["interval"]["Z_1"]) == pytest.approx(2 * 1.959964 * 0.1 / np.sqrt(times @ times), rel=1e-3)
    assert ff.fit(model, {"Z": (0.01, 2)})["estimate"]["Z"] == pytest.approx(slopes.mean(), rel=1e-6)
    ff.report("fit.nc", "fit.html")


def test_a_value_against_age_has_a_line_for_each_patch():
    result = ff.sweep(COAST, replicates=0)
    (ax,) = ff.plot(result, "N_eq").axes
    assert [line.get_label() for line in ax.lines] == ["patch = reserve", "patch = open"] and ax.get_xlabel() == "age"
    assert ax.lines[1].get_ydata() == pytest.approx(result.N_eq.sel(patch="open").values)
    (ax,) = ff.plot(result, "N_eq", {"age": 3}).axes
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["reserve", "open"]


def test_time_and_age_make_a_heat_map():
    result = ff.simulate(COAST)
    ax = ff.plot(result, "N", {"patch": "open"}).axes[0]
    (mesh,) = (artist for artist in ax.collections if isinstance(artist, QuadMesh))
    assert np.asarray(mesh.get_array()) == pytest.approx(result.N.sel(patch="open").values.T)
    assert [ax.get_title() for ax in ff.plot(result, "N").axes[:2]] == ["patch = reserve", "patch = open"]
    assert ff.plot(result, "N[15, open]").axes[0].lines[0].get_ydata() == pytest.approx(result.N.values[:, -1, 1])
    assert ff.plot(result).axes[0].lines[0].get_ydata() == pytest.approx(result.N.sum(["age", "patch"]).values)
    with pytest.raises(ff.InputError, match="'west' is out of range"):
        ff.plot(result, "N", {"patch": "west"})


def test_a_few_species_have_a_line_each_and_a_phase_plane():
    assert [len(ax.lines) for ax in ff.plot(ff.simulate(web(3))).axes] == [3, 1]
    assert ff.phase(web(2), "x[1]", "x[2]", {"r[2]": 0.9}).axes[0].get_xlabel() == "x[1]"


def test_hundreds_of_states_have_a_short_summary_and_a_map(cli):
    Path("shore.toml").write_text(shore(10).text)
    code, out, _ = cli("sweep shore.toml F=0:2:5 spread=0:0.4:4 -o a.nc --plot a.png")
    assert code == 0 and len(out.splitlines()) < 7
    assert cli("report a.nc -o a.html")[0] == cli("plot a.nc N_eq F=1 spread=0.4 -o b.png")[0] == 0


def test_basins_and_elasticities_of_elements():
    model = toml(
        'indices.i = 2\nparameters."a[i]" = 2.5\nstates."x[i]" = { next = "a[i]*x[i]^2/(1 + x[i]^2)", initial = 1 }'
    )
    figure = ff.plot(ff.sweep(model, {"x_initial[1]": "0.1:1:4", "x_initial[2]": "0.1:1:4"}))
    assert "basin" in figure.get_suptitle() and len(figure.legends[0].get_texts()) == 4
    result = ff.sweep(model, {"a[1]": [2.5, 3]}, sensitivity="a[1]")
    line = ff.plot(result, "d_x_eq_d_a_1", {"i": 1}, elasticity=True).axes[0].lines[0]
    assert line.get_ydata() == pytest.approx([2.5 / 1.5, 3 / np.sqrt(5)])


def test_version_5_files_still_open():
    old = xr.load_dataset(DATA / "version5.nc")
    assert old.attrs["format_version"] == 5 and old.attrs["model"] == ff.Model.load(DATA / "version5.toml").text
    new = ff.sweep(
        DATA / "version5.toml", {"quota": old.quota.values}, times=old.time.values, replicates=old.attrs["replicates"]
    )
    xr.testing.assert_allclose(new[list(old)], old, rtol=1e-6)
    ff.plot(DATA / "version5.nc", "N_eq", out="old.png")
    ff.report(DATA / "version5.nc", "old.html")
    assert ff.best(DATA / "version5.nc", "N_eq[3, open]").quota == old.quota[0]
