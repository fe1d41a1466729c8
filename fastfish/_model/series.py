"""Reads the series of a model file, and the tables that they name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, finite, quoted
from .._files.columns import read_time_series
from .entries import check_name, table_of, text_of, word_of
from .spec import Series

MOST_ROWS = 200_000

_OF_A_FILE = ("file", "time", "column")
_KEYS = (*_OF_A_FILE, "times", "values", "between", "before", "after", "source", "units", "description")


def _check_rows(place: str, count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(f"{place}: {count:,} rows is too many; the limit is {MOST_ROWS:,} for all series together")


def with_values(name: str, entry: Any, folder: Path) -> Any:
    """The entry with the times and values of its file, in place of the file."""
    if not isinstance(entry, Mapping) or "file" not in entry:
        return entry
    table = table_of(place := f"series {quoted(name)}", entry, _KEYS)
    if "times" in table or "values" in table:
        raise InputError(f"{place} has both a file and values of its own")
    file, time, column = (text_of(place, table, key, usual) for key, usual in zip(_OF_A_FILE, ("", "time", name)))
    times, values = read_time_series(folder / Path(file).expanduser(), time, column, MOST_ROWS)
    rest = {key: value for key, value in table.items() if key not in _OF_A_FILE}
    return {"source": f"{Path(file).name}, column {column}", **rest, "times": times.tolist(), "values": values.tolist()}


def _numbers(place: str, table: Mapping[str, Any], key: str) -> Array:
    if not isinstance(listed := table.get(key), list):
        raise InputError(f"{place} needs a file, or lists of times and values; its {key} is no list")
    _check_rows(place, len(listed))
    return np.array([finite(f"{place}: entry {k} of its {key}", value) for k, value in enumerate(listed, 1)])


def _outside(place: str, table: Mapping[str, Any], key: str, nearest: float) -> float | None:
    if isinstance(value := table.get(key), str) and value != "hold":
        raise InputError(f'{place}: {key} must be a number or "hold", not {quoted(value)}')
    return None if value is None else nearest if value == "hold" else finite(f"{place}: {key}", value)


def _series(name: str, entry: Any) -> Series:
    check_name(place := f"series {quoted(name)}", name)
    table = table_of(place, entry, _KEYS)
    times, values = _numbers(place, table, "times"), _numbers(place, table, "values")
    if len(times) != len(values) or len(times) < 2:
        raise InputError(f"{place} has {len(times)} times and {len(values)} values; it needs two or more of both")
    times, values = np.sort(times), values[np.argsort(times)].tolist()
    if len(repeated := times[1:][times[1:] == times[:-1]]):
        raise InputError(f"{place} has the time {repeated[0]:g} twice")
    holds = word_of(place, table, "between", ("linear", "hold")) == "hold"
    before, after = _outside(place, table, "before", values[0]), _outside(place, table, "after", values[-1])
    return Series(tuple(times.tolist()), tuple(values), holds, before, after)


def read_series(entries: Mapping[str, Any]) -> dict[str, Series]:
    series = {name: _series(name, entry) for name, entry in entries.items()}
    _check_rows("[series]", sum(len(own.times) for own in series.values()))
    return series
