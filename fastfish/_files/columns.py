"""Reads one column of a table against its times."""

import os
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, folded, quoted, unknown, warn
from .cells import is_frame
from .dates import decimal_years, is_date
from .table import Source, Table, names_a_total, read_table
from .units_row import MISSING

# No file of the most rows that are allowed needs more for each.
_BYTES_IN_A_ROW = 2000


@dataclass(frozen=True)
class ColumnSource:
    """A table, the names of two of its columns, and the unit that its times are to have."""

    table: Source | Table
    time: str
    column: str
    time_unit: str


def find_column(table: Table, name: str) -> int:
    place = f"{table.source}, line {table.header_line}"
    headers = list(enumerate(table.headers))
    found = [k for k, header in headers if header == name] or [
        k for k, header in headers if folded(header) == folded(name)
    ]
    if len(found) > 1:
        raise InputError(f"{place}: columns {found[0] + 1} and {found[1] + 1} are both called {quoted(name)}")
    if not found:
        raise InputError(f"{place}: {unknown('column', name, table.headers)}")
    return found[0]


def without_total(table: Table, time: int) -> Table:
    """Returns the table without its last row, if that says it is a total and has no time."""
    last = table.last_row()
    if len(table.lines) < 2 or any(map(str.isdigit, last[time])) or not any(map(names_a_total, last)):
        return table
    warn(f"{table.source}, line {table.lines[-1]}: this row is a total, so it was left out")
    return table.without_last_row()


def _is_filled(table: Table, column: int) -> Array:
    return np.array([cell.strip().lower() not in MISSING for cell in table.cells(column)])


def table_with(source: Source, headers: Collection[str], most_rows: int, what: str) -> Table:
    """Returns the table whose header has some of these names. `what` it holds is for the message if it is too long."""
    path = source.place
    if not is_frame(path) and os.path.isfile(path) and os.path.getsize(path) > most_rows * _BYTES_IN_A_ROW:
        raise InputError(f"{path} is too large for {what}; the limit is {most_rows:,} rows")
    names = set(map(folded, headers))
    table = read_table(source, lambda header: folded(header) in names)
    if len(table.lines) > most_rows:
        raise InputError(f"{table.source} has {len(table.lines):,} rows; the limit for {what} is {most_rows:,}")
    return table


def _read(source: ColumnSource, most_rows: int) -> tuple[Table, int, int, Array]:
    """Returns the table, the positions of its two columns, and whether each row has a value.

    Rows with neither a time nor a value are left out.
    """
    table = source.table
    if isinstance(table, Source):
        table = table_with(table, (source.time, source.column), most_rows, "a series")
    time, column = find_column(table, source.time), find_column(table, source.column)
    table = without_total(table.without_units_row([time, column]), time)
    filled = _is_filled(table, column)
    if not filled.any():
        raise table.problem(0, column, "the column is empty")
    kept = filled | _is_filled(table, time)
    return table.rows(np.flatnonzero(kept).tolist()), time, column, filled[kept]


def _has_dates(table: Table, time: int) -> bool:
    return is_date(next(table.cells(time)))


def _times(table: Table, time: int, time_unit: str) -> Array:
    if not _has_dates(table, time):
        return table.numbers([time])[0]
    return decimal_years(list(table.cells(time)), time_unit, lambda row, text: table.problem(row, time, text))


def _times_and_values(table: Table, time: int, column: int, rows: Array, time_unit: str) -> tuple[Array, Array]:
    """Returns the times of all rows of the table, and the values of some."""
    some = table.rows(np.flatnonzero(rows).tolist())
    if _has_dates(table, time):
        times = _times(table, time, time_unit)
        (values,) = some.numbers([column])
    else:
        values = some.numbers([time, column])[1]  # both columns must use the same decimal mark
        times = table.numbers([time, column])[0] if rows.all() else _times(table, time, time_unit)
    for place, k, numbers in ((table, time, times), (some, column, values)):
        if not np.isfinite(numbers).all():
            raise place.problem(int(np.isfinite(numbers).argmin()), k, "the number is too large")
    return times, values


def read_observed(source: ColumnSource, most_rows: int) -> tuple[Array, Array, list[int]]:
    """Returns the times, values and lines of the rows that have a value. A time may be repeated."""
    table, time, column, filled = _read(source, most_rows)
    # A date without a value still helps to tell days from months.
    kept = filled | np.array([is_date(cell) for cell in table.cells(time)])
    table = table.rows(np.flatnonzero(kept).tolist())
    filled = filled[kept]
    times, values = _times_and_values(table, time, column, filled, source.time_unit)
    return times[filled], values, np.array(table.lines)[filled].tolist()


def read_time_series(source: ColumnSource, most_rows: int) -> tuple[Array, Array, list[int]]:
    """Returns the times in their order, the values and the lines.

    Empty cells before the first value and after the last are no part of it. Those between are NaN.
    """
    table, time, column, filled = _read(source, most_rows)
    values = np.full(len(filled), np.nan)
    times, values[filled] = _times_and_values(table, time, column, filled, source.time_unit)
    order = np.argsort(times, kind="stable")
    if len(again := np.flatnonzero(np.diff(times[order]) == 0)):
        earlier, later = order[again[0] : again[0] + 2]
        text = f"the time {times[later]:g} is repeated; it is also on line {table.lines[earlier]}"
        raise table.problem(later, time, text)
    known = np.flatnonzero(filled[order])
    rows = order[known[0] : known[-1] + 1]
    if lines := [table.lines[row] for row in np.setdiff1d(order, rows)]:
        place = f"{table.source}, line {lines[0]}" + (f" and {len(lines) - 1} more" if len(lines) > 1 else "")
        span = f"from {times[rows[0]]:g} to {times[rows[-1]]:g}"
        warn(f"{place}: {quoted(source.column)} is empty, so its rows run only {span}")
    return times[rows], values[rows], np.array(table.lines)[rows].tolist()
