"""Best paths, against closed forms, SciPy's optimisers and `optimize`."""

import tomllib
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize, minimize_scalar

import fastfish as ff
from helpers import DATA, ROOT, toml, words


@pytest.fixture(autouse=True)
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ff.FastfishWarning)
        yield


@pytest.fixture
def command(cli):
    def printed(*words):
        code, out, _ = cli(*words)
        assert code == 0
        return out

    return printed


CLARK = """
t_end = 100
parameters = { E = 0.2, discount = 0.05, r = 0.5 }
states.x = { rate = "r*x*(1 - x) - E*x", initial = 0.1 }
states.npv = { rate = "exp(-discount*t)*(x - 0.2)*E", initial = 0 }
"""
LEVHARI = """
t_end = 20
parameters = { u = 0.5 }
states.x = { next = "(x - u*x)^0.6", initial = 0.5 }
states.utility = { next = "utility + 0.9^t*log(u*x)", initial = 0 }
"""
TWO_PEAKS = """
t_end = 1
parameters = { u = 0, tilt = 0.01 }
states.x = { next = "x + u", initial = 0, signed = true }
outputs.aim = "10 - (x^2 - 1)^2 + tilt*x"
"""


def clark(values=(), text=CLARK, **options):
    return ff.control(toml(text), {"E": "0:1", **dict(values)}, maximize="npv", **options)


def golden_rule(discount):
    """Clark's singular stock."""
    return brentq(lambda x: 0.5 * (1 - 2 * x) + 0.1 * (1 - x) / (x - 0.2) - discount, 0.21, 1)


def by_scipy(gain, start, bounds, conditions=None):
    constraints = [{"type": "ineq", "fun": conditions}] if conditions else []
    options = {"ftol": 1e-14, "maxiter": 500}
    found = minimize(lambda u: -gain(u), start, method="SLSQP", bounds=bounds, constraints=constraints, options=options)
    return found.x, -found.fun


def through_intervals(rates, start, times, controls):
    """Returns SciPy's states at these times, between which the controls are constant."""
    states = [np.array(start, float)]
    for a, b, u in zip(times, times[1:], controls):
        states.append(solve_ivp(rates, (a, b), states[-1], "DOP853", args=(u,), rtol=1e-10, atol=1e-12).y[:, -1])
    return np.array(states)


def test_clarks_most_rapid_approach():
    path = clark(t_end=300, intervals=1500)
    switch = path.time.values[(path.E.values > 0.1).argmax()]
    assert abs(switch - 4.938723) < 0.2 and (path.E.sel(time=slice(0, 4.7)) == 0).all()
    assert path.E.sel(time=slice(8, 280)).values == pytest.approx(0.216191, abs=2e-4)
    assert path.x.sel(time=150) == pytest.approx(0.567617, abs=1e-6)
    assert path.x_shadow_price.sel(time=150) == pytest.approx(1 - 0.2 / 0.567617, rel=1e-5)
    assert path.objective == pytest.approx(1.241713, abs=1e-5)
    assert path.converged and not path.rival and words(path.accuracy) == "met" and path.violation == 0


def test_a_singular_stretch_does_not_ring():
    """Without smoothing, the first two intervals after the switch are 7 % too high and 2 % too low."""
    effort = clark().E.sel(time=slice(5, 90)).values
    assert effort.min() > 0.2155 and effort.max() < 0.222 and np.abs(np.diff(effort)).sum() < 0.007


