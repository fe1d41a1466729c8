import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate

from fastfish_kernels.compiler.program import Map
from fastfish_kernels.compiler.trace import Inputs
from fastfish_kernels.integrate import PlainEquations, Problem, Settings, Status, solve
from fastfish_kernels.integrate.methods.tableaus import DOP853
from helpers import LOGISTIC, prawn_rates, reference, run


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": [1.0], "k": 1.0}, "takes 2 rows of x, not 1"),
        ({"x": [1.0, 2.0]}, "takes x, k, not x"),
        ({"x": [1.0, 2.0], "k": np.ones(4)}, r"shape \(4,\) for 3 points"),
    ],
)
def test_a_program_refuses_the_wrong_inputs(given, message):
    inputs = Inputs()
    (a, b), k = inputs.rows("x", 2), inputs.one("k")
    with pytest.raises(TypeError, match=message):
        Map("sum", inputs, {"sum": (a + b) * k})(given, 3)


@pytest.mark.parametrize("method", ["rk4", "dop853", "rosenbrock"])
def test_the_kernels_run_on_arrays_and_formulas_alone(method):
    equations = PlainEquations(lambda t, y, p: [p[0] * t * y[0] * (1 - y[0])], n_states=1, n_parameters=1)
    r, settings = np.linspace(0.1, 2, 9), Settings(span=2, rtol=1e-8, method=method)
    runs = solve(Problem(equations, [r], np.full((1, 9), 0.1)), settings).runs
    np.testing.assert_allclose(runs.values()[0], 1 / (1 + 9 * np.exp(-2 * r)), rtol=1e-6)
    assert runs.steps.max() < 1000


def test_the_kernels_load_nothing_else_of_ours():
    code = "import sys, fastfish_kernels.longrun; print(*sys.modules)"
    assert "fastfish" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()


def test_each_stage_can_be_shown():
    Path("m.toml").write_text(LOGISTIC.text)
    shown = run("simulate", "m.toml", "--times", 1, env={"FASTFISH_SHOW": "formulas,program,llvm,assembly"}).stderr
    for sign in ("== formulas: flow", "r*x", "== program: ", "for each step, ", "define i64 @", "== assembly: "):
        assert sign in shown
    assert "the stages are" in run("simulate", "m.toml", env={"FASTFISH_SHOW": "ir"}).stderr


def test_the_coefficients_of_dop853_are_scipys():
    theirs = scipy.integrate.DOP853
    assert DOP853.a == [row[:k].tolist() for k, row in enumerate(theirs.A)]
    assert [DOP853.b, DOP853.c] == [theirs.B.tolist(), theirs.C.tolist()]
    assert [[*DOP853.error, 0], [*DOP853.coarse_error, 0]] == [theirs.E5.tolist(), theirs.E3.tolist()]


def test_routines_are_compiled_here_if_no_other_process_can(tmp_path):
    code = "import sys; sys.executable = 'missing'; import fastfish as ff; print(ff.simulate('prawn').x3.values[-1])"
    env = {**os.environ, "FASTFISH_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", code], env=env)
    assert float(printed) == pytest.approx(reference(prawn_rates(), [50, 50, 10], 70)[2], rel=1e-5)


def test_numpy_meets_no_python_code_in_a_status_where_it_could_lose_a_ctrl_c():
    statuses, calls = np.zeros(3, np.int8), []
    ok = Status.OK
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
    try:
        same = statuses == ok
    finally:
        sys.setprofile(None)
    assert same.all() and calls == []
