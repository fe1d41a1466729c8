"""Turns the cells of a table into numbers."""

import re
from collections.abc import Sequence

import numpy as np

from fastfish_kernels import Array

from ..._errors import InputError, quoted, warn
from ..text import NUMBER
from .table import JOINT, Table

_MISSING = {"", "na", "n/a", "nan", "#n/a", "-", ".", "null", "none", "<na>", "nat"}
_TRUTHS = {"false": 0.0, "true": 1.0}

_NOT_IN_A_NUMBER = re.compile(r"[^-+0-9.eE \x00]")
_COULD_BE_THOUSANDS = r"\s*[-+]?[1-9][0-9]{{0,2}}[{}][0-9]{{3}}\s*"

# Other programs write these for a missing value, as they do -1.
_MISSING_CODE = re.compile(r"-(9+(\.9+)?|88+)")


def is_blank(cell: str) -> bool:
    """Returns whether a cell is empty, or says that its value is missing."""
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    """Returns whether it is one with either decimal mark, or TRUE or FALSE."""
    plain = cell.strip().replace(",", ".").replace("−", "-")
    return bool(NUMBER.fullmatch(plain)) or plain.lower() in _TRUTHS


def _first_with(table: Table, mark: str, columns: Sequence[int], plainly_decimal: bool) -> tuple[int, int, str] | None:
    thousands = re.compile(_COULD_BE_THOUSANDS.format(mark))
    for column in columns:
        if any(mark in block for block in table.blocks[column]):
            for row, cell in enumerate(table.cells(column)):
                if mark in cell and not is_blank(cell) and not (plainly_decimal and thousands.fullmatch(cell)):
                    return row, column, cell
    return None


def _decimal_mark(table: Table, columns: Sequence[int]) -> str:
    comma, point = (_first_with(table, mark, columns, plainly_decimal=False) for mark in ",.")
    if comma and point:
        row, column, cell = max(comma, point)
        advice = "Use one decimal mark and no thousands separators."
        raise table.problem(row, column, f"{quoted(cell)}: the numbers mix commas and points. {advice}")
    # Semicolons go with decimal commas, and other delimiters with points. Anything else needs proof.
    mark, sample = (",", comma) if comma else (".", point)
    if sample and (mark == ",") != table.has_semicolons and not _first_with(table, mark, columns, plainly_decimal=True):
        row, column, cell = sample
        raise table.problem(
            row,
            column,
            f"{quoted(cell)} is ambiguous: {mark!r} may mark decimals or thousands. "
            "Save the table with commas between cells and points in numbers.",
        )
    return mark


def _column(table: Table, column: int, mark: str, may_be_blank: bool) -> Array:
    numbers: list[Array] = []

    def one_by_one(cells: list[str], plain_cells: list[str]) -> list[float]:
        found = []
        for row, (cell, plain) in enumerate(zip(cells, map(str.strip, plain_cells)), sum(map(len, numbers))):
            if NUMBER.fullmatch(plain):
                found.append(float(plain))
            elif plain.lower() in _TRUTHS or (may_be_blank and is_blank(cell)):
                found.append(_TRUTHS.get(plain.lower(), np.nan))
            else:
                text = f"{quoted(cell.strip())} is not a plain number" if plain else "the cell is empty"
                raise table.problem(row, column, text)
        return found

    for block in table.blocks[column]:
        plain = block.replace(mark, ".").replace("−", "-")
        try:
            if _NOT_IN_A_NUMBER.search(plain):
                raise ValueError
            numbers.append(np.array(list(map(float, plain.split(JOINT)))))
        except ValueError:
            numbers.append(np.array(one_by_one(block.split(JOINT), plain.split(JOINT))))
    found = np.concatenate(numbers)
    if np.isinf(found).any():
        raise table.problem(int(np.isinf(found).argmax()), column, "the number is too large; it must be finite")
    return found


def numbers_in(table: Table, columns: Sequence[int], may_be_blank: bool = False, beside: Sequence[int] = ()) -> Array:
    """Returns the numbers by column and row, with NaN for a blank. Columns `beside` them share their decimal mark."""
    mark = _decimal_mark(table, [*beside, *columns])
    return np.array([_column(table, column, mark, may_be_blank) for column in columns])


def _warn_of_missing_codes(table: Table, columns: Sequence[int], numbers: Array) -> None:
    negative = np.unique(numbers[numbers < 0])
    # Beside a 0 or a 1, -1 is more likely one of a few levels.
    codes = negative if np.isin(numbers, (0, 1)).any() else negative[negative != -1]
    if len(negative) and (numbers >= 0).any() and all(_MISSING_CODE.fullmatch(f"{code:.15g}") for code in codes):
        row, column = np.argwhere(numbers.T < 0)[0]
        more = f", as are {count - 1} more" if (count := int((numbers < 0).sum())) > 1 else ""
        text = f"{numbers[column, row]:g} is read as a number{more}, though no other value is negative."
        warn(str(table.problem(row, columns[column], f"{text} If it stands for a missing value, empty the cell.")))


def values_in(table: Table, columns: Sequence[int], may_be_blank: bool = False, beside: Sequence[int] = ()) -> Array:
    """Returns what `numbers_in` does, for the columns of one quantity. Unlike a time, such a cell is not shared."""
    rows = {line: row for row, line in enumerate(table.lines)} if table.merged else {}
    for line, column in sorted(cell for cell in table.merged if cell[0] in rows and cell[1] in columns):
        text = "the cell is merged with others, so it may hold the value of each or their total. Unmerge them."
        raise table.problem(rows[line], column, text)
    numbers = numbers_in(table, columns, may_be_blank, beside)
    _warn_of_missing_codes(table, columns, numbers)
    return numbers


def numbers_or_text(table: Table, column: int) -> Array:
    """Returns a column as numbers if nothing is lost that way; and otherwise, as for 007, as text."""
    is_lossy = re.compile(r"(^|\x00)\s*(\+|0[0-9]|[0-9]{16}|[0-9]+[eE][0-9]|[tTfF])")
    if not any(map(is_lossy.search, table.blocks[column])):
        try:
            return numbers_in(table, [column])[0]
        except InputError:
            pass
    return np.array([cell.strip() for cell in table.cells(column)], dtype=object)
