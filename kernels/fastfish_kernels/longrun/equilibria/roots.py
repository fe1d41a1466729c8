"""Equilibria by Newton's method, within their conserved totals; and their derivatives by the parameters."""

import numpy as np

from ...arrays import Array, Mask
from ...dense import solve_each
from ...root_finding import SolvedStep, newton
from .linearised import Linearised
from .totals import Totals, dependencies, weighted_sums

_MOST_ITERATIONS = 24
# After this many, the noise of the changes may end the iteration.
_SOME_ITERATIONS = 5
# A relative step below this is final, and leaves a far smaller error.
_TOLERANCE = 1e-9
# A state that ends below this multiple of the tolerance, relative to where it began, is zero.
_ZERO = 10.0
# A map whose states change by less than this share is at its equilibrium already.
_ROUNDING = 4e-15
# Damping by this share, or by more than any noise, keeps the iterate in its place along a continuum of equilibria.
_DAMPING = 1e-11
# An effect of this relative size is none. An absent species that is followed in logarithms has one.
_NO_EFFECT = 1e-60
# A state below this share of its units is on its way to a double root at zero, if each step leaves only the next.
_SMALL = 1e-4
_HALVED = 0.7
_ITERATIONS_IN_LOGARITHMS = 16
_LONGEST_LOG_STEP = 2.0


def _stays_absent(x: Array, matrix: Array, sides: Array) -> Mask:
    """Returns, by state, side and point, whether a state is zero and neither the side nor any other state feeds it."""
    stays = (x == 0)[:, None] & ~(np.abs(sides) > _NO_EFFECT)
    at = np.flatnonzero(stays.any(axis=(0, 1)))
    reads = (np.abs(matrix[..., at]) > _NO_EFFECT).transpose(2, 0, 1)
    while (is_fed := stays[..., at] & (reads @ ~stays[..., at].transpose(2, 0, 1)).transpose(1, 2, 0)).any():
        stays[..., at] &= ~is_fed
    return stays


def moves_within_totals(
    slopes: Array, x: Array, sizes: Array, sides: Array, weights: Array, excess: Array, damping: float = 0.0
) -> Array:
    """Returns the moves of x that add the `sides` to the changes, whose `slopes` these are.

    The sides and the moves are by state, side and point. Each move takes its `excess` off the totals with these
    weights, which is by total, side and point.
    """
    identity = np.eye(len(x))[..., None]
    matrix, sides = slopes * (sizes / sizes[:, None]), sides / sizes[:, None]
    stays = _stays_absent(x, matrix, sides)
    matrix = np.where(stays.all(axis=1), 0.0, matrix)  # the slopes by an absent state need not exist
    speeds = np.abs(matrix).max(axis=1, keepdims=True)
    matrix -= identity * speeds * damping
    # A total makes the matrix singular. A pull towards its value takes the empty place.
    # Where the totals leave no state free, the slopes may be zero and the sides mere rounding, so it must be strong.
    is_pinned = (~stays.all(axis=1)).sum(axis=0) <= (weights * x).any(axis=1).sum(axis=0)
    strength = speeds.max(axis=(0, 1)) + np.where(is_pinned, 1e50, 1e-50)
    for of_total, excess_of_total in zip(weights, excess):
        pull = np.where(x != 0, of_total * sizes, 0.0)
        pull *= strength / (sum(pull * pull) + 1e-300)
        matrix, sides = matrix - pull[:, None] * (of_total * sizes), sides + pull[:, None] * excess_of_total
    matrix = np.where(stays.all(axis=1, keepdims=True), identity, matrix)
    return np.where(stays, 0.0, solve_each(matrix, np.where(stays, 0.0, sides))) * sizes[:, None]


def _step(system: Linearised, totals: Totals, x: Array, sizes: Array, changes: Array, slopes: Array) -> Array:
    excess = (weighted_sums(totals.weights, x) - totals.values)[:, None]
    damping = max(_DAMPING, 10 * system.noise)
    return moves_within_totals(slopes, x, sizes, -changes[:, None], totals.weights, excess, damping)[:, 0]


