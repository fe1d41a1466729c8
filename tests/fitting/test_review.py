"""Paths, the tests of residuals, retrospectives, the Kobe plot, and forecasts from a fit."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import fastfish as ff
from filters import ASSESSMENT, ASSESSMENT_RANGES, model
from fits import ALBACORE_RANGES, observed, seen
from helpers import DATA, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")

YEARS = np.arange(30.0)
NOISE = np.random.default_rng(0).normal(size=30)


def line(values, **options):
    """A straight line, whose fit is that of least squares."""
    states = {"x": {"rate": "b", "initial": "a"}, "total": {"rate": "x", "initial": 0}}
    trend = model({"a": 1, "b": 1}, states, {"y": seen(YEARS, values, sd=1)}, outputs={"twice": "2*x"})
    return ff.fit(trend, {"a": "-50:200", "b": "-5:5"}, **options)


def test_paths_and_peels_of_a_line():
    values = 20 + 0.01 * YEARS**2 + NOISE
    result = line(values, retro=4)
    saved = result.dataset
    b, a = np.polyfit(YEARS, values, 1)
    times = saved.time.values
    assert_allclose([saved.path_x, saved.path_twice / 2], [a + b * times] * 2, 1e-6)
    assert_allclose(saved.path_total, a * times + b * times**2 / 2, 1e-6)
    assert_allclose([saved.path_x_low[0], saved.path_x_high[0]], result["interval"]["a"], 1e-3)
    ends = [28, 27, 26, 25]
    peels = [np.poly1d(np.polyfit(YEARS[: end + 1], values[: end + 1], 1)) for end in ends]
    rho = np.mean([peel(end) / (a + b * end) - 1 for peel, end in zip(peels, ends)])
    errors = [abs(peel(end + 1) - values[end + 1]) for peel, end in zip(peels, ends)]
    assert_allclose(
        [result["mohn_rho"]["x"], result["mase"]["y"]],
        [rho, np.mean(errors) / np.abs(np.diff(values[25:])).mean()],
        1e-4,
    )
    assert any("hindcasts fail" in warning for warning in result["warnings"]) == (result["mase"]["y"] >= 1)


@pytest.mark.parametrize(
    ("errors", "failing"),
    [
        (NOISE[::-1] * (-1) ** (YEARS // 7), None),
        (3 * np.sin(YEARS / 2), "autocorrelation"),
        (NOISE + 9 * (YEARS == 12), "normality"),
    ],
)
def test_the_tests_of_residuals(errors, failing):
    result = line(20 + errors)
    residuals, found = result.dataset.residual.values, result["residual_tests"]["y"]
    correlations = np.correlate(residuals, residuals, "full")[30:34] / (residuals @ residuals)
    ljung_box = stats.chi2.sf(30 * 32 * (correlations**2 / (30 - np.arange(1, 5))).sum(), 4)
    assert_allclose(list(found.values()), [1, ljung_box, stats.shapiro(residuals).pvalue], 1e-4)
    assert [test for test in found if f"test of {test}" in " ".join(result["warnings"])] == [
        t for t in found if found[t] < 0.05
    ]
    assert not failing or found[failing] < 0.05


def test_a_bias_is_told():
    result = ff.fit(observed("0*x", 1, seen(YEARS, 3 + NOISE), s=1), {"s": "0.1:10"})
    assert_allclose(result["residual_tests"]["n"]["bias"], stats.ttest_1samp(2 + NOISE, 0).pvalue)
    assert any("fail the test of bias" in warning for warning in result["warnings"])


def test_a_path_is_missing_where_its_series_is():
    price = {"price": {"times": [10, 20], "values": [1, 2], "between": "linear"}}
    data = {"y": seen(YEARS, 3 + NOISE, sd=1)}
    still = model({"a": 1}, {"x": {"next": "x", "initial": "a"}}, data, series=price, outputs={"worth": "price*x"})
    worth = ff.fit(still, {"a": "1:9"}).dataset.path_worth
    assert worth.dropna("time").time.values.tolist() == list(range(10, 21))


def test_a_fit_says_when_it_leaves_noise_out():
    def says_so(*arguments):
        return any("Add --state-space" in warning for warning in ff.fit(*arguments)["warnings"])

    assert not says_so(ROOT / "examples" / "albacore.toml", ALBACORE_RANGES)  # its noise begins after its data
    assert says_so(ASSESSMENT, {"r": "0.1:1"})
    assert not says_so(ASSESSMENT, {"r": "0.1:1", "sigma": 0})
    data = {"y": seen([1, 2], [1, 2], sd=1)}
    for time, is_within in ((1.5, True), (3, False)):
        events = {"storm": {"at": time, "set": {"x": "where(uniform() < 0.05, 0, x)"}}}
        assert says_so(model({"a": 1}, {"x": {"initial": "a"}}, data, events=events), {"a": "1:9"}) == is_within
    assert says_so(model({"a": 1}, {"x": {"noise": 0.1, "initial": "a"}}, data), {"a": "1:9"})


def test_too_many_peels_are_refused():
    with pytest.raises(ff.InputError, match="without the last 28 years there are only 2 observations"):
        line(NOISE, retro=28)


@pytest.mark.parametrize("state", [{"rate": "-x/10"}, {"next": "x*exp(-0.1)"}])
def test_a_random_start(state):
    start = {"x[i]": {key: text.replace("x*", "x[i]*").replace("-x", "-x[i]") for key, text in state.items()}}
    start["x[i]"]["initial"] = "i*exp(0.3*normal())"
    stock = ff.Model.from_dict({"indices": {"i": 2}, "states": start, "limits": {"low": "x[1] < 1.1"}})
    runs = ff.simulate(stock, times=[0, 1], replicates=4000, each_replicate=True)
    logs = np.log(runs.x.values / [1, 2])
    assert_allclose([logs.mean(axis=1)[:, 0], logs.std(axis=1)[:, 1]], [[0, -0.1], [0.3, 0.3]], atol=0.015)
    assert abs(np.corrcoef(*logs[0].T)[0, 1]) < 0.05
    # The start without its noise is below the limit, which must not count.
    assert_allclose((runs.low_time == 0).mean(), stats.norm.cdf(np.log(1.1) / 0.3), atol=0.03)
    assert_allclose(ff.simulate(stock, times=[0], replicates=0).x[0], [1, 2])
    fixed = ff.simulate(stock, {"x_initial[2]": 5}, times=[0], replicates=100).sd_x[0]
    assert fixed[0] > 0.2 and fixed[1] == 0


def test_an_assessment_from_its_data_to_a_quota(cli):
    ranges = " ".join(f"{name}={own}" for name, own in ASSESSMENT_RANGES.items())
    code, out, _ = cli(
        f"fit {ASSESSMENT} {ranges} --state-space --posterior 2000 --retro 2 -o fit.nc --plot fit.png --json"
    )
    saved, printed = xr.load_dataset("fit.nc"), json.loads(out)
    assert code == 0 and printed["mohn_rho"]["B"] == saved.rho_B and printed["nll_error"] == saved.nll_error
    assert_allclose(saved.last_B.median(), saved.path_B[-1], 0.03)

    # A loop in NumPy goes on from the same draws.
    random, (r, K, sigma, stock) = (
        np.random.default_rng(0),
        (np.tile(saved[x], 10) for x in ("r", "K", "sigma", "last_B")),
    )
    has_collapsed = stock < 0.15 * K
    for year in range(1989, 2009):
        stock = stock + r * stock * (1 - stock / K) - (25.3 if year < 1990 else np.minimum(15, 0.7 * stock))
        stock = stock * random.lognormal(0, sigma)
        has_collapsed |= stock < 0.15 * K
    advice = ff.sweep(
        ASSESSMENT, {"quota": [15, 20]}, draws="fit.nc", times=[1989, 2009], out="advice.nc", chunk_size=1
    )
    assert_allclose(advice.collapse_risk[0], has_collapsed.mean(), atol=0.03)
    assert_allclose(advice.mean_B[0], saved.last_B.mean(), 1e-6)
    for change, message in (
        ({"times": [1980, 2000]}, "cannot include 1980"),
        ({"values": {"B_initial": 9}}, "cannot be set"),
    ):
        with pytest.raises(ff.InputError, match=f"go on from the fit's states at 1989, so .*{message}"):
            ff.sweep(ASSESSMENT, draws="fit.nc", **change)

    texts = [text.get_text() for text in ff.plot("fit.nc", kobe="B_ratio,F_ratio").axes[0].texts]
    share = float(((saved.last_B_ratio < 1) & (saved.last_F_ratio > 1)).mean())
    assert f"overfished and\noverfishing\n{100 * share:.0f} %" in texts
    assert cli("plot fit.nc --kobe B_ratio,F_rate -o kobe.png")[2].count("Did you mean 'F_ratio'") == 1
    assert cli("plot fit.nc B -o path.png")[0] == cli("report fit.nc -o fit.html")[0] == 0
    with open("fit.html", encoding="utf-8") as page:
        assert all(words in text for text in [page.read()] for words in ("MASE", "Mohn", "Kobe", "p of normality"))


def test_a_forecast_keeps_the_meaning_of_a_start_and_the_phase_of_events():
    states = {"x": {"rate": "0.3*x*(1 - x/100)", "initial": "a*exp(0.1*normal())"}, "count": {"initial": 0}}
    more = {"events": {"tally": {"every": 3, "set": {"count": "count + 1"}}}, "outputs": {"growth": "x/x_initial"}}
    data = {"y": seen([1, 4, 7], [13, 27, 47], error="lognormal", sd=0.1)}
    stock = model({"a": 10}, states, data, limits={"low": "x < 20"}, **more)
    fit = ff.fit(stock, {"a": "1:50"}, state_space=True, posterior=1000)
    ahead = ff.simulate(stock, draws=fit, times=[7, 8.9, 9.1], each_replicate=True)
    last = fit.dataset.last_x.values
    assert_allclose(ahead.x[2], 100 / (1 + (100 / last - 1) * np.exp(-0.3 * 2.1)), 1e-3)
    assert_allclose(ahead.growth[0], last / fit.dataset.a)
    assert ahead["count"][:, 0].values.tolist() == [2, 2, 3] and ahead.low_time.isnull().all()


def test_version_6_files_still_open():
    old = xr.load_dataset(DATA / "version6.nc")
    assert old.attrs["format_version"] == 6 and old.attrs["model"] == ff.Model.load(DATA / "version6.toml").text
    new = ff.fit(DATA / "version6.toml", {"r": "0.05:2", "K": "20:500"}, state_space=True)
    assert_allclose([*new["estimate"].values(), new["nll"]], [*old.estimate.values, old.nll], 0.01)
    ff.plot(DATA / "version6.nc", out="old.png")
    ff.plot(DATA / "version6.nc", kobe="B_ratio,F_ratio", out="kobe.png")
    ff.report(DATA / "version6.nc", "old.html")
    assert_allclose(ff.simulate(DATA / "version6.toml", draws=DATA / "version6.nc").mean_B[0], old.last_B.mean())
