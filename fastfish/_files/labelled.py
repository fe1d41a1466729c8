"""Reads tables whose rows or columns are matched to the labels of indices, such as weights at age."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, folded, quoted, warn
from .columns import ColumnSource, find_column, table_with, without_total
from .table import Source, Table, names_a_total

# R puts an X before a header that is a number, people write "age 3", and a plus group is "10+".
_NUMBERED = re.compile(r"(?:[^\W\d]+[ ._]?)?(-?[0-9]+(?:[.,][0-9]+)?) ?[+.]?")


@dataclass(frozen=True)
class Labels:
    """One index of a declaration. Its column may have any of the `headers`, of which the first is the usual one."""

    headers: tuple[str, ...]
    labels: tuple[str, ...]
    is_numbered: bool

    def _key(self, text: str, is_exact: bool) -> str | float:
        text = text.strip().replace("−", "-")
        if self.is_numbered and (match := _NUMBERED.fullmatch(text)):
            return float(match[1].replace(",", "."))
        return text if is_exact else folded(text)

    def positions(self, cells: Sequence[str]) -> Array:
        """Returns the position of each cell's label, or -1."""
        exact, loose = ({self._key(label, way): k for k, label in enumerate(self.labels)} for way in (True, False))
        known = {cell: exact.get(self._key(cell, True), loose.get(self._key(cell, False), -1)) for cell in set(cells)}
        return np.array([known[cell] for cell in cells], np.int64)

    def column_in(self, table: Table) -> int | None:
        present = set(map(folded, table.headers))
        return next((find_column(table, header) for header in self.headers if folded(header) in present), None)


def _element_words(indices: Sequence[Labels], element: int) -> str:
    positions = np.unravel_index(element, [len(index.labels) for index in indices])
    return ", ".join(f"{index.headers[0]} {index.labels[k]}" for index, k in zip(indices, positions))


def _elements(table: Table, indices: Sequence[Labels], columns: Sequence[int]) -> Array:
    """Returns the number of each row's element, or -1 for one that the model does not have."""
    positions = np.array([index.positions(list(table.cells(k))) for index, k in zip(indices, columns)])
    is_known = (positions >= 0).all(axis=0)
    elements = np.ravel_multi_index(tuple(positions.clip(0)), [len(index.labels) for index in indices])
    return np.where(is_known, elements, -1)


def _check_coverage(table: Table, indices: Sequence[Labels], columns: Sequence[int], elements: Array) -> None:
    """Refuses a table that lacks an element, and warns of rows that belong to none."""
    strange = np.flatnonzero(elements < 0)
    about = ""
    if len(strange):
        cells = ", ".join(next(itertools.islice(table.cells(k), strange[0], None)).strip() for k in columns)
        more = f", nor are those of {len(strange) - 1} more rows" if len(strange) > 1 else ""
        about = f"line {table.lines[strange[0]]}: {quoted(cells)} is no label of the model{more}"
    if len(lacking := np.setdiff1d(np.arange(math.prod(len(index.labels) for index in indices)), elements)):
        raise InputError(
            f"{table.source} has no row for {_element_words(indices, lacking[0])}" + (about and f"; {about}")
        )
    if about:
        warn(f"{table.source}, {about}, so that is left out")


def _row_of_each(table: Table, indices: Sequence[Labels], columns: Sequence[int]) -> Array:
    elements = _elements(table, indices, columns)
    order = np.argsort(elements, kind="stable")
    order = order[elements[order] >= 0]
    if len(again := np.flatnonzero(np.diff(elements[order]) == 0)):
        earlier, later = order[again[0] : again[0] + 2]
        text = f"{_element_words(indices, elements[later])} is there twice; it is also on line {table.lines[earlier]}"
        raise table.problem(later, columns[-1], text)
    _check_coverage(table, indices, columns, elements)
    return order


def _columns_of_labels(table: Table, index: Labels, taken: Sequence[int]) -> list[int]:
    """Returns the column of each label, in a table that has them along its top."""
    positions = index.positions(table.headers)
    positions[list(taken)] = -1
    place = f"{table.source}, line {table.header_line}"
    columns = []
    for k, label in enumerate(index.labels):
        if len(found := np.flatnonzero(positions == k)) != 1:
            problem = "twice" if len(found) else f"nowhere, and no column is called {index.headers[0]}"
            raise InputError(f"{place}: {index.headers[0]} {label} is in the header {problem}")
        columns.append(int(found[0]))
    others = [
        header for k, header in enumerate(table.headers) if k not in (*taken, *columns) and not names_a_total(header)
    ]
    if index.is_numbered and (strange := [header for header in others if _NUMBERED.fullmatch(header)]):
        warn(f"{place}: {quoted(strange[0])} is no {index.headers[0]} of the model, so that column is left out")
    return columns


