"""Finds what a user's name stands for in a result: an axis, or a label of an index."""

from __future__ import annotations

from collections.abc import Iterable

from .._errors import InputError, quoted, warn
from .._model.indices import split_key
from .._model.reader import read_spec
from .._model.spec import Spec
from .._xarray import xr


def spec_in(dataset: xr.Dataset) -> Spec | None:
    return read_spec(dataset.attrs["model"], dataset.attrs.get("model_name", "")) if "model" in dataset.attrs else None


def warn_if_refined(dataset: xr.Dataset, used: Iterable[xr.Variable]) -> None:
    """Warns if any of the variables that are used has numbers which a refined sweep leaves out."""
    if "first_spacing" in dataset.attrs and any(v.dtype.kind == "f" and v.isnull().any() for v in used):
        warn(
            "this sweep was refined, so it has numbers only at the points that were run, most of which lie on "
            "borders. For all points, sweep without --refine."
        )


def index_dims(data: xr.Dataset | xr.DataArray) -> list[str]:
    """Returns the dimensions that are indices of the model."""
    coordinates = data.coords.variables
    return [str(dim) for dim in data.dims if dim in coordinates and "index" in coordinates[dim].attrs]


def labels_of(coordinate: xr.DataArray) -> list[str]:
    """Returns them as text. A picture moves words to the attribute `labels`, and has their positions in their place."""
    labels = coordinate.attrs.get("labels") or coordinate.values.tolist()
    return [label if isinstance(label, str) else f"{label:.15g}" for label in labels]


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
