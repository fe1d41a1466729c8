"""Array conventions. Points lie along the last axis."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# What `any` and `all` give along an axis, for which NumPy's annotations also allow a scalar.
Mask = Any

# One value for each point, or a single float that all points share.
Column = Array | float


def take(columns: Sequence[Column], points: Array | slice) -> list[Column]:
    return [column[points] if isinstance(column, np.ndarray) else column for column in columns]


def take_named(columns: Mapping[str, Column], points: Array | slice) -> dict[str, Column]:
    return dict(zip(columns, take(list(columns.values()), points)))


def parts_of(points: Array, size: int = 20_000) -> list[Array]:
    """Returns the points in parts. The usual size suits NumPy's temporary arrays."""
    return [points[first : first + max(size, 1)] for first in range(0, len(points), max(size, 1))]


class PointArrays:
    """A base for dataclasses whose fields are arrays with the points along the last axis, or other such classes."""

    def take(self, points: Array, axis: int = -1) -> Self:
        return type(self)(**{name: field.take(points, axis) for name, field in vars(self).items()})

    def put(self, points: Array, source: Self) -> None:
        for name, field in vars(self).items():
            if isinstance(field, PointArrays):
                field.put(points, getattr(source, name))
            else:
                field[..., points] = getattr(source, name)


def joined(parts: Sequence[Any]) -> Any:
    """Returns arrays, or `PointArrays` of one kind, as one with the points of all."""
    if isinstance(parts[0], PointArrays):
        return type(parts[0])(*map(joined, zip(*(vars(part).values() for part in parts))))
    return np.concatenate(parts, axis=-1)


def stack(columns: Sequence[Column], count: int) -> Array:
    rows = np.empty((len(columns), count))
    for row, column in zip(rows, columns):
        row[:] = column
    return rows


def typical_sizes(*states: Array) -> Array:
    """Returns the largest size of each entry among these arrays, or 1 where that is zero or not finite."""
    scale = np.fmax.reduce(np.abs(states))
    return np.where((scale > 1e-150) & np.isfinite(scale), scale, 1.0)