@pytest.mark.parametrize(
    "text",
    [
        LEVHARI,
        """t_end = 19
        parameters = { u = 0.5 }
        states = { x.initial = 0.5, utility.initial = 0 }
        events.year = { every = 1, first = 0, set = { x = "(x - u*x)^0.6", utility = "utility + 0.9^t*log(u*x)" } }""",
        LEVHARI.replace("0.9^t", "factor") + 'states.factor = { next = "0.9*factor", initial = 1 }',
    ],
    ids=["yearly", "events", "a discount that is a state"],
)
def test_levhari_and_mirman(text):
    path = ff.control(toml(text), {"u": (0, 1)}, maximize="utility")
    sums = np.cumsum(0.54 ** np.arange(20))[::-1]
    assert path.u.values[:20] == pytest.approx(1 / sums, abs=1e-6) and path.u[19] == 1
    assert path.objective == pytest.approx(-14.309697, abs=1e-6)
    assert path.discount_factor.values == pytest.approx(0.9**path.time.values)
    assert path.x_shadow_price[0] == pytest.approx(sums[0] / 0.5, rel=1e-6)


def test_the_best_constant_and_the_last_years():
    def value(effort):
        def rates(t, y, E):
            return [0.5 * y[0] * (1 - y[0]) - E * y[0], np.exp(-0.05 * t) * (y[0] - 0.2) * E]

        return through_intervals(rates, [0.1, 0], [0, 100], [effort])[-1, 1]

    path, best = clark(), minimize_scalar(lambda E: -value(E), bounds=(0, 1), options={"xatol": 1e-8})
    assert [path.E_constant, path.constant_objective] == pytest.approx([best.x, -best.fun], rel=1e-4)
    assert 95 < path.spending_time < 100
    assert np.isnan(clark(where="t < 50 or x > 0.56").spending_time)


def test_axes_and_tables_give_a_path_for_each_point():
    paths = clark({"discount": "0.01:0.2:5", "x_initial": [0.1, 0.9]})
    assert paths.E.dims == ("time", "discount", "x_initial") and paths.converged.all()
    golden = np.array([golden_rule(discount) for discount in paths.discount.values])
    assert paths.x.sel(time=50).values == pytest.approx(np.c_[golden, golden], rel=1e-5)
    assert paths.x_shadow_price.sel(time=80, x_initial=0.9).values == pytest.approx(1 - 0.2 / golden, rel=1e-4)
    rows = clark(points={"discount": [0.2, 0.01], "x_initial": [0.1, 0.9]})
    assert rows.objective.values == pytest.approx(paths.objective.values[[-1, 0], [0, 1]], rel=1e-5)


def test_a_linear_quadratic_regulator():
    text = """t_start = 2000
        t_end = 2002
        parameters.u = 0
        states.x = { rate = "u", initial = 1, signed = true }
        states.cost = { rate = "x^2 + u^2", initial = 0 }"""
    path = ff.control(toml(text), {"u": (-5, 5)}, minimize="cost", intervals=200)
    left = 2002 - path.time.values
    assert path.objective == pytest.approx(np.tanh(2), rel=1e-4)
    assert path.u.values[:-1] == pytest.approx(-np.sinh(left[:-1] - 0.005) / np.cosh(2), abs=1e-4)
    assert path.x_shadow_price.values == pytest.approx(2 * np.sinh(left) / np.cosh(2), abs=1e-4)


def test_a_stock_that_can_run_out_is_not_overdrawn():
    """Hotelling's cake, whose best use falls at twice the discount rate."""
    text = """t_end = 10
        parameters.h = 0
        states.x = { rate = "-h", initial = 1 }
        states.utility = { rate = "exp(-0.1*t)*sqrt(h)", initial = 0 }"""
    with pytest.warns(ff.FastfishWarning, match="x falls below zero"):
        ff.control(toml(text), {"h": (0, 1)}, maximize="utility")
    path = ff.control(toml(text), {"h": (0, 1)}, maximize="utility", where="x >= 0")
    assert path.objective == pytest.approx(np.sqrt((1 - np.exp(-2)) / 0.2), rel=1e-4)
    assert path.x_shadow_price[0] == pytest.approx(path.objective.item() / 2, rel=1e-4)
    path = ff.control(toml(text.replace('"-h"', '"1e-9*x - h"')), {"h": (0, 1)}, maximize="utility")
    assert path.objective == pytest.approx(np.sqrt((1 - np.exp(-2)) / 0.2), rel=1e-4)
    assert words(path.status) == "ok" and 0 <= path.x[-1] < 1e-4 and path.converged


