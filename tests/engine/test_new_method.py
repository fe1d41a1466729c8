"""Follows CONTRIBUTING.md in adding a Runge-Kutta method."""

import re
import textwrap
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import RK23

import fastfish as ff
from fastfish_kernels.integrate import METHODS
from fastfish_kernels.integrate.methods.runge_kutta import RungeKutta
from fastfish_kernels.integrate.methods.tableaus import Tableau
from helpers import ROOT

GROWTH = {"t_end": 4, "parameters": {"r": 0.7}, "states": {"x": {"rate": "r*x*(1 - x)", "initial": 0.1}}}


def logistic(t, start=0.1, r=0.7):
    return 1 / (1 + (1 / start - 1) * np.exp(-r * t))


@pytest.fixture(autouse=True)
def added(monkeypatch):
    section = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8").split("## Adding a Runge-Kutta method")[1]
    tableau, line = map(textwrap.dedent, re.findall(r"```py\n(.*?) *```", section, re.S)[:2])
    tableaus = types.SimpleNamespace(Tableau=Tableau)
    exec(tableau, vars(tableaus))
    (method,) = eval(line, {"RungeKutta": RungeKutta, "tableaus": tableaus})
    monkeypatch.setitem(METHODS, method.name, method)
    return method


def test_its_coefficients_are_scipys(added):
    assert_allclose(added.tableau.b, RK23.B)
    assert_allclose(added.tableau.error, RK23.E)


def test_it_has_its_order_at_a_fixed_step():
    runs = [ff.sweep(ff.Model.from_dict(GROWTH), method="bs3", dt=dt, keep="x") for dt in (0.04, 0.02)]
    coarse, fine = (abs(run["x"].item() - logistic(4)) for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(3, abs=0.1)


def test_it_controls_its_steps_through_an_event_with_derivatives():
    model = ff.Model.from_dict({**GROWTH, "events": {"harvest": {"when": "x > 0.5", "set": {"x": 0.25}}}})
    result = ff.sweep(model, method="bs3", accuracy=1e-5, sensitivity="r", keep=["x", "d_x_d_r"])
    want = logistic(4 - np.log(9) / 0.7, 0.25)
    assert result["x"].item() == pytest.approx(want, rel=1e-5)
    assert result.d_x_d_r.item() == pytest.approx(4 * want * (1 - want), rel=1e-4)
