"""Splits up the entry of a series, or of observations, that has a list for each element."""

from collections.abc import Iterator, Sequence
from typing import Any

from .._errors import InputError
from .entries import table_of
from .indices import Index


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
