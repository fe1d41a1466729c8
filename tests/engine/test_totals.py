"""Conserved totals, and other continua of equilibria."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import fastfish as ff
from helpers import PLANKTON, model, words

BANKS = model(
    {"a": ("0.1*b - m*a", 100), "b": ("m*a - 0.3*b + 0.05*c", 1), "c": ("0.2*b - (0.05 + death)*c", 1)},
    **dict(t_end=10, m=0.3, death=0),
)


def plankton_equilibrium(total, m):
    """With Z if it can persist. Also gives the eigenvalues of the system in P and Z alone."""

    def rates(P, Z):
        N = total - P - Z
        return np.array([P * (N / (0.5 + N) - Z / (1 + P) - 0.05), Z * (0.7 * P / (1 + P) - m)])

    P, Z = m / (0.7 - m), 0
    if total - 0.5 / 19 > P:
        Z = brentq(lambda Z: rates(P, Z)[0], 0, total - P, xtol=1e-15)
    else:
        P = total - 0.5 / 19
    jacobian = np.array([rates(P + 1e-30j, Z), rates(P, Z + 1e-30j)]).imag * 1e30
    return [total - P - Z, P, Z], np.linalg.eigvals(jacobian)


@pytest.mark.filterwarnings("ignore:.*used up their budget")
def test_a_closed_plankton_model_keeps_its_total():
    result = ff.sweep(PLANKTON, {"N0": "0.1:3:30", "m": "0.05:0.6:30"}, all_equilibria=True)
    table = result.to_dataframe().reset_index()
    states, spectra = zip(*(plankton_equilibrium(N0 + 0.4, m) for N0, m in zip(table.N0, table.m)))
    leading = np.real(spectra).max(axis=1)
    assert_allclose(table[["N_eq", "P_eq", "Z_eq"]], states, rtol=1e-8)
    assert_allclose(table.leading_eigenvalue, leading, rtol=1e-6)
    assert np.ravel(words(result.stability)).tolist() == np.where(leading < 0, "stable", "unstable").tolist()
    assert set(np.ravel(words(result.settles))[leading > 1e-3]) == {"no"}
    assert table.n_equilibria.tolist() == (2 + (table.Z_eq > 0)).tolist()


def test_derivatives_are_those_within_the_total():
    result = ff.sweep(BANKS, sensitivity="m,a_initial")
    assert_allclose([result.a_eq, result.b_eq, result.c_eq], [6.375, 19.125, 76.5], rtol=1e-12)
    assert words(result.stability) == "stable" and words(result.settles) == "yes"
    assert_allclose([result.d_a_eq_d_m, result.d_a_eq_d_a_initial], [-19.921875, 1 / 16], rtol=1e-10)


def test_a_total_that_holds_only_at_some_points():
    result = ff.sweep(BANKS, {"death": [0, 1e-6, 0.1]}, sensitivity="death")
    assert_allclose(result.c_eq, [76.5, 0, 0])
    assert words(result.stability) == ["stable"] * 3
    assert np.isnan(result.d_c_eq_d_death[0])


def test_weights_that_depend_on_a_parameter():
    """S + x/Y is conserved, and at rest S = d."""
    batch = model({"S": ("(d - S)*x/Y", 2), "x": ("(S - d)*x", 0.5)}, Y=0.4, d=0.3)
    result = ff.sweep(batch, {"Y": [0.2, 0.7]}, sensitivity="Y")
    assert_allclose(result.x_eq, 0.5 + 1.7 * result.Y, rtol=1e-10)
    assert_allclose(result.d_x_eq_d_Y, 1.7, rtol=1e-8)
    (found,) = ff.bifurcations(batch, {"d": 3, "Y": (0.1, 1)})
    assert found["kind"] == "transcritical" and found["value"] == pytest.approx(0.5, rel=1e-7)


def test_equilibria_lists_those_within_the_total(cli):
    found = ff.equilibria(PLANKTON, {"m": 0.45})
    state, eigenvalues = plankton_equilibrium(2.4, 0.45)
    assert len(found) == 3 and found[0]["totals"][0]["value"] == pytest.approx(2.4)
    assert_allclose(list(found[0]["state"].values()), state, rtol=1e-10)
    assert_allclose(sorted(re for re, _ in found[0]["eigenvalues"]), sorted(eigenvalues.real), rtol=1e-8)


def test_bifurcations_within_the_total():
    hopf = brentq(lambda N0: plankton_equilibrium(N0 + 0.4, 0.3)[1].real.max(), 0.6, 6, xtol=1e-13)
    found = ff.bifurcations(PLANKTON, {"N0": (0, 6), "m": 0.3})
    assert [entry["kind"] for entry in found] == ["transcritical", "hopf"]
    assert_allclose([entry["value"] for entry in found], [0.75 + 0.5 / 19 - 0.4, hopf], rtol=1e-7)


def test_the_final_size_of_an_epidemic():
    sir = model({"S": ("-b*S*I", 0.99), "I": ("b*S*I - 0.25*I", 0.01)}, b=1, t_end=5)
    result = ff.sweep(sir, {"b": [0.1, 0.3, 1]})
    want = [brentq(lambda S, b=b: np.log(S / 0.99) - 4 * b * (S - 1), 1e-9, 0.99) for b in result.b.values]
    assert_allclose(result.S_eq, want, rtol=1e-4)
    assert not result.I_eq.any() and words(result.settles) == ["yes"] * 3


def test_a_total_that_leaves_one_state_alone():
    """With the disease gone, the rate of S is only the rounding of its terms."""
    rates = {
        "S": ("mu*(S + I + R) - b*S*I - mu*S", 0.98),
        "I": ("b*S*I - (0.3 + mu)*I", 0.02),
        "R": ("0.3*I - mu*R", 0.001),
    }
    result = ff.sweep(model(rates, b=0.2, mu=0.015), {"mu": "0.005:0.1:20"})
    assert_allclose(result.leading_eigenvalue, -result.mu, rtol=1e-6)
    assert_allclose(result.S_eq, 1.001, rtol=1e-9)
