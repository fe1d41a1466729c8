import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fastfish as ff
from helpers import BUDWORM, LORENZ, QUOTA, model, three_species_rates, words


def states(found):
    return sorted(tuple(entry["state"].values()) for entry in found)


def three_species_plain_rates(state):
    return state * three_species_rates()(0, np.log(state + 1e-300))


def test_three_species_has_twenty(cli):
    found = json.loads(cli("equilibria three-species --json")[1])
    assert [entry["stability"] for entry in found] == ["stable"] + ["unstable"] * 19
    pairs = [(-0.104149957, 4.836386568), (-0.121867904, 0.611811218), (-0.698982139, 4.917120806)]
    assert_allclose(found[0]["eigenvalues"][::2], pairs, rtol=1e-8)
    for entry in found:
        state = np.array(list(entry["state"].values()))
        jacobian = np.array([three_species_plain_rates(state + 1e-30j * unit) for unit in np.eye(6)]).imag.T * 1e30
        a = np.poly(jacobian)
        hurwitz = np.array([[a[k] if 0 <= (k := 2 * j - i + 1) <= 6 else 0 for j in range(6)] for i in range(6)])
        assert_allclose(entry["characteristic_polynomial"], a, rtol=1e-8)
        assert_allclose(entry["routh_hurwitz"], [np.linalg.det(hurwitz[:k, :k]) for k in range(1, 7)], rtol=1e-6)


def test_prawn_has_seven_two_of_them_on_one_face():
    found = ff.equilibria("prawn", {"E": 2})
    assert [entry["stability"] for entry in found] == ["stable"] * 2 + ["unstable"] * 5
    assert_allclose(states(found[:2]), [(0, 163.333333, 96.666667), (22.369462, 174.043971, 98.426540)], rtol=1e-7)
    assert found[2]["state"]["x1"] == pytest.approx(2.532222, rel=1e-6)


def test_polynomial_and_determinants_of_lorenz():
    found = ff.equilibria(LORENZ)
    side = np.sqrt(72)
    assert_allclose(states(found), [(-side, -side, 27), (0, 0, 0), (side, side, 27)])
    a1, a2, a3 = 41 / 3, 8 / 3 * 38, 1440
    assert_allclose(found[0]["characteristic_polynomial"], [1, a1, a2, a3])
    assert_allclose(found[0]["routh_hurwitz"], [a1, a1 * a2 - a3, a3 * (a1 * a2 - a3)])


def test_faces_without_a_plain_factor_and_faces_that_hold_only_together():
    saturating = ff.equilibria(model({"x": ("x*(1 - x) - 0.22*(1 - exp(-5*x))", 0.5)}))
    assert [entry["stability"] for entry in saturating] == ["stable", "stable", "unstable"]
    assert states(saturating)[0] == (0,)
    stages = model({"young": ("2*old - young", 1), "old": ("young - old - old^2", 1)})
    assert_allclose(states(ff.equilibria(stages)), [(0, 0), (2, 1)])
    assert len(ff.equilibria("victoria", {"migration": 0, "effort": 0})) == 4 * 9


def test_roots_far_from_the_start_and_none_at_all():
    assert_allclose(states(ff.equilibria(model({"x": ("x*(x/2e5 - 1)*(1 - x/1e6)", 1)}))), [(0,), (2e5,), (1e6,)])
    assert ff.equilibria(QUOTA, {"H": 26}) == []


def test_prawn_is_bistable_exactly_between_its_bifurcations():
    efforts = np.union1d(np.linspace(0, 5, 501), [0.63333, 0.63334, 3.51789, 3.51790])
    result = ff.sweep("prawn", {"E": efforts}, all_equilibria=True)
    assert result.n_stable.values.tolist() == np.where((efforts > 0.6333333) & (efforts < 3.5178978), 2, 1).tolist()
    assert words(result.coexistence) == np.where(efforts < 3.5178978, "stable", "none").tolist()


