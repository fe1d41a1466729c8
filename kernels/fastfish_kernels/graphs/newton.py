"""Equilibria of a network by Newton's method, and their derivatives by the parameters.

A large model is solved by GMRES, with a sum of powers of the Jacobian as the preconditioner. That is what a run would
do to a disturbance, so it leaves only the slow ones. Where those are many, sparse factors take over.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from ..dense import solve_each
from ..root_finding import Linearisation, SolvedStep, halves_towards_zero, newton, newton_in_logarithms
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
    # An absent stock at a bifurcation has no slope, and stays absent.
    is_idle: Mask = ~(matrices.any(axis=2) | sides.any(axis=1))
    matrices += np.eye(scale.shape[1]) * is_idle[..., None]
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
    if is_small(system):
        return []
    ways: list[Any] = [functools.partial(_by_gmres, power=power) for power in powers if n > MOST_DENSE or power < n]
    if has_sparse_jacobian(system):
        ways.insert(0 if n >= _MANY_STATES else 1, _by_factors)
    return ways


def _solved(system: Linearised, x: Array, side: Array, scale: Array, anchor: Array | None = None) -> Array:
    """Returns the move of the states that changes `Linearised.changes` by the side, or NaN. `scale` is their size.

    It keeps any conserved totals; or where there is an `anchor`, it gives them the values that they have there.
    """
    n = x.shape[1]
    moves = np.full(x.shape, np.nan)
    has_anchor = np.zeros(len(x), bool) if anchor is None else ~np.isnan(anchor[:, 0])
    left = np.flatnonzero(~has_anchor)
    for way in _ways_to_solve(system):
        if len(left):
            found, share_left = way(system.take(left), x[left], side[left], scale[left])
            is_solved = share_left < max(_SOLVED, 1000 * system.noise)
            is_of_use = is_solved | ((share_left < 0.01) & (n > MOST_DENSE))
            moves[left[is_of_use]] = found[is_of_use]
            left = left[~is_solved]
    for part in in_parts(np.union1d(left, np.flatnonzero(has_anchor)) if n <= MOST_DENSE else left[:0], n):
        some, sides = system.take(part), side[part, None]
        jacobians = Jacobians.at(some, x[part])
        if anchor is not None and has_anchor[part].any():
            sides = sides + jacobians.changing_totals(np.nan_to_num(anchor[part] - x[part])[:, None], some.units)
        moves[part] = _by_matrix(jacobians, some.units, sides, scale[part])[:, 0]
    return moves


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


def roots_near(
    system: Linearised, start: Array, anchor: Array | None = None, may_fade: bool = False
) -> tuple[Array, Array]:
    """Returns the equilibria that Newton's method finds from these states, or NaN; and its first iterates.

    All are by point and state. None has a negative stock. They have the totals of the `anchor`, unless that is NaN. If
    a state `may_fade`, one that is small and keeps being halved is set to zero.
    """
    is_signed = system.network.by_element("is_signed")[:, None]
    tolerance = max(_TOLERANCE, 100 * system.noise)
    first_scale = _scale_of(system, start)
    first_iterate = np.full(start.shape, np.nan)

    def solve(turned: Array, at: Array) -> SolvedStep:
        x, some = turned.T, system.take(at)
        changes = some.changes(x[:, None])[:, 0]
        scale, step = np.maximum(first_scale[at], np.abs(x)), np.zeros(x.shape)
        is_there = (np.abs(changes) <= (_ROUNDING if system.is_map else 0.0) * np.abs(x) + 1e-300).all(axis=1)
        totals = np.full(x.shape, np.nan) if anchor is None else anchor[at]
        left = np.flatnonzero((~is_there | ~np.isnan(totals[:, 0])) & np.isfinite(changes).all(axis=1))
        step[~is_there] = np.nan
        step[left] = _solved(some.take(left), x[left], -changes[left], scale[left], totals[left])
        return SolvedStep(step.T, scale.T)

    def move(x: Array, at: Array, step: Array) -> Array:
        new = np.where(is_signed, x + step, np.maximum(x + step, 0.0))
        first_iterate[at] = np.where(np.isnan(first_iterate[at]), new.T, first_iterate[at])
        return np.where(halves_towards_zero(x, new, system.units[at].T) & ~is_signed & may_fade, 0.0, new)

    found, has_converged = newton(solve, start.T, tolerance, _MOST_ITERATIONS, move)
    x = np.where(has_converged, found, np.nan).T.copy()
    is_tiny = (np.abs(x) < _ZERO * tolerance * first_scale) | (np.abs(x) < 1e-290)
    return _with_exact_zeros(system, x, is_tiny), first_iterate


def nearer_in_logarithms(system: Linearised, start: Array) -> Array:
    """Returns what `Proposer.nearer_in_logarithms` does. The states are along the first axis here."""
    is_signed = system.network.by_element("is_signed")[:, None]

    def linearise(x: Array, at: Array) -> Linearisation:
        jacobians = Jacobians.at(some := system.take(at), x.T)
        changes, units = jacobians.changes.T, some.units.T
        has_logarithm = ~is_signed & (x > 0) & (x + system.is_map * changes > 0)
        sizes = np.where(has_logarithm, x, units)
        # Each equation is the growth per head, in a step or in a unit of time.
        ends = np.where(has_logarithm, x + system.is_map * changes, units)
        growth = np.where(has_logarithm & system.is_map, np.log(ends / x), changes / ends)
        own = np.where(has_logarithm & (not system.is_map), growth, float(system.is_map))
        slopes = jacobians.matrices.transpose(1, 2, 0) * (units / ends)[:, None] * (sizes / units)
        identity = np.eye(len(x))[..., None]
        is_absent = ~is_signed & (x == 0)
        slopes = np.where(is_absent[:, None], identity, slopes - identity * own)
        return Linearisation(np.where(is_absent, 0.0, growth), slopes, sizes, is_absent)

    return newton_in_logarithms(linearise, start, ~is_signed)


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
        needs_matrix &= may_have_totals(system, x)
    found = np.full(sides.shape, np.nan)
    plain = np.flatnonzero(~needs_matrix)
    for k in range(sides.shape[1]):
        found[plain, k] = _solved(system.take(plain), x[plain], sides[plain, k], scale[plain])
    for part in in_parts(np.flatnonzero(needs_matrix & (n <= MOST_DENSE)), n):
        some = system.take(part)
        units = some.units[:, None]
        jacobians = Jacobians.at(some, x[part])
        onto_totals = jacobians.onto_totals
        moves = _by_matrix(
            jacobians, some.units, sides[part] + jacobians.changing_totals(of_starts[part], some.units), scale[part]
        )
        elsewhere = some.parameter_slopes(trial_states(some.units, 1)[:, 0]) / units
        moves_weights = np.abs(elsewhere @ onto_totals).max(axis=2) > 1e-8 * np.abs(elsewhere).max(axis=2)
        found[part] = np.where(moves_weights[..., None], np.nan, moves)
    return found


def may_have_totals(system: Linearised, x: Array) -> Mask:
    """Returns whether some change of the states cannot be made by any move, as that of a conserved total cannot."""
    side = trial_states(system.units, 1)[:, 0]
    return ~(
        _by_gmres(system, x, side, system.units, _POWERS[1] if system.network.is_yearly or not system.is_map else 1)[1]
        < 1e-4
    )
