import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfish as ff
from helpers import LOGISTIC, QUOTA, VAN_DER_POL, model, reference, victoria_end


def test_logistic_closed_form_over_time():
    result = ff.sweep(LOGISTIC, {"r": [0.5, 1]}, sensitivity="r,K,x_initial", times="0:8:5")
    decay = np.exp(-result.time * result.r)
    x = 10 / (1 + 9 * decay)
    assert_allclose(result.d_x_d_r, x**2 * 0.9 * decay * result.time, rtol=1e-4)
    assert_allclose(result.d_x_d_K, x**2 * (1 - decay) / 100, rtol=1e-4)
    assert_allclose(result.d_x_d_x_initial, x**2 * decay, rtol=1e-4)
    assert_allclose([result.d_x_eq_d_r, result.d_x_eq_d_K], [[0, 0], [1, 1]], atol=1e-12)


@pytest.mark.parametrize("point", [(0.5, 0.5, 0.2), (0.9, 0.1, 0.1), (0.3, 2.0, 0.5)])
def test_victoria_against_central_differences(point):
    values = dict(zip(["migration", "effort", "tax"], point))
    result = ff.sweep("victoria", values, sensitivity=list(values), t_end=30)
    states = ff.Model.load("victoria").states
    for name, value in values.items():
        high, low = (victoria_end(**{**values, name: value + h}, t_end=30) for h in (1e-6, -1e-6))
        assert_allclose([result[f"d_{state}_d_{name}"] for state in states], (high - low) / 2e-6, rtol=1e-4, atol=1e-2)


def test_equilibria_and_their_outputs_by_the_implicit_function_theorem():
    result = ff.sweep("victoria", {"effort": 0, "tax": [0.2, 0.9]}, sensitivity="tax,migration")
    assert_allclose(result.d_tilapia_eq_d_tax, [500 / (750 * 5e-6 * 0.8**2), 0], rtol=1e-10)
    assert_allclose(result.d_tilapia_reserve_eq_d_migration, -6e5 / 0.9, rtol=1e-10)
    assert result.d_tilapia_fleet_eq_d_migration[1] == 0
    near = ff.sweep("victoria", {"effort": 0, "tax": [0.2 - 1e-6, 0.2 + 1e-6]})
    assert_allclose(result.d_tax_revenue_eq_d_tax[0], near.tax_revenue_eq.diff("tax")[0] / 2e-6, rtol=1e-6)


def test_the_chain_rule_stops_at_a_parameter_that_is_set():
    derived = model({"x": ("-k*x", "K/2")}, outputs={"share": "x/K"}, K=4, k="K/8", t_end=1)
    free, held = ff.sweep(derived, sensitivity="K"), ff.sweep(derived, {"k": 0.5, "x_initial": 2}, sensitivity="K")
    assert_allclose([free.d_x_d_K, free.d_share_d_K], np.exp(-0.5) * np.array([0.25, -1 / 16]), rtol=1e-5)
    assert_allclose([held.d_x_d_K, held.d_share_d_K], [0, -np.exp(-0.5) / 8], rtol=1e-5)


def test_a_singular_jacobian_gives_a_missing_value():
    result = ff.sweep("reserve", {"phi": [0.5, 0.8]}, sensitivity="phi")
    assert np.isnan(result.d_xR_eq_d_phi).values.tolist() == [False, True]
    assert np.isnan(ff.sweep(QUOTA, {"H": 25}, sensitivity="H").d_x_eq_d_H)


def test_the_derivative_by_an_absent_start_is_right_or_missing(executor):
    """A logarithm cannot begin to move from zero, and written-out equations have no other form for such a state."""
    invader = model({"x": ("x*(r - x - y)", 0), "y": ("-y*x", 0.25)}, r=1, t_end=2)
    absent = ff.sweep(invader, sensitivity="x_initial,r")
    assert_allclose(absent.d_x_d_x_initial, np.exp(1.5) if executor else np.nan, rtol=1e-4)
    assert absent.d_x_d_r == 0 and not absent.status


@pytest.mark.parametrize(
    ("rate", "want"),
    [
        ("where(t < a, -x, 0)", -np.exp(-2.2)),
        ("where(x < a, x, 0.5*x)", 0.5 * np.exp(2.5) / np.sqrt(2.2)),
        ("-x*where(mod(t, 3) < a - 1, 1, 0)", -2 * np.exp(-2.4)),
        ("-x*where(mod(t, a) < 1, 1, 0)", 2 * np.exp(-2.6)),
    ],
)
def test_a_switch_that_moves_with_the_parameter(rate, want):
    assert_allclose(ff.sweep(model({"x": (rate, 1)}, a=2.2), t_end=5, sensitivity="a").d_x_d_a, want, rtol=1e-4)


def test_stiff_sensitivity():
    def end(mu):
        return reference(lambda t, s: [s[1], mu * (1 - s[0] ** 2) * s[1] - s[0]], [2, 0], 500, "Radau", rtol=1e-11)[0]

    result = ff.sweep(VAN_DER_POL, sensitivity="mu", t_end=500)
    assert_allclose(result.d_x_d_mu, (end(1000.1) - end(999.9)) / 0.2, rtol=1e-4)


def test_a_derivative_has_the_quotient_of_the_units():
    states = {"x": {"rate": "-k*x", "initial": 1, "units": "t"}}
    source = ff.Model.from_dict({"parameters": {"k": {"value": 1, "units": "1/year"}}, "states": states})
    assert ff.sweep(source, sensitivity="k").d_x_d_k.attrs["units"] == "(t)/(1/year)"
