"""The leading eigenvalue of a large network, without its whole Jacobian. Vectors are by point and state.

Arnoldi's method runs on a power of the Jacobian, which makes the leading eigenvalue stand out. It is sure once two
powers give the same one, with a small residual. Along a coast, many eigenvalues crowd at the top. Those are parted by
sparse factors, shifted to just beyond them.
"""

import numpy as np

from ..arrays import Array, Mask
from ..longrun.equilibria.linearised import MOST_DENSE
from .krylov import dominant_vector, norms
from .products import Products
from .sparse import SparseJacobian, has_sparse_jacobian, sparse_jacobians

_BASIS = 16
# The powers that are tried in turn. Each is a prime, so that cohorts which take turns do not look alike.
_POWERS = (5, 13, 31, 67, 149, 331, 733, 1619)
# A period of a flow is costly, and is a strong filter by itself.
_POWERS_OF_SEASONS = (1, 2, 3, 5, 7, 11)
# A step of a flow is this share of the time of its fastest eigenvalue, and of this order.
_STEP = 0.6
_ORDER = 4
# The residual, and the difference between two powers, as shares of the largest eigenvalue.
_SURE = 1e-8
# From this power on, shifts finish an eigenvalue that is known to the next share of the largest.
_SHIFTING_POWER = 13
_CLOSE = 0.01
# Each shift finds so many eigenvalues, and there are at most the next number of shifts.
_NEIGHBOURS = 3
_MOST_SHIFTS = 6


def _scattered(shape: tuple[int, ...]) -> Array:
    return np.tile(np.random.default_rng(1).uniform(-0.5, 1.5, shape[1]), (shape[0], 1))


def fastest_rate(system: Products, x: Array, units: Array) -> Array:
    """Returns about the largest size of an eigenvalue of the rates, and rather more than less."""
    vector = _scattered(x.shape)
    growths = []
    for _ in range(12):
        vector = system.products(x, (vector * units / (norms(vector) + 1e-300)[:, None])[:, None])[1][:, 0] / units
        growths.append(norms(vector))
    return 1.2 * np.sqrt(np.max(np.multiply(growths[5:-1], growths[6:]), axis=0)) + 1e-300


def _measured(system: Products, x: Array, units: Array, vector: Array) -> tuple[Array, Array]:
    """Returns the eigenvalue that suits each vector best, and the residual. Vectors have length 1, in the units."""
    parts = system.products(x, np.stack([vector.real, vector.imag], axis=1) * units[:, None])[1] / units[:, None]
    product = parts[:, 0] + 1j * parts[:, 1]
    value = (vector[:, None].conj() @ product[..., None])[:, 0, 0]
    return value, norms(product - value[:, None] * vector)


def _ritz_vector(system: Products, x: Array, units: Array, start: Array, power: int, gain: Array) -> Array:
    return dominant_vector(lambda v: system.powers(x, v * units, power, gain, _ORDER)[0] / units, start, _BASIS)


def _outermost_near(jacobian: SparseJacobian, guess: complex, reach: float, start: Array, is_map: bool) -> Array:
    """Returns the vector of the leading eigenvalue among those around a guess, or NaN if it cannot be found."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    for _ in range(_MOST_SHIFTS):
        guess = complex(guess.real, guess.imag if abs(guess.imag) > reach else 0.0)
        shift = guess + reach * (guess / abs(guess) if is_map else 1.0)
        if not (solve := jacobian.solver(shift)):
            break
        operator = LinearOperator((len(start),) * 2, solve, dtype=complex if shift.imag else float)
        try:
            first = start.astype(operator.dtype)
            inverses, vectors = eigs(operator, _NEIGHBOURS, v0=first, ncv=_BASIS, maxiter=20, tol=1e-10)
        except ArpackError:
            break
        values = shift + 1 / inverses
        growth = np.abs(values) if is_map else values.real
        guess = values[best := growth.argmax()]
        # If it is also the nearest, and on this side of the shift, the crowd has no further one.
        is_nearest = np.abs(inverses[best]) >= 0.999 * np.abs(inverses).max()
        if is_nearest and growth[best] < (abs(shift) if is_map else shift.real):
            return vectors[:, best]
    return np.full(len(start), np.nan)


def _by_shifts(system: Products, x: Array, units: Array, guesses: Array, reaches: Array) -> tuple[Array, Array]:
    """Returns what `_measured` does, for the leading eigenvalues that are within about these reaches of the guesses."""
    starts = _scattered(x.shape) * units
    found = zip(sparse_jacobians(system, x), guesses.tolist(), reaches.tolist(), starts)
    vectors = np.array([_outermost_near(*of_point, system.is_map) for of_point in found], complex) / units
    return _measured(system, x, units, vectors / norms(vectors)[:, None])


def leading_eigenvalues(system: Products, x: Array, units: Array, living: Mask) -> tuple[Array, Array]:
    """Returns the leading eigenvalue, or NaN where that is not sure; and the size of the largest."""
    count, n = x.shape
    sizes = np.ones(count) if system.is_map else fastest_rate(system, x, units)
    tolerance = max(_SURE, 100 * system.noise)
    found, earlier = np.full((2, count), np.nan, complex)
    start = _scattered(x.shape) * living
    left = np.arange(count)
    for power in _POWERS_OF_SEASONS if system.is_map and not system.network.is_yearly else _POWERS:
        if not len(left) or (n <= MOST_DENSE and power > n):  # the whole matrix now costs less
            break
        gain = (1.0 if system.is_map else _STEP) / sizes[left]
        of_left = system.take(left), x[left], units[left]
        vector = _ritz_vector(*of_left, start[left], power, gain)
        value, residual = _measured(*of_left, vector)
        value = value.real + 1j * np.abs(value.imag)
        if system.is_map:
            sizes[left] = np.where(np.abs(value) > 1e-3, np.abs(value), 1.0)
        is_sure = (residual < tolerance * sizes[left]) & (np.abs(value - earlier[left]) < 100 * tolerance * sizes[left])
        reach = residual + np.abs(value - earlier[left])
        some = np.flatnonzero(~is_sure & (reach < _CLOSE * sizes[left]) & (value != 0) & living[left].all(axis=1))
        if len(some) and power >= _SHIFTING_POWER and has_sparse_jacobian(system):
            at = left[some]
            exact, residual = _by_shifts(system.take(at), x[at], units[at], value[some], reach[some])
            is_sure[some] = residual < tolerance * sizes[at]
            value[some] = np.where(is_sure[some], exact.real + 1j * np.abs(exact.imag), value[some])
        found[left[is_sure]] = value[is_sure]
        earlier[left] = value
        # The next start keeps a little of every direction, so that a larger eigenvalue can still show.
        start[left] = np.nan_to_num(vector.real + vector.imag) + 1e-4 / np.sqrt(n) * _scattered(vector.shape)
        start *= living
        left = left[~is_sure]
    return found, sizes
