"""Opens results, such that a Dataset never shows the values of a file that has taken the place of its own."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, quoted
from .._files import journal
from .._files.destination import PathLike, readers
from .._files.netcdf import FORMAT_VERSIONS
from .._files.netcdf_access import open_to_read
from .._xarray import xr
from .fit_layout import as_in_memory
from .named import spec_in

# A result up to this size is read at once, which takes a fraction of a second and leaves no file open.
_MOST_BYTES_READ_AT_ONCE = 64_000_000


def _identity(path: str) -> tuple[int, int, int]:
    status = os.stat(path)
    return status.st_ino, status.st_size, status.st_mtime_ns


def _open_same(path: str, identity: tuple[int, int, int], mode: Any) -> Any:
    """Opens a file again for xarray, which closes files as it likes. It is refused if the file has been replaced."""
    if _identity(path) != identity:
        raise InputError(
            f"{path} has been replaced since this Dataset was opened, so its values are gone. "
            "To keep a result, call .load() on it before its file is overwritten."
        )
    return open_to_read(Path(path))


def _missing(source: PathLike, path: Path) -> InputError:
    output = path.with_suffix("") if path.suffix == ".partial" else path
    if progress := journal.progress(output):
        return InputError(
            f"cannot read {source}: the sweep to {output.name} is unfinished, with {progress} done. "
            "To go on, run the same sweep command again."
        )
    return InputError(f"cannot read {source}: {'it is a directory' if path.is_dir() else 'no such file'}")


def _with_labels(dataset: xr.Dataset) -> xr.Dataset:
    is_fit = "estimated" in dataset.attrs and bool(set(dataset.dims) - set(dataset.coords))
    return as_in_memory(dataset, spec) if is_fit and (spec := spec_in(dataset)) else dataset


def _open(source: PathLike, lazy: bool = False) -> xr.Dataset:

    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a result is a Dataset or a path, not {quoted(source)}")
    if not (path := Path(os.path.realpath(os.path.expanduser(source)))).is_file():
        raise _missing(source, path)
    try:
        file = xr.backends.CachingFileManager(_open_same, str(path), _identity(str(path)), mode="r")
        store = xr.backends.NetCDF4DataStore(file, mode="r")
        chunks = dict[Any, Any]() if lazy else None
        dataset = xr.open_dataset(store, chunks=chunks, decode_times=False, decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {source} as NetCDF: {getattr(error, 'strerror', error)}") from None
    readers[file] = path
    dataset.encoding["source"] = str(path)
    if (version := dataset.attrs.get("format_version", 1)) not in FORMAT_VERSIONS:
        dataset.close()
        known = f"versions 1 to {FORMAT_VERSIONS[-1]}"
        raise InputError(f"{source} has format_version {version}; this fastfish reads {known}")
    for attrs in (variable.attrs for variable in dataset.variables.values()):
        # NetCDF reads a list of one as a number.
        attrs.update({key: np.atleast_1d(attrs[key]) for key in ("flag_masks", "flag_values") if key in attrs})
    return _with_labels(dataset)


def load(path: PathLike, *, lazy: bool = False) -> xr.Dataset:
    """Opens a result file of any release, with the dimensions and labels that the result had in memory.

    Parameters
    ----------
    path : path
        A NetCDF file that a command or a function wrote.
    lazy : bool, optional
        Return Dask arrays. Otherwise a file of up to 64 MB is read at once, and a larger one as it is used.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> _ = ff.sweep("prawn", {"E": [1, 4]}, out="prawn.nc")
    >>> ff.load("prawn.nc").x1_eq.dims
    ('E',)
    """
    dataset = _open(path, lazy)
    if not lazy and dataset.nbytes <= _MOST_BYTES_READ_AT_ONCE:
        dataset.load().close()
    return dataset


@contextlib.contextmanager
def opened(result: xr.Dataset | PathLike) -> Iterator[xr.Dataset]:
    """Yields a result whose data stay on disk until used. A Dataset of the user's, or that of a fit, is left open."""

    if isinstance(inner := getattr(result, "dataset", None) if isinstance(result, dict) else result, xr.Dataset):
        yield _with_labels(inner)
    else:
        with _open(result) as dataset:
            yield dataset
