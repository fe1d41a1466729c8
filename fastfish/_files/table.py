"""Reads tables as spreadsheets, R and pandas keep them. What is ambiguous is refused, not guessed."""

import csv
import itertools
import os
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, quoted, warn
from .cells import frame_as_csv, is_frame
from .text import NUMBER, read_text
from .units_row import are_usual_units, is_units_row
from .workbook import is_workbook, sheet_as_csv

_DELIMITERS = ",;\t| "
_LINES_SEARCHED_FOR_HEADER = 200
_ROWS_PER_BLOCK = 8192

# Cells are kept joined by this, a block at a time: a million rows of separate strings would fill memory.
_JOINT = "\x00"
_NOT_IN_A_NUMBER = re.compile(r"[^-+0-9.eE \x00]")
_COULD_BE_THOUSANDS = r"\s*[-+]?[1-9][0-9]{{0,2}}[{}][0-9]{{3}}\s*"
_TOTAL = re.compile(r"(grand |sub)?(totals?|totale?s?|totaal|sum|summe|somme|suma|gesamt(ergebnis)?)\W*", re.I)


def names_a_total(cell: object) -> bool:
    return bool(_TOTAL.fullmatch(str(cell).strip()))


@dataclass
class Table:
    source: str
    delimiter: str
    headers: list[str]
    header_line: int
    lines: array  # type: ignore[type-arg]
    blocks: list[list[str]]  # by column

    def cells(self, column: int) -> Iterator[str]:
        return itertools.chain.from_iterable(block.split(_JOINT) for block in self.blocks[column])

    def last_row(self) -> list[str]:
        return [blocks[-1].rpartition(_JOINT)[2] for blocks in self.blocks]

    def without_last_row(self) -> "Table":
        def shortened(blocks: list[str]) -> list[str]:
            rest, joint, _ = blocks[-1].rpartition(_JOINT)
            return [*blocks[:-1], rest] if joint else blocks[:-1]

        return replace(self, lines=self.lines[:-1], blocks=list(map(shortened, self.blocks)))

    def without_units_row(self, numeric: Sequence[int]) -> "Table":
        """Leaves out a first row that has units where these columns should have numbers."""
        first = [next(self.cells(column)) for column in numeric]
        if len(self.lines) < 2 or not is_units_row(first):
            return self
        if not are_usual_units(first):
            warn(f"{self.source}, line {self.lines[0]}: {quoted(first)} was taken for a row of units, and left out")
        blocks = [[column[0].partition(_JOINT)[2], *column[1:]] for column in self.blocks]
        return replace(self, lines=self.lines[1:], blocks=blocks)

    def rows(self, chosen: Sequence[int]) -> "Table":
        columns = (list(self.cells(column)) for column in range(len(self.headers)))
        blocks = [[_JOINT.join(cells[row] for row in chosen)] for cells in columns]
        return replace(self, lines=array("q", (self.lines[row] for row in chosen)), blocks=blocks)

    def problem(self, row: int, column: int, text: str) -> InputError:
        return InputError(
            f"{self.source}, line {self.lines[row]}, column {column + 1} ({self.headers[column]}): {text}"
        )

    def _first_with(self, mark: str, columns: list[int], plainly_decimal: bool = False) -> tuple[int, int, str] | None:
        thousands = re.compile(_COULD_BE_THOUSANDS.format(mark))
        for column in columns:
            if any(mark in block for block in self.blocks[column]):
                for row, cell in enumerate(self.cells(column)):
                    if mark in cell and not (plainly_decimal and thousands.fullmatch(cell)):
                        return row, column, cell
        return None

    def _decimal_mark(self, columns: list[int]) -> str:
        comma, point = self._first_with(",", columns), self._first_with(".", columns)
        if comma and point:
            row, column, cell = max(comma, point)
            raise self.problem(
                row,
                column,
                f"{quoted(cell)}: the numbers mix commas and points. Use one decimal mark and no thousands separators.",
            )
        # Semicolons go with decimal commas, and other delimiters with points. Anything else needs proof.
        mark, sample = (",", comma) if comma else (".", point)
        if sample and (mark == ",") != (self.delimiter == ";") and not self._first_with(mark, columns, True):
            row, column, cell = sample
            raise self.problem(
                row,
                column,
                f"{quoted(cell)} is ambiguous: {mark!r} may mark decimals or thousands. "
                "Save the table with commas between cells and points in numbers.",
            )
        return mark

    def _parse(self, column: int, mark: str) -> Array:
        parts: list[Array] = []
        for block in self.blocks[column]:
            plain = block.replace(mark, ".").replace("−", "-").replace("\xa0", " ").replace("\t", " ")
            try:
                if _NOT_IN_A_NUMBER.search(plain):
                    raise ValueError
                parts.append(np.array(list(map(float, plain.split(_JOINT)))))
            except ValueError:
                cells = plain.split(_JOINT)
                k = next(k for k, cell in enumerate(cells) if not NUMBER.fullmatch(cell.strip(" ")))
                cell = block.split(_JOINT)[k].strip()
                text = f"{quoted(cell)} is not a plain number" if cell else "the cell is empty"
                raise self.problem(sum(map(len, parts)) + k, column, text) from None
        return np.concatenate(parts)

    def numbers(self, columns: list[int]) -> list[Array]:
        mark = self._decimal_mark(columns)
        return [self._parse(column, mark) for column in columns]

    def labels(self, column: int) -> Array:
        """Returns a column as numbers if nothing is lost that way; and otherwise, as for 007, as text."""
        if not any(re.search(r"(^|\x00)\s*(\+|0[0-9]|[0-9]{16}|[0-9]+[eE][0-9])", b) for b in self.blocks[column]):
            try:
                return self.numbers([column])[0]
            except InputError:
                pass
        return np.array([cell.strip() for cell in self.cells(column)], dtype=object)

    def is_filler(self, column: int) -> bool:
        """Returns whether a column has no name, and is empty or holds the row numbers of pandas or R."""
        unnamed = not self.headers[column] or re.fullmatch(r"Unnamed: \d+|\.\.\.1", self.headers[column])
        return bool(unnamed) and not any(re.search(r"[^\s0-9\x00]", block) for block in self.blocks[column])


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _split(line: str, delimiter: str) -> list[str]:
    line = line[:100_000].strip("\n " if delimiter == " " else "\n")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _find_header(head: list[str], is_known: Callable[[str], bool], delimiters: str) -> tuple[int, str]:
    """Returns the line and the delimiter that give the most known names, above the first line of numbers."""
    best, seen = (-1, -1, 0), False
    for k, line in enumerate(head):
        if line.lstrip().startswith("#") or not line.strip(_DELIMITERS + "\n"):
            continue
        for rank, delimiter in enumerate(delimiters):
            cells = _split(line, delimiter)[:1000]
            known = sum(map(is_known, cells))
            # Words of a title are also separated by spaces.
            if delimiter == " " and (len(cells) - known > known or any(d in line for d in _DELIMITERS[:-1])):
                continue
            if known:
                best, seen = max(best, (known, k, -rank)), True
            elif best[0] < 0 and not seen and delimiter in line:
                best = (0, k, -rank)
        holds_numbers_alone = re.search(r"[0-9]", line) and not re.search(r"[^\W\deE]", line)
        if seen and best[1] < k and holds_numbers_alone:
            break
    if best[0] < 0:
        return next((k for k, line in enumerate(head) if line.strip()), 0), ","
    return best[1], delimiters[-best[2]]


