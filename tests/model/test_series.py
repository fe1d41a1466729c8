from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fastfish as ff
from helpers import ALBACORE, toml

pytestmark = pytest.mark.filterwarnings("ignore:.*column .(cpue|note). is not used")

ROWS = [line.split(",") for line in ALBACORE.read_text().splitlines()[1:]]
MODEL = """
t_start = 1967
t_end = 1990
parameters = { r = 0.33, K = 240 }
states.x = { rate = "r*x*(1 - x/K) - catch", initial = "K" }
states.landed = { rate = "catch", initial = 0 }
series.catch = { file = "data.csv", time = "year", between = "hold" }
"""


def load(content, encoding="utf-8"):
    Path("folder").mkdir(exist_ok=True)
    Path("folder/m.toml").write_text(MODEL)
    Path("folder/data.csv").write_bytes(content.encode(encoding))
    return ff.Model.load("folder/m.toml")


def ramp(options=""):
    return toml(f"""
        t_end = 4
        states.x = {{ rate = "s", initial = 0 }}
        outputs.now = "s"
        series.s = {{ times = [3, 1, 1.5], values = [0, 2, 4]{options} }}
    """)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}, {"dt": 0.125}, {"method": "rosenbrock"}])
def test_the_albacore_catches(options):
    result = ff.sweep(load(ALBACORE.read_text()), **options)
    assert_allclose([result.x, result.landed], [74.0637103, 558.5], rtol=1e-6)


def test_a_result_is_enough_to_run_it_again():
    ff.sweep(load(ALBACORE.read_text()), {"r": [0.33, 0.4]}, out="r.nc")
    old = xr.load_dataset("r.nc")
    Path("again.toml").write_text(old.attrs["model"])
    assert ff.sweep("again.toml", {"r": old.r.values}).equals(old) and old.attrs["format_version"] == 2


@pytest.mark.filterwarnings("ignore:.*(is a total|Windows-1252|its rows run only from 1967 to 1989)")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("separator", [";", "\t"])
def test_a_file_as_people_save_it(encoding, separator):
    rows = [[year, catch.replace(".", ","), "é"] for year, catch, _ in ROWS[::-1]]
    rows = [
        ["Thon germon, Atlantique"],
        [],
        ["Year", "Catch ", "note"],
        ["1990", "NA", ""],
        *rows,
        ["Total", "558,5", ""],
        [],
    ]
    messy = load("\r\n".join(separator.join(row) for row in rows), encoding)
    assert messy.text == load(ALBACORE.read_text()).text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,catch\n1967,1\n1968,2\n1967,3", r"data.csv, line 4.*1967 is repeated.*line 2"),
        ("year,catch\n1967,1\n1968,\n1969,3", r"data.csv, line 3.*gap at 1968"),
        ("year,catch\n1967,1\n1968,NA\n1969,3", r"data.csv, line 3.*gap at 1968"),
        ("year,cach\n1967,1\n1968,2", r"data.csv, line 1: unknown column 'catch'. Did you mean 'cach'"),
        ("year,catch\n1967,1\n1968,many", r"data.csv, line 3.*'many' is not a plain number"),
        ("year,catch\n1967,1\n,2", r"data.csv, line 3.*empty"),
        ("year,catch\n1967,1", "two or more"),
        ("year,catch\n" + "1,1\n" * 200_001, "the limit for a series is 200,000"),
    ],
    ids=range(8),
)
def test_bad_files_are_refused_with_their_rows(content, message):
    with pytest.raises(ff.InputError, match=message):
        load(content)


def test_between_and_outside_the_rows():
    times = [0.5, 1, 1.25, 3, 4]
    linear = ff.simulate(ramp(', before = "hold", after = 1'), times=times)
    assert_allclose([linear.now, linear.x], [[2, 2, 3, 0, 1], [1, 2, 2.625, 6.5, 7.5]], atol=1e-9)
    held = ff.simulate(ramp(', between = "hold", before = 0'), times=times)
    assert_allclose([held.now, held.x], [[0, 2, 2, 0, 0], [0, 0, 0.5, 7, 7]], atol=1e-9)
    with pytest.raises(ff.InputError, match="begins at 1, but the run starts at 0.*before"):
        ff.sweep(ramp())
    with pytest.raises(ff.InputError, match="ends at 4.5, but the run ends at 5.*after"):
        ff.sweep(ramp(', between = "hold", before = 0'), t_end=5)


def test_a_short_spike_in_a_long_series_is_not_stepped_over():
    times = np.sort(np.random.default_rng(0).uniform(0, 1000, 5000))
    values = np.where(np.arange(5000) == 2500, 1e3, 0.0)
    series = {"s": {"times": times, "values": values, "before": 0, "after": 0}}
    model = ff.Model.from_dict({"t_end": 1000, "states": {"x": {"rate": "s", "initial": 0}}, "series": series})
    assert_allclose(ff.sweep(model).x, 500 * (times[2501] - times[2499]), rtol=1e-8)


def test_only_a_series_that_has_ended_leaves_an_equilibrium():
    text = 'states.x = {{ rate = "s - x", initial = 1 }}\nseries.s = {{ times = [0, 10], values = [2, 2]{} }}'
    assert_allclose(ff.sweep(toml(text.format(", after = 3")), t_end=12).x_eq, 3)
    assert np.isnan(ff.sweep(toml(text.format(", after = 3")), t_end=5).x_eq)
    assert np.isnan(ff.sweep(toml(text.format("")), t_end=10).x_eq)
