"""Delays in flows and yearly models."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.special import lambertw

import fastfish as ff
from delay_systems import DELAY_SYSTEMS, by_steps
from fastfish_kernels.longrun import DelayedJacobians, roots_right_of
from helpers import DATA, ROOT, model, toml, words

GESTATION = ROOT / "examples" / "gestation.toml"
HUTCHINSON = model({"x": ("x*(1 - x(t - T))", 0.5)}, T=1)
LINEAR = model({"x": ("a*x - b*x(t - T)", 1)}, signed=True, a=0, b=1, T=1, t_end=10)


def linear_solution(t, delay):
    """Of x' = -x(t - delay) from 1."""
    t, delay = Fraction(t), Fraction(delay)
    return float(sum((-(t - (k - 1) * delay)) ** k / math.factorial(k) for k in range(int(t / delay) + 2)))


def test_known_values():
    assert ff.simulate(LINEAR, times=[3, 10], accuracy=1e-9).x.values == pytest.approx([-1 / 6, 0.020241126543], 1e-9)
    paul = model({"x": ("3.5*x*(1 - x(t - 0.74)/19)", 19.001)}, t_end=40)
    assert ff.sweep(paul, keep="x", accuracy=1e-8).x == pytest.approx(24.7645486398692, rel=1e-8)


def test_gestation():
    result, names = ff.sweep(GESTATION, t_end=50, accuracy=1e-7), ["prey", "reserve", "predator", "fleet"]
    assert [result[x] for x in names] == pytest.approx([29.26357928, 26.06940555, 22.18855136, 12.30090355], 1e-7)
    assert [result[f"{x}_eq"] for x in names] == pytest.approx([29.09090909, 26.13220574, 27.77777778, 10.24595048])
    assert [result.leading_eigenvalue, result.leading_frequency] == pytest.approx([-0.002899894, 0.673478556], abs=2e-9)
    result = ff.sweep(GESTATION, {"T": [0, 1.15, 1.3, 6, 6.4, 10.4, 11], "tax": [4, 4.5]})
    assert words(result.stability.sel(tax=4)) == ["stable"] * 7
    assert words(result.settles.sel(tax=4.5)) == ["yes", "yes", "no", "no", "yes", "yes", "no"]
    assert (result.regime == 15).all() and (result.accuracy == 0).all()


@pytest.mark.parametrize("name", DELAY_SYSTEMS)
def test_the_promise(name):
    system = DELAY_SYSTEMS[name]
    values, times = system.values(2), system.t_end * np.array([0.13, 1])
    want, peaks = (np.stack(part, axis=-1) for part in zip(*(system.reference(a, times) for a in values)))
    for accuracy in (1e-3, 1e-7):
        result = ff.simulate(system.model(), {"a": values}, times=times, accuracy=accuracy)
        errors = np.abs(result[list(system.states)].to_array().values - want) / (np.abs(want) + peaks[:, None] / 1000)
        assert errors.max() < accuracy and (result.accuracy == 0).all()


