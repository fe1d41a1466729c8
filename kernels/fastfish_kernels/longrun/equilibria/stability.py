"""The eigenvalues of equilibria, or Floquet's multipliers of states that repeat; and the verdict on them."""

import numpy as np

from ...arrays import Array, Mask
from ...dense import free_eigenvalues, product, restricted
from .characteristic import multipliers, rightmost_roots
from .found import Spectrum, Stability
from .linearised import Linearised

# Within this share of the largest eigenvalue, or of a multiplier of 1, a disturbance is marginal.
_MARGINAL = 1e-10
# Within this share it may belong to a conserved total, which only the whole matrix can leave out.
_NEAR_MARGINAL = 1e-7
# A multiplier has too few digits if it, or its reciprocal, is below this many times the noise.
_FEW_DIGITS = 1e5
# It is then measured again, over so many pieces of the period.
_PIECES = (8, 64, 512)
# The logarithm of a multiplier that is zero.
_NOTHING_LEFT = -600


def judged(real: Array, imag: Array, free: Mask, error: Array) -> Spectrum:
    """Returns the verdict on the eigenvalues that are `free`. If none is, nothing can move, which is marginal."""
    growth, turning = np.where(free, real, -np.inf), np.abs(imag)
    leading = growth.max(axis=0)
    # Of equals, as of cohorts that take turns, that which turns the slowest leads.
    frequency = np.where(free & (growth >= leading - error / 10), turning, np.inf).min(axis=0)
    leading, frequency = (np.where(free.any(axis=0), part, 0.0) for part in (leading, frequency))
    verdicts = [Stability.NONE, Stability.UNSTABLE, Stability.STABLE]
    stability = np.select([np.isnan(leading), leading > error, leading < -error], verdicts, Stability.MARGINAL)
    singular = (free & (np.maximum(np.abs(real), turning) <= error)).any(axis=0) | np.isnan(leading)
    return Spectrum(real, imag, leading, frequency, stability.astype(np.int8), singular, singular.copy())


def _eigenvalues(matrix: Array, weights: Array, counted: Mask) -> tuple[Array, Mask]:
    """Returns those of the disturbances of the `counted` states that keep the totals, and which rows have one."""
    matrix, free = restricted(matrix, weights * counted, np.ones(counted.shape))
    real, imag = free_eigenvalues(matrix, free & counted)
    return real + 1j * imag, free & counted


def _projection(weights: Array, counted: Mask) -> Array:
    """Returns the projection onto the disturbances of the `counted` states that keep the totals."""
    projection = np.eye(len(counted))[:, :, None] * counted
    for of_total in weights:
        normal = product(projection, of_total[:, None])[:, 0]
        length = sum(normal * normal)
        projection = projection - normal[:, None] * normal / np.where(length > 1e-24 * sum(of_total**2), length, np.inf)
    return projection


def _over_pieces(system: Linearised, points: Array, x: Array, units: Array, counted: Mask, pieces: int) -> list[Array]:
    """Returns the Jacobian over a period divided by its size; the logarithm of that; and the greatest of a piece."""
    weights = system.totals.weights[..., points]
    after = first = system.sizes(x, units)
    whole = _projection(weights * first, counted)
    log_size, worst = np.zeros((2, len(points)))
    for k in range(pieces):
        before = after
        x, slopes = system.jacobians(points, x, units, (k / pieces, (k + 1) / pieces))
        after = first if k == pieces - 1 else system.sizes(x, units)
        whole = product(np.where(counted[:, None] & counted, slopes * before / after[:, None], 0.0), whole)
        whole = product(_projection(weights * after, counted), whole)
        size = np.abs(whole).max(axis=(0, 1)) + 1e-300
        whole, log_size, worst = whole / size, log_size + np.log(size), np.maximum(worst, np.abs(np.log(size)))
    return [whole, log_size, worst]


def _is_rough(system: Linearised, values: Array) -> Mask:
    return ~(np.abs(np.log(np.fmax.reduce(np.abs(values)))) < -np.log(_FEW_DIGITS * system.noise)) & system.has_pieces


