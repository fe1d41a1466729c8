import functools
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import fastfish as ff
import helpers
from helpers import toml, words

pytestmark = pytest.mark.filterwarnings("error:with the step")

STOCK = toml("""
    t_end = 40
    parameters = { r = 0.8, F = 0.3, sigma = 0.4 }
    states.x = { rate = "r*x*(1 - x/1000) - catch", initial = 600, noise = "sigma*x" }
    outputs.catch = "F*x"
    limits.collapse = "x < 200"
""")
GRID = {"F": "0:0.5:6", "sigma": "0.05:0.4:5"}
N = 40_000


def one(rate, start, noise, more="", t_end=20, keys=""):
    return toml(
        f't_end = {t_end}\nstates.x = {{ rate = "{rate}", initial = {start}, noise = "{noise}"{keys} }}\n{more}'
    )


assert_share = functools.partial(helpers.assert_share, count=N)


def test_a_noisy_stock_ends_as_a_gamma_distribution():
    result = ff.sweep(STOCK, replicates=N)
    gamma, error = stats.gamma(5.25, scale=100), 229.128785 / np.sqrt(N)
    assert abs(result.mean_x - 525) < 3.5 * error and abs(result.sd_x - 229.128785) < 3.5 * error
    for share, quantile in zip((0.05, 0.5, 0.95), result.quantile_x.values):
        assert_share(gamma.cdf(quantile), share)
    assert_share(result.collapse_share, 0.03998945)
    assert_allclose([result.mean_catch, result.x_eq, result.failed_share], [0.3 * result.mean_x, 625, 0])


def test_it_dies_out_if_the_noise_outweighs_its_growth_but_never_reaches_zero():
    result = ff.sweep(STOCK, {"F": [0.65, 0.79]}, t_end=600, quantiles=[0, 0.5], keep="quantile_x")
    assert result.quantile_x[1, 0] > 10 and 0 < result.quantile_x[0, 1] < result.quantile_x[1, 1] < 1e-10


@pytest.mark.parametrize("options", [{}, {"dt": 0.25}])
def test_a_limit_is_watched_between_steps(options):
    result = ff.sweep(
        one("0.02*x", 1, "0.3*x", 'limits.low = "x < 0.2"'), replicates=N, keep="low_risk,low_risk_error", **options
    )
    assert_share(result.low_risk, 0.3458213)


def test_the_error_of_a_risk_is_its_scatter_over_seeds():
    model, options = one("0.02*x", 1, "0.3*x", 'limits.low = "x < 0.2"'), {"replicates": 100, "dt": 2, "workers": 1}
    results = [ff.sweep(model, seed=seed, keep="low_risk,low_risk_error", **options) for seed in range(200)]
    scatter = np.std([result.low_risk for result in results])
    assert np.mean([result.low_risk_error for result in results]) == pytest.approx(scatter, rel=0.15)


@pytest.mark.parametrize(
    ("rate", "noise", "keys", "mean_square"),
    [
        ("-x", "1", ", signed = true", 1 / 2 + np.exp(-4) / 2),
        ("1 - 2*x", "0.5*x", "", 1 / 3.75 + np.exp(-4) / 1.75 + (1 - 1 / 3.75 - 1 / 1.75) * np.exp(-7.5)),
    ],
)
def test_the_weak_order_is_2_for_constant_and_proportional_noise(rate, noise, keys, mean_square):
    """The errors of the second moment at t = 2, from so many runs that they stand well above the sampling error."""
    warnings.filterwarnings("ignore", "with the step")
    model = one(rate, 1, noise, 'outputs.square = "x^2"', 2, keys)
    means = [ff.sweep(model, replicates=2_000_000, dt=dt, keep="mean_square").mean_square for dt in (0.5, 0.25)]
    assert abs(means[0] - mean_square) > 3.2 * abs(means[1] - mean_square)  # order 1 would give 2


