"""Narrows a result to what a picture shows, before any data are read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import InputError, finite, quoted, unknown, warn
from .._model.parameters import resolve
from .._model.words import unclashing_name
from .._results.elements import with_element
from .._results.named import index_dims, label_position, labels_of, spec_in, warn_if_refined
from .._xarray import xr

_MOST_PANELS = 6

# Values drawn along an axis of a line, and of a map.
_MOST_VALUES = {1: 50_000, 2: 1200}


def extra_dimension(dataset: xr.Dataset, name: str) -> str | None:
    """Returns what "quantile" or "replicate" is called in a result, or None if it has no such dimension."""
    spec = spec_in(dataset)
    return saved_name if (saved_name := unclashing_name(spec, name) if spec else name) in dataset.dims else None


def is_risk(array: xr.DataArray) -> bool:
    return "risk_of" in array.attrs


def spread(size: int, most: int) -> Any:
    """Returns at most so many evenly spaced indices, which include both ends."""
    return slice(None) if size <= most else np.linspace(0, size - 1, most).round().astype(int)


@dataclass
class Slice:
    data: xr.Dataset
    dims: list[str]  # across, up, then panels
    notes: list[str] = field(default_factory=list)


def value_words(coordinate: xr.DataArray, position: int, digits: int = 6) -> str:
    value = coordinate.attrs.get("labels", coordinate.values)[position]
    return value if isinstance(value, str) else f"{value:.{digits}g}"


def with_positions(dataset: xr.Dataset) -> xr.Dataset:
    """Returns the result with numbers along each index of words, and the words in its attribute `labels`."""
    for dim in (dim for dim in index_dims(dataset) if dataset[dim].dtype.kind not in "fiu"):
        about = {**dataset[dim].attrs, "labels": labels_of(dataset[dim])}
        dataset = dataset.assign_coords({dim: (dim, np.arange(dataset.sizes[dim]), about)})
    return dataset


def _nearest(dataset: xr.Dataset, name: str, wanted: Any) -> int:
    if name in index_dims(dataset):
        return label_position(dataset, name, wanted)
    try:
        value = finite(name, float(wanted.replace("−", "-")) if isinstance(wanted, str) else wanted)
    except ValueError:
        raise InputError(f"{name} picks one slice, so it must be a number, not {quoted(wanted)}") from None
    values = dataset[name].values
    index = int(np.abs(values - value).argmin())
    reach = np.abs(np.diff(values[max(index - 1, 0) : index + 2])).max(initial=0) / 2 + 1e-9 * abs(value)
    if abs(values[index] - value) > reach:
        raise InputError(
            f"{name} = {value:g} is outside the result, which runs from {values.min():g} to {values.max():g}"
        )
    return index


def _picks(dataset: xr.Dataset, at: Mapping[str, Any]) -> dict[str, int]:
    for name in at:
        if name not in dataset.dims:
            raise unknown("axis", name, map(str, dataset.dims))
    return {name: _nearest(dataset, name, value) for name, value in at.items()}


def picked(dataset: xr.Dataset, at: Mapping[str, Any]) -> xr.Dataset:
    return dataset.isel(_picks(dataset, at))


def select(dataset: xr.Dataset, variable: str, at: Mapping[str, Any], has_indices: bool = True) -> Slice:
    """Returns what can be drawn of a variable. Unless it `has_indices`, only its other dimensions count."""
    warn_if_refined(dataset, [dataset[variable].variable])
    picks = _picks(dataset, at)
    left_whole = [] if has_indices else index_dims(dataset)
    # The swept axes come first. Runs are drawn together only over time.
    if (quantile := extra_dimension(dataset, "quantile")) in dataset[variable].dims and quantile not in picks:
        picks[str(quantile)] = int(np.abs(dataset[quantile].values - 0.5).argmin())
    if replicate := extra_dimension(dataset, "replicate"):
        dataset = dataset.transpose(..., replicate)
    dims = [str(dim) for dim in dataset[variable].dims if dim not in (*picks, *left_whole)]
    long = [dim for dim in dims if dataset.sizes[dim] > 1] or dims[:1]
    if not long:
        raise InputError(f"{variable} has no axis left to draw. Sweep a range, or pick fewer slices.")
    shown = long[:3] if "point" not in long or "time" in long else ["point"]
    is_histogram = replicate in long and "time" not in long and dataset[variable].dtype.kind == "f"
    if is_histogram:
        shown = [*(dim for dim in shown[:2] if dim != replicate), str(replicate)]
    picks.update({dim: dataset.sizes[dim] // 2 for dim in dims if dim not in shown})
    notes = [f"{name} = {value_words(dataset[name], k)}" for name, k in picks.items() if name in dataset.coords]
    if hidden := [dim for dim in long if dim not in shown]:
        warn(f"the picture shows the middle value of {', '.join(hidden)}. Pick another with {hidden[0]}=VALUE.")
    most = _MOST_VALUES[min(len(shown), 2)]
    thinned = {dim: slice(None, None, -(-dataset.sizes[dim] // most)) for dim in shown[:2]}
    thinned.update({dim: spread(dataset.sizes[dim], _MOST_PANELS) for dim in shown[2:]})
    if is_histogram:
        del thinned[str(replicate)]
    return Slice(with_positions(dataset.isel({**picks, **thinned})), shown, notes)


def is_derivative(array: xr.DataArray) -> bool:
    return "with_respect_to" in array.attrs


def elasticity(data: xr.Dataset, variable: str) -> xr.DataArray:
    """Returns the relative change of a variable for a relative change of a parameter."""
    derivative, spec = data[variable], spec_in(data)
    if not is_derivative(derivative) or spec is None:
        raise InputError(f"an elasticity needs a derivative such as d_x_d_r, from --sensitivity; {variable} is not one")
    of, wrt = derivative.attrs["derivative_of"], derivative.attrs["with_respect_to"]
    data, of = with_element(data, of)
    if of not in data:
        raise InputError(f"the elasticity needs {of} itself, which the result did not keep")
    given = {name: data.attrs[f"parameter_{name}"] for name in data.attrs["set_parameters"].split()}
    for name in filter(spec.is_parameter, map(str, data.coords)):
        given[name] = data[name].variable.set_dims(dict(derivative.sizes)).transpose(*derivative.dims).values
    if wrt in spec.names.variables and wrt not in given:
        raise InputError(
            f"the elements of {wrt} have values of their own, so an elasticity needs the derivative by one"
        )
    with np.errstate(all="ignore"):
        values = derivative.values * resolve(spec, given, [wrt])[wrt] / data[of].values
    result = derivative.copy(data=np.where(np.isfinite(values), values, np.nan))
    result.attrs = {"long_name": f"elasticity of {of} with respect to {wrt}", "with_respect_to": wrt}
    return result.rename("elasticity")
