"""A fit with a posterior has another layout in its file than in memory.

xarray hands the labelled dimensions of a file down to its groups, and a table of the posterior would be crossed with
them all. So in the file, labels lie along dimensions such as `time_row`, and what only numbers the rows is left out.
"""

from __future__ import annotations

import numpy as np

from .._model.spec import Spec
from .._model.words import index_attributes, index_dimensions, name_in_fit
from .._xarray import xr

# These number the rows. Each has its first number and its words.
ROW_NUMBERS = {
    "observation": (0, "number of the observation"),
    "step": (0, "step along the profile"),
    "peel": (1, "years of data that are left out"),
}


def for_file(dataset: xr.Dataset) -> xr.Dataset:
    """An index of whole numbers keeps its dimension and its labels, or age 1 would be taken for the second age."""
    version = max(dataset.attrs["format_version"], 4)
    for name in [str(name) for name in dataset.indexes if str(name).rstrip("_") != "draw"]:
        labels = dataset[name].variable
        if labels.dtype.kind != "i":
            dimension = f"{name}_row"
            while dimension in dataset.variables:
                dimension += "_"
            dataset = dataset.drop_vars(name).rename_dims({name: dimension})
            dataset = dataset.assign_coords({name: (dimension, labels.values, labels.attrs)})
        elif "index" in labels.attrs:
            version = max(version, 7)
        else:
            dataset = dataset.drop_vars(name)
    return dataset.assign_attrs(format_version=np.int32(version))


def as_in_memory(saved: xr.Dataset, spec: Spec) -> xr.Dataset:
    """Files before version 7 lack the labels of an index of whole numbers, which the model's text then gives."""
    along = {name: coordinate.dims[0] for name, coordinate in saved.coords.items() if coordinate.ndim == 1}
    labels = {dim: name for name, dim in along.items() if str(dim).rstrip("_") == f"{name}_row"}
    dataset = saved.swap_dims(labels)
    lacking = set(dataset.dims) - set(dataset.coords)
    for word, (first, about) in ROW_NUMBERS.items():
        if (dim := name_in_fit(spec, word)) in lacking:
            numbers = np.arange(first, first + dataset.sizes[dim], dtype=np.int32)
            dataset.coords[dim] = dim, numbers, {"long_name": about}
    for name in spec.names.variables:
        for dim, index in index_dimensions(spec, name).items():
            if dim in lacking:
                dataset.coords[dim] = dim, index.coordinate, index_attributes(index)
    dataset.set_close(saved.close)
    return dataset
