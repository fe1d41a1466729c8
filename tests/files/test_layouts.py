"""Which rows and columns of a table hold its labels: each table is read rightly, or refused for its cause."""

import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastfish as ff
from helpers import LOGISTIC, toml

INDICES = {"age": 3, "young": 2, "patch": 2, "area": ["north", "south"], "fleet": ["trawl", "line"]}
MATRIX = [[11, 12], [21, 22]]
BY_YEAR_AND_AGE = [[0.1, 1.1, 2.1], [0.2, 1.2, 2.2], [0.3, 1.3, 2.3]]


def file_of(table):
    if not isinstance(table, str) or table.endswith(".xlsx"):
        return table
    Path("t.csv").write_text(table, encoding="utf-8")
    return "t.csv"


def loaded(section, key, table, more=None, **entry):
    """Returns the model with one entry `w` from a table, and the warnings of loading it."""
    subscripts = ", ".join(part.split()[0] for part in key.split(",") if part)
    name, element = (f"w[{key}]", f"w[{subscripts}]") if key else ("w", "w")
    definition = {"t_start": 1963, "t_end": 1965, "indices": INDICES, "states": {"x": {"next": "x", "initial": 1}}}
    if section != "observations":
        definition["outputs"] = {name.replace("w", "y", 1): element}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = ff.Model.from_dict({**definition, **(more or {}), section: {name: {"file": file_of(table), **entry}}})
    return model, [str(warning.message) for warning in caught]


def assert_warned(said, *parts):
    assert len(said) == len(parts) and all(part in message for part, message in zip(parts, said)), said


@pytest.mark.parametrize(
    ("key", "table", "entry", "want", "warned"),
    [
        ("i in patch, j in patch", '"","from","X1","X2"\n"1",2,21,22\n"2",1,11,12\n', {}, MATRIX, []),
        ("i in area, j in area", '"","from","north","south"\n"1","north",11,12\n"2","south",21,22\n', {}, MATRIX, []),
        ("i in patch, j in patch", "Movement matrix, 2019\n\n,1,2\n1,11,12\n2,21,22\n", {}, MATRIX, []),
        ("i in patch, j in patch", "j,1,2\n1,11,21\n2,12,22\n", {}, MATRIX, []),
        ("i in patch, j in patch", ",1,2\n1,1,2\n2,2,1\n", {}, [[1, 2], [2, 1]], []),
        ("i in area, j in area", "from,to,w\nnorth,north,11\nnorth,south,12\nsouth,north,21\nsouth,south,22\n", {}, MATRIX, ["'from' was taken for i", "'to' was taken for j"]),
        ("i in patch, j in patch", ",from,to,w\n1,2,2,22\n2,1,2,12\n3,2,1,21\n4,1,1,11\n", {}, MATRIX, ["'from' was taken for i", "'to' was taken for j"]),
        ("young, patch", ",young1,young2\npatch1,11,21\npatch2,12,22\n", {}, MATRIX, []),
        ("young, patch", ",1,2\npatch 1,11,21\npatch 2,12,22\n", {}, MATRIX, []),
        ("young, patch", "patch,1,2\n1,11,21\n2,12,22\n", {}, MATRIX, []),
        ("young, area", "region,1,2\nnorth,11,21\nsouth,12,22\n", {}, MATRIX, ["'region' was taken for area"]),
        ("age", "age,1,2,3\nkg,0.1,0.2,0.3\n", {"column": "kg"}, [0.1, 0.2, 0.3], []),
        ("age", ",1,2,3\nmature,0,0.5,1\nkg,3,2,1\n", {"column": "kg"}, [3, 2, 1], ["line 2: the row 'mature' is not used"]),
        ("age", ",1,2,3\nweight,4,5,6\n", {}, [4, 5, 6], ["the row 'weight' was taken for w"]),
        ("age", '"","X1","X2","X3"\n"1",4,5,6\n', {"column": "kg"}, [4, 5, 6], []),
        ("age", "1.0e+00 2.0e+00 3.0e+00\n4 5 6\n", {}, [4, 5, 6], []),
        ("age", "1,2,3,+gp\n4,5,6,7\n", {}, [4, 5, 6], ["column '+gp' is not used"]),
        ("age", "w1,w2,w3,cv1,cv2,cv3\n4,5,6,1,1,1\n", {}, [4, 5, 6], ["columns 'cv1', 'cv2', 'cv3' are not used"]),
        ("age", "cv1,cv2,cv3\n4,5,6\n", {}, [4, 5, 6], ["'cv1' was taken for age 1"]),
        ("young", "young,w\n1,FALSE\n2,TRUE\n", {}, [0, 1], []),
        ("young", "young,w\n1,4\n2,5\n3,6\n4,7\nTotal,22\n", {}, [4, 5], ["line 4: '3' is no label of the model, so it is left out. So too: line 5, 6"]),
        ("young", "young,w\n1,4\n2,-999\n", {}, [4, -999], ["line 3, column 2 (w): -999 is read as a number"]),
        ("age", "age,w\n1,-4\n2,-9\n3,2\n", {}, [-4, -9, 2], []),
        ("young", pd.Series([4, 5], index=[1, 2], name="w"), {}, [4, 5], ["the index was taken for it"]),
        ("young", pd.DataFrame({"Young": [0, 2, 1], "w": [3, 5, 4]}).query("Young > 0"), {}, [4, 5], []),
    ],
)  # fmt: skip
def test_values_by_index(key, table, entry, want, warned):
    model, said = loaded("parameters", key, table, **entry)
    assert ff.simulate(model, times=[1963]).y.values[0].tolist() == want
    assert_warned(said, *warned)


