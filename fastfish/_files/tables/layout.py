"""Finds which rows and columns of a table hold its labels.

A table of one quantity has axes: the indices, any time, and the quantity's own name. One of them runs along the top.
Each other has a column, though the name needs none. Every choice for the top is tried, and only one may fit.
"""

import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._errors import InputError, folded, nearest, quoted
from .dates import is_date
from .header import is_data
from .labels import Labels, time_in_header
from .table import Table

_WORD_FOR_TIME = re.compile(r"t|time|years?|yr|date|months?|weeks?|days?|quarter|season", re.I)
_YEAR = re.compile(r"(1[5-9]|2[0-4])\d\d(\.\d+)?")

# Labels without a column of their name are sought in the first so many columns.
_MOST_SEARCHED = 8


@dataclass(frozen=True)
class Wanted:
    """What an entry of a model asks of a table."""

    quantity: str
    is_quantity_given: bool  # by `column`; otherwise it is just the entry's own name
    indices: tuple[Labels, ...]
    time: str | None

    def count_known(self, cells: Sequence[str]) -> tuple[int, int]:
        """Returns how many cells of a line are names of the axes, and how many are their labels."""
        names = {folded(name) for name in (self.time or "", *(h for index in self.indices for h in index.headers))}
        has_data = any(map(is_data, cells))
        # Beside numbers, the quantity's name and labels that are words begin a row.
        names |= set() if has_data else {folded(self.quantity)}
        rivals = [index for index in self.indices if index.is_numbered or not has_data]
        counts = [(index.match(cells).n_labels, len(index)) for index in rivals]
        years = [time_in_header(cell) for cell in cells[1:] if self.time is not None and cell]
        counts += [(len(years), 2)] if years == sorted(years) and all(map(_is_year_or_date, years)) else []
        n_labels = max((count for count, size in counts if count >= min(size, 2)), default=0)
        return sum(bool(cell) and folded(cell) in names for cell in cells), n_labels


@dataclass
class TableLayout:
    """If a time is wanted and has no column, the times are along the top."""

    value_columns: list[int]
    index_on_top: int | None = None  # its number; the `value_columns` are then in the order of its labels
    time_column: int | None = None
    label_columns: dict[int, int] = field(default_factory=dict)  # by the number of the index
    name_column: int | None = None  # it names the quantity of each row
    n_unnamed: int = 0  # axes that nothing but their labels tells
    guesses: list[str] = field(default_factory=list)  # in words

    @property
    def used_columns(self) -> set[int]:
        columns = (*self.value_columns, *self.label_columns.values(), self.time_column, self.name_column)
        return {column for column in columns if column is not None}


def _is_year_or_date(cell: str) -> bool:
    return bool(_YEAR.fullmatch(cell.strip())) or is_date(cell)


def _has_all_labels(table: Table, column: int, index: Labels) -> bool:
    return index.match(list(table.cells(column))).n_labels == len(index)


def _is_calendar(table: Table, column: int) -> bool:
    cells = set(table.cells(column))
    return len(cells) > 1 and all(map(_is_year_or_date, cells))


def _is_index_the_time(table: Table, name: str, others: Sequence[int]) -> bool:
    """A DataFrame's index can be the time. But it can also be the row numbers that a filter or a sort has left."""
    if nearest(name, [table.headers[k] for k in others], 0.7):
        return False
    if not table.may_number_rows(0):
        return True
    numbers = [int(cell or 0) for cell in table.cells(0)]
    is_rival = (
        table.is_unnamed(k) or _is_calendar(table, k) or _WORD_FOR_TIME.fullmatch(table.headers[k]) for k in others
    )
    return (numbers == sorted(numbers) or _is_calendar(table, 0)) and not any(is_rival)


def _find_time(table: Table, name: str, layout: TableLayout) -> None:
    others = [k for k in range(1, len(table.headers)) if k not in layout.value_columns]
    if not table.columns_called(name) and table.has_index and _is_index_the_time(table, name, others):
        layout.time_column = 0
        if table.may_number_rows(0):
            layout.n_unnamed += 1
            layout.guesses.append(
                f"no column is called {quoted(name)}, so the index, which begins with {table.first_row()[0]}, was "
                "taken for the time. If it is that and not row numbers, give it that name."
            )
        return
    try:
        layout.time_column = table.column(name)
    except InputError as error:
        is_offered = not table.columns_called(name) and table.is_unnamed(0) and not table.is_empty(0)
        offer = f' If the first column, which has no name, holds the times, write time = "{table.headers[0]}".'
        raise InputError(f"{error}{offer if is_offered else ''}") from None


