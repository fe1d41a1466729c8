import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastfish as ff
from helpers import (
    BUDWORM,
    DATA,
    LOGISTIC,
    LORENZ,
    PREDATOR,
    PREDATOR_HOPF,
    QUOTA,
    VAN_DER_POL,
    model,
    prawn_rates,
    reference,
    words,
)


@pytest.mark.parametrize("t_end", [0.01, 3, 20])
def test_runs_far_from_their_equilibrium_get_the_right_one(t_end):
    table = pd.read_csv(DATA / "victoria.csv")
    result = ff.sweep("victoria", points=table[["migration", "effort", "tax"]], t_end=t_end)
    assert result.regime.values.tolist() == table.regime.tolist()
    assert_allclose(result.perch_fleet_eq, table.perch_fleet_eq, rtol=1e-6)


def test_open_access_against_the_closed_form():
    phi = np.array([0.4, 0.5, 0.7, 0.8, 0.9])
    result = ff.sweep("reserve-open-access", {"phi": phi})
    w1, w2, reserve = 500 / (750 * 5e-6), 500 / (700 * 1.2e-5), np.maximum(0.8 - phi, 0) * 6e5 / 0.9
    assert_allclose(result.xR_eq, reserve, rtol=1e-12)
    assert_allclose(
        result.E1_eq, (0.4 - 0.8 * w1 / 6e5 - 5e-6 * w2 / (6e4 + w1) + phi * reserve / w1) / 5e-6, rtol=1e-12
    )
    assert words(result.stability) == ["stable", "stable", "stable", "marginal", "stable"]
    assert result.regime.values.tolist() == [63, 63, 63, 51, 51]


def test_leading_eigenvalue_and_frequency():
    result = ff.sweep("three-species")
    assert_allclose(
        [result[f"{name}_eq"] for name in ("x", "y", "z", "E1", "E2", "E3")], [20, 20, 20, 20, 30, 10], rtol=1e-12
    )
    assert_allclose([result.leading_eigenvalue, result.leading_frequency], [-0.104149957, 4.836386568], rtol=1e-8)


@pytest.mark.parametrize("t_end", [0.01, 1, 70])
def test_the_basin_edge_of_prawn(t_end):
    result = ff.sweep("prawn", {"E": 2, "x3_initial": 90, "x1_initial": [0.5, 2.2812, 2.2817, 2.6, 50]}, t_end=t_end)
    assert_allclose(result.x1_eq, [0, 0, 22.369462, 22.369462, 22.369462], rtol=1e-7)


