"""Finds the header and the cells under it, in a text file, a workbook or a DataFrame."""

import csv
import itertools
import os
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ..._errors import InputError, quoted
from ..text import read_text
from .frames import cell_text, columns_of, is_frame
from .header import CountKnown, find_header, is_data
from .spaces import split_by_spaces, words_of
from .table import JOINT, Table
from .values import is_number
from .workbook import is_workbook, read_sheet

_DELIMITERS = ",;\t| "
_ROWS_PER_BLOCK = 8192

# The header is sought in so many lines, in their first so many letters and cells.
_LINES_SEARCHED = 200
_LETTERS_SEARCHED = 100_000
_CELLS_SEARCHED = 1000

# A spreadsheet's errors, such as #N/A, begin no comment.
_COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)", re.I)

# A line's number, and its cells.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Source:
    """Where a table is: the path of a text file or a workbook, or a DataFrame."""

    place: Any
    sheet: str | None = None  # of a workbook


def _is_filled(cells: Sequence[str]) -> bool:
    return bool("".join(cells).strip())


def table_of_rows(name: str, identity: object, rows: Iterable[Row]) -> Table:
    """Returns the table whose header is the first of the rows."""
    rows = iter(rows)
    header_line, headers = next(rows)
    width = len(headers)
    table = Table(name, identity, [cell.strip() for cell in headers], header_line, array("q"), [[] for _ in headers])
    # pandas writes a row whose only value is missing as "".
    rows = ((line, cells) for line, cells in rows if _is_filled(cells) or (width == 1 and cells == [""]))
    while block := list(itertools.islice(rows, _ROWS_PER_BLOCK)):
        for line, cells in block:
            if len(cells) > width and _is_filled(cells[width:]):
                raise InputError(
                    f"{name}, line {line}, column {width + 1}: {len(cells)} cells under {width} headers. "
                    "With decimal commas, separate the cells by semicolons."
                )
            cells += [""] * (width - len(cells))
            table.lines.append(line)
        for blocks, column in zip(table.blocks, zip(*(cells for _, cells in block))):
            blocks.append(JOINT.join(column))
    if not table.lines:
        raise InputError(f"{name} has no rows under its header, on line {header_line}")
    return table


def _note_skipped(table: Table, above: Iterable[Row], comments: Iterable[Row]) -> None:
    """Notes the titles and comments that have a cell for each column, and so may be meant as rows."""
    width = max(sum(map(bool, table.headers)), 2)
    for line, cells in above:
        if sum(map(bool, cells)) >= width and (line == table.header_line - 1 or is_data(cells[0])):
            table.skipped[line] = "it is above the header"
    for line, cells in comments:
        is_like_a_row = len(cells) >= width and re.match(r"\s*#[^\s#]", cells[0]) and any(map(is_data, cells[1:]))
        if is_like_a_row and line > table.header_line:
            table.skipped[line] = "it begins with #, as a comment does"


def _numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    return enumerate((match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text)), 1)


def _split(line: str, delimiter: str) -> list[str]:
    line = line[:_LETTERS_SEARCHED].rstrip("\n")
    if delimiter == " ":
        return words_of(line)[:_CELLS_SEARCHED]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells[:_CELLS_SEARCHED]]


def _split_at(name: str, delimiter: str, lines: Iterable[tuple[int, str]]) -> Iterator[Row]:
    """Yields the rows, of which one may span several lines within quotation marks."""
    number = 0

    def texts() -> Iterator[str]:
        nonlocal number
        for number, text in lines:  # noqa: B007
            yield text

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            if cells and cells[-1].endswith("\n") and delimiter in cells[-1].partition("\n")[2]:
                raise InputError(f"{name}, line {number}, column {len(cells)}: a quotation mark is never closed")
            yield number, cells
    except csv.Error as error:
        raise InputError(f"{name}, line {number}: {error}") from None


