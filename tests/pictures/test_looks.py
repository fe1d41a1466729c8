"""The options of a picture, and its layout."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import fastfish as ff
from drawn import faults, legend, points_of
from fastfish._cli.arguments import COMMANDS, arguments_of
from fits import REFERENCE_FITS
from helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:.*(runs|points|data set|depends a little):fastfish.FastfishWarning")


@pytest.fixture(scope="module")
def prawn():
    return ff.sweep("prawn", {"E": "0:4:9", "sigma": "0:2:7"}, sensitivity="E")


def test_size_resolution_and_title(cli, prawn):
    prawn.to_netcdf("p.nc")
    assert cli("plot p.nc -o usual.png")[0] == cli("plot p.nc -o own.png --size 12.7x10.16cm --dpi 50")[0] == 0
    assert round(Image.open("usual.png").info["dpi"][0]) == 300 and Image.open("own.png").size == (250, 200)
    assert (
        ff.plot(prawn, title="Cost in $ and $x_1").get_suptitle() == r"Cost in \$ and \$x_1"
        and not ff.plot(prawn, title="").get_suptitle()
    )
    assert cli("plot p.nc d_x1_d_E --clim -2:1 --levels -1,-0.5 -o negative.png") == (0, "", "")


def test_a_png_holds_what_matplotlib_would_write(prawn):
    figure = ff.plot(prawn, "x1", out="ours.png", dpi=80)
    figure.set_layout_engine(None)
    figure.savefig("theirs.png")
    assert np.array_equal(Image.open("ours.png"), Image.open("theirs.png"))


def test_the_scale_of_a_heat_map(prawn):
    figure = ff.plot(prawn, "x1_eq", clim=(10, 100), log=True, cmap="magma", levels=[60, 80])
    mesh, lines = figure.axes[0].collections
    assert (mesh.cmap.name, mesh.norm(10), mesh.norm(1000**0.5)) == ("magma", 0, pytest.approx(0.5))
    E, sigma = lines.get_paths()[1].vertices.T
    np.testing.assert_allclose(prawn.x1_eq.interp(E=("v", E), sigma=("v", sigma)), 80, atol=0.01)
    assert [text.get_text() for text in figure.axes[0].texts] == ["60", "80"]
    assert (figure.axes[0].get_ylabel().replace("\n", " "), figure.axes[1].get_ylabel()) == (
        "sigma: migration into the reserve (1/day)",
        "x1_eq: fished prawn at equilibrium",
    )
    ax = ff.plot(prawn, "x1_eq", {"sigma": 1}, log=True, clim="1:200").axes[0]
    assert (ax.get_yscale(), ax.get_ylim()) == ("log", (1, 200))
    with pytest.warns(ff.FastfishWarning, match="cmap does not apply"):
        ff.plot(prawn, "regime", cmap="magma")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--dpi 600", "none is asked for"),
        ("--plot m.png --cmap virids", "Did you mean 'viridis'"),
        ("--plot m.png --size big", "width and a height"),
        ("--plot m.png --size 900x600", "between 1 and 60"),
        ("--plot m.png --size 60x60 --dpi 2400", "pixels"),
        ("--plot m.png --log --clim 0:1", "cannot end at 0"),
    ],
)
def test_bad_looks_are_refused_before_any_work(cli, words, message):
    code, _, error = cli(f"sweep prawn E=0:1:3 -o o.nc {words}")
    assert code == 2 and message in error and not Path("o.nc").exists()


def test_every_command_that_draws_has_the_options():
    drawing = [name for name, command in COMMANDS.items() if "--plot" in arguments_of(name) or "png" in command.out]
    assert len(drawing) == 10 and all({"--dpi", "--size", "--title"} <= set(arguments_of(name)) for name in drawing)


def test_text_stays_text(prawn):
    ff.plot(prawn, "x1_eq", out="m.pdf").savefig("own.svg")
    assert b"/FontFile2" in Path("m.pdf").read_bytes() and b"/Type3" not in Path("m.pdf").read_bytes()
    assert re.search(r"<text[^>]*>E: fishing effort</text>", Path("own.svg").read_text())


def test_pictures_go_on_the_users_axes(prawn):
    figure = Figure((14, 7), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    assert (
        ff.plot(prawn, ax=axes[0])
        is ff.plot(prawn, "x1_eq", ax=axes[1])
        is ff.phase("prawn", "x1", "x3", ax=axes[2])
        is figure
    )
    ff.tradeoff(prawn, "catch_eq", "x1_eq", ax=axes[3], title="mine")
    assert all(ax.has_data() for ax in axes) and axes[3].get_title() == "mine" and axes[0].get_legend()
    assert (
        not figure.legends
        and not figure.get_suptitle()
        and tuple(figure.get_size_inches()) == (14, 7)
        and not faults(figure)
    )
    with pytest.raises(ff.InputError, match="4 panels, but ax has 1"):
        ff.plot(ff.simulate("prawn"), ax=axes[0])


def test_the_picture_of_a_fit():
    model, ranges, *_ = REFERENCE_FITS["lobster"]
    result = ff.fit(model, ranges, of="msy", posterior=1000)
    data, figure = (
        np.loadtxt(ROOT / "tests" / "data" / "lobster.csv", delimiter=",", skiprows=1)[:, [0, 2]],
        ff.plot(result),
    )
    assert (points_of(figure, "observed") == data).all() and not faults(figure)
    assert {"prior", "posterior", "open end", "95 % of the posterior"} < set(legend(figure))
    residuals = np.log(data[:, 1] / np.interp(data[:, 0], *points_of(figure, "best fit").T)) / result["estimate"]["s"]
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), residuals, atol=1e-6)
    assert np.mean(residuals**2) == pytest.approx(1, abs=1e-5)
    of_r = ff.plot(result, "r")
    assert np.interp(0.154756, *points_of(of_r, "profile").T) == pytest.approx(1.9207, abs=1e-3)
    np.testing.assert_allclose(points_of(of_r, "prior", 1)[:, 1], 1 / 1.999)


def long_winded():
    text = ff.Model.load("victoria").text
    text = re.sub(
        r'description = "([^"]*)"',
        r'description = "\1, as the regional working group on shared stocks would have it described in full"',
        text,
    )
    for name in ("migration", "effort", "tax"):
        text = re.sub(
            rf"\b{name}\b(?! = \"\w+_fleet\"| = \"\w+_tax\")", f"{name}_under_the_joint_management_plan", text
        )
    Path("long.toml").write_text(
        text.replace("tilapia", "Oreochromis_niloticus")
        .replace("perch", "Lates_niloticus")
        .replace('name = "victoria"', f'name = "{"Lake Victoria and its bays " * 4}"')
    )
    return {
        f"{name}_under_the_joint_management_plan": values
        for name, values in {"migration": "0:1:30", "effort": "0:3:40", "tax": "0:0.9:11"}.items()
    }


def long_winded_figures():
    values = long_winded()
    result, (_, effort, tax) = ff.sweep("long.toml", values, t_end=10), values
    series = ff.simulate("long.toml", {tax: "0:0.8:5"}, t_end=5)
    return {
        "regimes": ff.plot(result),
        "one": ff.plot(result, at={tax: 0.18}),
        "heat": ff.plot(result, "Lates_niloticus_reserve_eq", levels=[1e4, 1e5, 2e5]),
        "bands": ff.plot(result, at={tax: 0.18, effort: 0.5}),
        "line": ff.plot(result, "npv", {tax: 0.18, effort: 0.5}),
        "series": ff.plot(series),
        "plane": ff.phase("long.toml", "Lates_niloticus", "Lates_niloticus_fleet", t_end=5),
    }


def test_long_names_six_panels_and_twelve_regimes():
    figures = long_winded_figures()
    assert len(figures["regimes"].axes) == 6 and len(legend(figures["regimes"])) >= 12
    assert {name: found for name, figure in figures.items() if (found := faults(figure))} == {}
    assert figures["regimes"].axes[4].get_xlabel().endswith("(1/year)")


def test_the_check_of_layouts_finds_faults():
    ax = (figure := Figure((2, 2))).subplots()
    ax.set(xlabel="wide " * 20, xticks=[0.5, 0.501])
    assert len(faults(figure)) >= 2


def test_fans_and_risks_are_laid_out():
    for name in ("albacore.toml", "albacore.csv"):
        shutil.copy(ROOT / "examples" / name, ".")
    result = ff.sweep("albacore.toml", {"F": "0:0.3:7", "trigger": "0:100:3"}, times="1990:2020:7", replicates=40)
    assert not faults(ff.plot(result)) and not faults(ff.plot(result, "quantile_x", {"trigger": 50}))


@pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")
@pytest.mark.parametrize("size", [None, "5x8"])
def test_the_titles_of_a_fit_by_age_are_not_cut_off(size):
    values = np.random.default_rng(0).lognormal(0, 0.3, (3, 12)).tolist()
    seen = {"times": list(range(12)), "values": values, "expect": "N[age]", "error": "lognormal", "sd": "tau"}
    states = {"N[age]": {"initial": 1, "next": "where(age == 1, exp(s*normal()), N[age - 1])"}}
    model = {
        "indices": {"age": 3},
        "parameters": {"s": 0.4, "tau": 0.2},
        "states": states,
        "observations": {"n[age]": seen},
    }
    result = ff.fit(ff.Model.from_dict(model), {"s": "0.05:1", "tau": "0.05:1"}, state_space=True)
    assert faults(ff.plot(result, size=size)) == []
