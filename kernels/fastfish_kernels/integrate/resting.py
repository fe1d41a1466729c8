"""Takes runs that have come to rest to their end, in a few implicit steps that solve the linearised rates.

Such steps would also hold a run on an unstable point, so it must be stable both before and after them.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array, Mask
from .equations import Coordinate
from .progress import FIRST_REVIEW, RunsUnderWay
from .rescue import fastest_growth
from .runs import Runs, Status

# The steps in which a run that rests should reach its end, besides one for each saved time.
RESTING_STEPS = 40

# Its first implicit step is this many times as long as its last explicit one.
LONGER = 8.0
# A run rests only if no disturbance would grow by this share until its end.
LARGEST_GROWTH = 0.1

# If a state then moves by this share, that is checked again.
STILL = 1e-3


def _is_stable(progress: RunsUnderWay, points: Array, in_logs: bool, since: Array) -> Mask:
    return fastest_growth(progress.runs, points, in_logs) * (progress.end_of_rest - since) < LARGEST_GROWTH


def _has_moved(earlier: Runs, y: Array, in_logs: bool) -> Mask:
    """Returns, by point, whether a state that drives others has moved. One that is all but gone may fall further."""
    flow = earlier.equations.flow(in_logs)
    has_moved = np.zeros(y.shape[1], bool)
    for i in flow.drivers:
        old = earlier.y[i]
        if flow.kinds[i] == Coordinate.LOG:
            is_gone = old < np.log(STILL * np.abs(earlier.initial[i]))
            has_moved |= np.where(is_gone, y[i] > old, np.abs(y[i] - old) > STILL)
        else:
            has_moved |= np.abs(y[i] - old) > STILL * (np.abs(old) + STILL * earlier.peak[i])
    return has_moved


def finish_resting(
    progress: RunsUnderWay, points: Array, in_logs: bool, step_implicitly: Callable[[Array], None]
) -> None:
    """Takes resting runs to their end. One that turns out not to rest stays pending, and may try after a review."""
    runs, targets = progress.runs, progress.recording.targets
    progress.rest_by[points] = -np.inf
    points = points[_is_stable(progress, points, in_logs, runs.t[points])]
    if not len(points):
        return
    earlier = runs.copy(points)
    reached = targets.reached[points]
    memory = progress.memory.take(points, 1)
    tally = progress.tally.take(points, 1)
    runs.stiff[points] = True
    runs.h[points] *= LONGER
    progress.budget[points] = np.minimum(progress.budget[points], RESTING_STEPS + len(targets.times) - reached)
    step_implicitly(points)

    unfinished = points[progress.pending[points]]
    runs.stiff[unfinished], progress.rest_by[unfinished] = False, -np.inf
    progress.drop_bound(unfinished)
    is_comparable = (runs.in_logs[points] == in_logs) & (runs.status[points] == Status.OK)
    moved = np.flatnonzero(_has_moved(earlier, runs.y.take(points, 1), in_logs) & is_comparable)
    progress.drop_bound(points[moved])

    undone = moved[~_is_stable(progress, points[moved], in_logs, earlier.t[moved])]
    if len(undone):
        points = points[undone]
        runs.put(points, earlier.copy(undone))
        progress.memory[:, points], progress.tally[:, points] = memory[:, undone], tally[:, undone]
        progress.recording.rewind(points, reached[undone])
        progress.pending[points], progress.rest_by[points] = True, -np.inf
        progress.budget[points] = np.maximum(progress.steps[points], FIRST_REVIEW)
