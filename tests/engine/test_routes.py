"""Whichever route a pilot chooses, the results must be those of closed forms, and the labels those of the usual one."""

from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.stats import norm

import fastfish as ff
from fastfish._engine import execute
from fastfish._engine.graph import replicates
from fastfish._engine.pilot import fixed_step, random_runs, step_control
from fastfish_kernels.integrate import Route
from routes import NotPossible, along, at_two_fixed_steps, noting_plans, without_pilot
from systems import SYSTEMS

pytestmark = pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")
LABELS = ["status", "regime", "stability", "settles"]
PRAWN = {"E": "0:12:20", "sigma": "0:4:20", "m": "0.1:0.9:10"}


def model(t_end, parameters, **states):
    states = {name: {"rate": state[0], "initial": state[1], **dict(*state[2:])} for name, state in states.items()}
    return ff.Model.from_dict({"t_end": t_end, "parameters": parameters, "states": states})


@pytest.fixture
def eager_pilot(monkeypatch):
    """Even a small sweep is worth every route. Yields the plans that the pilot has made."""
    for module in (step_control, fixed_step):
        monkeypatch.setattr(module, "LEAST_RUNS", 1)
        monkeypatch.setattr(module, "COMPILING", 0)
    monkeypatch.setattr(random_runs, "_LEAST_STEPS", 1)
    monkeypatch.setattr(random_runs, "_LEAST_MULTIPLE", 0)
    with noting_plans() as plans:
        yield plans


def forcing(**route):
    return mock.patch.object(execute, "piloted", lambda plan, workers=None: plan.with_route(Route(**route)))


def sampling_with(**changes):
    def piloted(plan, workers=None):
        return replace(plan, request=replace(plan.request, sampling=replace(plan.request.sampling, **changes)))

    return mock.patch.object(execute, "piloted", piloted)


def test_a_large_sweep_takes_the_common_path_and_no_result_depends_on_chunks_or_workers(eager_pilot):
    got = ff.sweep("prawn", PRAWN, workers=1, chunk_size=4000)
    assert eager_pilot[0].request.settings.route.common_steps
    xr.testing.assert_identical(got, ff.sweep("prawn", PRAWN, workers=2, chunk_size=331))
    assert [len(plan.chunks) for plan in eager_pilot] == [1, 20]
    with without_pilot():
        usual = ff.sweep("prawn", PRAWN)
    xr.testing.assert_equal(got[[*LABELS, "accuracy"]], usual[[*LABELS, "accuracy"]])
    values = ["x1_eq", "x2_eq", "x3_eq", "catch_eq", "leading_eigenvalue", "leading_frequency"]
    xr.testing.assert_allclose(got[values], usual[values], rtol=1e-7, atol=1e-9)
    xr.testing.assert_allclose(got[["x1", "x2", "x3"]], usual[["x1", "x2", "x3"]], rtol=2e-4, atol=1e-5)


def test_a_small_sweep_takes_the_usual_route():
    with noting_plans() as plans:
        ff.sweep("prawn", {"E": "0:12:20"})
    assert plans[0].request.settings.route == Route()


def test_the_common_path_leaves_failures_and_odd_starts_as_the_usual_route_has_them():
    stock = model(30, {"r": 1, "K": 1, "quota": 0}, x=("r*x*(1 - x/K) - quota*K", "K/2"), spent=("sqrt(2 - r)", 0))
    values = {"K": [1e-30, 1, 1e30], "quota": [0, 0.1, 0.4], "r": [-40, 1, 3]}
    with along("single precision"):
        got = ff.sweep(stock, values)
    usual = ff.sweep(stock, values)
    assert set(usual.status.values.flat) == {0, 2, 4}
    xr.testing.assert_equal(got[[*LABELS, "accuracy"]], usual[[*LABELS, "accuracy"]])
    xr.testing.assert_allclose(got.t_stop, usual.t_stop, rtol=1e-4)
    # With a quota of 0.1, the stock settles at the larger root of x*(1 - x) = 0.1.
    np.testing.assert_allclose(got.x.sel(r=1, quota=0.1) / got.K, (1 + 0.6**0.5) / 2, rtol=1e-4)