def _of_whole_matrix(system: Linearised, points: Array, x: Array, units: Array, counted: Mask) -> list[Array]:
    """Returns what `_eigenvalues` does; the logarithm of a factor that they lack; and the points that stay rough."""
    sizes = system.sizes(x, units)
    matrix = system.jacobians(points, x, units)[1] * (sizes / sizes[:, None])
    weights = system.totals.weights[..., points] * sizes
    values, free = _eigenvalues(matrix, weights, counted)
    log_size = np.zeros(len(points))
    at = np.flatnonzero(_is_rough(system, values) & free.any(axis=0))
    largest = -np.log(_FEW_DIGITS * system.noise)
    for pieces in _PIECES:
        if len(at):
            of_some = x[:, at], units[:, at], counted[:, at]
            whole, log_size[at], worst = _over_pieces(system, points[at], *of_some, pieces)
            values[:, at], free[:, at] = _eigenvalues(whole, weights[..., at], counted[:, at])
            # What a threshold or an event wipes out at once, it wipes out in a piece of any length.
            is_wiped = (worst > 2 * largest) & (system.can_wipe and pieces > _PIECES[0])
            log_size[at[is_wiped & (log_size[at] < 0)]] = -np.inf
            at = at[(worst > largest) & ~is_wiped]
    return [values, free, log_size, at]


def _with_delays(system: Linearised, points: Array, x: Array, units: Array, counted: Mask) -> tuple[Array, Array, Mask]:
    """Returns the leading roots; the size of the rates; and whether one root is zero, which no delay can change."""
    sizes, n_totals = system.sizes(x, units), system.totals.number[points]
    parts = system.delayed_jacobians(points, x, units).scaled(sizes, counted)
    roots = (multipliers if system.is_periodic else rightmost_roots)(parts, counted, n_totals, len(x))
    summed, weights = parts.present + parts.earlier.sum(axis=0), system.totals.weights[..., points] * sizes
    at_once, free = _eigenvalues(summed, weights, counted)
    own_terms = np.abs(np.diagonal(parts.present)).max(axis=1)
    largest = np.fmax.reduce([*np.abs(at_once), np.abs(roots[0]), own_terms])
    return roots, largest, (free & (np.abs(at_once - system.is_periodic) <= _MARGINAL * largest)).any(axis=0)


def spectrum(
    system: Linearised, points: Array, x: Array, units: Array, counted: Mask = True, is_whole: bool = False
) -> Spectrum:
    """Returns the spectrum at x, where only the `counted` states are disturbed.

    A large model gives its leading eigenvalue alone, unless it `is_whole`.
    """
    counted = np.broadcast_to(counted, x.shape)
    values, free = np.full(x.shape, np.nan, complex), np.zeros(x.shape, bool)
    largest, log_size = np.zeros((2, len(points)))
    free[0], is_sure, is_unresolved = True, *np.zeros((2, len(points)), bool)
    has_zero = np.zeros(len(points), bool)
    if system.n_delays:
        for at in system.in_parts(np.arange(len(points)), 1 + system.n_delays):
            of_some = x[:, at], units[:, at], counted[:, at]
            values[:, at], largest[at], has_zero[at] = _with_delays(system, points[at], *of_some)
        free[1:], is_sure = ~np.isnan(values[1:]), ~is_sure
    elif not (system.is_small or is_whole):
        values[0], largest = system.iterated_leading(points, x, units, counted)
        gap = np.abs(np.abs(values[0]) - 1) if system.is_periodic else np.abs(values[0].real) / largest
        is_sure = (gap > _NEAR_MARGINAL) & (system.totals.number[points] == 0) & ~_is_rough(system, values)
    for at in system.in_parts(np.flatnonzero(~is_sure)):
        found = _of_whole_matrix(system, points[at], x[:, at], units[:, at], counted[:, at])
        values[:, at], free[:, at], log_size[at], is_unresolved[at[found[3]]] = *found[:3], True
        largest[at] = np.fmax.reduce(np.abs(values[:, at]), initial=0.0)

    # Rounding splits a repeated real eigenvalue into a pair.
    turning = np.where(np.abs(values.imag) > 1e-7 * np.abs(values), values.imag, 0.0)
    error = max(_MARGINAL, 100 * system.noise)
    if system.is_periodic:
        growth, period = np.log(np.abs(values)), system.period[points]
        growth = np.where(growth < _NOTHING_LEFT, -np.inf, growth) + log_size
        eigen = judged(growth / period, np.arctan2(turning, values.real) / period, free, error / period)
    else:
        eigen = judged(values.real, turning, free, error * largest)
    eigen.real, eigen.imag, eigen.leading[is_unresolved] = values.real, values.imag, np.nan
    eigen.singular, eigen.degenerate = eigen.singular | has_zero, eigen.degenerate | has_zero
    return eigen
