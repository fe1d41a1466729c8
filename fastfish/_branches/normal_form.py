"""The first Lyapunov coefficient of a Hopf or Neimark-Sacker point, with or without delays.

It follows Kuznetsov's formula, with the characteristic matrix in place of the Jacobian. The second and third
derivatives are differences of exact Jacobians along the critical eigenvector, which has length 1.
"""

from typing import NamedTuple

import numpy as np

from fastfish_kernels import Array, solve_each

from .balance import Balance, Linear

DIRECTIONS = ("supercritical", "subcritical", "degenerate")

# No state moves by more than twice this share of its size in a difference.
_STEP = 2e-3

# By order of the derivative, the weights of the Jacobians at -2 to 2 steps: to order 4, and roughly.
_FINE = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
_ROUGH = np.array([[0, -0.5, 0, 0.5, 0], [0, 1, -2, 1, 0]])

# The coefficient is known to this share of its terms.
_ERROR = 1e-7

# The normal form of a map does not hold within this angle of a third or a quarter of a turn.
_RESONANT = 1e-6


class Onset(NamedTuple):
    """How cycles begin."""

    coefficient: float  # NaN where it has no value
    direction: str


def _solved(matrix: Array, side: Array) -> Array:
    return solve_each(matrix, side[:, None, None])[:, 0, 0]


def _terms(linear: Linear, weights: Array, left: Array, right: Array, exponent: complex) -> list[complex]:
    """Returns those of the cubic coefficient. `weights` give the first and the second derivative from five places."""
    slopes = linear.slopes
    jacobians = np.concatenate([slopes.present[None], slopes.earlier])
    delays = np.append(0.0, slopes.delays[:, 0])
    along_real, along_imaginary = (
        np.moveaxis(part @ weights.T, 3, 0) for part in np.split(jacobians[..., 1:], 2, axis=3)
    )

    def applied(matrices: Array, vector: Array, exponent: complex) -> Array:
        return np.exp(-exponent * delays) @ (matrices @ vector)

    second = along_real[0] + 1j * along_imaginary[0]
    doubled = _solved(linear.characteristic(2 * exponent)[..., :1], applied(second, right, exponent))
    mean = _solved(linear.characteristic(0j)[..., :1], applied(second, right.conj(), -exponent))
    terms = applied(along_real[1] + along_imaginary[1], right, exponent), 2 * applied(second, mean, 0.0)
    return [left @ term / 2 for term in (*terms, applied(second.conj(), doubled, 2 * exponent))]


def onset(balance: Balance, z: Array, frequency: float) -> Onset:
    n, exponent = balance.n, 1j * frequency
    typical = np.append(balance.span.typical, np.ones(len(balance.modes)))
    sizes = np.where(~balance.signed & (z[:n] != 0), np.abs(z[:n]), np.maximum(np.abs(z[:n]), typical))
    linear = balance.linear(z[:, None])
    matrix = linear.characteristic(exponent)[..., 0] * sizes / sizes[:, None]
    if not np.isfinite(matrix).all():
        return Onset(np.nan, "degenerate")
    lefts, _, rights = np.linalg.svd(matrix)
    # What is absent must stay exactly zero, unless it takes part.
    right = np.where(np.abs(rights[-1]) > 1e-9, rights[-1].conj(), 0.0) * sizes
    right /= np.linalg.norm(right[: balance.n_states])
    left = lefts[:, -1].conj() / sizes
    left /= left @ linear.characteristic_slope(exponent)[..., 0] @ right

    step = _STEP / np.abs(right / sizes).max()
    past = np.exp(-exponent * np.append(0.0, linear.slopes.delays[:, 0]))[:, None, None] * right[:, None]
    multiples = step * np.arange(-2, 3)
    moves = np.concatenate([0 * past.real, past.real * multiples, past.imag * multiples], axis=2)
    places = z[:, None] + np.pad(moves[0], [(0, len(z) - n), (0, 0)])
    linear = balance.linear(places, moves[1:] - moves[0])
    fine, rough = (_terms(linear, weights / [[step], [step**2]], left, right, exponent) for weights in (_FINE, _ROUGH))
    value = sum(fine).real
    error = _ERROR * sum(map(abs, fine)) + 1e-13 * linear.gross[0] / step**2 + abs(sum(rough).real - value) / 10
    is_resonant = linear.is_map and np.abs(frequency - np.pi * np.array([1 / 2, 2 / 3])).min() < _RESONANT
    direction = DIRECTIONS[int(value > 0)] if abs(value) > error and not is_resonant else "degenerate"
    return Onset(value if linear.is_map else value / frequency, direction)
