"""Exact likelihoods of state-space models, written apart from the engine, and stocks to try them on."""

import numpy as np
from scipy import optimize, stats

import fastfish as ff
from helpers import ROOT

ASSESSMENT = ROOT / "examples" / "assessment.toml"
ASSESSMENT_RANGES = {"r": "0.01:2", "K": "50:5000", "q": "1e-4:10", "sigma": "0.005:0.5", "tau": "0.01:1"}
CUTOFF = stats.chi2.ppf(0.95, 1) / 2


def kalman(mean, covariance, steps):
    """Returns nll, the residuals, and the last mean and covariance.

    A step is a transition (A, b, Q), and then any number of observations (value, H, sd).
    """
    mean, covariance = np.atleast_1d(mean).astype(float), np.atleast_2d(covariance).astype(float)
    nll, residuals = 0.0, []
    for (A, b, Q), observations in steps:
        A = np.atleast_2d(A)
        mean, covariance = A @ mean + b, A @ covariance @ A.T + Q
        for value, H, sd in observations:
            H = np.atleast_1d(H)
            variance = H @ covariance @ H + sd**2
            residuals.append((value - H @ mean) / variance**0.5)
            nll += (np.log(2 * np.pi * variance) + residuals[-1] ** 2) / 2
            gain = covariance @ H / variance
            mean, covariance = mean + gain * (value - H @ mean), covariance - np.outer(gain, gain) * variance
    return nll, np.array(residuals), mean, covariance


def on_a_grid(grid, first, transition, laws, values):
    """Returns nll, the predicted shares below and up to each value, and the last weights.

    `transition(k)` is by next and present point, and `laws` is a frozen SciPy distribution by point.
    """
    weights, nll, shares = first, 0.0, []
    is_count = hasattr(laws.dist, "pmf")
    for k, value in enumerate(values):
        weights = transition(k - 1) @ weights if k else weights
        shares.append([weights @ laws.cdf(value - is_count) / weights.sum(), weights @ laws.cdf(value) / weights.sum()])
        weights = weights * (laws.pmf(value) if is_count else laws.pdf(value))
        nll -= np.log(weights.sum())
        weights = weights / weights.sum()
    return nll, np.array(shares), weights


def normal_weights(grid, mean, sd):
    """By point of an even grid, and by mean if there are several."""
    return stats.norm.pdf(grid.reshape(-1, *[1] * np.ndim(mean)), mean, sd) * (grid[1] - grid[0])


def optimum(nll, start):
    """Returns SciPy's optimum over positive parameters, and its nll."""
    found = optimize.minimize(lambda logs: nll(*np.exp(logs)), np.log(start), method="BFGS", tol=1e-6)
    return np.exp(found.x), found.fun


def profile_rise(nll, best, k, value):
    """Returns how much higher nll is at the best fit with this value of parameter k."""
    return optimum(lambda *others: nll(*np.insert(others, k, value)), np.delete(best, k))[1] - nll(*best)


def pinned(value):
    """A range so narrow that a fit gives the likelihood at the value."""
    return value, value * (1 + 1e-9)


def model(parameters, states, observations, **more):
    return ff.Model.from_dict({"parameters": parameters, "states": states, "observations": observations, **more})


AGES = np.arange(1, 11)
AGE_RANGES = {"R0": "200:20000", "q": "0.01:10", "sigma": "0.05:2", "tau": "0.02:1"}
AGE_TRUTH = {"R0": 1000, "q": 0.5, "sigma": 0.6, "tau": 0.15}


def stock_by_age(seed, years=40):
    """Returns a model with simulated catches and a survey of all ages and of age 2; and the true recruitments."""
    random = np.random.default_rng(seed)
    weight, selected = (1 - np.exp(-0.3 * AGES)) ** 3, 1 / (1 + np.exp(2 * (3 - AGES)))
    survivors = np.exp(-0.25 * (AGES - 1)) / np.where(AGES < 10, 1, 1 - np.exp(-0.25))
    numbers, catches, survey, young, recruits = 1000 * survivors, [], [], [], []
    for effort in 0.4 * np.sin(np.linspace(0.2, 2.7, years)):
        deaths = 0.25 + effort * selected
        catches.append(weight * numbers * effort * selected / deaths @ (1 - np.exp(-deaths)))
        survey.append(0.5 * weight * selected @ numbers * random.lognormal(0, 0.15))
        young.append(0.1 * numbers[1] * random.lognormal(0, 0.25))
        recruits.append(numbers[0])
        share = (weight * (AGES > 3) @ numbers) / (1000 * weight * (AGES > 3) @ survivors)
        left = numbers * np.exp(-deaths)
        numbers = np.array(
            [3200 * share / (0.2 + 3 * share) * random.lognormal(-0.18, 0.6), *left[:-2], left[-2:].sum()]
        )
    times = np.arange(years)
    definition = {
        "t_end": years,
        "indices": {"age": 10},
        "parameters": {
            **AGE_TRUTH,
            "M": 0.25,
            "w[age]": "(1 - exp(-0.3*age))^3",
            "v[age]": "1/(1 + exp(2*(3 - age)))",
            "l[age]": "exp(-M*(age - 1))/where(age < 10, 1, 1 - exp(-M))",
            "S0": "R0*sum(where(age > 3, w[age]*l[age], 0), age)",
        },
        "series": {"landings": {"times": times, "values": catches, "between": "hold"}},
        "definitions": {
            "Z[age]": "M + F*v[age]",
            "left[age]": "N[age]*exp(-Z[age])",
            "recruits": "3.2*R0*depletion/(0.2 + 3*depletion)*lognormal_factor(sigma)",
        },
        "states": {
            "N[age]": {
                "next": "where(age == 1, recruits, left[age - 1] + where(age == 10, left[age], 0))",
                "initial": "R0*l[age]",
            }
        },
        "outputs": {
            "depletion": "sum(where(age > 3, w[age]*N[age], 0), age)/S0",
            "F": {"solve": "sum(w[age]*(N[age] - left[age])*F*v[age]/Z[age], age) == landings", "min": 0, "max": 4},
        },
        "observations": {
            "survey": {"times": times, "values": survey, "expect": "q*sum(w[age]*v[age]*N[age], age)", "error": "lognormal", "sd": "tau"},
            "young": {"times": times, "values": young, "expect": "q/5*N[2]", "error": "lognormal", "sd": 0.25},
        },
    }  # fmt: skip
    return ff.Model.from_dict(definition), np.array(recruits)