@dataclass(frozen=True)
class Source:
    """Where a table is: the path of a text file or a workbook, or a DataFrame."""

    place: Any
    sheet: str | None = None  # of a workbook
    index_name: str = ""  # for a DataFrame whose index has none


def _text_of(source: Source) -> tuple[str, str, str]:
    """Returns the source's name for messages, its text, and the delimiters that this may have."""
    place = source.place
    if is_frame(place):
        try:
            return "the DataFrame", frame_as_csv(place, source.index_name), ","
        except (TypeError, ValueError) as error:
            raise InputError(f"a table needs columns of one length: {error}") from None
    if is_workbook(place):
        return *sheet_as_csv(place, source.sheet), ","
    text = read_text(place)
    if source.sheet is not None:
        raise InputError(f"{place} is no workbook, so it has no sheet {quoted(source.sheet)}")
    return os.fspath(place), text, _DELIMITERS


def read_table(source: Source, is_known: Callable[[str], bool]) -> Table:
    """Returns the table below its header, which is found by the names for which `is_known` is true."""
    path, text, delimiters = _text_of(source)
    head = list(itertools.islice(_lines(text), _LINES_SEARCHED_FOR_HEADER))
    if not text.strip():
        raise InputError(f"{path} is empty")
    start, delimiter = _find_header(head, is_known, delimiters)
    if delimiter not in head[start] and delimiter == ",":
        delimiter = "\t"  # in a single column, a comma can only be part of a number
    rest = itertools.islice(_lines(text), start, None)
    stripped = (line.strip() + "\n" for line in rest) if delimiter == " " else rest
    reader = csv.reader(stripped, delimiter=delimiter, skipinitialspace=True, strict=delimiter == " ")
    try:
        table = Table(path, delimiter, [cell.strip() for cell in next(reader)], start + 1, array("q"), [])
        _fill(table, ((start + reader.line_num, row) for row in reader))
    except csv.Error as error:
        raise InputError(f"{path}, line {start + reader.line_num}: {error}") from None
    if not table.lines:
        raise InputError(f"{path} has no rows under its header, on line {start + 1}")
    return table


