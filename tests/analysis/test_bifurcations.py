import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfish as ff
from helpers import BUDWORM, LORENZ, PRAWN_FIGURE_16, PREDATOR, PREDATOR_HOPF, QUOTA, model


def check(found, expected, rtol=1e-8):
    assert [entry["kind"] for entry in found] == [kind for kind, _ in expected]
    assert_allclose([entry["value"] for entry in found], [value for _, value in expected], rtol=rtol, atol=1e-10)


@pytest.mark.parametrize(
    ("source", "values", "expected"),
    [
        (QUOTA, {"H": (0, 40)}, [("fold", 25)]),
        (BUDWORM, {"r": (0.1, 1)}, [("fold", 0.38397073), ("fold", 0.55952501)]),
        (PREDATOR, {"K": (0.1, 6)}, [("transcritical", 2 / 3), ("hopf", PREDATOR_HOPF)]),
        (LORENZ, {"rho": (0, 30)}, [("transcritical", 1), ("hopf", 470 / 19), ("hopf", 470 / 19)]),
        (model({"x": ("1 - (x - 3)^2 - a^2", 3)}, a=0), {"a": (-2, 3)}, [("fold", -1), ("fold", 1)]),
        (model({"x": ("a*x - x^3", 1)}, True, a=0), {"a": (-1, 1)}, [("transcritical", 0)]),
        (model({"x": ("a*exp(x) - x", 0)}, a=0), {"a": (0, 1)}, [("fold", np.exp(-1))]),
        (
            model({"x": ("(1e-6 - (a - 0.3)^2)*x - y - x^3", 1), "y": ("x", 0)}, True, a=0),
            {"a": (0, 1)},
            [("hopf", 0.299), ("hopf", 0.301)],
        ),
    ],
    ids=["quota", "budworm", "predator", "lorenz", "isola", "pitchfork", "exponential", "two close hopf points"],
)
def test_known_points(source, values, expected):
    check(ff.bifurcations(source, values), expected, rtol=2e-8)


def test_prawn(cli):
    found = json.loads(cli("bifurcations prawn E=0:5 --json --plot diagram.png")[1])
    check(found, [*[("transcritical", 19 / 30)] * 2, ("fold", 3.5178978)], rtol=2e-8)
    assert_allclose(list(found[0]["state"].values()), [0, 490 / 3, 290 / 3])
    hopf = [e for e in ff.bifurcations("prawn", {**PRAWN_FIGURE_16, "k1": (7, 200)}) if e["kind"] == "hopf"]
    check(hopf, [("hopf", 108.141411)])


def test_victoria():
    along_tax = ff.bifurcations("victoria", {"tax": (0, 0.95), "effort": 0})
    stocked = [e for e in along_tax if e["state"]["tilapia_reserve"] and e["state"]["perch_reserve"]]
    for value in (0.71155505, 0.83780263):
        assert any(e["kind"] == "transcritical" and e["value"] == pytest.approx(value, abs=1e-8) for e in stocked)
    along_migration = ff.bifurcations("victoria", {"migration": (0.7, 1), "effort": 0})
    check(along_migration, [("transcritical", 0.8)] * len(along_migration))
    assert any(e["state"]["tilapia_fleet"] and e["state"]["perch_fleet"] for e in along_migration)


def test_reactor_with_exponential_terms_against_its_parametric_solution():
    """Along the branch, Da is an explicit function of u, so the points follow from roots in u alone."""
    from scipy.optimize import brentq

    B, beta = 14.0, 2.0
    reactor = model({"u": ("-u + Da*(1 - u)*exp(v)", 0), "v": (f"-{1 + beta}*v + {B}*Da*(1 - u)*exp(v)", 0)}, Da=0.1)

    def jacobian(u):
        return np.array([[-1 - u / (1 - u), u], [-B * u / (1 - u), B * u - 1 - beta]])

    expected, grid = [], np.linspace(0.01, 0.99, 999)
    for kind, test in (("fold", np.linalg.det), ("hopf", np.trace)):
        for k in np.flatnonzero(np.diff(np.sign([test(jacobian(u)) for u in grid]))):
            u = brentq(lambda u, test=test: test(jacobian(u)), grid[k], grid[k + 1], xtol=1e-14)
            if kind == "fold" or np.linalg.det(jacobian(u)) > 0:
                expected.append((kind, u / (1 - u) * np.exp(-B * u / (1 + beta))))
    assert len(expected) == 3
    check(ff.bifurcations(reactor, {"Da": (0, 0.3)}), sorted(expected, key=lambda entry: entry[1]))


@pytest.mark.parametrize("values", [{}, {"E": (0, 1), "m": (0, 1), "a": (1, 2)}, {"E": "0:1:5"}, {"E": (1, 1)}])
def test_it_takes_one_range_or_two(values):
    with pytest.raises(ff.InputError, match="range|LO:HI"):
        ff.bifurcations("prawn", values)