def test_conditions_hold_at_all_times():
    path = clark({"x_initial": 0.9}, where=["x >= 0.65", "E*x < max(0.15, 0.1)"], accuracy=1e-5)
    assert path.x.min() > 0.65 - 1e-5 and path.x.sel(time=50) == pytest.approx(0.65, abs=1e-5)
    assert path.E[0] * 0.9 == pytest.approx(0.15, rel=1e-5) and path.violation < 1e-5 and path.converged
    assert path.E_constant == pytest.approx(0.15 / 0.9, rel=1e-4)


def test_a_condition_holds_within_the_intervals_of_a_seasonal_model():
    text = CLARK.replace("r*x*(1 - x)", "r*(1 + 0.8*sin(2*pi*t))*x*(1 - x)")
    path = clark({"x_initial": 0.8}, text, where="x > 0.6", t_end=20, intervals=20)

    def rates(t, y, E):
        return [0.5 * (1 + 0.8 * np.sin(2 * np.pi * t)) * y[0] * (1 - y[0]) - E * y[0]]

    stock = through_intervals(rates, [0.8], np.linspace(0, 20, 801), path.E.values.repeat(40))
    assert 0.6 - 3e-4 < stock.min() < 0.6 + 3e-4 and path.violation == pytest.approx(
        max(0.6 - stock.min(), 0), abs=1e-4
    )


def test_two_fleets_with_a_series_and_a_closed_season_against_scipy():
    text = """t_end = 4
        parameters = { a = 0.1, b = 0.1 }
        series.price = { times = [0, 4], values = [1, 2] }
        definitions.is_open = "where(mod(t, 1) < 0.75, 1, 0)"
        states.x = { rate = "x*(1 - x - 0.5*y) - is_open*a*x", initial = 0.6 }
        states.y = { rate = "y*(0.8*x - 0.2 - 0.3*y) - b*y", initial = 0.3 }
        states.rent = { rate = "is_open*(price*a*x - 0.4*a^2) + 2*b*y - 0.5*b^2", initial = 0 }
        outputs.worth = "rent + 0.5*x*y"
    """
    path = ff.control(toml(text), {"a": "0:1", "b": "0:0.5"}, maximize="worth", intervals=4)

    def rates(t, state, controls):
        (x, y, _), (a, b) = state, controls
        rent = (1 + t / 4) * a * x - 0.4 * a**2 + 2 * b * y - 0.5 * b**2
        return [x * (1 - x - 0.5 * y) - a * x, y * (0.8 * x - 0.2 - 0.3 * y) - b * y, rent]

    def worth(u):
        controls = [(a * is_open, b) for a, b in u.reshape(4, 2) for is_open in (1, 0)]
        x, y, rent = through_intervals(rates, [0.6, 0.3, 0], np.sort([*range(5), *np.arange(0.75, 4)]), controls)[-1]
        return rent + 0.5 * x * y

    best, value = by_scipy(worth, np.full(8, 0.2), [(0, 1), (0, 0.5)] * 4)
    assert path.objective == pytest.approx(value, rel=2e-5)
    assert np.c_[path.a[:4], path.b[:4]].ravel() == pytest.approx(best, abs=2e-3)


AGES = """t_start = 2020
    t_end = 2028
    indices = { age = 4, gear = ["trawl", "line"] }
    parameters = { "F[gear]" = 0.2, "mortality[age, gear]" = "F[gear]*where(gear == 'trawl', 1, age/4)" }
    definitions."Z[age]" = "0.2 + sum(mortality[age, gear], gear)"
    states.value = { next = "value + 0.95^(t - 2020)*sqrt(catch)", initial = 0 }
    outputs.ssb = "sum(age*N[age], age)"
    outputs.catch = "sum(age*N[age]*(Z[age] - 0.2)/Z[age]*(1 - exp(-Z[age])), age)"
    [states."N[age]"]
    initial = "exp(-(0.2 + F['trawl'])*age)"
    next = "where(age == 1, ssb/(1 + ssb), N[age - 1]*exp(-Z[age - 1]))"
"""


