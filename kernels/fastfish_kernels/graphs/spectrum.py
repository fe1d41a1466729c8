"""The leading eigenvalue of an equilibrium of a network.

In a large model, Arnoldi's method runs on a power of the Jacobian, which makes the leading eigenvalue stand out. It is
sure once two powers give the same one, with a small residual. Along a coast, many eigenvalues crowd at the top. Those
are parted by sparse factors, shifted to just beyond them. Any other point gets the whole matrix.
"""

import numpy as np

from ..arrays import Array, Mask
from ..longrun.equilibria.stability import Stability
from .dense import MOST_DENSE, Jacobians, in_parts
from .krylov import dominant_vector, norms
from .linearised import HELD_RATE, Linearised
from .sparse import SparseJacobian, has_sparse_jacobian, sparse_jacobians

# Up to these numbers of states, the whole matrix is the quicker way: for maps, and for rates.
_DENSE_MAP = 48
_DENSE_RATES = 128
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
# Within this share of zero, an eigenvalue is marginal. Within the next, it may be that of a conserved total.
_MARGINAL = 1e-10
_NEAR_MARGINAL = 1e-7


def is_small(system: Linearised) -> bool:
    return system.units.shape[1] <= (_DENSE_MAP if system.is_map else _DENSE_RATES)


def _scattered(shape: tuple[int, ...]) -> Array:
    return np.tile(np.random.default_rng(1).uniform(-0.5, 1.5, shape[1]), (shape[0], 1))


def _product(system: Linearised, x: Array, vector: Array) -> Array:
    return system.products(x, (vector * system.units)[:, None])[1][:, 0] / system.units


def fastest_rate(system: Linearised, x: Array) -> Array:
    """Returns about the largest size of an eigenvalue of the rates, and rather more than less."""
    vector = _scattered(x.shape)
    growths = []
    for _ in range(12):
        product = _product(system, x, vector / (norms(vector) + 1e-300)[:, None])
        growths.append(norms(vector := product))
    return 1.2 * np.sqrt(np.max(np.multiply(growths[5:-1], growths[6:]), axis=0)) + 1e-300


def _measured(system: Linearised, x: Array, vector: Array) -> tuple[Array, Array]:
    """Returns the eigenvalue that suits each vector best, and the residual. Vectors have length 1, in the units."""
    units = system.units[:, None]
    parts = system.products(x, np.stack([vector.real, vector.imag], axis=1) * units)[1] / units
    product = parts[:, 0] + 1j * parts[:, 1]
    value = (vector[:, None].conj() @ product[..., None])[:, 0, 0]
    return value, norms(product - value[:, None] * vector)


def _ritz_pair(system: Linearised, x: Array, start: Array, power: int, gain: Array) -> tuple[Array, Array, Array]:
    """Returns an eigenvalue of the Jacobian, its vector and its residual."""
    units = system.units
    vector = dominant_vector(lambda v: system.powers(x, v * units, power, gain, _ORDER)[0] / units, start, _BASIS)
    value, residual = _measured(system, x, vector)
    return value, vector, residual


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
            inverses, vectors = eigs(
                operator, _NEIGHBOURS, v0=start.astype(operator.dtype), ncv=_BASIS, maxiter=20, tol=1e-10
            )
        except ArpackError:
            break
        values = shift + 1 / inverses
        growth = np.abs(values) if is_map else values.real
        guess = values[best := growth.argmax()]
        # If it is also the nearest, and on this side of the shift, the crowd has no further one.
        if np.abs(inverses[best]) >= 0.999 * np.abs(inverses).max() and growth[best] < (
            abs(shift) if is_map else shift.real
        ):
            return vectors[:, best]
    return np.full(len(start), np.nan)


def _by_shifts(system: Linearised, x: Array, guesses: Array, reaches: Array) -> tuple[Array, Array]:
    """Returns what `_measured` does, for the leading eigenvalues that are within about these reaches of the guesses."""
    starts = _scattered(x.shape) * system.units
    found = zip(sparse_jacobians(system, x), guesses.tolist(), reaches.tolist(), starts)
    vectors = np.array([_outermost_near(*of_point, system.is_map) for of_point in found], complex) / system.units
    return _measured(system, x, vectors / norms(vectors)[:, None])


