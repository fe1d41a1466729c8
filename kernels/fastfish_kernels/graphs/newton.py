"""Equilibria of a network by Newton's method, and their derivatives by the parameters.

A large model is solved by GMRES, with a sum of powers of the Jacobian as the preconditioner. That is what a run would
do to a disturbance, so it leaves only the slow ones. Where those are many, sparse factors take over.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from ..dense import solve_each
from .dense import MOST_DENSE, Jacobians, in_parts, trial_states
from .krylov import gmres, norms
from .linearised import Linearised
from .sparse import has_sparse_jacobian, sparse_jacobians
from .spectrum import fastest_rate, is_small

_MOST_ITERATIONS = 24
# A relative step below this is final, and leaves a far smaller error.
_TOLERANCE = 1e-9
# A state that ends below this multiple of the tolerance, relative to where it began, is zero.
_ZERO = 10.0
# A map whose states change by less than this share is at its equilibrium already.
_ROUNDING = 4e-15
_BASIS = 24
# These numbers of powers are tried in turn, while GMRES leaves more than `_SOLVED` of its side.
_POWERS = (7, 61, 509)
_POWERS_OF_SEASONS = (1, 3)
_SOLVED = 1e-7
# From this many states on, sparse factors cost less than the first of those.
_MANY_STATES = 1000


def _by_matrix(jacobians: Jacobians, units: Array, sides: Array, scale: Array) -> Array:
    matrices = jacobians.slopes * (scale / units)[:, None]
    solved = solve_each(matrices.transpose(1, 2, 0), (sides / units[:, None]).transpose(2, 1, 0))
    return solved.transpose(2, 1, 0) * scale[:, None]


def _by_gmres(system: Linearised, x: Array, side: Array, scale: Array, power: int) -> tuple[Array, Array]:
    gain = np.ones(len(x)) if system.is_map else 1 / fastest_rate(system, x)
    found, left = gmres(lambda v: system.powers(x, v * scale, power, gain, 1)[0] / scale - v, side / scale, _BASIS)
    return system.powers(x, found * scale, power, gain, 1)[1] * gain[:, None], left


def _by_factors(system: Linearised, x: Array, side: Array, scale: Array) -> tuple[Array, Array]:
    """Returns what `_by_gmres` does, from sparse factors."""
    found = np.full(x.shape, np.nan)
    for k, jacobian in enumerate(sparse_jacobians(system, x)):
        if solve := jacobian.solver(float(system.is_map)):
            found[k] = solve(side[k])
    change = system.products(x, found[:, None])[1][:, 0] - system.is_map * found
    return found, norms((change - side) / scale) / (norms(side / scale) + 1e-300)


def _ways_to_solve(system: Linearised) -> list[Callable[[Linearised, Array, Array, Array], tuple[Array, Array]]]:
    """Returns those that need no whole matrix, and cost less than that, in the order in which to try them."""
    n = system.units.shape[1]
    powers = _POWERS_OF_SEASONS if system.is_map and not system.network.is_yearly else _POWERS
    ways: list[Any] = [functools.partial(_by_gmres, power=power) for power in powers if n > MOST_DENSE or power < n]
    if is_small(system):
        return []
    return [*ways[: n < _MANY_STATES], _by_factors, *ways[n < _MANY_STATES :]] if has_sparse_jacobian(system) else ways


def _solved(system: Linearised, x: Array, side: Array, scale: Array) -> Array:
    """Returns the move of the states that changes `Linearised.changes` by the side, or NaN. `scale` is their size."""
    n = x.shape[1]
    moves = np.full(x.shape, np.nan)
    left = np.arange(len(x))
    for way in _ways_to_solve(system):
        if len(left):
            found, share_left = way(system.take(left), x[left], side[left], scale[left])
            is_solved = share_left < max(_SOLVED, 1000 * system.noise)
            is_of_use = is_solved | ((share_left < 0.01) & (n > MOST_DENSE))
            moves[left[is_of_use]] = found[is_of_use]
            left = left[~is_solved]
    for part in in_parts(left if n <= MOST_DENSE else left[:0], n):
        some = system.take(part)
        moves[part] = _by_matrix(Jacobians.at(some, x[part]), some.units, side[part, None], scale[part])[:, 0]
    return moves


@dataclass
class Roots:
    x: Array  # by point and state; NaN where none was found
    first_iterate: Array


def _scale_of(system: Linearised, x: Array) -> Array:
    is_own = (np.abs(x) > 1e-250) & ~system.network.by_element("is_signed")
    return np.where(is_own, np.abs(x), np.maximum(system.units, np.abs(x)))


def _with_exact_zeros(system: Linearised, x: Array, is_tiny: Mask) -> Array:
    """Returns the roots with zero for the states that are tiny, unless something still feeds them."""
    zeroed = np.where(is_tiny, 0.0, x)
    some = np.flatnonzero(is_tiny.any(axis=1))
    inflow = system.take(some).changes(zeroed[some, None])[:, 0]
    is_fed = is_tiny[some] & (inflow > 0) & ~system.network.by_element("is_signed")
    zeroed[some] = np.where(is_fed, np.where(x[some] > 0, x[some], inflow), zeroed[some])
    return zeroed


def roots_near(system: Linearised, start: Array) -> Roots:
    """Returns the equilibria that Newton's method finds from these states. None has a negative stock."""
    floor = np.where(system.network.by_element("is_signed"), -np.inf, 0.0)
    tolerance = max(_TOLERANCE, 100 * system.noise)
    first_scale = _scale_of(system, start)
    x = start.copy()
    first_iterate = start.copy()
    has_converged = np.zeros(len(x), bool)
    left = np.flatnonzero(np.isfinite(start).all(axis=1))
    for iteration in range(_MOST_ITERATIONS):
        changes = system.take(left).changes(x[left, None])[:, 0]
        is_there = (np.abs(changes) <= (_ROUNDING if system.is_map else 0.0) * np.abs(x[left]) + 1e-300).all(axis=1)
        has_converged[left[is_there]] = True
        if not len(left := left[~is_there]):
            break
        scale = np.maximum(first_scale[left], np.abs(x[left]))
        step = _solved(system.take(left), x[left], -changes[~is_there], scale)
        x[left] = np.maximum(x[left] + step, floor)
        if not iteration:
            first_iterate[left] = x[left]
        has_converged[left] = (np.abs(step) <= tolerance * scale).all(axis=1)
        left = left[~has_converged[left] & (np.abs(x[left]) < 1e100).all(axis=1)]
    x[~has_converged] = np.nan
    is_tiny = (np.abs(x) < _ZERO * tolerance * first_scale) | (np.abs(x) < 1e-290)
    return Roots(_with_exact_zeros(system, x, is_tiny), first_iterate)


