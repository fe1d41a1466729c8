"""Writes NetCDF-4 results.

Workers compress their own chunks. netCDF4 lays out the file, and h5py then stores the chunks as they are.
"""

from __future__ import annotations

import errno
import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib

from fastfish_kernels import Array

from .._xarray import xr
from .destination import replacing
from .netcdf_access import created

FORMAT_VERSIONS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10)
FILL = 9.969209968386869e36

# Dimensions, type, attributes and chunk shape.
Declaration = tuple[tuple[str, ...], str, Mapping[str, Any], tuple[int, ...]]

# Dimension, values and attributes.
Coordinate = tuple[str, Array, dict[str, Any]]

# The same for a variable of any shape that is written in one piece.
Whole = tuple[tuple[str, ...], Array, Mapping[str, Any]]

# Each name has its values, by chain and draw, and its attributes.
Chains = Mapping[str, tuple[Array, Mapping[str, Any]]]


def encode_chunk(values: Array, shape: tuple[int, ...]) -> bytes:
    """Returns what HDF5's shuffle and zlib filters make of the values, padded to a whole chunk."""
    if values.shape != shape:
        values = np.pad(values, [(0, full - size) for full, size in zip(shape, values.shape)])
    if values.dtype.kind == "f" and (missing := np.isnan(values)).any():
        values = np.where(missing, FILL, values)
    planes = np.ascontiguousarray(values).reshape(-1).view(np.uint8).reshape(-1, values.itemsize).T
    return isal_zlib.compress(np.ascontiguousarray(planes).data, 1)


def decode_chunk(content: Any, dtype: str, shape: tuple[int, ...]) -> Array:
    planes = np.frombuffer(isal_zlib.decompress(content), np.uint8).reshape(np.dtype(dtype).itemsize, -1)
    values = np.ascontiguousarray(planes.T).view(dtype).reshape(shape)
    return np.where(values == FILL, np.nan, values) if values.dtype.kind == "f" else values


def _attribute(value: Any) -> Any:
    """Returns ASCII text as characters, which every reader knows. Other text stays a string, marked as UTF-8."""
    if not isinstance(value, str):
        return value
    return value.encode() if value.isascii() else value.encode(errors="replace").decode()


def _set_attributes(target: Any, attrs: Mapping[str, Any]) -> None:
    target.setncatts({key: _attribute(value) for key, value in attrs.items()})


def _write_whole(file: Any, name: str, whole: Whole, taken: Collection[str]) -> None:
    dimensions, values, attrs = whole
    if values.dtype.kind in "OU":
        encoded = [value.encode(errors="replace") if isinstance(value, str) else b"" for value in values.flat]
        text = np.array(encoded, "S")
        letters = f"{name}_characters"
        while letters in taken or letters in file.dimensions:
            letters += "_"
        values = text.view("S1").reshape(*values.shape, -1)
        dimensions = (*dimensions, file.createDimension(letters, values.shape[-1]).name)
        attrs = {**attrs, "_Encoding": "utf-8"}
    variable = file.createVariable(name, values.dtype, dimensions, zlib=len(values) > 1000, complevel=1)
    variable[:] = values
    _set_attributes(variable, attrs)


def _lay_out(
    path: Path,
    attrs: Mapping[str, Any],
    coordinates: Mapping[str, Coordinate],
    variables: Mapping[str, Declaration],
    texts: Mapping[str, Whole],
    posterior: Chains | None,
) -> None:
    taken = {*coordinates, *variables, *texts}
    with created(path) as file:
        _set_attributes(file, attrs)
        for name, (dimension, values, about) in coordinates.items():
            if dimension not in file.dimensions:
                file.createDimension(dimension, len(values))
            _write_whole(file, name, ((dimension,), values, about), taken)
        for name, text in texts.items():
            _write_whole(file, name, text, taken)
        for name, (dims, dtype, variable_attrs, chunk) in variables.items():
            packing: Any = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": chunk} if dims else {}
            for dim, size in zip(dims, chunk):
                if dim not in file.dimensions:  # it has no coordinate, and its variables are one chunk
                    file.createDimension(dim, size)
            variable = file.createVariable(name, dtype, dims, fill_value=FILL if dtype == "f8" else None, **packing)
            beside = [other for other, (dim, *_) in coordinates.items() if other != dim and dim in dims]
            _set_attributes(variable, {**variable_attrs, **({"coordinates": " ".join(beside)} if beside else {})})
        if posterior:
            _add_posterior(file, posterior)