def test_derivatives_and_saved_times_go_with_a_route():
    stock = model(8, {"r": 1}, x=("r*x*(1 - x)", 0.1))
    r = np.linspace(0.2, 2, 30)
    for times in (None, [2, 8]):
        with along("series"):
            got = ff.sweep(stock, {"r": r}, sensitivity="r", times=times)
        t = got.time if times else 8
        x = 1 / (1 + 9 * np.exp(-t * got.r))
        np.testing.assert_allclose(got.x, x, rtol=1e-3)
        np.testing.assert_allclose(got.d_x_d_r, t * x * (1 - x), rtol=1e-3, atol=1e-6)


def test_a_series_is_not_trusted_where_a_fast_state_makes_the_looser_run_the_better_one():
    system = SYSTEMS["oscillator with a fast follower"]
    with along("series"):
        got = ff.sweep(system.model(), {"a": np.linspace(3, 8, 200)}, keep=["x", "accuracy"])
    want = solve_ivp(lambda t, y: (y[1], -np.sin(y[0])), (0, 400), (1, 0), "DOP853", rtol=1e-12, atol=1e-12).y[0, -1]
    assert not got.accuracy.any()
    np.testing.assert_allclose(got.x, want, rtol=1e-3)


def test_a_looser_first_run_is_right_beside_a_watershed_and_at_any_scale():
    offsets = np.geomspace(1e-10, 0.5, 40)
    offsets = np.concatenate([-offsets, offsets])
    allee = model(400, {"K": 1, "d": 0}, x=("x*(x/K - 0.3)*(1 - x/K)", "0.3*K*(1 + d)"))
    with along("looser first run"):
        got = ff.sweep(allee, {"K": [1e-30, 1, 1e30], "d": offsets}, keep=["x", "accuracy"])
    assert not got.accuracy.any()
    np.testing.assert_allclose(got.x / got.K, np.broadcast_to(offsets > 0, got.x.shape), rtol=1e-4, atol=1e-7)


def test_runs_that_come_to_rest_take_two_fixed_steps_and_swinging_ones_do_not(eager_pilot):
    assert "fixed_steps" in ff.sweep("prawn", {"E": "0:5:40", "sigma": "0:4:40"}, keep="x1").attrs["shortcuts"]
    assert "shortcuts" not in ff.sweep("three-species", {"tau1": "0:1200:8", "tau2": "0:1500:8"}, keep="x").attrs


@pytest.mark.parametrize("count", [16, 64, 1024])
def test_two_fixed_steps_are_right_or_hand_over_beside_a_watershed_and_at_any_scale_or_speed(count):
    offsets = np.outer([-1, 1], np.geomspace(1e-10, 0.5, 30)).ravel()
    allee = model(400, {"K": 1, "d": 0, "r": 1}, x=("r*x*(x/K - 0.3)*(1 - x/K)", "0.3*K*(1 + d)"))
    with at_two_fixed_steps(count):
        got = ff.sweep(allee, {"K": [1e-30, 1, 1e30], "r": [1, 9, 300], "d": offsets}, keep=["x", "accuracy"])
    assert not got.accuracy.any()
    np.testing.assert_allclose(got.x / got.K, np.broadcast_to(offsets > 0, got.x.shape), rtol=1e-4, atol=1e-7)


def test_two_fixed_steps_are_right_on_the_way_to_rest():
    stock = model(8, {"r": 1}, x=("r*x*(1 - x)", 1e-3))
    with at_two_fixed_steps(64):
        got = ff.sweep(stock, {"r": np.geomspace(0.01, 100, 400)}, keep="x").x
    np.testing.assert_allclose(got, 1 / (1 + 999 * np.exp(-8 * got.r)), rtol=1e-4)


