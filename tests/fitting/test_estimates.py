"""Estimates and intervals, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import optimize, stats

import fastfish as ff
from fits import PELT_RANGES, PELTS, REFERENCE_FITS, SURVEY_RANGES, logistic_survey, observed, seen
from helpers import ALBACORE, DATA, ROOT, reference

pytestmark = pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")

CUTOFF = stats.chi2.ppf(0.95, 1) / 2
TIMES = np.arange(13.0)
NOISE = np.random.default_rng(5).normal(size=len(TIMES))


def least_squares(curve, start, values, times=TIMES):
    found = optimize.least_squares(
        lambda p: curve(times, *p) - values, start, jac="3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14
    )
    return [*found.x, np.sqrt(np.mean(found.fun**2))]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", REFERENCE_FITS)
def test_fits_of_real_stocks(name, seed):
    model, ranges, estimates, nll, intervals = REFERENCE_FITS[name]
    result = ff.fit(model, ranges, of="msy", seed=seed)
    assert list(result["estimate"].values()) == pytest.approx(estimates, rel=2e-6)
    assert (result["nll"], result["aic"]) == pytest.approx((nll, 2 * nll + 8), abs=2e-6)
    for quantity, ends in intervals.items():
        assert result["interval"][quantity] == [end and pytest.approx(end, rel=1e-5) for end in ends]
    assert bool(result["warnings"]) == (name == "lobster")


@pytest.mark.parametrize("name", REFERENCE_FITS)
def test_scipy_finds_the_same_estimates(name):
    _, catches, index = np.loadtxt(DATA / "lobster.csv" if name == "lobster" else ALBACORE, delimiter=",", skiprows=1).T

    def log_ratios(r, K):
        stock = [K]
        for catch in catches[:-1]:

            def rate(t, x, catch=catch):
                return r * x * (1 - x / K) - catch

            stock.append(stock[-1] + rate(0, stock[-1]) if "yearly" in name else reference(rate, stock[-1:], 1)[0])
        return np.log(index / stock)

    estimates = np.array(REFERENCE_FITS[name][2])
    found = optimize.least_squares(
        lambda u: log_ratios(*np.exp(u[:2])) - u[2],
        np.log(estimates[:3]) + 0.02,
        "3-point",
        xtol=1e-12,
        ftol=1e-14,
        gtol=1e-14,
    )
    r, K, q = np.exp(found.x)
    assert [r, K, q, np.sqrt(np.mean(found.fun**2)), r * K / 4] == pytest.approx(estimates, rel=2e-5)


def test_a_predator_and_its_prey():
    result = ff.fit(PELTS, PELT_RANGES)
    data = np.loadtxt(ROOT / "examples" / "pelts.csv", delimiter=",", skiprows=1).T

    def residuals(logs):
        a, b, c, d, *start = np.exp(logs)
        run = reference(
            lambda t, y: [(a - b * y[1]) * y[0], (d * y[0] - c) * y[1]], start, 20, t_eval=data[0] - 1900, rtol=1e-9
        )
        return np.log(data[1:] / run)

    def nll(logs):
        return stats.norm.logpdf(own := residuals(logs), 0, np.sqrt((own**2).mean(axis=1, keepdims=True))).sum() * -1

    best = np.log(list(result["estimate"].values())[:6])
    assert result["nll"] == pytest.approx(nll(best), abs=1e-5)
    assert optimize.approx_fprime(best, nll, 1e-6) == pytest.approx(0, abs=2e-2)
    # The posterior means of Carpenter (2018), to within their standard deviations.
    assert np.exp(best) == pytest.approx([0.55, 0.028, 0.80, 0.024, 34, 5.9], rel=0.1)


def test_a_straight_line_with_gaps_and_replicates():
    """With its sd unknown, the profile of a coefficient is n/2*log(1 + t^2/(n - 2))."""
    times = np.array([0, 0, 0, 1, 2.5, 2.5, 4, 5, 7, 7, 8, 9, 12])
    values = np.where(times == 5, np.nan, -3 + 0.7 * times + NOISE)
    result = ff.fit(
        observed("b", 1, seen(times, values), signed=True, b=1, s=1),
        {"x_initial": (-50, 50), "b": (-10, 10), "s": (0, 100)},
        of="x",
    )
    line, n = stats.linregress(times[times != 5], values[times != 5]), 12
    t, s = np.sqrt((n - 2) * np.expm1(2 * CUTOFF / n)), np.std(values - line.slope * times, where=times != 5)
    at_last = stats.linregress(times[times != 5] - 12, values[times != 5])
    for name, (value, error) in {
        "x_initial": (line.intercept, line.intercept_stderr),
        "b": (line.slope, line.stderr),
        "x": (at_last.intercept, at_last.intercept_stderr),
    }.items():
        assert [result["estimate"][name], *result["interval"][name]] == pytest.approx(
            value + t * error * np.array([0, -1, 1]), rel=1e-5
        )
    ratios = np.array(result["interval"]["s"]) / s
    assert n * (np.log(ratios) + (ratios**-2 - 1) / 2) == pytest.approx(CUTOFF, rel=1e-5) and ratios[0] < 1 < ratios[1]
    assert result["n_observations"] == n and not result["warnings"]


def test_series_with_their_own_times_errors_and_known_sds():
    late, cv = TIMES[:6] + 6.3, 0.05 + 0.01 * TIMES
    index, caught = 40 * np.exp(-0.2 * TIMES + cv * NOISE), 40 * -np.expm1(-0.2 * late) + NOISE[:6]
    definition = {
        "parameters": {"F": 1, "s": 1},
        "series": {"cv": {"times": TIMES, "values": cv, "between": "hold"}},
        "states": {"x": {"rate": "-F*x", "initial": 1}, "landed": {"rate": "F*x", "initial": 0}},
        "observations": {
            "index": seen(TIMES, index, error="lognormal", sd="cv"),
            "catch": seen(late, caught, "landed"),
        },
    }
    result = ff.fit(ff.Model.from_dict(definition), {"F": (0.001, 10), "x_initial": (1, 1e4), "s": (0.01, 100)})

    def nll(p):
        of_index = stats.norm.logpdf(np.log(index), np.log(p[1]) - p[0] * TIMES, cv)
        return -of_index.sum() - stats.norm.logpdf(caught, p[1] * -np.expm1(-p[0] * late), p[2]).sum()

    best = optimize.minimize(nll, [0.2, 40, 1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13})
    assert [*result["estimate"].values(), result["nll"]] == pytest.approx([*best.x, best.fun], rel=1e-5)


def test_the_time_and_size_of_an_event():
    def curve(t, size, time):
        return (
            10 * np.exp(-0.2 * t)
            + np.where(t >= time, size * np.exp(-0.2 * (t - time)), 0)
            + np.where(t >= time, t - time, 0)
        )

    values = curve(TIMES, 6, 4.4) + 0.1 * NOISE
    definition = {
        "parameters": {"size": 1, "time": 1, "s": 1},
        "states": {"x": {"rate": "-0.2*x", "initial": 10}, "on": {"initial": 0}, "since": {"rate": "on", "initial": 0}},
        "events": {"release": {"at": ["time"], "set": {"x": "x + size", "on": 1}}},
        "observations": {"n": seen(TIMES, values, "x + since")},
    }
    result = ff.fit(ff.Model.from_dict(definition), {"size": (0.1, 100), "time": (0.5, 11), "s": (0.01, 10)})
    assert list(result["estimate"].values()) == pytest.approx(least_squares(curve, [6, 4.4], values), rel=1e-5)


def test_the_catch_of_a_run_that_slides_along_a_threshold():
    """The stock falls by 1 a year to L, where the catch is then its growth, g."""

    def both(t, start, level, growth):
        stock = np.maximum(start - t, level)
        return np.append(stock, np.where(stock > level, growth + 1, growth))

    values = both(TIMES, 9.5, 4, 2) + 0.05 * np.append(NOISE, NOISE[::-1])
    definition = {
        "parameters": {"L": 1, "g": 1, "s": 1},
        "states": {"x": {"rate": "g - catch", "initial": 1}},
        "outputs": {"catch": "where(x > L, g + 1, 0)"},
        "observations": {"stock": seen(TIMES, values[:13]), "catch": seen(TIMES, values[13:], "catch")},
    }
    result = ff.fit(ff.Model.from_dict(definition), {"x_initial": (5, 20), "L": (1, 8), "g": (0.5, 5), "s": (0.01, 10)})
    assert list(result["estimate"].values()) == pytest.approx(least_squares(both, [9.5, 4, 2], values), rel=1e-4)


def test_the_intervals_cover_the_truth():
    """With a known error, the profile interval of a straight line's slope is exactly a 95 % interval.

    The data sets have their errors just within and just beyond those quantiles, and past those of 90 %.
    benchmarks/fit_promise.py tries 400 random surveys of a nonlinear model.
    """
    for share in (0.024, 0.026, 0.974, 0.976):
        values = 2 * TIMES + stats.norm.ppf(share) * TIMES / np.linalg.norm(TIMES)
        low, high = ff.fit(observed("b", 0, seen(TIMES, values, sd=1), b=1), {"b": (1, 3)})["interval"]["b"]
        assert (low < 2 < high) == (0.025 < share < 0.975)


def test_the_ends_of_a_nonlinear_profile_are_at_the_cutoff_of_95_percent():
    model = logistic_survey(0)
    (seen_in_model,), result = model._spec.observations.values(), ff.fit(model, SURVEY_RANGES)
    times, logs = np.array(seen_in_model.times), np.log(seen_in_model.values)

    def profile(r):
        def residuals(u):
            return np.log(u[0] / (1 + (u[0] / u[1] - 1) * np.exp(-r * times))) - logs

        return len(times) / 2 * np.log(optimize.least_squares(residuals, [100, 5], xtol=1e-12, ftol=1e-12).cost)

    rises = [profile(end) - profile(result["estimate"]["r"]) for end in result["interval"]["r"]]
    assert rises == pytest.approx([CUTOFF] * 2, abs=1e-4)
