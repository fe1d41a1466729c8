"""Numbers that would look right and mislead, values that would be missing, and false alarms."""

import tomllib
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfish as ff
from helpers import RICKER, assert_share, toml, words

pytestmark = pytest.mark.filterwarnings("error::fastfish.FastfishWarning")

YEARLY_CATCH = """
    t_start = 2000
    t_end = 2003
    series.C = { times = [2000, 2001, 2002], values = [100, 10, 1], between = "hold" }
    states.B.initial = 1000
    events.year = { every = 1, set = { B = "B - C" } }
"""
ANOMALY = """
    t_end = 20
    states.dev = {{ rate = "-dev", noise = "0.5", initial = 0{} }}
    states.x = {{ rate = "x*(1 + dev - x)", initial = 1 }}
    limits.low = "x < 0.6"
"""
QUOTA = toml("""
    t_start = 2000
    t_end = 2010
    parameters = { C = 12, s = 0.3 }
    states = { x.initial = 100, years.initial = 0 }
    outputs = { depletion = "x/100", both = "x + years" }
    events.y = { every = 1, set = { x = "x*exp(s*normal()) - C", years = "years + 1" } }
    limits.low = "x < 20"
""")
DECAY = 't_end = 1\nparameters.k = 1\nstates.x = {{ rate = "-k*x", initial = 1{} }}\nlimits.low = "t == 1 and x < exp(-1.1)"'
RATES = {"k": np.arange(20) / 10 + 0.05}


def test_a_yearly_event_that_skips_the_first_row_is_warned_of_and_each_remedy_works():
    def ends(text):
        return ff.simulate(toml(text), times="2000:2003:4").B.values.tolist()

    with pytest.warns(ff.FastfishWarning, match="new year.*row of 2000 is never used.*first = 2000"):
        assert ends(YEARLY_CATCH) == [1000, 990, 989, 988]
    assert ends(YEARLY_CATCH.replace("every = 1,", "every = 1, first = 2000,"))[:3] == [900, 890, 889]
    keeping = 'states.kept.initial = 0\nevents.keep = { every = 1, first = 2000, set = { kept = "C" } }'
    assert ends(YEARLY_CATCH.replace("B - C", "B - kept") + keeping) == [1000, 900, 890, 889]
    assert ends(YEARLY_CATCH.replace("[2000, ", "[").replace("[100, ", "[")) == [1000, 990, 989, 988]


def test_an_anomaly_that_is_held_at_zero_is_warned_of():
    with pytest.warns(ff.FastfishWarning, match="dev is held at zero in 2,000 of 2,000 runs.*signed = true") as caught:
        ff.simulate(toml(ANOMALY.format("")), replicates=2000, times=[20])
    assert len(caught) == 1
    assert_share(ff.simulate(toml(ANOMALY.format(", signed = true")), replicates=2000, times=[20]).low_risk, 0.41, 2000)
    assert ff.simulate(toml(ANOMALY.format(', at_zero = "stay"')), replicates=200, times=[20]).low_risk == 0


def test_a_yearly_anomaly_that_runs_out_is_named():
    yearly = toml("""
        t_end = 20
        states = { dev.initial = 0, x = { rate = "x*(exp(dev) - x)", initial = 1 } }
        events.y = { every = 1, set = { dev = "0.5*dev + 0.6*normal()" } }
    """)
    with pytest.warns(ff.FastfishWarning, match="ran out is dev.*signed = true.*at_zero"):
        ff.simulate(yearly, replicates=200, times=[20])


@pytest.mark.parametrize("keys", ["", ', at_zero = "stay"'])
def test_what_holding_at_zero_adds_to_a_conserved_total_is_reported(keys):
    warnings.filterwarnings("ignore", "with the step")
    exchange = toml(f"""
        t_end = 20
        states.A = {{ rate = "B - A", initial = 3, noise = {{ f = "-sqrt(A)", b = "sqrt(B)" }}{keys} }}
        states.B = {{ rate = "A - B", initial = 3, noise = {{ f = "sqrt(A)", b = "-sqrt(B)" }}{keys} }}
        outputs.total = "A + B"
    """)
    with pytest.warns(ff.FastfishWarning, match="A and B are held at zero") as caught:
        result = ff.simulate(exchange, replicates=500, times=[20], dt=0.01)
    assert f"or {result.mean_total.item() - 6:.3g} in all" in str(caught[-1].message)