@pytest.mark.parametrize(("rest", "depth"), [(1, 20), (0, 110)])
def test_two_fixed_steps_do_not_stand_still_at_a_state_that_turns_unstable(rest, depth):
    """The distance from rest falls by exp(-depth), and is back at its start by the end."""
    signed = {"signed": True}
    turning = model(100, {"c": rest, "k": depth / 1250}, x=("k*m*(x - c)", "c + 0.1", signed), m=("1", -50, signed))
    with at_two_fixed_steps(1000):
        got = ff.sweep(turning, keep=["x", "accuracy"])
    assert got.accuracy == 1 or got.x == pytest.approx(rest + 0.1, rel=1e-3)
    with without_pilot():
        xr.testing.assert_equal(got, ff.sweep(turning, keep=["x", "accuracy"]))


def test_seasons_never_take_two_fixed_steps():
    with at_two_fixed_steps(64), pytest.raises(NotPossible):
        ff.sweep(model(8, {"w": 1}, x=("x*(1 + sin(w*t) - x)", 1)), {"w": [1, 2]})


def test_labels_alone_are_those_of_the_full_sweep(eager_pilot):
    keep = ["regime", "stability", "settles", "x1_eq"]
    got = ff.sweep("prawn", PRAWN, keep=keep)
    assert got.attrs["shortcuts"] == "rough_ends"
    xr.testing.assert_identical(got, ff.sweep("prawn", PRAWN, keep=keep, workers=2, chunk_size=331))
    full = ff.sweep("prawn", PRAWN)
    assert "rough_ends" not in full.attrs.get("shortcuts", "")
    xr.testing.assert_equal(got[LABELS], full[LABELS])
    xr.testing.assert_allclose(got.x1_eq, full.x1_eq, rtol=1e-9)


@pytest.mark.parametrize("options", [{"keep": ["regime", "x1"]}, {"keep": "regime", "accuracy": 1e-4}])
def test_ends_are_not_rough_if_they_are_kept_or_an_accuracy_is_asked_for(eager_pilot, options):
    assert "rough_ends" not in ff.sweep("prawn", PRAWN, **options).attrs.get("shortcuts", "")


def test_labels_alone_are_right_on_both_sides_of_a_watershed():
    offsets = np.geomspace(1e-11, 0.1, 60)
    offsets = np.concatenate([-offsets, offsets])
    allee = model(200, {"A": 0.3, "d": 0}, x=("x*(x - A)*(1 - x)", "A*(1 + d)"))
    # The rivals are alike but for their units, so the one that starts ahead wins.
    rivals = model(200, {"d": 0}, x=("x*(1 - x - 0.6*y)", "0.01*(1 + d)"), y=("y*(1 - 0.3*y - 2*x)", "0.01/0.3"))
    with forcing(is_single=True, common_steps=2000, is_for_labels=True):
        for stocks, if_ahead, if_behind in ((allee, 1, 0), (rivals, 1, 2)):
            got = ff.sweep(stocks, {"d": offsets}, keep="regime").regime
            assert np.array_equal(got, np.where(offsets > 0, if_ahead, if_behind))


@pytest.mark.parametrize("t_end", [0.1, 2, 8, 30])
def test_labels_alone_are_those_of_the_full_sweep_when_the_future_is_decided_after_the_end(t_end):
    rivals = model(t_end, {"d": 0, "s": 1}, x=("x*(1 - x - 0.6*y)", "s*(1 + d)"), y=("y*(1 - 0.3*y - 2*x)", "s/0.3"))
    values = {"d": np.outer([-1, 1], np.geomspace(1e-9, 0.1, 20)).ravel(), "s": np.geomspace(1e-3, 10, 12)}
    with forcing(is_single=True, common_steps=2000, is_for_labels=True):
        got = ff.sweep(rivals, values, keep=LABELS)
    with forcing(is_single=True, common_steps=2000):
        xr.testing.assert_equal(got, ff.sweep(rivals, values)[list(got)])


