"""Residuals one step ahead: the normal quantile of each value, given the earlier ones.

Each is a fit of the states to the values before it, in a lane of its own.
"""

from collections.abc import Callable

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.latent import Guide, Particles, find_modes, normalised

from ..residuals import deviates, mixed_deviate
from .laplace import MOST_VALUES
from .sampler import Sampler, mirrored

# Each forecast has as many paths as this much `work` for all allows, within the bounds below.
_MOST_WORK = 150_000_000
_FEWEST_PATHS = 512
_MOST_PATHS = {Guide.MODE: 4096, Guide.MODE_AND_RESAMPLING: 8192, Guide.NONE: 16384}
# A linear model with no more shocks than this gets a path for each, which gives its forecasts exactly.
_MOST_SHOCKS = 2000
_AT_ONCE = 16
_TOLERANCE = 1e-8


def _one_at_a_time() -> Callable[[tuple[int, ...]], Array]:
    """Returns a source of deviates in which path 0 has none, and each other path a 1 for one shock of its own."""
    used = 0

    def unit_deviates(shape: tuple[int, ...]) -> Array:
        nonlocal used
        count = shape[0] * shape[1]
        used += count
        return np.eye(count, shape[3], used - count + 1).reshape(*shape[:2], 1, shape[3])

    return unit_deviates


def one_step_residuals(sampler: Sampler, u: Array, random: np.random.Generator) -> list[Array]:
    laplace = sampler.laplace
    timeline, model = laplace.timeline, laplace.model
    observations = list(model.spec.observations.values())
    values = np.concatenate([observed.values for observed in observations])
    uniform = random.random(len(values))
    is_linear = sampler.is_exact and timeline.n_shocks <= _MOST_SHOCKS and all(s.is_pooled for s in model.series)
    affordable = max(_MOST_WORK // (timeline.work * len(values)), _FEWEST_PATHS)
    if sampler.guide == Guide.MODE_AND_RESAMPLING:
        # Before later values have decided, the states often have several modes, which only an unguided filter keeps.
        unguided = Sampler.tried(laplace, Guide.NONE, u, random)[1]
        sampler = unguided if 0 < unguided.variance < min(affordable, _MOST_PATHS[Guide.NONE]) / 4 else sampler
    size = timeline.n_shocks + 1 if is_linear else min(affordable, _MOST_PATHS[sampler.guide]) // 2 * 2
    n_arguments = sum(len(group.arguments) for group in timeline.state_space.groups)
    seed = random.integers(2**62)

    def of_part(part: Array) -> list[float]:
        own = np.random.default_rng([seed, part[0]])
        inputs = model.inputs(u.repeat(len(part), axis=0))
        earlier = timeline.numbers[part]
        modes = find_modes(
            timeline.course, inputs, earlier, _TOLERANCE, with_outlooks=sampler.guide == Guide.MODE_AND_RESAMPLING
        )
        particles = Particles(timeline.course, inputs, modes, size, earlier, sampler.guide)
        stages = range(timeline.stages[part[0]], timeline.stages[part[-1]] + 1)
        saved = particles.run(_one_at_a_time() if is_linear else mirrored(own, True), own, None, stages)
        found = []
        for point, (k, weights) in enumerate(zip(part, normalised(particles.log_weights)[0])):
            arguments = saved[timeline.stages[k] - stages.start, timeline.argument_rows(k), point]
            each = deviates(observations[timeline.series[k]].error, values[k], arguments, uniform[k])
            found.append(
                each[0] / np.sqrt(1 + ((each - each[0]) ** 2).sum()) if is_linear else mixed_deviate(each, weights)
            )
        return found

    order = np.argsort(timeline.numbers)
    # The stages of a part are saved for all its points, so they must be few.
    spanned = max(MOST_VALUES // (_AT_ONCE * size * n_arguments), 1)
    stretches = np.split(order, np.flatnonzero(np.diff(timeline.stages[order] // spanned)) + 1)
    parts = [part for stretch in stretches for part in np.array_split(stretch, -(-len(stretch) // _AT_ONCE))]
    return timeline.by_series(np.concatenate(list(laplace.each(of_part, parts)))[timeline.numbers])
