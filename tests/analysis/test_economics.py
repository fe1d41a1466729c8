import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fastfish as ff
from helpers import ROOT, words

SCHAEFER = ROOT / "examples" / "schaefer.toml"


@pytest.mark.parametrize(
    ("discount", "state", "tax"),
    [
        (5, [18.42129072, 18.68349103, 18.57842963, 52.64318646, 32.18994047, 10.95639317], [85.7493665, 218.1449727, 100.5275733]),
        (1, [20.72758977, 19.98938647, 23.44756922, 24.28375759, 34.70843841, 8.73131422], [387.7561959, 497.8761669, 391.1430539]),
        (0.05, [26.6059038, 21.22164524, 38.2879214, 0, 57.01605922, 2.59943469], [920.717853, 730.264002, 820.934670]),
    ],
)  # fmt: skip
def test_three_species_optimum_and_the_way_there(cli, discount, state, tax):
    result = json.loads(cli(f"optimize three-species --discount {discount} --json")[1])
    assert_allclose(list(result["state"].values()), state, rtol=1e-8)
    assert_allclose(list(result["tax"].values()), tax, rtol=1e-8)
    assert result["policy"]["tau1"] == ("open" if state[3] else "closed")
    # At the least tax that closes a fleet, it leaves ever more slowly.
    taxes = {**result["tax"], "tau1": result["tax"]["tau1"] + 10 * (not state[3])}
    run = ff.simulate("three-species", taxes, times=[2000], rtol=1e-8)
    assert_allclose([run[name][0] for name in result["state"]], state, rtol=1e-5, atol=1e-5)


def test_gordon_schaefer_formula_over_a_map():
    result = ff.optimize(SCHAEFER, {"c": "100:2000:7"}, discount="0:0.5:6")
    share = result.c / (750 * 5e-6 * 6e5)
    b = 1 + share - result.discount / 0.8
    stock = (6e5 / 4 * (b + np.sqrt(b**2 + 8 * result.discount * share / 0.8))).transpose("discount", "c")
    assert_allclose(result.x, stock, rtol=1e-10)
    assert_allclose(result.tax, 750 - result.c.values / (5e-6 * stock), rtol=1e-9)


def test_an_unprofitable_fleet_closes_and_bounds_hold():
    closed = ff.optimize(SCHAEFER, {"c": 3000}, discount=0.05)
    assert closed["state"] == pytest.approx({"x": 6e5, "E": 0}) and closed["policy"] == {"tax": "closed"}
    for bounds, tax, policy in (((0, 200), 200, "highest_tax"), ((500, 700), 500, "lowest_tax")):
        bounded = ff.optimize(SCHAEFER, discount=0.05, tax_bounds=bounds)
        assert bounded["tax"] == {"tax": tax} and bounded["policy"] == {"tax": policy}
        assert bounded["state"]["x"] == pytest.approx(500 / (5e-6 * (750 - tax)))


def test_a_bounded_optimum_without_discounting_is_the_greatest_steady_rent():
    result = ff.optimize("three-species", discount=0, tax_bounds={"tau3": (0, 400)})
    taxes = {name: value + np.array([-5, 0, 5.0]) for name, value in result["tax"].items()}
    around = ff.sweep("three-species", {**taxes, "tau3": [395, 400]})
    assert float(around.rent_eq.max()) == pytest.approx(result["rent"], rel=1e-9)


def test_victoria_has_an_optimum_everywhere_and_its_taxes_lead_to_it():
    result = ff.optimize("victoria", {"migration": "0:1:11", "effort": [0, 0.5, 1.5]}, discount=[0.01, 0.2])
    assert "none" not in np.ravel(words(result.tilapia_fleet_policy))
    table = result.to_dataframe().reset_index()
    run = ff.sweep("victoria", points=table[["migration", "effort", "tilapia_tax", "perch_tax"]])
    for name in ("tilapia", "perch", "tilapia_fleet", "perch_fleet"):
        assert_allclose(run[f"{name}_eq"], table[name], rtol=1e-6, atol=1e-2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("optimize three-species", "needs a discount rate"),
        ("optimize three-species --discount=-1", "below its minimum"),
        ("optimize prawn --discount 1", "needs a price and a cost"),
        ("optimize three-species tau1=3 --discount 1", "what optimize chooses"),
        ("optimize three-species --discount 1 --tax-bounds tua1=0:1", "'tau1'"),
    ],
)
def test_bad_requests(cli, line, message):
    code, _, error = cli(line)
    assert code == 2 and message in error


def test_single_stock_reference_points(cli):
    result = json.loads(cli("yields reserve --json")[1])
    tilapia, perch = (list(fleet["single_stock"].values()) for fleet in result["fleets"].values())
    assert_allclose(tilapia, [150000, 80000, 62222.22, 124444.44], rtol=1e-7)
    assert_allclose(perch, [96153.85, 27083.33, 23859.13, 47718.25], rtol=2e-7)
    assert result["unfished_stocks"]["xR"]["single_stock"]["stock_at_msy"] == pytest.approx(1e5)
    # With spillover, the catch is the stock's own surplus plus all that the reserve exports.
    assert result["fleets"]["tilapia"]["whole_model"]["msy"] == pytest.approx(0.4**2 * 6e5 / 3.2 + 1e5, rel=1e-4)
    assert "whole model" in (text := cli("yields reserve phi=0.9 c1=3000")[1]) and "needs that c/p < q*k" in text


def test_whole_model_agrees_with_the_formulas_when_there_is_one_stock():
    result = ff.yields(SCHAEFER, {"r": [0.4, 0.8]})
    assert_allclose(result.trawl_whole_model_msy, result.r * 6e5 / 4, rtol=1e-10)
    for point in ("effort_at_msy", "effort_at_mey", "stock_at_msy"):
        assert_allclose(result[f"trawl_whole_model_{point}"], result[f"trawl_single_stock_{point}"], rtol=1e-6)


def test_joint_yield_of_three_species_against_scipy():
    interaction = np.array([[-0.0125, -0.04, 0.005], [0.04, -0.07, 0.005], [-0.005, -0.005, -0.01]])

    def fishing(x):
        return [0.99, 0.8, 0.7] + interaction @ x

    best = minimize(
        lambda x: -x @ fishing(x),
        [20, 20, 20],
        bounds=[(0, None)] * 3,
        constraints={"type": "ineq", "fun": fishing},
        tol=1e-13,
    )
    joint = ff.yields("three-species")["all_fleets"]["whole_model"]
    assert joint["msy"] == pytest.approx(-best.fun, rel=1e-7)
    assert joint["mey"] == pytest.approx(ff.optimize("three-species", discount=0)["rent"], rel=1e-7)