def _check_room(path: Path, size: int) -> None:
    """Raises OSError if the disk has no room for the file, since HDF5 does not recover from a failed write."""
    if hasattr(os, "posix_fallocate"):
        with path.open("wb") as probe:
            try:
                os.posix_fallocate(probe.fileno(), 0, size)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
        path.unlink()


def write_chunks(
    path: Path,
    attrs: Mapping[str, Any],
    coordinates: Mapping[str, Coordinate],
    variables: Mapping[str, Declaration],
    chunks: Iterable[tuple[str, tuple[int, ...], Any]],
    n_bytes: int,
    texts: Mapping[str, Whole] | None = None,
    posterior: Chains | None = None,
) -> None:
    """Writes a NetCDF file.

    Each of the `chunks` is a variable's name, a corner and what `encode_chunk` made; `n_bytes` is their size.
    """
    import h5py

    overhead = sum(values.nbytes for _, values, _ in coordinates.values()) + 2 * len(repr(attrs))
    overhead += sum(values.nbytes + 8000 for values, _ in (posterior or {}).values())
    _check_room(path, n_bytes + n_bytes // 50 + overhead + 8000 * (len(variables) + 4))
    try:
        _lay_out(path, attrs, coordinates, variables, texts or {}, posterior)
        with h5py.File(path, "r+", locking=False) as file:
            datasets = {name: file[name] for name in variables}
            for name, corner, content in chunks:
                if corner:
                    datasets[name].id.write_direct_chunk(corner, content)
                else:
                    datasets[name][()] = np.frombuffer(isal_zlib.decompress(content), variables[name][1])[0]
    except RuntimeError as error:
        raise OSError(errno.EIO, str(error), str(path)) from None


def _add_posterior(file: Any, chains: Chains) -> None:
    """Adds the group that ArviZ reads."""
    group = file.createGroup("posterior")
    for dim, size in zip(("chain", "draw"), next(iter(chains.values()))[0].shape):
        group.createDimension(dim, size)
        _write_whole(group, dim, ((dim,), np.arange(size, dtype=np.int32), {}), ())
    for name, (values, attrs) in chains.items():
        _write_whole(group, name, (("chain", "draw"), values, attrs), ())


def save(dataset: xr.Dataset, path: Path, posterior: Chains | None = None) -> None:
    """Writes a result that is small and in memory."""
    coordinates = {str(name): (str(c.dims[0]), c.values, c.attrs) for name, c in dataset.coords.items() if c.ndim}
    arrays = {str(name): array for name, array in dataset.variables.items() if name not in coordinates}
    texts = {name: (tuple(map(str, a.dims)), a.values, a.attrs) for name, a in arrays.items() if a.dtype.kind in "OU"}
    arrays = {name: array for name, array in arrays.items() if name not in texts}
    variables = {name: (tuple(map(str, a.dims)), a.dtype.str[1:], a.attrs, a.shape) for name, a in arrays.items()}
    chunks = [(name, (0,) * a.ndim, encode_chunk(a.values, a.shape)) for name, a in arrays.items() if a.size]
    with replacing(path) as draft:
        n_bytes = sum(len(chunk[2]) for chunk in chunks)
        write_chunks(draft, dataset.attrs, coordinates, variables, chunks, n_bytes, texts, posterior)


def with_encoding(dataset: xr.Dataset) -> xr.Dataset:
    """Returns the dataset, marked so that the user's own `to_netcdf` writes the same fill values."""
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "f":
            variable.encoding["_FillValue"] = None if name in dataset.coords else FILL
    return dataset