def test_a_state_that_ran_out_counts_as_zero():
    random, x = np.random.default_rng(0), np.full(400_000, 100.0)
    for _ in range(10):
        x = np.maximum(x * np.exp(0.3 * random.standard_normal(len(x))) - 12, 0)
    with pytest.warns(ff.FastfishWarning, match="ran out counts as zero.*ran out is x"):
        result = ff.simulate(QUOTA, replicates=40_000, times=[2010]).squeeze()
    assert abs(result.mean_x - x.mean()) < 3.5 * x.std() / 200 and result.quantile_x.sel(quantile=0.5) == 0
    assert_share(result.failed_share, (x == 0).mean(), 40_000)
    assert_allclose([result.mean_depletion, result.mean_years], [result.mean_x / 100, 10])
    assert_allclose(result.mean_both, 10 + result.mean_x / (1 - result.failed_share))


@pytest.mark.parametrize(
    ("keys", "options"), [("", {}), ("", {"dt": 0.01}), (', noise = "1e-9*x", at_zero = "stop"', {})]
)
def test_it_does_so_in_draws_too_whichever_way_they_are_run(keys, options):
    warnings.filterwarnings("ignore", "runs failed")
    fished = toml(f'parameters.H = 1\nstates.x = {{ rate = "-H + 0*x", initial = 1{keys} }}\noutputs.half = "x/2"')
    result = ff.simulate(fished, draws={"H": [0.1, 0.3, 0.9]}, times=[1, 2, 5], **options)
    assert_allclose([result.mean_x, 2 * result.mean_half], [[1.7 / 3, 1.2 / 3, 0.5 / 3]] * 2, rtol=1e-6)


def test_the_fan_says_how_many_runs_failed_with_one_warning():
    with pytest.warns(ff.FastfishWarning) as caught:
        result = ff.simulate(QUOTA, replicates=2000, times="2000:2010:11", out="fan.svg")
    with open("fan.svg", encoding="utf-8") as picture:
        assert (
            len(caught) == 1
            and (note := f"{100 * result.failed_share.item():.0f} % of the runs failed") in picture.read()
        )
    assert note in ff.plot(result).get_suptitle()


def test_the_error_of_a_risk_counts_the_draws():
    result = ff.sweep(toml(DECAY.format("")), draws=RATES, replicates=20_000, keep="low_risk,low_risk_error")
    assert_allclose([result.low_risk, result.low_risk_error], [0.45, np.sqrt(0.45 * 0.55 / 20)])


def test_with_noise_that_error_is_the_scatter_over_tables_and_seeds():
    noisy, random = toml(DECAY.format(', noise = "0.5*x"')), np.random.default_rng(1)
    options = {"replicates": 120, "dt": 0.05, "keep": "low_risk,low_risk_error", "workers": 1}
    results = [ff.sweep(noisy, draws={"k": random.uniform(0, 2, 30)}, seed=seed, **options) for seed in range(150)]
    scatter, error = np.std([r.low_risk for r in results]), np.mean([r.low_risk_error for r in results])
    assert error == pytest.approx(scatter, rel=0.18) and error > 1.3 * np.sqrt(0.25 / 120)


@pytest.mark.parametrize(
    ("replicates", "message"), [(10, "10 rows are left out"), (30, "first 10 of the 20 draws count more")]
)
def test_draws_that_are_left_out_or_used_unevenly_are_warned_of(replicates, message):
    with pytest.warns(ff.FastfishWarning, match=message):
        ff.sweep(toml(DECAY.format("")), draws=RATES, replicates=replicates)


def drawn_values(monkeypatch, model, values=None, **options):
    from matplotlib.axes import Axes

    drawn, plot = [], Axes.plot
    monkeypatch.setattr(Axes, "plot", lambda ax, x, y, **style: drawn.append((x, y)) or plot(ax, x, y, **style))
    assert ff.simulate(model, values, out="r.png", **options).sizes["time"] == 1001
    return drawn[0][1][drawn[0][0] > drawn[0][0][-1] / 2]


def test_a_picture_shows_both_values_of_a_cycle_and_a_table_warns(monkeypatch):
    assert set(drawn_values(monkeypatch, RICKER, {"r": 2.3}, t_end=2000).round(3)) == {0.408, 1.592}
    with pytest.warns(ff.FastfishWarning, match="only one phase"):
        ff.simulate(RICKER, {"r": 2.3}, t_end=2000)


def test_a_picture_shows_the_teeth_of_pulses(monkeypatch):
    pulse = toml(
        't_end = 1000\nstates.x = { rate = "0.8*x*(1 - x)", initial = 0.5 }\nevents.e = { every = 1, set = { x = "0.7*x" } }'
    )
    values, low = drawn_values(monkeypatch, pulse), (0.7 - np.exp(-0.8)) / (1 - np.exp(-0.8))
    assert_allclose([values.min(), values.max()], [low, low / 0.7], rtol=1e-3)


