from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf

import fastfish as ff
from helpers import (
    DATA,
    LOGISTIC,
    LORENZ,
    QUOTA,
    model,
    prawn_rates,
    reference,
    reserve_stock_rates,
    three_species_rates,
    victoria_end,
    words,
)
from routes import along

VICTORIA = ["tilapia", "perch", "tilapia_reserve", "perch_reserve", "tilapia_fleet", "perch_fleet", "npv"]


def ends(source, values=None, **options):
    loaded = ff.Model.load(source) if isinstance(source, str) else source
    result = ff.sweep(loaded, values, keep=loaded.states, **options)
    assert not result.status.any()
    return np.array([result[name].values for name in loaded.states])


@pytest.mark.parametrize(
    "route", [nullcontext, lambda: along("looser first run")], ids=["usual", "as in a large sweep"]
)
def test_every_reference_row_of_victoria(route):
    table = pd.read_csv(DATA / "victoria.csv")
    with route():
        result = ff.sweep("victoria", points=table[["migration", "effort", "tax"]])
    assert len(table) == 238 and not result.status.any()
    for names, tolerance in ((VICTORIA, 1e-3), ([f"{name}_eq" for name in VICTORIA[:6]], 1e-6)):
        for name in names:
            assert_allclose(result[name], table[name], rtol=tolerance, atol=100 * tolerance, err_msg=name)
    assert_allclose(result.leading_eigenvalue, table.leading_eigenvalue, rtol=1e-6)
    assert result.regime.values.tolist() == table.regime.tolist()
    assert set(words(result.stability)) == {"stable"}


def test_headline_grid_has_a_stable_equilibrium_at_every_point():
    grid = {"migration": "0:1:100", "effort": "0:3:100", "tax": "0:0.9:100"}
    result = ff.sweep("victoria", grid, keep="stability,leading_eigenvalue")
    assert not result.status.any()
    # At effort 1 and without spillover, fishing exactly cancels the growth of tilapia.
    assert not result.stability.drop_sel(effort=1.0).any()
    assert float(result.leading_eigenvalue.max(skipna=False)) < 1e-12


@pytest.mark.parametrize("options", [{"method": "dop853", "rtol": 1e-12}, {"rtol": 1e-11}])
def test_high_accuracy_on_a_boom_and_bust_point(options):
    point = {"migration": 0.9, "effort": 0.1, "tax": 0.1}
    assert_allclose(ends("victoria", point, **options), victoria_end(**point), rtol=1e-8, atol=1e-6)


