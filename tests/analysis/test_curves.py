"""The direction of Hopf points, and curves of bifurcations in two parameters."""

import functools
import json

import numpy as np
import pytest

import fastfish as ff
from helpers import DATA, ESCAPEMENT, LORENZ, PLANKTON, PREDATOR, ROOT, model, toml

GESTATION = ROOT / "examples" / "gestation.toml"
HUTCHINSON = model({"x": ("r*x*(1 - x(t - T))", 0.5)}, T=1, r=1)
BAZYKIN = model({"x": ("x - x*y/(1 + a*x) - x^2/100", 5), "y": ("-y + x*y/(1 + a*x) - d*y^2", 2)}, a=0.5, d=0.1)
RADIAL = "(m + c*(x^2 + y^2) - (x^2 + y^2)^2)"
NORMAL_FORM = model({"x": (f"{RADIAL}*x - 2*y", 0.1), "y": (f"{RADIAL}*y + 2*x", 0)}, signed=True, m=0, c=-1)
DELAYED_LOGISTIC = toml('t_end = 200\nparameters.r = 2\nstates.x = { next = "r*x*(1 - x(t - 1))", initial = 0.4 }')


def turning(source, values):
    return [one for one in ff.bifurcations(source, values) if "direction" in one]


def of_kind(found, kind):
    return [curve for curve in found["curves"] if curve["kind"] == kind]


def columns(curve):
    return map(np.array, curve["values"].values())


@functools.cache
def bazykin():
    return ff.bifurcations(BAZYKIN, {"a": (0, 1), "d": (0, 0.3)})


@pytest.mark.parametrize(("c", "direction"), [(-1.5, "supercritical"), (0.5, "subcritical"), (0, "degenerate")])
def test_the_normal_form(c, direction):
    """With an eigenvector of length 1, the coefficient is twice c over the frequency."""
    (hopf,) = turning(NORMAL_FORM, {"m": (-1, 1), "c": c})
    assert [hopf["frequency"], hopf["lyapunov_coefficient"]] == pytest.approx([2, c], abs=1e-6)
    assert hopf["direction"] == direction


def test_known_directions():
    assert {one["direction"] for one in turning(LORENZ, {"rho": (2, 30)})} == {"subcritical"}
    (hopf,) = turning(HUTCHINSON, {"T": (0, 3)})
    assert [hopf["value"], hopf["frequency"]] == pytest.approx([np.pi / 2, 1]) and hopf["direction"] == "supercritical"
    # Wright's cycle has the squared amplitude 40*(rT - pi/2)/(3*pi - 2), and its root moves at 4/(4 + pi^2).
    assert hopf["lyapunov_coefficient"] == pytest.approx(-(3 * np.pi - 2) / 10 / (4 + np.pi**2) * 4, rel=1e-5)
    (ring,) = turning(DELAYED_LOGISTIC, {"r": (1.2, 2.2)})
    assert [ring["value"], ring["frequency"]] == pytest.approx([2, np.pi / 3]) and ring["direction"] == "supercritical"


def test_the_switches_of_gestation():
    found = [one for one in turning(GESTATION, {"T": (0, 12)}) if one["changes_stability"]]
    assert [one["value"] for one in found] == pytest.approx([1.2050011, 6.1648893, 10.5919643], abs=2e-7)
    assert [one["frequency"] for one in found[:2]] == pytest.approx([0.6693523, 0.5930838], abs=2e-7)


def random_case(seed):
    first, second = np.random.default_rng(seed).uniform(0, 1, 2)
    if seed % 3 == 0:
        return PREDATOR, "K", (1, 9), {"d": 0.15 + 0.1 * first, "r": 0.5 + second}, ["R", "C"]
    if seed % 3 == 1:
        flies = model({"x": ("b*x(t - T)*exp(-x(t - T)) - d*x", 2)}, b=1, d=1, T=1)
        return flies, "T", (0.1, 4), {"b": 15 + 10 * first, "d": 0.8 + 0.3 * second}, ["x"]
    stock = toml(
        'parameters = { a = 1, s = 0.5 }\nstates.x = { next = "s*x + a*x(t - 2)*exp(-x(t - 2))", initial = 2 }'
    )
    return stock, "a", (1, 40), {"s": 0.3 + 0.3 * first}, ["x"]


