"""Puts the values of the tables that a model names into the model itself."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, quoted
from .._files.tables.cells import Source
from .._files.tables.dates import decimal_years, is_date
from .._files.tables.frames import cell_text, is_frame
from .._files.tables.labels import Labels
from .._files.tables.layout import Wanted
from .._files.tables.quantities import TabledQuantity, Timed
from .._files.tables.unused import Unused
from .entries import table_of, text_of
from .indices import MOST_ELEMENTS, Variable, declared, read_indices
from .observations import MOST_OBSERVATIONS, observation_keys
from .quantities import SECTIONS
from .series import MOST_ROWS, SERIES_KEYS

_FILE_KEYS = ("file", "sheet", "column")
# These entries of a declaration may name a table.
_VALUE_KEYS = ("value", "formula", "initial")


def _labels(variables: Sequence[Variable], quantity: str) -> tuple[Labels, ...]:
    """Returns what a table may call each index: by the variable, or by its own name."""
    headers = [tuple(dict.fromkeys([variable, index.name])) for variable, index in variables]
    of_all = tuple(itertools.chain(*headers))
    return tuple(
        Labels(
            heading, index.labels, index.is_numbered, quantity, tuple(other for other in of_all if other not in heading)
        )
        for heading, (_, index) in zip(headers, variables)
    )


def _nested(items: Sequence[Array], variables: Sequence[Variable]) -> Any:
    """Returns each element's array as a list, within lists by index."""
    nested: list[Any] = [item.tolist() for item in items]
    for _, index in reversed(variables):
        nested = [nested[first : first + len(index)] for first in range(0, len(nested), len(index))]
    return nested[0]


class _Filler:
    def __init__(self, document: Mapping[str, Any], folder: Path) -> None:
        self.indices = read_indices(table_of("[indices]", document.get("indices", {})))
        self.unused = Unused()
        self._folder = folder
        self._time_unit = str(document.get("time_unit", ""))

    def _source(self, place: str, entry: Mapping[str, Any]) -> tuple[Source, str]:
        """Returns the table that an entry names, and a short name for it."""
        sheet = entry.get("sheet")
        sheet = None if sheet is None else str(sheet) if type(sheet) is int else text_of(place, entry, "sheet")
        if is_frame(entry["file"]):
            return Source(entry["file"]), "DataFrame"
        path = self._folder / Path(text_of(place, entry, "file")).expanduser()
        return Source(path, sheet), path.name if sheet is None else f"{path.name}, sheet {sheet}"

    def _wanted(self, place: str, key: str, entry: Mapping[str, Any], time: str | None) -> Wanted:
        name, variables = declared(place, key, self.indices)
        quantity = text_of(place, entry, "column", name)
        return Wanted(quantity, "column" in entry, _labels(variables, quantity), time)

    def _values(self, place: str, key: str, entry: Mapping[str, Any]) -> Any:
        source, wanted = self._source(place, entry)[0], self._wanted(place, key, entry, None)
        try:
            return TabledQuantity(source, wanted, MOST_ELEMENTS, "values by index").by_index(self.unused).tolist()
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    def declaration(self, section: str, key: str, entry: Mapping[str, Any]) -> Mapping[str, Any]:
        place = f"{section[:-1]} {quoted(key)}"
        if "[" not in key:
            return entry
        if "file" in entry and section != "states":
            if any(value in entry for value in _VALUE_KEYS):
                raise InputError(f"{place} has both a file and values of its own")
            rest = {name: value for name, value in entry.items() if name not in _FILE_KEYS}
            return {"value": self._values(place, key, entry), **rest}
        return {
            name: self._values(place, key, table_of(place, value, _FILE_KEYS))
            if name in _VALUE_KEYS and isinstance(value, Mapping) and "file" in value
            else value
            for name, value in entry.items()
        }

    def _with_decimal_years(self, place: str, entry: Mapping[str, Any]) -> Mapping[str, Any]:
        """Returns the entry with numbers for its own list of times, if those are dates."""
        times = entry.get("times")
        if not isinstance(times, list) or not times or not is_date(cell_text(times[0])):
            return entry

        def problem(row: int, text: str) -> InputError:
            return InputError(f"{place}: entry {row + 1} of its times: {text}")

        return {**entry, "times": decimal_years(list(map(cell_text, times)), self._time_unit, problem).tolist()}

    def _in_time(
        self,
        place: str,
        key: str,
        entry: Mapping[str, Any],
        most_rows: int,
        read: Callable[[TabledQuantity, str, Unused], list[Timed]],
    ) -> dict[str, Any]:
        """Returns the entry's times, values and lines."""
        if "times" in entry or "values" in entry:
            raise InputError(f"{place} has both a file and values of its own")
        wanted = self._wanted(place, key, entry, text_of(place, entry, "time", "time"))
        quantity = TabledQuantity(self._source(place, entry)[0], wanted, most_rows, "a series")
        found = read(quantity, self._time_unit, self.unused)
        variables = declared(place, key, self.indices)[1]
        keys = "times", "values", "lines"
        return {name: _nested([vars(of_element)[name] for of_element in found], variables) for name in keys}

    @staticmethod
    def _rest(place: str, entry: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
        return {key: value for key, value in table_of(place, entry, keys).items() if key not in (*_FILE_KEYS, "time")}

    def series(self, section: str, key: str, entry: Mapping[str, Any]) -> Mapping[str, Any]:
        place = f"{section} {quoted(key)}"
        if "file" not in entry:
            return self._with_decimal_years(place, entry)
        rest = self._rest(place, entry, SERIES_KEYS)
        rows = self._in_time(place, key, entry, MOST_ROWS, TabledQuantity.series)
        name, variables = declared(place, key, self.indices)
        if not variables and not np.isnan(rows["values"]).any():
            del rows["lines"]  # they only serve to name a gap
        return {"source": f"{self._source(place, entry)[1]}, column {entry.get('column', name)}", **rest, **rows}

    def observations(self, section: str, key: str, entry: Mapping[str, Any]) -> Mapping[str, Any]:
        place = f"{section} {quoted(key)}"
        if "file" not in entry:
            return self._with_decimal_years(place, entry)
        rest = self._rest(place, entry, observation_keys())
        rows = self._in_time(place, key, entry, MOST_OBSERVATIONS, TabledQuantity.observations)
        return {**rest, "source": self._source(place, entry)[1], **rows}


def with_tables(document: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Returns a model's definition with the rows of any tables that it names, and with its dates as numbers."""
    filler = _Filler(document, folder)
    ways = {"series": filler.series, "observations": filler.observations}
    ways |= dict.fromkeys(SECTIONS if filler.indices else (), filler.declaration)
    filled = dict(document)
    for section, fill in ways.items():
        if isinstance(entries := document.get(section), dict):
            filled[section] = {
                key: fill(section, key, entry) if isinstance(entry, Mapping) else entry
                for key, entry in entries.items()
            }
    filler.unused.warn()
    return filled
