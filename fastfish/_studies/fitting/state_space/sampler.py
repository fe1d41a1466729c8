"""Random paths about Laplace's mode, whose weights give the exact likelihood to within a measured error."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.latent import Guide, Modes, Particles, normalised

from .laplace import MOST_VALUES, Laplace, no_deviates

# A mode that is this far off still guides as well.
_ROUGH_MODE = 1e-2
_EXACT_MODE = 1e-12

# The pilot makes this many estimates at each point, with the next numbers of paths without and with resampling.
_REPEATS = 16
_PILOT_PATHS = 64
_PILOT_PARTICLES = 256
# Below this variance of a path's log weight, no other guide is tried. Below the next, the variance is rounding.
_GOOD_VARIANCE = 1.0
_NO_VARIANCE = 1e-13
# Resampling needs this many paths.
_FEWEST_RESAMPLED = 32
# The most `work` for one estimate of the likelihood, and the standard error that it aims at.
_MOST_WORK = 80_000_000
_AIMED_ERROR = 3e-4
# A part of a batch has at most this many points, so that all threads get some.
_POINTS_IN_A_PART = 512


def mirrored(random: np.random.Generator, is_shared: bool) -> Callable[[tuple[int, ...]], Array]:
    """Returns a source of deviates in pairs of opposite signs. If they are shared, all points have the same."""

    def deviates(shape: tuple[int, ...]) -> Array:
        half = random.standard_normal((*shape[:2], 1 if is_shared else shape[2], shape[3] // 2))
        return np.concatenate([half, -half], axis=3)

    return deviates


def one_of_each(weights: Array, random: np.random.Generator) -> Array:
    """Returns, by point, the number of a particle that is drawn in proportion to its weight."""
    return (weights.cumsum(axis=1)[:, :-1] < random.random((len(weights), 1))).sum(axis=1)


@dataclass(frozen=True)
class Sampler:
    laplace: Laplace
    guide: Guide = Guide.MODE
    variance: float = 0.0  # of the logarithm of an estimate of the likelihood, times its paths
    usual: Modes | None = None  # that of one point, near which the others are expected

    @classmethod
    def tried(cls, laplace: Laplace, guide: Guide, u: Array, random: np.random.Generator) -> tuple[float, "Sampler"]:
        """Returns the mean of a guide's estimates of nll at these points, and a sampler that knows their variance."""
        size = _PILOT_PATHS if guide == Guide.MODE else _PILOT_PARTICLES
        nll = cls(laplace, guide).nll(u.repeat(_REPEATS, axis=0), size, random).reshape(len(u), -1).clip(max=1e100)
        return nll.mean(), cls(laplace, guide, nll.var(axis=1, ddof=1).mean() * size)

    @classmethod
    def piloted(cls, laplace: Laplace, u: Array, random: np.random.Generator) -> "Sampler":
        """Returns the sampler that suits these points. The noisier an estimate of nll, the higher it tends to be."""
        if laplace.model.needs_filter:
            return cls.tried(laplace, Guide.NONE, u, random)[1]
        plain = cls.tried(laplace, Guide.MODE, u, random)[1]
        if plain.variance < _GOOD_VARIANCE or laplace.has_many_estimates:
            return plain
        filters = [cls.tried(laplace, guide, u, random) for guide in (Guide.MODE_AND_RESAMPLING, Guide.NONE)]
        if 0 < filters[0][1].variance < filters[1][1].variance / 4 and filters[0][0] < filters[1][0] + 0.5:
            return filters[0][1]
        return min(filters, key=lambda pair: pair[0])[1]

    @property
    def is_exact(self) -> bool:
        return self.guide == Guide.MODE and self.variance < _NO_VARIANCE

    @property
    def ignores_weights(self) -> bool:
        """Whether results stay those of the approximation. A few paths would have all the weight."""
        return self.laplace.has_many_estimates and self.variance > _GOOD_VARIANCE

    def paths_for(self, variance: float, most_work: float = _MOST_WORK) -> int:
        """Returns the paths that give an estimate with this variance, or as many as the work and the memory allow."""
        timeline = self.laplace.timeline
        wanted = min(self.variance / variance, most_work / timeline.work, MOST_VALUES / (timeline.n_shocks + 1))
        return max(2 * math.ceil(wanted / 2), 2 if self.guide == Guide.MODE else _FEWEST_RESAMPLED)

    def particles(self, u: Array, size: int, tolerance: float = _EXACT_MODE) -> Particles:
        timeline = self.laplace.timeline
        inputs = self.laplace.model.inputs(u)
        modes = self.laplace.modes(u, tolerance, self.guide, self.usual)
        return Particles(timeline.course, inputs, modes, size, timeline.n_observations, self.guide)

    def _parts(self, u: Array, size: int, n_saved: int) -> list[Array]:
        """Returns the points in parts that fit in memory. The threads have no say, since each has its own seed."""
        timeline = self.laplace.timeline
        per_point = timeline.path_size + size * (timeline.n_shocks + n_saved + 4 * self.laplace.model.network.n_states)
        most = max(min(MOST_VALUES // per_point, _POINTS_IN_A_PART), 1)
        return np.array_split(u, -(-len(u) // most))

    def nll(self, u: Array, size: int, random: np.random.Generator, is_shared: bool = False) -> Array:
        """Returns an estimate at each point. With shared random numbers, their differences are the more exact."""
        end = self.laplace.timeline.last_stage + 1
        parts = self._parts(u, size, 0)
        seeds = random.integers(2**62, size=1 if is_shared else len(parts))

        def of_part(k: int) -> Array:
            generator = np.random.default_rng(seeds[k % len(seeds)])
            particles = self.particles(parts[k], size)
            particles.run(mirrored(generator, is_shared), generator, None, range(end, end))
            return -normalised(particles.log_weights)[1]

        return np.concatenate(list(self.laplace.each(of_part, list(range(len(parts))))))

    def exact_nll(self, u: Array, random: np.random.Generator) -> tuple[float, float]:
        """Returns the nll of one point, and its standard error."""
        size = self.paths_for(_AIMED_ERROR**2 * _REPEATS, _MOST_WORK / _REPEATS)
        nll = self.nll(u.repeat(_REPEATS, axis=0), max(size, _PILOT_PATHS), random)
        weights, log_mean = normalised(-nll)
        return -float(log_mean), float(weights.std(ddof=1) * math.sqrt(_REPEATS))

    def draws(
        self, u: Array, size: int, random: np.random.Generator, rows: Array, stages: range
    ) -> tuple[Array, Array]:
        """Returns an estimate of nll at each point; and one of its paths, by stage, row and point."""
        parts = self._parts(u, size, len(rows) * len(stages))
        seeds = random.integers(2**62, size=len(parts))

        def of_part(k: int) -> tuple[Array, Array]:
            generator = np.random.default_rng(seeds[k])
            particles = self.particles(parts[k], size, _ROUGH_MODE)
            saved = particles.run(mirrored(generator, False), generator, rows, stages)
            weights, log_mean = normalised(particles.log_weights)
            return -log_mean, saved[:, :, np.arange(len(weights)), one_of_each(weights, generator)]

        nll, paths = zip(*self.laplace.each(of_part, list(range(len(parts)))))
        return np.concatenate(nll), np.concatenate(paths, axis=2)

    def likeliest(self, u: Array, rows: Array) -> Array:
        """Returns the path of each point's mode, by stage, row and point."""
        stages = range(len(self.laplace.timeline.times))

        def of_part(part: Array) -> Array:
            particles = Sampler(self.laplace).particles(part, 1)
            return particles.run(no_deviates, np.random.default_rng(0), rows, stages)[..., 0]

        return np.concatenate(list(self.laplace.each(of_part, self._parts(u, 1, len(rows) * len(stages)))), axis=2)

    def quantiles(self, u: Array, rows: Array | None, shares: Array, most_paths: int, seed: int) -> Array:
        """Returns those of one point's paths, by share, stage and row. A path that has run out counts as the lowest."""
        timeline = self.laplace.timeline
        n_rows = sum(len(group.arguments) for group in timeline.state_space.groups) if rows is None else len(rows)
        size = 2 * min(max(4 * MOST_VALUES // (2 * n_rows * len(timeline.times)), 128), most_paths // 2)
        random = np.random.default_rng(seed)
        particles = self.particles(u, size)
        saved = particles.run(mirrored(random, True), random, rows, range(len(timeline.times)))[:, :, 0]
        if not (self.is_exact or self.ignores_weights):
            ends = normalised(particles.log_weights)[0][0].cumsum()
            saved = saved[..., np.searchsorted(ends[:-1], (np.arange(size) + 0.5) / size)]
        np.negative(saved, out=saved).sort(axis=-1)
        places = (1 - shares) * (size - 1)
        around = saved[..., np.floor(places).astype(int)] + saved[..., np.ceil(places).astype(int)]
        return np.moveaxis(around, 2, 0) / -2
