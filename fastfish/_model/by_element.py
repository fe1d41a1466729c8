"""Entries that have a value, or a series, for each element: how they come from tables, and how they are split up."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, quoted
from .._files.columns import ColumnSource
from .._files.labelled import Labels, read_by_labels, sources_by_element
from .entries import table_of, table_source, text_of
from .indices import MOST_ELEMENTS, Index, Variable, declared

_FILE_KEYS = ("file", "sheet", "column")
# These entries of a declaration may name a table.
_VALUE_KEYS = ("value", "formula", "initial")


def _labels(variables: Sequence[Variable]) -> list[Labels]:
    """Returns what a table may call each index: by the variable, or by its own name."""
    return [Labels(tuple(dict.fromkeys([v, index.name])), index.labels, index.is_numbered) for v, index in variables]


def _from_file(place: str, name: str, entry: Mapping[str, Any], variables: Sequence[Variable], folder: Path) -> Any:
    source, _ = table_source(place, entry, folder, variables[0][0])
    try:
        return read_by_labels(source, text_of(place, entry, "column", name), _labels(variables), MOST_ELEMENTS).tolist()
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def with_listed_values(section: str, key: str, entry: Any, indices: Mapping[str, Index], folder: Path) -> Any:
    """Returns the entry of a declaration with lists in place of any tables that it names."""
    place = f"{section[:-1]} {quoted(key)}"
    if not isinstance(entry, Mapping) or "[" not in key:
        return entry
    name, variables = declared(place, key, indices)
    if "file" in entry and section != "states":
        if any(value in entry for value in _VALUE_KEYS):
            raise InputError(f"{place} has both a file and values of its own")
        rest = {key: value for key, value in entry.items() if key not in _FILE_KEYS}
        return {"value": _from_file(place, name, entry, variables, folder), **rest}
    return {
        key: _from_file(place, name, table_of(place, value, _FILE_KEYS), variables, folder)
        if key in _VALUE_KEYS and isinstance(value, Mapping) and "file" in value
        else value
        for key, value in entry.items()
    }


def _nested(items: Sequence[Any], variables: Sequence[Variable]) -> list[Any]:
    numbers = np.arange(len(items)).reshape([len(index) for _, index in variables])

    def picked(part: Any) -> Any:
        return [picked(inner) for inner in part] if part.ndim else items[part]

    return picked(numbers)


def rows_by_element(
    source: ColumnSource, variables: Sequence[Variable], most_rows: int, read: Callable[[ColumnSource, int], Any]
) -> list[Any]:
    """Returns the times, the values and the lines that `read` finds, in lists that are nested by index."""
    sources = sources_by_element(source, _labels(variables), most_rows) if variables else [source]
    found = [[np.asarray(part).tolist() for part in read(one, most_rows)] for one in sources]
    return [_nested(parts, variables) for parts in zip(*found)]


def _depth(values: Any) -> int:
    return 1 + _depth(values[0]) if isinstance(values, list) and values else 0


def _unnested(place: str, key: str, values: Any, indices: Sequence[Index]) -> Iterator[Any]:
    if not indices:
        yield values
        return
    if not isinstance(values, list) or len(values) != len(indices[0]) or _depth(values) <= len(indices):
        raise InputError(f"{place}: its {key} must be {len(indices[0])} lists, one for each label; {indices[0].extent}")
    for inner in values:
        yield from _unnested(place, key, inner, indices[1:])


def entries_by_element(place: str, entry: Any, indices: Sequence[Index]) -> list[Any]:
    """Returns the entry of each element of a series, or of observations. All elements may share one list of times."""
    if not indices:
        return [entry]
    table = table_of(place, entry)
    nested = [key for key in ("times", "values", "lines") if key == "values" or _depth(table.get(key)) > 1]
    parts = zip(*(_unnested(place, key, table.get(key), indices) for key in nested))
    return [{**table, **dict(zip(nested, part))} for part in parts]
