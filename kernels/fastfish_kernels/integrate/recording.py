"""Keeps the values of runs at their target times."""

import numpy as np

from ..arrays import Array, take
from ..compiler.program import Targets
from .equations import Coordinate
from .runs import Runs


class Recording:
    """The values of runs at their `targets`, which the loops write.

    Without `keeps_values`, they only count the targets.
    """

    def __init__(self, runs: Runs, times: Array, keeps_values: bool) -> None:
        count = len(runs.t)
        series = np.full((len(runs.y) if keeps_values else 0, len(times), count), np.nan)
        self.targets = Targets(times, np.zeros(count, np.int64), series)
        self._runs = runs
        self._is_in_logs = np.zeros((len(times), count), bool)  # by target and point
        self._numbers = np.arange(len(times))[:, None]

    def note_logarithms(self, points: Array, reached_before: Array) -> None:
        """Notes that these runs were in logarithms at the targets that they have passed since."""
        is_new = (self._numbers >= reached_before) & (self._numbers < self.targets.reached[points])
        self._is_in_logs[:, points] |= is_new

    def rewind(self, points: Array, reached: Array) -> None:
        """Forgets all but so many targets of each of these runs."""
        self.targets.reached[points] = reached
        self._is_in_logs[:, points] &= self._numbers < reached

    def values(self) -> Array:
        """Returns the values as the model has them, by state, target and point."""
        recorded, equations, p = self.targets.series, self._runs.equations, self._runs.p
        n_states, n_targets, count = recorded.shape
        has_logarithms = self._is_in_logs.any() or Coordinate.LOG in equations.flow().kinds
        if not n_states or not has_logarithms:
            return recorded
        flat = recorded.reshape(n_states, n_targets * count)
        to_values = equations.flow().values
        values = to_values.evaluate(0.0, flat, to_values.tiled(p, n_targets))
        if len(in_logs := np.flatnonzero(self._is_in_logs)):
            values[:, in_logs] = equations.flow(True).values.evaluate(0.0, flat[:, in_logs], take(p, in_logs % count))
        return values.reshape(recorded.shape)