@pytest.mark.parametrize(
    ("key", "table", "entry", "message"),
    [
        ("age", ",1,2,3\nmaturity,0,0.5,1\n", {"column": "kg"}, "no row or column called 'kg'.*'maturity'"),
        ("young", "w1,cv2\n4,5\n", {}, "young 2 is in the header nowhere"),
        ("young", "cv1,cv2,se1,se2\n4,5,6,7\n", {}, "young 1 is in the header twice"),
        ("young, patch", ",1,2\n1,11,12\n2,21,22\n", {}, "either patch or young could run along the top"),
        ("young", "yuong,kilo\n1,2\n2,3\n", {}, "no column is called 'young'.*'yuong'"),
        ("young", '"","w"\n"1",4\n"2",5\n', {}, "no column is called 'young'"),
        ("young", "young,w\n1,high\n2,5\n", {}, "line 2.*'high' is not a plain number"),
        ("young", pd.DataFrame({"class": [0, 2, 1], "w": [3, 5, 4]})[1:], {}, "no column is called 'young'"),
        ("young", pd.DataFrame([[1, 4, 6], [2, 5, 7]], columns=["young", "w", "w"]), {}, "both called 'w'"),
    ],
)  # fmt: skip
def test_values_by_index_that_are_refused(key, table, entry, message):
    with pytest.raises(ff.InputError, match=message):
        loaded("parameters", key, table, **entry)


@pytest.mark.parametrize(
    ("table", "warned"),
    [
        ("Year  1  2  3+\n1963 0.1 1.1 2.1\n1964 0.2 1.2 2.2\n1965 0.3 1.3 2.3\n", []),
        ("Weight by year\nYear 1 2 3\n1963 0.1 1.1 2.1\n1964 0.2 1.2 2.2\n1965 0.3 1.3 2.3\n", []),
        ("age,1963,1964,1965\n1,.1,.2,.3\n2,1.1,1.2,1.3\n3,2.1,2.2,2.3\n", []),
        ('"","X1963","X1964","X1965"\n"1",.1,.2,.3\n"2",1.1,1.2,1.3\n"3",2.1,2.2,2.3\n', []),
        ("year,1,2,3,+gp\n1963,.1,1.1,2.1,9\n1964,.2,1.2,2.2,9\n1965,.3,1.3,2.3,9\n", ["column '+gp' is not used"]),
        ("year,1,2,3\n1963,.1,1.1,2.1\n1964,.2,1.2,2.2\n1965,.3,1.3,2.3\nSource: a report\n", ["line 5: it has no time and no value"]),
        ("year,1,2,3\n1963,.1,1.1,2.1\n#1964,7,7,7\n1964,.2,1.2,2.2\n1965,.3,1.3,2.3\n", ["line 3: it begins with #"]),
    ],
)  # fmt: skip
def test_a_series_by_age(table, warned):
    model, said = loaded("series", "age", table, time="year", between="hold")
    assert ff.simulate(model).y.values.tolist() == BY_YEAR_AND_AGE
    assert_warned(said, *warned)


def test_a_plain_series_may_have_its_years_along_the_top():
    model, said = loaded("series", "", "year,1963,1964,1965\ncpue,1,2,3\nw,10,11,12\n", time="year")
    assert ff.simulate(model).y.values.tolist() == [10, 11, 12]
    assert_warned(said, "the row 'cpue' is not used")