def test_limits_on_two_sides_and_on_sums_of_states():
    walks = toml("""
        t_end = 1
        states.x = { initial = 0, signed = true, noise = { own = 0.6, shared = 0.4 } }
        states.y = { initial = 0, signed = true, noise = { shared = 0.4 } }
        limits = { far = "x + y > 1.5", outside = "y < -0.4 or y > 0.4" }
    """)
    result = ff.sweep(walks, replicates=N, keep="far_risk,outside_risk,sd_x")
    assert_share(result.far_risk, 2 * stats.norm.sf(1.5))
    assert_share(result.outside_risk, 1 - 4 / np.pi * (np.exp(-(np.pi**2) / 8) - np.exp(-9 * np.pi**2 / 8) / 3))
    assert_allclose(result.sd_x, np.hypot(0.6, 0.4), rtol=0.015)


def test_noise_like_a_root_reaches_zero():
    result = ff.sweep(one("0.1*x", 5, "sqrt(x)", 'limits.gone = "x <= 0"'), replicates=N, keep="gone_risk,gone_share")
    assert_share(result.gone_share, 0.3145798)
    assert_share(result.gone_risk, 0.3145798)


def test_a_falling_state_that_touches_zero_stays_there():
    result = ff.sweep(
        one("-0.1", 1, "0.5", 'limits.gone = "x <= 0"', 4, ', at_zero = "stay"'), replicates=N, keep="gone_share"
    )
    assert_share(result.gone_share, stats.norm.cdf(-0.6) + np.exp(0.8) * stats.norm.cdf(-1.4))


def test_a_state_in_logarithms_has_itos_correction():
    driven = one("x*(y - 0.9)", 2, "0.5*x", 'states.y = { rate = "1 - y", initial = 1 }', 4)
    result = ff.sweep(driven, replicates=N, keep="quantile_x")
    for share, quantile in zip(result["quantile"].values, result.quantile_x.values):
        assert_share(stats.norm.cdf(np.log(quantile / 2), (0.1 - 0.125) * 4, 1), share)


def test_a_fast_state_with_additive_noise_gets_a_short_step():
    result = ff.sweep(one("-30*x", 1, "1", keys=", signed = true"), replicates=10_000, keep="sd_x")
    assert_allclose(result.sd_x, np.sqrt(1 / 60), rtol=0.03)
    with pytest.warns(ff.FastfishWarning, match="bias.*smaller --dt"):
        ff.sweep(one("-30*x", 1, "1", keys=", signed = true"), dt=0.05, keep="sd_x")


def test_seasons_series_and_waves_under_noise():
    text = """
        t_start = 10
        t_end = 110
        parameters.open = 0.3
        series.s = { times = [10, 10.7, 50.1], values = [1, 0, 2], between = "hold", after = 0 }
        states.a = { rate = "where(mod(t, 1) < open, 1, 0)", initial = 0 }
        states.b = { rate = "s", initial = 0 }
        states.c = { rate = "cos(2*pi*t)^2", initial = 0 }
        states.x = { initial = 0, noise = 1, signed = true }
    """
    result = ff.sweep(toml(text), {"open": [0.3, 0.31]}, keep="mean_a,mean_b,mean_c,mean_x")
    assert_allclose([result.mean_a, result.mean_b], [[30, 31], [79.5] * 2], rtol=1e-7)
    assert_allclose(result.mean_c, 50, rtol=1e-4)
    assert_allclose(result.mean_x[0], result.mean_x[1], rtol=1e-9)


def test_draws_in_events_are_fresh_and_the_same_at_every_point():
    sums = toml("""
        t_end = 9
        parameters.T = 1
        states = { a.initial = 0, u.initial = 0, w.initial = 0, c = { rate = 1, initial = 0 } }
        events.e = { every = "T", set = { a = "a + normal() - normal()", u = "u + uniform()" } }
        events.f = { when = "c > 2", set = { c = 0, w = "w + normal()" } }
    """)
    result = ff.sweep(sums, {"T": [0.99, 1]}, replicates=10_000, keep="sd_a,mean_u,sd_u,sd_w", dt=0.03, accuracy=0.1)
    assert_allclose(
        result.isel(T=0)[["sd_a", "mean_u", "sd_u", "sd_w"]].to_array(), [18**0.5, 4.5, 0.75**0.5, 2], rtol=0.03
    )
    assert result.sd_a[0] == result.sd_a[1]
    assert ff.sweep(sums, replicates=0, keep="a,u")[["a", "u"]].to_array().values.tolist() == [0, 4.5]


