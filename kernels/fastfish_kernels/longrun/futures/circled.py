"""The equilibrium that a run goes round, if it comes to rest at none."""

import contextlib

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError
from ...integrate.ranges import Range
from ..equilibria.found import Equilibria
from ..equilibria.general_search import MOST_SEARCHED
from ..equilibria.roots import nearer_in_logarithms
from .dynamics import Dynamics

# This is added to the misfit for each state that lies outside the run's range.
_OUTSIDE = 1e6

# This is added if runs do not turn about the equilibrium.
_NOT_TURNING = 1e3

# Where the usual starts fail, further ones lie at these shares of the highest values of the run.
_SHARES_OF_THE_TOP = 0.5, 0.02


def _misfit(x: Array, turning: Array, covered: Range, survivors: Array, signed: Array, scale: Array) -> Array:
    """Returns, by point, how badly x fits the run's range: infinitely, unless x has just the surviving species."""
    margin = 1e-3 * np.abs(x) + np.where(signed, 1e-9 * scale, 0.0)
    outside = survivors & ((x + margin < covered.low) | (x - margin > covered.high))
    offset = np.where(survivors, np.abs(x - (covered.low + covered.high) / 2) / (covered.width + margin + 1e-300), 0.0)
    off_centre = np.minimum(sum(offset), _NOT_TURNING / 2)
    misfit = _OUTSIDE * outside.sum(axis=0) + _NOT_TURNING * np.logical_not(turning) + off_centre
    return np.where((np.isfinite(x) & (signed | ((x > 0) == survivors))).all(axis=0), misfit, np.inf)


def circled(dynamics: Dynamics, points: Array, y: Array, covered: Range, survivors: Array, scale: Array) -> Equilibria:
    """Returns an equilibrium with the run's surviving species: one inside its range, or else the nearest."""
    seasonal = dynamics.is_periodic
    result = Equilibria.none(*dynamics.shape, len(points))
    least = np.full(len(points), np.inf)
    signed = dynamics.signed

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
            proposal = dynamics.propose(points[at], np.where(alive, start[:, at], 0.0), scale[:, at], alive)
            consider(at, proposal.found, (proposal.turning > 0) | seasonal)
    if dynamics.n_delays:  # a delayed cycle often lies beside its equilibrium, so one that turns is as good as any
        least[least % _OUTSIDE < _NOT_TURNING] = 0.0
    for share in _SHARES_OF_THE_TOP:
        if dynamics.needs_logarithms and len(y) <= MOST_SEARCHED and len(at := np.flatnonzero(least >= _NOT_TURNING)):
            alive = (survivors | signed)[:, at]
            start = np.where(signed, middle, share * covered.high)[:, at]
            start = nearer_in_logarithms(dynamics, points[at], start * alive, dynamics.units(scale[:, at]))
            proposal = dynamics.propose(points[at], start, scale[:, at], alive)
            consider(at, proposal.found, (proposal.turning > 0) | seasonal)
    if dynamics.searches_quickly and len(at := np.flatnonzero(least >= _NOT_TURNING)):
        with contextlib.suppress(InputError):  # of too many faces
            roots = dynamics.search(points[at], scale[:, at], 1, Equilibria.none(*dynamics.shape, len(at)))[0]
            turns = (np.abs(roots.spectrum.imag) > 0).any(axis=0) | seasonal
            consider(at[roots.owner], Equilibria.at(roots.x, roots.shares, roots.spectrum), turns)
    return result
