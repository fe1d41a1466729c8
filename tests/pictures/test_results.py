import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import fastfish as ff
from drawn import legend
from helpers import BUDWORM, PREDATOR, model, toml, words


@pytest.fixture(scope="module")
def victoria():
    return ff.sweep("victoria", {"migration": "0:1:12", "effort": "0:3:9", "tax": "0:0.9:10"}, sensitivity="tax")


def mesh(figure):
    return figure.axes[0].collections[0]


def test_a_region_map_has_panels_and_a_legend_in_words(victoria):
    figure = ff.plot(victoria, out="map.png")
    assert len(figure.axes) == 6 and Path("map.png").read_bytes().startswith(b"\x89PNG")
    assert any(re.fullmatch(r"\d+: tilapia fleet gone", entry) for entry in legend(figure))
    assert "unstable" in legend(ff.plot(ff.sweep(PREDATOR, {"K": "1:5:9", "d": "0.1:0.3:5"})))
    assert "unstable" not in legend(figure)


def test_slices_heat_maps_and_lines_show_the_data(victoria):
    np.testing.assert_array_equal(
        mesh(ff.plot(victoria, "npv", {"tax": 0.31})).get_array(), victoria.npv.sel(tax=0.3).T
    )
    line = ff.plot(victoria, "perch", {"tax": 0.3, "effort": 0}).axes[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), victoria.perch.sel(tax=0.3, effort=0))


def test_derivatives_and_elasticities_are_centred_on_zero(victoria):
    drawn = mesh(ff.plot(victoria, "d_tilapia_eq_d_tax", {"effort": 0}, elasticity=True))
    assert drawn.norm.vmin == -drawn.norm.vmax
    # A fished stock settles at c/(p*q*(1 - tax)).
    np.testing.assert_allclose(drawn.get_array()[:5, 5], (victoria.tax / (1 - victoria.tax))[:5])


def test_basins_that_share_a_regime_are_told_apart():
    mixed = ff.plot(ff.sweep(BUDWORM, {"r": "0.3:0.6:10", "x_initial": "0.1:9:10"}))
    assert sum("of 2 states" in entry for entry in legend(mixed)) == 2
    pair = model({"x": ("0.5*x*(1 - x/10) - x^2/(1 + x^2)", 1), "y": ("x - y", 1)})
    assert len(legend(ff.plot(ff.sweep(pair, {"x_initial": "0.1:9:10", "y_initial": "0:1:3"})))) == 2


def test_plot_reads_only_what_it_draws(victoria, monkeypatch):
    victoria.to_netcdf("v.nc")
    wrapper, sizes = xr.backends.netCDF4_.NetCDF4ArrayWrapper, []
    read = wrapper._getitem
    monkeypatch.setattr(wrapper, "_getitem", lambda self, key: sizes.append((got := read(self, key)).size) or got)
    ff.plot("v.nc", "npv", {"tax": 0.3})
    assert max(sizes) == 12 * 9


@pytest.mark.filterwarnings("ignore:the picture shows the middle")
@pytest.mark.parametrize(
    "options",
    [
        {"values": {"E": [1]}},
        {"values": {"E": "0:4:9"}},
        {"values": {"E": "0.1:10:4:log", "m": "0.9:0:3"}},
        {"values": {"E": [0, 1], "m": [0, 1], "n": [0, 1], "a": [9, 10]}},
        {"values": {"E": "0:4:20"}, "times": "0:5:9"},
        {"points": {"E": [2, 0, 1]}},
        {"points": {"E": [2, 0, 1], "m": [0, 1, 2]}, "times": [1, 2]},
    ],
)
def test_every_shape_of_result_can_be_drawn_and_reported(options):
    result = ff.sweep("prawn", **options)
    for variable in (None, "x1", "x1_eq", "stability", "regime"):
        figure = ff.plot(result, variable)
        assert figure.axes[0].has_data()
    ff.report(result, "r.html")
    assert Path("r.html").stat().st_size < 6e6