@pytest.mark.parametrize("seed", range(6))
def test_the_coefficient_gives_the_size_of_the_cycles_just_past_it(seed):
    """Their amplitudes have the squared length 4*growth over minus the cubic coefficient."""
    source, name, ends, fixed, states = random_case(seed)
    hopf = next(one for one in turning(source, {name: ends, **fixed}) if one["changes_stability"])
    given = {name: hopf["value"] * 1.004, **fixed}
    growth = float(ff.sweep(source, given, t_end=1, keep="leading_eigenvalue").leading_eigenvalue)
    starts = {f"{x}_initial": hopf["state"][x] * 1.1 for x in states}
    cycle = ff.sweep(
        source,
        given | starts,
        attractor=True,
        t_end=round(12 / growth),
        keep=[f"{x}_{end}" for x in states for end in ("min", "max")],
    )
    square = sum(float(cycle[f"{x}_max"] - cycle[f"{x}_min"]) ** 2 / 4 for x in states)
    cubic = hopf["lyapunov_coefficient"] * (hopf["frequency"] if hopf["kind"] == "hopf" else 1)
    assert hopf["direction"] == "supercritical" and square == pytest.approx(-4 * growth / cubic, rel=0.03)


def test_the_special_points_of_bazykins_model():
    found = sorted((one["kind"], *one["values"].values()) for one in bazykin()["points"] if one["kind"] != "bautin")
    assert [kind for kind, *_ in found] == ["bogdanov_takens", "bogdanov_takens", "cusp"]
    want = [[0.453624328, 0.175127593], [0.860704459, 0.006058794], [0.901232692, 0.003568419]]
    assert np.array([values for _, *values in found]) == pytest.approx(np.array(want), abs=2e-9)
    assert len(of_kind(bazykin(), "fold")) == 1 and len(of_kind(bazykin(), "hopf")) == 2
    (invasion,) = of_kind(bazykin(), "transcritical")
    assert invasion["values"]["a"] == pytest.approx([0.99] * len(invasion["values"]["a"]))


def test_a_bautin_point():
    found = ff.bifurcations(NORMAL_FORM, {"m": (-1, 1), "c": (-1, 2)})
    (curve,), (point,) = found["curves"], found["points"]
    assert point["kind"] == "bautin" and point["values"] == pytest.approx({"m": 0, "c": 0}, abs=1e-6)
    assert curve["lyapunov_coefficient"] == pytest.approx(curve["values"]["c"], abs=1e-6)
    assert sorted([curve["values"]["c"][0], curve["values"]["c"][-1]]) == pytest.approx([-1, 2])


def test_curves_of_a_delay_tell_the_first_from_later_ones():
    curves = of_kind(ff.bifurcations(HUTCHINSON, {"T": (0, 5), "r": (0.1, 2)}), "hopf")
    products = [np.prod(list(columns(curve)), axis=0) for curve in curves]
    for curve, product in zip(curves, products, strict=True):
        is_first = product[0] < 2
        assert product == pytest.approx(np.pi / 2 if is_first else 5 * np.pi / 2)
        assert set(curve["changes_stability"]) == {is_first} and curve["frequency"] == pytest.approx(
            curve["values"]["r"]
        )
    assert len(curves) == 2


def test_curves_of_a_yearly_model():
    """The quadratic map of the plane has the straight borders of the triangle of stability, in its Jacobian's terms."""
    henon = toml("""
        parameters = { a = 0.2, b = 0.1 }
        states.x = { next = "y", initial = 0, signed = true }
        states.y = { next = "a - b*x - y^2", initial = 0, signed = true }
    """)
    found = ff.bifurcations(henon, {"a": (-2, 4), "b": (-0.5, 1.4)})
    (a, b), (c, d), (e, f) = (columns(*of_kind(found, kind)) for kind in ("fold", "period_doubling", "neimark_sacker"))
    assert (
        a == pytest.approx(-((1 + b) ** 2) / 4) and c == pytest.approx(3 * (1 + d) ** 2 / 4) and f == pytest.approx(1)
    )
    assert sorted(e[[0, -1]]) == pytest.approx([-1, 3])
    assert [one["values"] for one in found["points"] if one["kind"] == "bogdanov_takens"] == [
        pytest.approx({"a": -1, "b": 1})
    ]


def test_a_branch_point_of_signed_states():
    lorenz = model(
        {"x": ("10*(y - x)", 1), "y": ("x*(r - z) - c*y", 1), "z": ("x*y - 8/3*z", 1)}, signed=True, r=2, c=1, t_end=5
    )
    r, c = columns(*of_kind(ff.bifurcations(lorenz, {"r": (0.1, 3), "c": (0.5, 2)}), "transcritical"))
    assert r == pytest.approx(c) and sorted(c[[0, -1]]) == pytest.approx([0.5, 2])


