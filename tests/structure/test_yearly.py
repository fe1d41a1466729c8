"""Models that go in steps."""

import numpy as np
import pytest
from scipy import optimize, stats

import fastfish as ff
from helpers import assert_share, toml, words
from structured import yearly

RICKER = yearly("x*exp(r*(1 - x))", 0.4, t_end=400, r=1)
BARANOV = toml("""
    t_end = 12
    parameters = { quota = 10, M = 0.2 }
    definitions.F = { solve = "catch == quota", min = 0, max = 3 }
    states.B = { next = "B*exp(-M - F) + 30", initial = 100 }
    outputs = { catch = "B*F/(F + M)*(1 - exp(-F - M))", fishing = "F", shortfall = "quota - catch" }
""")


def baranov_run(quota, M=0.2, years=12):
    B = 100.0
    for year in range(years + 1):

        def excess(F, B=B):
            return B * F / (F + M) * -np.expm1(-F - M) - quota

        F = 3.0 if excess(3) < 0 else optimize.brentq(excess, 0, 3, xtol=1e-15, rtol=1e-15)
        if year < years:
            B = B * np.exp(-M - F) + 30
    return B, F


def test_a_years_catch_comes_off_that_years_stock():
    model = toml("""
        t_start = 2000
        t_end = 2004
        series.landed = { times = [2000, 2001, 2002, 2003], values = [1, 20, 3, 40], between = "hold" }
        states.B = { next = "1.1*B - landed", initial = 100 }
    """)
    result = ff.simulate(model)
    assert result.time.values.tolist() == [2000, 2001, 2002, 2003, 2004]
    assert result.B.values == pytest.approx([100, 109, 99.9, 106.89, 77.579], rel=1e-14)
    assert ff.simulate(model, times=[2000.5, 2001.99]).B.values == pytest.approx([100, 109], rel=1e-14)


def test_steps_may_be_shorter_and_read_the_time_at_their_start():
    model = toml(
        't_end = 2\ntime_step = "1/12"\nstates.x = { next = "x + where(mod(t, 1) < 0.25, t, 0)", initial = 0 }'
    )
    assert ff.sweep(model).x == pytest.approx((1 + 2) / 12 + 3 + (1 + 2) / 12, rel=1e-13)


def test_a_step_follows_the_events_of_its_time():
    events = 'events.cull = { at = [2], set = { x = "x/2" } }\nevents.help = { when = "x > 20", set = { x = "5" } }'
    assert ff.simulate(yearly("2*x + 1", 1, 6, more=events)).x.values.tolist() == [1, 3, 3.5, 8, 17, 5, 11]
    with pytest.raises(ff.InputError, match="fires at 2.5, between two steps"):
        ff.simulate(yearly("2*x", more='events.cull = { at = [2.5], set = { x = "x/2" } }'))


def test_the_equilibrium_has_the_exponent_of_its_multiplier():
    result = ff.sweep(RICKER, {"r": [0.5, 1.5, 2.3, 3.0]})
    assert result.x_eq.values == pytest.approx(1, rel=1e-12)
    assert result.leading_eigenvalue.values == pytest.approx(np.log(abs(1 - result.r.values)), rel=1e-9)
    assert result.leading_frequency.values == pytest.approx([0, np.pi, np.pi, np.pi])
    assert words(result.settles) == ["yes", "yes", "no", "no"]
    assert words(result.accuracy) == ["met", "met", "met", "missed"]


def test_cycles_and_chaos_are_told_apart():
    result = ff.sweep(
        yearly("r*x*(1 - x)", 0.3, 4000, r=2),
        {"r": [2.5, 3.2, 3.5, 3.999]},
        attractor=True,
        keep="behaviour,period,lyapunov,x_max",
    )
    assert words(result.behaviour) == ["equilibrium", "cycle", "cycle", "chaos"]
    assert result.period.values[1:3].tolist() == [2, 4]
    assert result.x_max[1] == pytest.approx((4.2 + np.sqrt(4.2 * 0.2)) / 6.4)
    assert result.lyapunov.values[[0, 3]] == pytest.approx([np.log(0.5), np.log(2)], abs=0.04)