def _find_named_labels(table: Table, wanted: Wanted, layout: TableLayout) -> list[int]:
    """Finds the indices that have a column of their name. Returns the numbers of the others."""
    left = [k for k in range(len(wanted.indices)) if k != layout.index_on_top]
    # A variable's name goes first. That of its index may serve another variable too.
    for choice in (0, -1):
        for k in list(left):
            name = wanted.indices[k].headers[choice]
            n_users = sum(name in index.headers for index in wanted.indices)
            found = table.columns_called(name)
            if len(found) > n_users:
                table.column(name)
            if free := [column for column in found if column not in layout.used_columns]:
                layout.label_columns[k] = free[0]
                left.remove(k)
    return left


def _columns_that_may_hold(
    table: Table, wanted: Wanted, index: Labels, layout: TableLayout, is_long: bool
) -> list[int]:
    of_indices = (h for other in wanted.indices for h in other.headers)
    names = {folded(name) for name in (wanted.time or "", *of_indices)} - {""}
    end = len(table.headers) if is_long else min(layout.value_columns)
    free = [k for k in range(end) if k not in layout.used_columns and folded(table.headers[k]) not in names]
    found = [k for k in free[:_MOST_SEARCHED] if _has_all_labels(table, k, index)]
    found = [k for k in found if not table.may_number_rows(k)] or found
    is_used_twice = sum(other.headers[-1] == index.headers[-1] for other in wanted.indices) > 1
    if not (is_long and index.is_numbered):
        # With none that has them all, the first is where a lacking label is missed.
        return found or ([] if is_long else [k for k in free[:2] if not table.is_filler(k)][:1] or free[:1])
    # Any column of a long table may hold small whole numbers, so those need a further sign.
    return [
        k
        for k in found
        if (table.has_index if table.may_number_rows(k) else is_used_twice or index.is_named_in(table.last_row()[k]))
    ]


def _find_labels(table: Table, wanted: Wanted, layout: TableLayout, is_long: bool) -> None:
    left = _find_named_labels(table, wanted, layout)
    indices = [wanted.indices[k] for k in left]
    choices = [_columns_that_may_hold(table, wanted, index, layout, is_long) for index in indices]
    ways = [columns for columns in itertools.product(*choices) if len(set(columns)) == len(columns)]
    if not ways:
        raise table.header_problem(
            f"no column is called {quoted(indices[0].name)}. They are {quoted(table.headers, 200)}."
        )
    # Two uses of one index have the same labels, so their columns count in the order of the declaration.
    if len({frozenset(zip((index.headers[-1] for index in indices), columns)) for columns in ways}) > 1:
        words = " or ".join(table.column_words(k) for k in dict.fromkeys(itertools.chain(*choices)))
        raise table.header_problem(f"{indices[0].name} could be in column {words}. Call its column {indices[0].name}.")
    for k, index, column in zip(left, indices, ways[0]):
        if not is_long and not _has_all_labels(table, column, index):
            positions = index.match(list(table.cells(column))).positions
            lacking = index.labels[np.setdiff1d(np.arange(len(index)), positions)[0]]
            raise InputError(
                f"{table.source} has no row for {index.name} {lacking} in column {table.column_words(column)}, and no "
                f"column is called {index.name}"
            )
        layout.label_columns[k] = column
        if index.is_named_in(table.last_row()[column]):
            continue
        layout.n_unnamed += 1
        is_matrix = layout.index_on_top is not None and len({other.headers[-1] for other in wanted.indices}) == 1
        if is_long and table.may_number_rows(column):
            layout.guesses.append(
                f"no column is called {index.name}, so the index was taken for it. If it is that and not row numbers, "
                "give it that name."
            )
        elif not is_matrix and not table.is_unnamed(column):
            layout.guesses.append(f"column {table.column_words(column)} was taken for {index.name}")


def _find_name_column(table: Table, wanted: Wanted, layout: TableLayout) -> None:
    """Finds the column, if there is one, that names the quantity of each row."""
    free = [k for k in range(min(layout.value_columns)) if k not in layout.used_columns and not table.is_filler(k)]
    for column in free if not is_data(wanted.quantity) else ():
        if folded(wanted.quantity) in (folded(cell.strip()) for cell in table.cells(column)):
            layout.name_column = column
            return
    has_other_labels = layout.time_column is not None or bool(layout.label_columns)
    if has_other_labels or (not free and len(table.lines) == 1 and wanted.indices):
        return
    names = [cell.strip() for cell in table.cells(free[0])] if free else []
    if len(table.lines) > 1 or wanted.is_quantity_given or not wanted.indices:
        rows = (
            f"Its rows are called {quoted(names, 200)}." if free else f"It has {len(table.lines)} rows without names."
        )
        raise InputError(f"{table.source} has no row or column called {quoted(wanted.quantity)}. {rows}")
    layout.name_column = free[0]
    layout.guesses.append(f"the row {quoted(names[0])} was taken for {wanted.quantity}")


