"""Saves a result that is in memory, in the format that its name asks for."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from .._files import netcdf
from .._files.destination import replacing
from .spreadsheet import write_csv

if TYPE_CHECKING:
    import xarray as xr

RESULT_SUFFIXES = (".nc", ".csv")


def save_result(dataset: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() != ".csv":
        netcdf.save(dataset, path)
        return
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        write_csv(dataset, file)
