import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfish as ff
from helpers import LORENZ, PREDATOR, PREDATOR_HOPF, VAN_DER_POL, model, predator_rates, reference, words

pytestmark = pytest.mark.filterwarnings("ignore:the behaviour of")

HOPF = model(
    {"x": ("a*x - 2*y - x*(x^2 + y^2)", 0.5), "y": ("2*x + a*y - y*(x^2 + y^2)", 0)}, True, {"square": "x^2"}, a=1
)


def test_a_cycle_with_a_closed_form():
    result = ff.sweep(HOPF, {"a": [-1, 0.2, 4]}, attractor=True)
    assert words(result.behaviour) == ["equilibrium", "cycle", "cycle"]
    assert_allclose(result.period, [np.nan, np.pi, np.pi], rtol=1e-5)
    assert_allclose([result.x_max, -result.x_min], [[0, np.sqrt(0.2), 2]] * 2, atol=1e-4)
    assert_allclose(result.square_mean, [0, 0.1, 2], atol=1e-4)
    assert_allclose(result.lyapunov, [-1, 0, 0], atol=1e-3)


def test_a_slow_spiral_is_not_a_cycle():
    spiral = model({"x": ("y", 1), "y": ("-x - 2*damping*y", 0)}, signed=True, damping=0)
    with pytest.warns(ff.FastfishWarning, match="undecided.*--t-end"):
        result = ff.sweep(spiral, {"damping": [-1e-3, 0, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 0.5]}, attractor=True)
    assert words(result.behaviour) == ["undecided", "cycle", *["undecided"] * 5, "equilibrium"]


def test_no_verdict_is_wrong_on_either_side_of_a_hopf_point():
    for t_end, most_undecided in ((60, 1), (400, 0.3), (5000, 0.04)):
        result = ff.sweep(PREDATOR, {"K": "0.4:8:120"}, attractor=True, t_end=t_end)
        found, truth = np.array(words(result.behaviour)), np.where(result.K > PREDATOR_HOPF, "cycle", "equilibrium")
        assert ((found == truth) | (found == "undecided")).all()
        assert (found == "undecided").mean() <= most_undecided


def test_a_predator_prey_cycle_against_scipy():
    result = ff.sweep(PREDATOR, {"K": 4}, attractor=True, t_end=1000)
    start = reference(predator_rates(4), [1, 0.5], 1000)
    turn = reference(
        predator_rates(4), start, float(result.period), t_eval=np.linspace(0, float(result.period), 20_001)
    )
    assert_allclose(turn[:, -1], start, rtol=1e-3)
    assert_allclose(
        [result.R_min, result.R_max, result.R_mean], [turn[0].min(), turn[0].max(), turn[0, 1:].mean()], rtol=1e-3
    )


def test_lorenz():
    result = ff.sweep(LORENZ, {"rho": [10, 28, 160, 350]}, attractor=True, t_end=2000)
    assert words(result.behaviour) == ["equilibrium", "chaos", "cycle", "cycle"]
    assert result.lyapunov[1] == pytest.approx(0.906, abs=0.02)
    assert_allclose(result.lyapunov[2:], 0, atol=2e-3)


def test_stiff_relaxation_cycle():
    result = ff.sweep(VAN_DER_POL, {"mu": [1, 1000]}, attractor=True, t_end=12_000)
    assert words(result.behaviour) == ["cycle", "cycle"]
    assert_allclose(result.period, [6.6632868593, 1614.40], rtol=1e-4)


def test_seasonal_forcing():
    seasonal = model({"x": ("1 + a*sin(2*pi*t/3) - x", 1)}, a=0.5)
    result = ff.sweep(seasonal, {"a": [0, 0.5]}, attractor=True)
    assert words(result.behaviour) == ["equilibrium", "cycle"]
    assert_allclose(result.period, [np.nan, 3])
    assert_allclose(result.x_max, 1 + result.a / np.hypot(1, 2 * np.pi / 3), rtol=1e-5)
    assert_allclose([result.x_mean, -result.lyapunov], 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("forcing", "behaviour", "period"),
    [
        ("sin(pi*t)^2", "cycle", 1),
        ("sin(2*pi*t) + 2*sin(4*pi*t)", "cycle", 1),
        ("where(mod(t, 2) < 0.1, 1, 0)", "cycle", 2),
        ("0.3*sin(t) + 0.3*sin(sqrt(2)*t)", "undecided", np.nan),
        ("where(t < 5, 1, 0)", "equilibrium", np.nan),
        ("3 + sin(2*pi*t)", "equilibrium", np.nan),
    ],
)
def test_forms_of_forcing(forcing, behaviour, period):
    result = ff.sweep(model({"x": (f"x*(2 - x - ({forcing}))", 1)}), attractor=True)
    assert words(result.behaviour) == behaviour
    assert_allclose(result.period, period)


def test_forced_pendulum_doubles_its_period_and_turns_chaotic():
    duffing = model({"x": ("v", 1), "v": ("x - x^3 - 0.3*v + F*cos(1.2*t)", 0)}, signed=True, F=0)
    result = ff.sweep(duffing, {"F": [0.2, 0.28, 0.5]}, attractor=True, t_end=2000)
    assert words(result.behaviour) == ["cycle", "cycle", "chaos"]
    assert_allclose(result.period[:2], [2 * np.pi / 1.2, 4 * np.pi / 1.2])


def test_a_cycle_is_found_beside_a_dying_species_but_not_beside_an_invader():
    states = {
        "R": ("R*(1 - R/4 - C/(1 + R))", 1),
        "C": ("C*(0.5*R/(1 + R) - 0.2)", 0.5),
        "z": ("z*(g + 0.001*R - z)", 1e-200),
    }
    result = ff.sweep(model(states, g=0), {"g": [-2, 0.05]}, attractor=True, t_end=1000)
    assert words(result.behaviour) == ["cycle", "undecided"]


def test_boom_and_bust_is_not_chaos():
    result = ff.sweep("victoria", {"migration": "0:1:12", "effort": "0:1.5:8", "tax": "0:0.8:6"}, attractor=True)
    assert set(np.ravel(words(result.behaviour))) == {"equilibrium", "undecided"}


def test_the_mean_of_a_run_that_takes_long_steps():
    result = ff.sweep(model({"x": ("-x/50", 1)}), attractor=True)
    assert_allclose(result.x_mean, np.exp(-1) - np.exp(-2), rtol=5e-6)