def _finite_numbers(table: Table, columns: list[int]) -> Array:
    numbers = np.array(table.numbers(columns))
    for column, row in np.argwhere(~np.isfinite(numbers)):
        raise table.problem(row, columns[column], "the number is too large")
    return numbers


def _known_headers(indices: Sequence[Labels]) -> list[str]:
    """Returns what tells the header from other lines. Labels count only in a matrix of words."""
    is_matrix_of_words = len(indices) == 2 and not any(index.is_numbered for index in indices)
    labels = indices[-1].labels[:1000] if is_matrix_of_words else ()
    return [*(header for index in indices for header in index.headers), *labels]


def read_by_labels(source: Source, column: str, indices: Sequence[Labels], most_rows: int) -> Array:
    """Returns an array with an axis for each index.

    The table has a column for each index and one of values. Or else the labels of one index run along its top, and a
    matrix may then have those of the other down a first column of any name.
    """
    table = table_with(source, [column, *_known_headers(indices)], most_rows, "values by index")
    shape = [len(index.labels) for index in indices]
    found = [index.column_in(table) for index in indices]
    if len(set(found)) == len(found) and None not in found:
        columns = [k for k in found if k is not None]
        value = find_column(table, column)
        table = without_total(table.without_units_row([value]), columns[0])
        return _finite_numbers(table.rows(_row_of_each(table, indices, columns).tolist()), [value])[0].reshape(shape)
    if len(indices) == 1:
        if len(table.lines) > 1 or not (indices[0].positions(table.headers) >= 0).any():
            find_column(table, indices[0].headers[0])
        return _finite_numbers(table, _columns_of_labels(table, indices[0], []))[:, 0]
    if len(indices) == 2 and found[0] == found[1]:
        down, along = (bool((index.positions(table.headers) >= 0).sum() >= len(index.labels)) for index in indices)
        is_turned = down and not along
        is_label = np.max([index.positions(table.headers) >= 0 for index in indices], axis=0)
        first = int(is_label.argmin()) if found[0] is None else found[0]
        found = [None, first] if is_turned else [first, None]
    across = found.index(None) if found.count(None) == 1 else find_column(table, indices[found.index(None)].headers[0])
    columns = [k for k in found if k is not None]
    table = without_total(table, columns[0])
    rows = _row_of_each(table, [index for k, index in enumerate(indices) if k != across], columns)
    numbers = _finite_numbers(table.rows(rows.tolist()), _columns_of_labels(table, indices[across], columns))
    return np.moveaxis(numbers.reshape(shape[across], *np.delete(shape, across)), 0, across)


def sources_by_element(source: ColumnSource, indices: Sequence[Labels], most_rows: int) -> list[ColumnSource]:
    """Returns the rows and the column of each element of a series.

    The table has a column for each index, or the labels of one index along its top.
    """
    assert isinstance(source.table, Source)
    table = table_with(source.table, [source.time, source.column, *_known_headers(indices)], most_rows, "a series")
    time = find_column(table, source.time)
    table = without_total(table, time)
    found = [index.column_in(table) for index in indices]
    if found.count(None) > 1:
        find_column(table, indices[found.index(None)].headers[0])
    down = [index for index, k in zip(indices, found) if k is not None]
    columns = [k for k in found if k is not None]
    tables = [table]
    if down:
        table = table.without_units_row([time])
        elements = _elements(table, down, columns)
        _check_coverage(table, down, columns, elements)
        tables = [table.rows(np.flatnonzero(elements == k).tolist()) for k in range(elements.max() + 1)]
    if None not in found:
        return [replace(source, table=rows) for rows in tables]
    across = found.index(None)
    headers = [table.headers[k] for k in _columns_of_labels(table, indices[across], [time, *columns])]
    sources = [replace(source, table=rows, column=header) for header in headers for rows in tables]
    numbers = np.arange(len(sources)).reshape(len(headers), *(len(index.labels) for index in down))
    return [sources[k] for k in np.moveaxis(numbers, 0, across).ravel()]
