"""The same answer whatever a model's size or spelling."""

import numpy as np
import pytest
from scipy.optimize import brentq, fsolve, minimize_scalar

import fastfish as ff
from helpers import reference, toml, words

COMEBACK = """
    t_end = 400
    indices.bay = {bays}
    parameters.speed = 12
    states."stock[bay]" = {{ rate = "stock[bay]*(0.05*(1 - stock[bay]) - fleet[bay])", initial = 0.001 }}
    states."fleet[bay]" = {{ rate = "speed*fleet[bay]*(stock[bay] - 0.6)", initial = 0.01 }}
"""
JUVENILES = """
    t_end = 60
    parameters = { r = 0.8, K = 100, E = { value = 0.3, min = 0, max = 1 } }
    outputs.catch = "0.5*E*A"
    fleets.f = { stock = "A", effort = "E", catch = "catch", price = 2, cost = 10 }
"""
BY_NEXT = toml(f"""{JUVENILES}
    states.J = {{ initial = 40, next = "A*exp(r*(1 - A/K))*0.5" }}
    states.A = {{ initial = 60, next = "J + 0.5*(1 - E)*A" }}
""")
BY_EVENTS = toml(f"""{JUVENILES}
    states = {{ J.initial = 40, A.initial = 60 }}
    events.year = {{ every = 1, set = {{ J = "A*exp(r*(1 - A/K))*0.5", A = "J + 0.5*(1 - E)*A" }} }}
""")
QUOTAS = """
    t_end = 1
    indices.f = 4
    parameters."quota[f]" = [18.75, 22.5, 26.25, 30]
    definitions.Z = "0.2 + sum(F[f], f)"
    outputs."catch[f]" = "B*F[f]/Z*(1 - exp(-Z))"
    outputs."F[f]" = { solve = "catch[f] == quota[f]", min = 0, max = 3 }
"""


@pytest.mark.parametrize("bays", [2, 25])
def test_a_fleet_comes_back_from_hundreds_of_orders_of_magnitude(bays):
    def in_logarithms(t, u):
        return [0.05 * (1 - np.exp(u[0])) - np.exp(u[1]), 12 * (np.exp(u[0]) - 0.6)]

    stock, fleet = np.exp(reference(in_logarithms, np.log([0.001, 0.01]), 400))
    result = ff.sweep(toml(COMEBACK.format(bays=bays)))
    assert [words(result[name]) for name in ("accuracy", "settles", "stability")] == ["met", "yes", "stable"]
    assert result.stock.values == pytest.approx(stock, rel=1e-3) and result.fleet.values == pytest.approx(
        fleet, rel=2e-3
    )
    assert result.stock_eq.values == pytest.approx(0.6) and result.fleet_eq.values == pytest.approx(0.02)


def test_a_yearly_fleet_that_booms_for_ever_persists():
    boom = toml("""
        states.stock = { next = "stock*exp(0.8*(1 - stock) - fleet)", initial = 0.9 }
        states.fleet = { next = "fleet*exp(2.4*(stock - 0.1))", initial = 0.1 }
    """)
    with pytest.warns(ff.FastfishWarning, match="coming back"):
        result = ff.sweep(boom, t_end=20)
    assert [words(result[name]) for name in ("settles", "stability")] == ["no", "unstable"] and result.regime == 3
    assert [result.stock_eq, result.fleet_eq] == pytest.approx([0.1, 0.72])


@pytest.mark.parametrize(
    "attacked",
    [
        "prey*(1 - exp(-hunter))",
        "prey*(1 - escape)",
        "(prey - prey*escape)",
        "(prey - left)",
        "prey*(1 - (1 + hunter/3)^-3)",
        "prey*(1 - 1/(1 + hunter))",
        "prey*log(1 + hunter)",
    ],
)
@pytest.mark.parametrize("in_events", [False, True])
def test_a_rare_hunter_is_not_kept_alive_or_lost_by_rounding(attacked, in_events):
    steps = {"prey": "prey*exp(0.3*(1 - prey) - hunter)", "hunter": f"b*{attacked}"}
    model = {
        "parameters": {"b": 0.65},
        "definitions": {"escape": "exp(-hunter)", "left": "prey*escape"},
        "states": {"prey": {"initial": 1}, "hunter": {"initial": 1e-20}},
    }
    if in_events:
        model["events"] = {"year": {"every": 1, "set": steps}}
    for name in () if in_events else steps:
        model["states"][name]["next"] = steps[name]
    result = ff.sweep(ff.Model.from_dict(model), {"b": [0.65, 1.2]}, t_end=50)
    assert result.hunter.values == pytest.approx(1e-20 * np.array([0.65, 1.2]) ** 50, rel=1e-6, abs=0)
    assert (result.hunter_eq > 0).values.tolist() == [False, True]


