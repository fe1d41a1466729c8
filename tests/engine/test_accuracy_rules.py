"""For each rule and stage of the check of accuracy, a case that goes wrong without it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfish as ff
from fastfish._bench.measure import integrate
from helpers import model, words
from systems import SYSTEMS, errors

pytestmark = pytest.mark.filterwarnings("ignore:.*missed the accuracy")


def assert_promise_kept(name, values, accuracy):
    system = SYSTEMS[name]
    names = [*system.states, *system.outputs]
    result = ff.sweep(system.model(), points={"a": values}, accuracy=accuracy, keep=[*names, "accuracy"])
    for a, got, word in zip(values, result[names].to_array().values.T, words(result.accuracy)):
        want, peak = system.reference(a, np.array([system.t_end]), 1e-11)
        assert word == "met" and errors(got[:, None], want, peak) < accuracy


def test_same_values():
    """An output magnifies an error that the states alone would not show."""
    swing = model({"x": ("w*y", 1), "y": ("-w*x", 0)}, signed=True, outputs={"loss": "1.00001 - x^2 - y^2"}, w=1)
    assert_allclose(ff.sweep(swing, t_end=10, keep="loss").loss, 1e-5, rtol=1e-3)


def test_same_swing():
    assert_promise_kept("Rossler", [5.777752312157279], 1e-2)


def test_same_route():
    assert_promise_kept("Duffing", [0.4252279729613777], 1e-2)


def test_a_looser_run_is_no_check_where_checkpoints_set_the_steps():
    assert_promise_kept("rival species", [9.245493498305088], 1e-3)


def test_repeats_show_an_error_that_they_all_share():
    system, a = SYSTEMS["slow passage through a Hopf point"], 0.005224903891577034
    want, peak = 0.049330083380368824, 1.978  # by heyoka, in extended precision
    result = ff.sweep(system.model(), {"a": a}, accuracy=1e-9, keep="x,accuracy")
    assert words(result.accuracy) == "missed" or abs(result.x - want) < 1e-9 * (want + peak / 1000)


def test_a_forced_run_has_all_the_checkpoints():
    assert_promise_kept("Duffing", [0.3214600639644552], 1e-3)


@pytest.mark.parametrize("speed", [0.3, 1, 10])
def test_same_transient(speed):
    """y - u^2 keeps its sign, and goes to 1 or -1."""
    states = {"u": ("-k*u", 1), "y": ("(y - u^2)*(1 - (y - u^2)^2) - 2*k*u^2", "1 + a")}
    saddle = model(states, signed=True, a=0, k=speed)
    offsets = np.outer([1, -1], np.geomspace(1e-11, 1e-7, 9)).ravel()
    result = ff.sweep(saddle, points={"a": offsets}, t_end=200, keep="y,accuracy")
    assert_allclose(result.y, np.sign(offsets), rtol=1e-3)


def test_above_rounding():
    """Rounding alone puts this run outside the promise, if it is written out."""
    a = 2.7488824028849463
    result = ff.sweep(SYSTEMS["oscillator"].model(), {"a": a}, accuracy=1e-9, keep="x,y,accuracy")
    got, (want, peak) = (
        result[["x", "y"]].to_array().values[:, None],
        SYSTEMS["oscillator"].reference(a, np.array([500.0]), 0),
    )
    assert words(result.accuracy) == "missed" or errors(got, want, peak) < 1e-9


def test_the_gain_of_the_fine_run_is_measured():
    assert_promise_kept("predator and prey", [0.6786685416710487, 0.6481153528509789], 1e-2)


def test_the_bound_has_a_margin():
    """The estimate of a step's error is too low on this pulse."""
    width, middle, most = 0.12029696821901469, 0.971826364255549, 1.6758747061590828
    states = {"u": ("1", 0), "x": ("w/(w^2 + (u - c)^2)", 0)}
    pulse = model(states, signed=True, outputs={"rest": "x - k"}, t_end=1, w=width, c=middle, k=most)
    whole = np.arctan((1 - middle) / width) + np.arctan(middle / width)
    assert abs(ff.sweep(pulse, keep="rest").rest - (whole - most)) < 1e-3 * (whole - most + whole / 1000)