def test_a_picture_replaces_only_a_picture_of_ours(victoria):
    for name in ("map.png", "map.svg", "map.pdf"):
        for _ in range(2):
            ff.plot(victoria, "npv", {"tax": 0, "effort": 0}, out=name)
        Path(name).write_text("mine")
        with pytest.raises(ff.InputError, match="exists"):
            ff.plot(victoria, out=name)


def test_a_page_with_one_of_our_pictures_in_it_is_the_users(victoria):
    ff.plot(victoria, "npv", {"tax": 0, "effort": 0}, out="map.svg")
    Path("notes.html").write_text(page := f"<html><h1>My notes</h1>{Path('map.svg').read_text()}</html>")
    with pytest.raises(ff.InputError, match="exists"):
        ff.report(victoria, "notes.html")
    assert Path("notes.html").read_text() == page
    Path("map.svg").write_text(Path("map.svg").read_text().replace("</svg>", "<text>mine</text></svg>"))
    with pytest.raises(ff.InputError, match="exists"):
        ff.plot(victoria, out="map.svg")


def test_a_picture_of_too_many_series_says_so():
    many = model({"x": ("-x", 1)}, outputs={f"o{k}": f"{k}*x" for k in range(17)})
    with pytest.warns(ff.FastfishWarning, match="first 16 of 18"):
        assert "16 of 18" in ff.plot(ff.simulate(many, times=[0, 1])).get_suptitle()


def test_starts_within_a_conserved_total_get_a_regime_map():
    exchange = model({"a": ("b - 2*a", 3), "b": ("2*a - b", 0)})
    assert legend(ff.plot(ff.sweep(exchange, {"a_initial": "1:2:9", "b_initial": "1:3.3:9"}))) == ["1: all present"]


BAND = """
    t_end = 300
    parameters = { K = 213.1, tau = 7.7586 }
    states.x = { rate = "1.5*x*(1 - x/K) - 0.2*x + 0.1*y - x*z/(20 + x) - 0.05*E*x", initial = 30 }
    states.y = { rate = "0.4*y*(1 - y/20) + 0.2*x - 0.1*y", initial = 20 }
    states.z = { rate = "0.6*x*z/(20 + x) - 0.3*z - 0.002*z^2", initial = 10 }
    states.E = { rate = "0.1*((10 - tau)*0.05*x - 8)*E", initial = 5 }
"""


def test_runs_that_cycle_are_drawn_so_without_an_equilibrium():
    result = ff.sweep(toml(BAND), {"tau": [7.7, 7.7586], "K": [213.1, 214]})
    assert words(result.stability) == [["none"] * 2] * 2
    assert legend(ff.plot(result)) == ["1: all present, cycles"] and legend(ff.plot(result, "stability")) == ["1: none, cycles"]  # fmt: skip
    assert legend(ff.plot(result.drop_vars("settles"))) == ["1: all present, no equilibrium"]


@pytest.mark.filterwarnings("ignore:.*kept as the label")
def test_a_legend_names_the_rows_of_a_table():
    assert legend(ff.plot(ff.simulate("prawn", points={"name": ["low", "high"], "E": [1, 2]}))) == ["low", "high"]
    assert legend(ff.plot(ff.simulate("prawn", points={"E": [1, 2]}))) == ["E = 1", "E = 2"]


def test_single_runs_are_drawn_as_histograms():
    noisy = toml('t_end = 1\nparameters.a = 0\nstates.x = { next = "a + normal()", initial = 0, signed = true }')
    runs = ff.sweep(noisy, {"a": [0, 3]}, replicates=2000, each_replicate=True)
    figure = ff.plot(runs, "x")
    assert legend(figure) == ["a = 0", "a = 3"] and not figure.axes[0].lines
    for stairs, values in zip(figure.axes[0].patches, runs.x.T):
        shares, edges, _ = stairs.get_data()
        assert shares.tolist() == (np.histogram(values, edges)[0] / 2000).tolist() and shares.sum() == pytest.approx(1)
    assert len(ff.plot(runs, "x", {"a": 3}).axes[0].patches) == 1
