import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import fastfish as ff
from helpers import RICKER, logistic, reference, toml, words

PULSE = logistic('events.catch = { every = "T", set = { x = "(1 - p)*x" } }\noutputs.half = "x/2"')
THINNING = logistic("""
    states.landed.initial = 0
    events.thin = { when = "x > 800", set = { x = "400 + 1000*(p - 0.3)", landed = "landed + x - 400" } }
""", x=400)  # fmt: skip


def grown(x, t, r=0.8):
    return 1000 / (1 + (1000 / x - 1) * np.exp(-r * t))


def after_pulses(p, T=1.0, r=0.8):
    return np.maximum(1000 * ((1 - p) - np.exp(-r * T)) / (1 - np.exp(-r * T)), 0)


def counter(events, t_end=1):
    return toml(f"t_end = {t_end}\nparameters.a = 0.25\nstates.n.initial = 0\n{events}")


def test_a_yearly_share_has_its_repeating_state_and_floquet_exponent():
    result = ff.sweep(PULSE, {"p": [0.1, 0.3, 0.5, 0.6], "T": [0.5, 1]}).transpose("p", "T")
    p, T = result.p.values[:, None], result["T"].values
    persists, exponent = p < 1 - np.exp(-0.8 * T), -0.8 - np.log(1 - p) / T
    assert_allclose(result.x_eq, after_pulses(p, T), rtol=1e-6)
    assert_allclose(result.x_eq.sel(p=0.3, T=1), 455.210134, rtol=1e-7)
    assert_allclose(result.half_eq, result.x_eq / 2)
    assert_allclose(result.leading_eigenvalue, np.where(persists, exponent, -exponent), rtol=1e-5)
    assert (result.regime == persists).all() and set(np.ravel(words(result.settles))) == {"yes"}
    assert set(np.ravel(words(result.stability))) == {"stable"}


def test_a_value_at_an_event_is_the_one_after_it():
    result = ff.simulate(PULSE, times=[59.999999, 60])
    assert_allclose(result.x, [650.300191, 455.210134], rtol=1e-5)


def test_an_event_on_a_saved_time_up_to_rounding_fires_once():
    tenths = counter('events.e = { every = 0.1, set = { n = "n + 1" } }', 100)
    assert ff.simulate(tenths, times="0:100:1001").n.values.tolist() == list(range(1001))
    assert ff.simulate(tenths, times=[0.3, 0.6, 0.7]).n.values.tolist() == [3, 6, 7]


def test_events_of_one_time_go_in_order_and_a_set_reads_old_values():
    result = ff.sweep(
        counter("""
            states.m.initial = 5
            events.a = { every = 0.1, first = 0.3, set = { n = "where(t < 0.35, m, n)", m = "where(t < 0.35, n, m)" } }
            events.b = { at = [0.30000000000000004], set = { n = "2*n" } }
        """),
        keep="n,m",
    )
    assert (result.n, result.m) == (10, 0)


def test_lists_of_times_can_be_swept_and_fire_at_the_start():
    listed = counter('events.e = { at = [0.9, -1, 0, "a", 0.5, 7], set = { n = "n + 1" } }')
    result = ff.simulate(listed, {"a": [0.25, 0.75]}, times=[0, 0.25, 0.6, 1])
    assert result.n.values.T.tolist() == [[1, 2, 3, 4], [1, 1, 2, 4]]