def prawn_count(E, sigma, m):
    """By eliminating x3, which leaves a cubic in x1. Four equilibria have no fished prawn."""
    net, x = 4.98 - sigma - 0.1 * E, np.polynomial.Polynomial([0, 1])
    roots = ((net - 0.05 * x) * (20 + x) ** 2 - m * (1.45 * (20 + x) + 0.05 * x) / 0.015).roots()
    return 4 + (net > 0) + ((np.abs(roots.imag) < 1e-9) & (roots.real > 0)).sum()


def test_counts_match_polynomial_roots_at_random_points():
    random = np.random.default_rng(0)
    points = {
        "E": random.uniform(0, 8, 4000),
        "sigma": random.uniform(0.01, 4, 4000),
        "m": random.uniform(0.05, 1.2, 4000),
    }
    result = ff.sweep("prawn", points=points, all_equilibria=True)
    assert result.n_equilibria.values.tolist() == [prawn_count(*point) for point in zip(*points.values())]
    budworm = ff.sweep(BUDWORM, {"r": "0.05:1:400", "x_initial": [0.01, 30]}, all_equilibria=True)
    assert (budworm.n_equilibria == 2 + 2 * ((budworm.r > 0.38397073) & (budworm.r < 0.55952501))).all()


def test_sweep_counts_where_the_run_fails():
    with pytest.warns(ff.FastfishWarning, match="depleted"):
        result = ff.sweep(QUOTA, {"H": [20, 30], "x_initial": 5}, all_equilibria=True)
    assert result.n_equilibria.values.tolist() == [2, 0]


def test_a_model_that_depends_on_time_is_refused():
    with pytest.raises(ff.InputError, match="depend on t"):
        ff.equilibria(model({"x": ("sin(t) - x", 1)}))


def test_huge_exponential_terms_give_no_false_roots():
    rates = {"u": ("-u + Da*(1 - u)*exp(v)", 0), "v": ("-3*v + 14*Da*(1 - u)*exp(v)", 0)}
    result = ff.sweep(model(rates, Da=0.1), {"Da": "0.01:0.3:300"}, all_equilibria=True)
    # On the branch, Da = u/(1 - u)*exp(-14*u/3), which turns where u*(1 - u) = 3/14.
    u = 0.5 + np.array([1, -1]) * np.sqrt(0.25 - 3 / 14)
    low, high = u / (1 - u) * np.exp(-14 * u / 3)
    assert result.n_equilibria.values.tolist() == np.where((result.Da > low) & (result.Da < high), 3, 1).tolist()


def test_two_weakly_joined_patches_have_nine_equilibria():
    rates = {a: (f"{a}*({a} - 0.4)*(1 - {a}) + m*({b} - {a})", 0.9) for a, b in ("xy", "yx")}
    result = ff.sweep(model(rates, m=0), {"m": [0, 1e-4, 1e-3, 0.01, 1]}, all_equilibria=True)
    assert result.n_equilibria.values.tolist() == [9, 9, 9, 9, 3] and result.n_stable.values.tolist() == [4, 4, 4, 4, 2]


def test_two_reactions_against_a_scan_of_their_temperature():
    rates = {
        "u": "-u + D*(1 - u)*exp(w)",
        "v": "-v + D*(1 - u - 0.04*v)*exp(w)",
        "w": "-(1 + b)*w + 8*D*(1 - u + 0.04*v)*exp(w)",
    }
    D, b = np.random.default_rng(0).uniform((0.02, 0.3), (0.2, 1.6), (500, 2)).T
    result = ff.sweep(
        model({name: (rate, 0) for name, rate in rates.items()}, D=0, b=0), points={"D": D, "b": b}, all_equilibria=True
    )
    w = np.linspace(1e-4, 16, 20_001)[:, None]
    k = D * np.exp(w)
    heat = 8 * k / (1 + k) * (1 + 0.04 * k / (1 + 0.04 * k)) - (1 + b) * w
    assert result.n_equilibria.values.tolist() == (np.diff(np.sign(heat), axis=0) != 0).sum(axis=0).tolist()


