"""Harvest rules with jumps and kinks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfish as ff
from helpers import ESCAPEMENT, model, toml, words


@pytest.mark.parametrize("options", [{}, {"method": "dop853"}, {"dt": 1e-4, "t_end": 20}])
def test_a_run_that_slides_has_the_blended_catch(options):
    result = ff.sweep(ESCAPEMENT, {"L": [0.5, 0.7]}, **options)
    for suffix, rtol in (("", 2e-4), ("_eq", 1e-10)):
        assert_allclose([result["x" + suffix], result["catch" + suffix]], [[0.5, 0.7], [0.25, 0.21]], rtol=rtol)
    assert words(result.stability) == ["stable"] * 2 and words(result.settles) == ["yes"] * 2


def test_derivatives_on_a_threshold():
    result = ff.sweep(ESCAPEMENT, {"L": 0.7}, sensitivity="L,quota")
    for suffix in ("", "_eq"):
        got = [result[f"d_{name}{suffix}_d_{p}"] for p in ("L", "quota") for name in ("x", "catch")]
        assert_allclose(got, [1, -0.4, 0, 0], atol=1e-4)


def test_the_blend_is_of_whole_outputs():
    squared = model({"x": ("x*(1 - x) - h", 1)}, outputs={"h": "where(x > 0.5, 0.4, 0)", "cost": "h^2"})
    assert ff.sweep(squared).cost_eq == pytest.approx(0.25 / 0.4 * 0.16)


@pytest.mark.parametrize("top", [80, 60.01])
def test_a_window_catches_the_stock_at_its_lower_edge(top):
    window = model({"x": ("x*(1 - x/100) - where(60 < x < top, quota, 0)", 10)}, quota=30, top=top)
    result = ff.sweep(window, {"quota": [10, 30]})
    assert_allclose([result.x, result.x_eq], [[100, 60]] * 2, rtol=1e-4)


def test_stability_along_a_threshold():
    """With x held at L, y is logistic with the rate 0.3 + L."""
    pair = model({"x": ("x*(1 - x - y) - where(x > L, 1, 0)", 0.9), "y": ("y*(0.3 + x - 2*y)", 0.5)}, L=0.3)
    result = ff.sweep(pair, all_equilibria=True)
    assert_allclose([result.x_eq, result.y_eq, result.leading_eigenvalue], [0.3, 0.3, -0.6], rtol=1e-9)
    assert (result.n_equilibria, result.n_stable) == (4, 1)


def test_a_dead_band_stops_each_run_at_its_own_place():
    band = model({"x": ("where(x < 0.4, 1, 0) - where(x > 0.9, x, 0)", 1)})
    assert_allclose(ff.sweep(band, {"x_initial": [0.1, 0.5, 0.7, 2]}).x_eq, [0.4, 0.5, 0.7, 0.9], rtol=2e-4)


def test_a_branch_that_vanishes_on_a_threshold_is_a_fold():
    found = ff.bifurcations(ESCAPEMENT, {"L": 0.3, "quota": (0, 0.4)})
    assert [entry["kind"] for entry in found] == ["fold", "fold"]
    assert_allclose([[e["value"], e["state"]["x"]] for e in found], [[0.21, 0.3], [0.25, 0.5]], rtol=1e-7)
    assert ff.bifurcations(ESCAPEMENT, {"L": 0.7, "quota": (0, 0.4)}) == []


def test_a_bifurcation_on_a_threshold():
    pair = model({"x": ("x*(1 - x - y) - where(x > L, 1, 0)", 0.9), "y": ("y*(x - 0.2 - y)", 0.5)}, L=0.3)
    (found,) = ff.bifurcations(pair, {"L": (0.1, 0.5)})
    assert found["kind"] == "transcritical" and np.isclose(found["value"], 0.2, rtol=1e-7)


def test_a_threshold_that_runs_leave_is_unstable():
    found = ff.equilibria(model({"x": ("where(x > 0.5, 1, 0.2) - x", 1)}))
    assert [(e["state"]["x"], e["stability"]) for e in found] == [(1, "stable"), (0.2, "stable"), (0.5, "unstable")]


LARGE = """
    t_end = 20
    indices.patch = 210
    parameters = {{ quota = 10, top = {top} }}
    states."x[patch]".rate = "x[patch]*(1 - x[patch]/100) - where(60 < x[patch] < top, quota, 0)"
    states."x[patch]".initial = 10
"""


@pytest.mark.parametrize("top", [60.01, 200])
def test_a_flow_that_is_too_large_to_slide_says_so(top):
    """With the larger quota the stock is caught at 60, even by a window that any usual step would leap."""
    with pytest.warns(ff.FastfishWarning, match="cannot be very stiff or slide along a threshold"):
        result = ff.sweep(toml(LARGE.format(top=top)), {"quota": [10, 30]})
    assert words(result.status) == ["ok", "step_limit"] and words(result.settles) == ["yes", "undecided"]
    assert_allclose(result.x_eq[0], 100 if top < 100 else 50 + np.sqrt(1500), rtol=1e-8)
    with pytest.raises(ff.InputError, match="too large to be written out.*some may lie on a where"):
        ff.equilibria(toml(LARGE.format(top=top)))


def test_a_run_that_slides_only_after_its_end_is_undecided_if_the_flow_is_too_large():
    result = ff.sweep(toml(LARGE.format(top=200)), {"quota": 30}, t_end=0.5)
    assert words(result.status) == "ok" and words(result.settles) == "undecided"
