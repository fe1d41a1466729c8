"""Writes a result as CSV, one row for each point and time."""

from __future__ import annotations

import csv
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

_ROWS_PER_BLOCK = 50_000


def _as_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the text as a formula."""
    return "'" + text if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r") else text


def _cells(values: Any, attrs: dict[str, Any]) -> list[Any]:
    if "flag_values" in attrs:
        return list(np.array(attrs["flag_meanings"].split())[values])
    if values.dtype.kind in "OU":
        return [_as_text(str(value)) for value in values]
    return [value if value == value else "" for value in values.tolist()]


def write_csv(dataset: xr.Dataset, file: TextIO) -> None:
    dims = sorted(
        dict.fromkeys(dim for array in dataset.data_vars.values() for dim in array.dims), key=lambda dim: dim == "time"
    )
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    names = [*dims, *(name for name in dataset.coords if name not in dims), *dataset.data_vars]
    columns = [dataset.variables[name].set_dims(sizes).transpose(*dims).values for name in names]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(_as_text(str(name)) for name in names)
    for start in range(0, columns[0].size, _ROWS_PER_BLOCK):
        block = (column.flat[start : start + _ROWS_PER_BLOCK] for column in columns)
        writer.writerows(zip(*(_cells(values, dataset[name].attrs) for name, values in zip(names, block))))