def test_a_random_map():
    gompertz = toml(
        'states.x.initial = 1\nevents.year = { every = 1, set = { x = "x^0.6*exp(0.4*normal())" } }\nlimits.low = "x < 0.5"'
    )
    result = ff.sweep(gompertz, replicates=N)
    assert_share(result.low_share, stats.norm.cdf(np.log(0.5), 0, 0.5))
    assert_allclose([result.x_eq, result.leading_eigenvalue], [1, np.log(0.6)], rtol=1e-6)


def test_statistics_are_those_of_the_runs():
    options = {"values": {"F": [0.1, 0.5]}, "times": [0, 1.3, 20], "replicates": 77, "dt": 0.05, "seed": 5}
    result, runs = ff.sweep(STOCK, **options), ff.sweep(STOCK, **options, each_replicate=True)
    assert runs.x.dims == ("time", "replicate", "F") and result.quantile_x.dims == ("time", "quantile", "F")
    assert_allclose(
        [result.mean_x, result.sd_x], [runs.x.mean("replicate"), runs.x.std("replicate", ddof=1)], atol=1e-9
    )
    assert_allclose(result.quantile_x, np.quantile(runs.x, [0.05, 0.5, 0.95], axis=1).swapaxes(0, 1))
    assert_allclose(result.collapse_risk, runs.collapse_time.notnull().mean("replicate"))
    assert_allclose(result.collapse_share, (runs.x < 200).mean("replicate"))
    single = ff.simulate(STOCK, **{**options, "replicates": None})
    assert single.x.dims == ("time", "F") and (single.x == runs.x.isel(replicate=0)).all()
    assert (ff.simulate(STOCK, **{**options, "replicates": None, "seed": 6}).x[1:] != single.x[1:]).all()


def test_failed_runs_count_as_crossed():
    model = one("-0.1", 1, "0.5", 'limits.high = "x > 100"', 4, ', at_zero = "stop"')
    with pytest.warns(ff.FastfishWarning, match="depleted.*Statistics leave them out"):
        result = ff.sweep(model, replicates=N)
    assert_share(result.failed_share, stats.norm.cdf(-0.6) + np.exp(0.8) * stats.norm.cdf(-1.4))
    assert result.high_risk == result.failed_share == result.high_share and result.quantile_x[0] == 0


def test_results_do_not_depend_on_chunks_workers_or_the_way_out():
    options = {"values": GRID, "replicates": 100, "times": [10, 40]}
    whole = ff.sweep(STOCK, **options, workers=1, chunk_size=30)
    assert whole.identical(ff.sweep(STOCK, **options, workers=2, chunk_size=1))
    assert whole.equals(ff.sweep(STOCK, **options, chunk_size=4, out="r.nc"))
    assert whole.equals(ff.sweep(STOCK, **options, chunk_size=7, lazy=True).compute())
    table = ff.sweep(STOCK, points={"F": [0.2], "sigma": [0.4]}, replicates=100, times=[10, 40], dt=whole.attrs["dt"])
    assert (table.mean_x.values.ravel() == whole.mean_x.sel(F=0.2, sigma=0.4).values).all()


@pytest.mark.parametrize("noise", ["", ', noise = "0*x"'])
def test_draws_of_parameters(noise):
    decay = toml(
        f't_end = 1\nparameters = {{ k = 1, a = 1 }}\nstates.x = {{ rate = "-k*x", initial = "a"{noise} }}\nlimits.low = "x < 0.2"'
    )
    Path("draws.csv").write_text("k\n0.5\n1\n2\n")
    xr.Dataset({"k": ("draw", [0.5, 1, 2])}).to_netcdf("draws.nc")
    for draws in ("draws.csv", "draws.nc", {"k": [0.5, 1, 2]}):
        result = ff.sweep(decay, {"a": [1, 2]}, draws=draws)
        assert_allclose(result.mean_x, result.a * np.exp([-0.5, -1, -2]).mean(), rtol=1e-4)
        assert result.low_risk.values.tolist() == [1 / 3, 0] and "x_eq" not in result
    runs = ff.sweep(decay, draws="draws.csv", replicates=5, each_replicate=True, out="r.nc")
    assert_allclose(runs.x, np.exp([-0.5, -1, -2, -0.5, -1]), rtol=1e-4)
    assert runs.attrs["draws_k"].tolist() == [0.5, 1, 2, 0.5, 1] and words(runs.status) == ["ok"] * 5
    with pytest.raises(ff.InputError, match="both as a column of the draws"):
        ff.sweep(decay, {"k": 3}, draws="draws.csv")