@pytest.mark.parametrize(
    ("key", "table", "message"),
    [
        ("", "year    w   cpue\n1963  100    1.5\n1964         1.4\n1965  120    1.3\n", "line 3: there is a gap at 1964"),
        ("", "year w cpue\n1963 100 1.5\n1964 1.4\n1965 120 1.3\n", "line 3: 2 cells under 3 headers"),
        ("", "year w cpue\n1963 1 1.5\n1964 4\n1965 2 1.3\n", "line 3: 2 cells under 3 headers"),
        ("", ",w\n1963,1\n1964,2\n1965,3\n", 'write time = ""'),
        ("age", "yr,1,2,3\n1,4,5,6\n2,7,8,9\n3,1,2,3\n", "unknown column 'year'. Did you mean 'yr'"),
        ("age", "age,1963,1963\n1,1,1\n2,2,2\n3,3,3\n", "the time 1963 is in the header twice"),
        ("", pd.DataFrame({"yaer": [1962, 1963, 1964, 1965], "w": [1, 2, 3, 4]})[1:], "Did you mean 'yaer'"),
        ("", pd.DataFrame({"Jahr": [1962, 1963, 1964, 1965], "w": [1, 2, 3, 4]})[1:], "unknown column 'year'"),
    ],
)  # fmt: skip
def test_series_that_are_refused(key, table, message):
    with pytest.raises(ff.InputError, match=message):
        ff.simulate(loaded("series", key, table, time="year", between="hold")[0])


def test_the_row_numbers_of_a_filtered_or_sorted_frame_are_no_times():
    frame = pd.DataFrame({"Year": [1961, 1962, 1963, 1964, 1965], "w": [1, 2, 10, 11, 12]})
    for table in (frame[frame.Year >= 1963], frame.sort_values("w", ascending=False), frame.set_index("Year").w):
        model, said = loaded("series", "", table, time="year", before=0, after=0)
        assert ff.simulate(model).y.sum() == 33 and not said
    model, said = loaded("series", "", pd.Series([10, 11, 12], [1963, 1964, 1965], name="w"), time="year")
    assert ff.simulate(model).y.sum() == 33
    assert_warned(said, "the index, which begins with 1963, was taken for the time")


def test_missing_rows_of_a_long_table_are_named():
    table = "year,fleet,w\n1963,trawl,100\n1963,line,50\n1964,trawl,110\n1965,trawl,120\n1965,line,40\n1966,trawl,9\n"
    model, said = loaded("series", "fleet", table, time="year", between="hold")
    assert ff.simulate(model).y.values.tolist() == [[100, 50], [110, 50], [120, 40]]
    assert_warned(said, "no rows for fleet line at 1964, 1966")


def fitted(key, table, expect="q", sd=0.2, **more):
    more = {"parameters": {"q": 1}, **more}
    model, said = loaded("observations", key, table, more, time="year", expect=expect, error="lognormal", sd=sd)
    return ff.fit(model, dict.fromkeys(["q[trawl]", "q[line]"] if "[" in expect else ["q"], "0.1:1e4")), said


@pytest.mark.parametrize("comment", ["# spring,1964,1000", '  # it is "odd, and has, more, cells', "#"])
def test_a_comment_is_one_whatever_it_holds(comment):
    result, _ = fitted("", f"survey,year,w\nspring,1963,10\nspring,1964,10\n{comment}\nspring,1965,10\n")
    assert result["n_observations"] == 3 and result["estimate"]["q"] == pytest.approx(10)


@pytest.mark.parametrize("surveys", [("trawl", "acoustic"), (1, 2)])
def test_a_column_that_tells_pooled_observations_apart_is_named(surveys):
    rows = "".join(f"1964,{survey},{age},10\n" for age in (1, 2) for survey in surveys)
    assert_warned(fitted("young", f"year,survey,young,w\n{rows}")[1], "differ in column 'survey' are pooled")


def test_an_age_without_observations_is_not_fitted():
    result, said = fitted("young", "year,1,2\n1963,,5\n1964,,6\n")
    assert result["estimate"]["q"] == pytest.approx(30**0.5) and list(result["residual_tests"]) == ["w_2"]
    assert_warned(said, "no value for young 1")


