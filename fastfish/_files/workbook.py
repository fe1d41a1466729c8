"""Reads one sheet of an Excel workbook, with openpyxl."""

import contextlib
import os
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._errors import InputError, quoted, unknown
from .cells import as_csv, cell_text

# This limits the size of a workbook once it is unpacked.
_MOST_BYTES = 400_000_000

# This limits the cells of one sheet.
_MOST_CELLS = 10_000_000


def is_workbook(path: str | os.PathLike[str]) -> bool:
    """Returns whether the file is an .xlsx workbook, whatever its name."""
    with (
        contextlib.suppress(OSError, ValueError, zipfile.BadZipFile),
        zipfile.ZipFile(Path(path).expanduser()) as archive,
    ):
        return "xl/workbook.xml" in archive.namelist()
    return False


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs record a wrong size
    return sheet.iter_rows(values_only=True)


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


def _cells(values: Any, formulas: Any, place: str) -> Iterator[list[str]]:
    """Yields each row without its empty end, given a sheet with its values and the same with its formulas."""
    count = 0
    for line, (row, written) in enumerate(zip(_rows(values), _rows(formulas)), 1):
        cells = list(map(cell_text, row))
        # A program that writes a formula need not compute it, and that must not pass for a missing value.
        unknown_values = [k for k, (value, text) in enumerate(zip(row, written)) if value is None and text is not None]
        for k in (k for k in unknown_values if '""' not in str(written[k])):
            cells[k] = "a formula without a saved value"
        while cells and not cells[-1]:
            cells.pop()
        if (count := max(count, len(cells))) * line > _MOST_CELLS and cells:
            raise InputError(f"{place} has more cells than the limit of {_MOST_CELLS:,}. Save it as CSV.")
        yield cells


def sheet_as_csv(path: str | os.PathLike[str], sheet: str | None) -> tuple[str, str]:
    """Returns the sheet's place in words, and its text, with a line for each of its rows."""
    import openpyxl

    file = Path(path).expanduser()
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {_MOST_BYTES / 1e6:g} MB. Save it as CSV.")
    # openpyxl warns of styles and extensions that it does not know, which hold no data.
    with file.open("rb") as first, file.open("rb") as second, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            values = openpyxl.load_workbook(first, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(second, read_only=True)
            name = _chosen_sheet(values, path, sheet)
            place = f"{path}, sheet {quoted(name)}" if len(values.worksheets) > 1 else str(path)
            return place, as_csv(_cells(values[name], formulas[name], place))
        except InputError:
            raise
        except Exception as error:  # its parsers raise many kinds
            raise InputError(f"cannot read {path} as a workbook: {quoted(str(error), 200)}") from None
