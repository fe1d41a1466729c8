"""The moments of a run: the times at which it ends a step, fires events or is saved. All runs of a call share them."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from ..arrays import Array, PointArrays


@dataclass
class Moments(PointArrays):
    """The last axis of each array is by moment. Times are on the model's own clock."""

    start: Array  # where the way to this moment begins
    stop: Array
    moves: Array  # whether the states move on the way
    fires: Array  # whether events may fire at its end
    is_read: Array  # whether limits are read then; and in a yearly model, whether the next states are computed
    is_saved: Array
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
        moments.moves[0] = moments.fires[0] = moments.is_saved[0] = False
        return moments


# Takes sorted times since the start. Returns the moments for runs that are at the first, which save at all the others.
Between = Callable[[Array], Moments]
