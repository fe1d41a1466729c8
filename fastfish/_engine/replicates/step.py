"""Chooses the step of random runs, and checks one that is given, on a sample of the points.

Runs with a step and with half of it follow the same random paths, so their difference shows the bias with little noise.
"""

import dataclasses
import math

import numpy as np

from fastfish_kernels import Array, take
from fastfish_kernels.integrate import Status, longest_step

from ..._errors import warn
from ..._model.parameters import resolve
from ..._model.spec import Spec
from ..._options.table import ACCURACY
from ..._symbolic.system import system_of
from ..grid import Grid
from ..request import Request
from ..sampling import REPLICATES
from .runs import Replicates

# The sample has at most this many points, and fewer if it would pass `_MOST_RUNS`.
_POINTS = 20
_MOST_RUNS = 100_000

# The sample has this many times the replicates of the sweep, within the bounds below.
_MULTIPLE = 2
_LEAST_REPLICATES = 2000
_MOST_REPLICATES = 20_000

# The first run that is tried has this many steps.
_FIRST_STEPS = 64

# Runs with more steps are not tried. Their bias is extrapolated.
_STEPS_TRIED = 512

# While some runs blow up, up to this many steps are tried.
_STEPS_TO_FAIL = 2048

# No run is given more steps than this.
_MOST_STEPS = 2**16

# A step is short enough if halving it changes no statistic by this many sampling errors.
_SMALL = 0.8

# A difference counts as far as it passes this many of its own standard errors.
_SIGNIFICANT = 3.0


