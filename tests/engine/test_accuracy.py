from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fastfish as ff
from fastfish._bench.measure import integrate
from helpers import LORENZ, QUOTA, model, reference, victoria_end, words
from systems import SYSTEMS, errors

pytestmark = pytest.mark.filterwarnings("ignore:.*missed the accuracy")

ORBIT = model({"x": ("a*x - 0.4*x*y", 20), "y": ("0.3*x*y - 1.2*y", 1.75)}, t_end=1000, a=0.7)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_promise_on_hard_systems(name):
    """The distance between two runs of SciPy tells where it is a reference, and where nothing can be."""
    system = SYSTEMS[name]
    a, times, names = system.values(1)[0], np.array([system.t_end]), [*system.states, *system.outputs]
    loose, tight = (1e-10, 1e-11) if system.stiff else (2e-13, 3e-14)
    want, peak = system.reference(a, times, tight)
    doubt = errors(system.reference(a, times, loose)[0], want, peak)
    for accuracy in (1e-2, 1e-3, 1e-6, 1e-9):
        result = ff.sweep(system.model(), {"a": a}, accuracy=accuracy, keep=[*names, "accuracy"])
        error = errors(result[names].to_array().values[:, None], want, peak)
        if doubt < accuracy / 10:
            assert words(result.accuracy) == "met" and error < accuracy
        elif doubt > 1e3 * accuracy:
            assert words(result.accuracy) == "missed"
        else:
            assert words(result.accuracy) == "missed" or error < accuracy + doubt


def test_a_long_orbit_is_right_at_default_settings():
    result = ff.sweep(ORBIT)
    assert_allclose([result.x, result.y], [0.14409039, 2.38335632], rtol=1e-3)
    assert words(result.accuracy) == "met" and result.attrs["accuracy"] == 1e-3
    assert abs(ff.sweep(ORBIT, rtol=1e-5).y / 2.38335632 - 1) > 1e-3


@pytest.mark.parametrize("method", ["rk4", "dop853", "rosenbrock", "taylor"])
def test_each_method_keeps_the_promise(method):
    result = ff.sweep(ORBIT, method=method, accuracy=1e-4, keep="y,accuracy")
    assert_allclose(result.y, 2.38335632, rtol=1e-4)
    assert (words(result.accuracy), result.attrs["method"]) == ("met", method)


def test_a_taylor_series_has_every_smooth_function_and_gives_way_where_it_has_none():
    rate = "sin(t)*cos(x) + tanh(x)/(1 + x^1.5) - log(1 + x)*exp(-x) - 0.3*sqrt(x)*x"

    def rates(t, x):
        return np.sin(t) * np.cos(x) + np.tanh(x) / (1 + x**1.5) - np.log(1 + x) * np.exp(-x) - 0.3 * x**1.5

    options = {"method": "taylor", "rtol": 1e-11, "keep": "x"}
    assert_allclose(ff.sweep(model({"x": (rate, 2)}, t_end=3), **options).x, reference(rates, [2], 3), rtol=1e-9)
    assert_allclose(ff.sweep(model({"x": ("sqrt(t)", 0)}, t_end=4), **options).x, 16 / 3, rtol=1e-9)
    assert_allclose(ff.sweep(model({"x": ("where(t < 1, 1, 2)", 0)}, t_end=4), **options).x, 7, rtol=1e-9)


def test_derivatives_come_under_the_promise():
    swing = model({"x": ("w*y", 0), "y": ("-w*x", 1)}, signed=True, w=1, t_end=3000)
    result = ff.sweep(swing, {"w": "1:2:200"}, sensitivity="w", keep="d_x_d_w", accuracy=1e-6)
    truth = 3000 * np.cos(3000 * result.w)
    assert (abs(result.d_x_d_w - truth) < 1e-6 * (abs(truth) + 3)).all()


def test_an_output_that_cancels_comes_under_it():
    decay = model({"x": ("-x*x", 1)}, outputs={"rest": "x - 1/(1 + t) + 1e-7"}, t_end=5)
    assert_allclose(ff.sweep(decay, keep="rest").rest, 1e-7, rtol=1e-3)


