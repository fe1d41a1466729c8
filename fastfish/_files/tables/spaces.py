"""Splits lines whose cells are parted by spaces. There, only the alignment tells which cell is empty."""

import re
from collections.abc import Sequence

from ..._errors import InputError
from .values import is_number

_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|\S+')

Span = tuple[int, int]


def words_of(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [match[0] if match[1] is None else match[1].replace('""', '"') for match in _WORD.finditer(line)]


def _spans(line: str) -> list[Span]:
    return [match.span() for match in _WORD.finditer(line)]


def _is_row_name(word: str) -> bool:
    """Returns whether a further word at the start of a row may be its name, and not the thousands of 1 200."""
    return word in ("0", "1") or not is_number(word)


class _Alignment:
    """Where the columns are, as the header and the full rows show it."""

    def __init__(self, header: str, full_rows: Sequence[str], width: int) -> None:
        self._width = width
        spans: list[set[Span]] = [set() for _ in range(width)]
        for line in (header, *full_rows):
            for of_line, span in zip(reversed(spans), reversed(_spans(line))):
                of_line.add(span)
        self._margin = _spans(header)[0][0]  # row names stand to the left of it
        self._starts = [{start for start, _ in of_line} for of_line in spans]
        self._ends = [{end for _, end in of_line} for of_line in spans]
        self._separators = {space for line in (header, *full_rows) for space in re.findall(r"\s+", line.rstrip())}

    def _column_of(self, span: Span) -> int | None:
        if span[1] < self._margin and not self._starts[0]:
            return 0
        edges = enumerate(zip(self._starts, self._ends))
        found = [k for k, (starts, ends) in edges if starts == {span[0]} or ends == {span[1]}]
        return found[0] if len(found) == 1 else None

    def cells(self, line: str) -> list[str] | None:
        """Returns the cells of a row that has too few words, or None if their places are in doubt."""
        columns = list(map(self._column_of, _spans(line)))
        is_aligned = all(len(starts) <= 1 or len(ends) <= 1 for starts, ends in zip(self._starts, self._ends))
        if not is_aligned or None in columns or len(set(columns)) < len(columns):
            return None
        by_column = dict(zip(columns, words_of(line)))
        cells = [by_column.get(k, "") for k in range(self._width)]
        if len(self._separators) > 1:
            return cells
        # With the same spaces between all cells, the columns may line up by chance.
        (separator,) = self._separators
        parts = line.rstrip("\n").split(separator)
        is_joined = len(parts) == self._width and all(part == part.strip() for part in parts)
        is_padded = separator != " " or "  " in line
        return cells if (parts == cells if is_joined else is_padded) else None


def _with_gaps(lines: Sequence[str], rows: list[list[str]]) -> list[list[str] | None]:
    """Returns each row with a cell for each header, or None in its place if that cannot be told."""
    width = len(rows[0])
    if all(len(row) >= width for row in rows):
        return list(rows)
    alignment = _Alignment(lines[0], [line for line, row in zip(lines[1:], rows[1:]) if len(row) == width], width)
    return [row if len(row) >= width else alignment.cells(line) for line, row in zip(lines, rows)]


def split_by_spaces(source: str, numbered_lines: Sequence[tuple[int, str]]) -> list[tuple[int, list[str]]]:
    """Returns the cells of the header, which is the first of the lines, and of each row.

    R and pandas print row names without a header, and leave the space above them empty.
    """
    numbers, lines = zip(*numbered_lines)
    header, *rows = map(words_of, lines)
    widest = max(range(len(rows)), key=lambda k: len(rows[k]), default=0)
    margin = _spans(lines[0])[0][0]
    is_indented = bool(margin and rows) and all(len(line) - len(line.lstrip()) < margin - 1 for line in lines[1:])
    has_further_word = bool(rows) and len(rows[widest]) == len(header) + 1
    has_row_names = has_further_word and (is_indented or _is_row_name(lines[widest + 1].split()[0]))
    found = _with_gaps(lines, [["", *header], *rows]) if has_row_names or is_indented else [None]
    if None in found and not has_row_names:
        found = _with_gaps(lines, [header, *rows])
    for number, row in ((number, row) for number, row, cells in zip(numbers[1:], rows, found[1:]) if cells is None):
        raise InputError(
            f"{source}, line {number}: {len(row) - has_row_names} cells under {len(header)} headers, and the spaces do "
            "not show which is empty. Write NA for a missing value, and begin a note with #."
        )
    return [(number, cells) for number, cells in zip(numbers, found) if cells]
