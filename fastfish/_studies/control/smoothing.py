"""Takes the zigzags out of a flow's best paths, where that costs next to nothing.

A switch within an interval makes a singular stretch ring, since the next intervals make up for it in turn.
"""

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.control import Course, Found, improved, slopes_along

# A change in a control is not seen below this share of its range.
_UNSEEN = 1e-4
# A change within a zigzag is made to cost this many times the curvature of the cost.
_SMOOTHING = 10.0
# The objective may lose this share.
_MOST_LOSS = 5e-5
_MOST_ROUNDS = 3


def smoothed(course: Course, found: Found, spread: Array, last_barrier: float) -> Found:
    if course.problem.model.network.is_discrete:
        return found
    smooth, curvatures = found.take(np.arange(len(spread))), np.abs(slopes_along(course, found.lanes, found.paths)[1])
    allowed = _MOST_LOSS * np.abs(found.lanes.factor) * np.maximum(np.abs(found.paths.objective), spread)
    for _ in range(_MOST_ROUNDS):
        shares = course.shares(smooth.paths)
        changes = np.diff(shares, axis=0, prepend=shares[:1], append=shares[-1:])
        into, out_of = changes[:-1], changes[1:]
        turns = (into * out_of < 0) & (np.minimum(abs(into), abs(out_of)) > _UNSEEN / 100)
        is_zigzag = turns & np.roll(turns, 1, axis=0) & (curvatures * into**2 < allowed) & (smooth.lanes.smoothing == 0)
        if not len(at := np.flatnonzero((is_zigzag & (abs(into) > _UNSEEN)).any(axis=(0, 1)))):
            break
        start = smooth.take(at)
        start.lanes.smoothing += (_SMOOTHING * curvatures * is_zigzag)[..., at]
        start.waited[:] = 0
        new = improved(course, start, last_barrier)
        is_kept = new.has_converged & (
            new.lanes.factor * (new.paths.objective - found.paths.objective[at]) < allowed[at]
        )
        smooth.put(at[is_kept], new.take(np.flatnonzero(is_kept)))
        allowed[at[~is_kept]] /= 10
    return smooth
