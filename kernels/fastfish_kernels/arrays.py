"""Array conventions. Points lie along the last axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# What `any` and `all` give along an axis, for which NumPy's annotations also allow a scalar.
Mask = Any

# One value for each point, or a single float that all points share.
Column = Array | float


def take(columns: Sequence[Column], points: Array | slice) -> list[Column]:
    return [column[points] if isinstance(column, np.ndarray) else column for column in columns]


def stack(columns: Sequence[Column], count: int) -> Array:
    rows = np.empty((len(columns), count))
    for row, column in zip(rows, columns):
        row[:] = column
    return rows
