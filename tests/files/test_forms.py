"""Data as people keep them: workbooks, dates, a row of units, DataFrames, and gaps."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fastfish as ff
from fits import ALBACORE_RANGES, REFERENCE_FITS, surplus_production
from helpers import ALBACORE, DATA, LOGISTIC, toml

pytestmark = pytest.mark.filterwarnings("error::fastfish.FastfishWarning")

FRAME = pd.read_csv(ALBACORE)
HEADER, ROWS = list(FRAME), FRAME.astype(object).values.tolist()
DATED = [[datetime.date(year, 1, 1), *rest] for year, *rest in ROWS]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("data.xlsx")
    return "data.xlsx"


def text_file(rows, separator=","):
    Path("data.csv").write_text("".join(separator.join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
    return "data.csv"


FORMS = {
    "workbook": lambda: workbook(data=[HEADER, *ROWS]),
    "workbook with a title, units and dates": lambda: workbook(data=[["Albacore; 1967-89"], [], HEADER, ["date", "1000 t", "kg/100 hooks"], *DATED]),
    "units": lambda: text_file([HEADER, ["yr", "kt", "1"], *ROWS]),
    "units in brackets": lambda: text_file([HEADER, ["", "[kilotonnes]", "(-)"], *ROWS]),
    "dates, and a dash for no unit": lambda: text_file([HEADER, ["", "-", "-"], *DATED]),
    "dates": lambda: text_file([HEADER, *DATED]),
    "dates with points": lambda: text_file([HEADER, *([f"01.01.{y}", *(str(v).replace(".", ",") for v in rest)] for y, *rest in ROWS)], ";"),
    "months": lambda: text_file([HEADER, *([f"{y}-01", *rest] for y, *rest in ROWS)]),
    "DataFrame": lambda: FRAME,
    "DataFrame with dates as its index": lambda: FRAME.drop(columns="year").set_index(pd.to_datetime(FRAME.year.astype(str), format="%Y").values),
    "DataFrame with periods": lambda: FRAME.assign(year=pd.period_range("1967", periods=len(FRAME), freq="Y")),
    "mapping": lambda: FRAME.to_dict("list"),
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_fit(form):
    result = ff.fit(surplus_production(FORMS[form](), 1967), ALBACORE_RANGES, of="msy")
    assert list(result["estimate"].values()) == pytest.approx(REFERENCE_FITS["albacore"][2], rel=2e-6)


def times_of(cells, time_unit="year", **entry):
    table = text_file([["time", "s"], *([f'"{cell}"', 1] for cell in cells)])
    definition = {
        "time_unit": time_unit,
        "series": {"s": entry or {"file": table}},
        "states": {"x": {"rate": 0, "initial": 0}},
    }
    return ff.Model.from_dict(definition)._spec.series["s"].times


@pytest.mark.parametrize(
    "cells",
    [["1995-06-30", "1996-03-01"], ["30.06.1995", "1.3.1996"], ["30/06/1995", "01/03/1996"], ["6/30/1995", "3/1/1996"], ["1995/06/30 00:00", "1996-03-01T00:00:00Z"], ["30-Jun-1995", "March 1, 1996"]],
)  # fmt: skip
def test_dates_become_decimal_years(cells):
    assert_allclose(times_of(cells), [1995 + 180 / 365, 1996 + 60 / 366], rtol=1e-15)


@pytest.mark.parametrize("cells", [["1995-02", "1995-06"], ["Feb 1995", "06/1995"], ["1995-02-01", "1995-06-01"]])
def test_months_are_twelfths(cells):
    assert_allclose(times_of(cells), [1995 + 1 / 12, 1995 + 5 / 12], rtol=1e-15)


def test_dates_in_the_model_itself():
    for times in ([datetime.date(1995, 6, 30), "1996-03-01"], pd.to_datetime(["1995-06-30", "1996-03-01"]).values):
        assert_allclose(times_of([], times=times, values=[1, 2]), [1995 + 180 / 365, 1996 + 60 / 366], rtol=1e-15)
    Path("m.toml").write_text(
        "series.s = { times = [1995-01-01, 1996-01-01], values = [1, 2] }\nstates.x = { rate = 0, initial = 0 }"
    )
    assert ff.Model.load("m.toml")._spec.series["s"].times == (1995, 1996)


@pytest.mark.parametrize(
    ("cells", "time_unit", "message"),
    [
        (["01/02/1995", "03/04/1995"], "", "line 2.*day and month could be either way round"),
        (["13/02/1995", "02/13/1995"], "", "line 3.*some dates have the day first"),
        (["1995-06-30", "1995-07-30"], "day", "decimal years, but the model's time_unit is 'day'"),
        (["1995-06-30", "1995-02-30"], "", "line 3.*no date '1995-02-30'"),
        (["1995-06-30", "1996"], "", "line 3.*not a date"),
        (["30/06/95", "30/06/96"], "", "no century"),
        (["2001-02", "2002-03"], "", "season over two years"),
    ],
)
def test_dates_that_could_be_misread_are_refused(cells, time_unit, message):
    with pytest.raises(ff.InputError, match=message):
        times_of(cells, time_unit)


def test_dates_with_points_have_the_day_first_and_say_so_if_in_doubt():
    with pytest.warns(ff.FastfishWarning, match="either way round.*day.month.year"):
        assert times_of(["02.01.1995", "02.01.1996"])[0] == pytest.approx(1995 + 1 / 365, abs=1e-12)


def test_sheets():
    table = [["r", "K", "note"], ["1/year", "t", None], [0.5, 10, "=1+1"], [0.25, 20, "b"]]
    path = workbook(notes=[["read me"]], points=[row[:2] for row in table], formulas=[["r"], [1], ["=A2/2"]])
    want = ff.sweep(LOGISTIC, points={"r": [0.5, 0.25], "K": [10, 20]})
    assert ff.sweep(LOGISTIC, points=path, sheet="points").equals(want)
    assert_allclose(ff.sweep(LOGISTIC, draws=path, sheet="Points").mean_x, want.x.mean())
    for sheet, message in ((None, "several sheets.*'points'"), ("pionts", "Did you mean 'points'"), ("formulas", "line 3.*formula without a saved value")):  # fmt: skip
        with pytest.raises(ff.InputError, match=message):
            ff.sweep(LOGISTIC, points=path, sheet=sheet)
    with pytest.raises(ff.InputError, match="no such workbook"):
        ff.sweep(LOGISTIC, points={"r": [1]}, sheet="points")


@pytest.mark.parametrize("cut", [0.3, 0.9])
def test_a_damaged_workbook_is_refused(cut):
    content = Path(workbook(data=[["r"], [1]])).read_bytes()
    Path("data.xlsx").write_bytes(
        content[: int(cut * len(content))] + bytes(50) + content[int(cut * len(content)) + 50 :]
    )
    with pytest.raises(ff.InputError, match="workbook"):
        ff.sweep(LOGISTIC, points="data.xlsx")


@pytest.mark.parametrize("first", ["0.5O", "5 %", "<0.1", "NA"])
def test_a_mistyped_first_row_is_no_row_of_units(first):
    with pytest.raises(ff.InputError, match="line 2"):
        ff.sweep(LOGISTIC, points=text_file([["r"], [first], [1], [2]]))


def test_dates_saved_as_numbers_of_days_are_warned_of():
    catch = {"file": text_file([["date", "catch"], [32874, 5], [33239, 7]]), "time": "date", "before": 0, "after": 0}
    states = {"x": {"rate": "-catch", "initial": 100}}
    model = ff.Model.from_dict({"t_start": 1990, "t_end": 1992, "series": {"catch": catch}, "states": states})
    with pytest.warns(ff.FastfishWarning, match="begins at 32874.*none of its rows"):
        ff.simulate(model)


def test_strange_units_are_left_out_with_a_warning():
    with pytest.warns(ff.FastfishWarning, match="line 2.*row of units"):
        assert ff.sweep(LOGISTIC, points=text_file([["r"], ["high"], [1], [2]])).sizes["point"] == 2


def survey(cv, **seen):
    seen = {"expect": "x", "error": "lognormal", "sd": "cv", **seen}
    states = {"x": {"rate": "-m*x", "initial": 1}}
    return ff.Model.from_dict({"t_end": 5, "parameters": {"m": 0.1}, "series": {"cv": cv}, "states": states, "observations": {"index": seen}})  # fmt: skip


@pytest.mark.parametrize("missing", ["NA", None, pd.NA, np.nan])
def test_a_series_needs_no_value_where_nothing_reads_it(missing):
    columns = {"time": [1, 2, 3, 4], "index": [0.9, missing, 0.7, 0.66], "cv": [0.1, missing, 0.2, 0.3]}
    table = (
        text_file([columns, *zip(*columns.values())])
        if isinstance(missing, str)
        else pd.DataFrame(columns, dtype=object)
    )
    models = [survey({"file": table}, file=table)]
    if not isinstance(missing, str):
        times = columns["time"]
        models.append(
            survey(
                {"times": times, "values": columns["cv"]}, times=times, values=pd.Series(columns["index"], dtype=object)
            )
        )
    t, logs, weights = np.array([1, 3, 4]), np.log([0.9, 0.7, 0.66]), np.array([0.1, 0.2, 0.3]) ** -2
    for model in models:
        assert ff.fit(model, {"m": "0.01:1"})["estimate"]["m"] == pytest.approx(
            -(weights * t) @ logs / (weights @ t**2), rel=1e-6
        )
    with pytest.warns(ff.FastfishWarning, match="column 'index' is not used"):
        between = survey({"file": table}, times=[1, 2.5], values=[1, 1])
    with pytest.raises(ff.InputError, match="gap at 2, where the model reads it"):
        ff.fit(between, {"m": "0.01:1"})


def test_a_gap_between_firings_or_outside_the_run_does_no_harm():
    text = """
        t_start = 2000
        t_end = 2004
        parameters.T = 2
        series.s = { times = [1990, 1991, 2000, 2001, 2002, 2003, 2004], values = [1, nan, 2, nan, 3, nan, 4] }
        series.c = { times = [1990, 1991, 2000, 2004, 2005, 2006], values = [1, nan, 1, 1, nan, 1] }
        states = { n.initial = 0, x = { rate = "c", initial = 0 } }
        events.survey = { every = "T", first = 2000, set = { n = "n + s" } }
    """
    assert_allclose(ff.sweep(toml(text))[["n", "x"]].to_array(), [9, 4])
    for values, options, gap in (({"T": 1}, {}, 2001), ({"T": [2, 4]}, {}, 2001), ({}, {"t_end": 2004.5}, 2005)):
        with pytest.raises(ff.InputError, match=f"gap at {gap}"):
            ff.sweep(toml(text), values, **options)


def test_a_missing_value_among_points_names_its_row():
    with pytest.raises(ff.InputError, match="r has no value in row 2"):
        ff.sweep(LOGISTIC, points=pd.DataFrame({"r": pd.array([1, None], dtype="Float64")}))


def test_version_4_files_still_open():
    old = xr.load_dataset(DATA / "version4.nc")
    assert old.attrs["format_version"] == 4 and old.attrs["model"] == ff.Model.load(DATA / "version4.toml").text
    assert ff.fit(DATA / "version4.toml", {"m": "0.01:1"})["estimate"]["m"] == pytest.approx(
        old.estimate.item(), rel=1e-6
    )
    ff.plot(DATA / "version4.nc", out="old.png")
    ff.report(DATA / "version4.nc", "old.html")
    assert ff.sweep(DATA / "version4.toml", draws=DATA / "version4.nc").attrs["replicates"] == old.sizes["draw"]