def _long(table: Table, wanted: Wanted) -> TableLayout:
    layout = TableLayout(table.columns_called(wanted.quantity))
    if wanted.time is not None:
        _find_time(table, wanted.time, layout)
    _find_labels(table, wanted, layout, is_long=True)
    layout.value_columns = [table.column(wanted.quantity)]
    return layout


def _index_on_top(table: Table, wanted: Wanted, number: int) -> TableLayout:
    index = wanted.indices[number]
    headers = [
        "" if folded(header) == folded(wanted.time or "") or table.is_unnamed(k) else header
        for k, header in enumerate(table.headers)
    ]
    match = index.match(headers)
    counts = np.bincount(match.positions[match.positions >= 0], minlength=len(index))
    for k in np.flatnonzero(counts != 1)[:1]:
        problem = "twice" if counts[k] else f"nowhere, and no column is called {index.name}"
        raise table.header_problem(
            f"{index.name} {index.labels[k]} is in the header {problem}. The header is {quoted(table.headers, 200)}."
        )
    layout = TableLayout(np.argsort(match.positions, kind="stable")[-len(index) :].tolist(), number)
    if match.guessed_prefix:
        header = quoted(table.headers[layout.value_columns[0]])
        layout.guesses.append(f"column {header} was taken for {index.name} {index.labels[0]}, and so on")
    if wanted.time is not None:
        _find_time(table, wanted.time, layout)
    _find_labels(table, wanted, layout, is_long=False)
    _find_name_column(table, wanted, layout)
    return layout


def _time_on_top(table: Table, wanted: Wanted, columns: list[int]) -> TableLayout:
    layout = TableLayout(columns)
    _find_labels(table, wanted, layout, is_long=False)
    _find_name_column(table, wanted, layout)
    # Small numbers along the top may be anything, as the ages of a table whose column of years is misspelt.
    is_calendar = all(_is_year_or_date(time_in_header(table.headers[k])) for k in columns)
    if not is_calendar and layout.n_unnamed:
        table.column(wanted.time or "")
    if not is_calendar and not table.columns_called(wanted.time or ""):
        layout.guesses.append(f"no column is called {quoted(wanted.time)}, so the header was taken for the times")
    return layout


def _attempts(table: Table, wanted: Wanted) -> Iterator[TableLayout | InputError]:
    """Yields the outcome of each choice for the top that the header gives any sign of, the likeliest first."""
    on_top = [k for k, index in enumerate(wanted.indices) if index.match(table.headers).n_labels]
    on_top.sort(key=lambda k: (bool(table.columns_called(wanted.indices[k].name)), -k))
    times = [k for k, header in enumerate(table.headers) if is_data(time_in_header(header))]
    ways = [functools.partial(_index_on_top, number=k) for k in on_top]
    if wanted.time is not None and times:
        ways.append(functools.partial(_time_on_top, columns=times))
    if table.columns_called(wanted.quantity) or not ways:
        ways.insert(0, functools.partial(_long))
    for way in ways:
        try:
            yield way(table, wanted)
        except InputError as error:
            yield error


def find_layout(table: Table, wanted: Wanted) -> TableLayout:
    outcomes = list(_attempts(table, wanted))
    layouts = sorted((found for found in outcomes if isinstance(found, TableLayout)), key=lambda found: found.n_unnamed)
    if not layouts:
        raise next(found for found in outcomes if isinstance(found, InputError))
    best = layouts[0]
    for other in layouts[1:]:
        if other.n_unnamed == best.n_unnamed and best.index_on_top is not None and other.index_on_top is not None:
            first, second = (wanted.indices[found.index_on_top or 0] for found in (best, other))
            # A matrix over one index has the first use down its side, and was tried so first.
            if first.headers[-1] != second.headers[-1]:
                raise table.header_problem(
                    f"either {first.name} or {second.name} could run along the top, since the labels fit both. "
                    "Call the first column after the one that runs down it."
                )
    return best