def test_a_stock_that_runs_out_says_when():
    with pytest.warns(ff.FastfishWarning, match="depleted: x"):
        result = ff.sweep(yearly("0.99*x - H", 10, H=1), {"H": [0.1, 3]})
    assert words(result.status) == ["ok", "depleted"] and result.t_stop[1] == 4 and np.isnan(result.x[1])


def test_a_cycle_of_seasons_has_its_repeating_state():
    result = ff.sweep(yearly("x*where(mod(t, 3) < 1, 0.5, 1) + 1", t_end=30), sensitivity="x_initial")
    assert result.x_eq == pytest.approx(6) and result.leading_eigenvalue == pytest.approx(np.log(0.5) / 3)
    assert result.d_x_d_x_initial == pytest.approx(0.5**10)


def test_a_quota_is_landed_exactly_or_the_better_end_is_taken():
    result = ff.sweep(BARANOV, {"quota": [0, 5, 20, 60]})
    want = np.array([baranov_run(quota) for quota in result.quota.values])
    assert result.B.values == pytest.approx(want[:, 0], rel=1e-12)
    assert result.fishing.values == pytest.approx(want[:, 1], rel=1e-12, abs=1e-15)
    assert result.catch.values[:3] == pytest.approx([0, 5, 20], rel=1e-13) and result.fishing[3] == 3


def test_derivatives_pass_through_the_root():
    result = ff.sweep(BARANOV, {"quota": [5, 20, 60]}, sensitivity="quota,M")
    assert words(result.accuracy) == ["met"] * 3
    for k, quota in enumerate(result.quota.values):
        by_quota = np.subtract(baranov_run(quota + 1e-4), baranov_run(quota - 1e-4)) / 2e-4
        by_M = np.subtract(baranov_run(quota, 0.2 + 1e-6), baranov_run(quota, 0.2 - 1e-6)) / 2e-6
        assert [result.d_B_d_quota[k], result.d_fishing_d_quota[k]] == pytest.approx(by_quota, rel=1e-6, abs=1e-9)
        assert [result.d_B_d_M[k], result.d_fishing_d_M[k]] == pytest.approx(by_M, rel=1e-6, abs=1e-7)
    at_rest = (baranov_run(5.001, years=400)[0] - baranov_run(4.999, years=400)[0]) / 0.002
    assert result.d_B_eq_d_quota[0] == pytest.approx(at_rest, rel=1e-6)


def test_two_fleets_land_their_quotas_together():
    model = toml("""
        t_end = 1
        indices.fleet = ["trawl", "line"]
        parameters."quota[fleet]" = [20, 7]
        definitions."F[fleet]" = { solve = "catch[fleet] == quota[fleet]", min = 0, max = 5 }
        definitions.Z = "0.2 + sum(F[fleet], fleet)"
        states.B = { next = "B*exp(-Z)", initial = 100 }
        outputs."catch[fleet]" = "B*F[fleet]/Z*(1 - exp(-Z))"
    """)
    result = ff.simulate(model, sensitivity="quota[line]")
    F = optimize.brentq(lambda F: 100 * F / (F + 0.2) * -np.expm1(-F - 0.2) - 27, 0, 5, xtol=1e-15)
    assert result.B[1] == pytest.approx(100 * np.exp(-0.2 - F), rel=1e-11)
    assert result.catch.values == pytest.approx(np.array([[20, 7]] * 2), rel=1e-11)
    assert result.d_catch_d_quota_line[0].values == pytest.approx([0, 1], abs=1e-10)


def test_a_flow_may_have_an_implicit_definition():
    model = toml("""
        t_end = 2
        definitions.root = { solve = "root^2 == x", min = 0, max = 100 }
        states.x = { rate = "root", initial = 1 }
    """)
    assert ff.simulate(model, times=[2]).x == pytest.approx(4, rel=1e-6)


