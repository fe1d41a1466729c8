"""Indices in model files: the forms of their values, and what a mistake is told."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fastfish as ff
from helpers import toml

HEAD = """
t_end = 2
indices = { age = { from = 0, to = 2 }, patch = ["north", "South bank"] }
states.clock = { next = "clock + 1", initial = 0 }
"""
BY_AGE_AND_PATCH = [[1, 2], [3, 4], [5, 6]]


def values_of(key, entry, table=None):
    if table:
        Path("t.csv").write_text(table)
    subscripts = ", ".join(part.split()[0] for part in key.split(","))
    return ff.sweep(toml(f'{HEAD}parameters."w[{key}]" = {entry}\noutputs."y[{key}]" = "w[{subscripts}]"')).y


@pytest.mark.parametrize(
    "entry, table",
    [
        (BY_AGE_AND_PATCH, None),
        ("\"2*age + where(patch == 'north', 1, 2)\"", None),
        ('{ 2 = [5, 6], 0 = [1, 2], 1 = { "South bank" = 4, north = 3 } }', None),
        (
            '{ file = "t.csv" }',
            "patch,age,w\nnorth,2,5\nnorth,0,1\nnorth,1,3\nsouth bank,0,2\nSouth bank,1,4\nSouth bank,2,6\n",
        ),
        ('{ file = "t.csv" }', "Age;South bank;North\n0;2,0;1\n1;4;3\n2+;6;5\n"),
        ('{ file = "t.csv" }', '"","X0","X1","X2"\n"north",1,3,5\n"South bank",2,4,6\n'),
    ],
)
def test_the_forms_of_values(entry, table):
    assert values_of("age, patch", entry, table).values.tolist() == BY_AGE_AND_PATCH


def test_a_matrix_runs_down_by_its_first_index():
    found = values_of(
        "i in patch, j in patch", '{ file = "t.csv" }', "from,South bank,north\nnorth,2,1\nSouth bank,4,3\n"
    )
    assert found.dims == ("patch", "patch_2") and found.values.tolist() == [[1, 2], [3, 4]]


def test_a_frame_may_hold_the_values_and_an_element_may_read_earlier_ones():
    frame = pd.DataFrame({"m": [0.5, 0.2, 0.1]}, index=pd.Index([1, 2, 3], name="age"))
    parameters = {"m[age]": {"file": frame}, "l[age]": "where(age == 1, 1, l[age - 1]*exp(-m[age - 1]))"}
    model = ff.Model.from_dict(
        {"indices": {"age": 3}, "parameters": parameters, "states": {"N[age]": {"next": "l[age]", "initial": 0}}}
    )
    assert ff.sweep(model, {"m[2]": [0.2, 1]}).N.values == pytest.approx(np.exp([[0, -0.5, -0.7], [0, -0.5, -1.5]]))


@pytest.mark.parametrize(
    "table",
    [
        "year,north,South bank\n0,1,10\n1,2,20\n",
        "year,patch,c\n0,north,1\n1,north,2\n1,South bank,20\n0,South bank,10\n",
    ],
)
@pytest.mark.parametrize("change", ['next = "x[patch] + c[patch]"', 'rate = "c[patch]"'])
def test_a_series_by_patch(table, change):
    Path("t.csv").write_text(table)
    model = toml(f"""
        t_end = 2
        indices.patch = ["north", "South bank"]
        series."c[patch]" = {{ file = "t.csv", time = "year", between = "hold" }}
        states."x[patch]" = {{ {change}, initial = 0 }}
    """)
    assert ff.sweep(model).x.values == pytest.approx([3, 30])


def test_an_event_may_age_a_flow():
    model = toml("""
        t_end = 2
        indices.age = 3
        states."N[age]" = { rate = "-0.1*age*N[age]", initial = 1 }
        events.birthday = { every = 1, set = { "N[age]" = "where(age == 1, 5, N[age - 1])" } }
        events.stocking = { at = [2], set = { "N[first(age)]" = "N[1] + 2" } }
    """)
    assert ff.sweep(model).N.values == pytest.approx([7, 5 * np.exp(-0.1), np.exp(-0.3)], rel=1e-5)


@pytest.mark.parametrize(
    "lines, message",
    [
        ('outputs."y[age]" = "w[age + 1]"', r"output 'y\[age\]', at age 2: it reads w at age 3, which is out of range; age runs from 0 to 2"),
        ('outputs.y = "w[age]"', "output 'y': the index age is not bound here"),
        ('outputs.y = "w"', r"w needs its subscripts, as in w\[age\]"),
        ('outputs.y = "w[0, 1]"', r"w\[age\] takes 1 subscript"),
        ('outputs.y = "w[clock]"', "can use only indices, numbers and t, and 'clock' is neither"),
        ('outputs."y[size]" = "1"', r"output 'y\[size\]'.*index 'size'"),
        ('parameters."v[age]" = [1, 2]', r"parameter 'v\[age\]': the list has 2 entries, but needs 3"),
        ('parameters."v[age, patch]" = [[1, 2], [3], [5, 6]]', "the list for age 1 has 1 entries, but needs 2"),
        ('parameters."v[patch]" = 1\noutputs.y = "v[north]"', "a label needs single quotes: 'north'"),
        ('parameters."v[patch]" = 1\noutputs.y = "v[\'west\']"', "'west' is out of range; patch has north, South bank"),
        ('parameters."v[age]" = { file = "lacks.csv" }', r"'v\[age\]': .*lacks.csv has no row for age 1"),
        ('parameters."v[age]" = { file = "twice.csv" }', "line 4.*age 1 is there twice; it is also on line 3"),
        ('definitions."a[age]" = "b[2 - age]"\ndefinitions."b[age]" = "a[age]"', r"circular definition: .\[.\] -> .\[.\] -> "),
        ('definitions.a = "b"\ndefinitions.b = "a"', "circular definition: . -> . -> ."),
        ('definitions.F = { solve = "clock == 1", min = 0, max = 1 }', "does not depend on F"),
        ('definitions.F = { solve = "F == 1" }', "solve needs min and max"),
        ('states.x = { rate = "1", initial = 0 }', "has a rate and 'clock' has next"),
        ('parameters.p = "normal()"', "allowed only in"),
    ],
)  # fmt: skip
def test_a_mistake_is_named(lines, message):
    Path("lacks.csv").write_text("age,v\n0,1\n2,1\n")
    Path("twice.csv").write_text("age,v\n0,1\n1,1\n1,2\n2,1\n")
    with pytest.raises(ff.InputError, match=message):
        toml(f'{HEAD}parameters."w[age]" = 1\n{lines}')


@pytest.mark.parametrize(
    "values, message",
    [
        ({"w[3]": 1}, "'3' is out of range; age runs"),
        ({"w[1]": -1}, r"w\[1\] is -1, below its minimum"),
        ({"w[1]": 1, "w_1": 2}, "given twice"),
    ],
)
def test_a_wrong_element_is_refused(values, message):
    with pytest.raises(ff.InputError, match=message):
        ff.sweep(toml(f'{HEAD}parameters."w[age]" = {{ value = 1, min = 0 }}'), values)


def test_labels_stay_text(cli):
    Path("m.toml").write_text(
        'indices.p = ["=1+1", "</script>$a$", "é"]\nparameters.r = 1\nstates."x[p]" = { next = "r", initial = 0 }'
    )
    assert (
        cli("sweep m.toml r=1:2:9 -o m.nc --plot m.svg")[0]
        == cli("report m.nc -o m.html")[0]
        == cli("plot m.nc x r=1 -o x.png")[0]
        == 0
    )
    assert "</script>$a$" not in Path("m.html").read_text()
    assert cli("simulate m.toml --times 1")[1].startswith("time,x__1_1,x__script_a_,x_é,")
