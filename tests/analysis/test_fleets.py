"""Fleets with any catch and profit, against closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import fastfish as ff
from helpers import fishery

PLAIN = {"stock": "x", "effort": "E"}
PRICED = {**PLAIN, "catchability": "1", "price": "1", "cost": "0.1"}


def one_stock(rate, fleet, outputs=None, **parameters):
    return fishery({"x": (rate, 1)}, {"nets": fleet}, outputs, **{"E": 0.3, **parameters})


def msy(source):
    figures = ff.yields(source)["fleets"]["nets"]["whole_model"]
    return [figures[key] for key in ("msy", "effort_at_msy", "stock_at_msy")]


@pytest.mark.parametrize(("removal", "effort"), [("E*x/(1 + x)", 0.75), ("0.5*E*x", 1)])
def test_a_catch_is_no_more_than_the_rates_remove(removal, effort):
    with pytest.warns(ff.FastfishWarning, match="more than the effort removes"):
        assert_allclose(msy(one_stock(f"x*(1 - x) - {removal}", PRICED)), [0.25, effort, 0.5], rtol=1e-10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fleet", [PLAIN, {**PLAIN, "catch": "landings"}])
def test_a_catch_can_be_stated_or_left_to_the_rates(fleet):
    source = one_stock("x*(1 - x) - landings", fleet, {"landings": "E^2*x/(1 + x)"})
    assert_allclose(msy(source), [0.25, 0.75**0.5, 0.5], rtol=1e-10)


def test_discards_are_not_landed():
    with pytest.warns(ff.FastfishWarning, match="discards.*`catch`"):
        assert_allclose(msy(one_stock("x*(1 - x) - 1.25*E*x", PRICED)), [0.2, 0.4, 0.5], rtol=1e-10)


def test_a_fleets_own_effort_is_no_loss_in_the_textbook_formulas():
    source = one_stock("x*(1 - x/100) - 2*E*x", {**PRICED, "catchability": "2", "cost": "1"})
    figures = ff.yields(source)["fleets"]["nets"]["single_stock"]
    assert_allclose(list(figures.values()), [50, 0.25, 0.24875, 0.4975], rtol=1e-12)


def test_gompertz_growth_names_the_condition_that_fails(cli):
    Path("m.toml").write_text(one_stock("-x*log(x) - E*x", PRICED).text)
    text = cli("yields m.toml")[1]
    assert "needs that growth is logistic" in text and "c/p" not in text and text.count(f"{np.exp(-1):.9g}") == 2


def test_near_the_fox_limit_only_right_digits_are_given():
    p = 1e-8
    stock = np.exp(-np.log1p(p) / p)
    got = msy(one_stock("x*(1 - x^p)/p - E*x", PRICED, p=p))
    for value, want in zip(got, [stock / (1 + p), 1 / (1 + p), stock]):
        digits = max(len(f"{value:.9g}".lstrip("0.").replace(".", "")), 6)
        assert abs(value - want) < 10.0 ** (np.floor(np.log10(value)) + 1 - digits)


def test_the_greatest_yield_on_a_kink():
    """Growth is min(x, 2*(1 - x)), which is greatest where the two meet."""
    assert_allclose(msy(one_stock("min(x*(1.2 - 0.3*x), 2*(1 - x)) - E*x", PLAIN))[0], 2 / 3, rtol=1e-5)


def test_a_falling_demand_curve():
    source = one_stock("x*(1 - x) - h", {**PLAIN, "profit": "(2 - 2*h)*h - 0.2*E"}, {"h": "E*x"})
    best = ff.optimize(source, discount=0.05)
    got = [*best["state"].values(), best["rent"], *best["tax"].values()]
    assert_allclose(got, [0.58084137, 0.41915863, 0.28454753, 0.68181322], rtol=2e-8)


def test_two_stocks_that_share_one_effort():
    states = {"x": ("x*(1 - x) - E*x", 1), "y": ("y*(0.3 - 0.1*y) - E*y", 1)}
    fleets = {name: {"stock": name, "effort": "E", "price": "1", "cost": "0.05"} for name in states}
    want = minimize_scalar(lambda E: -E * (3.9 - 11 * E), bounds=(0, 0.3), options={"xatol": 1e-12})
    best = ff.optimize(fishery(states, fleets, E=0.1), discount=0)
    assert_allclose([best["state"]["E"], best["rent"]], [want.x, -want.fun], rtol=1e-7)


def free_fleets(states, **prices):
    efforts = {name: f"E_{name}" for name in states}
    fleets = {name: {"stock": name, "effort": efforts[name], "price": prices[name], "cost": 0} for name in states}
    return fishery(states, fleets, **dict.fromkeys(efforts.values(), 0.1))


def test_the_optimum_of_krill_and_whales_has_both():
    states = {"k": ("k*(1 - E_k - k - w)", 0.5), "w": ("0.1*w*(1 - E_w - w/k)", 0.3)}
    best = ff.optimize(free_fleets(states, k=1, w=30), discount=0)
    assert_allclose(
        [best["state"]["k"], best["state"]["w"], best["rent"]], [0.6148352, 0.2444139, 0.5282966], rtol=2e-7
    )


def test_an_optimum_without_the_predator():
    states = {"x": ("x*(1 - x - y - E_x)", 0.5), "y": ("y*(0.5*x - 0.1 - 0.1*y - E_y)", 0.3)}
    best = ff.optimize(free_fleets(states, x=1, y=1), discount=0)
    assert_allclose([best["state"]["x"], best["state"]["y"], best["rent"]], [0.5, 0, 0.25], rtol=1e-10)
    assert best["extinct"] == ["y"] and best["policy"] == {"E_x_tax": "open", "E_y_tax": "extinction"}


def test_extinction_is_said_in_words(cli):
    Path("m.toml").write_text(one_stock("0.1*x*(1 - x) - E*x", {**PRICED, "cost": "0"}).text)
    best = json.loads(cli("optimize m.toml --discount 0.2 --json")[1])
    assert best["state"]["x"] == 0 and best["policy"] == {"E_tax": "extinction"}
    assert "extinction of x" in cli("optimize m.toml --discount 0.2")[1]
    with pytest.warns(ff.FastfishWarning, match="at 1 of 2 points.*extinction"):
        assert_allclose(ff.optimize("m.toml", discount=[0.06, 0.2]).x, [0.2, 0], atol=1e-12)


def test_an_effort_stays_within_its_bounds():
    source = one_stock("x*(1 - x) - E*x", PRICED, E={"value": 0.1, "max": 0.2})
    best = ff.optimize(source, discount=0.05)
    assert best["state"] == pytest.approx({"x": 0.8, "E": 0.2}) and best["policy"] == {"E_tax": "highest_effort"}


@pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")
def test_present_value_decides_between_a_stock_and_its_extinction():
    """With growth x^2*(1 - x), the stock at which the marginal growth is the discount is worth keeping only below 0.25."""
    best = ff.optimize(one_stock("x^2*(1 - x) - E*x", {**PRICED, "cost": "0"}), discount=[0.2, 0.3])
    assert_allclose(best.x, [(1 + np.sqrt(0.4)) / 3, 0], atol=1e-9)
