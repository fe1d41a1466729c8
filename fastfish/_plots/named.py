"""Finds what a user's name stands for in a result: a variable, one of its elements, or an axis."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from .._errors import InputError, quoted
from .._files.elements import elements_of, index_dims, labels_of
from .._model.indices import split_key
from .._model.reader import read_spec
from .._model.spec import Spec

if TYPE_CHECKING:
    import xarray as xr


def spec_in(dataset: xr.Dataset) -> Spec | None:
    return read_spec(dataset.attrs["model"], dataset.attrs.get("model_name", "")) if "model" in dataset.attrs else None


def axis_name(dataset: xr.Dataset, key: str) -> str:
    """Returns the name of the axis that a key such as F[open] stands for. Any other key stays as it is."""
    spec = spec_in(dataset)
    return spec.names.canonical(key) if spec and split_key(key)[0] in spec.parameters else key


def label_position(dataset: xr.Dataset, dim: str, label: object) -> int:
    spec = spec_in(dataset)
    assert spec
    index = spec.names.indices[dataset[dim].attrs["index"]]
    present = labels_of(dataset[dim])
    if (position := index.position_of(str(label))) < 0 or index.labels[position] not in present:
        raise InputError(f"{quoted(str(label))} is out of range; {index.extent}")
    return present.index(index.labels[position])


def with_element(dataset: xr.Dataset, key: str) -> tuple[xr.Dataset, str]:
    """Returns the result with a variable for an element such as N_eq[15, open] or N_eq_15_open, and its name."""
    if (key := axis_name(dataset, key)) in dataset.variables or not index_dims(dataset):
        return dataset, key
    name, subscripts = split_key(key)
    if subscripts and name in dataset.data_vars:
        dims = index_dims(dataset[name])
        if len(subscripts) != len(dims):
            raise InputError(f"{quoted(key)}: {name} takes {len(dims)} subscript(s), not {len(subscripts)}")
        at = {dim: [label_position(dataset, dim, label)] for dim, label in zip(dims, subscripts)}
        ((name, element),) = elements_of(dataset[name].isel(at)).items()
        while name in dataset.variables and not dataset.variables[name].identical(element):
            name += "_"
        return dataset.assign({name: element}), name
    for whole in (array for other, array in dataset.data_vars.items() if key.startswith(f"{other}_")):
        if key in (elements := elements_of(whole, dataset.variables)):
            return dataset.assign({key: elements[key]}), key
    return dataset, key


def with_elements(dataset: xr.Dataset, keys: Iterable[str]) -> tuple[xr.Dataset, list[str]]:
    """Does what `with_element` does, for several keys. A variable with indices is refused, since it is many numbers."""
    names = dict[str, str]()
    for key in (keys := list(keys)):
        if key not in names:
            dataset, names[key] = with_element(dataset, key)
        if names[key] in dataset.data_vars and (dims := index_dims(dataset[names[key]])):
            example = ", ".join(labels_of(dataset[dim])[0] for dim in dims)
            raise InputError(
                f'{key} has a value for each {" and ".join(dims)}. Name one, as in "{key}[{example}]", '
                "or give the model an output that sums them."
            )
    return dataset, [names[key] for key in keys]
