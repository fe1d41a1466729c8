"""A model with indices gives what its twin gives, which is written out here as text."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastfish as ff

# Each term is written twice: with indices, and for age a and patch p of A ages and P patches.
TERMS = [
    ("w[age]*x[age, patch]", lambda a, p, A, P: f"w_{a}*x_{a}_{p}"),
    ("where(age == 1, 0.3, x[age - 1, patch])", lambda a, p, A, P: "0.3" if a == 1 else f"x_{a - 1}_{p}"),
    ("x[last(age), mod(patch, last(patch)) + 1]", lambda a, p, A, P: f"x_{A}_{p % P + 1}"),
    ("0.1*age/(1 + total[patch])", lambda a, p, A, P: f"0.1*{a}/(1 + total_{p})"),
    (
        "sum(w[j]*x[j, patch], j in age)/4",
        lambda a, p, A, P: f"({' + '.join(f'w_{j}*x_{j}_{p}' for j in range(1, A + 1))})/4",
    ),
    (
        "prod(1/(1 + x[age, k]), k in patch)",
        lambda a, p, A, P: "*".join(f"(1/(1 + x_{a}_{k}))" for k in range(1, P + 1)),
    ),
    ("c*exp(-survival[age])", lambda a, p, A, P: f"c*exp(-survival_{a})"),
    ("min(x[first(age), patch], c)", lambda a, p, A, P: f"min(x_1_{p}, c)"),
]


def twins(chosen, A, P, kind):
    weights = (0.5 + np.arange(A) / 7).tolist()
    own = 0.2 if kind == "next" else -1
    indexed = {
        "t_end": 4,
        "indices": {"age": A, "patch": P},
        "parameters": {"c": 0.5, "w[age]": weights, "survival[age]": "where(age == 1, 1, survival[age - 1]*c)"},
        "states": {
            "x[age, patch]": {
                kind: f"{own}*x[age, patch] + ({' + '.join(TERMS[k][0] for k in chosen)})/5",
                "initial": "age/patch",
            }
        },
        "outputs": {"total[patch]": "sum(x[age, patch], age)"},
    }
    ages, patches = range(1, A + 1), range(1, P + 1)
    parameters = {f"w_{a}": w for a, w in zip(ages, weights)}
    parameters |= {f"survival_{a}": 1 if a == 1 else f"survival_{a - 1}*c" for a in ages}
    by_hand = {
        "t_end": 4,
        "parameters": {"c": 0.5, **parameters},
        "states": {
            f"x_{a}_{p}": {
                kind: f"{own}*x_{a}_{p} + ({' + '.join(TERMS[k][1](a, p, A, P) for k in chosen)})/5",
                "initial": a / p,
            }
            for a, p in itertools.product(ages, patches)
        },
        "outputs": {f"total_{p}": " + ".join(f"x_{a}_{p}" for a in ages) for p in patches},
    }
    return ff.Model.from_dict(indexed), ff.Model.from_dict(by_hand)


def assert_same(chosen, A, P, kind, tolerance):
    got, want = (ff.sweep(model, {"c": [0.3, 0.9]}, sensitivity="c") for model in twins(chosen, A, P, kind))
    for form in ("x{}", "x{}_eq", "d_x{}_d_c", "d_x{}_eq_d_c"):
        by_hand = [want[form.format(f"_{a + 1}_{p + 1}")].values for a, p in np.ndindex(A, P)]
        assert (
            pytest.approx(np.array(by_hand), rel=tolerance, abs=tolerance)
            == got[form.format("")].values.reshape(2, -1).T
        )
    assert got.total.sel(patch=P).values == pytest.approx(want[f"total_{P}"].values, rel=tolerance)
    assert got.leading_eigenvalue.values == pytest.approx(want.leading_eigenvalue.values, rel=1e-3)
    assert (got.stability == want.stability).all()


CHOSEN = st.sets(st.integers(0, len(TERMS) - 1), min_size=2, max_size=4).map(sorted)


@settings(max_examples=8)
@given(CHOSEN, st.integers(2, 4), st.integers(1, 3))
def test_yearly_twins(chosen, A, P):
    assert_same(chosen, A, P, "next", 1e-9)


@settings(max_examples=3)
@given(CHOSEN, st.integers(2, 3), st.integers(1, 2))
def test_twins_with_rates(chosen, A, P):
    assert_same(chosen, A, P, "rate", 1e-4)


def test_a_twin_that_runs_as_a_graph():
    assert_same([0, 1, 2, 3], 7, 6, "rate", 1e-3)
