"""Models with hundreds or thousands of states, and flows that run as graphs."""

import numpy as np
import pytest
from scipy.linalg import expm

import fastfish as ff
from helpers import reference, toml, words
from structured import jacobian, shore, shore_step, web, web_numbers


@pytest.fixture
def as_graph(monkeypatch):
    """Small flows are otherwise written out."""
    monkeypatch.setenv("_FASTFISH_EXECUTOR", "graph")


@pytest.mark.parametrize("patches", [10, 30])
def test_the_leading_eigenvalue_of_a_long_shore(patches):
    result = ff.sweep(shore(patches), {"F": [0.05, 0.4, 2.0]})
    assert words(result.settles) == ["yes"] * 3
    for k, F in enumerate(result.F.values):
        N = result.N_eq[k].values
        assert shore_step(N, F) == pytest.approx(N, rel=1e-10) and N.min() > 0
        want = np.abs(np.linalg.eigvals(jacobian(lambda x, F=F: shore_step(x, F), N))).max()
        assert result.leading_eigenvalue[k] == pytest.approx(np.log(want), rel=1e-5)


def test_five_thousand_states():
    result = ff.sweep(shore(250), {"F": 0.3}, sensitivity="F")
    N = result.N_eq.values
    assert shore_step(N, 0.3) == pytest.approx(N, rel=1e-10) and words(result.stability) == "stable"
    slope = result.d_N_eq_d_F.values
    assert shore_step(N + 1e-30j * slope, 0.3 + 1e-30j).imag * 1e30 == pytest.approx(slope, rel=1e-5, abs=1e-8)
    with pytest.raises(ff.InputError, match="5,020 .states.; it needs one, and the limit is 5,000"):
        shore(251)
    for study in (
        ff.equilibria,
        lambda model: ff.bifurcations(model, {"F": (0, 1)}),
        lambda model: ff.sweep(model, all_equilibria=True),
    ):
        with pytest.raises(ff.InputError, match="5,000 states, where the limit is 300. A plain sweep finds"):
            study(shore(250))


@pytest.mark.parametrize("n", [4, 60, 150])
def test_a_food_web(n):
    growth, effects = web_numbers(n)
    result = ff.sweep(web(n), {"F": [0.0, 0.2]}, sensitivity="F")
    for k, F in enumerate(result.F.values):
        end = reference(lambda t, x, F=F: x * (growth - F + effects @ x), np.full(n, 0.2), 8)
        at_rest = np.linalg.solve(effects, F - growth)
        assert result.x[k].values == pytest.approx(end, rel=1e-4)
        assert result.x_eq[k].values == pytest.approx(at_rest, rel=1e-9)
        assert result.leading_eigenvalue[k] == pytest.approx(
            np.linalg.eigvals(at_rest[:, None] * effects).real.max(), rel=1e-6
        )
        assert result.d_x_eq_d_F[k].values == pytest.approx(np.linalg.solve(effects, np.ones(n)), rel=1e-6)


@pytest.mark.parametrize("n", [3, 50])
def test_a_matrix_of_movement_keeps_the_total(n):
    moves = np.random.default_rng(0).uniform(0, 1 / n, (n, n))
    model = ff.Model.from_dict(
        {
            "t_end": 3,
            "indices": {"patch": n},
            "parameters": {"move[i in patch, j in patch]": moves},
            "states": {"x[i in patch]": {"rate": "sum(move[j, i]*x[j] - move[i, j]*x[i], j in patch)", "initial": "i"}},
        }
    )
    matrix = moves.T - np.diag(moves.sum(axis=1))
    result = ff.sweep(model)
    assert result.x.values == pytest.approx(expm(3 * matrix) @ np.arange(1, n + 1), rel=1e-4)
    assert result.x_eq.values == pytest.approx(expm(300 * matrix) @ np.arange(1, n + 1), rel=1e-7)
    assert result.leading_eigenvalue == pytest.approx(np.sort(np.linalg.eigvals(matrix).real)[-2], rel=1e-7)
    ((total,),) = (entry["totals"] for entry in ff.equilibria(model))
    assert total["value"] / total["weights"]["x_1"] == pytest.approx(n * (n + 1) / 2)


