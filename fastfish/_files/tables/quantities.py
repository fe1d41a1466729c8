"""Reads one quantity from a table: its values by index, its series, or its observations."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array

from ..._errors import InputError, first_few, folded, quoted, warn
from .cells import Source, read_table
from .dates import decimal_years, is_date
from .frames import is_frame
from .header import is_data
from .labels import Labels, time_in_header
from .layout import Wanted, find_layout
from .lowestoft import read_lowestoft
from .margins import names_a_total, without_units_row
from .table import Table
from .unused import Unused
from .values import is_blank, numbers_in, values_in

# No file of the most rows that are allowed needs more for each.
_BYTES_IN_A_ROW = 2000

# A warning that gives times for each element names so many elements.
_MOST_ELEMENTS_NAMED = 4


@dataclass(frozen=True)
class Timed:
    """The cells of one element. A value is NaN where its cell is blank."""

    times: Array
    values: Array
    lines: Array

    def take(self, chosen: Array | slice) -> "Timed":
        return Timed(self.times[chosen], self.values[chosen], self.lines[chosen])


def _table(source: Source, wanted: Wanted, most_rows: int, what: str) -> Table:
    path = source.place
    if not is_frame(path) and os.path.isfile(path) and os.path.getsize(path) > most_rows * _BYTES_IN_A_ROW:
        raise InputError(f"{path} is too large for {what}; the limit is {most_rows:,} rows")
    table = read_lowestoft(source, wanted) or read_table(source, wanted.count_known)
    if len(table.lines) > most_rows:
        raise InputError(f"{table.source} has {len(table.lines):,} rows; the limit for {what} is {most_rows:,}")
    return table


def _element_words(indices: Sequence[Labels], element: int) -> str:
    positions = np.unravel_index(element, [len(index) for index in indices])
    return ", ".join(f"{index.name} {index.labels[k]}" for index, k in zip(indices, positions))


class TabledQuantity:
    """A quantity in its table. Arrays by cell are by value column and row."""

    def __init__(self, source: Source, wanted: Wanted, most_rows: int, what: str) -> None:
        self._wanted = wanted
        self._table = _table(source, wanted, most_rows, what)
        self._layout = layout = find_layout(self._table, wanted)
        self._guesses = list(layout.guesses)
        self._left_out = dict[int, str]()
        self._time_columns = [] if layout.time_column is None else [layout.time_column]
        self._shape = [len(index) for index in wanted.indices]
        self._keep_own_rows()
        self._elements = self._elements_of_cells()

    def _positions(self) -> dict[int, Array]:
        """Returns, for each index that has a column, the position of each row's label, or -1."""
        columns = self._layout.label_columns.items()
        return {k: self._wanted.indices[k].match(list(self._table.cells(column))).positions for k, column in columns}

    def _reasons_to_leave_out(self) -> Iterator[tuple[int, str]]:
        table, layout = self._table, self._layout
        if layout.name_column is not None:
            names = [cell.strip() for cell in table.cells(layout.name_column)]
            matching = [name for name in names if name == self._wanted.quantity]
            matching = matching or [name for name in names if folded(name) == folded(self._wanted.quantity)] or names
            unused = ((row, name) for row, name in enumerate(names) if name != matching[0])
            yield from ((row, f"the row {quoted(name)} is not used") for row, name in unused)
        for k, positions in self._positions().items():
            cells = list(table.cells(layout.label_columns[k]))
            for row in np.flatnonzero(positions < 0).tolist():
                is_total = names_a_total(cells[row])
                fault = "this row is a total" if is_total else f"{quoted(cells[row].strip())} is no label of the model"
                yield (row, fault)
        for column in self._time_columns:
            if not any(map(str.isdigit, table.last_row()[column])) and any(map(names_a_total, table.last_row())):
                yield len(table.lines) - 1, "this row is a total"
            # A first row that is blank here may have units in other columns, and needs no word.
            for row, (time, *values) in enumerate(zip(*map(table.cells, [column, *layout.value_columns]))):
                if not is_data(time) and all(map(is_blank, values)):
                    yield row, "" if is_blank(time) and not row else "it has no time and no value"

    def _keep_own_rows(self) -> None:
        is_labelled = [positions[0] >= 0 for positions in self._positions().values()]
        if not (is_labelled and all(is_labelled)) and self._layout.name_column is None:
            self._table = without_units_row(self._table, [*self._time_columns, *self._layout.value_columns])
        table = self._table
        reasons = list(self._reasons_to_leave_out())
        for row, reason in reasons:
            self._left_out.setdefault(table.lines[row], reason)
        if not (kept := sorted(set(range(len(table.lines))) - dict(reasons).keys())):
            raise self._lacking(self._wanted.quantity)
        self._table = table.rows(kept) if self._left_out else table

    def _lacking(self, words: str) -> InputError:
        first = min(self._left_out, default=0)
        about = f"; line {first}: {self._left_out[first]}" if first else ""
        return InputError(f"{self._table.source} has no row for {words}{about}")

    def _elements_of_cells(self) -> Array:
        layout, indices = self._layout, self._wanted.indices
        of_cells = len(layout.value_columns), len(self._table.lines)
        positions = self._positions()
        for k, column in layout.label_columns.items():
            match = indices[k].match(cells := list(self._table.cells(column)))
            if match.guessed_prefix and not self._table.columns_called(indices[k].name):
                label = indices[k].labels[match.positions[0]]
                self._guesses.append(f"{quoted(cells[0].strip())} was taken for {indices[k].name} {label}, and so on")
        if layout.index_on_top is not None:
            positions[layout.index_on_top] = np.arange(of_cells[0])[:, None]
        elements = np.zeros(of_cells, np.int64)
        for k, size in enumerate(self._shape):
            elements = elements * size + positions[k]
        for lacking in np.setdiff1d(np.arange(math.prod(self._shape)), elements)[:1]:
            raise self._lacking(_element_words(indices, lacking))
        return elements

    def _refuse_repeats(self, times: Array) -> None:
        """Refuses two cells of the same element and time."""
        order = np.lexsort((times.ravel(), self._elements.ravel()))
        is_same = (np.diff(self._elements.ravel()[order]) == 0) & (np.diff(times.ravel()[order]) == 0)
        for first in np.flatnonzero(is_same)[:1]:
            (_, column), (earlier, row) = np.unravel_index(order[first : first + 2], times.shape)
            if earlier == row:
                raise self._table.header_problem(f"the time {times[column, row]:g} is in the header twice")
            if self._time_columns:
                text, at = f"the time {times[column, row]:g} is repeated", self._time_columns[0]
            else:
                text = f"{_element_words(self._wanted.indices, self._elements[column, row])} is there twice"
                at = max(self._layout.label_columns.values(), default=0)
            raise self._table.problem(row, at, f"{text.strip()}; it is also on line {self._table.lines[earlier]}")

    def _times_of_cells(self, time_unit: str) -> Array:
        table, columns = self._table, self._layout.value_columns
        if not self._time_columns:
            cells = [time_in_header(table.headers[k]) for k in columns]
            if is_date(cells[0]):
                times = decimal_years(cells, time_unit, lambda _, text: table.header_problem(text))[:, None]
            else:
                times = numbers_in(table.header_as_row(time_in_header), columns)
        elif is_date(table.first_row()[column := self._time_columns[0]]):
            times = decimal_years(list(table.cells(column)), time_unit, lambda k, text: table.problem(k, column, text))
        else:
            times = numbers_in(table, [column], beside=columns)
        return np.broadcast_to(times, self._elements.shape)

    def _timed(self, times: Array) -> list[Timed]:
        table, columns = self._table, self._layout.value_columns
        numeric = [column for column in self._time_columns if not is_date(table.first_row()[column])]
        values = values_in(table, columns, may_be_blank=True, beside=numeric)
        if np.isnan(values).all():
            raise table.problem(0, columns[0], "the column is empty" if self._time_columns else "the row is empty")
        order = np.argsort(self._elements.ravel(), kind="stable")
        cells = Timed(times.ravel(), values.ravel(), np.tile(table.lines, len(columns)))
        by_element = np.split(order, np.flatnonzero(np.diff(self._elements.ravel()[order])) + 1)
        return [cells.take(rows_of_element) for rows_of_element in by_element]

    def _report(self, unused: Unused, telling: set[int] | None = None) -> None:
        for guess in self._guesses:
            warn(f"{self._table.source}: {guess}")
        unused.note(self._table, self._layout.used_columns, self._left_out, telling)

    def _name(self, element: int) -> str:
        return _element_words(self._wanted.indices, element) or quoted(self._wanted.quantity)

    def by_index(self, unused: Unused) -> Array:
        """Returns an array with an axis for each index."""
        self._refuse_repeats(np.zeros(self._elements.shape))
        values = np.empty(math.prod(self._shape))
        values[self._elements] = values_in(self._table, self._layout.value_columns)
        self._report(unused)
        return values.reshape(self._shape)

    def _warn_of_missing_rows(self, found: Sequence[Timed]) -> None:
        """A long table often leaves out its zeros, and a series would bridge them."""
        all_times = np.unique(np.concatenate([of_element.times for of_element in found]))
        short = [k for k, of_element in enumerate(found) if len(of_element.times) < len(all_times)]
        words = [""] * len(short)
        for place, k in enumerate(short[:_MOST_ELEMENTS_NAMED]):
            times = [f"{time:g}" for time in np.setdiff1d(all_times, found[k].times)]
            words[place] = f"{self._name(k)} at {first_few(times)}"
        if short:
            named = first_few(words, _MOST_ELEMENTS_NAMED, "; ")
            warn(
                f"{self._table.source} has no rows for {named}. The series goes on there from its other rows, and is "
                "not zero. If nothing was caught, add rows with 0."
            )

    def series(self, time_unit: str, unused: Unused) -> list[Timed]:
        """Returns each element in the order of time, without the blanks before its first value and after its last."""
        self._refuse_repeats(times := self._times_of_cells(time_unit))
        whole = [of_element.take(np.argsort(of_element.times)) for of_element in self._timed(times)]
        self._warn_of_missing_rows(whole)
        found, notes = [], []
        for k, of_element in enumerate(whole):
            known = np.flatnonzero(np.isfinite(of_element.values))
            # An element with fewer than two values keeps its blanks, which tell how long a row lasts.
            found.append(of_element.take(slice(known[0], known[-1] + 1)) if len(known) > 1 else of_element)
            if len(known) > 0 and known[-1] - known[0] + 1 < len(of_element.times):
                line = of_element.lines[0 if known[0] else known[-1] + 1]
                span = f"from {of_element.times[known[0]]:g} to {of_element.times[known[-1]]:g}"
                notes.append(f"line {line}: {self._name(k)} is empty, so its rows run only {span}")
        if notes:
            warn(f"{self._table.source}, {first_few(notes, _MOST_ELEMENTS_NAMED, '; ')}")
        self._report(unused)
        return found

    def _columns_that_tell_repeats_apart(self, times: Array) -> set[int]:
        rows = list(zip(self._elements[0].tolist(), times[0].tolist()))
        if (n_distinct := len(set(rows))) == len(rows):
            return set()
        others = set(range(len(self._table.headers))) - self._layout.used_columns
        return {k for k in others if len(set(zip(rows, map(str.strip, self._table.cells(k))))) > n_distinct}

    def observations(self, time_unit: str, unused: Unused) -> list[Timed]:
        """Returns each element's cells that have a value, or one blank if it has none. A time may be repeated."""
        whole = self._timed(times := self._times_of_cells(time_unit))
        is_seen = [np.isfinite(of_element.values) for of_element in whole]
        if never := [self._name(k) for k, seen in enumerate(is_seen) if not seen.any()]:
            warn(f"{self._table.source} has no value for {first_few(never, joint='; ')}, so that is not fitted")
        self._report(unused, self._columns_that_tell_repeats_apart(times))
        return [of_element.take(seen if seen.any() else slice(1)) for of_element, seen in zip(whole, is_seen)]