def budworm_pair_count(r, K, m, r2, K2):
    """The first patch's equation gives y from x, which leaves sign changes along x to count."""

    def growth(x, r, K):
        return r * x * (1 - x / K) - x**2 / (1 + x**2)

    x = np.geomspace(1e-4, max(K, K2), 200_000)
    y = np.maximum(x - growth(x, r, K) / m, 0)
    return 1 + np.count_nonzero(np.diff(np.sign(growth(y, r2, K2) + m * (x - y))))


@pytest.mark.parametrize("starts", [(1, 1), (5, 0.5), ("K", "K2")])
def test_two_patches_of_budworm(starts):
    x = "r*x*(1 - x/K) - x^2/(1 + x^2) + m*(y - x)"
    y = "r2*y*(1 - y/K2) - y^2/(1 + y^2) + m*(x - y)"
    hard = [
        (0.4568, 8.75746, 0.0303, 0.4568, 8.75746),
        (0.3226, 12.47362, 0.02577, 0.2946, 15.50055),
        (0.45722, 18.23609, 0.0215, 0.34655, 8.10515),
        (0.06333, 145.44303, 0.0168, 0.06333, 145.44303),
        (0.51506, 84.06104, 0.03304, 0.06821, 201.20578),
    ]
    rows = [*hard, *np.random.default_rng(0).uniform((0.3, 6, 0.003, 0.3, 6), (0.65, 20, 0.06, 0.65, 20), (60, 5))]
    names = ("r", "K", "m", "r2", "K2")
    patches = model({"x": (x, starts[0]), "y": (y, starts[1])}, **dict.fromkeys(names, 1))
    result = ff.sweep(patches, points=dict(zip(names, np.transpose(rows))), all_equilibria=True)
    assert result.n_equilibria.values.tolist() == [budworm_pair_count(*row) for row in rows]


def test_a_search_that_uses_up_its_budget_says_so(cli):
    Path("m.toml").write_text(model({"x": ("sin(20*x)", 1), "y": ("sin(20*y)", 1)}).text)
    code, summary, warning = cli("sweep m.toml --all-equilibria -o m.nc")
    assert code == 0 and "100.0 % cut short" in summary and "cut_short" in warning
    assert words(xr.load_dataset("m.nc").search) == "cut_short"


def test_a_chunk_in_which_every_point_is_invalid():
    with pytest.warns(ff.FastfishWarning, match="10 of 10 points ended as invalid"):
        result = ff.sweep(model({"x": ("-x", "a - 1")}, a=2), {"a": "0:0.5:10"}, all_equilibria=True)
    assert not result.n_equilibria.any()


def test_two_patches_with_allee_effects_against_a_resultant():
    """Where a first look finds one root, more may hide. Here y follows from x, which leaves one polynomial."""
    states = {"x": ("x*(x - a)*(1 - x) + D*(y - x)", 1), "y": ("y*(y - b)*(K - y) + D*(x - y)", 1)}
    random = np.random.default_rng(0)
    ranges = {"a": (0.05, 0.6), "b": (0.05, 0.6), "K": (0.7, 5), "D": (0.01, 0.3)}
    points = {name: random.uniform(*ends, 300) for name, ends in ranges.items()}
    result = ff.sweep(model(states, **dict.fromkeys(ranges, 1)), points=points, keep="n_equilibria")
    x, counts = np.polynomial.Polynomial([0, 1]), []
    for a, b, K, D in zip(*points.values()):
        y = x - x * (x - a) * (1 - x) / D
        roots = (y * (y - b) * (K - y) + D * (x - y)).roots()
        real = roots[abs(roots.imag) < 1e-9].real
        counts.append(1 + ((real > 1e-9) & (y(real) > 0)).sum())
    assert result.n_equilibria.values.tolist() == counts
