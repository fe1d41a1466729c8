"""Eigenvalues of sparse matrices with one pattern, found block by block."""

import functools
from collections.abc import Sequence

import numpy as np

from .arrays import Array
from .compiler.linear import triangular_blocks
from .compiler.load import routine

Places = tuple[tuple[int, int], ...]


@functools.lru_cache(maxsize=256)
def _tables(size: int, places: Places) -> list[tuple[list[int], Array]]:
    tables = []
    for block in triangular_blocks(size, places):
        local = {index: k for k, index in enumerate(block)}
        entries = [
            (row, local[i] * len(block) + local[j]) for row, (i, j) in enumerate(places) if i in local and j in local
        ]
        tables.append((block, np.array(entries, dtype=np.int64)))
    return tables


def blocks(size: int, places: Sequence[tuple[int, int]]) -> list[list[int]]:
    return [block for block, _ in _tables(size, tuple(places))]


def eigenvalues(size: int, places: Sequence[tuple[int, int]], values: Array) -> tuple[Array, Array]:
    """Returns the real and the imaginary parts, each by row and point.

    Row i is an eigenvalue of the block that holds unknown i. `values` has a row for each of the `places`.
    """
    values = np.ascontiguousarray(values, dtype=float)
    count = values.shape[1]
    parts = np.zeros((size, 2, count))
    for block, entries in _tables(size, tuple(places)):
        n = len(block)
        if n == 1:
            parts[block[0], 0] = values[entries[0, 0]] if len(entries) else 0.0
        else:
            out = np.empty((n, 2, count))
            routine("eigen", "eigenvalues")(n, count, entries, len(entries), values, np.empty(n * (n + 2)), out)
            parts[block] = out
    return parts[:, 0], parts[:, 1]
