"""Turns DataFrames, and the values in them and in workbooks, into the text that a CSV file would have."""

import datetime
import numbers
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


def is_frame(value: Any) -> bool:
    """Returns whether it is a DataFrame, a pandas Series, or a mapping of columns."""
    return hasattr(value, "items") and not isinstance(value, str)


def columns_of(frame: Any) -> list[tuple[str, Any]]:
    """Returns each header with its values. The levels of an index come first, under "" if they have no name."""
    frame = frame.to_frame() if hasattr(frame, "to_frame") else frame
    columns = [(cell_text(header), values) for header, values in frame.items()]
    levels = []
    for level, name in enumerate(getattr(getattr(frame, "index", None), "names", ())):
        header, values = cell_text(name), frame.index.get_level_values(level)
        if not any(other == header and list(copy) == list(values) for other, copy in columns):
            levels.append((header, values))
    return levels + columns
