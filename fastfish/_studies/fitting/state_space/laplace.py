"""Laplace's approximation to the likelihood, as a `Density`.

Its gradient is exact. The Hessian comes from the gradients of neighbouring points, which begin at the centre's mode.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from fastfish_kernels import Array, Mask
from fastfish_kernels.graphs import RunParameters
from fastfish_kernels.integrate import Status
from fastfish_kernels.latent import Guide, Modes, Particles, find_modes, gradients

from ..density import LIGHT, SPARING, Effort, Evaluated
from ..ranges import Ranges
from .model import LatentModel
from .surface import Surface
from .timeline import Timeline

Part = TypeVar("Part")
Found = TypeVar("Found")

# A search for a mode ends when it has less than this to gain.
_EXACT = 1e-12
_WARM_PASSES = 6
# A search that begins at the mode of a recent point gets this many passes. So many points are remembered.
_RECENT_PASSES = 16
_MOST_RECENT = 32
# The step of the differences, in the coordinates of the search.
_STEP = 1e-5
# A part of a batch holds about this many values, and is worth a thread of its own from the next number.
MOST_VALUES = 3_000_000
_VALUES_FOR_A_THREAD = 40_000
# From this much `work` for the derivatives of one point, it pays to evaluate fewer points in more calls.
_COSTLY = 30_000
# From this much, the search has few starts.
_VERY_COSTLY = 400_000
_MOST_ON_A_SURFACE = 12
# A correction grows evenly for about this many standard errors, and then levels off.
_REACH = 2.0


@dataclass(frozen=True)
class Correction:
    """What is added to Laplace's nll, to make it the exact one near a point."""

    centre: Array
    whitening: Array  # turns a move from the centre into standard errors
    constant: float
    slopes: Array

    @staticmethod
    def terms(moves: Array) -> Array:
        return _REACH * np.tanh(moves / _REACH)

    def __call__(self, u: Array) -> tuple[Array, Array]:
        """Returns its value by point, and its gradient."""
        terms = self.terms((u - self.centre) @ self.whitening)
        return self.constant + terms @ self.slopes, ((1 - (terms / _REACH) ** 2) * self.slopes) @ self.whitening.T


def no_deviates(shape: tuple[int, ...]) -> Array:
    return np.zeros((*shape[:2], 1, 1))


def _positive(matrices: Array) -> Array:
    """Returns the matrices with all eigenvalues made positive. A parameter without any effect keeps its zeros."""
    sizes, axes = np.linalg.eigh(matrices)
    has_effect = np.einsum("nii->ni", matrices) != 0
    return (axes * np.abs(sizes)[:, None]) @ axes.swapaxes(1, 2) * has_effect[:, None] * has_effect[..., None]


def _best_of(u: Array, modes: Modes) -> tuple[Array, Modes]:
    kept = np.argsort(modes.nll, kind="stable")[: min(np.isfinite(modes.nll).sum(), _MOST_RECENT)]
    return u[kept], modes.take(kept)


