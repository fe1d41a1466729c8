"""One table in every form that the docs name gives the same values or a refusal, and never other values."""

import csv
import itertools
import tomllib
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fastfish as ff

WRITERS = ("csv", "semicolons", "tabs", "pandas", "R", "R table", "aligned", "left", "one space", "two spaces", "workbook", "frame")  # fmt: skip
INDICES = ({"from": 1, "to": 3}, {"from": 0, "to": 2}, [2, 5], ["north", "south", "east"], ["north", "south"])


def random_table(random):
    """Returns the indices, and the long form of a table of `w`. Some values are small whole numbers, as labels are."""
    indices = {name: INDICES[random.integers(len(INDICES))] for name in ("age", "patch")[: random.integers(3)]}
    axes = {name: own if isinstance(own, list) else range(own["from"], own["to"] + 1) for name, own in indices.items()}
    if not indices or random.random() < 0.6:
        axes = {"year": range(first := random.choice([1, 1990]), first + random.integers(3, 6)), **axes}
    long = pd.DataFrame(itertools.product(*axes.values()), columns=list(axes))
    long["w"] = (
        random.integers(1, 4, len(long)) if random.random() < 0.3 else random.uniform(1, 300, len(long)).round(2)
    )
    if "year" in axes and random.random() < 0.5:
        long["w"] = long.w.mask((random.random(len(long)) < 0.3) & (long.year > long.year.min()))
    return indices, long


def in_some_layout(long, random):
    axes = list(long.columns[:-1])
    top = random.choice([*axes, "w"])
    if top == "w":
        table = long.assign(**{"cv": 0.25} if random.random() < 0.4 else {})
    elif down := [axis for axis in axes if axis != top]:
        table = long.pivot(index=down, columns=top, values="w").reset_index().rename_axis(columns=None)
    else:
        table = pd.DataFrame([["w", *long.w]], columns=[top, *long[top]])
    if top not in ("w", "year") and random.random() < 0.3:
        table.columns = [name if isinstance(name, str) else f"{top}{name}" for name in table.columns]
    if top != "w" and random.random() < 0.25:
        table = table.rename(columns={table.columns[0]: ""})
    return table.sample(frac=1, random_state=random.integers(1000))  # its row numbers are now out of order


def cells(table, missing):
    return [list(map(str, table.columns)), *([missing if v != v else str(v) for v in row] for row in table.astype(object).values)]  # fmt: skip


def written(table, writer, random):
    if writer == "frame":
        return table
    if writer == "workbook":
        table.to_excel(
            "t.xlsx", index=bool(random.integers(2)), startrow=random.integers(3), startcol=random.integers(2)
        )
        return "t.xlsx"
    in_r = table.rename(columns=lambda name: name if isinstance(name, str) else f"X{name}").set_axis(range(1, len(table) + 1))  # fmt: skip
    rows = cells(table, random.choice(["", "NA"]))
    widths = [max(map(len, column)) + 2 for column in zip(*rows)]
    text = {
        "csv": lambda: table.to_csv(index=False),
        "semicolons": lambda: table.to_csv(index=False, sep=";", decimal=","),
        "tabs": lambda: table.to_csv(index=False, sep="\t", na_rep="NA"),
        "pandas": table.to_csv,
        "R": lambda: in_r.to_csv(quoting=csv.QUOTE_NONNUMERIC, na_rep="NA"),
        "R table": lambda: in_r.to_csv(sep=" ", quoting=csv.QUOTE_NONNUMERIC, na_rep="NA", index_label=False),
        "aligned": lambda: table.to_string(index=bool(random.integers(2)), na_rep=""),
        "left": lambda: "\n".join("".join(map(str.ljust, row, widths)).rstrip() for row in rows),
        "one space": lambda: "\n".join(map(" ".join, rows)),
        "two spaces": lambda: "\n".join(map("  ".join, rows)),
    }[writer]()
    lines = text.splitlines()
    for _ in range(random.integers(3)):
        lines.insert(random.integers(len(lines) + 1), random.choice(["", "# a note; of 1990", f"# {lines[-1]}"]))
    Path("t.csv").write_text("\n".join([*random.choice(["Weights of cod", ""], random.integers(2)), *lines]))
    return "t.csv"


def values_read(indices, long, file):
    """Returns the rows of the long form that the model holds."""
    key = f"w[{', '.join(indices)}]" if indices else "w"
    seen = {"time": "year", "expect": "x", "error": "normal", "sd": 1}
    section, entry = ("observations", seen) if "year" in long else ("parameters", {})
    states = {"x": {"next": "x", "initial": 1}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FastfishWarning)
        model = ff.Model.from_dict({"indices": indices, "states": states, section: {key: {"file": file, **entry}}})
    held = tomllib.loads(model.text)[section][key]
    if "year" not in long:
        return [(*labels, value) for (*labels, _), value in zip(long.values.tolist(), np.ravel(held["value"]))]
    times, values = ([held[name]] for name in ("times", "values"))
    for _ in indices:
        times, values = sum(times, []), sum(values, [])
    elements = long[list(indices)].drop_duplicates().values.tolist() if indices else [[]]
    return [(t, *labels, v) for labels, *own in zip(elements, times, values) for t, v in zip(*own)]


@pytest.mark.parametrize("writer", WRITERS)
def test_each_form_gives_the_same_values_or_a_refusal(writer, cases=100):
    outcomes = Counter()
    for seed in range(cases):
        random = np.random.default_rng([seed, WRITERS.index(writer)])
        indices, long = random_table(random)
        table = in_some_layout(long, random)
        try:
            rows = values_read(indices, long, written(table, writer, random))
        except ff.InputError as error:
            is_plain = "" not in table.columns and not ("space" in writer and table.isna().any(axis=None))
            assert not is_plain, (seed, error)
            outcomes["refused"] += 1
            continue
        assert sorted(rows) == sorted(map(tuple, long.dropna().values.tolist())), seed
        outcomes["read"] += 1
    assert outcomes["read"] > 2 * outcomes["refused"]