def _changes_and_slopes(system: Linearised, points: Array, x: Array, units: Array) -> tuple[Array, Array]:
    image, slopes = system.jacobians(points, x, units)
    return (image - x, slopes - np.eye(len(x))[..., None]) if system.is_periodic else (image, slopes)


def _is_root(system: Linearised, x: Array, changes: Array) -> Mask:
    return (np.abs(changes) <= _ROUNDING * system.is_periodic * np.abs(x) + 1e-300).all(axis=0)


def _newton_step(system: Linearised, points: Array, x: Array, sizes: Array, units: Array) -> tuple[Array, Array]:
    """Returns the step, and the changes that it is to remove."""
    step, changes = np.full((2, *x.shape), np.nan)
    is_plain = system.totals.number[points] == 0
    left = np.arange(len(points))
    if not system.is_small:
        changes = system.changes(points, x)
        is_open = np.isfinite(changes).all(axis=0) & ~(is_plain & _is_root(system, x, changes))
        at = np.flatnonzero(is_plain & is_open)
        step[:, at] = system.iterated_moves(points[at], x[:, at], -changes[:, at], sizes[:, at])
        left = np.flatnonzero(np.isnan(step[0]) & is_open)
    for at in system.in_parts(left):
        changes[:, at], slopes = _changes_and_slopes(system, points[at], x[:, at], units[:, at])
        step[:, at] = _step(system, system.totals.take(points[at]), x[:, at], sizes[:, at], changes[:, at], slopes)
    return np.where(_is_root(system, x, changes) & (is_plain | np.isnan(step[0])), 0.0, step), changes


def _with_exact_zeros(system: Linearised, points: Array, x: Array, is_tiny: Mask) -> Array:
    """Returns the roots with zero for the states that are tiny, unless something still feeds them."""
    zeroed = np.where(is_tiny, 0.0, x)
    if len(at := np.flatnonzero(is_tiny.any(axis=0))):
        inflow = system.changes(points[at], zeroed[:, at])
        is_fed = is_tiny[:, at] & (inflow > 0) & ~system.signed
        zeroed[:, at] = np.where(is_fed, np.where(x[:, at] > 0, x[:, at], inflow), zeroed[:, at])
    return zeroed


def roots_near(system: Linearised, points: Array, start: Array, units: Array, may_fade: bool = False) -> list[Array]:
    """Returns the equilibria that Newton's method finds from these states, or NaN; and its first iterates.

    None has a negative stock. If a state `may_fade`, one that is small and keeps being halved is set to zero.
    """
    tolerance = max(_TOLERANCE, 10 * system.noise)
    first_sizes = system.sizes(start, units)
    first_iterate, n_moves = start, 0

    def solve(x: Array, at: Array) -> SolvedStep:
        sizes = np.maximum(first_sizes[:, at], np.abs(x))
        step, changes = _newton_step(system, points[at], x, sizes, units[:, at])
        is_noise = system.is_periodic and n_moves > _SOME_ITERATIONS
        return SolvedStep(step, sizes, is_noise and (np.abs(changes) < system.noise * sizes).all(axis=0))

    def move(x: Array, at: Array, step: Array) -> Array:
        nonlocal first_iterate, n_moves
        new = np.where(system.signed, x + step, np.maximum(x + step, 0.0))
        if not n_moves:
            first_iterate = new
        n_moves += 1
        return np.where((x < _SMALL * units[:, at]) & (new < _HALVED * x) & ~system.signed & may_fade, 0.0, new)

    found, has_converged = newton(solve, start, tolerance, _MOST_ITERATIONS, move)
    totals = system.totals.take(points)  # a face may have none of a total's states
    has_converged &= (totals.kept_by(found, np.abs(found) + units, 1e3 * tolerance) == totals.used).all(axis=0)
    x = np.where(has_converged, found, np.nan)
    is_tiny = (np.abs(x) < _ZERO * tolerance * first_sizes) | (np.abs(x) < 1e-290)
    return [_with_exact_zeros(system, points, x, is_tiny), first_iterate]