@dataclass(frozen=True)
class Laplace:
    model: LatentModel
    timeline: Timeline
    pool: Executor
    workers: int
    correction: Correction | None = None
    surface: Surface | None = None  # where the approximation fails, this takes its place
    # By timeline: the coordinates of some recent points, and their modes. Only a costly likelihood keeps them.
    recent: dict[Timeline, tuple[Array, Modes]] = field(default_factory=dict)

    @property
    def ranges(self) -> Ranges:
        return self.model.ranges

    @property
    def _cost(self) -> int:
        return self.timeline.work * (len(self.ranges) + 1) ** 2

    @property
    def is_costly(self) -> bool:
        """Whether the kernels take up most of a call, even for the derivatives of one point."""
        return self._cost > _COSTLY

    @property
    def has_many_estimates(self) -> bool:
        """Whether they are too many for a surface, or for a correction that is measured with much noise."""
        return len(self.ranges) > _MOST_ON_A_SURFACE and not self.model.needs_filter

    @property
    def effort(self) -> Effort:
        if self.surface or not self.is_costly:
            return LIGHT
        return SPARING if self._cost > _VERY_COSTLY else replace(LIGHT, screened=64, starts=12, few_starts=0)

    def each(self, function: Callable[[Part], Found], parts: list[Part]) -> Iterator[Found]:
        return self.pool.map(function, parts) if len(parts) > 1 else map(function, parts)

    def _from(
        self, near: Modes, inputs: RunParameters, counted: Array, tolerance: float, passes: int, with_costs_to_go: bool
    ) -> Modes:
        """Returns the modes from a start at those of other points. Those that are slow to settle begin afresh."""
        course = self.timeline.course
        modes = find_modes(course, inputs, counted, tolerance, near, passes, with_costs_to_go)
        if len(slow := np.flatnonzero((modes.has_converged == 0) | ~np.isfinite(modes.nll))):
            modes.put(
                slow, find_modes(course, inputs.take(slow), counted[slow], tolerance, with_costs_to_go=with_costs_to_go)
            )
        return modes

    def modes(
        self,
        u: Array,
        tolerance: float,
        guide: Guide = Guide.MODE,
        usual: Modes | None = None,
        n_observations: Array | None = None,
    ) -> Modes:
        """Returns the modes with what this guide needs of them. They may be like the `usual` one.

        Each may be given only the first so many observations.
        """
        counted = np.full(len(u), self.timeline.n_observations) if n_observations is None else n_observations
        inputs, with_costs_to_go = self.model.inputs(u), guide == Guide.MODE_AND_RESAMPLING
        if guide != Guide.NONE and self.timeline in self.recent:
            known, of_known = self.recent[self.timeline]
            nearest = ((known**2).sum(axis=1) - 2 * u @ known.T).argmin(axis=1)
            modes = self._from(of_known.take(nearest), inputs, counted, tolerance, _RECENT_PASSES, with_costs_to_go)
        elif usual and guide == Guide.MODE:
            modes = self._from(usual.take(np.zeros(len(u), int)), inputs, counted, tolerance, _WARM_PASSES, False)
        else:
            counted = counted * (guide != Guide.NONE)
            modes = find_modes(self.timeline.course, inputs, counted, tolerance, with_costs_to_go=with_costs_to_go)
        modes.nll[~self.model.is_valid(inputs)] = np.inf
        return modes

    def _derived(self, inputs: RunParameters, modes: Modes) -> Array:
        """Returns those of the likeliest paths, by point and quantity."""
        if not self.model.derived:
            return np.empty((inputs.shape[0], 0))
        timeline, last = self.timeline, self.timeline.last_stage
        particles = Particles(timeline.course, inputs, modes, 1, timeline.n_observations, Guide.MODE)
        particles.start_on_paths(last)
        rows = self.model.rows_of(self.model.derived)
        return particles.run(no_deviates, np.random.default_rng(0), rows, range(last, last + 1))[0, :, :, 0].T

    def _gradients(self, u: Array, near: Modes) -> tuple[RunParameters, Modes, Array]:
        """Returns those of points so close to the `near` ones that one step of Newton's method finds their modes."""
        inputs, course, counted = self.model.inputs(u), self.timeline.course, self.timeline.n_observations
        modes = find_modes(course, inputs, counted, 0.0, near, 2, with_costs_to_go=True)
        return inputs, modes, self.model.by_coordinate(u, gradients(course, inputs, counted, modes)[1])

    def _slopes(self, u: Array, modes: Modes) -> tuple[Array, Array, Array, Array]:
        """Returns nll, its gradient and its Hessian, and the slopes of the derived quantities."""
        count, k = u.shape
        steps = np.where(u < self.ranges.widths / 2, _STEP, -_STEP)
        around = (u + np.eye(k + 1, k, -1)[:, None] * steps).reshape(-1, k)
        numbers = np.tile(np.arange(count), k + 1)
        nll, found = np.empty(len(around)), np.empty((len(around), k + len(self.model.derived)))
        for part in np.array_split(np.arange(len(around)), len(around) * self.timeline.path_size // MOST_VALUES + 1):
            inputs, near, gradient = self._gradients(around[part], modes.take(numbers[part]))
            nll[part], found[part] = near.nll, np.hstack([gradient, self._derived(inputs, near)])
        by_move = found.reshape(k + 1, count, -1)
        slopes = (by_move[1:] - by_move[0]).transpose(1, 2, 0) / steps[:, None]
        slopes[~(np.abs(slopes) < 1e150)] = 0.0
        return nll[:count], found[:count, :k], (slopes[:, :k] + slopes[:, :k].swapaxes(1, 2)) / 2, slopes[:, k:]

    def _part(self, u: Array, derivatives: bool) -> tuple[Evaluated, Modes]:
        modes = self.modes(u, _EXACT)
        nll, derived = modes.nll.copy(), self._derived(self.model.inputs(u), modes)
        k = u.shape[1] * derivatives
        gradient, information, slopes = np.zeros((len(u), k)), np.zeros((len(u), k, k)), np.zeros((*derived.shape, k))
        if derivatives and len(found := np.flatnonzero(np.isfinite(nll))):
            with np.errstate(all="ignore"):
                closer, gradient[found], hessian, slopes[found] = self._slopes(u[found], modes.take(found))
            nll[found] = np.where(np.abs(closer - nll[found]) < 1e-4, closer, nll[found])
            information[found] = _positive(hessian)
        if self.correction:
            values, of_correction = self.correction(u)
            nll, gradient = nll + values, gradient + of_correction[:, :k]
        status = np.where(np.isfinite(nll), Status.OK, Status.DEPLETED).astype(np.int8)
        ones = np.ones(len(u))
        return Evaluated(u, nll, status, ones, np.zeros(len(u), bool), derived, gradient, information, slopes), modes

    def _on_surface(self, surface: Surface, u: Array, derivatives: bool) -> Evaluated:
        count, k = len(u), u.shape[1] * derivatives
        nll, gradient, hessian = surface.with_derivatives(u)
        gradient, hessian = gradient[:, :k], hessian[:, :k, :k]
        derived, slopes = np.zeros((count, 0)), np.zeros((count, 0, k))
        if self.model.derived:
            of_modes = self.uncorrected(u, derivatives)
            derived, slopes = of_modes.derived, of_modes.derived_slopes
        status = np.zeros(count, np.int8)
        return Evaluated(u, nll, status, np.ones(count), status > 0, derived, gradient, _positive(hessian), slopes)

    @property
    def uncorrected(self) -> "Laplace":
        return replace(self, correction=None, surface=None)

    def with_only(self, kept: Sequence[Mask]) -> "Laplace":
        """Returns the plain approximation for only some values of each series."""
        return replace(self.uncorrected, timeline=self.timeline.with_only(kept))

    def shifted(self, change: float) -> "Laplace":
        """Returns the same with a constant added. It must have a correction or a surface."""
        if self.surface:
            return replace(self, surface=self.surface.shifted(change))
        assert self.correction
        return replace(self, correction=replace(self.correction, constant=self.correction.constant + change))

    def __call__(self, u: Array, derivatives: bool = False) -> Evaluated:
        if self.surface:
            return self._on_surface(self.surface, u, derivatives)
        points, remembered = list[Evaluated](), list[tuple[Array, Modes]]()
        for part, modes in self.each(lambda part: self._part(part, derivatives), self._parts(u, derivatives)):
            points.append(part)
            remembered += [_best_of(part.u, modes)] if self.is_costly else []
        # This comes after the whole batch, so that no result depends on how that was shared out.
        if remembered and any(len(known) for known, _ in remembered):
            known, of_known = zip(*remembered)
            self.recent[self.timeline] = _best_of(np.concatenate(known), Modes.joined(of_known))
        return Evaluated.joined(points)

    def _parts(self, u: Array, with_neighbours: bool) -> list[Array]:
        size = len(u) * self.timeline.path_size * (4 * (u.shape[1] + 1) if with_neighbours else 1)
        n_parts = max(min(self.workers, size // _VALUES_FOR_A_THREAD), size // MOST_VALUES + 1)
        return np.array_split(u, max(min(n_parts, len(u)), 1))

    def gradients(self, u: Array) -> tuple[Array, Array]:
        if self.surface:
            return self.surface.with_derivatives(u)[:2]

        def of_part(part: Array) -> tuple[Array, Array]:
            modes = self.modes(part, _EXACT, Guide.MODE_AND_RESAMPLING)
            nll, by_value = gradients(
                self.timeline.course, self.model.inputs(part), self.timeline.n_observations, modes
            )
            return nll, self.model.by_coordinate(part, by_value)

        nll, gradient = map(np.concatenate, zip(*self.each(of_part, self._parts(u, False))))
        values, of_correction = self.correction(u) if self.correction else (0.0, 0.0)
        return nll + values, gradient + of_correction
