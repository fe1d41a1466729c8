"""State-space fits against a Kalman filter and a filter on a grid."""

import tomllib

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import fastfish as ff
from fastfish._studies.fitting.state_space import laplace
from fastfish._studies.fitting.state_space.surface import fitted_surface
from filters import (
    AGE_RANGES,
    AGE_TRUTH,
    ASSESSMENT,
    ASSESSMENT_RANGES,
    CUTOFF,
    kalman,
    model,
    normal_weights,
    on_a_grid,
    optimum,
    pinned,
    profile_rise,
    stock_by_age,
)
from fits import seen
from helpers import ALBACORE

pytestmark = pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")

YEARS = np.delete(np.arange(40), [7, 8, 21])
WALK = np.cumsum(np.random.default_rng(1).normal(0, 0.5, 40))[YEARS] + np.random.default_rng(2).normal(0, 0.7, 37)
LEVEL = {"x": {"next": "x + sigma*normal()", "initial": "10*normal()", "signed": True}}


def level_filter(sigma, tau, last=39):
    by_year = dict(zip(YEARS, WALK))
    steps = [((1, 0, sigma**2 * (t > 0)), [(by_year[t], 1, tau)] if t in by_year else []) for t in range(last + 1)]
    return kalman(0, 100, steps)


def level_fit(**options):
    walk = model({"sigma": 1, "tau": 1}, LEVEL, {"y": seen(YEARS, WALK, sd="tau")})
    return ff.fit(walk, {"sigma": "0.001:100", "tau": "0.001:100"}, state_space=True, **options)


def test_a_linear_model_with_gaps_is_exact():
    def nll(*values):
        return level_filter(*values)[0]

    result = level_fit(retro=3)
    best, least = optimum(nll, [1, 1])
    assert result["nll_error"] == 0
    assert_allclose([*result["estimate"].values(), result["nll"]], [*best, least], 1e-5)
    for k, ends in enumerate(result["interval"].values()):
        assert_allclose([profile_rise(nll, best, k, end) for end in ends], CUTOFF, 1e-4)
    _, residuals, mean, covariance = level_filter(*best)
    assert_allclose(result.dataset.residual, residuals, atol=1e-4)
    assert_allclose(result.dataset.path_x[-1], mean[0], 1e-5)
    # The band is that of the state, and a little more for the parameters.
    width = float(result.dataset.path_x_high[-1] - result.dataset.path_x_low[-1]) / (3.92 * covariance[0, 0] ** 0.5)
    assert 0.98 < width < 1.15

    # The smoothed level is the mean of a normal law of all levels and values together.
    years = np.arange(40)
    of_levels = 100 + best[0] ** 2 * np.minimum.outer(years, years)
    smoothed = of_levels[:, YEARS] @ np.linalg.solve(of_levels[np.ix_(YEARS, YEARS)] + best[1] ** 2 * np.eye(37), WALK)
    assert_allclose(result.dataset.path_x, smoothed, atol=1e-4)
    ends = [38, 37, 36]
    peels = [level_filter(*optimum(lambda *x, end=end: level_filter(*x, end)[0], best)[0], end)[2][0] for end in ends]
    assert_allclose(result["mohn_rho"]["x"], np.mean(peels / smoothed[ends] - 1), atol=1e-4)
    following, last = WALK[[-1, -2, -3]], WALK[[-2, -3, -4]]
    assert_allclose(result["mase"]["y"], np.abs(following - peels).sum() / np.abs(following - last).sum(), 1e-4)


