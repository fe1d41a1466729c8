"""The colours and the boundaries of regions."""

import itertools

import numpy as np
import pytest

import fastfish as ff
from drawn import colours, legend, outline, pixels
from fastfish._plots import colours as palette
from helpers import FOOD_CHAIN, PREDATOR, QUOTA, model

pytestmark = pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")


def test_a_regime_has_its_colour_whatever_else_is_on_the_map():
    first, second = (
        colours(ff.plot(ff.sweep("victoria", {"migration": migration, "effort": "0:3:12", "tax": tax})))
        for migration, tax in (("0:1:12", 0), ("0.5:1:9", 0.6))
    )
    assert len(shared := first.keys() & second.keys()) >= 4 and first.keys() != second.keys()
    assert all(first[name] == second[name] for name in shared) and len(set(first.values())) == len(first)
    harvested = ff.plot(ff.sweep(model({"x": ("x*(r - x) - E*x", 1)}, r=1, E=0), {"E": "0:2:8", "r": "0.5:1:3"}))
    assert pixels(harvested, [(0.1, 0.9), (1.9, 0.6)]) == [first["all present"], first["all gone"]]


def test_cycles_have_one_colour_on_four_kinds_of_map():
    result = ff.sweep(PREDATOR, {"K": "1:4:8", "d": "0.18:0.22:3"}, attractor=True, all_equilibria=True, t_end=1500)
    names = {"regime": "all present, cycles", "behaviour": "cycle", "stability": "unstable", "coexistence": "unstable"}
    assert {colours(ff.plot(result, variable))[name] for variable, name in names.items()} == {palette.CYCLES.lower()}
    assert colours(ff.plot(result, "coexistence"))["stable"] == colours(ff.plot(result, "regime"))["all present"]


def test_the_fixed_colours_differ_in_grey_and_to_any_eye():
    fixed = [
        getattr(palette, name)
        for name in ("FAILED", "CYCLES", "COEXISTENCE", "NOT_REACHED", "UNDECIDED", "DEPLETED", "COLLAPSE")
    ]
    greys = [np.dot(list(bytes.fromhex(colour[1:])), (0.299, 0.587, 0.114)) for colour in fixed]
    assert np.diff(greys).max() < -18
    assert min(itertools.starmap(palette.difference, itertools.combinations(fixed, 2))) > 20
    assert palette.difference("#8A8A00", "#D06000") < 12  # olive and orange are one without red cones
    assert len({palette.of_regime(code, 6) for code in range(64)} | set(fixed)) == 62 + len(fixed)


@pytest.mark.parametrize("variable", ["regime", "x", "x_eq"])
def test_depleted_runs_are_a_region(variable):
    figure = ff.plot(ff.sweep(QUOTA, {"H": "0:40:9", "r": "0.5:1:5"}), variable)
    assert any(entry.endswith("depleted") for entry in legend(figure))
    assert palette.DEPLETED.lower() in pixels(figure, [(H, 0.6) for H in np.linspace(30, 38, 20)])
    assert palette.DEPLETED.lower() not in pixels(figure, [(H, 0.9) for H in np.linspace(1, 15, 20)])


def test_lines_show_where_runs_are_depleted():
    (band,) = ff.plot(ff.sweep(QUOTA, {"H": "0:40:5"}), "x").axes[0].patches
    assert (band.get_label(), band.get_x(), band.get_width()) == ("depleted", 25, 15)
    assert legend(ff.plot(ff.simulate(QUOTA, {"H": [10, 40]}))) == ["H = 10", "H = 40", "depleted"]


def test_a_stable_state_that_is_not_reached_is_a_region():
    result = ff.sweep(FOOD_CHAIN, {"b": [1, 1.01], "d": [0.006, 0.011]})
    assert pixels(ff.plot(result), [(1.001, 0.0062), (1.001, 0.0108)]) == [
        palette.COEXISTENCE.lower(),
        palette.NOT_REACHED.lower(),
    ]
    assert legend(ff.plot(result, "x_eq")) == ["stable but not reached"]


def test_boundaries_lie_on_the_bifurcations():
    """To a tenth of a cell. On the cells' edges they would be up to half a cell off."""
    result = ff.sweep(PREDATOR, {"K": "0.11:4.51:34", "d": "0.2:0.3:11"}, t_end=400)
    figure, cell = ff.plot(result), np.array([4.4 / 33, 0.01])

    def cells_off(name, K_at):
        vertices, d = outline(figure, name), np.linspace(0.2, 0.3, 4000)
        return (np.abs(vertices[:, None] - np.column_stack([K_at(d), d])) / cell).max(axis=2).min(axis=1)

    assert (
        cells_off("C gone", lambda d: d / (0.5 - d)).max()
        < 0.1
        > cells_off("all present, cycles", lambda d: 1 + 2 * d / (0.5 - d)).max()
    )
    H, r = outline(ff.plot(ff.sweep(QUOTA, {"H": "0:40:21", "r": "0.51:1.5:14"}, t_end=3000)), "depleted").T
    # A fold is placed from three points on its stable side, which the rows next to the frame lack.
    assert np.abs(H - 25 * r)[r < 1.27].max() < 0.1 * 2
    E, sigma = outline(
        ff.plot(ff.sweep("prawn", {"E": "0:10:30", "sigma": "1.5:3:40"}, all_equilibria=True)), "n_stable = 2"
    ).T
    assert np.abs((sigma + 0.1 * E)[:, None] - [2.56333333, 2.85178978]).min(axis=1)[E > 1.1].max() < 0.15 * 1.5 / 39


def test_a_straight_boundary_is_straight_on_a_coarse_grid():
    """The reserves empty where migration passes their rate of growth, whatever the effort."""
    figure = ff.plot(ff.sweep("victoria", {"migration": "0:1:14", "effort": "0:3:14", "tax": 0}))
    migration, effort = outline(figure, "all gone").T
    assert np.ptp(along := migration[effort > 1.2]) < 1e-9 and abs(along[0] - 0.8) < 0.002


def test_every_point_stays_in_its_region_and_nothing_is_smoothed_without_a_reason():
    result = ff.sweep("victoria", {"migration": "0:1:9", "effort": "0.1:3:8:log", "tax": 0.3})
    figure, points = (
        ff.plot(result),
        np.stack(np.meshgrid(result.migration, result.effort, indexing="ij"), axis=-1)[1:-1, 1:-1],
    )
    owners = np.array([patch.get_path().contains_points(points.reshape(-1, 2)) for patch in figure.axes[0].patches])
    pairs = set(zip(owners.argmax(axis=0), result.regime.values[1:-1, 1:-1].ravel()))
    assert (owners.sum(axis=0) == 1).all() and len(pairs) == len({code for _, code in pairs}) == len(
        {k for k, _ in pairs}
    ) > 3
    steps = outline(ff.plot(ff.sweep(PREDATOR, {"K": "0.3:2:18", "d": "0.1:0.3:21"}, keep="regime")), "C gone")
    assert np.isclose((steps - (0.3, 0.1)) / (0.1, 0.01) % 1, 0.5).any(axis=1).all()


def test_speckle_is_drawn_cell_by_cell():
    result = ff.sweep("prawn", {"E": "0:1:220", "sigma": "0:1:220"}, keep="regime", t_end=1)
    result.regime.values[:] = np.random.default_rng(0).choice([0, 7], result.regime.shape)
    (mesh,) = ff.plot(result).axes[0].collections
    assert (np.where(result.regime, 0x66, 0x1A) == mesh.to_rgba(mesh.get_array(), bytes=True)[..., 0].T).all()