def test_labels_alone_know_cycles_and_failures():
    cycling = model(
        60,
        {"K": 1, "cost": 0},
        x=("x*(1 - x/K) - x*y/(1 + x)", 1),
        y=("y*(x/(1 + x) - 0.5)", 1),
        fund=("sqrt(1 - cost*t)", 1),
    )
    values = {"K": [0.5, 2, 2.5, 4, 6], "cost": [0, 0.0166, 0.0167]}
    with forcing(is_single=True, common_steps=2000, is_for_labels=True):
        got = ff.sweep(cycling, values, keep=LABELS)
    # The predator needs K > 1, and the cycle begins at K = 3. The fund has no rate after 1/cost.
    assert got.regime.sel(cost=0).values.tolist() == [1, 3, 3, 3, 3]
    assert got.settles.sel(cost=0).values.tolist() == [1, 1, 1, 0, 0]
    assert got.status.values.tolist() == [[0, 0, 4]] * 5


def test_a_fixed_step_drops_logarithms_where_the_sample_allows(eager_pilot):
    got = ff.sweep("prawn", PRAWN, dt=0.2)
    assert "no_logarithms" in got.attrs["shortcuts"]
    xr.testing.assert_identical(got, ff.sweep("prawn", PRAWN, dt=0.2, workers=2, chunk_size=331))
    with without_pilot():
        want = ff.sweep("prawn", PRAWN)
    xr.testing.assert_allclose(got[["x1", "x2", "x3"]], want[["x1", "x2", "x3"]], rtol=1e-3, atol=1e-4)
    xr.testing.assert_equal(got[LABELS], want[LABELS])


def test_a_coarse_step_may_be_in_single_precision_though_its_runs_end_at_rest(eager_pilot):
    stock = model(60, {"r": 1}, x=("r*x*(1 - x)", 3))
    coarse, fine = (ff.sweep(stock, {"r": "1:2:30"}, dt=dt) for dt in (0.25, 0.01))
    assert "single_precision" in coarse.attrs["shortcuts"]
    np.testing.assert_allclose(coarse.x, 1, rtol=1e-6)
    np.testing.assert_allclose(fine.x, 1, rtol=1e-12)


def test_a_short_fixed_step_keeps_its_digits(eager_pilot):
    got = ff.sweep(model(5, {"r": 1}, x=("r*x*(1 - x)", 0.1)), {"r": "0.2:2:30"}, dt=0.01)
    np.testing.assert_allclose(got.x, 1 / (1 + 9 * np.exp(-5 * got.r)), rtol=1e-8)


@pytest.mark.parametrize("is_single", [False, True])
def test_a_run_that_needs_logarithms_or_doubles_gets_them_though_the_sample_did_not(is_single):
    # The stock falls by exp(-depth) and comes back to its start.
    diving = model(10, {"depth": 1}, x=("x*depth*0.08*(t - 5)", 1))
    values = {"depth": [0.1, 30, 200, 2000], "x_initial": [0, 1e-30, 1, 1e30]}
    with forcing(avoids_logarithms=True, is_single=is_single):
        got = ff.sweep(diving, values, dt=0.05, times=[5, 10], keep="x").x
    np.testing.assert_allclose(got.sel(time=10), got.x_initial.broadcast_like(got[0]), rtol=1e-4)
    np.testing.assert_allclose(got.sel(time=5), np.exp(-got.depth) * got.x_initial, rtol=1e-4)


def drifting(scale=1.0):
    """Geometric Brownian motion, with a limit at half its start, and the sum of the stock over time."""
    states = {"x": {"rate": "mu*x", "initial": "scale", "noise": "0.3*x"}, "total": {"rate": "x", "initial": 0}}
    parameters = {"mu": 0, "scale": scale}
    return ff.Model.from_dict(
        {"t_end": 5, "parameters": parameters, "states": states, "limits": {"low": "x < scale/2"}}
    )


def risk_of_halving(mu):
    drift = mu - 0.045
    level = np.log(0.5)
    spread = 0.3 * np.sqrt(5)
    mirrored = np.exp(2 * drift * level / 0.09) * norm.cdf((level + 5 * drift) / spread)
    return norm.cdf((level - 5 * drift) / spread) + mirrored


