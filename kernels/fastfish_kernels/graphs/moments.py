"""The moments of a network's runs, at which steps end, events fire or values are saved; and their random numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..arrays import Array, PointArrays
from ..integrate.noise.grid import Steps
from ..integrate.noise.paths import drawn, random_numbers

# So many numbers are drawn at once, which keeps their arguments in the cache.
_AT_ONCE = 100_000


@dataclass
class Moments(PointArrays):
    """The last axis of each array is by moment. Times are on the model's own clock."""

    start: Array  # where the way to this moment begins
    stop: Array
    moves: Array  # whether the states move on the way
    fires: Array  # whether events may fire at its end
    is_read: Array  # whether limits are read then; and in a yearly model, whether the next states are computed
    is_saved: Array
    is_instant: Array  # whether a rate may jump at its end, because of the time
    is_due: Array  # by event with set times
    series: Array  # by series: its value at the stop
    series_half_way: Array
    series_slopes: Array

    def __len__(self) -> int:
        return len(self.stop)

    def table(self) -> Array:
        """Returns all numbers by moment and row, in the order of the fields, for all runs alike."""
        return np.vstack([getattr(self, field.name) for field in fields(self)]).T.astype(float)[..., None, None]

    def resumed(self, first: int = 0, last: int | None = None) -> "Moments":
        """Returns those from the first to the last, for runs that have been through the first already."""
        moments = self.take(np.arange(first, len(self) if last is None else last + 1))
        moments.start[0] = moments.stop[0]
        moments.moves[0] = moments.fires[0] = moments.is_saved[0] = moments.is_instant[0] = False
        return moments


# Takes sorted times since the start. Returns the moments for runs that are at the first, which save at all the others.
Between = Callable[[Array], Moments]


def draws_by_moment(kinds: Sequence[str], streams: Array, numbers: Array, seed: int, replicates: int) -> Array:
    """Returns draws by moment, draw and replicate. `numbers` tells which of its stream each is; for -1 it is 0."""
    found = np.zeros((*numbers.shape, replicates))
    size = max(_AT_ONCE // replicates, 1)
    for kind in dict.fromkeys(kinds):
        moments, draws = np.nonzero((numbers >= 0) & (np.array(kinds) == kind))
        for part in (slice(first, first + size) for first in range(0, len(moments), size)):
            at = moments[part], draws[part]
            found[at] = drawn(kind, seed, range(replicates), streams[draws[part]], numbers[at])
    return found


def increments_by_moment(steps: Steps, n_sources: int, seed: int, replicates: int) -> Array:
    """Returns the increments of the noise by moment, source and replicate. A written-out model has the same."""
    found = np.empty((int(steps.is_taken.sum()), n_sources, replicates))
    for source, increments in enumerate(random_numbers(steps, seed, range(replicates), n_sources, False, ())):
        found[:, source] = increments
    return found