def test_definitions_are_shared_so_a_deep_chain_meets_no_limit():
    chain = {f"d{k}": f"(d{k - 1} + 1/(1 + d{k - 1}) + d{k - 1}^2/9)/2" for k in range(1, 41)}
    model = ff.Model.from_dict(
        {"t_end": 2, "definitions": {"d0": "x", **chain}, "states": {"x": {"rate": "d40 - x", "initial": 2}}}
    )

    def rate(t, x):
        d = x
        for _ in range(40):
            d = (d + 1 / (1 + d) + d**2 / 9) / 2
        return d - x

    assert ff.sweep(model).x == pytest.approx(reference(rate, [2], 2)[0], rel=1e-5)


SEASONS = """
    t_end = 6
    indices.patch = 3
    parameters = { F = 0.6, p = 0.2, "K[patch]" = [1, 2, 3] }
    series.warmth = { times = [0, 2, 5], values = [1, 1.5, 0.8], after = "hold" }
    [states."x[patch]"]
    initial = 0.5
    rate = "warmth*x[patch]*(1 - x[patch]/K[patch]) - where(mod(t, 1) < 0.3, F, 0)*x[patch] + 0.1*(x[mod(patch, 3) + 1] - x[patch])"
    [events.cull]
    every = 1
    first = 0.5
    set = { "x[2]" = "(1 - p)*x[2]" }
    [outputs]
    total = "sum(x[patch], patch)"
"""
RULES = (
    SEASONS
    + """
    [events.restock]
    when = "x[1] < 0.45"
    set = { "x[patch]" = "x[patch] + 0.1" }
    [limits]
    high = "total > 3"
"""
)


@pytest.mark.parametrize(
    "text, options", [(SEASONS, {"sensitivity": "F,p,K[2]"}), (RULES, {})], ids=["seasons", "rules"]
)
def test_a_graph_agrees_with_the_written_out_flow(text, options, request):
    options = {"values": {"F": [0.2, 1.5]}, "times": [0.5, 2.2, 6], "accuracy": 1e-7, **options}
    want = ff.sweep(toml(text), **options)
    request.getfixturevalue("as_graph")
    got = ff.sweep(toml(text), **options)
    assert words(got.accuracy) == ["met"] * 2 and not got.identical(want)
    for name in want.data_vars:
        assert got[name].values == pytest.approx(want[name].values, rel=1e-5, abs=1e-8, nan_ok=True), name


def test_noise_is_the_same_in_a_graph(request):
    model = web(3, state={"noise": "0.2*x[i]"})
    want = ff.simulate(model, times=[4, 8], replicates=50, each_replicate=True, dt=1 / 64)
    request.getfixturevalue("as_graph")
    got = ff.simulate(model, times=[4, 8], replicates=50, each_replicate=True, dt=1 / 64)
    assert got.x.values == pytest.approx(want.x.values, rel=0.01) and not got.identical(want)


@pytest.mark.parametrize("n", [3, 50])
def test_noise_is_independent_by_element_unless_its_source_has_a_name(n):
    def ends(noise):
        model = toml(f't_end = 1\nindices.i = {n}\nstates."x[i]" = {{ initial = 0, signed = true, noise = {noise} }}')
        return ff.sweep(model, replicates=4000, each_replicate=True, keep="x").x.values

    assert np.cov(ends('"2"')[:, :3].T) == pytest.approx(4 * np.eye(3), abs=0.3)
    assert np.cov(ends('{ weather = "i" }')[:, :3].T) == pytest.approx(np.outer([1, 2, 3], [1, 2, 3]), rel=0.08)


def test_what_a_large_flow_cannot_have_is_refused():
    with pytest.raises(
        ff.InputError, match="250 states and is too large to be written out, so it cannot have any method"
    ):
        ff.sweep(web(250), method="rosenbrock")
    with pytest.raises(ff.InputError, match="too large for phase, with 250 states"):
        ff.phase(web(250), "x[1]", "x[2]")
