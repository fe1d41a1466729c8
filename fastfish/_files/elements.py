"""The elements of a result's variables, such as N at one age and patch, each under a name of its own."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr


def label_words(labels: Sequence[str], is_numbered: bool) -> tuple[str, ...]:
    """Returns the labels of an index as distinct parts of names."""
    words = dict[str, None]()
    for label in labels:
        word = re.sub(r"\W+", "_", label.replace("-", "minus") if is_numbered else label)[:40]
        while word in words:
            word += "_"
        words[word] = None
    return tuple(words)


def index_dims(data: xr.Dataset | xr.DataArray) -> list[str]:
    """Returns the dimensions that are indices of the model."""
    return [str(dim) for dim in data.dims if dim in data.coords and "index" in data.coords[dim].attrs]


def labels_of(coordinate: xr.DataArray) -> list[str]:
    return [label if isinstance(label, str) else f"{label:.15g}" for label in coordinate.values.tolist()]


def elements_of(array: xr.DataArray, taken: Collection[object] = ()) -> dict[str, xr.Variable]:
    """Returns the elements of a variable, with the last index running fastest. A `taken` name gets a trailing _."""
    if not (dims := index_dims(array)):
        return {str(array.name): array.variable}
    whole = array.variable.transpose(..., *dims).compute()
    labels = [labels_of(array[dim]) for dim in dims]
    words = [label_words(own, array[dim].dtype.kind in "fiu") for own, dim in zip(labels, dims)]
    found = dict[str, "xr.Variable"]()
    for at, parts in zip(np.ndindex(*map(len, labels)), itertools.product(*words)):
        name = "_".join([str(array.name), *parts])
        while name in found or name in taken:
            name += "_"
        found[name] = element = whole[(..., *at)]
        about = [whole.attrs.get("long_name", array.name), *(own[k] for own, k in zip(labels, at))]
        element.attrs = {**whole.attrs, "long_name": ", ".join(about), "element_of": array.name}
    return found


def by_element(dataset: xr.Dataset) -> xr.Dataset:
    """Returns the result with a variable for each element, in place of the dimensions of its indices."""
    if not (dims := index_dims(dataset)):
        return dataset
    variables = dict[str, "xr.Variable"]()
    taken = set(dataset.variables)
    for array in dataset.data_vars.values():
        # An element that was asked for by name is there already.
        named = {name for name, other in dataset.variables.items() if other.attrs.get("element_of") == array.name}
        variables |= (elements := elements_of(array, taken - named))
        taken.update(elements)
    return dataset.drop_vars([*dataset.data_vars, *dims]).assign(variables)