def test_other_built_in_models_against_scipy():
    def open_access(t, s):
        fleets = [0.1 * (750 * 5e-6 * s[0] - 500), 0.12 * (700 * 1.2e-5 * s[1] - 500)]
        return [*reserve_stock_rates(s, *np.exp(np.minimum(s[4:], 50)), 0.5), *fleets]

    want = reference(open_access, [4e4] * 4 + [np.log(1.2), np.log(1.5)], 12)
    assert_allclose(ends("reserve-open-access", t_end=12), [*want[:4], *np.exp(want[4:])], rtol=1e-3)
    want = np.exp(reference(three_species_rates(), np.log([30, 30, 30, 10, 10, 10]), 20))
    assert_allclose(ends("three-species", t_end=20), want, rtol=1e-3)
    assert_allclose(ends("prawn", t_end=2), reference(prawn_rates(), [50, 50, 10], 2), rtol=1e-4)
    want = [462244.6186, 366974.4410, 200000, 166666.6667, 28728.98919, 90535.68290]
    assert_allclose(ends("reserve", t_end=200), want, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:with the fixed step")
@pytest.mark.parametrize(("method", "order", "dt"), [("rk4", 4, 0.02), ("rosenbrock", 4, 0.01), ("dop853", 8, 0.16)])
def test_order_of_convergence(method, order, dt):
    forced = model({"x": ("x*(1 + sin(3*t) - y) + 0.1", 2), "y": ("y*(x - 1)", 1)}, t_end=4)
    want = reference(
        lambda t, s: [s[0] * (1 + np.sin(3 * t) - s[1]) + 0.1, s[1] * (s[0] - 1)], [2, 1], 4, rtol=3e-14, atol=1e-15
    )
    coarse, fine = (np.abs(ends(forced, dt=h, method=method) - want).max() for h in (dt, dt / 2))
    assert np.log2(coarse / fine) == pytest.approx(order, rel=0.1)


@pytest.mark.filterwarnings("ignore:with the fixed step")
def test_fixed_step_is_classical_rk4():
    x, h = 1.0, 0.5

    def rate(x):
        return 0.5 * x * (1 - x / 10)

    for _ in range(16):
        k2 = rate(x + h / 2 * (k1 := rate(x)))
        k4 = rate(x + h * (k3 := rate(x + h / 2 * k2)))
        x += h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    assert_allclose(ends(LOGISTIC, dt=h), x, rtol=1e-14)


@pytest.mark.filterwarnings("ignore:.*points ended as")
def test_fixed_step_warns_only_when_it_is_too_long(recwarn):
    ff.sweep("victoria", {"tax": "0:0.9:20", "effort": "0:3:20"}, dt=0.005, t_end=30)
    assert not recwarn
    with pytest.warns(ff.FastfishWarning, match="disagree with step control"):
        ff.sweep("victoria", {"tax": "0:0.9:20", "effort": "0:3:20"}, dt=0.2, t_end=30)


def test_signed_states():
    def rates(t, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    assert_allclose(ends(LORENZ, t_end=3), reference(rates, [1, 1, 1], 3), rtol=1e-3)


@pytest.mark.parametrize("method", ["rk4", "dop853", "rosenbrock"])
@pytest.mark.parametrize(
    ("rate", "t_end", "want"),
    [
        ("x*2*sin(2*pi*t)", 30.5, np.exp(2 / np.pi)),
        ("x*where(mod(t, 1) < 0.01, -5, 0.02)", 100, np.exp(-5 + 0.02 * 99)),
        ("x*where(50 < t < 50.001, -700, 0)", 100, np.exp(-0.7)),
        ("x*where(sin(2*pi*t) > 0.99, -1, 0)", 50, np.exp(-50 * np.arccos(0.99) / np.pi)),
        ("-x*10*exp(-((t - 63)/0.05)^2)", 100, np.exp(-0.5 * np.sqrt(np.pi) * erf(1e3))),
        ("x*max(0, 1 - 100*abs(t - 70))", 100, np.exp(0.01)),
        ("where(x < 3, x, 0.5*x)", 4, 3 * np.exp(0.5 * (4 - np.log(3)))),
    ],
)
def test_seasons_pulses_and_switches_are_never_stepped_over(rate, t_end, want, method):
    assert_allclose(ends(model({"x": (rate, 1)}), t_end=t_end, method=method), want, rtol=2e-4)


def test_accumulators_are_held_to_the_tolerance_too():
    sums = model(
        {"x": ("x*(0*t - 2)", 1), "total": ("x", 0), "wave": ("cos(40*t)", 0), "late": ("where(t > 3, t, 0)", 0)}
    )
    assert_allclose(ends(sums, t_end=5), [np.exp(-10), (1 - np.exp(-10)) / 2, np.sin(200) / 40, 8], rtol=1e-4)


@pytest.mark.parametrize(
    "states",
    [
        {"x": ("x*(t - 50)", 1)},
        {"x": ("x*t - 50*x + entry", 1)},
        {"x": ("t*x - 10*(1 - exp(-5*x))", 1e-9)},
        {"x": ("(t - 50)*x + y - x", 1), "y": ("(t - 50)*y + x - y", 1)},
    ],
)
def test_a_state_that_falls_by_500_orders_of_magnitude_recovers(states):
    got = ends(model(states, entry=0), t_end=100)
    assert_allclose(got, states["x"][1], rtol=2e-3)


def test_a_signed_state_with_a_factor_recovers_with_its_sign():
    starts = [-2.0, 0.0, 3.0]
    assert_allclose(ends(model({"x": ("x*(t - 50)", 1)}, signed=True), {"x_initial": starts})[0], starts, rtol=1e-6)


def test_a_start_of_zero_stays_zero_even_where_the_formula_is_singular():
    gompertz = model({"x": ("x*(log(10/x) - y)", 0), "y": ("y*(1 - y^0.5 + x)", 0)})
    result = ff.sweep(gompertz, {"x_initial": [0, 1]})
    assert result.x.values[0] == 0 and not result.y.any()
    assert_allclose(result.x[1], 10, rtol=1e-4)


def test_a_chain_that_starts_empty():
    chain = model({"a": ("1 - a", 0), **{b: (f"{a} - {b}", 0) for a, b in zip("abcdef", "bcdefg")}}, t_end=3)
    want = reference(lambda t, s: np.append(1, s[:-1]) - s, np.zeros(7), 3)
    assert_allclose(ends(chain), want, rtol=1e-4)


def test_restocking_that_switches_on_after_a_collapse():
    stocked = model({"x": ("where(t > 90, 2, 0) - 8*x", 1)})
    assert_allclose(ends(stocked), 0.25, rtol=1e-4)


def test_stocking_an_empty_lake_beside_a_collapsed_one():
    lakes = model({"x": ("entry - 8*x", 1), "y": ("where(t > 90, s, 0) - y", 0)}, entry=0, s=1)
    stocking = np.linspace(0.1, 2, 20)
    assert_allclose(ends(lakes, {"s": stocking})[1], stocking * (1 - np.exp(-10)), rtol=1e-4)


def test_a_threshold_policy_slides_along_its_threshold():
    policy = model({"x": ("x*(1 - x/100) - where(x > 40, 50, 0)", 90), "caught": ("where(x > 40, 50, 0)", 0)})
    result = ff.simulate(policy, times=[0, 50, 100])
    assert_allclose(result.x[1:], 40, rtol=1e-4)
    assert_allclose(result.caught[2] - result.caught[1], 50 * 24, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"dt": 0.001}])