def test_the_posterior_and_its_forecast_are_those_of_a_grid_of_kalman_filters():
    result = level_fit(posterior=4000, of="x")
    sigma, tau = np.meshgrid(np.linspace(0.02, 1.5, 40), np.linspace(0.02, 1.5, 40))
    nll, _, means, variances = zip(*map(level_filter, sigma.ravel(), tau.ravel()))
    weights = np.exp(np.min(nll) - nll) / np.exp(np.min(nll) - nll).sum()
    mean = weights @ np.ravel(means)
    variance = weights @ (np.ravel(variances) + (np.ravel(means) - mean) ** 2)
    found = result["posterior"]
    assert_allclose(
        [found["sigma"]["mean"], found["tau"]["mean"]], [weights @ sigma.ravel(), weights @ tau.ravel()], 0.02
    )
    assert_allclose([found["x"]["mean"], found["x"]["sd"]], [mean, variance**0.5], atol=0.03)
    assert_allclose(np.diff(result["interval"]["x"]), 3.92 * variance**0.5, 0.1)

    walk = model({"sigma": 1, "tau": 1}, LEVEL, {"y": seen(YEARS, WALK, sd="tau")})
    ahead = ff.simulate(walk, draws=result, times=[39, 49])
    assert_allclose(ahead.mean_x[0], result.dataset.last_x.mean())
    assert_allclose(ahead.sd_x[1] ** 2, variance + 10 * weights @ sigma.ravel() ** 2, 0.08)


