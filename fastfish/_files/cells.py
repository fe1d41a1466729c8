"""Turns the values of workbooks and DataFrames into the text that a CSV file would have for them."""

import csv
import datetime
import io
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def is_missing(value: Any) -> bool:
    """Returns whether it is None or NaN, or what NumPy or pandas has for a missing value."""
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, numbers.Real | np.datetime64) and bool(value != value)


def cell_text(value: Any) -> str:
    if is_missing(value):
        return ""
    if isinstance(value, np.datetime64):
        return str(value if np.datetime_data(value.dtype)[0] in "YM" else value.astype("datetime64[s]"))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return repr(float(value))
    return " ".join(str(value).replace("\x00", "").splitlines())


def as_csv(rows: Iterable[Sequence[str]]) -> str:
    """Returns one line for each row, all with the same number of cells but for those that are blank."""
    rows, text = list(rows), io.StringIO()
    width = max(map(len, rows), default=0)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([*row, *[""] * (width - len(row))] if any(row) else [] for row in rows)
    return text.getvalue()


def is_frame(value: Any) -> bool:
    """Returns whether it is a DataFrame, a pandas Series, or a mapping of columns."""
    return hasattr(value, "items") and not isinstance(value, str)


def frame_as_csv(frame: Any, index_name: str) -> str:
    """Returns a DataFrame as CSV text.

    An index that is more than row numbers becomes a column, with `index_name` if it has no name.
    """
    columns = dict(frame.to_frame().items() if hasattr(frame, "to_frame") else frame.items())
    index = getattr(frame, "index", None)
    if index is not None and hasattr(index, "names"):
        for level, name in enumerate(index.names):
            is_row_number = name is None and len(index) and list(index) == list(range(len(index)))
            if not is_row_number:
                columns.setdefault(index_name if name is None else name, index.get_level_values(level))
    cells = [[cell_text(header), *map(cell_text, values)] for header, values in columns.items()]
    if len({len(column) for column in cells}) > 1:
        raise ValueError("its columns differ in length")
    return as_csv(zip(*cells))