def nearer_in_logarithms(system: Linearised, points: Array, start: Array, units: Array) -> Array:
    """Returns better starts, from Newton's method on the growth per head and the logarithms of the states.

    A map that changes a state by orders of magnitude, as Ricker's does, is nearly linear in those. No state can fall
    to zero on the way.
    """

    def solve(x: Array, at: Array) -> SolvedStep:
        step, sizes = np.zeros(x.shape), system.sizes(x, units[:, at])
        for part in system.in_parts(np.arange(len(at))):
            part_points, y = points[at[part]], x[:, part]
            image, slopes = system.jacobians(part_points, y, units[:, at[part]])
            has_logarithm = ~system.signed & (y > 0)
            if system.is_periodic:
                slopes = slopes * np.where(has_logarithm, y / image, 1.0)[:, None] - np.eye(len(x))[..., None]
                changes = np.where(has_logarithm, y * np.log(image / y), image - y)
            else:
                changes, slopes = image, slopes - np.eye(len(x))[..., None] * np.where(has_logarithm, image / y, 0.0)
            step[:, part] = _step(system, system.totals.take(part_points), y, sizes[:, part], changes, slopes)
        return SolvedStep(step, sizes)

    def move(x: Array, at: Array, step: Array) -> Array:
        factor = np.exp(np.clip(step / x, -_LONGEST_LOG_STEP, _LONGEST_LOG_STEP))
        moved = np.where(system.signed, x + step, np.where(x > 0, x * factor, np.maximum(step, 0.0)))
        # A start from which a step ends in underflow was too high.
        return np.where(np.isfinite(moved), moved, x / 4)

    return newton(solve, start, 1e-6, _ITERATIONS_IN_LOGARITHMS, move)[0]


def excess_derivatives(system: Linearised, points: Array, x: Array, of_starts: Array) -> Array:
    """Returns, by total, parameter and point, how a total at x moves away from the one at the start.

    Its weights may move with the parameter. It is NaN if the total would no longer be conserved.
    """
    totals = system.totals.take(points)
    excess = np.zeros((len(totals.values), *of_starts.shape[::2]))
    for at in system.in_parts(np.flatnonzero(totals.number), 4 * len(of_starts)):
        start = system.initial[:, points[at]]
        scale = np.maximum(np.abs(x[:, at]), np.abs(start))
        changes, terms, rounding, slopes = system.samples(points[at], np.where(scale > 0, scale, 1.0), True)
        for total, k in np.ndindex(excess.shape[:2]):
            weights = totals.weights[total][:, at]
            parts = weights[:, None] * slopes[k]
            rows = np.vstack([changes, [sum(parts)]]), np.vstack([terms, [sum(np.abs(parts))]])
            of_weights, is_conserved = (result[-1] for result in dependencies(*rows, rounding))
            derivative = sum(of_weights[:-1] * (x[:, at] - start)) - sum(weights * of_starts[k][:, at])
            excess[total, k, at] = np.where(is_conserved, derivative, np.nan)
    return excess


def root_derivatives(system: Linearised, points: Array, x: Array, units: Array, of_starts: Array) -> Array:
    """Returns the derivatives of equilibria, by parameter, state and point, given those of the starts."""
    sides = -system.parameter_slopes(points, x)
    sizes = system.sizes(x, units)
    found = np.array([system.iterated_moves(points, x, side, sizes) for side in sides])
    for at in system.in_parts(np.flatnonzero(np.isnan(found).any(axis=(0, 1)) | (system.totals.number[points] > 0))):
        slopes = _changes_and_slopes(system, points[at], x[:, at], units[:, at])[1]
        weights = system.totals.weights[..., points[at]]
        excess = excess_derivatives(system, points[at], x[:, at], of_starts[..., at])
        moves = moves_within_totals(slopes, x[:, at], sizes[:, at], sides[..., at].swapaxes(0, 1), weights, excess)
        found[..., at] = moves.swapaxes(0, 1)
    return np.where(np.isnan(sides).any(axis=1, keepdims=True), np.nan, found)
