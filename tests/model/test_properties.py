import contextlib
import math
import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastfish as ff
from fastfish._engine.points import table_axis
from fastfish._model.model import spec_of
from fastfish._options.values import read_values
from fastfish._symbolic.system import system_of
from helpers import ROOT, model

pytestmark = pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")

PLAIN_PYTHON = {
    **vars(math),
    "abs": abs,
    "min": min,
    "max": max,
    "mod": lambda a, b: a % b,
    "where": lambda c, a, b: a if c else b,
}
FORMS = [
    *["({} + {})", "({} - {})", "({}*{})"] * 3, "({}/(2 + {}**2))", "(-{})", "exp(tanh({}))", "log(1 + abs({}))", "sqrt(1 + {}**2)",
    "sin({})", "cos({})", "min({}, {})", "max({}, {})", "mod({}, 0.77)", "where({} < 0.123, {}, {})", "(1 + abs({}))**sin({})",
    "(1 - exp(-x*{}**2))", "(x*{})", "(1 - (1 + x*a)**(-b))", "({}/b - 1)",
]  # fmt: skip


def random_formula(choose, depth):
    if depth == 0 or choose.random() < 0.1:
        return choose.choice(["x", "x", "y", "a", "b", "t", f"{choose.uniform(0.1, 3):.3f}"])
    form = choose.choice(FORMS)
    return form.format(*(random_formula(choose, depth - 1) for _ in range(form.count("{}"))))


@pytest.mark.parametrize("seed", range(25))
def test_random_formulas_give_the_values_of_plain_python(seed):
    choose = random.Random(seed)
    rates = [random_formula(choose, 4) + " + 0*x*y" for _ in range(2)]
    if seed % 2:
        rates[0] = f"x*({rates[0]}) - (1 - exp(-x*y))"
    spec = spec_of(model({"x": (rates[0], 1), "y": (rates[1], 1)}, outputs={"out": rates[0]}, a=1, b=1))
    system, (t, x, y, a, b) = system_of(spec), np.random.default_rng(seed).uniform(0.1, 2, (5, 37))
    want = np.array([[eval(rate, PLAIN_PYTHON, dict(zip("txyab", at))) for at in zip(t, x, y, a, b)] for rate in rates])
    p, state = [a, b, 1.0, 1.0], np.array([x, y])
    np.testing.assert_allclose(
        system.outputs(("out",), ("x", "y")).evaluate(t, state, p)[0], want[0], rtol=1e-9, atol=1e-11
    )
    for in_logs in (False, True):
        flow = system.equations(("x", "y")).flow(in_logs)
        got = flow.rates.evaluate(t, flow.coordinates.evaluate(t, state, p), p)
        per_head = np.array(flow.kinds)[:, None] == "log"
        np.testing.assert_allclose(np.where(per_head, got * state, got), want, rtol=1e-9, atol=1e-11)


def pieces(*words):
    return st.lists(st.sampled_from(words) | st.text(max_size=2), max_size=14).map("".join)


@given(
    pieces(
        "x", "(", ")", "where(", "min(", "exp(", ",", "<", "**", "^", "-", "/", "*", "1e308", "0", ".", "²", " ", "pi"
    )
)
def test_any_formula_is_read_or_refused(text):
    with contextlib.suppress(ff.InputError):
        assert model({"x": (text, 1)}).states == ("x",)


VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["x", "r", "x*r"]) | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["x", "r", "rate", "value", "min", "stock"]), inner)
    ),
    max_leaves=6,
)


@given(
    st.dictionaries(
        st.sampled_from(["name", "t_end", "parameters", "states", "outputs", "fleets", "format_version"]), VALUES
    )
)
def test_any_mapping_is_read_or_refused(changes):
    with contextlib.suppress(ff.InputError):
        assert ff.Model.from_dict({"states": {"x": {"rate": "-x", "initial": 1}}, **changes}).states


@given(st.integers(0, 600), st.integers(0, 30), st.binary(max_size=6))
def test_any_damage_to_a_model_file_is_read_or_refused(at, length, junk):
    clean = (ROOT / "examples" / "schaefer.toml").read_bytes()
    Path("m.toml").write_bytes(clean[:at] + junk + clean[at + length :])
    with contextlib.suppress(ff.InputError):
        assert ff.Model.load("m.toml").states


@given(pieces("0", "1", "3", "-", ":", ":", ",", "log", "e", "1e308", "1e-320", ".", "nan", "inf", " "))
def test_any_range_is_read_or_refused(text):
    with contextlib.suppress(ff.InputError):
        assert np.isfinite(read_values("a", text)).all()


@given(
    pieces("E", "m", "E,m\n", "1", "2,5", "0.5", ",", ";", "\t", "\n", "\n", '"', " ", "#", "\r", "e").map(str.encode)
    | st.binary()
)
def test_any_table_is_read_or_refused(content):
    Path("t.csv").write_bytes(content)
    with contextlib.suppress(ff.InputError):
        axis = table_axis(spec_of("prawn"), "t.csv", [])
        assert all(column.shape == (axis.size,) and np.isfinite(column).all() for column in axis.columns.values())
