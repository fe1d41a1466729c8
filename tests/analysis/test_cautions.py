"""A limit of the methods that can give a wrong number is warned of where it applies, and nowhere else."""

import numpy as np
import pytest
from scipy import optimize

import fastfish as ff
from helpers import LOGISTIC, LORENZ, PREDATOR, model, toml

pytestmark = pytest.mark.filterwarnings("error::fastfish.FastfishWarning")


@pytest.mark.parametrize("window", ["where(abs(x - 5) < 0.001, 0.01, 1)", "where(0.001 <= abs(5 - x), 1, 0.01)"])
def test_a_window_about_a_level_is_not_stepped_over(window):
    assert ff.simulate(model({"x": (window, 0.1)}), times=[10]).x.item() == pytest.approx(10.1 - 0.198, rel=1e-3)


@pytest.mark.parametrize("rate", ["where((x - 5)^2 < 1e-6, 0.01, 1)", "where((x - 5)*(x - 5.01) < 0, 0.01, 1)", "1 + 99*exp(-((x - 5)/0.01)^2)"])  # fmt: skip
def test_other_windows_and_pulses_are_warned_of(rate):
    with pytest.warns(ff.FastfishWarning, match="window or a pulse around some level of x"):
        ff.simulate(model({"x": (rate, 0.1)}), times=[1])
    ff.simulate(model({"x": (rate, 0.1)}), times=[1], max_step=0.001)


def test_an_equation_with_two_roots_is_warned_of():
    text = """
        t_end = 2
        states.B = {{ next = "B", initial = 100 }}
        outputs.F = {{ solve = "B*F*exp(-F) == 20", min = 0, max = {} }}
    """
    with pytest.warns(ff.FastfishWarning, match="equation of F can have several roots"):
        ff.simulate(toml(text.format(5)))
    assert ff.simulate(toml(text.format(1))).F[0] == pytest.approx(
        optimize.brentq(lambda F: F * np.exp(-F) - 0.2, 0, 1)
    )


def test_the_higher_of_two_peaks_of_yield_is_found():
    """The narrow peak lies between two rungs of the ladder, which both fall short of the wide peak."""
    catch = "B*(exp(-(log(F + 1e-9) - log(0.1))^2) + 1.05*exp(-12*(log(F + 1e-9) - log(1.19))^2))"
    stock = toml(f"""
        parameters.F = 1
        states.B = {{ next = "0.5*B + 0.5", initial = 1 }}
        outputs.catch = "{catch}"
        fleets.f = {{ stock = "B", effort = "F", catch = "catch" }}
    """)
    assert ff.yields(stock)["fleets"]["f"]["whole_model"]["effort_at_msy"] == pytest.approx(1.19, rel=1e-3)


def test_chaos_and_deep_troughs_are_warned_of():
    with pytest.warns(ff.FastfishWarning, match="1 of 2 runs swing without repeating"):
        ff.sweep(LORENZ, {"rho": [10, 28]}, t_end=2)
    with pytest.warns(ff.FastfishWarning, match="1 of 2 runs have a species that persists only by coming back"):
        ff.sweep(PREDATOR, {"K": [3, 30]}, t_end=10)


def test_a_rest_on_two_thresholds_is_warned_of():
    rates = {"x": ("where(x > 1, -1, 1)", 0.5), "y": ("where(y > 1, -1, 1)*where(x > 1, 2, 1)", 0.2)}
    with pytest.warns(ff.FastfishWarning, match="rest on several thresholds at once"):
        ff.sweep(model(rates, t_end=3))


def test_a_search_that_misses_equilibria_is_warned_of(monkeypatch):
    from fastfish._engine.batch import Batch

    search = Batch.search

    def short_sighted(batch, effort=1):
        roots, cut_short = search(batch, effort)
        return roots.take(np.flatnonzero((roots.x[0] == 0) | (effort > 1))), cut_short

    ff.sweep(LOGISTIC, {"r": [1, 2]}, all_equilibria=True)
    monkeypatch.setattr(Batch, "search", short_sighted)
    with pytest.warns(ff.FastfishWarning, match="at 2 of 2 sampled points, a longer search finds more"):
        ff.sweep(LOGISTIC, {"r": [1, 2]}, all_equilibria=True)


def test_best_says_when_it_chooses_a_time():
    result = ff.sweep(LOGISTIC, {"r": [0.1, 1]}, times=[1, 8])
    with pytest.warns(ff.FastfishWarning, match="a time is chosen too, and the conditions hold at that time alone"):
        ff.best(result, "r", where="x<3")
    with pytest.warns(ff.FastfishWarning, match="a time is chosen too"):
        ff.tradeoff(result, "r", "x")
    assert ff.best(result, "r", where="x<3", over="r,time").time == 1
    assert ff.best(result, "r", where="x<3,time=8").r == 0.1


def test_sobol_names_a_point_without_a_value_and_goes_on_if_they_are_few():
    total = model({"y": ("a + 2*b + 1e-9*sqrt(edge - a)", 0)}, t_end=1, a=0, b=0, edge=0.997)
    with pytest.warns(ff.FastfishWarning) as caught:
        indices = ff.sobol(total, {"a": (0, 1), "b": (0, 1)}, of="y", n=256)
    assert any("The first, at a=0.99" in str(w.message) and "ended as invalid" in str(w.message) for w in caught)
    assert indices.y_first.values == pytest.approx([0.2, 0.8], abs=0.03) and indices.y_first.samples_left_out > 0
    with pytest.warns(ff.FastfishWarning), pytest.raises(ff.InputError, match=r"The first, at a=0\.[5-9].* b="):
        ff.sobol(total, {"a": (0, 1), "b": (0, 1), "edge": 0.5}, of="y", n=64)
