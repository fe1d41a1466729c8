"""Exact gradients against differences, on every kind of model that has them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fastfish as ff
from fastfish._model.model import spec_of
from fastfish._options.table import Options
from fastfish._studies.fitting.fit import _estimation
from fastfish._studies.fitting.likelihood import Likelihood
from fastfish._studies.fitting.reverse import reverse_gradients
from fastfish._studies.fitting.state_space.laplace import Laplace
from fastfish._studies.fitting.state_space.step import first_step
from fastfish._studies.fitting.state_space.timeline import Timeline
from fastfish_kernels.integrate import Settings
from fits import seen

TIMES = np.arange(1.0, 9.0)
VALUES = np.random.default_rng(0).lognormal(0, 0.2, (3, len(TIMES)))
INDEX = {"y": seen(TIMES, VALUES[0], "b*x", "lognormal", "c/2")}
GROWTH = "x*exp(a*(1 - x) + s*normal())"
AGES = {
    "indices": {"age": 3, "year": {"from": 0, "to": 7}},
    "parameters": {"F[year]": 0.5},
    "states": {"N[age]": {"initial": "b^age", "next": "where(age == 1, a*exp(s*normal()), N[age - 1]*exp(-F[t]))"}},
}
BY_AGE = {"times": TIMES, "values": VALUES, "expect": "N[age]"}
KINDS = {
    "yearly": {"states": {"x": {"next": GROWTH, "initial": "b"}}, "observations": INDEX},
    "random start, and derived parameters": {
        "parameters": {"K": "a + b", "half": "K/2"},
        "states": {"x": {"next": "x*exp(a*(1 - x/half) + s*normal())", "initial": "K*exp(s*normal())"}},
        "observations": INDEX,
    },
    "implicit": {
        "definitions": {"F": {"solve": "x*(1 - exp(-F)) == b/5", "min": 0, "max": 5}},
        "states": {"x": {"next": f"{GROWTH}*exp(-F)", "initial": 1}},
        "observations": INDEX | {"effort": seen(TIMES, VALUES[1] / 5, "F", "student", 0.1) | {"df": "5*c"}},
    },
    "a root on its bound": {
        "definitions": {"F": {"solve": "x*(1 - exp(-F)) == 9", "min": 0, "max": "b/5"}},
        "states": {"x": {"next": f"{GROWTH}*exp(-F)", "initial": 1}},
        "observations": INDEX,
    },
    "flow with a series": {
        "series": {"E": {"times": [0, 3, 9], "values": [0.1, 0.4, 0.2]}},
        "states": {"x": {"rate": "a*x*(1 - x) - E*x", "noise": "s*x", "initial": "b"}},
        "observations": INDEX,
    },
    "flow with events and totals": {
        "states": {"x": {"rate": "a*(1 - x*(1 + sin(t)/3))", "noise": "s/3", "initial": 1}},
        "events": {"cull": {"every": 2, "set": {"x": "x/(1 + b/5)"}}},
        "observations": {"y": INDEX["y"] | {"times": TIMES - 1, "over": 1}},
    },
    "by year, with counts": AGES | {"observations": {"n[age]": BY_AGE | {"values": (9 * VALUES).round(), "expect": "9*N[age]", "error": "negative_binomial", "size": "9*c"}}},
    "multinomial": AGES | {"observations": {"n[age]": BY_AGE | {"error": "multinomial", "size": "30*c"}}},
    "Dirichlet": AGES | {"observations": {"n[age]": BY_AGE | {"error": "dirichlet_multinomial", "size": "30*b", "theta": "c"}}},
}  # fmt: skip


def estimation(kind, state_space):
    definition = {"t_end": 8, **KINDS[kind]}
    definition["parameters"] = {"a": 1, "b": 1, "c": 1, "s": 0.2, **definition.get("parameters", {})}
    ranges = {name: (0.6, 1.3) for name in "abc"} | {"s": (0.1, 0.3)}
    ranges |= {"F[*]": (0.2, 0.8)} if "indices" in definition else {}
    return _estimation(spec_of(ff.Model.from_dict(definition)), ranges, Options(state_space=state_space))


def assert_are_slopes(gradients, nll_of, u):
    for point, gradient in zip(u, gradients):
        far, near = (
            nll_of(point + h * np.eye(len(point))) - nll_of(point - h * np.eye(len(point))) for h in (0.006, 0.003)
        )
        assert gradient == pytest.approx((8 * near - far) / 0.036, rel=1e-5, abs=2e-5)


def inner_points(model):
    return np.random.default_rng(1).uniform(0.1, 0.9, (3, len(model.ranges))) * model.ranges.widths


@pytest.mark.parametrize("kind", KINDS)
def test_without_noise_in_both_modes(kind):
    u = inner_points(model := estimation(kind, False))
    likelihood = Likelihood(model, Settings(model.data.span, 1e-11, "dop853"), ThreadPoolExecutor(1), 1)
    forward = likelihood(u, True)
    assert_are_slopes(forward.gradient, lambda u: likelihood(u).nll, u)
    reverse = reverse_gradients(model, likelihood, forward[:1], np.random.default_rng(0))
    assert_are_slopes(reverse(u)[1], lambda u: reverse(u)[0], u)
    assert reverse(u)[0] == pytest.approx(forward.nll, abs=5e-3 if "flow" in kind else 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_of_laplaces_approximation(kind):
    u = inner_points(model := estimation(kind, True))
    laplace = Laplace(model, Timeline(model, first_step(model)), ThreadPoolExecutor(1), 1)
    assert_are_slopes(laplace.gradients(u)[1], lambda u: laplace(u).nll, u)
    assert laplace(u, True).gradient == pytest.approx(laplace.gradients(u)[1], abs=1e-5)
