"""Whether a run reaches its equilibrium, and who persists if it does not."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import fastfish as ff
import textbook
from helpers import ESCAPEMENT, FOOD_CHAIN, PLANKTON, SEASON, model, words

pytestmark = pytest.mark.filterwarnings("ignore:.*used up their budget")


def test_stable_but_not_reached(cli):
    result = ff.sweep(FOOD_CHAIN, {"b": [1, 2.76], "d": [0.011, 0.0145]})
    cycling, starving = result.sel(b=1, d=0.011), result.sel(b=2.76, d=0.0145)
    assert_allclose([cycling.x_eq, cycling.y_eq, cycling.z_eq], [0.543, 0.141, 17.43], rtol=1e-3)
    assert (words(cycling.stability), words(cycling.settles), cycling.regime) == ("stable", "no", 7)
    assert (words(starving.settles), starving.regime, starving.z_eq) == ("no", 3, 0)
    legend = [text.get_text().replace("\n", " ") for text in ff.plot(result).legends[0].texts]
    assert any("stable but not reached" in entry for entry in legend)
    Path("chain.toml").write_text(FOOD_CHAIN.text)
    assert "stable but not reached: 100.0 %" in cli("sweep chain.toml -o chain.nc")[1]


def test_best_does_not_take_an_unreached_equilibrium_on_trust():
    result = ff.sweep(FOOD_CHAIN, {"d": [0.011, 0.005]})
    assert words(result.settles) == ["no", "yes"] and words(result.stability) == ["stable"] * 2
    assert ff.best(result, "y_eq", where="stable").d == 0.005
    with pytest.warns(ff.FastfishWarning, match="does not settle"):
        assert ff.best(result, "y_eq").d == 0.011


def test_every_bounded_run_has_a_regime():
    assert ff.sweep(FOOD_CHAIN, {"b": "1:4:30", "d": "0.005:0.03:30"}).regime.min() > 0


def test_species_that_take_turns_all_persist():
    def rate(i):
        return f"x{i}*(1 - x{i} - 0.8*x{(i + 1) % 3} - b*x{(i + 2) % 3})"

    result = ff.sweep(model({f"x{i}": (rate(i), 0.1 + 0.2 * i) for i in range(3)}, b=1), {"b": [1.1, 1.5]})
    assert words(result.settles) == ["yes", "no"] and result.regime.values.tolist() == [7, 7]


def test_a_run_that_uses_up_its_budget_says_so(cli):
    """The damping falls with the square of the amplitude, so the approach takes for ever."""
    Path("m.toml").write_text(model({"x": ("y - 1e-4*x^3", 1), "y": ("-x", 0)}, signed=True).text)
    code, summary, warning = cli("sweep m.toml -o m.nc")
    assert code == 0 and "settles: 100.0 % undecided" in summary and "used up their budget" in warning


@pytest.mark.parametrize(
    "title",
    [
        *("chemostat", "SEIR, births equal deaths", "Allee stock, hockey stick", "seasonal Allee stock"),
        *("ratio-dependent predation", "two consumers on a cycle", "random food web 0", "random food web 2"),
        *("Ricker with a harvest", "depensatory recruitment", "Beddington's parasitoid", "juveniles and adults"),
    ],
)
def test_textbook_models_against_long_scipy_runs(title, executor):
    case = textbook.CASES[title]
    wrong, undecided, unclear, _ = textbook.compare(case, case.sample(24), longer=())
    has_lost_ratios = executor == "graph" and title == "ratio-dependent predation"
    assert not wrong.any() and undecided.sum() <= (4 if has_lost_ratios else 1) and unclear.mean() < 0.4


@pytest.mark.parametrize(
    ("source", "values"),
    [
        (PLANKTON, {"N0": "0.1:3:4", "m": "0.05:0.6:3"}),
        (FOOD_CHAIN, {"b": "1:4:3", "d": "0.005:0.03:3"}),
        (ESCAPEMENT, {"L": "0.2:0.8:4", "quota": "0.1:0.4:3"}),
        (SEASON, {"F": "0:4:4", "open": "0:1:3"}),
    ],
    ids=["totals", "cycles", "thresholds", "seasons"],
)
def test_a_future_does_not_depend_on_its_chunk(source, values):
    assert ff.sweep(source, values, chunk_size=2).identical(ff.sweep(source, values, workers=1))


def test_the_longest_step_holds_past_the_end_too():
    """A narrow pulse stops the run at its near edge, if no step leaps it."""
    pulse = model({"x": ("1 - x/10 - exp(-((x - 5)/0.02)^2)", 1)}, t_end=0.1)
    edge = brentq(lambda x: 1 - x / 10 - np.exp(-(((x - 5) / 0.02) ** 2)), 4.9, 5)
    assert_allclose(ff.sweep(pulse, max_step=0.01).x_eq, edge, rtol=1e-8)


def test_a_model_keeps_its_own_names():
    own = model({"x": ("x*(settles - x)", 1)}, outputs={"search": "2*x"}, settles=3)
    result = ff.sweep(own, {"settles": [2, 3]}, all_equilibria=True)
    assert words(result.settles_) == ["yes"] * 2 and words(result.search_) == ["finished"] * 2
    assert_allclose(result.search_eq, 2 * np.array([2, 3]))


def test_a_small_cycle_round_a_weakly_stable_focus():
    """In polar terms, r' = r*(-1e-4 + r^2 - 1000*r^4): a stable cycle at r = 0.03 lies round an unstable one."""
    growth = "(-1e-4 + ((x - 1)^2 + (y - 1)^2)*(1 - 1000*((x - 1)^2 + (y - 1)^2)))"
    focus = model({"x": (f"{growth}*(x - 1) - (y - 1)", 1), "y": (f"{growth}*(y - 1) + x - 1", 1)}, t_end=1)
    result = ff.sweep(focus, {"x_initial": [1.001, 1.0298]})
    assert words(result.stability) == ["stable"] * 2 and words(result.settles) == ["yes", "no"]