class _Sample:
    """Some points of a sweep, with more replicates than it has, so that a bias shows above the noise."""

    def __init__(self, spec: Spec, grid: Grid, request: Request) -> None:
        assert request.sampling
        self.spec, sampling, times = spec, request.sampling, request.times
        self.blown_up = 0.0
        self.replicates = max(sampling.replicates, REPLICATES)
        count = min(
            max(_MULTIPLE * sampling.replicates, _LEAST_REPLICATES), max(sampling.replicates // 4, _MOST_REPLICATES)
        )
        self.given, self.count = grid.sample(max(min(_POINTS, _MOST_RUNS // count), 2))
        draws = {name: np.resize(column, count) for name, column in sampling.draws.items()}
        self.sampling = dataclasses.replace(sampling, replicates=count, draws=draws)
        some = None if times is None else np.unique(times[[len(times) // 8, len(times) // 2, -1]])
        self.request = dataclasses.replace(request, times=some)

    def longest_step(self) -> float:
        first_draws = {name: float(column[0]) for name, column in self.sampling.draws.items()}
        p = list(resolve(self.spec, {**self.given, **first_draws}).values())
        schedule = system_of(self.spec).diffusion().schedule
        span = self.request.settings.span
        points = ([float(np.ravel(c)[0]) for c in take(p, slice(k, k + 1))] for k in range(self.count))
        return min(longest_step(schedule, point, span) for point in points) if schedule.time_scales.keys else math.inf

    def measures(self, step: float, joined: bool) -> tuple[Array, Array]:
        """Returns the values, and whether each limit or a failure has come.

        Both are by time, quantity, point and replicate. If `joined`, each two steps are taken as one, on the same path.
        """
        request = dataclasses.replace(self.request, sampling=dataclasses.replace(self.sampling, step=step))
        runs = Replicates(self.spec, request, self.given, self.count)
        n = len(self.spec.states) + len(self.spec.outputs)
        values, flags = (np.empty((len(runs.times), rows, *runs.shape)) for rows in (n, len(self.spec.limits) + 1))
        for shot in runs.snapshots(joined):
            failed = shot.status != Status.OK
            self.blown_up = max(self.blown_up, (failed & (shot.status != Status.DEPLETED)).mean(axis=1).max())
            values[shot.time][:, shot.points] = np.where(failed, np.nan, shot.values[:n])
            flags[shot.time][:, shot.points] = [*(np.isfinite(shot.reached) | failed), failed]
        return values, flags

    def excess(self, fine: Array, coarse: Array, floor: Array | float) -> float:
        """Returns the largest difference of two means, in sampling errors of the sweep."""
        both = np.isfinite(fine) & np.isfinite(coarse)
        count = both.sum(axis=-1)

        def moments(values: Array) -> tuple[Array, Array]:
            mean = np.where(both, values, 0.0).sum(axis=-1) / count
            return mean, np.sqrt((np.where(both, values - mean[..., None], 0.0) ** 2).sum(axis=-1) / count)

        (difference, scatter), (_, deviation) = moments(fine - coarse), moments(fine)
        proven = np.abs(difference) - _SIGNIFICANT * scatter / np.sqrt(count)
        return float(np.fmax.reduce(proven / (deviation / math.sqrt(self.replicates) + floor), axis=None, initial=0.0))

    def bias(self, step: float) -> tuple[float, float]:
        """Returns what halving this step changes, in sampling errors; and the largest share of runs that blow up at a
        point.
        """
        self.blown_up = 0.0
        (fine, fine_flags), (coarse, coarse_flags) = (self.measures(step / 2, joined) for joined in (False, True))
        with np.errstate(all="ignore"):
            mean = np.nansum(fine, axis=-1) / np.isfinite(fine).sum(axis=-1)
            # Where runs hardly differ, they are held to the accuracy.
            peak = np.fmax.reduce(np.abs(mean), axis=(0, 2), keepdims=True)
            floor = (self.request.options.accuracy or ACCURACY) * (np.abs(mean) + peak / 1000) + 1e-300
            spreads = (np.abs(values - mean[..., None]) for values in (fine, coarse))
            found = [self.excess(fine, coarse, floor), self.excess(next(spreads), next(spreads), floor)]
            found.append(self.excess(fine_flags, coarse_flags, 1 / self.replicates))
        return max(found), self.blown_up


def _refined(sample: _Sample, span: float, most_steps: int) -> tuple[float, float]:
    """Returns a step that is a power of two, and what halving it is expected to change, in sampling errors."""
    longest = min(span / _FIRST_STEPS, max(sample.longest_step(), span / most_steps))
    step = 2.0 ** math.floor(math.log2(longest))
    earlier = 0.0  # the bias of the step before
    while True:
        bias, blown_up = sample.bias(step)
        # A step that is too long for a fast state makes every run blow up.
        most_tried = most_steps / 4 if blown_up == 1 else _STEPS_TO_FAIL if blown_up else _STEPS_TRIED
        if span / step >= min(most_tried, most_steps / 4) or (bias < _SMALL and not blown_up):
            break
        step, earlier = step / 2, bias
    # Each halving gains what the last did, between orders 1/2 and 2. Two more allow for what the sample misses.
    gain = min(max(earlier / bias, 2**0.5), 4.0) if bias > _SMALL else 2.0
    step, bias = step / 4, bias / gain**2
    while bias > _SMALL / 4 and 2 * span / step <= most_steps:
        step, bias = step / 2, bias / gain
    return step, bias


def chosen_step(spec: Spec, grid: Grid, request: Request) -> float:
    """Returns the step of the sweep's random runs, and warns if its bias is above the sampling error."""
    options, span = request.options, request.settings.span
    if system_of(spec).equations(tuple(spec.states)).flow().is_discrete and not spec.sources:
        return span
    sample = _Sample(spec, grid, request)
    if step := options.dt:
        bias = sample.bias(step)[0]
        remedy = "Use a smaller --dt, or leave it out."
        bias = math.inf if step > 4 * sample.longest_step() else bias
    else:
        step, bias = _refined(sample, span, min(_MOST_STEPS, options.max_steps))
        step = min(step, options.max_step or math.inf)
        remedy = "Set a smaller step with --dt."
    # At order 1, the bias is twice what halving changes.
    if 2 * bias > 1:
        size = f"about {2 * bias:.2g} times their" if math.isfinite(bias) else "more than their"
        warn(
            f"with the step dt = {step:g}, the bias of the statistics at some sampled points is {size} "
            f"sampling error. {remedy}"
        )
    return step