def test_random_runs_in_single_precision_meet_the_same_years(eager_pilot):
    options = {"values": {"mu": [-1, -0.2, 0, 0.2]}, "replicates": 4000, "dt": 1 / 64, "times": [1, 5]}
    got = ff.sweep(drifting(), **options)
    assert got.attrs["shortcuts"] == "single_precision"
    xr.testing.assert_identical(got, ff.sweep(drifting(), **options, workers=2, chunk_size=3))
    with without_pilot():
        usual = ff.sweep(drifting(), **options)
    assert not got.mean_x.equals(usual.mean_x)
    statistics = ["mean_x", "sd_x", "quantile_x", "mean_total"]
    xr.testing.assert_allclose(got[statistics], usual[statistics], rtol=3e-5)
    xr.testing.assert_allclose(got.low_risk, usual.low_risk, atol=1 / 4000)
    np.testing.assert_allclose(got.low_risk, risk_of_halving(got.mu), atol=0.025)


def test_stocks_beyond_the_range_of_singles_are_run_again():
    options = {"values": {"scale": [1e-30, 1, 1e30], "mu": [0, -20]}, "replicates": 500, "dt": 1 / 64}
    with sampling_with(in_single_precision=True):
        got = ff.sweep(drifting(), **options)
    usual = ff.sweep(drifting(), **options)
    xr.testing.assert_equal(got.sel(scale=[1e-30, 1e30]), usual.sel(scale=[1e-30, 1e30]))
    xr.testing.assert_equal(got.sel(mu=-20), usual.sel(mu=-20))


GROUNDFISH = Path(__file__).parents[2] / "examples" / "groundfish.toml"


def test_a_yearly_model_in_single_precision_meets_the_same_years_however_its_runs_are_cut(eager_pilot, monkeypatch):
    options = {"values": {"target": [0.1, 0.4], "trigger": [0, 0.5]}, "replicates": 100, "times": [1, 20, 50]}
    got = ff.sweep(GROUNDFISH, **options)
    assert got.attrs["shortcuts"] == "single_precision"
    with without_pilot():
        usual = ff.sweep(GROUNDFISH, **options)
    assert not got.mean_ssb.equals(usual.mean_ssb)
    xr.testing.assert_allclose(got, usual, rtol=1e-4, atol=1e-6)
    monkeypatch.setattr(replicates, "_SAVED_AT_ONCE", 1)
    xr.testing.assert_identical(got, ff.sweep(GROUNDFISH, **options, workers=2, chunk_size=3))


def test_a_root_from_the_last_step_is_given_up_for_an_end_of_its_range_and_found_again():
    toml = {
        "time_step": 1,
        "t_end": 12,
        "states": {"B": {"initial": 1, "next": "lognormal_factor(0.8)"}, "sum": {"initial": 1e9, "next": "sum + F"}},
        "outputs": {"F": {"solve": "B*(1 - exp(-F)) == 0.6", "min": 0.5, "max": 2}},
    }
    with sampling_with(in_single_precision=True):
        got = ff.sweep(ff.Model.from_dict(toml), replicates=1, times="0:12:13")
    want = -np.log(np.maximum(1 - 0.6 / got.mean_B.values, 1e-9))
    assert (want < 0.5).any() and (want > 2).any() and ((want > 0.5) & (want < 2)).sum() > 3
    np.testing.assert_allclose(got.mean_F, want.clip(0.5, 2), rtol=2e-5)
    np.testing.assert_allclose(got.mean_sum[1:] - 1e9, np.cumsum(want.clip(0.5, 2))[:-1], rtol=2e-5)


