"""The roots of the characteristic equation of an equilibrium with delays.

Each delay is replaced by a chain of linear states, and the roots are the eigenvalues of the whole. In a yearly model
the chain is exact. In a flow it gives Padé's approximation of exp(-z), and is made long enough for every root that
could lie to the right of those that are wanted.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask, PointArrays, parts_of
from ...dense import free_eigenvalues, product, solve_each

# No matrix has more rows than this, and those of a part have about so many entries together.
MOST_ROWS = 1500
_ENTRIES = 1_000_000

# The lengths of the chains. Each serves up to the size of z at which its error is this. With none, exp(-z) is 1 - z.
_ERROR = 1e-9
_ORDERS = np.array([0, 2, 3, 4, 6, 8, 10, 12, 14, 16, 18, 20, 24, 32, 48, 64, 96, 128, 192, 256])
_LOG_FACTORS = [math.lgamma(2 * n) + math.lgamma(2 * n + 1) - math.lgamma(n) - math.lgamma(n + 1) for n in _ORDERS[1:]]
_RADII = np.append(_ERROR**0.5, np.exp((math.log(_ERROR) + np.array(_LOG_FACTORS)) / (2 * _ORDERS[1:])))

# These are in reciprocals of the longest delay. A chain has false roots of its own further left than the first, and the
# centre of the approximation moves left by no more than the second at a time.
_TRUSTED = 2.0
_LONGEST_MOVE = 8.0
_MOST_ROUNDS = 100

# The chain of a delay, given its order: its own matrix, the weights of its input, and those of its output.
Chain = Callable[[int], tuple[Array, Array, Array]]


@dataclass
class DelayedJacobians(PointArrays):
    """The derivatives of the rates, or of the next states, by the present states and by those of each delay ago."""

    present: Array  # by row, column and point
    earlier: Array  # by delay, row, column and point
    delays: Array  # by delay and point. Those of a yearly model are in steps.

    def scaled(self, sizes: Array, counted: Mask = True) -> "DelayedJacobians":
        """Returns them with each state measured in its size, and zero for those that are not `counted`."""
        counted = np.broadcast_to(counted, sizes.shape)
        is_kept, factors = counted & counted[:, None], sizes / sizes[:, None]
        present, earlier = (np.where(is_kept, matrices * factors, 0.0) for matrices in (self.present, self.earlier))
        return DelayedJacobians(present, earlier, self.delays)

    def weighted(self, exponents: Array) -> Array:
        """Returns the sum of the earlier ones, each times exp(-exponent*delay)."""
        return (self.earlier * np.exp(-exponents * self.delays)[:, None, None]).sum(axis=0)


def _feeding_back(system: DelayedJacobians) -> tuple[DelayedJacobians, Mask]:
    """Returns the same roots with only the delayed terms that feed back; and the entries of the loops that have any."""
    is_instant = (system.delays <= 0)[:, None, None]
    present = system.present + np.where(is_instant, system.earlier, 0.0).sum(axis=0)
    earlier = np.where(is_instant, 0.0, system.earlier)
    reaches = (present != 0) | (earlier != 0).any(axis=0) | np.eye(len(present), dtype=bool)[..., None]
    for _ in range((len(present) - 1).bit_length()):
        reaches = product(reaches.astype(np.float32), reaches.astype(np.float32)) > 0
    is_in_loop = reaches & reaches.swapaxes(0, 1)
    earlier = np.where(is_in_loop, earlier, 0.0)
    delays = np.where((earlier != 0).any(axis=(1, 2)), system.delays, 0.0)
    has_delay = (is_in_loop & (earlier != 0).any(axis=(0, 2))).any(axis=1)
    return DelayedJacobians(present, earlier, delays), is_in_loop & has_delay


def _highest_frequency(system: DelayedJacobians, is_in_loop: Mask, least_growth: Array) -> Array:
    """Returns a bound on the frequency of any root that grows at least so fast, from Gershgorin's discs."""
    n = len(system.present)
    sizes = DelayedJacobians(system.present, np.abs(system.earlier), system.delays).weighted(least_growth)
    sizes += np.where(is_in_loop & ~np.eye(n, dtype=bool)[..., None], np.abs(system.present), 0.0)
    gaps = np.maximum(least_growth - np.diagonal(system.present).T, 0.0)
    weights, best = np.ones(gaps.shape), np.full(len(least_growth), np.inf)
    # Any positive weights give a bound. Those of the power method give the best.
    for _ in range(1 if n == 1 else 12):
        radii = (sizes * weights).sum(axis=1) / weights
        best = np.fmin(best, np.sqrt(np.maximum(radii * radii - gaps * gaps, 0.0).max(axis=0)))
        weights *= np.sqrt(radii / (np.hypot(gaps, best) + 1e-3 * radii.max(axis=0) + 1e-300)).clip(1e-6, 1e6)
        weights /= weights.max(axis=0)
    return best


