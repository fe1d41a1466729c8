"""Linear systems and dominant eigenvectors of many large matrices at once, from their products with vectors.

Vectors are by point and unknown. Each point takes the same number of steps, so that it does not depend on the others.
SciPy's GMRES and ARPACK take one system at a time, which would leave all lanes but one idle.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array

Operator = Callable[[Array], Array]

# A new vector with less than this share outside the basis has nothing to add to it.
_EXHAUSTED = 1e-13


def norms(vectors: Array) -> Array:
    return np.sqrt((vectors[:, None] @ vectors[..., None].conj())[:, 0, 0].real)


def _arnoldi(apply: Operator, start: Array, size: int) -> tuple[Array, Array]:
    """Returns an orthonormal basis, by point, vector and unknown, and the Hessenberg matrix of the operator in it."""
    count, n = start.shape
    basis = np.zeros((count, size + 1, n))
    hessenberg = np.zeros((count, size + 1, size))
    basis[:, 0] = start / (norms(start) + 1e-300)[:, None]
    for k in range(size):
        vector = apply(basis[:, k])
        length = norms(vector)
        known = basis[:, : k + 1]
        for _ in range(2):  # the second pass mends the rounding of the first
            weights = known @ vector[..., None]
            vector -= (weights.swapaxes(1, 2) @ known)[:, 0]
            hessenberg[:, : k + 1, k] += weights[..., 0]
        rest = norms(vector)
        is_new = rest > _EXHAUSTED * length
        hessenberg[:, k + 1, k] = np.where(is_new, rest, 0.0)
        basis[:, k + 1] = vector * np.where(is_new, 1 / rest, 0.0)[:, None]
    is_sound = np.isfinite(hessenberg).all(axis=(1, 2))
    hessenberg[~is_sound] = basis[~is_sound] = 0.0
    return basis, hessenberg


def gmres(apply: Operator, side: Array, size: int) -> tuple[Array, Array]:
    """Returns the solution of least residual among so many vectors, and the share of the side that it leaves."""
    basis, hessenberg = _arnoldi(apply, side, size)
    weights = np.linalg.pinv(hessenberg, rcond=1e-14)[:, :, :1]
    left = np.eye(size + 1)[0] - (hessenberg @ weights)[..., 0]
    length = norms(side)
    return (weights.swapaxes(1, 2) @ basis[:, :size])[:, 0] * length[:, None], np.where(length == 0, 0.0, norms(left))


def dominant_vector(apply: Operator, start: Array, size: int) -> Array:
    """Returns the Ritz vector whose value is the largest in size. It is complex, and has length 1."""
    basis, hessenberg = _arnoldi(apply, start, size)
    values, vectors = np.linalg.eig(hessenberg[:, :size])
    chosen = vectors[np.arange(len(values)), :, np.abs(values).argmax(axis=1)][:, None]
    real, imag = ((np.ascontiguousarray(part) @ basis[:, :size])[:, 0] for part in (chosen.real, chosen.imag))
    vector = real + 1j * imag
    return vector / norms(vector)[:, None]