@pytest.mark.parametrize("values", [{"F[*]": (0, 1.5)}, {"F[line]": (0, 1.5), "F[trawl]": 0.1}, {"F": (0, 1.5)}])
def test_ages_and_gears_against_scipy(values):
    ages, names = np.arange(1, 5), ["F"] if "F" in values else ["F_line"] if len(values) > 1 else ["F_trawl", "F_line"]

    def run(u):
        numbers, value, stocks = np.exp(-(0.2 + values.get("F[trawl]", 0.2)) * ages), 0.0, []
        for t, F in enumerate(u.reshape(8, -1)):
            Z = 0.2 + values.get("F[trawl]", F[0]) + F[-1] * ages / 4
            value += 0.95**t * np.sqrt(ages @ (numbers * (Z - 0.2) / Z * (1 - np.exp(-Z))))
            numbers = np.append(ages @ numbers / (1 + ages @ numbers), (numbers * np.exp(-Z))[:-1])
            stocks.append(ages @ numbers)
        return value, np.array(stocks)

    path, n = ff.control(toml(AGES), values, maximize="value", where="ssb > 2"), 8 * len(names)
    best, value = by_scipy(lambda u: run(u)[0], np.full(n, 0.1), [(0, 1.5)] * n, lambda u: run(u)[1] - 2)
    assert path.objective == pytest.approx(value, rel=1e-7) and path.N_shadow_price.dims == ("time", "age")
    assert np.transpose([path[name][:8] for name in names]).ravel() == pytest.approx(best, abs=1e-4)


def test_a_quota_with_an_implicit_definition_and_noise(command):
    groundfish = ROOT / "examples" / "groundfish.toml"
    arguments = "target=0:0.6", "--maximize", "landed", "--where", "ssb > 0.4*B0", "--t-end", 15
    assert "without its noise" in command("control", groundfish, *arguments, "-o", "path.nc", "--plot", "path.png")
    path = ff.load("path.nc")
    assert path.F.values == pytest.approx(path.target.values, abs=1e-6) and path.converged
    assert (
        path.ssb[-1] == pytest.approx(0.4 * path.ssb.values[0], rel=1e-6) and path.objective > path.constant_objective
    )
    assert path.objective == pytest.approx(path.catch[:-1].sum())


def test_pulses_read_the_interval_that_begins_with_them():
    text = """t_end = 6
        parameters.share = 0.3
        states = { x = { rate = "x*(1 - x)", initial = 0.5 }, landed.initial = 0 }
        events.season = { every = 2, first = 1, set = { x = "x - share*x", landed = "landed + sqrt(share*x)" } }"""

    def landed(shares):
        x, total = 0.5, 0.0
        for share, wait in zip(shares, (1, 2, 2)):
            x = 1 / (1 + (1 / x - 1) * np.exp(-wait))
            x, total = x - share * x, total + np.sqrt(share * x)
        return total

    path = ff.control(toml(text), {"share": (0, 0.9)}, maximize="landed", intervals=6)
    best, value = by_scipy(landed, [0.5] * 3, [(0.01, 0.9)] * 3)
    assert path.share.values[:6] == pytest.approx(best[[0, 0, 0, 1, 1, 2]], abs=1e-3)
    assert path.objective == pytest.approx(value, rel=1e-5) and path.share_matters.values[:6].tolist() == [0, 1] * 3