def test_a_model_keeps_its_own_names():
    model = toml(
        'parameters = { quantile = 1, normal = 1, noise = 0.1 }\nstates.x = { rate = "quantile - normal*x", initial = 1, noise = "noise" }\noutputs.mean_x = "x"'
    )
    result = ff.sweep(model, {"quantile": [1, 2]}, t_end=1)
    assert result.quantile_x.dims == ("quantile_", "quantile") and (result.mean_x_ == result.mean_mean_x).all()


def test_choosing_and_drawing_by_risk(cli):
    Path("m.toml").write_text(STOCK.text)
    code, summary, _ = cli("sweep m.toml F=0:0.5:21 sigma=0.05:0.3:6 -o r.nc --plot r.png")
    result = xr.load_dataset("r.nc")
    safe = result.mean_catch.where(result.collapse_risk < 0.05)
    assert code == 0 and f"below 5 % at {100 * float(safe.notnull().mean()):.1f} % of the points" in summary
    chosen = json.loads(cli("best r.nc mean_catch --json --where", "collapse_risk < 0.05")[1])
    assert chosen["mean_catch"] == safe.max() and chosen["quantile_x_0.05"] < chosen["mean_x"]
    assert ff.best(result, "quantile_catch", where="quantile=0.05").quantile_catch == result.quantile_catch[0].max()
    with pytest.raises(ff.InputError, match="which quantile"):
        ff.best(result, "quantile_catch")
    front = ff.tradeoff(result, "mean_catch", "collapse_risk", where="sigma=0.3")
    assert (np.diff(front.mean_catch) < 0).all() and (np.diff(front.collapse_risk) < 0).all() and front.F.size > 3
    assert cli("tradeoff r.nc mean_catch collapse_risk -o f.nc --plot f.png")[0] == cli("report r.nc -o r.html")[0] == 0

    (line,) = (drawn for drawn in ff.plot(result).axes[0].collections if hasattr(drawn, "levels"))
    F, sigma = (xr.DataArray(column) for column in line.get_paths()[0].vertices.T)
    assert_allclose(result.collapse_risk.interp(F=F, sigma=sigma), 0.05, atol=0.01)


def test_a_fan_spans_the_quantiles():
    result = ff.simulate(STOCK, replicates=50, times="0:10:11", out="fan.png")
    ax = ff.plot(result).axes[0]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == set(result.quantile_x[:, [0, 2]].values.ravel())
    assert (ax.lines[0].get_ydata() == result.quantile_x[:, 1]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 10**8}, "the limit is 2,000,000"),
        ({"sensitivity": "r"}, "no derivatives"),
        ({"rtol": 1e-6}, "use dt"),
        ({"quantiles": "5,95"}, "between 0 and 1"),
        ({"keep": "x"}, "unknown variable"),
        ({"replicates": 0, "each_replicate": True}, "need replicates"),
        ({"draws": {"r": [1, 2]}, "attractor": True}, "no one model"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.sweep(STOCK, **options)


def test_a_condition_under_noise_fires_between_steps_too():
    """Each firing is a first passage over one more unit, whose time is inverse Gaussian."""
    walk = toml("""
        t_end = 2
        states = { x = { rate = 1, initial = 0, noise = 0.7, signed = true }, n.initial = 0, sum.initial = 0 }
        events.e = { when = "x > 1", set = { x = 0, n = "n + 1", sum = "sum + x" } }
    """)
    result, levels = ff.sweep(walk, replicates=10_000, keep="mean_n,sd_n,mean_sum"), np.arange(1, 30)
    arrivals = stats.invgauss.cdf(2, 0.49 / levels, scale=levels**2 / 0.49).sum()
    assert abs(result.mean_n - arrivals) < 3.5 * result.sd_n / 100 and result.attrs["dt"] > 1e-4
    assert_allclose(result.mean_sum, result.mean_n, rtol=0.01)
