"""The files in which ICES keeps its data."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import fastfish as ff

YEARLY = "Catch in numbers, 1000s\n1 2\n 2001\t2003 \n1 2 ages\n1\n10 20\n11 -1\n\n12 2.2D1\n"
TUNING = "Surveys\n102\nNorth Q1\t\n2001 2002\n1 1 0 0.25\n1 2\n2 10 20\n1 7 8\nSouth\n2002 2003\n1 1 0.5 0.6\n1 2\n1 3 4\n1 5 6\n"


def loaded(text, section="observations", key="n[age]", encoding="utf-8", **entry):
    Path("data.dat").write_bytes(text.encode(encoding))
    entry |= {"expect": "x", "error": "normal", "sd": 1} if section == "observations" else {}
    definition = {"t_start": 2001, "t_end": 2003, "indices": {"age": 2, "year": {"from": 2001, "to": 2003}}}
    definition |= {"states": {"x": {"next": "x", "initial": 1}}, section: {key: {"file": "data.dat", **entry}}}
    return tomllib.loads(ff.Model.from_dict(definition).text)[section][key]


@pytest.mark.parametrize(("ending", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r", "utf-16")])
def test_a_yearly_file(ending, encoding):
    found = loaded(YEARLY.replace("\n", ending), encoding=encoding, time="year")
    assert (found["times"], found["values"]) == ([[2001, 2002, 2003], [2001, 2003]], [[10, 11, 12], [20, 22]])
    assert found["lines"] == [[6, 7, 9], [6, 9]]


def test_the_short_forms():
    head = "Title\n1 5\n2001 2003\n1 2\n"
    assert loaded(head + "2\n0.3 0.2\n", "series")["values"] == [[0.3] * 3, [0.2] * 3]
    assert loaded(head + "2\n0.3, 0.2\n", "parameters")["value"] == [0.3, 0.2]
    assert loaded(head + "3\n0.2\n", "series")["values"] == [[0.2] * 3] * 2
    assert loaded(head + "5\n7\n8\n9\n", key="landings")["values"] == [7, 8, 9]
    by_both = loaded(YEARLY.replace("-1", "21"), "parameters", "w[age, year]")["value"]
    assert by_both == np.transpose([[10, 20], [11, 21], [12, 22]]).tolist()


def test_a_survey_by_its_name_has_catches_for_each_unit_of_effort():
    assert loaded(TUNING, column="north q1")["values"] == [[5, 7], [10, 8]]
    assert loaded(TUNING, key="South[age]")["times"] == loaded(TUNING, sheet="South")["times"] == [[2002, 2003]] * 2


def test_ages_that_the_model_lacks_are_named():
    with pytest.warns(ff.FastfishWarning, match="'3' is no label of the model"):
        assert loaded("T\n1 2\n2001 2002\n1 3\n1\n1 2 3\n4 5 6\n")["values"] == [[1, 4], [2, 5]]


@pytest.mark.parametrize(
    ("text", "entry", "words"),
    [
        (YEARLY.rpartition("12")[0], {}, "line 7: the file ends here, before the row of 2003"),
        (YEARLY[:-7], {}, "line 9: the row of 2003 should have 2 number"),
        (YEARLY + "13 23\n", {}, "line 10: there are more rows than the years 2001 to 2003"),
        (YEARLY.replace("ages\n1", "ages\n4"), {}, "line 5: the form of the rows is 4"),
        (YEARLY, {"key": "n"}, "values by age, so 'n' needs an index"),
        (YEARLY, {"section": "parameters"}, "values by year"),
        (TUNING.replace("1 7 8\n", ""), {"column": "South"}, "line 8: the row of 2002 in North Q1"),
        (TUNING.partition("South")[0], {"column": "North Q1"}, "line 8: the file ends here, before survey 2 of the 2"),
        (TUNING, {"column": "Sooth"}, "unknown survey 'Sooth'.*South"),
        (TUNING, {}, 'as in column = "North Q1"'),
    ],
)
def test_what_is_refused(text, entry, words):
    with pytest.raises(ff.InputError, match=words):
        loaded(text, **entry)