def test_a_yearly_stock_beyond_the_range_of_singles_is_run_again_and_one_that_runs_out_says_so():
    states = {"x": {"initial": "scale", "next": "x*exp(-dive*(5.5 - t))*lognormal_factor(0.1) - quota"}}
    stock = ff.Model.from_dict(
        {"time_step": 1, "t_end": 12, "parameters": {"scale": 1, "dive": 0, "quota": 0}, "states": states}
    )
    options = {
        "points": {"scale": [1e-50, 1e50, 1, 1], "dive": [0, 0, 10, 0], "quota": [0, 0, 0, 0.3]},
        "replicates": 64,
    }
    with sampling_with(in_single_precision=True):
        got = ff.sweep(stock, **options)
    xr.testing.assert_equal(got, ff.sweep(stock, **options))
    assert got.failed_share.values.tolist() == [0, 0, 0, 1]
    assert got.mean_x[2] == pytest.approx(1, abs=0.15)


def test_a_large_flow_with_noise_may_be_in_single_precision(monkeypatch):
    monkeypatch.setenv("_FASTFISH_EXECUTOR", "graph")
    options = {"values": {"mu": [-0.2, 0.2]}, "replicates": 2000, "dt": 1 / 32}
    with sampling_with(in_single_precision=True):
        got = ff.sweep(drifting(), **options)
    np.testing.assert_allclose(got.low_risk, risk_of_halving(got.mu), atol=0.04)
    usual = ff.sweep(drifting(), **options)
    assert not got.mean_x.equals(usual.mean_x)
    xr.testing.assert_allclose(got[["mean_x", "mean_total"]], usual[["mean_x", "mean_total"]], rtol=3e-5)


def test_single_precision_is_refused_where_the_sample_shows_a_difference(eager_pilot):
    # The stock is a small difference from a large number.
    states = {"x": {"rate": "1e7 - x", "initial": 1e7, "noise": 0.3}}
    offset = ff.Model.from_dict({"t_end": 5, "states": states, "limits": {"low": "x < 1e7 - 0.5"}})
    got = ff.sweep(offset, replicates=2000, dt=1 / 64)
    assert "shortcuts" not in got.attrs
    assert float(got.sd_x) == pytest.approx(0.3 / np.sqrt(2), rel=0.06)


def test_runs_stop_early_only_where_risks_alone_are_kept(eager_pilot):
    options = {"values": {"mu": [-2, -0.5, 0]}, "replicates": 1000, "dt": 1 / 64}
    got = ff.sweep(drifting(), **options, keep=["low_risk", "low_risk_error"])
    assert "early_stops" in got.attrs["shortcuts"]
    full = ff.sweep(drifting(), **options, keep=["low_risk", "low_risk_error", "low_share"])
    assert "early_stops" not in full.attrs["shortcuts"]
    xr.testing.assert_equal(got, full[list(got)])


def test_set_times_and_sums_are_kept_in_double_precision():
    states = {"x": {"rate": "0.2*x", "initial": 1, "noise": "0.2*x"}, "landed": {"rate": "0", "initial": 1e9}}
    events = {"harvest": {"every": 0.1, "set": {"x": "0.98*x", "landed": "landed + 0.02*x"}}}
    stock = ff.Model.from_dict({"t_start": 2000, "t_end": 2003, "states": states, "events": events})
    with sampling_with(in_single_precision=True):
        got = ff.sweep(stock, replicates=200, dt=1 / 64, keep=["mean_x", "mean_landed"])
    usual = ff.sweep(stock, replicates=200, dt=1 / 64, keep=["mean_x", "mean_landed"])
    assert float(got.mean_landed) - 1e9 == pytest.approx(float(usual.mean_landed) - 1e9, rel=1e-4)
    assert float(got.mean_x) == pytest.approx(float(usual.mean_x), rel=1e-5)
    assert got.mean_x != usual.mean_x


def test_an_interrupted_large_sweep_goes_on_along_the_same_route(eager_pilot, monkeypatch):
    def interrupt(self, done, total, what=None):
        if done > 1500:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(execute.Progress, "update", interrupt)
        ff.sweep("prawn", PRAWN, out="map.nc", workers=1)
    resumed = ff.sweep("prawn", PRAWN, out="map.nc", workers=2)
    xr.testing.assert_equal(resumed, ff.sweep("prawn", PRAWN, lazy=True).compute())
