"""Fits simulated stocks, whose parameters are drawn from the priors, with and without their process noise.

If the posterior is right, the rank of each true value among its draws is uniform (Talts and others, 2018,
arXiv:1804.06788). Stocks that run out are drawn again, which conditions on the data and so changes no posterior.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy import stats

import fastfish as ff
from fastfish_kernels import Array

# The median of each prior, and the sd of its logarithm.
PRIORS = {"r": (0.35, 0.3), "K": (280, 0.2), "q": (0.25, 0.5), "sigma": (0.08, 0.3), "tau": (0.1, 0.3)}
RANGES = {"r": (0.01, 2), "K": (50, 5000), "q": (1e-3, 10), "sigma": (0.005, 0.5), "tau": (0.005, 1)}
CATCHES = np.interp(np.arange(40), [0, 12, 18, 24, 39], [8, 30, 24, 8, 14])


def simulated(seed: int) -> tuple[ff.Model, dict[str, float]]:
    random = np.random.default_rng(seed)
    while True:
        truth = {name: median * random.lognormal(0, sd) for name, (median, sd) in PRIORS.items()}
        r, K, q, sigma, tau = truth.values()
        stock = [K * random.lognormal(0, sigma)]
        for catch in CATCHES[:-1]:
            stock.append(max(stock[-1] * (1 + r * (1 - stock[-1] / K)) - catch, 0) * random.lognormal(0, sigma))
        if stock[-1] > 0:
            break
    years, index = np.arange(len(stock)), q * np.array(stock) * random.lognormal(0, tau, len(stock))
    state = {"next": "(B + r*B*(1 - B/K) - landings)*exp(sigma*normal())", "initial": "K*exp(sigma*normal())"}
    definition = {
        "t_end": len(stock),
        "parameters": {**truth, "msy": "r*K/4"},
        "series": {"landings": {"times": years, "values": CATCHES, "between": "hold"}},
        "states": {"B": state},
        "observations": {
            "index": {"times": years, "values": index, "expect": "q*B", "error": "lognormal", "sd": "tau"}
        },
        "priors": {name: f"lognormal(log({median}), {sd})" for name, (median, sd) in PRIORS.items()},
    }
    return ff.Model.from_dict(definition), {**truth, "msy": r * K / 4, "B": stock[-1]}


def covers(ends: list[float | None], value: float) -> bool:
    return (ends[0] or -np.inf) <= value <= (ends[1] or np.inf)


def trial(seed: int) -> dict[Any, Any]:
    warnings.simplefilter("ignore", ff.FastfishWarning)
    model, truth = simulated(seed)
    found = dict[Any, Any]()
    for state_space in (True, False):
        ranges = {name: ends for name, ends in RANGES.items() if state_space or name != "sigma"}
        fit = ff.fit(model, ranges, state_space=state_space, posterior=2000, of="msy,B", seed=seed, workers=1)
        for name, ends in fit["interval"].items():
            found["rank", state_space, name] = float((fit.dataset[name] < truth[name]).mean())
            found["profile", state_space, name] = covers(ends, truth[name])
        if state_space:
            found["noise may be zero"] = fit["interval"]["sigma"][0] is None
        found["runs fail", state_space] = fit["residual_tests"]["index"]["autocorrelation"] < 0.05
        found["residuals", state_space] = fit.dataset.residual.values
    at_truth = ff.fit(model, {"r": (truth["r"], truth["r"] * (1 + 1e-9))}, state_space=True, seed=seed, workers=1)
    return found | {"at truth": at_truth.dataset.residual.values}


def describe(words: str, residuals: Array) -> None:
    moments = f"mean {residuals.mean():.3f}, sd {residuals.std():.3f}"
    lagged = np.mean(residuals[:, 1:] * residuals[:, :-1])
    p = stats.kstest(residuals.ravel(), "norm").pvalue
    print(f"residuals {words}: {moments}, lag 1 {lagged:.3f}; p of N(0, 1) {p:.2f}")


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        trials = list(pool.map(trial, range(int(sys.argv[1]) if sys.argv[1:] else 200)))
    results = {key: np.array([one[key] for one in trials]) for key in trials[0]}
    for state_space in (True, False):
        print(f"{len(trials)} stocks, {'with' if state_space else 'without'} --state-space")
        print("name    p of uniform ranks   posterior covers   profile covers")
        for name in (key[2] for key in results if key[:2] == ("rank", state_space)):
            ranks, covered = results["rank", state_space, name], results["profile", state_space, name]
            p = stats.kstest(ranks, "uniform").pvalue
            print(f"{name:8}{p:18.2g}{np.mean(np.abs(ranks - 0.5) <= 0.475):19.1%}{covered.mean():17.1%}")
        describe("at the estimate", results["residuals", state_space])
        print(f"the test of autocorrelation fails for {results['runs fail', state_space].mean():.1%}")
    describe("at the true parameters", results["at truth"])
    covered = np.array([values for key, values in results.items() if key[:2] == ("profile", True)])
    may_be_zero = results["noise may be zero"]
    for words, some in (("allow sigma to be zero", may_be_zero), ("do not", ~may_be_zero)):
        print(f"{some.sum()} state-space fits {words}; their profiles cover", covered[:, some].mean(axis=1).round(3))