def _with_header_for_row_names(rows: Iterator[Row], delimiter: str) -> Iterator[Row]:
    """Yields the rows, with an empty header over the row names of R's write.table.

    After a comma, a further cell may instead be half of a number.
    """
    line, headers = next(rows)
    first = list(itertools.islice((row for row in rows if _is_filled(row[1]) or row[1] == [""]), 1))
    cells = first[0][1] if first else []
    has_further_cell = len(cells) == len(headers) + 1 and bool(cells[-1].strip())
    may_be_half = delimiter == "," and not any("." in cell for cell in cells)
    has_row_names = has_further_cell and (cells[0] == "1" or not is_number(cells[0])) and not may_be_half
    return itertools.chain([(line, [""] * has_row_names + headers)], first, rows)


def _from_text(path: str, count_known: CountKnown) -> Table:
    text = read_text(path)
    searched = itertools.islice(_numbered_lines(text), _LINES_SEARCHED)
    head = [(number, line) for number, line in searched if line.strip(_DELIMITERS + "\n") and not _COMMENT.match(line)]
    if not head:
        raise InputError(f"{path} is empty" + (", but for comments" if "#" in text else ""))
    splits = {delimiter: [_split(line, delimiter) for _, line in head] for delimiter in _DELIMITERS}
    k, delimiter = find_header(splits, count_known)
    above = [(number, cells) for (number, _), cells in zip(head[:k], splits[delimiter])]
    if len(splits[delimiter][k]) == 1:
        delimiter = "\t"  # in a single column, a comma can only be part of a number
    comments: list[Row] = []

    def lines() -> Iterator[tuple[int, str]]:
        for number, line in itertools.islice(_numbered_lines(text), head[k][0] - 1, None):
            if "#" in line and _COMMENT.match(line):
                comments.append((number, _split(line, delimiter)))
            else:
                yield number, line

    if delimiter == " ":
        rows: Iterable[Row] = split_by_spaces(path, [(number, line) for number, line in lines() if line.strip()])
    else:
        rows = _with_header_for_row_names(_split_at(path, delimiter, lines()), delimiter)
    table = table_of_rows(path, os.path.realpath(os.path.expanduser(path)), rows)
    table.has_semicolons = delimiter == ";"
    _note_skipped(table, above, comments)
    return table


def _from_workbook(source: Source, count_known: CountKnown) -> Table:
    sheet = read_sheet(source.place, source.sheet)
    filled = [(line, cells) for line, cells in enumerate(sheet.rows, 1) if _is_filled(cells)]
    if not (rows := [row for row in filled if not _COMMENT.match(row[1][0])]):
        raise InputError(f"{sheet.place} is empty")
    k, _ = find_header({"": [cells[:_CELLS_SEARCHED] for _, cells in rows[:_LINES_SEARCHED]]}, count_known)
    line, headers = rows[k]
    headers = headers + [""] * (max(len(cells) for _, cells in rows[k:]) - len(headers))
    identity = os.path.realpath(os.path.expanduser(source.place)), sheet.place.rpartition(", sheet ")[2]
    table = table_of_rows(sheet.place, identity, [(line, headers), *rows[k + 1 :]])
    table.merged = sheet.merged
    _note_skipped(table, rows[:k], (row for row in filled if _COMMENT.match(row[1][0])))
    return table


def _from_frame(frame: Any) -> Table:
    try:
        columns = [[header, *map(cell_text, values)] for header, values in columns_of(frame)]
        rows = list(map(list, zip(*columns, strict=True)))
    except (TypeError, ValueError):
        raise InputError("a table needs columns that are lists of one length") from None
    if not rows:
        raise InputError("the DataFrame is empty")
    table = table_of_rows("the DataFrame", id(frame), enumerate(rows, 1))
    counts_rows = columns[0][1:] == list(map(str, range(len(rows) - 1)))
    table.has_index = hasattr(frame, "index") and not table.headers[0] and not counts_rows
    return table


def read_table(source: Source, count_known: CountKnown) -> Table:
    """Returns the table below its header, which is the line with the most cells that the caller knows."""
    if is_frame(source.place):
        return _from_frame(source.place)
    if is_workbook(source.place):
        return _from_workbook(source, count_known)
    table = _from_text(os.fspath(source.place), count_known)
    if source.sheet is not None:
        raise InputError(f"{source.place} is no workbook, so it has no sheet {quoted(source.sheet)}")
    return table