def test_delays_shorter_than_a_step():
    delays = [2.0**-k for k in (2, 4, 7)]
    result = ff.sweep(LINEAR, {"T": [*delays, 1e-9, 1e-15, 0]}, t_end=3, accuracy=1e-7, max_steps=2000)
    assert result.x.values == pytest.approx([*(linear_solution(3, d) for d in delays), *[np.exp(-3)] * 3], rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_delay_of_zero_is_none(seed):
    given = dict(zip("abc", np.random.default_rng(seed).uniform([0.5, 0.2, 0.1], [6, 1, 0.6], (12, 3)).T))

    def predation(eaten, own):
        return toml(f"""
            t_end = 40
            parameters = {{ a = 1, b = 1, c = 1, T = 0 }}
            definitions.eaten = "x*y/(1 + x)"
            states.x = {{ rate = "x*(1 - {own}/a) - eaten", initial = 1 }}
            states.y = {{ rate = "b*{eaten} - c*y", initial = 0.5 }}
        """)

    delayed, plain = (
        ff.sweep(predation(*pair), points=given) for pair in (("eaten(t - T)", "x(t - T)"), ("eaten", "x"))
    )
    for name in ("x", "y", "x_eq", "y_eq", "leading_eigenvalue", "leading_frequency"):
        assert delayed[name].values == pytest.approx(plain[name].values, rel=1e-3, abs=1e-6)
    assert delayed[["regime", "stability", "settles"]].equals(plain[["regime", "stability", "settles"]])


def yearly_pair(delay, noise=""):
    """A stock whose recruits come after so many years; and the same with a state for each of those years."""
    common = f"""
        t_end = 60
        parameters = {{ a = 3, s = 0.6, T = {delay} }}
        definitions.born = "a*x*exp(-x){noise}"
    """
    by_hand = "".join(
        f'states.r{k} = {{ next = "{f"r{k - 1}" if k > 1 else "born"}", initial = "a*0.4*exp(-0.4)" }}\n'
        for k in range(1, delay + 1)
    )
    adults = 'states.x = {{ next = "s*x + {}", initial = 0.4 }}\n'
    return toml(common + adults.format("born(t - T)")), toml(common + adults.format(f"r{delay}") + by_hand)


@pytest.mark.parametrize("delay", [1, 2, 5])
def test_a_yearly_delay_and_its_states_by_hand(delay):
    given = dict(zip("as", np.random.default_rng(delay).uniform([0.1, 0.1], [25, 0.8], (40, 2)).T))
    delayed, by_hand = (ff.sweep(one, points=given, sensitivity="a") for one in yearly_pair(delay))
    for name in ("x", "d_x_d_a", "x_eq", "d_x_eq_d_a", "leading_eigenvalue", "leading_frequency"):
        assert delayed[name].values == pytest.approx(by_hand[name].values, rel=1e-6, abs=1e-9)
    assert delayed[["stability", "settles"]].equals(by_hand[["stability", "settles"]])
    assert (delayed.regime == by_hand.regime & 1).all() and len(set(delayed.settles.values)) == 2
    first, second = (
        [e for e in ff.bifurcations(one, {"a": (1, 400)}) if "direction" in e] for one in yearly_pair(delay)
    )
    for key in ("value", "frequency"):
        assert [e[key] for e in first] == pytest.approx([e[key] for e in second], rel=1e-6)
    assert first and [e["direction"] for e in first] == [e["direction"] for e in second]


def test_a_yearly_delay_reads_the_draws_of_its_own_year():
    delayed, by_hand = (
        ff.sweep(one, {"a": [1, 2]}, replicates=50, each_replicate=True, times="0:60:7")
        for one in yearly_pair(3, "*lognormal_factor(0.4)")
    )
    assert delayed.x.values == pytest.approx(by_hand.x.values, rel=1e-8) and delayed.x.std("replicate").max() > 0.05


def test_a_yearly_delay_can_be_swept():
    result = ff.sweep(yearly_pair(1)[0], {"T": [1, 2, 5]})
    assert result.x.values == pytest.approx([ff.sweep(yearly_pair(delay)[1]).x.item() for delay in (1, 2, 5)])


def test_the_rightmost_root_against_lamberts_function():
    random = np.random.default_rng(0)
    a, b = random.uniform(-3, 1, 300), random.uniform(-3, 3, 300)
    a[:20], b[20:40], delay = -300.0, 1e-6, 10 ** random.uniform(-7, 1.3, 300)
    delay[:20] = delay[:20].clip(max=1)
    result = ff.sweep(LINEAR, {"x_initial": 0}, points={"a": a, "b": b, "T": delay}, t_end=0.01)
    want = a + lambertw(-b * delay * np.exp(-a * delay)) / delay
    assert result.leading_eigenvalue.values == pytest.approx(want.real, rel=1e-7, abs=1e-8)
    assert result.leading_frequency.values == pytest.approx(np.abs(want.imag), rel=1e-7, abs=1e-8)
    first = ff.equilibria(HUTCHINSON)[0]
    assert first["eigenvalues"][0] == pytest.approx([-0.318131505, 1.337235701]) and not first["routh_hurwitz"]


def test_roots_of_several_delays_are_roots_and_none_is_missing():
    random = np.random.default_rng(1)
    present, earlier, delays = (
        random.normal(size=(3, 3, 20)),
        random.normal(size=(2, 3, 3, 20)),
        random.uniform(0, 3, (2, 20)),
    )
    earlier *= random.random(earlier.shape) < 0.4
    given = np.ones((3, 20), bool), np.zeros(20, int), 60, np.zeros(20), np.full(20, 6.0)
    found = roots_right_of(DelayedJacobians(present, earlier, delays), *given)
    contour = np.concatenate(
        [1j * np.linspace(30, -30, 6000), 30 * np.exp(1j * np.linspace(-np.pi / 2, np.pi / 2, 500))]
    )
    for k in range(20):

        def matrices(roots, k=k):
            delayed = np.einsum("rd,dij->rij", np.exp(-np.outer(roots, delays[:, k])), earlier[..., k])
            return roots[:, None, None] * np.eye(3) - present[..., k] - delayed

        roots = found[np.isfinite(found[:, k]), k]
        assert (np.linalg.svd(matrices(roots), compute_uv=False)[:, -1] < 1e-7).all()
        turns = np.unwrap(np.angle(np.linalg.det(matrices(contour))))
        assert len(roots) == round((turns[-1] - turns[0]) / (2 * np.pi))


def test_a_stock_that_is_zero_now_is_born_from_its_past():
    fish = toml('states.x = { rate = "2*x(t - 3)*exp(-x(t - 3)) - x", initial = 0, history = "where(t < -2, 1, 0)" }')
    result = ff.sweep(fish)
    assert result.x_eq == pytest.approx(np.log(2)) and words(result.settles) == "yes" and result.regime == 1


def test_a_run_that_passes_through_its_equilibrium_does_not_settle_there():
    """The state is at the stable equilibrium at t_end, but its past throws it over to the other."""
    rate = "-x*(x - 1)*(x - 2) + where(x(t - 5) > 5, 3, 0)"
    tipped = toml(f'states.x = {{ rate = "{rate}", initial = 0, signed = true, history = "where(t > -1, 9, 0)" }}')
    assert ff.sweep(tipped, t_end=2).x_eq == pytest.approx(2)


PULSES = toml("""
    t_end = 9
    parameters = { T = 0.7, h = 0.3 }
    states.x = { rate = "2*x(t - T)/(1 + x(t - T)) - x^2", initial = 1, history = "0.2 + h*t/10" }
    events.harvest = { every = 2, set = { x = "(1 - h)*x" } }
    outputs.before = "x(t - T)"
""")


def pulses(delay, h):
    jumps = dict.fromkeys((2, 4, 6, 8), lambda y: (1 - h) * y)
    rates = lambda t, y, past: 2 * past(t - delay) / (1 + past(t - delay)) - y**2  # noqa: E731
    solution = by_steps(rates, [1], lambda t: np.array([0.2 + h * t / 10]), [delay], 9, jumps)
    return np.array([solution(9)[0], solution(9 - delay)[0]])


@pytest.mark.parametrize("delay", [0.07, 0.7, 2.3])
def test_jumps_return_and_move_with_the_delay(delay):
    got = ff.simulate(PULSES, {"T": delay}, times=[9], sensitivity="T,h", accuracy=1e-7).isel(time=0)
    assert [got.x, got.before] == pytest.approx(pulses(delay, 0.3), rel=1e-7) and got.accuracy == 0
    by_delay = (pulses(delay + 1e-5, 0.3) - pulses(delay - 1e-5, 0.3)) / 2e-5
    by_share = (pulses(delay, 0.3 + 1e-5) - pulses(delay, 0.3 - 1e-5)) / 2e-5
    assert [got.d_x_d_T, got.d_before_d_T, got.d_x_d_h, got.d_before_d_h] == pytest.approx([*by_delay, *by_share], 1e-5)


def test_the_derivative_at_a_delay_of_zero():
    """To first order x' = -x/(1 - T), and so its derivative by T is -t*exp(-t)."""
    assert ff.sweep(LINEAR, {"T": 0}, t_end=2, sensitivity="T").d_x_d_T == pytest.approx(-2 * np.exp(-2), rel=1e-3)


def test_a_coefficient_that_depends_on_the_delay_moves_the_equilibrium():
    result = ff.sweep(DELAY_SYSTEMS["stages"].model(), {"a": [1, 3, 7]}, sensitivity="a")
    assert result.old_eq.values == pytest.approx(np.maximum(4 * np.exp(-0.3 * result.a) - 0.8, 0))
    assert result.d_old_eq_d_a[:2].values == pytest.approx(-1.2 * np.exp(-0.3 * result.a[:2]))
    assert result.regime.values.tolist() == [3, 3, 0]


def test_earlier_values_of_definitions_with_time_series_roots_and_delays_of_their_own():
    made = toml("""
        t_end = 6
        parameters.T = 0.8
        series.food = { times = [-3, -1, 1, 2.5, 6], values = [1, 2, 0.5, 1.5, 1] }
        definitions.root = { solve = "root^2 == 1 + x", min = 0, max = 50 }
        definitions.made = "food*root*where(mod(t, 2) < 1, 1, 0.5) + 0.2*x(t - 0.5)"
        states.x = { rate = "made(t - T) - x", initial = 1, history = "exp(t)" }
    """)

    def rates(t, y, past):
        food = np.interp(t - 0.8, [-3, -1, 1, 2.5, 6], [1, 2, 0.5, 1.5, 1])
        return food * np.sqrt(1 + past(t - 0.8)) * (1 if (t - 0.8) % 2 < 1 else 0.5) + 0.2 * past(t - 1.3) - y

    stops = dict.fromkeys((0.8, 1.8, 2.8, 3.3, 3.8, 4.8, 5.8), lambda y: y)
    want = by_steps(rates, [1], lambda t: np.exp([t]), [0.8, 1.3], 6, stops)(6)
    assert ff.sweep(made, keep="x", accuracy=1e-7).x == pytest.approx(want[0], rel=1e-7)


def test_elements_with_delays_of_their_own_and_an_earlier_accumulator():
    bays = toml("""
        t_end = 10
        indices.bay = 3
        parameters."T[bay]" = [0.5, 1, 1.25]
        definitions.all = "sum(x[bay], bay)"
        states."x[bay]" = { rate = "-x[bay](t - T[bay])", initial = 1, signed = true }
        states.summed = { rate = "x[2]", initial = 0 }
        outputs."then[bay]" = "all(t - T[bay])"
        outputs.last_year = "summed - summed(t - 1)"
    """)
    result, delays = ff.sweep(bays, accuracy=1e-8), (0.5, 1, 1.25)
    assert result.x.values == pytest.approx([linear_solution(10, d) for d in delays], abs=1e-9)
    assert result.then.values == pytest.approx([sum(linear_solution(10 - e, d) for d in delays) for e in delays])
    assert result.last_year == pytest.approx(linear_solution(10, 1) - linear_solution(11, 1)) and result.settles == 1


def test_limits_and_events_that_read_the_past():
    watched = toml("""
        t_end = 3
        states.x = { rate = 1, initial = 0 }
        states.seen = { initial = 0 }
        events.note = { when = "x(t - 0.75) > 1", set = { seen = "x + 10*x(t - 0.5)" } }
        limits.late = "x(t - 1.5) > 0.25"
    """)
    result = ff.sweep(watched, keep="seen,late_time")
    assert [result.seen, result.late_time] == pytest.approx([1.75 + 12.5, 1.75], rel=1e-6)


def test_noise_against_the_variance_of_a_delayed_ornstein_uhlenbeck_process():
    """That is Küchler and Mensch's (1 + sin(T))/(2*cos(T)), for x' = -x(t - T) with noise of size 1."""
    noisy = toml(
        't_end = 30\nparameters.T = 1\nstates.x = { rate = "-x(t - T)", initial = 0, signed = true, noise = 1 }'
    )
    result = ff.sweep(noisy, {"T": [0, 0.01, 0.5, 1]}, replicates=4000, each_replicate=True, dt=1 / 32)
    assert result.x.var("replicate").values == pytest.approx(
        (1 + np.sin(result["T"])) / (2 * np.cos(result["T"])), rel=0.07
    )


def test_attractors():
    """Farmer (1982) has about 0.005 for the exponent at a delay of 17."""
    result = ff.sweep(
        DELAY_SYSTEMS["Mackey-Glass"].model(),
        {"a": [2, 7, 17]},
        t_end=16000,
        attractor=True,
        accuracy=0.1,
        keep="behaviour,period,lyapunov,x_max",
    )
    assert words(result.behaviour) == ["equilibrium", "cycle", "chaos"]
    assert result.lyapunov[1:].values == pytest.approx([0, 0.0052], abs=1e-3)
    system, times = DELAY_SYSTEMS["Mackey-Glass"], np.linspace(240, 300, 6001)
    (x,), _ = system.reference(7, times)
    peaks = np.flatnonzero((x[1:-1] > x[:-2]) & (x[1:-1] > x[2:])) + 1
    assert [result.period[1], result.x_max[1]] == pytest.approx([np.diff(times[peaks])[-1], x.max()], rel=2e-3)


def test_a_conserved_total():
    """The total's own root at zero is left out."""
    herd = model({"S": ("0.5*I(t - T) - S*I", 1.9), "I": ("S*I - 0.5*I(t - T)", 0.1)}, T=0.3)
    result = ff.sweep(herd)
    want = -1.0 + lambertw(-0.15 * np.exp(0.3)).real / 0.3
    assert [result.S_eq, result.I_eq, result.leading_eigenvalue] == pytest.approx([0.5, 1.5, want])


def test_a_fit_finds_the_delay():
    times = np.arange(1.0, 21)
    (seen,), _ = DELAY_SYSTEMS["Hutchinson"].reference(1.4, times)
    observed = {"times": times, "values": seen, "expect": "x", "error": "lognormal", "sd": 0.05}
    states = {"x": {"rate": "r*x*(1 - x(t - T))", "initial": 0.5}}
    stock = ff.Model.from_dict(
        {"t_end": 20, "parameters": {"r": 2, "T": 1}, "states": states, "observations": {"n": observed}}
    )
    assert ff.fit(stock, {"r": (0.3, 1.5), "T": (0.2, 2)})["estimate"] == pytest.approx({"r": 1, "T": 1.4}, rel=1e-4)


def test_yields_and_sobol():
    fished = toml("""
        parameters = { r = 0.5, T = 1, E = 0.1 }
        states.x = { rate = "r*x*(1 - x(t - T)) - E*x", initial = 1 }
        fleets.boats = { stock = "x", effort = "E", catchability = 1 }
    """)
    assert ff.yields(fished)["fleets"]["boats"]["whole_model"]["msy"] == pytest.approx(0.125)
    indices = ff.sobol(fished, {"T": (0, 1), "E": (0, 0.3)}, of="x_eq", n=64)
    assert indices.x_eq_total.values == pytest.approx([0, 1], abs=0.05)


def test_chunks_and_saved_times_change_nothing():
    grid = {"T": "0:12:9", "tax": [4, 5]}
    whole = ff.sweep(GESTATION, grid, t_end=40)
    assert ff.sweep(GESTATION, grid, t_end=40, chunk_size=5, out="parts.nc").equals(whole)
    assert ff.simulate(GESTATION, grid, t_end=40).prey[-1].values == pytest.approx(whole.prey.values, rel=1e-3)
    assert ff.load("parts.nc").format_version == 8


def test_version_8_files_still_open():
    old = ff.load(DATA / "version8.nc")
    assert old.leading_eigenvalue.values == pytest.approx(lambertw(-old["T"].values).real / old["T"].values)
    assert ff.sweep(DATA / "version8.toml", {"T": old["T"].values}).x.values == pytest.approx(old.x.values, rel=1e-3)


def test_too_long_a_history_is_a_failure_in_words():
    with pytest.warns(ff.FastfishWarning, match="spans more steps than it can remember"):
        result = ff.sweep(HUTCHINSON, {"T": [0.1, 1]}, t_end=2, max_step=2e-5, rtol=1e-6, keep="x")
    assert words(result.status) == ["ok", "step_limit"]


def test_seasons_with_delays_have_no_equilibrium_and_say_so():
    with pytest.warns(ff.FastfishWarning, match="delays together with seasons"):
        result = ff.sweep(PULSES)
    assert np.isnan(result.x_eq) and words(result.settles) == "undecided" and np.isfinite(result.x)


def flow(rate, more=""):
    return f'parameters.T = 1\nstates.x = {{ rate = "{rate}", initial = 1 }}\nstates.y = {{ rate = "-y", initial = 1 }}\n{more}'


YEARLY = 'parameters.T = 1\nstates.x = { next = "0.5*x(t - T)", initial = 1 }'
SEEN = 'observations.n = { times = [1, 2], values = [1, 2], expect = "x", error = "normal", sd = 1 }'


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        (flow("-x(t + 1)"), "sweep", "state 'x': the delay of x is -1"),
        (flow("-x(t - T)"), "sweep T=-1:1:5", "state 'x': the delay of x is -1"),
        (flow("-x(t - T)"), "bifurcations T=-1:1", "the delay of x is -1"),
        (flow("-x(t - T)"), "equilibria T=-2", "the delay of x is -2"),
        (flow("-x(t - y)"), "sweep", "state 'x': the delay of x depends on 'y'"),
        (flow("-x(t - t/2)"), "sweep", "the delay of x depends on 't'"),
        (flow("-x(t/2)"), "sweep", "An earlier value is written x(t - DELAY)"),
        (flow("-T(t - 1)"), "sweep", "To multiply, write T*(...)"),
        (flow("-z(t - 1)"), "sweep", "z must be a name of the model"),
        (flow("-D", 'definitions.D = "x + D(t - 1)"'), "sweep", "circular definition"),
        (flow("-s(t - 1)", "series.s = { times = [0, 100], values = [1, 2] }"), "sweep", "a delay reads it before"),
        (flow("-x(t - 1)").replace("initial = 1", 'initial = 1, history = "y"'), "sweep", "the history of 'x' can only"),
        (YEARLY, "sweep T=1,1.5", "the delay of x is 1.5, which is no whole number"),
        (YEARLY, "sweep --sensitivity T", "sets a delay of whole steps"),
        (YEARLY, "bifurcations T=1:3", "sets a delay of whole steps"),
        (YEARLY + "\n" + SEEN, "fit T=1:3", "sets a delay of whole steps"),
        (flow("-x(t - T)"), "sweep --dt 0.1", "has delays, so it cannot have any method but"),
        (flow("-x(t - T)"), "phase x y", "has delays"),
        (flow("-E*x(t - T)", 'parameters.E = 1\nfleets.f = { stock = "x", effort = "E", price = 1, cost = 1 }'), "optimize --discount 0.1", "has delays"),
        (flow("-x(t - T)", SEEN).replace("initial = 1", "initial = 1, noise = 1"), "fit T=1:2 --state-space", "cannot take delays"),
    ],
)  # fmt: skip
def test_mistakes_are_named(text, line, message, cli, tmp_path):
    (tmp_path / "m.toml").write_text(text)
    command, *rest = line.split()
    code, _, error = cli(
        command, "m.toml", *rest, *{"sweep": ["-o", "a.nc"], "phase": ["-o", "a.png"]}.get(command, [])
    )
    assert code == 2 and message in error
