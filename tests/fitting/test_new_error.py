"""Follows CONTRIBUTING.md in adding an observation error."""

import re

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose
from scipy import optimize, stats

import fastfish as ff
from fastfish._model import observation_errors
from fits import observed, seen
from helpers import ROOT

TIMES = np.array([1, 1, 1, 2, 3, 3, 4.5])
WAITS = {"times": TIMES, "values": [0.9, 2.5, 0.2, 3.1, 1.4, 6.0, 7.7], "expect": "x", "error": "exponential"}


@pytest.fixture(autouse=True)
def added(monkeypatch):
    section = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8").split("## Adding an observation error")[1]
    record = eval(re.search(r"```py\n(.*?)```", section, re.S)[1], {**vars(observation_errors), "scipy": scipy})
    monkeypatch.setitem(observation_errors.OBSERVATION_ERRORS, record.name, record)


def test_beside_a_normal_series_it_gives_scipys_fit():
    def nll(r):
        of_waits = stats.expon.logpdf(WAITS["values"], scale=np.exp(r * TIMES))
        return -of_waits.sum() - stats.norm.logpdf([2, 4], np.exp(r * np.array([2, 3])), 1.5).sum()

    best = optimize.minimize_scalar(nll, (0.1, 0.5), tol=1e-10)
    ends = [optimize.brentq(lambda r: nll(r) - best.fun - 1.9207294, best.x, side) for side in (0.01, 2)]
    result = ff.fit(observed("r*x", 1, {"waits": WAITS, "n": seen([2, 3], [2, 4], sd=1.5)}, r=1), {"r": (0.01, 2)})
    assert_allclose([result["estimate"]["r"], result["nll"], *result["interval"]["r"]], [best.x, best.fun, *ends], 1e-5)

    saved = result.dataset
    shares = stats.expon.cdf(WAITS["values"], scale=np.exp(best.x * TIMES))
    assert_allclose(saved.residual[: len(TIMES)], stats.norm.ppf(shares), atol=1e-5)
    assert_allclose(saved.scatter_high[0], stats.expon.ppf(0.975, scale=saved.curve[0]))


@pytest.mark.parametrize(
    ("change", "message"),
    [({"sd": 1}, "has no sd"), ({"times": [1] * 21, "values": [1] * 21}, "21 values at 1; with the exponential error")],
)
def test_what_it_refuses(change, message):
    with pytest.raises(ff.InputError, match=message):
        observed("r*x", 1, {**WAITS, **change}, r=1)
