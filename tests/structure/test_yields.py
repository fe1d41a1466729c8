"""Sustained yields of yearly models, under seasons, and of fleets that fish many elements."""

import numpy as np
import pytest
from scipy import optimize

import fastfish as ff
from helpers import reference, toml
from structured import web, web_numbers, yearly


def best_of(gain, high):
    found = optimize.minimize_scalar(lambda effort: -gain(effort), bounds=(0, high), options={"xatol": 1e-10})
    return -found.fun, found.x


def figures(model, values=None):
    (fleet,) = ff.yields(model, values)["fleets"].values()
    return fleet["whole_model"]


def test_schaefer_by_year_in_any_units():
    fleet = 'fleets.f = { stock = "x", effort = "E", catchability = "q", price = 10, cost = "1000*q" }'
    model = yearly("x + r*x*(1 - x/K) - q*E*x", 500, more=fleet, r=0.4, K=1000, q=1, E=0)
    found = ff.yields(model, {"q": [1e-7, 1, 1e5], "r": [0.4, 0.8]})
    r, q = found.r.values, found.q.values[:, None]
    assert found.f_whole_model_msy.values == pytest.approx(r * 250 + 0 * q, rel=1e-11)
    assert found.f_whole_model_effort_at_msy.values == pytest.approx(r / 2 / q, rel=1e-8)
    assert found.f_whole_model_stock_at_mey.values == pytest.approx(550, rel=1e-8)


def test_without_a_formula_the_catch_is_what_the_effort_removes():
    model = yearly(
        "x + 0.4*x*(1 - x/1000) - landed",
        500,
        more='definitions.landed = "F*x"\nfleets.f = { stock = "x", effort = "F" }',
        F=0.1,
    )
    with pytest.warns(ff.FastfishWarning, match="taken to be what its effort removes"):
        assert figures(model) == pytest.approx({"msy": 100, "effort_at_msy": 0.2, "stock_at_msy": 500}, rel=1e-8)


def test_a_quota_is_sustained_up_to_its_fold():
    model = yearly(
        "x + 0.4*x*(1 - x/1000) - H", 1000, more='fleets.f = { stock = "x", effort = "H", catch = "H" }', H=10
    )
    assert figures(model)["msy"] == pytest.approx(100, rel=1e-5)


def test_a_yield_without_a_maximum_is_missing():
    fleet = 'fleets.f = { stock = "x", effort = "F", catch = "x*(1 - exp(-F))" }'
    with pytest.warns(ff.FastfishWarning, match="grows with effort without a maximum"):
        assert figures(yearly("0.8*x*exp(-F) + 1", more=fleet, F=0.1))["msy"] is None


def test_an_open_season():
    model = toml("""
        parameters = { F = 1, open = 0.25 }
        states.x = { rate = "x*(1 - x) - where(mod(t, 1) < open, F, 0)*x", initial = 0.5 }
        fleets.f = { stock = "x", effort = "F" }
    """)

    def catch(F):
        def year(x):
            fished, landed = reference(lambda t, s: [s[0] * (1 - s[0] - F), F * s[0]], [x, 0], 0.25)
            return fished / (fished + (1 - fished) * np.exp(-0.75)), landed

        return year(optimize.brentq(lambda x: year(x)[0] - x, 1e-3, 1, xtol=1e-14))[1]

    found = figures(model)
    assert [found["msy"], found["effort_at_msy"]] == pytest.approx(best_of(catch, 3.5), rel=1e-5)


@pytest.mark.parametrize("catch", ["", ', catch = "p*x"'])
def test_a_yearly_pulse(catch):
    model = toml(f"""
        parameters.p = {{ value = 0.2, max = 1 }}
        states.x = {{ rate = "x*(1 - x)", initial = 0.5 }}
        events.harvest = {{ every = 2, set = {{ x = "(1 - p)*x" }} }}
        fleets.f = {{ stock = "x", effort = "p"{catch} }}
    """)
    found = figures(model)
    assert [found["msy"], found["effort_at_msy"]] == pytest.approx([np.tanh(0.5) / 2, 1 - np.exp(-1)], rel=1e-6)


def test_a_fleet_that_fishes_a_whole_web():
    growth, effects = web_numbers(4)
    msy, effort = best_of(lambda F: F * np.linalg.solve(effects, F - growth).sum(), 0.7)
    for fleet in ({"stock": "x"}, {"stock": "total", "catchability": 1}):
        found = figures(web(4, fleets={"f": {"effort": "F", **fleet}}))
        assert [found["msy"], found["effort_at_msy"]] == pytest.approx([msy, effort], rel=1e-6)


def test_two_fleets_together():
    model = toml("""
        indices.i = 2
        parameters."F[i]" = 0.1
        states."x[i]" = { next = "x[i] + x[i]*(0.3*i - x[i] - 0.2*x[3 - i] - F[i])", initial = 0.2 }
        fleets.a = { stock = "x[1]", effort = "F[1]", catchability = 1 }
        fleets.b = { stock = "x[2]", effort = "F[2]", catchability = 1 }
    """)
    found = ff.yields(model)["all_fleets"]["whole_model"]
    assert found["effort_at_msy"] == pytest.approx({"a": 0.15, "b": 0.3}, rel=1e-4)
    assert found["msy"] == pytest.approx([0.15, 0.3] @ np.linalg.solve([[1, 0.2], [0.2, 1]], [0.15, 0.3]), rel=1e-9)


def test_what_has_no_yield_is_refused():
    fleet = 'fleets.f = { stock = "x", effort = "F", catchability = 1 }'
    with pytest.raises(ff.InputError, match="does not repeat"):
        ff.yields(yearly("x + x*(0.4 + 0.001*t - x - F)", more=fleet, F=0.1))
    with pytest.raises(ff.InputError, match="needs a price and a cost"):
        ff.optimize(yearly("x + x*(0.4 - x - F)", more=fleet, F=0.1), discount=0.05)