def test_the_layer_of_a_threshold_thins_with_the_tolerance():
    assert_promise_kept("escapement", [0.8993181176267562], 1e-6)


@pytest.mark.parametrize("options", [{"times": "0:20000:20001"}, {"times": [20000], "max_step": 1}])
def test_a_looser_run_with_the_same_steps_is_no_check(options):
    """Every tolerance above 1e-6 takes the same steps of 1, which add up to an error of 1e-3."""
    result = ff.simulate(model({"x": ("y", 0), "y": ("-x", 1)}, signed=True, w=1), **options)
    truth = np.sin(result.time)
    assert words(result.accuracy) == "met" and (abs(result.x - truth) < 1e-3 * (abs(truth) + 1e-3)).all()


def test_steps_that_something_else_holds_short_are_halved():
    """A tolerance of 1e-9 allows these steps too, and the output magnifies their error."""
    swing = model({"x": ("y", 0), "y": ("-x", 1)}, signed=True, outputs={"loss": "1.00000001 - x^2 - y^2"}, w=1)
    result = ff.sweep(swing, t_end=2000, max_step=0.2, keep="loss,accuracy")
    assert words(result.accuracy) == "met"
    assert_allclose(result.loss, 1e-8, rtol=1e-3)


def test_a_chaotic_map_is_nudged():
    growth = {"every": 1, "set": {"x": "r*x*(1 - x)"}}
    logistic = {"t_end": 200, "parameters": {"r": 2}, "states": {"x": {"initial": 0.3}}, "events": {"growth": growth}}
    result = ff.sweep(ff.Model.from_dict(logistic), {"r": [2.5, 3.9]}, keep="x,accuracy")
    assert words(result.accuracy) == ["met", "missed"]


# The sign at which x ends, by heyoka in quadruple precision; ? where the chaos outlasts that.
LORENZ_ENDS = (
    "-------------------?-++----?---++-+--+--+++--++-----++-?--+-+-+++-??+-?++-+-----++-+?++----++-+?++-+"
    "+----+-+-++--+?+-?+-++++---+--++??++--++--+---?-+-?--?+++--??-+?---++?-+?--++++++-+--++-?+-?----+-?-"
)


@pytest.mark.parametrize("method", ["taylor", "dop853"])
def test_a_toss_between_two_equilibria_is_repeated_often(method):
    """Rounding decides where transient chaos ends. Five runs would agree on it one time in 16."""
    states = {"x": ("10*(y - x)", -5), "y": ("x*(rho - z) - y", "b"), "z": ("x*y - 8/3*z", 25)}
    lorenz = model(states, signed=True, rho=21.5, b=0, t_end=1500)
    result = ff.sweep(lorenz, {"b": "-3:3:200"}, keep="x,accuracy", method=method)
    is_met = result.accuracy.values == 0
    is_right = np.where(result.x > 0, "+", "-") == list(LORENZ_ENDS)
    assert is_met.sum() > 100 and is_right[is_met].all()


def test_an_output_that_is_zero_but_for_rounding_is_met():
    states = {"S": ("-b*S*I", 0.9), "I": ("b*S*I - I", 0.1), "R": ("I", 0)}
    result = ff.sweep(model(states, outputs={"N": "S + I + R"}, b=3, t_end=20), sensitivity="b")
    assert words(result.accuracy) == "met" and abs(result.d_N_d_b) < 1e-12


def test_pairs_that_nearly_agree_spare_a_tighter_run():
    """Without the run in between, or without trust in a pair that an earlier one bears out, it takes over 2.6 runs."""
    spec, random = ff.Model.load("three-species")._spec, np.random.default_rng(0)
    taxes = {name: random.uniform(0, 600, 500) for name in ("tau1", "tau2", "tau3")}
    one_run = integrate(spec, taxes, method="dop853", rtol=1e-6).busy_steps
    assert integrate(spec, taxes).busy_steps / one_run < 2.3