def test_bistable_starts_agree_with_long_scipy_runs():
    random = np.random.default_rng(0)
    points = {
        "E": random.uniform(0, 4, 40),
        "x1_initial": 10 ** random.uniform(-2, 2, 40),
        "x3_initial": random.uniform(1, 150, 40),
    }
    want = [
        reference(prawn_rates(E), [x1, 50, x3], 3000, "LSODA", rtol=1e-9, atol=1e-20)[0]
        for E, x1, x3 in zip(*points.values())
    ]
    assert_allclose(ff.sweep("prawn", points=points, t_end=0.5).x1_eq, want, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("t_end", [0.01, 100])
def test_one_stock_goes_to_the_first_root_in_its_direction(t_end):
    result = ff.sweep(BUDWORM, {"r": "0.3:0.62:33", "x_initial": "0.05:12:30"}, t_end=t_end)
    for r, row in zip(result.r.values, result.x_eq.values):
        roots = np.roots([-r / 10, r, -r / 10 - 1, r])
        roots = np.sort(roots[np.abs(roots.imag) < 1e-9].real)
        assert_allclose(row, np.where(result.x_initial < roots[len(roots) // 2], roots[0], roots[-1]), rtol=1e-9)


def test_a_cycle_gets_the_unstable_equilibrium_inside_it():
    result = ff.sweep(PREDATOR, {"K": "0.3:40:120"})
    inner = result.where(result.K > 2 / 3, drop=True)
    assert_allclose(inner.R_eq, 2 / 3, rtol=1e-10)
    assert words(result.stability) == np.where(result.K > PREDATOR_HOPF, "unstable", "stable").tolist()
    assert result.regime.values.tolist() == np.where(result.K > 2 / 3, 3, 1).tolist()
    circled = ff.sweep(VAN_DER_POL, {"mu": [0.1, 1, 10, 1000]})
    assert set(words(circled.stability)) == {"unstable"} and not circled.x_eq.any()


def test_lorenz():
    result = ff.sweep(LORENZ, {"rho": [0.5, 10, 28, 100]})
    assert words(result.stability) == ["stable", "stable", "unstable", "unstable"]
    assert_allclose(result.z_eq, [0, 9, 27, 99], rtol=1e-10)


def test_centres_are_marginal_and_totals_are_not():
    centre = ff.sweep(model({"x": ("x*(1 - y)", 3), "y": ("y*(x - 2)", 1)}))
    assert words(centre.stability) == "marginal"
    assert_allclose([centre.x_eq, centre.y_eq], [2, 1], rtol=1e-12)
    exchange = ff.sweep(model({"a": ("b - 2*a", 3), "b": ("2*a - b", 0)}), t_end=0.1)
    assert words(exchange.stability) == "stable"
    assert_allclose([exchange.a_eq, exchange.b_eq], [1, 2], rtol=1e-6)
    frozen = ff.sweep("three-species", {"phi1": 0, "phi2": 0, "phi3": 0})
    assert words(frozen.stability) == "stable"
    assert_allclose(frozen.E2_eq, 10)


def test_a_start_on_an_unstable_equilibrium_stays_there():
    assert words(ff.sweep(LOGISTIC, {"x_initial": 0}).stability) == "unstable"
    allee = ff.sweep(model({"x": ("x*(x/A - 1)*(1 - x/100)", 1)}, A=30), {"x_initial": [29.9, 30, 30.1]})
    assert_allclose(allee.x_eq, [0, 30, 100])
    absent = ff.sweep("victoria", {"tilapia_fleet_initial": 0})
    assert absent.tilapia_fleet_eq == 0 and words(absent.stability) == "unstable"


def test_no_equilibrium_is_reported_as_none():
    doomed = ff.sweep(QUOTA, {"H": [20, 26], "x_initial": [20, 90]}, t_end=0.1)
    assert words(doomed.stability) == [["none", "stable"], ["none", "none"]]
    for rate in ("0.01*x", "1 + 0*x + 1/x", "x*(x - 0.5)/(1 + x^2)"):
        result = ff.sweep(model({"x": (rate, 1)}))
        assert words(result.stability) == "none" and np.isnan(result.x_eq) and result.regime < 0


def test_units_of_the_states_do_not_matter():
    scaled = model({"x": ("x*(1 - x/K - y*K)", "K/3"), "y": ("y*(x/K - 0.5)", "0.1/K")}, K=1)
    result = ff.sweep(scaled, {"K": "1e-15:1e15:7:log"})
    assert_allclose([result.x_eq / result.K, result.y_eq * result.K], 0.5, rtol=1e-12)


def test_forty_patches():
    n = 40
    rates = {
        f"x{i}": (f"x{i}*(1 - x{i}/10 - E) + 0.1*(x{(i - 1) % n} + x{(i + 1) % n} - 2*x{i})", i % 3) for i in range(n)
    }
    result = ff.sweep(model(rates, E=0), {"E": [0.25, 1.5]})
    assert_allclose([result.x0_eq, result.x39_eq], [[7.5, 0]] * 2)
    assert_allclose(result.leading_eigenvalue, [-0.75, -0.5])
    assert result.regime.values.tolist() == [2**31 - 1, 0] and result.regime_2.values.tolist() == [2**9 - 1, 0]