@pytest.mark.parametrize("line", [[None, 20, 22], [20, None, 22], [None, 21, None]])
@pytest.mark.parametrize("sd", ["se[fleet]", "spread[fleet]"])
def test_each_fleet_needs_an_error_only_where_it_was_observed(line, sd):
    cpue = pd.DataFrame({"year": [1963, 1964, 1965], "trawl": [10, 11, 9], "line": line})
    errors = cpue.assign(trawl=0.1, line=cpue.line * 0 + 0.2)
    more = {"parameters": {"q[fleet]": 1}, "definitions": {"spread[fleet]": "se[fleet]"}}
    result, _ = fitted("fleet", cpue, "q[fleet]", sd, **more, series={"se[fleet]": {"file": errors, "time": "year"}})
    assert_allclose(list(result["estimate"].values()), np.exp(np.log(cpue[["trawl", "line"]]).mean()), rtol=1e-6)
    with pytest.raises(ff.InputError, match="se_line"):
        fitted("fleet", cpue.fillna(20), "q[fleet]", sd, **more, series={"se[fleet]": {"file": errors, "time": "year"}})


def test_entries_that_share_a_table_use_it_together():
    Path("t.csv").write_text("year,catch,cpue,effort\n0,1,2,3\n1,1,2,3\n")
    with pytest.warns(ff.FastfishWarning, match="t.csv: column 'effort' is not used") as caught:
        toml("""
            series = { catch = { file = "t.csv", time = "year" }, cpue = { file = "t.csv", time = "year" } }
            states.x = { rate = "0", initial = 0 }
        """)
    assert len(caught) == 1


def test_points_may_be_in_the_index_of_a_frame():
    frame = pd.DataFrame({"r": [0.1, 0.9], "K": [10, 20]})
    want = ff.sweep(LOGISTIC, points=frame)
    for points in (frame.set_index("r"), frame.set_index("r", drop=False), frame.set_index(["K", "r"]), frame.set_axis([7, 3])):  # fmt: skip
        assert ff.sweep(LOGISTIC, points=points).x.values.tolist() == want.x.values.tolist()
    assert ff.sweep(LOGISTIC, draws=frame.set_index("r")).mean_x == pytest.approx(want.x.mean().item())
    with pytest.raises(ff.InputError, match="second time"):
        ff.sweep(LOGISTIC, points=frame.set_axis(["r", "r"], axis=1))


def catches_in(path):
    return ff.simulate(loaded("series", "", path, time="year")[0]).y.values.tolist()


@pytest.mark.parametrize("engine", ["xlsxwriter", "openpyxl"])
@pytest.mark.parametrize("formula", ["=B2*2", '=IF(B2>0,B2,"")'])
def test_a_formula_that_nothing_has_computed_is_refused(engine, formula):
    pd.DataFrame({"year": [1963, 1964, 1965], "w": [5, formula, 0]}).to_excel("t.xlsx", engine=engine, index=False)
    with pytest.raises(ff.InputError, match="line 3.*formula without a saved value"):
        catches_in("t.xlsx")


def test_the_saved_results_of_formulas_are_read():
    pd.DataFrame({"year": [1963, 1964, 1965, 1966], "w": [5, "=B2*0", 7, "=T(B2)"]}).to_excel("draft.xlsx", engine="xlsxwriter")  # fmt: skip
    # As a spreadsheet program leaves it: with nothing more to compute, and with an empty text as the last result.
    with zipfile.ZipFile("draft.xlsx") as draft, zipfile.ZipFile("t.xlsx", "w") as saved:
        for name in draft.namelist():
            content = draft.read(name).replace(b' fullCalcOnLoad="1"', b"")
            saved.writestr(name, content.replace(b"><f>T(B2)</f><v>0</v>", b' t="str"><f>T(B2)</f><v></v>'))
    assert catches_in("t.xlsx") == [5, 0, 7]


def test_a_merged_label_counts_for_all_its_rows_and_a_merged_value_is_refused():
    labels = pd.MultiIndex.from_product([[1963, 1964, 1965], [1, 2, 3]], names=["year", "age"])
    pd.DataFrame({"w": np.ravel(BY_YEAR_AND_AGE)}, labels).to_excel("t.xlsx", engine="openpyxl")
    assert ff.simulate(loaded("series", "age", "t.xlsx", time="year")[0]).y.values.tolist() == BY_YEAR_AND_AGE
    book = openpyxl.load_workbook("t.xlsx")
    book.active.merge_cells("C3:C4")
    book.save("t.xlsx")
    with pytest.raises(ff.InputError, match="line 3, column 3.*merged"):
        loaded("series", "age", "t.xlsx", time="year")
