"""A sample of a sweep's points, on which two ways to make its random runs are compared."""

import dataclasses
import functools
import math

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.integrate import Status

from ..._model.spec import Spec
from ..._options.table import ACCURACY
from ..batches import batch_for, replicates_of
from ..ends import n_elements
from ..grid import Grid
from ..request import Request
from ..sampling import REPLICATES
from ..schedule import on_threads
from .runs import Replicates

# The sample has at most this many points, and fewer if it would pass `_MOST_RUNS`.
_POINTS = 20
_MOST_RUNS = 100_000
# A model with many values has fewer runs, so that they have no more than the next in all.
_MANY_VALUES = 40
_MOST_VALUES = 500_000

# The sample has this many times the replicates of the sweep, within the bounds below.
_MULTIPLE = 2
_LEAST_REPLICATES = 2000
_MOST_REPLICATES = 20_000

# A difference counts as far as it passes this many of its own standard errors.
_SIGNIFICANT = 3.0
Measures = tuple[Array, Array]


class Sample:
    """Some points of a sweep, with more replicates than it has, so that a bias shows above the noise."""

    def __init__(self, spec: Spec, grid: Grid, request: Request, workers: int | None) -> None:
        assert request.sampling
        self.spec, sampling, times = spec, request.sampling, request.times
        self._workers = workers
        self.blown_up = 0.0  # in the latest `measures`
        self.replicates = max(sampling.replicates, REPLICATES)
        most = max(sampling.replicates // 4, _MOST_REPLICATES)
        count = min(max(_MULTIPLE * sampling.replicates, _LEAST_REPLICATES), most)
        most_runs = _MOST_RUNS
        if (n_values := n_elements(spec, (*spec.states, *spec.outputs))) > _MANY_VALUES:
            most_runs = _MOST_VALUES // n_values
            count = max(min(count, most_runs // 2), REPLICATES)
        self.given, self.count = grid.sample(max(min(_POINTS, most_runs // count), 2))
        draws = {name: np.resize(column, count) for name, column in sampling.draws.items()}
        self.sampling = dataclasses.replace(sampling, replicates=count, draws=draws)
        some = None if times is None else np.unique(times[[len(times) // 8, len(times) // 2, -1]])
        self.request = dataclasses.replace(request, times=some)

    def runs(self, step: float, in_single_precision: bool = False) -> Replicates:
        sampling = dataclasses.replace(self.sampling, step=step, in_single_precision=in_single_precision)
        request = dataclasses.replace(self.request, sampling=sampling)
        return replicates_of(batch_for(self.spec, request, self.given, self.count))

    def _measures(self, runs: Replicates, joined: bool) -> tuple[Array, Array, float]:
        """Returns the values, whether each limit or a failure has come, and the largest share of runs that blow up.

        The arrays are by time, quantity, point and replicate. If `joined`, each two steps are taken as one.
        """
        n = n_elements(self.spec, (*self.spec.states, *self.spec.outputs))
        values, flags = (np.empty((len(runs.times), rows, *runs.shape)) for rows in (n, len(self.spec.limits) + 1))
        blown_up = 0.0
        for shot in runs.snapshots(joined):
            failed = shot.status != Status.OK
            blown_up = max(blown_up, (failed & (shot.status != Status.DEPLETED)).mean(axis=1).max())
            values[shot.time][:, shot.points] = np.where(failed, np.nan, shot.values[:n])
            flags[shot.time][:, shot.points] = [*(np.isfinite(shot.reached) | failed), failed]
        return values, flags, blown_up

    def measures(self, *ways: tuple[Replicates, bool]) -> list[Measures]:
        """Returns the `_measures` of each of these runs, joined or not. The sweep's workers are idle, so they help."""
        found = on_threads(self._workers, [functools.partial(self._measures, *way) for way in ways])
        self.blown_up = max(share for _, _, share in found)
        return [(values, flags) for values, flags, _ in found]

    def _excess(self, fine: Array, coarse: Array, floor: Array | float, significant: float) -> float:
        """Returns the largest difference of two means, in sampling errors of the sweep."""
        both = np.isfinite(fine) & np.isfinite(coarse)
        count = both.sum(axis=-1)

        def moments(values: Array) -> tuple[Array, Array]:
            mean = np.where(both, values, 0.0).sum(axis=-1) / count
            return mean, np.sqrt((np.where(both, values - mean[..., None], 0.0) ** 2).sum(axis=-1) / count)

        (difference, scatter), (_, deviation) = moments(fine - coarse), moments(fine)
        proven = np.abs(difference) - significant * scatter / np.sqrt(count)
        return float(np.fmax.reduce(proven / (deviation / math.sqrt(self.replicates) + floor), axis=None, initial=0.0))

    def difference(self, first: Measures, second: Measures, significant: float = 0.0) -> float:
        """Returns the largest difference in a mean, spread or risk, in sampling errors of the sweep.

        A difference counts only as far as it passes `significant` times its own standard error.
        """
        fine, fine_flags = first
        coarse, coarse_flags = second
        with np.errstate(all="ignore"):
            mean = np.nansum(fine, axis=-1) / np.isfinite(fine).sum(axis=-1)
            # Where runs hardly differ, they are held to the accuracy.
            peak = np.fmax.reduce(np.abs(mean), axis=(0, 2), keepdims=True)
            floor = (self.request.options.accuracy or ACCURACY) * (np.abs(mean) + peak / 1000) + 1e-300
            fine_spread, coarse_spread = (np.abs(values - mean[..., None]) for values in (fine, coarse))
            return max(
                self._excess(fine, coarse, floor, significant),
                self._excess(fine_spread, coarse_spread, floor, significant),
                self._excess(fine_flags, coarse_flags, 1 / self.replicates, significant),
            )

    def bias(self, step: float) -> tuple[float, float]:
        """Returns what halving this step changes, in sampling errors; and the largest share of runs that blow up."""
        fine, coarse = self.measures(*((self.runs(step / 2), joined) for joined in (False, True)))
        return self.difference(fine, coarse, _SIGNIFICANT), self.blown_up
