"""Reads the values that a study is given, and writes those that it returns."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._engine.ends import row_slices
from .._engine.grid import as_mapping, make_grid
from .._errors import InputError
from .._model.indices import split_key
from .._model.parameters import check_bounds, parameter_name
from .._model.spec import Spec
from .._options.values import is_interval, read_interval

MOST_RANGES = 1000


def fixed_values(
    spec: Spec, values: Mapping[str, Any] | None, advice: str, ranged: Collection[str] = ()
) -> dict[str, float]:
    """Returns one number for each parameter in `values`. A list is refused with this advice.

    The defaults of the `ranged` parameters are not used, so what follows from them is not checked.
    """
    grid = make_grid(spec, values, ranged=ranged)
    if grid.axes:
        raise InputError(f"{grid.axes[0].name} must be a single value. {advice}")
    return grid.fixed


def by_element(spec: Spec, values: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the values with each element in the place of a key such as R[*]. One that is named keeps its own."""
    parts = {key: split_key(key) for key in values if isinstance(key, str)}
    starred = {key: pair for key, pair in parts.items() if "*" in pair[1]}
    named = {spec.names.canonical(key) for key in parts if key not in starred}
    found = {}
    for key, given in values.items():
        if key not in starred:
            found[key] = given
            continue
        name, subscripts = starred[key]
        if len(indices := spec.names.indices_of(parameter_name(spec, name))) != len(subscripts):
            raise InputError(
                f"{key} does not fit {spec.names.declaration(name)}, which has {len(indices)} subscript(s)"
            )
        labels = (map(repr, index.labels) if text == "*" else [text] for text, index in zip(subscripts, indices))
        if (count := math.prod(len(i) for text, i in zip(subscripts, indices) if text == "*")) > MOST_RANGES:
            raise InputError(f"{key} stands for {count:,} parameters; the limit is {MOST_RANGES:,}")
        elements = (spec.names.canonical(f"{name}[{', '.join(chosen)}]") for chosen in itertools.product(*labels))
        found |= {element: given for element in elements if element not in named}
    return found


def ranges_and_numbers(
    spec: Spec, values: Mapping[str, Any] | None, advice: str = "A range is LO:HI."
) -> tuple[dict[str, tuple[float, float]], dict[str, float]]:
    """Returns the ends of each parameter that is given a range, and the number of each other."""
    ranges, others = {}, {}
    for key, given in by_element(spec, as_mapping(values)).items():
        if is_interval(given):
            name = parameter_name(spec, key)
            ranges[name] = read_interval(key, given)
            check_bounds(spec, name, np.array(ranges[name]))
        else:
            others[key] = given
    return ranges, fixed_values(spec, others, advice, ranges)


def plain(value: Any) -> float | None:
    """Returns a number that JSON can hold, or None for NaN and infinity."""
    return float(value) + 0.0 if math.isfinite(value) else None


def by_declaration(spec: Spec, names: Sequence[str], elements: Array) -> dict[str, Any]:
    """Returns a plain number for each name, or for one with indices a list that is nested by index."""
    numbers = np.array(list(map(plain, elements)), object)
    slices = row_slices(spec, names)
    return {name: numbers[rows].reshape(spec.names.shape(name)).tolist() for name, rows in slices.items()}