@pytest.mark.parametrize("bays", [2, 25])
def test_a_cycle_has_the_equilibrium_that_it_goes_round(bays):
    result = ff.sweep(toml(f"""
        indices.bay = {bays}
        states."R[bay]" = {{ rate = "R[bay]*(1 - R[bay]/10 - C[bay]/(1 + R[bay]))", initial = 1 }}
        states."C[bay]" = {{ rate = "C[bay]*(0.6*R[bay]/(1 + R[bay]) - 0.2)", initial = 0.5 }}
    """))  # fmt: skip
    assert (words(result.settles), words(result.stability)) == ("no", "unstable")
    assert result.R_eq.values == pytest.approx(0.5) and result.C_eq.values == pytest.approx(1.425)


def test_a_rotation_with_a_state_in_its_branch_repeats():
    rotation = toml("""
        t_end = 300
        parameters.F = 0.5
        states.N = { initial = 100, next = "2*(N - catch)/(1 + (N - catch)/100)" }
        outputs.catch = "where(mod(t, 3) < 1, (1 - exp(-F))*N, 0)"
        fleets.f = { stock = "N", effort = "F", catch = "catch" }
    """)

    def before_fishing(F):  # three steps of Beverton and Holt are one, with 8 and 7
        return 100 * (8 * np.exp(-F) - 1) / (7 * np.exp(-F))

    best = minimize_scalar(lambda F: -before_fishing(F) * -np.expm1(-F) / 3, bounds=(0, 2), options={"xatol": 1e-9})
    found = ff.yields(rotation)["fleets"]["f"]["whole_model"]
    assert [found["msy"], found["effort_at_msy"]] == pytest.approx([-best.fun, best.x], rel=1e-5)
    assert ff.sweep(rotation).N_eq == pytest.approx(before_fishing(0.5))


@pytest.mark.parametrize("patches", [3, 50])
def test_a_season_with_a_state_in_its_branch_repeats(patches):
    result = ff.sweep(toml(f"""
        t_end = 30
        indices.p = {patches}
        states."N[p]" = {{ initial = 0.5, rate = "N[p]*(1 - N[p]) - where(mod(t, 1) < 0.25, 0.5*N[p], 0)" }}
    """))  # fmt: skip

    def after_a_year(x):
        return reference(lambda t, x: x * (1 - x), reference(lambda t, x: x * (0.5 - x), [x], 0.25), 0.75)[0]

    assert result.N_eq.values == pytest.approx(brentq(lambda x: after_a_year(x) - x, 0.1, 1), rel=1e-6)


@pytest.mark.parametrize("catch", ["where(t < 2025, 0.15, F)*B", "where(t < 2025, 2*(t - 2000), F*B)"])
@pytest.mark.parametrize("change", ['next = "B + ', 'rate = "'])
def test_a_rule_that_starts_in_some_year_has_yields(catch, change):
    found = ff.yields(toml(f"""
        t_start = 2000
        t_end = 2055
        parameters.F = 0.1
        states.B = {{ {change}0.4*B*(1 - B/1000) - catch", initial = 1000 }}
        outputs.catch = "{catch}"
        fleets.all = {{ stock = "B", effort = "F", catch = "catch" }}
    """))["fleets"]["all"]["whole_model"]  # fmt: skip
    assert [found["msy"], found["effort_at_msy"]] == pytest.approx([100, 0.2], rel=1e-5)


def test_an_effort_that_is_a_state_goes_with_indices():
    def fishery(x1, x2, indices, rates):
        return toml(f"""{indices}
            parameters.tax = 0
            {rates}
            states.E = {{ rate = "0.01*((2 - tax)*{x1} - 10)*E", initial = 0.4 }}
            fleets.f = {{ stock = "{x1}", effort = "E", catchability = 1, price = 2, cost = 10, tax = "tax" }}
        """)

    rate = "0.8*x[i]*(1 - x[i]/50) + 0.3*(x[3 - i] - x[i]) - where(i == 1, E, 0)*x[i]"
    model = fishery("x[1]", "x[2]", "indices.i = 2", f'states."x[i]" = {{ rate = "{rate}", initial = 50 }}')
    assert ff.yields(model)["fleets"]["f"]["whole_model"]["msy"] == pytest.approx(15.7630417)
    assert ff.optimize(model, discount=0.05)["tax"]["tax"] == pytest.approx(1.56646228)


