"""Conditions on time have one value at each instant and on each stretch, in every kind of run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calendars
import fastfish as ff
from helpers import assert_share, toml, words

pytestmark = pytest.mark.filterwarnings("error::fastfish.FastfishWarning")

CLOCK = toml("""
    t_end = 10
    states.x = { rate = "0", initial = 1, noise = "0.1*x" }
    states.after.initial = 0
    states.spring.initial = 0
    states.autumn.initial = 0
    states.winter.initial = 0
    states.once.initial = 0
    events.a = { when = "t > 3.3", set = { after = "after + 1" } }
    events.b = { when = "0.25 < mod(t, 1) < 0.5", set = { spring = "spring + 1" } }
    events.c = { when = "mod(t, 1) >= 0.75", set = { autumn = "autumn + 1" } }
    events.d = { when = "mod(t, 1) >= 0.9", set = { winter = "winter + 1" } }
    events.e = { when = "t == 5", set = { once = "once + 1" } }
    limits.brief = "5 < t < 5.01 and x > 0"
""")
WITH_AND_WITHOUT_NOISE = pytest.mark.parametrize("replicates", [None, 0])


@pytest.mark.parametrize("seed", range(6))
def test_random_calendars_against_exact_fractions(seed):
    calendars.check(seed)


def test_a_closure_saves_a_noisy_stock():
    closure = toml("""
        t_end = 20
        states.x = { rate = "0.5*x*(1 - x) - F*x", initial = 0.5, noise = "0.1*x" }
        states.F.initial = 0.6
        events.closure = { when = "t > 2", set = { F = 0 } }
        limits.collapse = "x < 0.1"
    """)
    result = ff.simulate(closure, replicates=2000, times=[20])
    assert result.collapse_risk == 0 and result.mean_x.item() == pytest.approx(1 - 0.1**2 / (2 * 0.5), abs=0.008)


@WITH_AND_WITHOUT_NOISE
@pytest.mark.parametrize("times", [[9.95], [5, 9.95]])
def test_each_condition_fires_as_often_as_it_turns_true(replicates, times, executor):
    end = ff.simulate(CLOCK, times=times, replicates=replicates).isel(time=-1)
    assert end[["after", "spring", "autumn", "winter", "once"]].to_array().values.tolist() == [1, 10, 10, 10, 1]
    # A graph locates a time to its tolerance, and under noise to the end of the step.
    assert 5 <= end.brief_time <= (5 if not executor else 5 + 1e-7 if replicates == 0 else 5.01)


@WITH_AND_WITHOUT_NOISE
def test_a_strict_condition_fires_after_the_values_of_its_instant_are_saved(replicates):
    result = ff.simulate(CLOCK, times=[0.75, 3.3, 3.3 + 1e-9, 5], replicates=replicates)
    assert result[["autumn", "after", "once"]].to_array().values.tolist() == [[1, 3, 3, 5], [0, 0, 1, 1], [0, 0, 0, 1]]


def test_a_season_of_four_months_has_four_harvests():
    monthly = toml("""
        t_start = 2000
        states.x.initial = 1000
        events.month = { every = "1/12", set = { x = "x*where(mod(t, 1) < 4/12, 0.9, 1)" } }
    """)
    result = ff.simulate(monthly, times=[2010])
    assert_allclose(result.x, 1000 * 0.9**40, rtol=1e-12)
    assert words(result.accuracy) == "met"


@pytest.mark.parametrize(("options", "tolerance"), [({"replicates": 0}, 1e-6), ({}, 1e-4)])
def test_equality_means_reaching_a_value_and_not_jumping_over_it(options, tolerance):
    restock = toml("""
        t_end = 10
        states.x = { rate = "-0.3*x", initial = 100, noise = "1e-9*x" }
        states.n.initial = 0
        states.y = { rate = 1, initial = 0, signed = true }
        events.restock = { when = "x == 50", set = { x = "x + 20", n = "n + 1" } }
        events.leap = { at = 1, set = { y = "y + 100" } }
        limits = { hit = "x == 60", leapt = "y == 50", rises = "y == 103" }
    """)
    result, first, period = ff.simulate(restock, times=[10], **options), np.log(2) / 0.3, np.log(1.4) / 0.3
    assert result.n == 7 and np.isnan(result.leapt_time)
    assert_allclose(result.x, 70 * np.exp(-0.3 * (10 - first - 6 * period)), rtol=tolerance)
    assert_allclose(
        [result.hit_time, result.rises_time], [np.log(100 / 60) / 0.3, 3], atol=result.attrs.get("dt", 1e-5)
    )


def test_a_state_in_logarithms_that_starts_on_a_level_or_is_set_to_it_is_on_it():
    logged = toml("""
        t_end = 3
        parameters.L = 100
        states = { x = { rate = "x*y", initial = "L" }, y = { rate = "1 - y", initial = 1 } }
        events.cut = { every = 1, set = { x = "L" } }
        limits = { on = "x == L", below = "x < L" }
    """)
    result = ff.sweep(logged, {"L": "10:400:40"}, keep="on_time,below_time")
    assert (result.on_time == 0).all() and result.below_time.isnull().all()


def test_limits_at_instants():
    census = toml("""
        t_end = 10
        states.x = { rate = "0", initial = 1, noise = "0.2*x" }
        limits = { final = "t >= 10 and x < 0.5", year5 = "t == 5 and x < 0.5", census = "mod(t, 1) == 0 and x < 0.5" }
    """)
    result = ff.simulate(census, replicates=20_000, times=[10])
    for risk, t in ((result.final_risk, 10), (result.year5_risk, 5)):
        assert_share(risk, stats.norm.cdf(np.log(0.5), -0.02 * t, 0.2 * np.sqrt(t)), 20_000)
    walks = np.random.default_rng(0).normal(-0.02, 0.2, (1_000_000, 10)).cumsum(axis=1)
    assert_share(result.census_risk, (walks.min(axis=1) < np.log(0.5)).mean(), 20_000)


@WITH_AND_WITHOUT_NOISE
def test_a_limit_at_an_instant_reads_the_values_after_its_events(replicates):
    stocked = toml("""
        t_end = 3
        states.x = { rate = "-x", initial = 1, noise = "1e-9*x" }
        events.stocking = { every = 1, set = { x = 1 } }
        limits = { census = "mod(t, 1) == 0 and x < 0.5", full = "t == 2 and x > 0.9", ever = "x < 0.37" }
    """)
    result = ff.simulate(stocked, times=[3], replicates=replicates)
    assert_allclose([result.census_time, result.full_time, result.ever_time], [np.nan, 2, -np.log(0.37)], rtol=0.01)


def test_each_draw_has_its_own_instants():
    spill = toml("""
        parameters.T = 10
        states.x = { rate = "-where(T < t < T + 0.01, 100, 0)*x", initial = 1, noise = "1e-4*x" }
        states.n.initial = 0
        events.count = { every = "T", set = { n = "n + 1" } }
        limits.low = "x < 0.5"
    """)
    draws = {"T": [10.3, 31.7, 55.1, 80.3]}
    result = ff.simulate(spill, draws=draws, times=[100], each_replicate=True)
    assert result.n.values.tolist() == [[9, 3, 1, 1]]
    assert_allclose(result.x, np.exp(-1), rtol=5e-3)
    assert_allclose(result.low_time, np.array(draws["T"]) + np.log(2) / 100, atol=5e-3)


@pytest.mark.parametrize("start", [0, 0.25, 0.6, 0.75])
def test_a_season_that_ends_with_the_run_is_a_cycle(start):
    season = toml("""
        t_end = 400
        parameters.start = 0
        states.x = { rate = "x*(1 - x) - where(mod(t - start, 1) < 0.25, 0, 0.4)*x", initial = 0.5 }
    """)
    result = ff.sweep(season, {"start": start}, attractor=True)
    assert (words(result.behaviour), result.period.item()) == ("cycle", pytest.approx(1))
    assert result.x_mean.item() == pytest.approx(1 - 0.75 * 0.4, rel=1e-5)


@pytest.mark.parametrize("sign", ["==", ">"])
def test_a_pulse_at_each_new_year_or_just_after_it_is_a_cycle(sign):
    pulse = f'events.e = {{ when = "mod(t, 1) {sign} 0", set = {{ x = "0.7*x" }} }}'
    result = ff.sweep(toml(f'states.x = {{ rate = "x*(1 - x)", initial = 0.5 }}\n{pulse}'), attractor=True)
    low = (0.7 - np.exp(-1)) / (1 - np.exp(-1))
    assert (words(result.behaviour), result.period.item()) == ("cycle", pytest.approx(1))
    assert_allclose(
        [result.x_min, result.x_max, result.x_eq], [low, low / 0.7, low if sign == "==" else low / 0.7], 1e-5
    )


@pytest.mark.parametrize("options", [{"replicates": 0}, {"replicates": 0, "dt": 0.3}, {"dt": 2**-7}])
@pytest.mark.parametrize(
    ("condition", "time_within"),
    [("t^3 > 8", 3), ("(t - 3)^2 < 1e-4", 0.02), ("abs(t - 2.5) < 0.001", 0.002), ("cos(2*pi*t) < 1", 5), ("exp(t) > 1", 5), ("exp(t/3) < 2", 3 * np.log(2)), ("cosh(t - 2) > 2", 5 - 2 * np.arccosh(2)), ("sin(t) < 1", 5), ("sin(40*pi*t) >= 0.5", 5 / 3), ("mod(t^2, 10) < 1", 1 + 11**0.5 - 10**0.5 + 21**0.5 - 20**0.5)],
)  # fmt: skip
def test_curved_conditions(options, condition, time_within, executor):
    options = {**options, "accuracy": 1e-7} if executor and "dt" not in options else options
    model = toml(f"""
        t_end = 5
        states.open = {{ rate = "where({condition}, 1, 0)", initial = 0 }}
        states.x = {{ initial = 1, noise = 0.1, signed = true }}
    """)
    assert_allclose(ff.simulate(model, times=[5], **options).open, time_within, atol=1e-6)


def test_a_root_of_the_time_left_is_not_evaluated_past_its_end():
    model = toml("""
        t_start = 1990.1
        t_end = 1993
        parameters.T = 1991
        states.x = { rate = "where(t < T, sqrt(T - t), sqrt(t - T))", initial = 0 }
    """)
    result = ff.sweep(model, {"T": "1990.2:1992.9:28"}, keep="x")
    assert_allclose(result.x, ((result["T"] - 1990.1) ** 1.5 + (1993 - result["T"]) ** 1.5) / 1.5, rtol=1e-3)


@pytest.mark.parametrize("options", [{"replicates": 0}, {"dt": 2**-9}])
@pytest.mark.parametrize("more", ["", " and x > 0"])
def test_a_timer_that_an_event_sets_does_not_drift(options, more, executor):
    timer = toml(f"""
        t_start = 1990
        t_end = 2011
        states = {{ last.initial = 1990, n.initial = 0, rung.initial = 0, x = {{ initial = 1, noise = "0.1*x" }} }}
        events.week = {{ when = "t >= last + 1/52{more}", set = {{ last = "t", n = "n + 1" }} }}
        events.between = {{ when = "t > last + 0.01{more}", set = {{ rung = "rung + 1" }} }}
    """)
    if executor == "graph" and "dt" in options:
        with pytest.warns(ff.FastfishWarning, match="'week' and 'between' can fire only at the end of a step"):
            assert ff.simulate(timer, times=[2010.001], **options).n == 20 * 512 / np.ceil(512 / 52)
        return
    result = ff.simulate(timer, times=[1991.001, 2010.001], **options)
    assert result.n.values.tolist() == result.rung.values.tolist() == [52, 1040]
    assert_allclose(result["last"], [1991, 2010], atol=1e-5)


def test_a_rate_that_reads_a_timer():
    timer = toml("""
        t_start = 1990
        states = { last.initial = 1990, closed = { rate = "where(t < last + 1/104, 1, 0)", initial = 0 } }
        events.week = { when = "t >= last + 1/52", set = { last = "t" } }
    """)
    assert_allclose(ff.simulate(timer, times=[1991, 2010]).closed, [0.5, 10], rtol=1e-8)


def test_derivatives_by_the_times_of_seasons_and_conditions():
    """The stock is fished at 1 for a share w of each year from s, and halved at each opening and at T."""
    fished = toml("""
        t_end = 3.4
        parameters = { s = 0.2, w = 0.3, T = 1.7, r = 0.5 }
        states.x = { rate = "(r - where(mod(t - s, 1) < w, 1, 0) - where(t > T, 0.25, 0))*x", initial = 1 }
        states.opened.initial = 0
        events.opening = { when = "mod(t - s, 1) < w", set = { x = "x/2", opened = "t" } }
        events.change = { when = "t > T", set = { x = "x/2" } }
        limits.late = "t > 2*T - 1"
    """)
    result = ff.simulate(fished, times=[3.4], sensitivity="s,w,T").squeeze()
    x = np.exp(0.5 * 3.4 - 3 * 0.3 - 0.2 - 0.25 * 1.7) / 2**5
    assert_allclose(
        result[["x", "d_x_d_s", "d_x_d_w", "d_x_d_T"]].to_array(), x * np.array([1, 1, -3, 0.25]), rtol=1e-5
    )
    assert_allclose([result.d_opened_d_s, result.d_opened_d_w, result.d_late_time_d_T], [1, 0, 2], atol=1e-9)