def test_a_lognormal_factor_has_mean_one_and_is_one_without_noise():
    model = yearly("x*lognormal_factor(s)", 1, 9, more='limits.low = "x < 0.5"', s=0.2)
    assert ff.sweep(model, replicates=0).x == 1
    result = ff.simulate(model, replicates=40_000, quantiles=[0.5], times=[1, 9])
    assert result.mean_x.values == pytest.approx(1, abs=0.012)
    assert result.quantile_x[1] == pytest.approx(np.exp(-9 * 0.02), rel=0.015)
    assert_share(result.low_share[1], stats.norm.cdf((np.log(0.5) + 0.18) / 0.6), 40_000)
    in_event = toml(
        't_end = 1\nstates.x.initial = 1\nevents.e = { every = 1, set = { x = "x*lognormal_factor(0.5)" } }'
    )
    assert ff.sweep(in_event, replicates=0).x == 1
    assert ff.sweep(in_event, replicates=40_000).mean_x == pytest.approx(1, abs=0.012)


def test_a_draw_is_shared_by_all_that_read_it_within_a_step():
    model = toml("""
        t_end = 5
        indices.i = 2
        definitions = { shock = "normal()", "own[i]" = "uniform()" }
        states.x = { next = "shock", initial = 0, signed = true }
        states."y[i]" = { next = "own[i]", initial = 0 }
        outputs.seen = "shock"
    """)
    runs = ff.simulate(model, replicates=2000, each_replicate=True)
    assert (runs.x.values[1:] == runs.seen.values[:-1]).all()
    columns = np.column_stack([*runs.x.values[1:], *runs.y.values[1:].transpose(0, 2, 1).reshape(10, -1)])
    assert np.abs(np.corrcoef(columns.T) - np.eye(15)).max() < 0.09
    assert stats.kstest(runs.seen.values.ravel(), "norm").pvalue > 0.01
    assert stats.kstest(runs.y.values[1:].ravel(), "uniform").pvalue > 0.01
    assert (ff.simulate(model, replicates=2000, each_replicate=True, times=[5]).x[0] == runs.x[5]).all()


def test_drawn_parameters_go_with_the_noise():
    draws = {"r": np.linspace(0.9, 1.1, 50)}
    calm = ff.sweep(yearly("r*x", t_end=5, r=1), draws=draws)
    assert calm.mean_x == pytest.approx((draws["r"] ** 5).mean(), rel=1e-13)
    noisy = ff.sweep(yearly("r*x*lognormal_factor(0.1)", t_end=5, r=1), draws=draws, replicates=20_000)
    assert noisy.mean_x == pytest.approx(calm.mean_x.item(), rel=0.01)


def test_all_equilibria_and_their_multipliers():
    found = ff.equilibria(yearly("a*x^2/(1 + x^2)", 3, a=2.5))
    assert [(e["state"]["x"], e["stability"]) for e in found] == [
        (pytest.approx(2), "stable"),
        (0, "stable"),
        (pytest.approx(0.5), "unstable"),
    ]
    assert [e["multipliers"][0][0] for e in found] == pytest.approx([0.4, 0, 1.6])
    assert found[0]["eigenvalues"] == [[pytest.approx(np.log(0.4)), 0]]
    counts = ff.sweep(yearly("a*x^2/(1 + x^2)", 3, a=2.5), {"a": [1.9, 2.1]}, all_equilibria=True)
    assert counts.n_equilibria.values.tolist() == [1, 3] and counts.n_stable.values.tolist() == [1, 2]


def test_bifurcations_of_textbook_maps():
    def found(model, **values):
        return [(e["kind"], pytest.approx(e["value"], rel=1e-6)) for e in ff.bifurcations(model, values)]

    assert found(yearly("r*x*(1 - x)", 0.3, r=2), r=(0.5, 3.3)) == [("transcritical", 1), ("period_doubling", 3)]
    assert found(yearly("a*x^2/(1 + x^2)", 3, a=2.5), a=(1, 4)) == [("fold", 2)]
    delayed = toml(
        'parameters.r = 1.5\nstates.x = { next = "r*x*(1 - y)", initial = 0.3 }\nstates.y = { next = "x", initial = 0.3 }'
    )
    assert found(delayed, r=(1.2, 2.2)) == [("neimark_sacker", 2)]
    ff.bifurcations(RICKER, {"r": (1, 3)}, plot="orbits.png")


@pytest.mark.parametrize("options", [{"dt": 0.5}, {"method": "rk4"}])
def test_the_options_of_a_solver_are_refused(options):
    with pytest.raises(ff.InputError, match="is a yearly model, so it cannot have"):
        ff.sweep(RICKER, **options)
