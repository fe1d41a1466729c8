"""The posterior against closed forms and quadrature, and its way into ArviZ and into sweeps."""

import json
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import fastfish as ff
from fastfish._studies.fitting import posterior as sampler
from fits import ALBACORE_RANGES, REFERENCE_FITS, observed, seen
from helpers import DATA, ROOT

TIMES = np.arange(1.0, 9)
VALUES = np.exp(-0.3 * TIMES + 0.4 * np.random.default_rng(3).normal(size=8))


def is_like(result, name, cdf, mean, sd):
    own, draws = result["posterior"][name], result.dataset[name].values
    assert (own["mean"], own["sd"]) == pytest.approx((draws.mean(), draws.std(ddof=1)))
    assert own["rhat"] < 1.01 and 0.6 < own["ess"] / len(draws) < 1.3
    assert abs(own["mean"] - mean) < 4 * sd / np.sqrt(own["ess"]) and own["sd"] == pytest.approx(sd, rel=0.08)
    return stats.kstest(draws, cdf).pvalue > 1e-3


@pytest.mark.parametrize(("mean", "sd"), [(0.2, 0.05), (1.5, 0.02)], ids=["mild", "in conflict"])
def test_a_conjugate_prior(mean, sd):
    model = observed("-m*x", 1, seen(TIMES, VALUES, error="lognormal", sd=0.4), {"m": f"normal({mean}, {sd})"}, m=1)
    precision = 1 / sd**2 + TIMES @ TIMES / 0.4**2
    exact = stats.norm((mean / sd**2 - TIMES @ np.log(VALUES) / 0.4**2) / precision, precision**-0.5)
    result = ff.fit(model, {"m": (0.001, 10)}, posterior=4000)
    assert is_like(result, "m", exact.cdf, exact.mean(), exact.std())
    assert result["estimate"]["m"] == pytest.approx(-TIMES @ np.log(VALUES) / (TIMES @ TIMES))


@pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")
def test_cut_priors_against_quadrature():
    priors = {"q": "beta(2, 3)", "m": "lognormal(log(0.3), 0.5)"}
    model = observed("-m*x", 1, seen(TIMES, VALUES, "q*x", "lognormal"), priors, m=1, q=1, s=1)
    ends = {"m": (0.2, 1), "q": (0, 0.8), "s": (0.1, 2)}
    edges = [np.linspace(*pair, 121) for pair in ends.values()]
    m, q, s = axes = np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in edges), indexing="ij", sparse=True)
    density = stats.beta.pdf(q, 2, 3) * stats.lognorm.pdf(m, 0.5, scale=0.3) / s**8
    density = density * np.exp(-sum((np.log(v / q) + m * t) ** 2 for t, v in zip(TIMES, VALUES)) / (2 * s**2))
    density /= density.sum()
    result = ff.fit(model, ends, posterior=4000)
    for k, (name, axis) in enumerate(zip(ends, axes)):
        mean, shares = (density * axis).sum(), np.append(0, density.sum(axis=tuple({0, 1, 2} - {k})).cumsum())
        sd = np.sqrt((density * (axis - mean) ** 2).sum())
        assert is_like(result, name, lambda x, k=k, shares=shares: np.interp(x, edges[k], shares), mean, sd)


@pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")
def test_two_modes_get_their_shares():
    model = observed("-a^2*x", 1, seen(TIMES, VALUES, error="lognormal", sd=0.1), {"a": "normal(1, 1)"}, a=1)
    draws = ff.fit(model, {"a": (-3, 3)}, posterior=4000).dataset.a.values
    assert (draws > 0).mean() == pytest.approx(1 / (1 + np.exp(-2 * np.abs(draws).mean())), abs=0.025)


def test_poor_chains_are_owned_up_to(monkeypatch):
    monkeypatch.setattr(sampler, "_THINNINGS", (1,))
    monkeypatch.setattr(sampler, "_MOST_INDEPENDENT_STEPS", 0)
    with pytest.warns(ff.FastfishWarning) as caught:
        result = ff.fit(REFERENCE_FITS["albacore"][0], ALBACORE_RANGES, posterior=1000)
    assert result["posterior"]["r"]["rhat"] > 1.05
    assert "R-hat is above" in str(caught[0].message) and "effective sample size" in str(caught[1].message)


