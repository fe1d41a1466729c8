"""Saves a result that is in memory: as NetCDF, or as CSV with a row for each point and time."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import Any, TextIO

from .._files import netcdf
from .._files.destination import replacing
from .._xarray import xr
from .elements import each_element
from .named import index_dims

_CELLS_PER_BLOCK = 1_000_000
RESULT_SUFFIXES = (".nc", ".csv")


def _as_text(text: str) -> str:
    """Returns the text, with a leading apostrophe if a spreadsheet would otherwise run it as a formula."""
    return "'" + text if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r") else text


def plain_values(values: Any, attrs: dict[str, Any]) -> list[Any]:
    """Returns a flat list, with categories as words, and None for what is missing or below its `valid_min`."""
    words = attrs["flag_meanings"].split() if "flag_values" in attrs else None
    least = attrs.get("valid_min")

    def plain(value: Any) -> Any:
        if value != value or (least is not None and value < least):
            return None
        return words[int(value)] if words else int(value) if "flag_masks" in attrs else value

    return list(map(plain, values.ravel().tolist()))


def _cells(values: Any, attrs: dict[str, Any]) -> list[Any]:
    if values.dtype.kind == "f" and "flag_meanings" not in attrs and (values == values).all():
        return values.tolist()
    return [_as_text(value) if isinstance(value, str) else value for value in plain_values(values, attrs)]


def write_csv(dataset: xr.Dataset, file: TextIO) -> None:
    data = dict(each_element(dataset))
    dims = sorted(dict.fromkeys(dim for variable in data.values() for dim in variable.dims), key=lambda d: d == "time")
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    beside = [name for name in dataset.coords if name not in (*dims, *index_dims(dataset))]
    variables = {name: dataset[name].variable for name in (*dims, *beside)} | data
    columns = [variable.set_dims(sizes).values for variable in variables.values()]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(_as_text(str(name)) for name in variables)
    n_rows = max(_CELLS_PER_BLOCK // len(columns), 1)
    for start in range(0, columns[0].size, n_rows):
        block = (column.flat[start : start + n_rows] for column in columns)
        writer.writerows(zip(*(_cells(values, one.attrs) for one, values in zip(variables.values(), block))))


def save_result(dataset: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() != ".csv":
        netcdf.save(dataset, path)
        return
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        write_csv(dataset, file)
