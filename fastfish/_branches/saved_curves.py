"""Curves of bifurcations as a result, with one row for each vertex; and back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._engine.grid import make_grid
from .._engine.metadata import attributes
from .._engine.variables import category, describe, described, rate_units
from .._files.netcdf import with_encoding
from .._model.spec import Spec
from .._model.words import unclashing_name
from .._xarray import xr
from .balance import Span
from .crossings import KINDS
from .curves import Curve
from .normal_form import DIRECTIONS
from .special_points import POINT_KINDS

_CATEGORIES = {
    "kind": ("kind of bifurcation", KINDS),
    "changes_stability": ("whether an equilibrium is stable on one side", ("no", "yes")),
    "direction": ("how cycles begin", ("none", *DIRECTIONS)),
    "special_point": ("kind of special point", ("none", *POINT_KINDS)),
}


def as_dataset(spec: Spec, span: Span, curves: Sequence[Curve]) -> xr.Dataset:
    vertex = unclashing_name(spec, "vertex")
    words = {
        "kind": [curve.kind for curve in curves for _ in curve.points],
        "changes_stability": ["yes" if is_so else "no" for curve in curves for is_so in curve.changes_stability],
        "direction": [word or "none" for curve in curves for word in curve.directions],
        "special_point": [word or "none" for curve in curves for word in curve.points],
    }
    numbers = np.repeat(np.arange(len(curves), dtype=np.int32), [len(curve.points) for curve in curves])
    own: dict[str, tuple[Any, dict[str, Any]]] = {"curve": (numbers, described("number of the curve"))}
    for name, (about, meanings) in _CATEGORIES.items():
        own[name] = np.array(list(map(meanings.index, words[name])), np.int8), category(name, about, meanings).attrs
    elements = [*span.names, *spec.names.all_elements(spec.dynamic)]
    rows = [np.vstack([one.frequency, one.coefficient, one.values, one.states]) for one in curves]
    frequency, coefficient, *places = np.hstack([np.empty((2 + len(elements), 0)), *rows])
    own["frequency"] = frequency, described("angular frequency of the cycles that begin", rate_units(spec))
    own["lyapunov_coefficient"] = coefficient, described("first Lyapunov coefficient")
    variables = {name: (vertex, values, describe(spec, name)) for name, values in zip(elements, places)}
    variables |= {unclashing_name(spec, name): (vertex, *variable) for name, variable in own.items()}
    ranges = {"axes": " ".join(span.names), "lower_bounds": span.low, "upper_bounds": span.high}
    attrs = attributes(spec, make_grid(spec, span.fixed, ranged=span.names), "bifurcations", ranges)
    for name in span.names:
        attrs.pop(f"parameter_{name}", None)
    coordinates = {vertex: (vertex, np.arange(len(numbers), dtype=np.int32), described("number of the vertex"))}
    return with_encoding(xr.Dataset(variables, coordinates, attrs))


def curves_of(dataset: xr.Dataset, spec: Spec) -> list[Curve]:
    def column(name: str) -> Any:
        values = dataset[unclashing_name(spec, name)].values
        if name not in _CATEGORIES:
            return values
        return np.array([word.replace("none", "") for word in _CATEGORIES[name][1]])[values]

    def rows(names: Sequence[str], at: Any) -> Any:
        return np.array([dataset[name].values[at] for name in names])

    return [
        Curve(
            str(column("kind")[at][0]),
            rows(dataset.attrs["axes"].split(), at),
            rows(spec.names.all_elements(spec.dynamic), at),
            column("changes_stability")[at] == "yes",
            column("frequency")[at],
            column("lyapunov_coefficient")[at],
            column("direction")[at].tolist(),
            column("special_point")[at].tolist(),
        )
        for at in (column("curve") == number for number in np.unique(column("curve")))
    ]
