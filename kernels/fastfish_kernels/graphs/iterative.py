"""Solves Newton's equations of a large network, without its whole Jacobian. Vectors are by point and state.

GMRES has a sum of powers of the Jacobian as its preconditioner. That is what a run would do to a disturbance, so it
leaves only the slow ones. Where those are many, sparse factors take over.
"""

import numpy as np

from ..arrays import Array, Mask
from ..longrun.equilibria.linearised import MOST_DENSE
from .krylov import gmres, norms
from .leading import fastest_rate
from .products import Products
from .sparse import has_sparse_jacobian, sparse_jacobians

_BASIS = 24
# These numbers of powers are tried in turn, while GMRES leaves more than `_SOLVED` of its side.
_POWERS = (7, 61, 509)
_POWERS_OF_SEASONS = (1, 3)
_SOLVED = 1e-7
# From this many states on, sparse factors cost less than the first of those.
_MANY_STATES = 1000


def _by_gmres(system: Products, x: Array, side: Array, sizes: Array, power: int) -> tuple[Array, Array]:
    """Returns the move, and the share of the side that it leaves."""
    gain = np.ones(len(x)) if system.is_map else 1 / fastest_rate(system, x, sizes)
    found, left = gmres(lambda v: system.powers(x, v * sizes, power, gain, 1)[0] / sizes - v, side / sizes, _BASIS)
    return system.powers(x, found * sizes, power, gain, 1)[1] * gain[:, None], left


def _by_factors(system: Products, x: Array, side: Array, sizes: Array) -> tuple[Array, Array]:
    found = np.full(x.shape, np.nan)
    for k, jacobian in enumerate(sparse_jacobians(system, x)):
        if solve := jacobian.solver(float(system.is_map)):
            found[k] = solve(side[k])
    change = system.products(x, found[:, None])[1][:, 0] - system.is_map * found
    return found, norms((change - side) / sizes) / (norms(side / sizes) + 1e-300)


def _powers(system: Products) -> tuple[int, ...]:
    return _POWERS_OF_SEASONS if system.is_map and not system.network.is_yearly else _POWERS


def iterated_moves(system: Products, x: Array, side: Array, sizes: Array) -> Array:
    """Returns what `Linearised.iterated_moves` does. It tries only what costs less than the whole matrix."""
    n = x.shape[1]
    moves, left = np.full(x.shape, np.nan), np.arange(len(x))
    powers = [power for power in _powers(system) if n > MOST_DENSE or power < n]
    if has_sparse_jacobian(system):  # a power of 0 stands for its factors
        powers.insert(0 if n >= _MANY_STATES else 1, 0)
    for power in powers:
        if len(left):
            given = system.take(left), x[left], side[left], sizes[left]
            found, share_left = _by_gmres(*given, power) if power else _by_factors(*given)
            is_solved = share_left < max(_SOLVED, 1000 * system.noise)
            is_of_use = is_solved | ((share_left < 0.01) & (n > MOST_DENSE))
            moves[left[is_of_use]] = found[is_of_use]
            left = left[~is_solved]
    return moves


def may_be_singular(system: Products, x: Array, units: Array) -> Mask:
    """Returns whether some change of the states cannot be made by any move, as that of a conserved total cannot."""
    side = units * np.random.default_rng(0).uniform(0.2, 1.2, x.shape[1])
    return ~(_by_gmres(system, x, side, units, _powers(system)[1])[1] < 1e-4)
