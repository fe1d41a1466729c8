"""Counts, heavy tails, totals and the further priors, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastfish as ff
from filters import CUTOFF, kalman, model, optimum, pinned, profile_rise
from fits import observed, seen

pytestmark = pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")

TIMES = np.repeat(np.arange(20.0), 2)
DECAY = {"rate": {"rate": "-m*x", "initial": "a"}, "next": {"next": "x*exp(-m)", "initial": "a"}}
ERRORS = {
    "poisson": ({}, [], lambda mean: stats.poisson(mean)),
    "negative_binomial": ({"size": "k"}, [3], lambda mean, k: stats.nbinom(k, k / (k + mean))),
    "student": ({"sd": "s", "df": "k"}, [2, 2], lambda mean, s, k: stats.t(k, mean, s)),
}


@pytest.mark.parametrize("kind", DECAY)
@pytest.mark.parametrize("error", ERRORS)
def test_each_error_gives_scipys_fit(error, kind):
    arguments, sizes, law = ERRORS[error]
    values = law(40 * np.exp(-0.2 * TIMES), *sizes).rvs(random_state=1).astype(float)

    def nll(a, m, *others):
        fitted = law(a * np.exp(-m * TIMES), *others)
        return -(fitted.logpdf if error == "student" else fitted.logpmf)(values).sum()

    ranges = {"a": "1:1000", "m": "0.001:2", **dict.fromkeys(arguments.values(), "0.1:500")}
    data = {"n": {"times": TIMES, "values": values, "expect": "x", "error": error, **arguments}}
    result = ff.fit(model(dict.fromkeys(ranges, 1), {"x": DECAY[kind]}, data), ranges)
    best, least = optimum(nll, [40, 0.2, *sizes])
    assert_allclose([*result["estimate"].values(), result["nll"]], [*best, least], 1e-4)
    assert_allclose([profile_rise(nll, best, 1, end) for end in result["interval"]["m"]], CUTOFF, 1e-3)
    fitted = law(best[0] * np.exp(-best[1] * TIMES), *best[2:])
    placed = stats.norm.cdf(result.dataset.residual)
    assert (fitted.cdf(values - (error != "student")) - 1e-3 < placed).all() and (
        placed < fitted.cdf(values) + 1e-3
    ).all()
    assert_allclose(result.dataset.scatter_high[0, 0], fitted.ppf(0.975)[0], 1e-3)


@pytest.mark.parametrize(("kind", "over"), [("rate", 1), ("rate", "1/3"), ("next", 1), ("next", 2)])
def test_totals(kind, over):
    length = 1 / 3 if over == "1/3" else over
    starts = np.array([0, 1, 2, 4, 5, 7]) * length
    errors = np.linspace(0.05, 0.3, 6)

    def totals(a, m):
        return a * np.exp(-m * starts) * -np.expm1(-m * length) / (m if kind == "rate" else -np.expm1(-m))

    values = totals(40, 0.2) * np.random.default_rng(0).lognormal(0, errors)
    data = {
        "catch": {**seen(starts, values, error="lognormal", sd="cv"), "over": over},
        "n": seen([length], [30], sd=9),
    }
    series = {"cv": {"times": starts, "values": errors, "between": "hold"}}
    result = ff.fit(model({"a": 1, "m": 1}, {"x": DECAY[kind]}, data, series=series), {"a": "1:1000", "m": "0.001:2"})

    def nll(a, m):
        of_totals = stats.norm.logpdf(np.log(values), np.log(totals(a, m)), errors).sum()
        return -of_totals - stats.norm.logpdf(30, a * np.exp(-m * length), 9)

    best, least = optimum(nll, [40, 0.2])
    assert_allclose([*result["estimate"].values(), result["nll"]], [*best, least], 1e-5)
    saved = result.dataset
    assert_allclose([saved.observation_time[:6], saved.expected[:6]], [starts, totals(*best)], 1e-5)
    assert_allclose(saved.curve[0].sel(time=starts, method="nearest"), totals(*best), 1e-5)
    assert not [name for name in [*saved.variables, *saved.attrs] if " " in name]


def test_totals_of_a_noisy_flow():
    """A Brownian level and its integral over a year are normal together."""
    values = np.cumsum(np.random.default_rng(0).normal(size=15))
    state = {"x": {"noise": "sigma", "initial": 0, "signed": True}}
    walk = model({"sigma": 1}, state, {"y": {**seen(range(15), values, sd=0.3), "over": 1}})
    move = [[1, 0], [1, 0]], 0, 0.64 * np.array([[1, 1 / 2], [1 / 2, 1 / 3]])
    nll, residuals, _, _ = kalman([0, 0], np.zeros((2, 2)), [(move, [(value, [0, 1], 0.3)]) for value in values])
    result = ff.fit(walk, {"sigma": pinned(0.8)}, state_space=True)
    assert abs(result["nll"] - nll) < result["nll_error"] < 0.02
    assert_allclose(result.dataset.residual, residuals, atol=5e-3)


@pytest.mark.parametrize(
    ("priors", "density"),
    [
        ({"a": "gamma(3, 2)"}, stats.gamma(3, scale=0.5).pdf),
        ({"a": "inverse_gamma(3, 2)"}, stats.invgamma(3, scale=2).pdf),
        ({"a": "loguniform()"}, lambda a: 1 / a),
        ({"a": "loguniform()", "square": "normal(4, 1.5)"}, lambda a: stats.norm.pdf(a * a, 4, 1.5) / a),
    ],
)
def test_priors(priors, density):
    still = observed("0*x", "a", seen([1], [1.5], sd=1), priors, a=1, square="a^2")
    found = ff.fit(still, {"a": "0.1:6"}, posterior=8000)["posterior"]["a"]
    grid = np.linspace(0.1, 6, 5000)
    weights = density(grid) * stats.norm.pdf(1.5, grid)
    mean = np.average(grid, weights=weights)
    assert_allclose([found["mean"], found["sd"]], [mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5], 0.04)


@pytest.mark.parametrize(
    ("data", "priors", "message"),
    [
        ({"error": "poisson", "values": [1, 2.5]}, {}, "entry 2: the value is 2.5, but a poisson error needs counts"),
        ({"error": "negative_binomial"}, {}, "has no size"),
        ({"error": "student", "sd": 1, "df": 0}, {}, "df must be greater than 0"),
        ({"error": "poisson", "over": 2}, {}, "the values of 1 and 2 overlap"),
        ({"error": "poisson", "over": "a"}, {}, "over must be a number"),
        ({"error": "poisson", "over": 0}, {}, "over must be"),
        ({"error": "poisson", "over": 1, "times": [1, 100]}, {}, "the total from 100 to 101 is outside the run"),
        ({"error": "poisson"}, {"a": "loguniform(1, 2)"}, r"write loguniform\(\)"),
        ({"error": "poisson"}, {"a": "loguniform()"}, "its range must begin above 0"),
    ],
)
def test_mistakes(data, priors, message):
    with pytest.raises(ff.InputError, match=message):
        still = observed("0*x", "a", {"times": [1, 2], "values": [1, 2], "expect": "x", **data}, priors, a=1)
        ff.fit(still, {"a": "0:5"}, posterior=100)