def _fill(table: Table, rows: Iterator[tuple[int, list[str]]]) -> None:
    block: list[list[str]] = []
    gap = 0

    def store() -> None:
        table.blocks = table.blocks or [[] for _ in table.headers]
        for blocks, cells in zip(table.blocks, zip(*block)):
            blocks.append(_JOINT.join(cells))
        block.clear()

    for line, row in rows:
        width = len(table.headers)
        if not "".join(row).strip():
            gap = gap or (line if width == 1 and row == [""] else 0)  # pandas writes a missing value as ""
            continue
        # In a single column, #N/A is a value and no comment.
        starts_as_comment = row[0].startswith("#") and (width > 1 or row[0][1:2] in "# ")
        if starts_as_comment and not "".join(row[1:]).strip():
            continue
        if not table.lines and len(row) == width + 1 and _has_row_names(table, row):
            table.headers.insert(0, "")
            width += 1
        if len(row) > width and "".join(row[width:]).strip():
            raise InputError(
                f"{table.source}, line {line}, column {width + 1}: {len(row)} cells under {width} headers. "
                "With decimal commas, separate the cells by semicolons."
            )
        if "\n" in row[-1] and table.delimiter in row[-1].partition("\n")[2] and row[-1].endswith("\n"):
            raise InputError(f"{table.source}, line {line}, column {len(row)}: a quotation mark is never closed")
        block.append(row if len(row) == width else (row + [""] * width)[:width])
        table.lines.append(line)
        if len(block) == _ROWS_PER_BLOCK:
            store()
    if gap:
        raise InputError(f"{table.source}, line {gap}, column 1: the cell is empty")
    store()


def _has_row_names(table: Table, row: list[str]) -> bool:
    """Returns whether the first cell is a row name, to which R's write.table gives no header.

    After a comma, an extra cell may instead be half of a number.
    """
    if not row[-1].strip() or row[0] != "1" and NUMBER.fullmatch(row[0].replace(",", ".")):
        return False
    return table.delimiter != "," or any("." in cell for cell in row)