def test_a_picture_shows_a_wave_that_keeps_step_with_the_times(monkeypatch):
    wave = toml('t_end = 1000\nstates.x = { rate = "2*pi*cos(2*pi*t)", initial = 0 }')
    assert np.ptp(drawn_values(monkeypatch, wave)) > 1.99


def test_a_gain_within_the_accuracy_is_a_tie():
    flat = toml(
        'parameters.E = 0\nstates.x = { rate = "-x", initial = 1 }\noutputs = { rent = "E", stock = "min(1, 2 - E) - 1e-7*E" }'
    )
    assert ff.tradeoff(ff.sweep(flat, {"E": "0:2:9"}), "rent", "stock").E.values.tolist() == [2, 1.75, 1.5, 1.25, 1]
    assert ff.tradeoff(ff.sweep(flat, {"E": "0:2:9"}), "stock", "rent").E.values.tolist() == [1, 1.25, 1.5, 1.75, 2]
    assert ff.tradeoff(ff.sweep(flat, {"E": "0:2:9"}, accuracy=1e-9), "rent", "stock").E.size == 9


def test_the_fixed_point_of_a_violent_map():
    warnings.filterwarnings("ignore", ".*(missed the accuracy|used up their budget|less than one fish|Chaos can end)")
    result = ff.sweep(RICKER, {"r": [4, 4.5, 6]})
    assert_allclose([result.x_eq, result.leading_eigenvalue], [[1] * 3, np.log(result.r - 1)], rtol=1e-6)
    assert words(result.stability) == ["unstable"] * 3


PULSE = """
    t_end = 200
    parameters.T = 1
    states.x = { rate = "0.8*x*(1 - x)", initial = 0.5 }
    outputs.wave = "x*cos(2*pi*t/T + 1)"
    events.harvest = { every = "T", first = 0.25, set = { x = "0.7*x" } }
"""


def slope(function, at=1.0):
    return (function(at + 1e-5) - function(at - 1e-5)) / 2e-5


@pytest.mark.parametrize("first", [0.25, None])
def test_the_repeating_state_has_a_derivative_by_its_period(first):
    def repeating(T):
        after = (0.7 - np.exp(-0.8 * T)) / (1 - np.exp(-0.8 * T))
        return 1 / (1 + (1 / after - 1) * np.exp(-0.8 * (T - first))) if first else after

    result = ff.sweep(toml(PULSE if first else PULSE.replace("first = 0.25, ", "")), sensitivity="T")
    assert_allclose([result.d_x_eq_d_T, result.d_wave_eq_d_T], slope(repeating) * np.array([1, np.cos(1)]), rtol=1e-5)


@pytest.mark.parametrize(
    ("rate", "repeating"),
    [
        ("sin(w*t) - x", lambda w: -w / (1 + w**2)),
        ("where(mod(t, w) < 0.5, 1, 0) - x", lambda w: np.expm1(0.5) / np.expm1(w)),
    ],
)
def test_so_it_has_under_waves_and_seasons(rate, repeating):
    model = toml(f'parameters.w = 1.5\nstates.x = {{ rate = "{rate}", initial = 0, signed = true }}')
    assert_allclose(ff.sweep(model, sensitivity="w").d_x_eq_d_w, slope(repeating, 1.5), rtol=1e-5)


def test_a_derivative_that_does_not_exist_is_warned_of():
    definition = tomllib.loads(PULSE)
    definition["states"]["x"]["rate"] += "*(1 + sin(2*pi*t)/2)"
    with pytest.warns(ff.FastfishWarning, match="no derivative.*period of one season"):
        assert np.isnan(ff.sweep(ff.Model.from_dict(definition), sensitivity="T").d_x_eq_d_T)


@pytest.mark.parametrize(("level", "taken"), [("x", "0.4*x"), ("x + y", "0.4*(x + y)")])
def test_a_derivative_that_is_exactly_zero_is_met(level, taken):
    cull = toml(f"""
        t_end = 10
        parameters.r = 0.7
        states = {{ x = {{ rate = "r*x*(1 - x/100)", initial = 10 }}, y = {{ rate = "1 - y/9", initial = 1 }}, landed.initial = 0 }}
        events.cull = {{ when = "{level} > 80", set = {{ x = "0.6*x", landed = "landed + {taken}" }} }}
    """)
    result = ff.simulate(cull, times=[10], sensitivity="r")
    assert words(result.accuracy) == "met" and result.d_landed_d_r == result.d_y_d_r == 0 and result.landed > 90