def test_long_chaos_is_missed_and_says_so(cli):
    Path("m.toml").write_text(LORENZ.text)
    code, summary, warning = cli("sweep m.toml rho=10,28 --keep x -o m.nc")
    assert code == 0 and "accuracy: 50.0 % met, 50.0 % missed" in summary and "1 of 2 points missed" in warning
    assert xr.load_dataset("m.nc").attrs["points_missing_accuracy"] == 1
    result = ff.sweep(LORENZ, {"rho": [10, 28]})
    assert (words(result.accuracy), words(result.status)) == (["met", "missed"], ["ok", "ok"])


def test_what_is_unchecked():
    for options in ({"rtol": 1e-6}, {"dt": 0.01}):
        assert words(ff.sweep("prawn", **options).accuracy) == "unchecked"
        with pytest.raises(ff.InputError, match=f"cannot go with {next(iter(options))}"):
            ff.sweep("prawn", accuracy=1e-3, **options)
    with pytest.warns(ff.FastfishWarning, match="step_limit"):
        assert words(ff.sweep(ORBIT, max_steps=100).accuracy) == "unchecked"
    with pytest.raises(ff.InputError, match="accuracy must lie between"):
        ff.sweep("prawn", accuracy=0.5)


def test_the_time_of_a_failure_is_checked():
    with pytest.warns(ff.FastfishWarning, match="depleted"):
        result = ff.sweep(QUOTA, {"H": 25.01}, t_end=1000, accuracy=1e-6)
    root = np.sqrt(0.01 / 100)
    assert_allclose(result.t_stop, 2 / root * np.arctan(0.5 / root), rtol=1e-6)


def test_a_model_keeps_its_own_accuracy():
    result = ff.sweep(model({"x": ("-accuracy*x", 1)}, accuracy=0.1), {"accuracy": [0.1, 0.2]})
    assert words(result.accuracy_) == ["met", "met"]


def test_a_run_that_contracts_is_not_repeated():
    runs = integrate(ff.Model.load("prawn")._spec, {"E": np.linspace(0, 2, 100)})
    assert runs.busy_steps == runs.steps.sum()


def test_a_run_at_rest_is_finished_in_a_few_steps():
    runs = integrate(ff.Model.load("victoria")._spec, {"tax": np.array([0.9])}, t_end=1e6)
    assert runs.steps[0] < 300
    assert_allclose(runs.values()[[0, 1, 2, 3, 6], 0], victoria_end(tax=0.9, t_end=1000)[[0, 1, 2, 3, 6]], rtol=1e-5)


@pytest.mark.parametrize("drift", [0, 0.0005])
def test_a_run_does_not_rest_on_a_focus_that_is_or_becomes_unstable(drift):
    states = {
        "x": ("m*(x - 1) - (y - 1)", 1 + 1e-7),
        "y": ("(x - 1) + m*(y - 1)", 1),
        "m": (f"{drift}", -0.04 if drift else 0.03),
        "z": ("30*(1 - z)", 2),
    }
    result = ff.sweep(model(states, signed=True, t_end=320), keep="x,y")
    growth = -0.04 * 320 + drift * 320**2 / 2 if drift else 0.03 * 320
    assert_allclose([result.x, result.y], 1 + 1e-7 * np.exp(growth) * np.array([np.cos(320), np.sin(320)]), rtol=1e-3)


def test_results_do_not_depend_on_chunks_or_workers():
    options = {"model": LORENZ, "values": {"rho": "10:40:60"}, "t_end": 25, "keep": "x,y,z,accuracy"}
    whole = ff.sweep(**options, workers=1, chunk_size=60)
    assert {"met", "missed"} == set(words(whole.accuracy)) and whole.identical(ff.sweep(**options, chunk_size=7))


def test_a_sum_that_begins_at_the_end_is_zero():
    result = ff.sweep(model({"x": ("-x", 1), "sum": ("where(t < 7, 0, x)", 0)}, t_end=7))
    assert (result["sum"], words(result.accuracy)) == (0, "met")
