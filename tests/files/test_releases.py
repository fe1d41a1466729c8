"""Each kind of file keeps the variables and dimensions of every release, and serves as the result in memory does."""

import json

import numpy as np
import pytest
import xarray as xr

import fastfish as ff
import layouts
from fastfish._cli.main import main
from helpers import DATA, toml

pytestmark = pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")

RELEASED = json.loads(layouts.RELEASED.read_text())


def test_each_kind_of_file_has_the_variables_and_dimensions_of_every_release(capsys):
    layouts.prepare(".")
    for kind in layouts.COMMANDS:
        assert main(layouts.words_of(kind)) == 0
        now = layouts.layout_of(f"{kind}.nc")
        assert kind in RELEASED["12298d2"]
        for release, kinds in RELEASED.items():
            # 12298d2 renamed three dimensions of a fit with a posterior, and dropped the numbers of its rows.
            is_renamed = (release, kind) == ("67ff640", "posterior")
            found = (
                {name: " ".join(v.dims) for name, v in ff.load(f"{kind}.nc").variables.items()} if is_renamed else {}
            )
            assert {name: found.get(name, now.get(name)) for name in kinds.get(kind, {})} == kinds.get(kind, {})


@pytest.mark.parametrize("path", sorted(DATA.glob("version*.nc")), ids=lambda path: path.stem)
def test_every_released_file_loads_whole_and_with_its_labels(path):
    loaded, plain = ff.load(path), xr.load_dataset(path)
    assert set(loaded.dims) <= set(loaded.coords) and not [dim for dim in loaded.dims if dim.endswith("_row")]
    for name, variable in plain.variables.items():
        np.testing.assert_array_equal(loaded[name].values, variable.values)


def test_version_7_files_still_open():
    plain = xr.load_dataset(DATA / "version7.nc")
    assert plain.attrs["format_version"] == 7 and plain.age.values.tolist() == [1, 2]
    forecast = ff.simulate(DATA / "version7.toml", draws=DATA / "version7.nc", times=[7])
    survivors = plain.last_N.sel(age=1) * np.exp(-0.2 - plain.last_F)
    assert forecast.mean_N.values[0] == pytest.approx([plain.last_recruits.values.mean(), survivors.values.mean()])


def test_a_refined_map_of_version_7_still_opens():
    result = ff.load(DATA / "version7_refined.nc")
    assert result.attrs["format_version"] == 7 and result.attrs["first_spacing"] == 8
    assert (result.x1_eq.notnull() == result.computed).all() and result.computed.sum() < 30
    assert result.regime.values[[0, -1]].tolist() == [7, 6]


def by_index(labels):
    first, last = map(repr, labels)
    return toml(f"""
        t_end = 8
        indices.part = {labels}
        parameters.R = 10
        states."N[part]" = {{ initial = 10, next = "where(part == {first}, R*lognormal_factor(0.3), 0.5*N[{first}])" }}
        outputs."twice[part]" = "2*N[part]"
        limits.low = "N[{last}] < 4"
        observations.s = {{ times = [1, 2, 3, 4, 5, 6], values = [9, 12, 8, 11, 10, 13], expect = "N[{first}]", error = "lognormal", sd = 0.2 }}
    """)


def drawn(figure):
    return [figure.get_suptitle(), *(line.get_xydata().tobytes() for ax in figure.axes for line in ax.lines)]


@pytest.mark.parametrize("labels", [[1, 2], [7, 3], [0.5, 1.5], ["young", "<=30cm"]], ids=str)
def test_a_saved_file_serves_as_the_result_in_memory_does(labels):
    model, last = by_index(labels), repr(labels[1])
    fit = ff.fit(model, {"R": "1:50"}, state_space=True, posterior=100, retro=1, out="fit.nc")
    xr.testing.assert_equal(ff.load("fit.nc"), fit.dataset)
    forecast = ff.simulate(model, draws=fit, times=[7])
    for draws in ("fit.nc", ff.load("fit.nc"), xr.load_dataset("fit.nc")):
        assert ff.simulate(model, draws=draws, times=[7]).identical(forecast)
    for name in (None, "N", f"N[{last}]", f"path_twice[{last}]"):
        assert drawn(ff.plot("fit.nc", name)) == drawn(ff.plot(fit, name))
    path = fit.dataset.path_N.sel(part=labels[1])
    assert ff.plot("fit.nc", f"N[{last}]").axes[0].lines[0].get_ydata().tolist() == path.values.tolist()
    assert ff.plot("fit.nc", kobe=f"N[{last}],twice[{last}]").axes[0].get_xlabel()

    sweep = ff.sweep(model, {"R": "5:15:4"}, replicates=20)
    xr.testing.assert_identical(ff.sweep(model, {"R": "5:15:4"}, replicates=20, out="sweep.nc"), sweep)
    aim, where = f"mean_N[{last}]", f"sd_twice[{last}]<3"
    best = ff.best(sweep, aim, where=where, out="best.nc")
    assert best.equals(ff.best("sweep.nc", aim, where=where)) and best.equals(ff.load("best.nc"))
    front = ff.tradeoff(sweep, aim, "low_risk", out="front.nc")
    assert front.equals(ff.tradeoff("sweep.nc", aim, "low_risk")) and front.equals(ff.load("front.nc"))
    for name in (None, "mean_N", aim):
        assert drawn(ff.plot("sweep.nc", name)) == drawn(ff.plot(sweep, name))
