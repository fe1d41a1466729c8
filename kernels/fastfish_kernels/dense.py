"""Small dense matrices, one for each point, for the few points that the compiled sparse programs do not serve."""

import contextlib
from collections.abc import Iterator

import numpy as np

from .arrays import Array
from .eigenvalues import eigenvalues


def product(a: Array, b: Array) -> Array:
    # Python's sum adds in one order. NumPy's depends on the number of points.
    return sum((a[:, k, None] * b[k] for k in range(len(b))), np.zeros((len(a), *b.shape[1:])))


def solve_each(matrix: Array, rhs: Array) -> Array:
    """Returns the solutions, by unknown, right-hand side and point. They are NaN where a matrix is singular."""
    with np.errstate(all="ignore"):
        sizes = np.abs(matrix).max(axis=1, keepdims=True)
        matrices = (matrix / sizes).transpose(2, 0, 1)
        sides = (rhs / sizes).transpose(2, 0, 1)
        is_usable = np.isfinite(matrices).all(axis=(1, 2))
        if is_usable.all():
            with contextlib.suppress(np.linalg.LinAlgError):
                return np.ascontiguousarray(np.linalg.solve(matrices, sides).transpose(1, 2, 0))
        is_usable[is_usable] = np.linalg.slogdet(matrices[is_usable])[0] != 0
        result = np.full(rhs.shape, np.nan)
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


def alike(flags: Array) -> Iterator[tuple[Array, Array]]:
    """Yields each distinct column of the flags, with the points that have it."""
    packed = np.ascontiguousarray(np.packbits(flags, axis=0).T)
    _, firsts, groups = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    for group, first in enumerate(firsts):
        yield flags[:, first], np.flatnonzero(groups == group)


def free_eigenvalues(matrix: Array, free: Array) -> tuple[Array, Array]:
    """Returns the real and imaginary parts of the eigenvalues of the `free` rows and columns, by row and point.

    The other rows are NaN.
    """
    real, imag = np.full(free.shape, np.nan), np.full(free.shape, np.nan)
    if not free.size:
        return real, imag
    on_diagonal = np.eye(len(free), dtype=bool)[..., None]
    pattern = free[:, None] & (free & (matrix != 0) | on_diagonal)
    for filled, points in alike(pattern.reshape(-1, free.shape[1])):
        states = np.flatnonzero(free[:, points[0]])
        rows, columns = np.nonzero(filled.reshape(len(free), -1)[np.ix_(states, states)])
        entries = matrix[states[rows, None], states[columns, None], points]
        at = np.ix_(states, points)
        real[at], imag[at] = eigenvalues(len(states), list(zip(rows.tolist(), columns.tolist())), entries)
    return real, imag
