"""The state that repeats under periodic forcing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfish as ff
from helpers import SEASON, model, reference, words


def start_of_season(F, length):
    """In u = 1/x both parts of the year are linear."""
    fished, closed = np.exp((F - 1) * length), np.exp(length - 1)
    return np.maximum((1 - closed * fished) / (1 - closed + closed * (1 - fished) / (1 - F)), 0)


def test_a_map_of_pressure_and_open_season():
    result = ff.sweep(SEASON, {"F": "0:4:50", "open": "0:1:50"})
    excess = 1 - result.F * result.open
    assert (result.regime == (excess > 0)).all() and set(np.ravel(words(result.settles))) == {"yes"}
    assert_allclose(result.leading_eigenvalue, -abs(excess), atol=1e-6)
    assert_allclose(result.x_eq, start_of_season(result.F.values[:, None], result.open.values), atol=1e-7, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:the behaviour of")
@pytest.mark.parametrize("attractor", [False, True])
def test_the_default_map_shows_extinction(attractor):
    result = ff.sweep(SEASON, {"F": [0.5, 3], "open": [0.1, 0.9]}, attractor=attractor)
    assert any("x gone" in text.get_text().replace("\n", " ") for text in ff.plot(result).legends[0].texts)


def test_derivatives_of_the_repeating_state():
    result = ff.sweep(SEASON, {"F": 1.5, "open": 0.3}, sensitivity="F,open")

    def smooth(F, length):
        fished, closed = np.exp((F - 1) * length), np.exp(length - 1)
        return (1 - closed * fished) / (1 - closed + closed * (1 - fished) / (1 - F))

    want = np.imag([smooth(1.5 + 1e-30j, 0.3), smooth(1.5, 0.3 + 1e-30j)]) * 1e30
    assert_allclose([result.d_x_eq_d_F, result.d_x_eq_d_open], want, rtol=1e-5)


def test_the_state_is_taken_at_whole_periods_from_the_start():
    wave = model({"x": ("x*(1 + sin(t) - x)", 1)})
    want = reference(lambda t, x: x * (1 + np.sin(t) - x), [1], 20 * np.pi)
    for t_end in (0.3, 100):
        result = ff.sweep(wave, t_end=t_end)
        assert_allclose([result.x_eq, result.leading_eigenvalue], [*want, -1], rtol=1e-6)


@pytest.mark.parametrize(
    "rate", ["x*(1 + sin(t) + sin(pi*t) - x)", "x*(1 + sin(t) - 0.001*t - x)", "x*(exp(-0.1*t) - x)"]
)
def test_forcing_that_does_not_repeat_has_no_such_state(rate):
    result = ff.sweep(model({"x": (rate, 1)}))
    assert (words(result.stability), words(result.settles)) == ("none", "undecided") and np.isnan(result.x_eq)


def test_the_exponents_of_a_forced_oscillator_are_its_own_eigenvalues():
    states = {"x": ("y", 0), "y": ("sin(2*pi*t/T) - x - 0.4*y", 0)}
    result = ff.sweep(model(states, True, {"worth": "exp(-0.001*t)*x", "twice": "2*x"}, T=0.5), sensitivity="T")
    assert_allclose([result.leading_eigenvalue, result.leading_frequency], [-0.2, np.sqrt(0.96)], rtol=1e-6)
    assert result.twice_eq == 2 * result.x_eq and np.isnan(result.worth_eq)  # a discounted output does not repeat

    def repeating(T):
        return (1 / (1 - (2 * np.pi / T) ** 2 + 0.8j * np.pi / T)).imag

    assert_allclose(result.d_x_eq_d_T, (repeating(0.50001) - repeating(0.49999)) / 2e-5, rtol=1e-4)