def _by_iteration(system: Linearised, x: Array, living: Mask) -> tuple[Array, Array]:
    """Returns the leading eigenvalue, or NaN where that is not sure; and the size of the largest."""
    count, n = x.shape
    sizes = np.ones(count) if system.is_map else fastest_rate(system, x)
    tolerance = max(_SURE, 100 * system.noise)
    found, earlier = np.full((2, count), np.nan, complex)
    start = _scattered(x.shape) * living
    left = np.arange(count)
    for power in _POWERS_OF_SEASONS if system.is_map and not system.network.is_yearly else _POWERS:
        if not len(left) or (n <= MOST_DENSE and power > n):  # the whole matrix now costs less
            break
        gain = (1.0 if system.is_map else _STEP) / sizes[left]
        value, vector, residual = _ritz_pair(system.take(left), x[left], start[left], power, gain)
        value = value.real + 1j * np.abs(value.imag)
        if system.is_map:
            sizes[left] = np.where(np.abs(value) > 1e-3, np.abs(value), 1.0)
        is_sure = (residual < tolerance * sizes[left]) & (np.abs(value - earlier[left]) < 100 * tolerance * sizes[left])
        reach = residual + np.abs(value - earlier[left])
        some = np.flatnonzero(~is_sure & (reach < _CLOSE * sizes[left]) & (value != 0) & living[left].all(axis=1))
        if len(some) and power >= _SHIFTING_POWER and has_sparse_jacobian(system):
            exact, residual = _by_shifts(system.take(left[some]), x[left[some]], value[some], reach[some])
            is_sure[some] = residual < tolerance * sizes[left[some]]
            value[some] = np.where(is_sure[some], exact.real + 1j * np.abs(exact.imag), value[some])
        found[left[is_sure]] = value[is_sure]
        earlier[left] = value
        # The next start keeps a little of every direction, so that a larger eigenvalue can still show.
        start[left] = np.nan_to_num(vector.real + vector.imag) + 1e-4 / np.sqrt(n) * _scattered(vector.shape)
        start *= living
        left = left[~is_sure]
    return found, sizes


def leading_of(values: Array, is_map: bool) -> tuple[Array, Array]:
    """Returns each point's leading eigenvalue, and the size of its largest. Of equals, that which turns slowest."""
    sizes = np.abs(values).max(axis=1)
    growth = np.abs(values) if is_map else values.real
    is_leading = growth >= growth.max(axis=1, keepdims=True) - 1e-11 * sizes[:, None]
    turning = np.abs(np.angle(values) if is_map else values.imag)
    return values[np.arange(len(values)), np.where(is_leading, turning, np.inf).argmin(axis=1)], sizes


def _is_near(system: Linearised, value: Array, sizes: Array, share: float) -> Mask:
    share = max(share, 10 * system.noise)
    return np.abs(np.abs(value) - 1) <= share if system.is_map else np.abs(value.real) <= share * sizes


def judged(system: Linearised, value: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """Returns the rate of growth of a leading eigenvalue, its angular frequency, and the `Stability`."""
    exponent = np.log(value) if system.is_map else value
    growth, frequency = (part / (system.period if system.is_map else 1.0) for part in (exponent.real, exponent.imag))
    if not system.is_map and system.network.by_element("stays").all():
        growth = np.where(np.abs(growth + HELD_RATE) < 1e-9, -np.inf, growth)
    signs = [np.isnan(value), _is_near(system, value, sizes, _MARGINAL), growth < 0]
    stability = np.select(signs, [Stability.NONE, Stability.MARGINAL, Stability.STABLE], Stability.UNSTABLE)
    return (
        growth,
        np.where(np.abs(value.imag) > 1e-7 * np.abs(value), np.abs(frequency), _of_real(system, value)),
        stability.astype(np.int8),
    )


def _of_real(system: Linearised, value: Array) -> Array:
    """Returns the frequency of a real eigenvalue. A negative multiplier turns half way in each period."""
    return np.where(system.is_map & (value.real < 0), np.pi / system.period, 0.0)


def leading_eigenvalues(system: Linearised, x: Array, living: Mask = True) -> tuple[Array, Array, Array]:
    """Returns what `judged` does, for equilibria by point and state. Only `living` states are disturbed."""
    count, n = x.shape
    living = np.broadcast_to(living, x.shape)
    value, sizes = np.full(count, np.nan, complex), np.ones(count)
    if not is_small(system):
        value, sizes = _by_iteration(system, x, living)
    value[~living.any(axis=1)] = 0.0 if system.is_map else -np.inf
    if n <= MOST_DENSE:
        for part in in_parts(np.flatnonzero(np.isnan(value) | _is_near(system, value, sizes, _NEAR_MARGINAL)), n):
            jacobians = Jacobians.at(system.take(part), x[part])
            jacobians.leave_out(~living[part])
            value[part], sizes[part] = leading_of(jacobians.eigenvalues(), system.is_map)
    return judged(system, value, sizes)