@functools.cache
def _legendre_chain(order: int) -> tuple[Array, Array, Array]:
    """It holds the last unit of time as a series of Legendre's polynomials."""
    k = np.arange(order)
    norms, signs = np.sqrt(2.0 * k + 1), (-1.0) ** k
    return -np.where(k[:, None] < k, 1.0, np.outer(signs, signs)) * np.outer(norms, norms), signs * norms, norms


def _chain_of_steps(order: int) -> tuple[Array, Array, Array]:
    return np.eye(order, k=-1), np.eye(1, order)[0], np.eye(1, order, order - 1)[0]


def _with_chains(system: DelayedJacobians, rates: Array, chain: Chain, plans: Array) -> Array:
    """Returns the matrix of the states and their chains, each of which runs at the rate of its delay.

    The plan of a delay has its order, whether its chains follow the rows and not the columns, and which of those.
    """
    n, count = system.present.shape[1:]
    matrix = np.zeros((size := n + int(plans[:, 0] @ plans[:, 2:].sum(axis=1)), size, count))
    matrix[:n, :n], inertia, first = system.present, np.zeros((n, n, count)), n
    for earlier, delay, rate, (order, is_by_row, *is_delayed) in zip(system.earlier, system.delays, rates, plans):
        if not order:
            matrix[:n, :n] += earlier
            inertia += earlier * delay
        for k in np.flatnonzero(is_delayed) if order else ():
            (own, inflow, outflow), rows = chain(order), slice(first, first := first + order)
            matrix[rows, rows] = own[..., None] * rate
            if is_by_row:
                matrix[rows, :n], matrix[k, rows] = inflow[:, None, None] * earlier[k] * rate, outflow[:, None]
            else:
                matrix[rows, k], matrix[:n, rows] = inflow[:, None] * rate, earlier[:, k, None] * outflow[:, None]
    if inertia.any():
        matrix[:n] = solve_each(np.eye(n)[..., None] + inertia, matrix[:n])
    return matrix


