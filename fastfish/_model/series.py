"""Reads the series of a model file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, finite, quoted
from .by_element import entries_by_element
from .entries import numbers_of, table_of, text_of, word_of
from .indices import Names
from .spec import Gap, Series

MOST_ROWS = 200_000

SERIES_KEYS: tuple[str, ...] = ("file", "sheet", "time", "column", "times", "values", "source", "lines")
SERIES_KEYS += ("between", "before", "after", "units", "description")

# A single value that does not hold lasts for this share of a row.
_AN_INSTANT = 1e-6


def _gap_place(place: str, table: Mapping[str, Any], row: int) -> str:
    lines = table.get("lines")
    if isinstance(lines, list) and row < len(lines) and isinstance(lines[row], int):
        return f"{text_of(place, table, 'source').partition(', column')[0]}, line {lines[row]}"
    return f"entry {row + 1}"


def _outside(place: str, table: Mapping[str, Any], key: str, nearest: float) -> float | None:
    if isinstance(value := table.get(key), str) and value != "hold":
        raise InputError(f'{place}: {key} must be a number or "hold", not {quoted(value)}')
    return None if value is None else nearest if value == "hold" else finite(f"{place}: {key}", value)


def _of_one_value(place: str, table: Mapping[str, Any], times: Array, values: Array, holds: bool) -> Series:
    """Returns the series of an element with one value or none, as the errors of a fleet that was hardly sampled."""
    row = int(np.isfinite(values).argmax())
    value = float(np.nan_to_num(values[row]))
    spacing = times[row + 1] - times[row] if row + 1 < len(times) else times[-1] - times[-2]
    ends = float(times[row]), float(times[row] + spacing * (0.5 if holds else _AN_INSTANT))
    before, after = (_outside(place, table, key, value) for key in ("before", "after"))
    return Series(ends, (value, value), holds, before, after, is_empty=bool(np.isnan(values[row])))


def _series(place: str, entry: Any, is_element: bool) -> Series:
    table = table_of(place, entry, SERIES_KEYS)
    times, values = (np.array(numbers_of(place, table, key, MOST_ROWS, key == "values")) for key in ("times", "values"))
    count = np.isfinite(values).sum()
    if len(times) != len(values) or (len(times) if is_element else count) < 2:
        raise InputError(f"{place} has {len(times)} times and {count} values; it needs two or more of both")
    order = np.argsort(times)
    if len(repeated := times[order][1:][np.diff(times[order]) == 0]):
        raise InputError(f"{place} has the time {repeated[0]:g} twice")
    holds = word_of(place, table, "between", ("linear", "hold")) == "hold"
    if count < 2:
        return _of_one_value(place, table, times[order], values[order], holds)
    known = order[np.isfinite(values[order])]
    is_inside = (times[known[0]] < times) & (times < times[known[-1]])
    of_gaps = order[(is_inside & np.isnan(values))[order]]
    gaps = tuple(Gap(float(times[row]), _gap_place(place, table, row)) for row in of_gaps)
    before = _outside(place, table, "before", float(values[known[0]]))
    after = _outside(place, table, "after", float(values[known[-1]]))
    return Series(tuple(times[known].tolist()), tuple(values[known].tolist()), holds, before, after, gaps)


def read_series(entries: Mapping[str, Any], names: Names) -> dict[str, Series]:
    """Returns a series for each element, under the element's name."""
    series = {}
    for name, entry in entries.items():
        by_element = entries_by_element(f"series {quoted(names.declaration(name))}", entry, names.indices_of(name))
        for (flat, element), part in zip(names.elements(name).items(), by_element):
            series[flat] = _series(f"series {quoted(names.written(name, element))}", part, name in names.variables)
    if (count := sum(len(one_series.times) for one_series in series.values())) > MOST_ROWS:
        raise InputError(f"[series]: {count:,} rows is too many; the limit is {MOST_ROWS:,} for all series together")
    return series
