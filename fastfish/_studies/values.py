"""Reads the values that a study is given, and writes those that it returns."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._engine.ends import row_slices
from .._engine.grid import as_mapping, make_grid
from .._errors import InputError
from .._model.parameters import check_bounds, parameter_name
from .._model.spec import Spec
from .._options.values import is_interval, read_interval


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


def ranges_and_numbers(
    spec: Spec, values: Mapping[str, Any] | None, advice: str = "A range is LO:HI."
) -> tuple[dict[str, tuple[float, float]], dict[str, float]]:
    """Returns the ends of each parameter that is given a range, and the number of each other."""
    ranges, others = {}, {}
    for key, given in as_mapping(values).items():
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