def test_folds_at_a_threshold():
    folds = of_kind(ff.bifurcations(ESCAPEMENT, {"quota": (0.01, 0.4), "L": (0.05, 0.45)}), "fold")
    gaps = sorted(
        (np.abs(quota - level * (1 - level)).max(), np.abs(quota - 0.25).max()) for quota, level in map(columns, folds)
    )
    assert len(folds) == 2 and gaps[0][0] < 1e-7 and gaps[1][1] < 1e-7


@pytest.mark.parametrize(
    ("source", "ranges"),
    [
        (PREDATOR, {"K": (0.2, 8), "d": (0.05, 0.45)}),
        (PLANKTON, {"N0": (0.1, 3), "m": (0.05, 0.6)}),
        (BAZYKIN, {"a": (0.05, 0.98), "d": (0.01, 0.3)}),
        (GESTATION, {"T": (0, 12), "tax": (3, 6)}),
    ],
)
def test_curves_lie_where_the_labels_of_a_fine_sweep_change(source, ranges):
    (first, across), (second, up) = ranges.items()
    lines, values = np.sort(np.random.default_rng(0).uniform(*up, 4)), np.linspace(*across, 120)
    swept = ff.sweep(source, {second: lines, first: values}, all_equilibria=True, t_end=20)
    labels = swept.n_stable + 10 * (swept.coexistence == 3)
    curves, n_changes = ff.bifurcations(source, ranges)["curves"], 0
    for line, on_line in zip(lines, labels.values):
        crossings = []
        for curve in curves:
            x, y = columns(curve)
            at = np.flatnonzero(np.diff(y > line) & curve["changes_stability"][1:])
            crossings += list(x[at] + (line - y[at]) / np.diff(y)[at] * np.diff(x)[at])
        changes = (values[1:] + values[:-1])[np.diff(on_line) != 0] / 2
        gaps = np.abs(np.subtract.outer(changes, crossings)) / (values[1] - values[0])
        assert (gaps.min(axis=1, initial=9) < 0.6).all()
        # Two curves within one cell can undo each other.
        is_paired = (np.abs(np.subtract.outer(crossings, crossings)) < values[1] - values[0]).sum(axis=0) > 1
        assert ((gaps.min(axis=0, initial=9) < 0.6) | is_paired).all()
        n_changes += len(changes)
    assert n_changes


def texts(figure):
    return sorted(text.get_text() for ax in figure.axes for text in ax.texts), [
        t.get_text() for t in figure.legends[0].texts
    ]


def test_the_command_its_file_and_its_picture(cli, tmp_path):
    (tmp_path / "m.toml").write_text(BAZYKIN.text)
    code, out, _ = cli("bifurcations m.toml a=0:1 d=0:0.3 --json -o curves.nc --plot curves.png")
    assert code == 0 and json.loads(out) == bazykin()
    saved = ff.load("curves.nc")
    assert saved.a.values.tolist() == [a for curve in bazykin()["curves"] for a in curve["values"]["a"]]
    for source in (saved, DATA / "version8_curves.nc"):
        names, legend = texts(ff.plot(source))
        assert {"Hopf", "fold"} <= set(names) and {"cusp", "Bogdanov-Takens", "dashed: unstable on both sides"} <= set(
            legend
        )


def test_a_plane_without_curves(cli, tmp_path):
    (tmp_path / "m.toml").write_text(PREDATOR.text)
    assert (
        cli("bifurcations m.toml K=1:1.5 r=1:2 -o none.nc --plot none.png")[1]
        == "No bifurcation was found in these ranges.\n"
    )
    assert ff.load("none.nc").K.size == 0


def test_curves_on_a_map():
    ff.sweep(PREDATOR, {"K": "0.2:8:9", "d": "0.05:0.45:9"}, out="map.nc", plot="map.png", curves=True)
    for variable in ("regime", "C_eq"):
        figure = ff.plot("map.nc", variable, curves=True)
        (hopf,) = (line for line in figure.axes[0].lines if line.get_label() == "Hopf, supercritical")
        capacity, d = hopf.get_data()
        assert capacity == pytest.approx(1 + 2 * d / (0.5 - d)) and "transcritical" in texts(figure)[0]


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"K": "1:2:3"}, {"plot": "a.png"}, "give two ranges"),
        ({"K": "1:2:3", "d": "0.1:0.2:3"}, {}, "an option for a picture"),
    ],
)
def test_curves_that_cannot_be_drawn_are_refused(values, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.sweep(PREDATOR, values, curves=True, **options)