def _eigenvalues(
    system: DelayedJacobians, counted: Mask, orders: Array, rates: Array, chain: Chain
) -> Iterator[tuple[Array, Array]]:
    """Yields points whose matrices are not too large, with their eigenvalues by row and point. Some may be NaN."""
    rows, columns = ((system.earlier != 0).any(axis=axis) for axis in (2, 1))
    is_by_row = (rows.sum(axis=1) < columns.sum(axis=1))[:, None]
    plans = np.concatenate([orders[:, None], is_by_row, np.where(is_by_row, rows, columns)], axis=1).astype(np.int32)
    keys = np.ascontiguousarray(plans.reshape(-1, plans.shape[2]).T)
    _, firsts, groups = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    for group, plan in enumerate(np.moveaxis(plans[..., firsts], 2, 0)):
        size = len(counted) + int(plan[:, 0] @ plan[:, 2:].sum(axis=1))
        for at in parts_of(np.flatnonzero(groups == group), _ENTRIES // size**2) if size <= MOST_ROWS else ():
            free = np.ones((size, len(at)), bool)
            free[: len(counted)] = counted[:, at]
            real, imag = free_eigenvalues(_with_chains(system.take(at), rates[:, at], chain, plan), free)
            yield at, real + 1j * imag


def _first_of(values: Array, ranks: Array, most: int) -> Array:
    """Returns so many values of each point, by falling rank. NaN comes last, and fills up."""
    values = np.take_along_axis(values, np.argsort(-ranks, axis=0, kind="stable")[:most], axis=0)
    return np.concatenate([values, np.full((most - len(values), values.shape[1]), np.nan)])


def _without_nearest(values: Array, target: float, counts: Array) -> Array:
    """Returns the values with NaN for so many of each point as are nearest to the target."""
    if not counts.any():
        return values
    return np.where(np.argsort(np.argsort(np.abs(values - target), axis=0), axis=0) < counts, np.nan, values)


@np.errstate(all="ignore")
def multipliers(system: DelayedJacobians, counted: Mask, n_totals: Array, most: int) -> Array:
    """Returns the largest of a yearly model, by rank and point, without those of its conserved totals."""
    system = _feeding_back(system)[0]
    found, steps = np.full((most, len(n_totals)), np.nan, complex), np.rint(system.delays).clip(max=MOST_ROWS)
    for at, values in _eigenvalues(system, counted, steps, np.ones(steps.shape), _chain_of_steps):
        values = _without_nearest(values, 1.0, n_totals[at])
        found[:, at] = _first_of(values, np.abs(values), most)
    return found


def _roots_about(
    system: DelayedJacobians, counted: Mask, n_totals: Array, most: int, centre: Array, reach: Array
) -> tuple[Array, Array]:
    """Returns the rightmost roots of an approximation that holds so far from the centre; and its true reach."""
    levels = np.searchsorted(_RADII, reach * system.delays)
    orders = np.append(_ORDERS, MOST_ROWS)[levels]
    present = system.present - np.eye(len(counted))[..., None] * centre
    shifted = DelayedJacobians(present, system.earlier * np.exp(-centre * system.delays)[:, None, None], system.delays)
    found = np.full((most, len(centre)), np.nan, complex)
    for at, values in _eigenvalues(shifted, counted, orders, 1 / system.delays, _legendre_chain):
        values = _without_nearest(values + centre[at], 0.0, n_totals[at])
        found[:, at] = _first_of(values, values.real, most)
    return found, (_RADII[levels.clip(max=len(_RADII) - 1)] / system.delays).min(axis=0)


def _least_reach(system: DelayedJacobians, is_in_loop: Mask) -> Array:
    """Returns a reach that keeps a delay from being taken for a short one merely because the bound is small."""
    size = np.where(is_in_loop, np.abs(system.present) + np.abs(system.earlier).sum(axis=0), 0.0).max(axis=(0, 1))
    return np.minimum(size, 1 / system.delays.max(axis=0))


@np.errstate(all="ignore")
def rightmost_roots(system: DelayedJacobians, counted: Mask, n_totals: Array, most: int) -> Array:
    """Returns them by rank and point, without those of conserved totals. Only the first is sure to be exact.

    They are NaN where they would need too large a matrix.
    """
    system, is_in_loop = _feeding_back(system)
    found, left = np.full((most, len(n_totals)), np.nan, complex), np.arange(len(n_totals))
    centre, radius = np.zeros(len(left)), 8 / system.delays.max(axis=0)
    for _ in range(_MOST_ROUNDS):
        longest = system.delays.max(axis=0)
        bound = 1.15 * _highest_frequency(system, is_in_loop, centre) + _least_reach(system, is_in_loop)
        # The bound can be far too large left of the leading root, so the reach grows by stages.
        reach = np.where(longest > 0, np.minimum(bound, 2 * radius + 8 / longest), 0.0)
        roots, radius = _roots_about(system, counted[:, left], n_totals[left], most, centre, reach)
        move = np.maximum(roots[0].real - centre, -_LONGEST_MOVE / longest)
        needed = _highest_frequency(system, is_in_loop, centre + move) + np.abs(move)
        is_done = (needed <= radius) & (move * longest >= -_TRUSTED) | np.isnan(move)
        found[:, left[is_done]] = roots[:, is_done]
        if not len(at := np.flatnonzero(~is_done)):
            break
        system, is_in_loop, left = system.take(at), is_in_loop[..., at], left[at]
        centre, radius = (centre + move)[at], np.minimum(radius, 1e3 / longest)[at]
    return found


@np.errstate(all="ignore")
def roots_right_of(
    system: DelayedJacobians, counted: Mask, n_totals: Array, most: int, left: Array, right: Array
) -> Array:
    """Returns the roots whose real parts lie above `left`, by rank and point. They are exact up to `right`.

    Those further left are minus infinity, and all are NaN where they would need too large a matrix.
    """
    system, is_in_loop = _feeding_back(system)
    longest = system.delays.max(axis=0)
    centre = np.where(longest > 0, np.minimum(left + _TRUSTED / longest, (left + right) / 2), 0.0)
    reach = _highest_frequency(system, is_in_loop, left) + right - centre + _least_reach(system, is_in_loop)
    roots = _roots_about(system, counted, n_totals, most, centre, reach)[0]
    return np.where((roots.real > left) | np.isnan(roots[0]), roots, -np.inf)