def root_derivatives(system: Linearised, x: Array, of_starts: Array) -> Array:
    """Returns the derivatives of equilibria by point, `moved` parameter and state. `of_starts` are those of the starts.

    They are NaN where a parameter changes the weights of a conserved total.
    """
    n = x.shape[1]
    sides = -system.parameter_slopes(x)
    scale = _scale_of(system, x)
    # A total follows its start, which only the whole matrix can tell.
    needs_matrix = np.abs(of_starts).max(axis=(1, 2)) > 0 if not is_small(system) else np.ones(len(x), bool)
    if not is_small(system):
        needs_matrix &= _may_have_totals(system, x)
    found = np.full(sides.shape, np.nan)
    plain = np.flatnonzero(~needs_matrix)
    for k in range(sides.shape[1]):
        found[plain, k] = _solved(system.take(plain), x[plain], sides[plain, k], scale[plain])
    for part in in_parts(np.flatnonzero(needs_matrix & (n <= MOST_DENSE)), n):
        some = system.take(part)
        units = some.units[:, None]
        jacobians = Jacobians.at(some, x[part])
        onto_totals = jacobians.onto_totals
        of_totals = (of_starts[part] / units) @ onto_totals
        held = of_totals @ (onto_totals @ jacobians.slopes).swapaxes(1, 2)
        moves = _by_matrix(jacobians, some.units, sides[part] + held * units, scale[part])
        elsewhere = some.parameter_slopes(trial_states(some.units, 1)[:, 0]) / units
        moves_weights = np.abs(elsewhere @ onto_totals).max(axis=2) > 1e-8 * np.abs(elsewhere).max(axis=2)
        found[part] = np.where(moves_weights[..., None], np.nan, moves)
    return found


def _may_have_totals(system: Linearised, x: Array) -> Mask:
    """Returns whether some change of the states cannot be made by any move, as that of a conserved total cannot."""
    side = trial_states(system.units, 1)[:, 0]
    return ~(
        _by_gmres(system, x, side, system.units, _POWERS[1] if system.network.is_yearly or not system.is_map else 1)[1]
        < 1e-4
    )
