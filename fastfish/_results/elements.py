"""The elements of a result's variables, such as N at one age and patch, each under a name of its own."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, quoted
from .._model.elements import Element, elements, find_element
from .._model.indices import Index, split_key
from .._model.spec import Spec
from .._xarray import xr
from .named import axis_name, index_dims, labels_of, spec_in


def _spec(dataset: xr.Dataset) -> Spec:
    if not (spec := spec_in(dataset)):
        raise InputError("the result has lost its attribute `model`, which tells what its indices are")
    return spec


def _indices(dataset: xr.Dataset, name: str) -> list[Index]:
    return [_spec(dataset).names.indices[dataset[dim].attrs["index"]] for dim in index_dims(dataset[name])]


def _places(dataset: xr.Dataset, name: str) -> list[dict[int, int]]:
    """Returns, for each index of a variable, where the result has each of its positions. A slice lacks some."""
    found = []
    for dim, index in zip(index_dims(dataset[name]), _indices(dataset, name)):
        present = {label: k for k, label in enumerate(labels_of(dataset[dim]))}
        found.append({k: present[label] for k, label in enumerate(index.labels) if label in present})
    return found


def elements_of(dataset: xr.Dataset, name: str) -> dict[str, xr.Variable]:
    """Returns the elements of a variable, with the last index running fastest. One without indices is its own."""

    if not (dims := index_dims(dataset[name])):
        return {name: dataset.variables[name]}
    whole = dataset.variables[name].transpose(*dims, ...)
    values: Array = np.asarray(whole.values)
    places = _places(dataset, name)
    found = dict[str, xr.Variable]()
    for element in elements(_spec(dataset), name, _indices(dataset, name)):
        if all(k in place_of for k, place_of in zip(element.at, places)):
            of_element = values[tuple(place_of[k] for k, place_of in zip(element.at, places))]
            attrs = element.attributes(whole.attrs)
            found[_free_name(dataset, element, False)] = xr.Variable(whole.dims[len(dims) :], of_element, attrs)
    return found


def _free_name(dataset: xr.Dataset, element: Element, minds_indexed: bool) -> str:
    """Returns the element's name, with a trailing _ if that is a swept parameter's or another variable's."""
    name = element.name
    while name in dataset.variables and dataset.variables[name].attrs.get("element_of") != element.whole:
        if name in dataset.data_vars and index_dims(dataset[name]) and not minds_indexed:
            break
        name += "_"
    return name


def each_element(dataset: xr.Dataset) -> Iterator[tuple[str, xr.Variable]]:
    """Yields the variables of a result, with each that has indices as its elements. One may come twice."""
    for name in dataset.data_vars:
        yield from elements_of(dataset, str(name)).items()


def by_element(dataset: xr.Dataset) -> xr.Dataset:
    """Returns the result with a variable for each element, in place of the dimensions of its indices."""
    if not (dims := index_dims(dataset)):
        return dataset
    return dataset.drop_vars([*dataset.data_vars, *dims]).assign(dict(each_element(dataset)))


def with_element(dataset: xr.Dataset, key: str) -> tuple[xr.Dataset, str]:
    """Returns the result with a variable for an element such as N_eq[15, open] or N_eq_15_open, and its name."""
    if (key := axis_name(dataset, key)) in dataset.variables or not (spec := spec_in(dataset)):
        return dataset, key
    # A result may have kept single elements, and not their variable.
    kept = (array.attrs for array in dataset.data_vars.values() if "element_indices" in array.attrs)
    known = spec.names.indices
    indexed = {entry["element_of"]: [known[name] for name in entry["element_indices"].split()] for entry in kept}
    indexed |= {str(name): _indices(dataset, str(name)) for name in dataset.data_vars if index_dims(dataset[name])}
    if not (element := find_element(spec, key, indexed)):
        return dataset, key
    if (name := _free_name(dataset, element, True)) in dataset.variables:
        return dataset, name
    places = _places(dataset, element.whole) if element.whole in dataset else [{}] * len(element.at)
    if not all(k in place_of for k, place_of in zip(element.at, places)):
        raise InputError(f"the result has other elements of {element.whole}, but not {quoted(key)}")
    whole = dataset[element.whole]
    at = {dim: place_of[k] for dim, place_of, k in zip(index_dims(whole), places, element.at)}
    variable = whole.variable.isel(at)
    variable.attrs = element.attributes(whole.attrs)
    return dataset.assign({name: variable}), name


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


def is_at_equilibrium(array: xr.DataArray) -> bool:
    """Returns whether it is an `_eq` variable, an element of one, or a derivative of either."""
    name = array.attrs.get("derivative_of") or array.attrs.get("element_of") or array.name
    return split_key(str(name))[0].endswith("_eq")