def with_npv(name, rent):
    model = tomllib.loads(ff.Model.load(name).text)
    model["parameters"]["discount"] = 0.05
    model["states"]["npv"] = {"rate": f"exp(-discount*t)*({rent})", "initial": 0}
    return ff.Model.from_dict(model)


@pytest.mark.parametrize(
    ("name", "rent", "ranges", "fixed"),
    [
        ("reserve", "(p1*q1*x - c1)*E1 + (p2*q2*y - c2)*E2", {"E1": (0, 4e5), "E2": (0, 2e5)}, {}),
        ("three-species", "rent", {"tau1": (0, 2500), "tau2": (0, 4000), "tau3": (0, 1400)}, {}),
        ("victoria", "rent", {"tilapia_tax": (0, 700), "perch_tax": (0, 650)}, {"effort": 0}),
    ],
    ids=["reserve", "three-species", "victoria"],
)
def test_the_middle_of_a_long_path_is_the_steady_optimum(name, rent, ranges, fixed):
    warnings.filterwarnings("ignore", "another start")
    model = with_npv(name, rent)
    path, steady = ff.control(model, ranges | fixed, maximize="npv"), ff.optimize(model, fixed)
    middle = path.sel(time=50)
    assert path.converged
    for state, value in steady["state"].items():
        assert middle[state] == pytest.approx(value, rel=1e-3, abs=1e-6)
        assert path[f"{state}_steady"] == pytest.approx(value)
    for stock, price in steady["shadow_price"].items():
        assert middle[f"{stock}_shadow_price"] == pytest.approx(price, rel=1e-3)


@pytest.mark.parametrize(("text", "name", "aim"), [(CLARK, "E", "npv"), (LEVHARI, "u", "utility")], ids=["E", "u"])
def test_the_saved_path_as_a_series_gives_the_same_objective(text, name, aim):
    path = ff.control(toml(text), {name: "0:1"}, maximize=aim, out="path.csv")
    model = tomllib.loads(text)
    del model["parameters"][name]
    model["series"] = {name: {"file": "path.csv", "time": "time", "column": name, "between": "hold"}}
    with pytest.warns(ff.FastfishWarning, match="are not used"):
        with_series = ff.Model.from_dict(model)
    again = ff.simulate(with_series, times=path.time.values, accuracy=1e-7)
    assert again[aim][-1] == pytest.approx(path.objective.item(), rel=1e-6)
    assert again.x.values == pytest.approx(path.x.values, rel=1e-4)


def test_a_grid_finds_the_other_paths_at_all_its_points():
    with pytest.warns(ff.FastfishWarning, match="nearly as good at 9 of 9 points"):
        paths = ff.control(toml(TWO_PEAKS), {"u": (-2, 2), "tilt": "0.001:0.01:9"}, maximize="aim", starts=16)
    assert paths.rival_objective.values == pytest.approx(10 - paths.tilt.values, abs=1e-4)


def test_another_path_that_is_nearly_as_good_is_told():
    with pytest.warns(ff.FastfishWarning, match="nearly as good"):
        path = ff.control(toml(TWO_PEAKS), {"u": (-2, 2)}, maximize="aim", starts=16)
    assert path.rival and [path.objective, path.rival_objective] == pytest.approx([10.01, 9.99], abs=1e-4)


def test_an_optimum_on_a_kink_is_not_called_converged():
    text = LEVHARI.replace("log(u*x)", "min(u*x, 0.1) - 0.01*u")
    with pytest.warns(ff.FastfishWarning) as caught:
        assert not ff.control(toml(text), {"u": (0, 0.9)}, maximize="utility").converged
    assert "did not converge" in str(caught[0].message)


