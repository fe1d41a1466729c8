import json
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import fastfish as ff
from helpers import DATA, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::fastfish.FastfishWarning")

RANDOM = ROOT / "examples" / "albacore.toml"
RICH = {"times": "0:70:3", "all_equilibria": True, "attractor": True, "sensitivity": "E"}
SWEEPS = {
    "victoria": ("victoria", {"migration": "1:0:4", "tax": [0.3, 0, 0.1]}, {"sensitivity": "tax"}),
    "everything": ("prawn", {"E": "0:4:5", "k1": [0, 100]}, RICH),
    "one point": ("three-species", {}, {}),
    "table": ("reserve", {}, {"points": {"phi": [0.5, 0.1], "name": ["a", "é"]}}),
    "risk": (RANDOM, {"F": [0.1, 0.2]}, {"replicates": 9, "times": [2000, 2020], "dt": 0.25}),
    "replicates": (RANDOM, {"F": "0:0.3:4"}, {"draws": {"r": [0.3, 0.4]}, "each_replicate": True, "dt": 0.25}),
}


@pytest.fixture(params=SWEEPS)
def written(request):
    source, values, options = SWEEPS[request.param]
    ff.sweep(source, values, out="r.nc", chunk_size=3, **options).close()
    return ff.sweep(source, values, **options)


def test_the_file_holds_what_memory_does(written):
    assert xr.load_dataset("r.nc").identical(written)
    assert xr.load_dataset("r.nc", engine="h5netcdf").equals(written)
    with xr.open_dataset("r.nc", chunks={}) as chunked:
        assert chunked.compute().equals(written)


def test_the_profile(written):
    with netCDF4.Dataset("r.nc") as file:
        assert file.data_model == "NETCDF4" and not file.groups
        file.set_auto_mask(False)
        for name, variable in file.variables.items():
            assert variable.dtype in (np.float64, np.int32, np.int8, "S1") and variable.long_name
            assert {key for key, on in variable.filters().items() if on} <= {"zlib", "shuffle", "complevel"}
            assert ("_FillValue" in variable.ncattrs()) == (name in written.data_vars and variable.dtype == float)
            assert variable.dtype != float or not np.isnan(variable[...]).any()
        for holder in (file, *file.variables.values()):
            assert not any(np.asarray(value).dtype in (np.int64, bool) for value in vars(holder).values())


@pytest.mark.skipif(not shutil.which("ncdump"), reason="needs netcdf-bin")
def test_ncdump(written):
    words = "stable unstable" if "stability" in written else "ok diverged"
    assert f'flag_meanings = "{words}' in subprocess.check_output(["ncdump", "r.nc"], text=True)


def test_cf_compliance(written):
    checker = Path(sys.executable).with_name("compliance-checker")
    subprocess.run([checker, "--test=cf:1.8", "-f", "json", "-o", "cf.json", "r.nc"], capture_output=True)
    checks = json.loads(Path("cf.json").read_text())["cf:1.8"]["high_priorities"]
    findings = {message for check in checks if check["value"][0] < check["value"][1] for message in check["msgs"]}
    # The checker takes any dimension named time for a calendar axis, which model time must not be.
    calendar = {"Coordinate variable 'time' should have standard_name='time', found: 'None'"}
    assert checks and findings == (calendar if "time" in written.dims else set())


def test_model_time_loads_as_numbers():
    for unit in ("days", "days since 2000-01-01", "Years"):
        source = ff.Model.from_dict(
            {"time_unit": unit, "states": {"x": {"rate": "-x", "initial": 1, "units": "hours"}}}
        )
        ff.simulate(source, out="t.nc", overwrite=True)
        result = xr.load_dataset("t.nc", decode_timedelta=True)
        assert result.time.dtype == result.t_stop.dtype == result.x.dtype == float


def rerun(old):
    Path("again.toml").write_text(old.attrs["model"], encoding="utf-8")
    values = {name: old.attrs[f"parameter_{name}"] for name in old.attrs["set_parameters"].split()}
    settings = {key: old.attrs[key] for key in ("t_end", "rtol", "method")}
    return ff.sweep("again.toml", {**values, **{dim: old[dim].values for dim in old.status.dims}}, **settings)


def test_a_file_is_enough_to_run_it_again():
    old = ff.sweep("victoria", {"effort": 0.25, "tax": [0, 0.5]}, t_end=7, rtol=1e-7, out="old.nc")
    assert rerun(old).identical(old.load())


def test_version_1_files_still_open():
    old = xr.load_dataset(DATA / "version1.nc")
    assert old.attrs["format_version"] == 1 and old.attrs["model"] == ff.Model.load(DATA / "version1.toml").text
    new = rerun(old)
    new = new.drop_vars(["settles", "accuracy"])
    xr.testing.assert_allclose(new, old[list(new)], rtol=1e-3, atol=1e-6)
    ff.plot(DATA / "version1.nc", "d_x_eq_d_tax", out="old.png", elasticity=True)
    ff.report(DATA / "version1.nc", "old.html")
    assert ff.best(DATA / "version1.nc", "catch_eq").catch_eq == old.catch_eq.max()


def test_version_2_files_still_open():
    old = xr.load_dataset(DATA / "version2.nc")
    assert old.attrs["format_version"] == 2 and old.attrs["model"] == ff.Model.load(DATA / "version2.toml").text
    settings = {key: old.attrs[key] for key in ("replicates", "dt", "t_end")}
    values = {name: old[name].values for name in ("F", "trigger")}
    new = ff.sweep(DATA / "version2.toml", values, times=old.time.values, seed=int(old.attrs["seed"]), **settings)
    xr.testing.assert_allclose(new[list(old)], old, rtol=1e-6, atol=1e-9)
    ff.plot(DATA / "version2.nc", out="old.png")
    ff.report(DATA / "version2.nc", "old.html")
    assert ff.best(DATA / "version2.nc", "collapse_risk", minimize=True).collapse_risk == old.collapse_risk.min()


def test_text_that_is_not_ascii_survives_h5netcdf():
    source = ff.Model.from_dict({"description": "Genève", "states": {"x": {"rate": "-x", "initial": 1, "units": "µg"}}})
    ff.sweep(source, out="r.nc")
    result = xr.load_dataset("r.nc", engine="h5netcdf")
    assert (result.attrs["title"], result.x.attrs["units"]) == ("Genève", "µg")
    result.to_netcdf("again.nc", engine="h5netcdf")


def test_a_sweep_that_keeps_little_is_still_a_sweep():
    assert ff.sweep("victoria", keep="npv").attrs["history"] == "fastfish sweep"
