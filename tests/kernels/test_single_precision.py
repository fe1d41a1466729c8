import math

import llvmlite.binding as llvm
import numpy as np
import pytest

from fastfish_kernels.compiler import Formulas, Op, Value, elementary, emit, instructions, target
from fastfish_kernels.compiler.program import Loop, Map
from fastfish_kernels.compiler.schedule import schedule_map
from fastfish_kernels.compiler.trace import Inputs, double, lesser, lift, plus, single, unknowns, where


def mapped(function, x):
    inputs = Inputs()
    return Map("test", inputs, {"y": function(inputs.one("x"))})({"x": x}, len(x))["y"]


def test_single_arithmetic_rounds_as_numpy_does():
    x = np.random.default_rng(0).uniform(-5, 5, 101)
    got = mapped(lambda x: where(single(x) < 1.0, abs(single(x)) / 3.0, lesser(single(x) - 0.1, x)), x)
    low = x.astype(np.float32)
    assert np.array_equal(got, np.where(low < 1, np.abs(low) / np.float32(3), np.minimum(low - np.float32(0.1), low)))


def test_a_sum_in_double_precision_keeps_what_single_would_lose():
    x = np.array([1e-3, 2e-3, 3e-3])
    assert mapped(lambda x: plus(x * 1e12, single(x)) - x * 1e12, x) == pytest.approx(x, rel=1e-3)
    assert not mapped(lambda x: double(single(x * 1e12) + x) - double(single(x * 1e12)), x).any()


def test_constants_beyond_the_range_of_singles_stay_tiny_and_huge():
    assert 0 < mapped(lambda x: single(x) + 1e-300, np.zeros(1))[0] < 1e-30
    assert 1e30 < mapped(lambda x: single(x) + 1e250, np.zeros(1))[0] < math.inf


@pytest.mark.parametrize(
    ("function", "exact", "low", "high", "rtol", "atol"),
    [
        (lambda x: elementary.quick_exp(x, 7), np.exp, -80, 80, 1e-5, 0),
        (elementary.rough_reciprocal, np.reciprocal, 1e-9, 1e9, 0.06, 0),
        (elementary.rough_sqrt, np.sqrt, 1e-9, 1e9, 0.07, 0),
        (elementary.rough_log2, np.log2, 1e-9, 1e9, 0, 0.09),
        (elementary.rough_exp2, np.exp2, -20, 20, 0.07, 0),
    ],
)
def test_functions_that_read_the_bits_of_a_single(function, exact, low, high, rtol, atol):
    x = (np.geomspace if low > 0 else np.linspace)(low, high, 997)
    np.testing.assert_allclose(mapped(lambda x: function(single(x)), x), exact(x), rtol, atol)


def test_the_exponential_of_a_single_underflows_and_overflows():
    got = mapped(lambda x: elementary.quick_exp(single(x), 7), np.array([-np.inf, -1e300, -200, 200, np.nan]))
    np.testing.assert_array_equal(got, [0, 0, 0, np.inf, np.nan])


@pytest.mark.parametrize(("op", "exact"), [(Op.LOG, np.log), (Op.SIN, np.sin), (Op.TANH, np.tanh), (Op.EXP, np.exp)])
def test_a_model_may_call_any_function_on_singles(op, exact):
    formulas = Formulas.traced(1, 0, lambda t, y, p: {0: Value(op, y[0])})
    x = np.linspace(0.1, 3, 50)
    np.testing.assert_allclose(mapped(lambda x: formulas(0.0, [single(x)], [])[0], x), exact(x), 1e-6, 3e-7)


@pytest.mark.parametrize("turn_length", [1, 5])
def test_a_loop_carries_singles_and_can_end_its_round_early(turn_length):
    inputs = Inputs()
    count, steps = unknowns(2)
    carried = [(count, inputs.one("first"), single(count) + 1.0), (steps, 0.0, steps + 1.0)]
    results = {"count": count, "steps": steps}
    loop = Loop("test", inputs, carried, lift(1.0), results, turn_length=turn_length, ends_round=count > 100.0)
    first = np.arange(loop.lanes, dtype=float)
    results = loop({"first": first}, len(first), stride=1000).results
    assert np.array_equal(results["count"], first + results["steps"])
    assert 100 < results["steps"].min() <= results["steps"].max() < 200


@pytest.mark.parametrize("count", [1, 16, 131])
def test_points_that_step_together_are_updated_in_place(count):
    inputs = Inputs()
    (x,) = unknowns(1)
    loop = Loop("test", inputs, [(x, inputs.one("x"), x * inputs.one("growth"))], lift(1.0), {"x": x})
    stock = np.arange(count + 1.0)
    loop.take_steps({"x": stock[:count], "growth": 2.0}, count, 5, updated=["x"])
    assert np.array_equal(stock, [*(32 * np.arange(count)), count])


def test_mixed_precision_compiles_for_avx512_on_any_x86(monkeypatch):
    if not target.host().is_x86:
        pytest.skip("needs LLVM's back end for x86")
    wide = target.Target(target.host().triple, "znver4", "", 8)
    for module in (elementary, emit, instructions):
        monkeypatch.setattr(module, "host", lambda: wide)
    (x,) = unknowns(1)
    listing = schedule_map([x], [elementary.quick_exp(x, 7), elementary.quick_exp(single(x), 7)])
    assembly = target.machine_code(llvm.parse_assembly(emit.emit(listing, "test", {})), wide.machine().emit_assembly)
    assert assembly.count("vscalefpd") == 2
    assert "vpslld\t$23, %zmm" in assembly
