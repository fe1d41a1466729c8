"""Models with observations, and the answers to their fits."""

import numpy as np

import fastfish as ff
from helpers import ALBACORE, DATA, ROOT


def surplus_production(path, start, yearly=False, **more):
    rows = {"file": path, "time": "year"}
    definition = {
        "t_start": start,
        "t_end": start + 55,
        "parameters": {"r": 0.3, "K": 200, "q": 0.1, "s": 0.1, "msy": "r*K/4"},
        "series": {"landings": {**rows, "column": "catch", "between": "hold", "after": 0}},
        "states": {"x": {"rate": "r*x*(1 - x/K) - landings", "initial": "K"}},
        "observations": {"index": {**rows, "column": "cpue", "expect": "q*x", "error": "lognormal", "sd": "s"}},
    }
    if yearly:
        definition["states"] = {"x": {"initial": "K"}, "taken": {"initial": 0}}
        definition["events"] = {
            "growth": {"every": 1, "set": {"x": "x + r*x*(1 - x/K) - taken"}},
            "season": {"every": 1, "first": start, "set": {"taken": "landings"}},
        }
    return ff.Model.from_dict({**definition, **more})


def seen(times, values, expect="x", error="normal", sd="s"):
    return {
        "times": np.asarray(times, float),
        "values": np.asarray(values, float),
        "expect": expect,
        "error": error,
        "sd": sd,
    }


def observed(rate, initial, observations, priors=None, signed=False, **parameters):
    """Of one state, x."""
    states = {"x": {"rate": rate, "initial": initial, "signed": signed}}
    observations = observations if "expect" not in observations else {"n": observations}
    return ff.Model.from_dict(
        {"parameters": parameters, "states": states, "observations": observations, "priors": priors or {}}
    )


ALBACORE_RANGES = {"r": "0.01:2", "K": "50:5000", "q": "1e-4:10", "s": "0.01:1"}
LOBSTER_RANGES = {"r": "0.001:2", "K": "1e3:1e7", "q": "1e-8:1e-2", "s": "0.01:2"}

# The data are from Polacheck, Hilborn and Punt (1993), Can. J. Fish. Aquat. Sci. 50.
# The estimates are not that paper's. They are the optima of these models, which test_estimates.py finds with SciPy too.
# A model, its ranges; r, K, q, s and MSY; nll; and intervals.
REFERENCE_FITS = {
    "albacore": (surplus_production(ALBACORE, 1967), ALBACORE_RANGES, [0.3265635, 238.5604, 0.2633027, 0.1124742, 19.47628], -17.620137, {"r": [0.149077, 0.511390], "msy": [15.07609, 21.31467]}),
    "yearly albacore": (surplus_production(ALBACORE, 1967, True), ALBACORE_RANGES, [0.3197243, 243.3664, 0.2642031, 0.1103650, 19.45254], -18.055545, {}),
    "lobster": (surplus_production(DATA / "lobster.csv", 1945), LOBSTER_RANGES, [0.0443655, 147064.3, 2.124496e-5, 0.2078766, 1631.146], -6.986124, {"r": [None, 0.154756], "msy": [None, 3153.85]}),
}  # fmt: skip

PELTS = ROOT / "examples" / "pelts.toml"
PELT_RANGES = {"alpha": "0.01:10", "beta": "1e-4:1", "gamma": "0.01:10", "delta": "1e-4:1"}
PELT_RANGES |= {"hare_initial": "1:1000", "lynx_initial": "0.1:1000", "s_hare": "0.01:5", "s_lynx": "0.01:5"}


SURVEY_RANGES = {"r": "0.01:10", "K": "1:1e4", "x_initial": "0.01:100", "s": "0.01:5"}


def logistic_survey(seed):
    """A recovery with r = 0.4 and K = 100 from 5, surveyed 60 times with an error of 0.2."""
    times = np.linspace(0, 20, 60)
    values = 100 / (1 + 19 * np.exp(-0.4 * times)) * np.random.default_rng(seed).lognormal(0, 0.2, len(times))
    return observed("r*x*(1 - x/K)", 5, seen(times, values, error="lognormal"), r=1, K=1, s=1, msy="r*K/4")


def covered(seed):
    truth = {"r": 0.4, "K": 100, "x_initial": 5, "s": 0.2, "msy": 10}
    intervals = ff.fit(logistic_survey(seed), SURVEY_RANGES, of="msy", workers=1)["interval"]
    return {name: intervals[name][0] < value < intervals[name][1] for name, value in truth.items()}
