"""Dense matrices, one for each point. They are by row, column and point."""

import contextlib
from collections.abc import Iterator

import numpy as np

from .arrays import Array
from .eigenvalues import eigenvalues

# For more rows than this, LAPACK is the quicker.
_MOST_IN_OWN_ROUTINE = 24


def product(a: Array, b: Array) -> Array:
    """Returns the product of each point's two matrices."""
    first, second = (np.ascontiguousarray(matrices.transpose(2, 0, 1)) for matrices in (a, b))
    return (first @ second).transpose(1, 2, 0)


def solve_each(matrix: Array, rhs: Array) -> Array:
    """Returns the solutions, by unknown, right-hand side and point. They are NaN where a matrix is singular."""
    with np.errstate(all="ignore"):
        sizes = np.abs(matrix).max(axis=1, keepdims=True)
        matrices = (matrix / sizes).transpose(2, 0, 1)
        sides = (rhs / sizes).transpose(2, 0, 1)
        if len(matrix) == 1:
            return rhs / np.where(matrix == 0, np.nan, matrix)
        is_usable = np.isfinite(matrices).all(axis=(1, 2))
        if is_usable.all():
            with contextlib.suppress(np.linalg.LinAlgError):
                return np.ascontiguousarray(np.linalg.solve(matrices, sides).transpose(1, 2, 0))
        is_usable[is_usable] = np.linalg.slogdet(matrices[is_usable])[0] != 0
        result = np.full(rhs.shape, np.nan, np.result_type(matrices, sides))
        result[..., is_usable] = np.linalg.solve(matrices[is_usable], sides[is_usable]).transpose(1, 2, 0)
    return result


def restricted(matrix: Array, constraints: Array, sizes: Array) -> tuple[Array, Array]:
    """Returns the matrix on the directions that keep each constraint at zero, which it must map to themselves.

    Each constraint eliminates one state. Also returns the states that are left.
    """
    matrix, constraints, points = matrix.copy(), constraints.copy(), np.arange(matrix.shape[2])
    free = np.ones(sizes.shape, bool)
    for row, at_first in zip(constraints, (np.abs(constraints) * sizes).max(axis=1)):
        pivot = (np.abs(row) * sizes).argmax(axis=0)
        counts = np.abs(row[pivot, points]) * sizes[pivot, points] > 1e-10 * at_first
        ratios = np.where(counts, row / row[pivot, points], 0.0)
        for target in (matrix, constraints):
            target -= np.where(ratios != 0, target[:, pivot, points][:, None] * ratios, 0.0)
        free[pivot[counts], points[counts]] = False
    return matrix, free


def _alike(flags: Array) -> Iterator[tuple[Array, Array]]:
    """Yields each distinct column of the flags, with the points that have it."""
    packed = np.ascontiguousarray(np.packbits(flags, axis=0).T)
    if (packed == packed[0]).all():
        yield flags[:, 0], np.arange(len(packed))
        return
    _, firsts, groups = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    for group, first in enumerate(firsts):
        yield flags[:, first], np.flatnonzero(groups == group)


def free_eigenvalues(matrix: Array, free: Array) -> tuple[Array, Array]:
    """Returns the real and imaginary parts of the eigenvalues of the `free` rows and columns, by row and point.

    The other rows are NaN, as are all where an entry is no number.
    """
    real, imag = np.full((2, *free.shape), np.nan)
    is_large = len(free) > _MOST_IN_OWN_ROUTINE
    pattern = free[:, None] & (free & ((matrix != 0) | is_large) | np.eye(len(free), dtype=bool)[..., None])
    for filled, points in _alike(pattern.reshape(len(free) ** 2, -1)) if free.size else ():
        states = np.flatnonzero(free[:, points[0]])
        if is_large:
            matrices = matrix[np.ix_(states, states, points)].transpose(2, 0, 1)
            is_finite = np.isfinite(matrices).all(axis=(1, 2))
            values, at = np.linalg.eigvals(matrices[is_finite]).T, np.ix_(states, points[is_finite])
            real[at], imag[at] = values.real, values.imag
            continue
        rows, columns = np.nonzero(filled.reshape(len(free), -1)[np.ix_(states, states)])
        entries, at = matrix[states[rows, None], states[columns, None], points], np.ix_(states, points)
        real[at], imag[at] = eigenvalues(len(states), list(zip(rows.tolist(), columns.tolist())), entries)
    return real, imag