def test_a_quota_past_the_fold_depletes_the_stock_at_the_right_time(options):
    with pytest.warns(ff.FastfishWarning, match="1 of 2 points ended as depleted"):
        result = ff.sweep(QUOTA, {"H": [16, 34]}, **options)
    assert words(result.status) == ["ok", "depleted"] and words(result.stability) == ["stable", "none"]
    assert_allclose(result.x, [80, np.nan], rtol=1e-4)
    assert_allclose(result.t_stop, [100, 2 / 0.3 * np.arctan(50 / 30)], rtol=3e-4)


@pytest.mark.parametrize("rate", ["-sqrt(x)", "-where(x > 0, 1, 0)", "-x^0.3"])
def test_a_stock_that_reaches_zero_and_stays_is_not_depleted(rate):
    assert ends(model({"x": (rate, 1)}), t_end=10) == 0


@pytest.mark.parametrize(
    ("rate", "status", "t_stop"),
    [
        ("x^2", "diverged", 1),
        ("x^2*(1 + t)", "diverged", np.sqrt(3) - 1),
        ("exp(x)", "diverged", np.exp(-1)),
        ("x*(100 + t)", "diverged", None),
        ("100*x", "diverged", None),
        ("x*sqrt(2 - t)", "invalid", 2),
        ("log(x - 2)", "invalid", 0),
        ("-1/x", "depleted", 0.5),
    ],
)
def test_failures_are_named(rate, status, t_stop):
    with pytest.warns(ff.FastfishWarning, match=f"ended as {status}"):
        result = ff.sweep(model({"x": (rate, 1)}, outputs={"one": "1 + 0*x"}), t_end=10)
    assert words(result.status) == status and np.isnan(result.x) and np.isnan(result.one)
    assert float(result.t_stop) == pytest.approx(t_stop, abs=1e-4) if t_stop is not None else 6 < result.t_stop < 7.2


def test_step_limit():
    with pytest.warns(ff.FastfishWarning, match="step_limit"):
        result = ff.sweep(LORENZ, {"rho": [0.5, 28]}, max_steps=1000)
    assert words(result.status) == ["ok", "step_limit"]


def test_one_bad_point_leaves_the_others_as_they_are():
    tricky = model({"x": ("a*x^2 - x + sqrt(b)", 2)}, a=0, b=1, t_end=5)
    with pytest.warns(ff.FastfishWarning):
        mixed = ff.sweep(tricky, {"a": [0, 0.1, 5], "b": [-1, 1, 2]})
    assert words(mixed.status)[2] == ["invalid", "diverged", "diverged"]
    alone = ff.sweep(tricky, {"a": [0, 0.1], "b": [1, 2]})
    assert alone.equals(mixed.sel(a=[0, 0.1], b=[1, 2]))


def test_time_series_against_the_closed_form_and_up_to_a_failure():
    for options in ({}, {"dt": 0.01}):
        result = ff.simulate(LOGISTIC, {"r": [0.5, 1.0]}, times="0:8:17", **options)
        assert result.x.dims == ("time", "r")
        assert_allclose(result.x, 10 / (1 + 9 * np.exp(-result.time * result.r)), rtol=2e-5)
    with pytest.warns(ff.FastfishWarning, match="depleted"):
        assert np.isnan(ff.simulate(QUOTA, {"H": 34}, times=[0, 6, 7, 8]).x).values.tolist() == [
            False,
            False,
            True,
            True,
        ]


def test_decay_from_a_tiny_start():
    assert_allclose(ff.sweep(model({"x": ("-x", 1e-200)}, t_end=10)).x, 1e-200 * np.exp(-10), rtol=1e-4)


def test_a_step_over_a_kink_is_taken_again():
    ramp = model({"x": ("1 + 0*x", 1), "area": ("1 + max(0, x - a)", 0)}, a=1)
    corners = np.linspace(3, 95, 300)
    assert_allclose(ends(ramp, {"a": corners}, rtol=1e-6)[1], 100 + (101 - corners) ** 2 / 2, rtol=1e-5)


def test_the_longest_step_finds_a_narrow_bump_in_a_state():
    bump = model({"x": ("1 + 0*x", 1), "area": ("exp(-((x - 63)/0.05)^2)", 1)})
    assert_allclose(ends(bump, max_step=0.02)[1], 1 + 0.05 * np.sqrt(np.pi), rtol=1e-4)
