"""Residuals one step ahead: the normal quantile of each value, given the earlier ones.

Each is a fit of the states to the values before it, in a lane of its own. Where the data are precise, few random paths
would come near a surprising value. So a first pass finds the mix of shocks that moves the forecast most, and the paths
are then spread evenly, and far out, along that.
"""

from collections.abc import Callable

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.latent import Guide, Particles, normalised

from ..residuals import deviates, mixed_deviate
from .laplace import MOST_VALUES
from .sampler import Sampler

# Each forecast has as many paths as this much `work` for all allows, within the bounds below.
_MOST_WORK = 150_000_000
_FEWEST_PATHS = 256
_MOST_PATHS = {Guide.MODE: 2048, Guide.MODE_AND_RESAMPLING: 8192, Guide.NONE: 16384}
# A linear model with no more shocks than this gets a path for each, which gives its forecasts exactly.
_MOST_SHOCKS = 2000
_AT_ONCE = 16
_TOLERANCE = 1e-8
# The paths are spread as a normal law with this standard deviation is.
_SPREAD = 2.0


def _source_of(numbers: Array) -> Callable[[tuple[int, ...]], Array]:
    """Returns a source of deviates that hands these out in turn. They are by shock, point and path."""
    used = 0

    def next_deviates(shape: tuple[int, ...]) -> Array:
        nonlocal used
        count = shape[0] * shape[1]
        used += count
        return numbers[used - count : used].reshape(*shape[:2], *numbers.shape[1:])

    return next_deviates


def _spread_along(directions: Array, normal: Array) -> tuple[Array, Array]:
    """Returns deviates that are evenly spread along each point's direction, and the logarithms of their weights."""
    from scipy.special import ndtri

    size = normal.shape[-1]
    along = _SPREAD * ndtri((np.arange(size) + 0.5) / size)
    lengths = np.linalg.norm(directions, axis=0)
    units = np.divide(directions, lengths, out=np.zeros_like(directions), where=lengths > 0)
    log_weights = np.outer(lengths > 0, along**2 * (_SPREAD**-2 - 1) / 2)
    return normal[:, None] + units[..., None] * (along - units.T @ normal), log_weights


class _Forecasts:
    def __init__(self, sampler: Sampler, u: Array, random: np.random.Generator) -> None:
        self.laplace = laplace = sampler.laplace
        self.timeline = timeline = laplace.timeline
        self._u = u
        self._observations = list(laplace.model.spec.observations.values())
        self._values = np.concatenate([observed.values for observed in self._observations])
        self._uniform = random.random(len(self._values))
        is_gaussian = sampler.is_exact and all(series.is_pooled for series in laplace.model.series)
        self._is_linear = is_gaussian and timeline.n_shocks <= _MOST_SHOCKS
        affordable = max(_MOST_WORK // (timeline.work * len(self._values)), _FEWEST_PATHS)
        self._guide, self._ignores_weights = sampler.guide, sampler.ignores_weights
        if sampler.guide == Guide.MODE_AND_RESAMPLING:
            # Before later values have decided, the states often have several modes. Only an unguided filter keeps them.
            unguided = Sampler.tried(laplace, Guide.NONE, u, random)[1]
            if 0 < unguided.variance < min(affordable, _MOST_PATHS[Guide.NONE]) / 4:
                self._guide = Guide.NONE
        self._size = timeline.n_shocks + 1 if self._is_linear else min(affordable, _MOST_PATHS[self._guide]) // 2 * 2
        self._seed = random.integers(2**62)
        kinds = range(len(timeline.state_space.kinds))
        of_kinds = (np.flatnonzero(timeline.course.kinds == k).repeat(timeline.state_space.n_shocks(k)) for k in kinds)
        self._stages_of_shocks = np.concatenate(list(of_kinds))

    def parts(self) -> list[Array]:
        """Returns the observations in their order, in parts that fit in memory."""
        timeline = self.timeline
        order = np.argsort(timeline.numbers)
        at_once = _AT_ONCE
        n_arguments = sum(len(group.arguments) for group in timeline.state_space.groups)
        spanned = MOST_VALUES // (_AT_ONCE * self._size * n_arguments)
        if self._guide == Guide.MODE and not self._is_linear:
            # Each point then has deviates of its own. The first pass must reach back from the last to the first.
            at_once = min(max(MOST_VALUES // ((timeline.n_shocks + 1) * self._size), 1), _AT_ONCE)
            spanned = min(spanned, self._size * len(timeline.times) // (2 * timeline.n_shocks + 1))
        stretches = np.split(order, np.flatnonzero(np.diff(timeline.stages[order] // max(spanned, 1))) + 1)
        return [part for stretch in stretches for part in np.array_split(stretch, -(-len(stretch) // at_once))]

    def _latest_shocks(self, stage: int) -> Array:
        earlier = np.flatnonzero(self._stages_of_shocks <= stage)
        return earlier[np.argsort(-self._stages_of_shocks[earlier], kind="stable")[: self._size - 1]]

    def residuals(self, part: Array) -> Array:
        timeline, random = self.timeline, np.random.default_rng([self._seed, part[0]])
        inputs = self.laplace.model.inputs(u := self._u.repeat(len(part), axis=0))
        earlier = timeline.numbers[part]
        guide = Guide.MODE if self._guide == Guide.NONE else self._guide
        modes = self.laplace.modes(u, _TOLERANCE, guide, n_observations=earlier)
        stages = range(timeline.stages[part[0]], timeline.stages[part[-1]] + 1)

        def on_paths(numbers: Array) -> tuple[Array, Array]:
            """Returns each value's deviate on each path, and the logarithms of the paths' weights."""
            particles = Particles(timeline.course, inputs, modes, numbers.shape[-1], earlier, self._guide)
            saved = particles.run(_source_of(numbers), random, None, stages)
            found = []
            for point, k in enumerate(part):
                arguments = saved[timeline.stages[k] - stages.start, timeline.argument_rows(k), point]
                error = self._observations[timeline.series[k]].error
                found.append(deviates(error, self._values[k], arguments, self._uniform[k]))
            weights = particles.log_weights
            return np.array(found), np.where(np.isfinite(weights), 0.0, weights) if self._ignores_weights else weights

        directions = np.zeros((timeline.n_shocks, len(part)))
        if self._guide == Guide.MODE:
            shocks = self._latest_shocks(stages[-1])
            one_each = np.zeros((timeline.n_shocks, 1, len(shocks) + 1))
            one_each[shocks, 0, np.arange(1, len(shocks) + 1)] = 1
            each = on_paths(one_each)[0]
            with np.errstate(invalid="ignore"):
                directions[shocks] = np.nan_to_num(each[:, 1:] - each[:, :1], posinf=0, neginf=0).T
            if self._is_linear:
                return each[:, 0] / np.sqrt(1 + (directions**2).sum(axis=0))
        half = random.standard_normal((timeline.n_shocks, self._size // 2))
        normal = np.stack([half, -half], axis=-1).reshape(len(half), self._size)
        # A filter resamples by weights that know nothing of such a spread.
        numbers, of_spread = _spread_along(directions, normal) if directions.any() else (normal[:, None], 0.0)
        each, log_weights = on_paths(numbers)
        return np.array(list(map(mixed_deviate, each, normalised(log_weights + of_spread)[0])))


def one_step_residuals(sampler: Sampler, u: Array, random: np.random.Generator) -> list[Array]:
    forecasts = _Forecasts(sampler, u, random)
    in_order = np.concatenate(list(sampler.laplace.each(forecasts.residuals, forecasts.parts())))
    return forecasts.timeline.by_series(in_order[forecasts.timeline.numbers])
