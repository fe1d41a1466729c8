"""The equilibrium that a run goes round, if it comes to rest at none."""

import numpy as np

from ...arrays import Array, Mask
from ...integrate.ranges import Range
from ..equilibria.found import Equilibria
from .proposals import Proposer

# This is added to the misfit for each state that lies outside the run's range.
_OUTSIDE = 1e6

# This is added if runs do not turn about the equilibrium.
_NOT_TURNING = 1e3

# Where the usual starts fail, further ones lie at these shares of the highest values of the run.
_SHARES_OF_THE_TOP = 0.5, 0.02


def _misfit(x: Array, turning: Array, covered: Range, survivors: Array, signed: Array, scale: Array) -> Array:
    """Returns, by point, how badly x fits the run's range.

    It is infinite unless x has just the species that survive.
    """
    margin = 1e-3 * np.abs(x) + np.where(signed, 1e-9 * scale, 0.0)
    outside = survivors & ((x + margin < covered.low) | (x - margin > covered.high))
    offset = np.where(survivors, np.abs(x - (covered.low + covered.high) / 2) / (covered.width + margin + 1e-300), 0.0)
    misfit = (
        _OUTSIDE * outside.sum(axis=0)
        + _NOT_TURNING * np.logical_not(turning)
        + np.minimum(sum(offset), _NOT_TURNING / 2)
    )
    return np.where((np.isfinite(x) & (signed | ((x > 0) == survivors))).all(axis=0), misfit, np.inf)


def circled(proposer: Proposer, points: Array, y: Array, covered: Range, survivors: Array, scale: Array) -> Equilibria:
    """Returns an equilibrium with the run's surviving species: one inside its range, or else the nearest."""
    seasonal = proposer.is_periodic
    result = Equilibria.none(*proposer.shape, len(points))
    least = np.full(len(points), np.inf)
    signed = np.array(proposer.signed)[:, None]

    def consider(at: Array, found: Equilibria, turning: Mask) -> None:
        misfit = _misfit(found.x, turning, covered.take(at), survivors[:, at], signed, scale[:, at])
        order = np.lexsort([misfit, at])
        best = order[np.unique(at[order], return_index=True)[1]]
        best = best[misfit[best] < least[at[best]]]
        result.put(at[best], found.take(best))
        least[at[best]] = misfit[best]

    middle = (covered.low + covered.high) / 2
    in_logarithms = np.where(signed, middle / 2, np.exp((covered.log_low + covered.log_high) / 2))
    starts = [middle, y]
    if seasonal:
        starts += [in_logarithms, (y + in_logarithms) / 2]
    for start in starts:
        if len(at := np.flatnonzero(least >= _NOT_TURNING)):
            alive = (survivors | signed)[:, at]
            proposal = proposer.propose(points[at], np.where(alive, start[:, at], 0.0), scale[:, at], alive)
            consider(at, proposal.found, (proposal.turning > 0) | seasonal)
    for share in _SHARES_OF_THE_TOP:
        if proposer.has_logarithms and len(at := np.flatnonzero(least >= _NOT_TURNING)):
            alive = (survivors | signed)[:, at]
            start = np.where(signed, middle, share * covered.high)[:, at]
            start = proposer.nearer_in_logarithms(points[at], np.where(alive, start, 0.0), scale[:, at])
            proposal = proposer.propose(points[at], start, scale[:, at], alive)
            consider(at, proposal.found, (proposal.turning > 0) | seasonal)
    at = np.flatnonzero(least >= _NOT_TURNING)
    if len(at) and (roots := proposer.all_roots(points[at], scale[:, at])):
        eigen = roots.spectrum
        consider(at[roots.owner], Equilibria.at(roots.x, roots.shares, eigen), (np.abs(eigen.imag) > 0).any(axis=0))
    return result