def test_from_the_data_to_a_map_of_risk(cli):
    for name in ("albacore.toml", "albacore.csv"):
        shutil.copy(ROOT / "examples" / name, ".")
    line = "fit albacore.toml r=0.01:2 K=50:5000 q=1e-4:10 s=0.01:1 --of msy --posterior 1000 --json"
    code, printed, _ = cli(line, "-o", "fit.nc", "--workers", 1)
    assert code == 0 and printed == cli(line, "--workers", 3)[1] != cli(line, "--seed", 1)[1]
    saved, summary = xr.load_dataset("fit.nc"), json.loads(printed)["posterior"]
    assert saved.msy.dims == ("draw",) and saved.msy.values == pytest.approx(saved.r.values * saved.K.values / 4)
    assert saved.sizes["draw"] == 1000 and saved.attrs["format_version"] == 9
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    table = arviz.summary(arviz.from_netcdf("fit.nc"))
    assert table["mean"]["K"] == pytest.approx(summary["K"]["mean"], rel=0.03)
    assert xr.open_datatree("fit.nc")["posterior"].r[0].values.tolist() == saved.r.values.tolist()
    # ArviZ 1 opens a file so, and a group inherits the root's labelled dimensions.
    assert dict(xr.open_datatree("fit.nc")["posterior"].to_dataset().sizes) == {"chain": 2, "draw": 1000}
    assert saved.estimate.swap_dims(name_row="name").sel(name="K") == json.loads(printed)["estimate"]["K"]

    assert "no points to choose" in cli("best fit.nc r")[2] and "it is for sweep" in cli(line, "--scheduler", "x")[2]
    assert cli("sweep albacore.toml F=0:0.4:3 --draws fit.nc -o risk.nc")[0] == 0
    by_hand = ff.sweep("albacore.toml", {"F": "0:0.4:3"}, draws={name: saved[name].values for name in ALBACORE_RANGES})
    assert xr.load_dataset("risk.nc").equals(by_hand) and "draws_msy" not in xr.load_dataset("risk.nc").attrs


def test_draws_that_would_mislead():
    model = observed("-m*x", 1, seen(TIMES, VALUES, "q*x", "lognormal", 0.4), m=1, q=1)
    with pytest.raises(ff.InputError, match="no draws"):
        ff.sweep(model, draws=ff.fit(model, {"m": (0.01, 10)}))
    result = ff.fit(model, {"m": (0.01, 10), "q": 2}, posterior=800)
    assert ff.sweep(model, draws=result, t_end=1).mean_x.item() == pytest.approx(
        np.exp(-result.dataset.m.values).mean(), rel=1e-3
    )


def test_values_that_were_fixed_in_a_fit_come_with_its_draws_unless_set_again():
    counts = seen([1, 2, 3, 4, 5], [74, 55, 41, 30, 22], error="lognormal", sd=0.05)
    cohort = observed("-(M + F)*x", 100, counts, M=0.2, F=0.1)
    F = ff.fit(cohort, {"F": "0.001:1", "M": 0.05}, posterior=1000, out="c.nc").dataset.F.values
    for values, points, M in (
        (None, None, 0.05),
        ({"M": 0.2}, None, 0.2),
        ({"M": [0.3]}, None, 0.3),
        (None, {"M": [0.4]}, 0.4),
    ):
        result = ff.simulate(cohort, values, points=points, draws="c.nc", times=[5])
        assert result.mean_x.item() == pytest.approx(100 * np.exp(-5 * (M + F)).mean(), rel=1e-5)


def test_version_3_files_still_open():
    old = xr.load_dataset(DATA / "version3.nc")
    assert old.attrs["format_version"] == 3 and old.attrs["model"] == ff.Model.load(DATA / "version3.toml").text
    ranges = {
        name: (float(old.range_low.sel(name=name)), float(old.range_high.sel(name=name)))
        for name in old.attrs["estimated"].split()
    }
    assert list(ff.fit(DATA / "version3.toml", ranges, of="msy")["estimate"].values()) == pytest.approx(
        old.estimate.values, rel=1e-5
    )
    ff.plot(DATA / "version3.nc", out="old.png")
    ff.report(DATA / "version3.nc", "old.html")
    assert ff.sweep(DATA / "version3.toml", draws=DATA / "version3.nc").attrs["replicates"] == old.sizes["draw"]
