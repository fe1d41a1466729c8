"""Saves a result that is in memory, in the format that its name asks for."""

from __future__ import annotations

from pathlib import Path

from .._files import netcdf
from .._files.destination import replacing
from .._xarray import xr
from .spreadsheet import write_csv

RESULT_SUFFIXES = (".nc", ".csv")


def save_result(dataset: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() != ".csv":
        netcdf.save(dataset, path)
        return
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        write_csv(dataset, file)