@pytest.mark.parametrize("model", [BY_NEXT, BY_EVENTS], ids=["next", "events"])
def test_both_spellings_of_a_map_have_its_equilibria_and_its_optimum(model):
    def step(x, E):
        return np.array([x[1] * np.exp(0.8 * (1 - x[1] / 100)) * 0.5, x[0] + 0.5 * (1 - E) * x[1]])

    def steady(E):
        A = 100 * (1 - np.log(1 + E) / 0.8)
        return np.array([0.5 * (1 + E) * A, A])

    def gain_of_one_change(E):
        values = []
        for change in (1e-5, -1e-5):
            x, value = steady(E), 0.0
            for year in range(400):
                effort = E + change * (year == 0)
                value, x = value + np.exp(-0.1 * year) * effort * (x[1] - 10), step(x, effort)
            values.append(value)
        return values[0] - values[1]

    stable, empty = ff.equilibria(model)
    assert list(stable["state"].values()) == pytest.approx(steady(0.3)) and empty["stability"] == "unstable"
    slopes = np.array([step(steady(0.3) + 1e-6 * e, 0.3) - steady(0.3) for e in np.eye(2)]) / 1e-6
    assert np.hypot(*stable["multipliers"][0]) == pytest.approx(np.abs(np.linalg.eigvals(slopes)).max(), rel=1e-5)
    assert ff.sweep(model, {"E": [0.1, 0.9]}, all_equilibria=True).n_equilibria.values.tolist() == [2, 2]
    best = brentq(gain_of_one_change, 0.1, 0.9)
    assert ff.optimize(model, discount=0.1)["state"] == pytest.approx(dict(zip("JAE", [*steady(best), best])), rel=1e-6)
    marks = [
        line.get_xydata().tolist() for line in ff.phase(model, "J", "A").axes[0].lines if len(line.get_xdata()) < 3
    ]
    assert any(np.allclose(mark, [steady(0.3)]) for mark in marks if mark)


@pytest.mark.parametrize("step", ["B*exp(-Z) + 50", "B"])
def test_quotas_that_take_nearly_all_of_a_stock_are_solved_together(step):
    quotas = np.array([18.75, 22.5, 26.25, 30])
    want = fsolve(lambda F: 100 * F / (0.2 + F.sum()) * -np.expm1(-0.2 - F.sum()) - quotas, np.ones(4), xtol=1e-12)
    run = ff.simulate(toml(f'{QUOTAS}\nstates.B = {{ next = "{step}", initial = 100 }}'))
    assert run.F.isel(time=0).values == pytest.approx(want, rel=1e-8)


def test_an_equation_without_a_value_is_named():
    model = toml("""
        states.B = { next = "B", initial = 100 }
        outputs.F = { solve = "log(F - B) == 1", min = 0, max = 3 }
    """)
    with pytest.warns(ff.FastfishWarning, match="F is missing at 1 of 1"):
        ff.simulate(model, t_end=2)


def test_only_one_of_many_bifurcations_on_the_empty_state_changes_stability():
    coast = toml("""
        indices.p = 12
        parameters.F = 0.1
        states."N[p]".rate = "N[p]*(1 - F - N[p]) + 0.2*(N[max(p - 1, 1)] + N[min(p + 1, 12)] - 2*N[p])"
        states."N[p]".initial = 0.5
    """)
    found = ff.bifurcations(coast, {"F": (0.5, 1.3)})
    modes = 1 - 0.4 * (1 - np.cos(np.pi * np.arange(12) / 12))
    assert [event["value"] for event in found] == pytest.approx(sorted(modes[modes > 0.5]), abs=1e-6)
    assert [event["value"] for event in found if event["changes_stability"]] == pytest.approx([1])


def test_a_yearly_stock_survives_a_plunge_past_the_smallest_double():
    ricker = toml('parameters.r = 9\nstates.x = { next = "x*exp(r*(1 - x))", initial = 100 }')
    plunge = ff.simulate(ricker, times=[1, 99], accuracy=0.01, sensitivity="r")

    def logarithm(r):
        u = np.log(100 + 0j)
        for _ in range(99):
            u += r * (1 - np.exp(u))
        return u

    assert plunge.x.values == pytest.approx([0, np.exp(logarithm(9).real)], rel=1e-9)
    assert plunge.d_x_d_r[1] == pytest.approx(np.exp(logarithm(9 + 1e-20j)).imag * 1e20, rel=1e-6)


def test_an_event_with_a_condition_draws_the_same_on_both_executors(monkeypatch):
    model = toml("""
        t_end = 10
        states.x = { rate = -1, initial = 2.03, signed = true }
        states.total.initial = 0
        events.restock = { when = "x < 0", set = { x = 3.01, total = "total + uniform()" } }
    """)
    totals = []
    for executor in ("graph", "written_out"):
        monkeypatch.setenv("_FASTFISH_EXECUTOR", executor)
        totals.append(ff.sweep(model, replicates=8, each_replicate=True, dt=2**-12).total.values)
    assert totals[0] == pytest.approx(totals[1]) and np.ptp(totals[0]) > 0.5


def test_a_state_that_noise_would_take_below_zero_is_warned_of():
    with pytest.warns(ff.FastfishWarning, match=r"x is held at zero in 50 of 50 runs.* has added \d"):
        ff.sweep(toml('states.x = { rate = "0.1 - x", initial = 0.1, noise = 1 }'), replicates=50, dt=0.01, t_end=20)