def test_a_state_without_noise_and_two_series():
    random = np.random.default_rng(3)
    young, adults = random.normal(2, 0.6, 30), random.normal(5, 1, 15)
    states = {"a": {"next": "m + sigma*normal()", "initial": 2, "signed": True}}
    states["b"] = {"next": "s*(a + b)", "initial": "5 + normal()", "signed": True}
    data = {
        "one": seen(range(30), young, "a", sd=0.3),
        "both": seen(np.arange(15) * 2 + 0.5, adults, "b + 0.01*t", sd=0.5),
    }

    def filtered(m, s, sigma):
        move = [[0, 0], [s, s]], [m, 0], np.diag([sigma**2, 0])
        of_adults = [[] if t % 2 else [(adults[t // 2] - 0.01 * (t + 0.5), [0, 1], 0.5)] for t in range(30)]
        steps = [(move if t else (np.eye(2), 0, 0), [(young[t], [1, 0], 0.3), *of_adults[t]]) for t in range(30)]
        return kalman([2, 5], np.diag([0, 1]), steps)

    ranges = {"m": "0.1:50", "s": "0.01:0.99", "sigma": "0.01:10"}
    result = ff.fit(model(dict.fromkeys(ranges, 1), states, data), ranges, state_space=True)
    best, least = optimum(lambda *values: filtered(*values)[0], [2, 0.7, 0.5])
    assert_allclose([*result["estimate"].values(), result["nll"], result["nll_error"]], [*best, least, 0], 1e-5)
    in_order = result.dataset.residual.values[np.argsort(result.dataset.observation_time.values)]
    assert_allclose(in_order, filtered(*best)[1], atol=1e-4)


@pytest.mark.parametrize(("in_logs", "is_costly"), [(False, False), (True, False), (False, True), (True, True)])
def test_a_flow_at_uneven_times(in_logs, is_costly, monkeypatch):
    """Ornstein and Uhlenbeck's process, and Gompertz's growth, which is that process in logarithms."""
    monkeypatch.setattr(laplace, "_COSTLY", 0 if is_costly else np.inf)
    random = np.random.default_rng(4)
    times = np.cumsum(random.uniform(0.2, 1.5, 35))
    gaps = np.diff(times, prepend=0)
    level = [0.0]
    for gap in gaps:
        level.append(1 + (level[-1] - 1) * np.exp(-0.5 * gap) + 0.5 * (1 - np.exp(-gap)) ** 0.5 * random.normal())
    values = level[1:] + random.normal(0, 0.15, 35)

    def nll(a, m, sigma):
        moves = [(k, m * (1 - k), sigma**2 * (1 - k * k) / (2 * a)) for k in np.exp(-a * gaps)]
        return kalman(0, 0, [(move, [(value, 1, 0.15)]) for move, value in zip(moves, values)])[0]

    state = {"rate": "a*(m - x)", "noise": "sigma", "initial": 0, "signed": True}
    data = seen(times, values, sd=0.15)
    if in_logs:
        state = {"rate": "x*(a*(m - log(x)) + sigma^2/2)", "noise": "sigma*x", "initial": 1}
        data = seen(times, np.exp(values), error="lognormal", sd=0.15)
    ranges = {"a": "0.01:5", "m": "0.05:10", "sigma": "0.01:3"}
    result = ff.fit(model(dict.fromkeys(ranges, 1), {"x": state}, {"y": data}), ranges, state_space=True)
    best, least = optimum(nll, [0.5, 1, 0.5])
    assert abs(result["nll"] - least) < result["nll_error"] < 0.02
    assert_allclose(list(result["estimate"].values()), best, 0.01)
    assert_allclose([profile_rise(nll, best, 2, end) for end in result["interval"]["sigma"]], CUTOFF, atol=0.08)


def test_precise_data_of_two_shocks_beside_a_root():
    """The shocks of a year lie on a thin, curved ridge. Years are independent, so one integral gives each."""
    random = np.random.default_rng(5)
    values = np.log(2 + random.lognormal(0, 0.8, 30)) + random.normal(0, 0.2, 30)
    states = {"a": {"next": "root + exp(sigma*normal())", "initial": 3}}
    states["b"] = {"next": "0.2*normal()", "initial": 0, "signed": True}
    data = {"y": seen(range(1, 31), values, "log(a) + b", sd=0.02)}
    root = {"root": {"solve": "a*root^3 == 8*a", "min": 1, "max": 5}}
    result = ff.fit(model({"sigma": 1}, states, data, outputs=root), {"sigma": pinned(0.8)}, state_space=True)
    shocks = np.linspace(-8, 8, 2001)[:, None]
    densities = stats.norm.pdf(shocks) * stats.norm.pdf(values, np.log(2 + np.exp(0.8 * shocks)), np.hypot(0.2, 0.02))
    assert "guided" in result.dataset.attrs["method"]
    assert abs(result["nll"] + np.log(np.trapezoid(densities, shocks, axis=0)).sum()) < result["nll_error"] < 0.03


def test_a_surface_has_the_derivatives_of_its_values():
    random = np.random.default_rng(6)
    u = random.normal(size=(300, 3)) @ random.normal(size=(3, 3))
    surface = fitted_surface(u, (u**2).sum(axis=1) / 2 + np.sin(u[:, 0] * u[:, 1]), np.full(300, 1e-3))
    inside, outside = surface.points[:5] + 0.01, 10 * surface.points[:5]
    for points, order in ((inside, 0), (outside, 0), (inside, 1)):
        above, below = ([surface.with_derivatives(points + h)[order] for h in s * np.eye(3)] for s in (1e-5, -1e-5))
        differences = np.moveaxis(np.subtract(above, below), 0, -1) / 2e-5
        assert_allclose(surface.with_derivatives(points)[order + 1], differences, 1e-5, 1e-5)


def albacore_filter(r, K, q, sigma, tau):
    _, catches, index = np.loadtxt(ALBACORE, delimiter=",", skiprows=1).T
    grid = np.linspace(-2.5, 0.6, 500)
    share = np.exp(grid)

    def transition(k):
        return normal_weights(grid, np.log((share + r * share * (1 - share) - catches[k] / K).clip(1e-9)), sigma)

    laws = stats.norm(np.log(q * K) + grid, tau)
    nll, shares, weights = on_a_grid(grid, normal_weights(grid, 0, sigma), transition, laws, np.log(index))
    return nll, stats.norm.ppf(shares[:, 0]), K * np.exp(np.interp(0.5, weights.cumsum() - weights / 2, grid))


def test_albacore_at_one_point():
    nll, residuals, last = albacore_filter(0.3, 275, 0.24, 0.055, 0.11)
    assert_allclose([nll, *residuals[[1, 6, 22]]], [-14.01302, 1.942, -1.4, 0.597], atol=6e-4)
    result = ff.fit(ASSESSMENT, {"r": pinned(0.3)}, state_space=True)
    assert abs(result["nll"] - nll) < result["nll_error"] < 0.002
    assert_allclose(result.dataset.residual, residuals, atol=0.02)
    assert_allclose(result.dataset.path_B[-1], last, 2e-3)


@pytest.mark.parametrize("seed", range(10))
def test_albacore_from_wide_ranges(seed):
    result = ff.fit(ASSESSMENT, {**ASSESSMENT_RANGES, "sigma": 0.05}, state_space=True, seed=seed)
    assert_allclose(list(result["estimate"].values()), [0.32134, 248.552, 0.258206, 0.110429], 2e-3)
    assert_allclose(result["nll"], -14.65731, atol=2e-3)


def test_the_posterior_of_meyer_and_millar():
    """Can. J. Fish. Aquat. Sci. 56 (1999). The figures are those of a million sweeps of a Gibbs sampler."""
    text = ff.Model.load(ASSESSMENT).text
    definition = tomllib.loads(text)
    definition["parameters"] |= {"sigma2": 0.003, "tau2": 0.01, "sigma": "sqrt(sigma2)", "tau": "sqrt(tau2)"}
    definition["priors"] = {
        **{"K": "lognormal(5.042905, 0.515685)", "r": "lognormal(-1.38, 0.509978)", "q": "loguniform()"},
        **{"sigma2": "inverse_gamma(3.785518, 0.010223)", "tau2": "inverse_gamma(1.708603, 0.008613854)"},
    }
    ranges = {"K": "50:5000", "r": "0.01:2", "q": "1e-4:10", "sigma2": "1e-5:1", "tau2": "1e-4:1"}
    found = ff.fit(ff.Model.from_dict(definition), ranges, state_space=True, posterior=4000, of="msy")["posterior"]
    assert_allclose([x["mean"] for x in found.values()], [275.0, 0.2998, 0.2434, 0.00311, 0.01222, 19.41], 0.03)
    assert_allclose([x["sd"] for x in found.values()], [62.1, 0.0875, 0.0574, 0.0019, 0.0045, 2.38], 0.15)


def test_the_albacore_of_spict():
    """Pedersen and Berg (2017), Fish and Fisheries 18, with the figures of its handbook."""
    rows = {"file": ALBACORE, "time": "year", "error": "lognormal"}
    growth = "g - g*(B/K)^(n - 1) - F - 0.0128136^2/2"
    spict = model(
        {"m": 20, "K": 200, "q": 0.3, "n": 0.687526, "g": "n^(n/(n - 1))/(n - 1)*m/K"},
        {
            "B": {"next": f"B*exp(({growth})/16 + 0.0128136/4*normal())", "initial": "K*exp(10*normal() - 0.2234)"},
            "F": {"next": "F*exp(0.367376/4*normal())", "initial": "exp(10*normal() - 0.2234)"},
        },
        {
            "catch": {**rows, "expect": "F*B", "over": 1, "sd": 0.0445479},
            "cpue": {**rows, "expect": "q*B", "sd": 0.109404},
        },
        t_start=1967,
        time_step="1/16",
    )
    result = ff.fit(spict, {"m": "1:200", "K": "20:5000", "q": "1e-3:10"}, state_space=True)
    assert_allclose(list(result["estimate"].values()), [22.583, 201.48, 0.35126], 2e-3)
    assert_allclose([result.dataset.path_B[-2], result.dataset.path_F[-2]], [56.70, 0.4465], 0.01)


def ricker(r, seed, law):
    """Returns simulated values, and their filter as a function of r and sigma."""
    random, stock, values = np.random.default_rng(seed), 2.0, []
    for _ in range(30):
        values.append(float(law(stock).rvs(random_state=random)))
        stock *= r * np.exp(random.normal(-stock, 0.3))
    grid = np.log(2) + np.arange(-500, 90) * 0.03

    def filtered(r, sigma):
        transition = normal_weights(grid, np.log(r) + grid - np.exp(grid), sigma)
        return on_a_grid(grid, 1.0 * (np.arange(590) == 500), lambda k: transition, law(np.exp(grid)), values)

    return np.array(values), filtered


LAWS = {
    "poisson": (lambda n: stats.poisson(8 * n), {}),
    "negative_binomial": (lambda n: stats.nbinom(20, 20 / (20 + 8 * n)), {"size": 20}),
    "student": (lambda n: stats.t(3, 8 * n, 1.5), {"sd": 1.5, "df": 3}),
}


@pytest.mark.parametrize(("error", "r"), [("poisson", 4), ("negative_binomial", 6), ("student", 5), ("poisson", 30)])
def test_counts_and_heavy_tails(error, r):
    law, arguments = LAWS[error]
    values, filtered = ricker(r, 0, law)
    data = {"y": {"times": np.arange(30), "values": values, "expect": "8*N", "error": error, **arguments}}
    stock = model({"r": r, "sigma": 0.3}, {"N": {"next": "r*N*exp(sigma*normal() - N)", "initial": 2}}, data)
    result = ff.fit(stock, {"r": "1.5:200", "sigma": "0.05:2"}, state_space=True)
    estimate = list(result["estimate"].values())
    nll, shares, _ = filtered(*estimate)
    assert abs(result["nll"] - nll) < 1.5 * result["nll_error"] < 0.1
    best, least = optimum(lambda *x: filtered(*x)[0], estimate)
    assert nll - least < 0.03
    for end in filter(None, result["interval"]["sigma"]):
        assert_allclose(profile_rise(lambda *x: filtered(*x)[0], best, 1, end), CUTOFF, atol=0.3)
    placed = stats.norm.cdf(result.dataset.residual)
    assert (shares[:, 0] - 0.03 < placed).all() and (placed < shares[:, 1] + 0.03).all()


def test_draws_in_events_give_the_fit_of_the_yearly_model():
    states = {"x": {"initial": "10*normal()", "signed": True}}
    jumps = {"year": {"every": 1, "set": {"x": "x + sigma*normal()"}}}
    walk = model({"sigma": 1, "tau": 1}, states, {"y": seen(YEARS, WALK, sd="tau")}, events=jumps)
    result = ff.fit(walk, {"sigma": "0.001:100", "tau": "0.001:100"}, state_space=True, posterior=500)
    best, least = optimum(lambda *values: level_filter(*values)[0], [1, 1])
    assert_allclose([*result["estimate"].values(), result["nll"], result["nll_error"]], [*best, least, 0], 1e-5)
    # The event of the last year has been, so it does not fire again.
    ahead = ff.simulate(walk, draws=result, times=[39, 39.9, 40], each_replicate=True).x
    assert_allclose(ahead[:2], [result.dataset.last_x] * 2)
    assert (ahead[2] != ahead[1]).all()


def test_rare_disasters_are_left_to_a_particle_filter():
    random, level, values = np.random.default_rng(5), 0.0, []
    for _ in range(40):
        values.append(level + random.normal(0, 0.2))
        level = 0.7 * level + random.normal(0, 0.2) - 1.5 * (random.random() < 0.2)
    grid = np.arange(-350, 100) * 0.02

    def nll(p, loss):
        transition = (1 - p) * normal_weights(grid, 0.7 * grid, 0.2) + p * normal_weights(grid, 0.7 * grid - loss, 0.2)
        return on_a_grid(grid, 1.0 * (grid == 0), lambda k: transition, stats.norm(grid, 0.2), values)[0]

    state = {"next": "0.7*x + 0.2*normal() - where(uniform() < p, loss, 0)", "initial": 0, "signed": True}
    stock = model({"p": 0.1, "loss": 1}, {"x": state}, {"y": seen(range(40), values, sd=0.2)})
    result = ff.fit(stock, {"p": "0.01:0.9", "loss": "0.1:5"}, state_space=True)
    best, least = optimum(nll, [0.2, 1.5])
    assert_allclose(list(result["estimate"].values()), best, 0.05)
    assert abs(result["nll"] - least) < max(result["nll_error"], 0.05) < 0.2
    assert_allclose([profile_rise(nll, best, 0, end) for end in result["interval"]["p"]], CUTOFF, atol=0.3)


def test_forty_years_of_recruitment_are_recovered():
    stock, recruits = stock_by_age(0)
    result = ff.fit(stock, AGE_RANGES, state_space=True)
    assert all(low < AGE_TRUTH[name] < high for name, (low, high) in result["interval"].items())
    found, low, high = (result.dataset[f"path_N{end}"].sel(age=1)[1:-1] for end in ("", "_low", "_high"))
    assert np.corrcoef(np.log(found), np.log(recruits[1:-1]))[0, 1] > 0.85
    assert ((low < recruits[1:-1]) & (recruits[1:-1] < high)).mean() > 0.85
    assert result["nll_error"] < 0.05
    ff.plot(result, "N", out="ages.png")


def test_workers_have_no_say():
    options = {"state_space": True, "posterior": 2000, "retro": 1, "seed": 3}
    one, three = (ff.fit(ASSESSMENT, ASSESSMENT_RANGES, workers=n, **options) for n in (1, 3))
    xr.testing.assert_identical(one.dataset, three.dataset)


@pytest.mark.parametrize(
    ("noise", "error", "message"),
    [(0, 1, "process noise .sigma. (at|from) zero"), (1, 0, "observation error .tau. (at|from) zero")],
)
def test_it_says_when_a_noise_may_be_zero(noise, error, message):
    random = np.random.default_rng(0)
    values = np.cumsum(random.normal(0, noise, 30)) + random.normal(0, error, 30)
    walk = model({"sigma": 1, "tau": 1}, LEVEL, {"y": seen(range(30), values, sd="tau")})
    with pytest.warns(ff.FastfishWarning, match=message):
        ff.fit(walk, {"sigma": "0.001:10", "tau": "0.001:10"}, state_space=True)


def test_it_says_when_the_two_noises_act_alike():
    state = {"x": {"next": "sigma*normal()", "initial": "sigma*normal()", "signed": True}}
    white = model({"sigma": 1, "tau": 1}, state, {"y": seen(YEARS, np.random.default_rng(0).normal(size=37), sd="tau")})
    with pytest.warns(ff.FastfishWarning, match="cannot tell process noise from observation error"):
        ff.fit(white, {"sigma": "0.001:10", "tau": "0.001:10"}, state_space=True)


NOISY = {"rate": "-a*x", "initial": 1, "noise": 0.1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": {"x": {"rate": "-a*x", "initial": 1}}}, "nothing random"),
        ({"events": {"cull": {"when": "x > 2", "set": {"x": 1}}}}, "'cull', which has a condition"),
        ({"events": {"cull": {"at": "a", "set": {"x": 1}}}}, "estimate of a, which moves the time"),
        ({"states": {"x": {**NOISY, "rate": "where(t < a, 1, -1)"}}}, "estimate of a, which moves the time"),
        ({"indices": {"i": 70}, "states": {"x": NOISY, "z[i]": {"rate": 1, "initial": 0}}}, "71 states"),
        ({"definitions": {"z": {"solve": "z^3 + z == x", "min": 0, "max": 9}}}, "implicit definition"),
        ({"states": {"x": {"next": "a*x + normal()", "initial": 1}}, "time_step": 1e-4}, "30,000 steps"),
    ],
)
def test_what_it_refuses(change, message):
    definition = {"parameters": {"a": 1}, "states": {"x": NOISY}, "observations": {"y": seen([1, 3], [1, 2], sd=1)}}
    with pytest.raises(ff.InputError, match=message):
        ff.fit(ff.Model.from_dict({**definition, **change}), {"a": "0.1:2"}, state_space=True)