def test_thinning_at_a_level_has_its_period_and_yield():
    result = ff.sweep(THINNING, t_end=100, attractor=True, accuracy=1e-6)
    period = np.log(6) / 0.8
    assert_allclose([result.x, result.landed], [grown(400, 100 % period), 400 * (100 // period)], rtol=1e-6)
    assert_allclose([result.period, result.x_min, result.x_max], [2.23969934, 400, 800], rtol=1e-5)
    assert (words(result.behaviour), words(result.settles), int(result.regime)) == ("cycle", "no", 1)


def test_a_run_that_an_event_keeps_from_a_nearby_equilibrium_does_not_settle():
    result = ff.sweep(logistic('events.e = { when = "x > 990", set = { x = 970 } }', x=980, t_end=1))
    assert words(result.settles) == "no"


def test_a_condition_fires_at_the_start_and_only_on_turning_true():
    wave = counter(
        'states.x = { rate = "cos(t)", initial = 0, signed = true }\nevents.e = { when = "x > -0.5", set = { n = "n + 1" } }',
        20,
    )
    assert ff.simulate(wave, times=[0, 5, 6, 20]).n.values.tolist() == [1, 1, 2, 4]


@pytest.mark.parametrize(
    "condition", ["abs(x - 5) < 1e-4", "(x - 5)^2 < 1e-8", "4.9999 < x < 5.0001", "sin(x*pi/10) > 0.9999999"]
)
def test_a_condition_that_holds_only_within_a_step_is_found(condition):
    text = f'states.x = {{ rate = 1, initial = 0 }}\nevents.e = {{ when = "{condition}", set = {{ n = "t" }} }}'
    assert_allclose(ff.sweep(counter(text, 20), keep="n").n, 5, rtol=1e-3)


def test_an_event_sets_off_one_before_it():
    chain = counter("""
        states.m.initial = 0
        events.a = { when = "m > 0", set = { n = "t" } }
        events.b = { at = 0.5, set = { m = 1 } }
    """)
    assert ff.sweep(chain, t_end=0.5, keep="n").n == 0.5


@pytest.mark.parametrize(
    "text",
    [
        'states.x = { rate = 1, initial = 0 }\nevents.e = { when = "x > 1", set = { x = 1 } }',
        """states.x = { rate = "v", initial = 1, signed = true }
        states.v = { rate = -10, initial = 0, signed = true }
        events.bounce = { when = "x < 0", set = { v = "-0.7*v" } }""",
        """states.x.initial = 0
        events.on = { when = "x < 0.5 and t > 1", set = { x = 1 } }
        events.off = { when = "x > 0.5", set = { x = 0 } }""",
    ],
)
def test_an_event_without_end_gets_a_status(text):
    with pytest.warns(ff.FastfishWarning, match="endless_event"):
        result = ff.sweep(toml(text), t_end=10)
    assert words(result.status) == "endless_event" and result.t_stop < 2.6 and np.isnan(result.x)


def test_derivatives_go_through_events_and_their_times():
    result = ff.sweep(PULSE, t_end=5.5, sensitivity="p,T,r", accuracy=1e-6)

    def end(p=0.3, T=1.0, r=0.8):
        x = 500
        for _ in range(5):
            x = (1 - p) * grown(x, T, r)
        return grown(x, 5.5 - 5 * T, r)

    for name, value in (("p", 0.3), ("T", 1), ("r", 0.8)):
        assert_allclose(
            result[f"d_x_d_{name}"], (end(**{name: value + 1e-6}) - end(**{name: value - 1e-6})) / 2e-6, 1e-6
        )
    assert_allclose(result.d_x_eq_d_p, -1000 / (1 - np.exp(-0.8)), rtol=1e-6)


def test_derivatives_go_through_conditions():
    def end(low=400.0, r=0.8):
        return grown(low, (10 - np.log(6) / r) % (np.log(4 * (1000 / low - 1)) / r), r)

    result = ff.sweep(THINNING, t_end=10, sensitivity="p,r", keep="d_x_d_p,d_x_d_r")
    assert_allclose(result.d_x_d_p, (end(400.001) - end(399.999)) / 2e-6, rtol=1e-4)
    assert_allclose(result.d_x_d_r, (end(r=0.800001) - end(r=0.799999)) / 2e-6, rtol=1e-4)


def test_events_on_states_in_logarithms_against_scipy():
    stocked = toml("""
        t_end = 10
        parameters.s = 0.5
        states.x = { rate = "x*(1 - y)", initial = 2 }
        states.y = { rate = "y*(x - 1)", initial = 0 }
        events.e = { every = 2, set = { x = "x/2", y = "y + s" } }
    """)

    def end(s):
        y = [2, 0]
        for _ in range(5):
            y = reference(lambda t, y: [y[0] * (1 - y[1]), y[1] * (y[0] - 1)], y, 2) * [0.5, 1] + [0, s]
        return y

    result = ff.sweep(stocked, sensitivity="s", keep="x,y,d_x_d_s", accuracy=1e-5)
    assert_allclose([result.x, result.y, result.d_x_d_s], [*end(0.5), (end(0.50001) - end(0.49999))[0] / 2e-5], 1e-4)


def test_rickers_map():
    with pytest.warns(ff.FastfishWarning, match="1 of 5 points missed"):
        result = ff.sweep(RICKER, {"r": [0.5, 1, 1.8, 2.3, 3]}, attractor=True)
    assert_allclose(result.x_eq, 1, rtol=1e-9)
    with np.errstate(divide="ignore"):
        assert_allclose(np.exp(result.leading_eigenvalue), abs(1 - result.r), atol=1e-7)
    assert words(result.stability) == ["stable"] * 3 + ["unstable"] * 2
    assert words(result.settles) == ["yes"] * 3 + ["no"] * 2 and (result.regime == 1).all()
    assert words(result.behaviour) == ["equilibrium"] * 3 + ["cycle", "chaos"] and result.period[3] == pytest.approx(2)
    low = brentq(lambda x: x * np.exp(2.3 * (1 - x)) - (2 - x), 0.1, 0.9)
    assert_allclose([result.x_min[3], result.x_max[3], result.x_mean[3]], [low, 2 - low, 1], rtol=1e-6)
    assert_allclose(result.lyapunov[3], np.log(abs((1 - 2.3 * low) * (1 - 2.3 * (2 - low)))) / 2, rtol=1e-5)


def test_a_map_survives_a_plunge_past_the_smallest_double():
    plunge = ff.simulate(RICKER, {"r": 9, "x_initial": 100}, times=[1, 99], accuracy=0.01)
    logarithm = np.log(100)
    for _ in range(99):
        logarithm += 9 * (1 - np.exp(logarithm))
    assert_allclose(plunge.x, [0, np.exp(logarithm)], rtol=1e-9)


def test_bifurcations_of_maps():
    found = ff.bifurcations(RICKER, {"r": (-0.5, 3)}, plot="map.png")
    assert [(e["kind"], round(e["value"], 7), round(e["state"]["x"], 7)) for e in found[-1:]] == [
        ("period_doubling", 2, 1)
    ]
    delayed = toml("""
        parameters.r = 2
        states = { x.initial = 0.3, y.initial = 0.3 }
        events.year = { every = 1, set = { x = "r*x*(1 - y)", y = "x" } }
    """)
    found = ff.bifurcations(delayed, {"r": (0.5, 2.5)})
    assert [(e["kind"], round(e["value"], 6)) for e in found] == [("transcritical", 1), ("neimark_sacker", 2)]
    fished = toml("""
        parameters.H = 0.1
        definitions.growth = "2*x/(1 + x)"
        states.x.initial = 1
        events.fishing = { every = 1, set = { x = "x - H" } }
        events.births = { every = 1, set = { x = "growth" } }
    """)
    (fold,) = ff.bifurcations(fished, {"H": (0.01, 0.5)})
    assert (fold["kind"], fold["value"]) == ("fold", pytest.approx((np.sqrt(2) - 1) ** 2))


def test_a_quota_that_holds_between_events_is_no_conserved_total():
    managed = toml("""
        parameters.F = 0.2
        states.x = { rate = "0.8*x*(1 - x/1000) - quota", initial = 100 }
        states.quota.initial = 0
        events.advice = { every = 1, set = { quota = "F*x" } }
    """)
    result = ff.sweep(managed)
    assert_allclose([result.x_eq, result.quota_eq], [750, 150], rtol=1e-6)
    assert_allclose(np.exp(result.leading_eigenvalue), np.exp(-0.4) - 0.5 * (1 - np.exp(-0.4)), rtol=1e-5)


def test_an_event_that_takes_too_much_depletes_or_stays():
    text = 'states.x = {{ rate = "-0.01*x", initial = 1{} }}\nevents.e = {{ every = 1, set = {{ x = "x - 0.4" }} }}'
    with pytest.warns(ff.FastfishWarning, match="depleted"):
        assert ff.sweep(toml(text.format(""))).t_stop == 3
    assert ff.sweep(toml(text.format(', at_zero = "stay"'))).x == 0


def test_a_state_stays_at_zero_until_its_rate_turns():
    store = toml(
        'parameters.a = 3\nstates.x = { rate = "t - a", initial = 2, at_zero = "stay" }\nlimits.empty = "x <= 0"'
    )
    result = ff.simulate(store, times=[0.5, 2, 3, 5], sensitivity="a")
    assert_allclose(result.x, [0.625, 0, 0, 2], rtol=1e-4, atol=1e-9)
    assert_allclose(result.d_x_d_a, [-0.5, 0, 0, -2], rtol=1e-3, atol=1e-6)
    assert_allclose(result.empty_time, 3 - np.sqrt(5), rtol=1e-5)
    quota = toml('parameters.H = 1\nstates.x = { rate = "x*(1 - x) - H", initial = 1, at_zero = "stay" }')
    result = ff.sweep(quota, {"H": [0.16, 0.3]})
    assert_allclose([result.x_eq, result.leading_eigenvalue], [[0.8, 0], [-0.6, -np.inf]], rtol=1e-9)
    assert words(result.status) == ["ok"] * 2 and words(result.stability) == ["stable"] * 2


def test_limits_have_their_first_times_even_in_runs_that_fail():
    falling = toml("""
        t_start = 2000
        t_end = 2020
        parameters.H = 0.1
        states.x = { rate = "-H + 0*x", initial = 1 }
        limits = { low = "x < 0.4", now = "x > 0.5", late = "t > 2010 and x < 2" }
    """)
    with pytest.warns(ff.FastfishWarning, match="depleted"):
        result = ff.sweep(falling, {"H": [0.01, 0.04, 0.2]}, sensitivity="H")
    assert_allclose(result.low_time - 2000, [np.nan, 15, 3], rtol=1e-6)
    assert_allclose(result.d_low_time_d_H, [np.nan, -0.6 / 0.04**2, -0.6 / 0.2**2], rtol=1e-5)
    assert_allclose(
        [result.now_time, result.late_time, result.t_stop], [[2000] * 3, [2010, 2010, np.nan], [2020, 2020, 2005]]
    )


def test_seasons_keep_to_the_models_own_clock():
    late = toml("""
        t_start = 1999.25
        states.x = { rate = "where(mod(t, 1) < 0.5, 1, 0)", initial = 0 }
        states.year.initial = 0
        events.e = { every = 1, first = 2000, set = { year = "floor(t)" } }
    """)
    result = ff.sweep(late)
    assert_allclose([result.x, result.year, result.t_stop], [50, 2099, 2099.25], rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("events.e = { every = 1e-9, set = { n = 1 } }", {}, "would fire 1e.09 times"),
        ('events.e = { every = "-a", set = { n = 1 } }', {}, "greater than 0"),
        ("events.e = { every = 1, at = 2, set = { n = 1 } }", {}, "exactly one of"),
        ('events.e = { every = "n", set = { n = 1 } }', {}, "can only use parameters"),
        ("events.e = { every = 1, set = { a = 1 } }", {}, "make it a state"),
        ('events.e = { when = "n", set = { n = 1 } }', {}, "comparison"),
        ('events.e = { when = "normal() > 0", set = { n = 1 } }', {}, "only in the `set`"),
        ('events.e = { every = 1, set = { n = "normal(0, 1)" } }', {}, "takes no arguments"),
        ("events.e = { every = 1, set = { n = 1 } }", {"dt": 0.1}, "need step control"),
        ('events.e = { at = [1], set = { n = "n/2" } }', {"all_equilibria": True}, "has events"),
        ("", {}, "has no rate"),
    ],
)
def test_what_is_refused(text, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.sweep(counter(text), **options)


def test_a_stock_that_a_quota_takes_to_a_kink_at_zero_has_its_own_exponent():
    managed = toml("""
        states.x = { rate = "0.3*x*(1 - x) - min(quota, 2*x)", initial = 1 }
        states.quota.initial = 0
        events.advice = { every = 1, set = { quota = "0.4*x" } }
    """)
    result = ff.sweep(managed)
    assert (result.x_eq, words(result.stability)) == (0, "stable")
    assert_allclose(np.exp(result.leading_eigenvalue), np.exp(0.3) - 0.4 / 0.3 * np.expm1(0.3), rtol=1e-6)