def test_points_without_an_answer_have_no_values():
    with pytest.warns(ff.FastfishWarning, match="meets the conditions at 1 of 2 points"):
        paths = clark({"x_initial": [0.1, 0.5]}, where="x > 0.3")
    assert np.isnan(paths.E.values).all(axis=0).tolist() == [True, False] and paths.converged.values.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("more", "values", "options", "message"),
    [
        ("", {"E": "0:1"}, {"where": "x > 0.3"}, "'x > 0.3' falls short by 0.2 at t = 0. It is broken from the start"),
        ("", {"E": "0:1"}, {"where": "t < 2 or x > 0.9"}, "no path was found that meets the conditions"),
        ("", {"E": "0:1"}, {"where": "x == 0.3"}, "no path can keep an equality"),
        ("", {"E": "0:1"}, {"where": "r > 0.3"}, "reads no state and no control"),
        ("", {"E": "0:1"}, {"where": "y > 0.3"}, "the condition 'y > 0.3': unknown name 'y'"),
        ("", {"E": "0:1"}, {"minimize": "x"}, "needs one aim"),
        ("", {"E": "0:1"}, {"maximize": "profit"}, "unknown state or output 'profit'"),
        ("", {"E": "0:1"}, {"intervals": 10**6}, "the limit is 2,000"),
        ("", {"E": 0.2}, {}, "needs a parameter with a range"),
        ("", {"x": "0:1"}, {}, "is a state"),
        ("", {"x_initial": "0:1"}, {}, "x_initial has no effect on npv"),
        ("", {"discount": "0:1"}, {"maximize": "x"}, "discount has no effect on x"),
        ("", {"r": "0:1", "E": 0}, {}, "r has no effect on npv"),
        ('outputs.y = "x(t - 1)"', {"E": "0:1"}, {}, "cannot take delays"),
        ('events.cull = { when = "x > 0.5", set = { x = 0.3 } }', {"E": "0:1"}, {}, "which has a condition"),
        ('events.cull = { every = "r", set = { x = 0.3 } }', {"r": "1:2"}, {}, "moves the time of an event"),
        (
            'states.y = { rate = "where(mod(t, 1) < r, x, 0)", initial = 0 }',
            {"r": "0:1"},
            {},
            "moves the time of an event or a season",
        ),
        ('events.cull = { at = [1], set = { x = "x - 2" } }', {"E": "0:1"}, {}, "every run fails"),
    ],
)
def test_a_question_without_an_answer_is_refused(more, values, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.control(toml(CLARK + more), values, **{"maximize": "npv", **options})


def test_the_command_its_picture_and_its_file(command):
    with open("clark.toml", "w") as file:
        file.write(CLARK + 'fleets.boats = { stock = "x", effort = "E", catchability = 1, price = 1, cost = 0.2 }')
    text = command("control", "clark.toml", "E=0:1", "--maximize", "npv", "-o", "path.nc", "--plot", "path.png")
    assert "0.1918, or 18.4 %" in text and "The last years spend x" in text
    xr.testing.assert_identical(ff.load("path.nc"), ff.control("clark.toml", {"E": "0:1"}, maximize="npv"))
    levels = [ax.lines[1].get_ydata()[0] for ax in ff.plot("path.nc").axes]
    assert levels == pytest.approx([0.216191, 0.567617, 1 - 0.2 / 0.567617], abs=1e-6)
    assert ff.plot("path.nc", "npv").axes[0].lines[0].get_ydata()[-1] == pytest.approx(1.23185, abs=1e-4)
    text = command("control", "clark.toml", "E=0:1", "discount=0.01:0.2:3", "--maximize", "npv", "-o", "paths.nc")
    assert "constant_objective" in text and len(ff.plot("paths.nc", at={"discount": 0.2}).axes[0].lines) == 3
    assert ff.best("paths.nc", "objective").discount == 0.01
    command("report", "paths.nc", "-o", "paths.html")


def test_version_10_files_still_open():
    path = ff.load(DATA / "version10.nc")
    assert path.attrs["format_version"] == 10 and path.objective == pytest.approx(-14.309697, abs=1e-6)
    assert path.u[18] == pytest.approx(0.649351, abs=1e-6) and len(ff.plot(path).axes) == 3
