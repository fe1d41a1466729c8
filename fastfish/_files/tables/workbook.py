"""Reads one sheet of an Excel workbook, with openpyxl."""

import contextlib
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._errors import InputError, quoted, unknown
from .frames import cell_text

# This limits the size of a workbook once it is unpacked.
_MOST_BYTES = 400_000_000

# This limits the cells of one sheet.
_MOST_CELLS = 10_000_000

# openpyxl tells of neither of these when it reads a sheet row by row.
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)["']""")
_MERGED_RANGE = re.compile(rb"""mergeCell\s[^>]*?ref\s*=\s*["']([A-Z]+\d+:[A-Z]+\d+)["']""")


@dataclass(frozen=True)
class Sheet:
    place: str  # in words
    rows: list[list[str]]  # each without its empty end
    merged: set[tuple[int, int]]  # the line and the column of each cell that is merged with others


def is_workbook(path: str | os.PathLike[str]) -> bool:
    """Returns whether the file is an .xlsx workbook, whatever its name."""
    with (
        contextlib.suppress(OSError, ValueError, zipfile.BadZipFile),
        zipfile.ZipFile(Path(path).expanduser()) as archive,
    ):
        return "xl/workbook.xml" in archive.namelist()
    return False


def _rows(sheet: Any, values_only: bool = True) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs record a wrong size
    return sheet.iter_rows(values_only=values_only)


def _chosen_sheet(book: Any, path: str | os.PathLike[str], sheet: str | None) -> str:
    names = [page.title for page in book.worksheets]
    if sheet is not None:
        found = [name for name in names if name == sheet] or [name for name in names if name.lower() == sheet.lower()]
        if not found:
            raise InputError(f"{path}: {unknown('sheet', sheet, names)}")
        return found[0]
    shown = (page for page in book.worksheets if page.sheet_state == "visible")
    filled = [page.title for page in shown if any(cell is not None for row in _rows(page) for cell in row)]
    if len(filled) > 1:
        raise InputError(f"{path} has several sheets: {quoted(filled, 200)}. Say which one with `sheet`.")
    return (filled or names)[0]


def _text(saved: Any, written: Any, awaits_calculation: bool) -> str:
    """Returns a cell's text. A program that writes a formula need not compute it: some then save nothing, some 0."""
    is_formula = written.data_type == "f"
    has_no_result = saved.value is None and saved.data_type != "str"  # that type is an empty text as the result
    if is_formula and (has_no_result or (awaits_calculation and saved.value == 0)):
        return "a formula without a saved value"
    return cell_text(saved.value)


def _cells(values: Any, formulas: Any, awaits_calculation: bool, place: str) -> Iterator[list[str]]:
    width = 0
    for line, rows in enumerate(zip(_rows(values, values_only=False), _rows(formulas, values_only=False)), 1):
        cells = [_text(saved, written, awaits_calculation) for saved, written in zip(*rows)]
        while cells and not cells[-1]:
            cells.pop()
        if (width := max(width, len(cells))) * line > _MOST_CELLS and cells:
            raise InputError(f"{place} has more cells than the limit of {_MOST_CELLS:,}. Save it as CSV.")
        yield cells


def _fill_merged(rows: list[list[str]], sheet_xml: bytes) -> set[tuple[int, int]]:
    """Gives each row of a merged cell its text, which is saved with the first alone. Returns all merged cells."""
    from openpyxl.utils import range_boundaries

    merged = set[tuple[int, int]]()
    width = max(map(len, rows), default=0)
    for match in _MERGED_RANGE.finditer(sheet_xml):
        left, top, right, bottom = range_boundaries(match[1].decode())
        if top > len(rows) or not any(text := rows[top - 1][left - 1 : left]):
            continue
        for line, row in enumerate(rows[top - 1 : bottom], top):
            if row:
                row += [""] * (left - len(row))
                row[left - 1 : left] = text
                merged.update((line, column) for column in range(left - 1, min(right, width)))
    return merged


def read_sheet(path: str | os.PathLike[str], sheet: str | None) -> Sheet:
    import openpyxl

    file = Path(path).expanduser()
    # openpyxl warns of styles and extensions that it does not know, which hold no data.
    with (
        zipfile.ZipFile(file) as archive,
        file.open("rb") as first,
        file.open("rb") as second,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", module="openpyxl")
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {_MOST_BYTES / 1e6:g} MB. Save it as CSV.")
        try:
            values = openpyxl.load_workbook(first, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(second, read_only=True)
            name = _chosen_sheet(values, path, sheet)
            place = f"{path}, sheet {quoted(name)}" if len(values.worksheets) > 1 else str(path)
            awaits_calculation = bool(_AWAITS_CALCULATION.search(archive.read("xl/workbook.xml")))
            rows = list(_cells(values[name], formulas[name], awaits_calculation, place))
            return Sheet(place, rows, _fill_merged(rows, archive.read(values[name]._worksheet_path)))
        except InputError:
            raise
        except Exception as error:  # its parsers raise many kinds
            raise InputError(f"cannot read {path} as a workbook: {quoted(str(error), 200)}") from None
