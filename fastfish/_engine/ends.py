"""What the runs of a batch have given, whichever way they were made."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from fastfish_kernels import Array, Mask

from .._model.spec import Spec

T = TypeVar("T")


@dataclass
class Ends:
    """Rows are by element, in the order of the declarations."""

    values: Array  # by block, state or output, any time, and point. After the values come their derivatives.
    accuracy: Array
    reached: Array  # by block, limit and point: the first time at which it held
    status: Array
    t_stop: Array
    ran_out: Mask  # by state and point: whether it ended the run as depleted
    operations: float = 0.0  # the cost of all runs, if the executor has routes to choose between


def once(method: Callable[[Any], T]) -> Callable[[Any], T]:
    """Computes a method's result once for each batch, and keeps it in the batch's `computed`.

    In Python 3.11, a cached property has one lock for all batches.
    """

    @functools.wraps(method)
    def result(batch: Any) -> T:
        if method.__name__ not in batch.computed:
            batch.computed[method.__name__] = method(batch)
        return batch.computed[method.__name__]

    return result


def row_slices(spec: Spec, names: Iterable[str]) -> dict[str, slice]:
    """Returns the rows of each declaration, among the elements of them all."""
    slices = {}
    first = 0
    for name in names:
        slices[name] = slice(first, first := first + spec.names.size(name))
    return slices


def by_name(spec: Spec, names: Iterable[str], rows: Array) -> dict[str, Array]:
    """Returns the rows of each declaration. Those of one with indices become axes, just before that of the points."""
    return {
        name: np.moveaxis(rows[rows_of_name], 0, -2).reshape(*rows.shape[1:-1], *spec.names.shape(name), rows.shape[-1])
        if name in spec.names.variables
        else rows[rows_of_name.start]
        for name, rows_of_name in row_slices(spec, names).items()
    }


def any_element(spec: Spec, names: Iterable[str], truths: Array) -> Array:
    """Returns, by declaration and point, whether it holds for any of the elements."""
    if not spec.names.indices or not len(truths):
        return truths
    return np.logical_or.reduceat(truths, [rows_of_name.start for rows_of_name in row_slices(spec, names).values()])


def n_elements(spec: Spec, names: Iterable[str]) -> int:
    return sum(map(spec.names.size, names))
