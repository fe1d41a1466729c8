"""Reads the series of a model file, and the tables that they name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, finite, quoted
from .._files.columns import read_time_series
from .by_element import entries_by_element, rows_by_element
from .entries import column_source, numbers_of, table_of, text_of, with_decimal_years, word_of
from .indices import Index, Names, declared
from .spec import Gap, Series

MOST_ROWS = 200_000

_KEYS: tuple[str, ...] = ("file", "sheet", "time", "column", "times", "values", "source", "lines")
_KEYS += ("between", "before", "after", "units", "description")


def with_values(
    key: str, entry: Mapping[str, Any], folder: Path, time_unit: str, indices: Mapping[str, Index]
) -> Mapping[str, Any]:
    """Returns the entry with the times and values of its file, in place of the file."""
    place = f"series {quoted(key)}"
    if "file" not in entry:
        return with_decimal_years(place, entry, time_unit)
    name, variables = declared(place, key, indices)
    source, short_name, rest = column_source(place, name, table_of(place, entry, _KEYS), folder, time_unit)
    times, values, lines = rows_by_element(source, variables, MOST_ROWS, read_time_series)
    filled = {"source": f"{short_name}, column {source.column}", **rest, "times": times, "values": values}
    return {**filled, "lines": lines} if variables or np.isnan(values).any() else filled


def _gap_place(place: str, table: Mapping[str, Any], row: int) -> str:
    lines = table.get("lines")
    if isinstance(lines, list) and row < len(lines) and isinstance(lines[row], int):
        return f"{text_of(place, table, 'source').partition(', column')[0]}, line {lines[row]}"
    return f"entry {row + 1}"


def _outside(place: str, table: Mapping[str, Any], key: str, nearest: float) -> float | None:
    if isinstance(value := table.get(key), str) and value != "hold":
        raise InputError(f'{place}: {key} must be a number or "hold", not {quoted(value)}')
    return None if value is None else nearest if value == "hold" else finite(f"{place}: {key}", value)


def _series(place: str, entry: Any) -> Series:
    table = table_of(place, entry, _KEYS)
    times, values = (np.array(numbers_of(place, table, key, MOST_ROWS, key == "values")) for key in ("times", "values"))
    if len(times) != len(values) or np.isfinite(values).sum() < 2:
        count = np.isfinite(values).sum()
        raise InputError(f"{place} has {len(times)} times and {count} values; it needs two or more of both")
    order = np.argsort(times)
    if len(repeated := times[order][1:][np.diff(times[order]) == 0]):
        raise InputError(f"{place} has the time {repeated[0]:g} twice")
    known = order[np.isfinite(values[order])]
    is_inside = (times[known[0]] < times) & (times < times[known[-1]])
    gaps = tuple(
        Gap(float(times[row]), _gap_place(place, table, row)) for row in order[(is_inside & np.isnan(values))[order]]
    )
    holds = word_of(place, table, "between", ("linear", "hold")) == "hold"
    before = _outside(place, table, "before", float(values[known[0]]))
    after = _outside(place, table, "after", float(values[known[-1]]))
    return Series(tuple(times[known].tolist()), tuple(values[known].tolist()), holds, before, after, gaps)


def read_series(entries: Mapping[str, Any], names: Names) -> dict[str, Series]:
    """Returns a series for each element, under the element's name."""
    series = {}
    for name, entry in entries.items():
        by_element = entries_by_element(f"series {quoted(names.declaration(name))}", entry, names.indices_of(name))
        for (flat, element), part in zip(names.elements(name).items(), by_element):
            series[flat] = _series(f"series {quoted(names.written(name, element))}", part)
    if (count := sum(len(one_series.times) for one_series in series.values())) > MOST_ROWS:
        raise InputError(f"[series]: {count:,} rows is too many; the limit is {MOST_ROWS:,} for all series together")
    return series
