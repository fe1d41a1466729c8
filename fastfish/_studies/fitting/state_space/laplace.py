"""Laplace's approximation to the likelihood, as a `Density`.

Its derivatives are differences. A neighbouring point begins at the centre's mode, and then needs only a pass or two.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from fastfish_kernels import Array, Mask
from fastfish_kernels.graphs import RunParameters, starts
from fastfish_kernels.integrate import Status
from fastfish_kernels.latent import Guide, Modes, Particles, find_modes

from ..density import LIGHT, Effort, Evaluated
from ..ranges import Ranges
from .model import LatentModel
from .surface import Surface
from .timeline import Timeline

Part = TypeVar("Part")
Found = TypeVar("Found")

# A search for a mode ends when it has less than this to gain.
_EXACT = 1e-12
_WARM_PASSES = 6
# The step of the differences, in the coordinates of the search.
_STEP = 5e-5
# A part of a batch holds about this many values, and is worth a thread of its own from the next number.
MOST_VALUES = 3_000_000
_VALUES_FOR_A_THREAD = 40_000
# From this much `work` for the derivatives of one point, it pays to evaluate fewer points in more calls.
_COSTLY = 30_000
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


@dataclass(frozen=True)
class Laplace:
    model: LatentModel
    timeline: Timeline
    pool: Executor
    workers: int
    correction: Correction | None = None
    surface: Surface | None = None  # where the approximation fails, this takes its place
    coarse: Timeline | None = None  # that of the approximation, if the random paths' would cost it too much

    @property
    def ranges(self) -> Ranges:
        return self.model.ranges

    @property
    def is_costly(self) -> bool:
        """Whether the kernels take up most of a call, even for the derivatives of one point."""
        return (self.coarse or self.timeline).work * (len(self.ranges) + 1) ** 2 > _COSTLY

    @property
    def effort(self) -> Effort:
        return replace(LIGHT, few_starts=0) if self.is_costly and not self.surface else LIGHT

    def each(self, function: Callable[[Part], Found], parts: list[Part]) -> Iterator[Found]:
        return self.pool.map(function, parts) if len(parts) > 1 else map(function, parts)

    def _from_usual(self, inputs: RunParameters, tolerance: float, usual: Modes) -> Modes:
        """Returns the modes from a start at another point's. Those that are slow to settle begin afresh."""
        course, counted = self.timeline.course, self.timeline.n_observations
        modes = find_modes(course, inputs, counted, tolerance, usual.take(np.zeros(inputs.shape[0], int)), _WARM_PASSES)
        if len(slow := np.flatnonzero((modes.passes >= _WARM_PASSES) | ~np.isfinite(modes.nll))):
            modes.put(slow, find_modes(course, inputs.take(slow), counted, tolerance))
        return modes

    def modes(
        self, inputs: RunParameters, tolerance: float, guide: Guide = Guide.MODE, usual: Modes | None = None
    ) -> Modes:
        """Returns the modes with what this guide needs of them. They may be like the `usual` one."""
        counted = 0 if guide == Guide.NONE else self.timeline.n_observations
        if usual and guide == Guide.MODE:
            modes = self._from_usual(inputs, tolerance, usual)
        else:
            with_costs_to_go = guide == Guide.MODE_AND_RESAMPLING
            modes = find_modes(self.timeline.course, inputs, counted, tolerance, with_costs_to_go=with_costs_to_go)
        if any(len(rows) for rows, _, _ in inputs.network.bounds):
            modes.nll[~np.broadcast_to(starts(inputs)[1][:, 0], len(modes.nll))] = np.inf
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

    def _slopes(self, centres: Array, modes: Modes) -> tuple[Array, Array, Array, Array]:
        """Returns nll, its gradient and its Hessian, and the slopes of the derived quantities.

        One pass leaves an error that is smooth and odd in the move, so the Hessian needs no more.
        """
        count, k = centres.shape
        unit = np.eye(k)
        i, j = np.triu_indices(k, 1)
        moves = np.vstack([np.zeros(k), unit, -unit, unit[i] + unit[j], -unit[i] - unit[j]])
        passes = np.where(np.arange(len(moves)) <= 2 * k, 2, 1).repeat(count)
        inputs = self.model.inputs((centres + _STEP * moves[:, None]).reshape(-1, k))
        near = modes.take(np.tile(np.arange(count), len(moves)))
        around = find_modes(self.timeline.course, inputs, self.timeline.n_observations, 0.0, near, passes)
        nll = around.nll.reshape(-1, count)[: 2 * k + 1]
        rises = around.first_nll.reshape(-1, count)[1:] - around.first_nll[:count]
        derived = self._derived(inputs, around).reshape(len(moves), count, -1)[: 2 * k + 1]
        hessian = np.zeros((k, k, count))
        hessian[np.arange(k), np.arange(k)] = along = rises[:k] + rises[k : 2 * k]
        hessian[i, j] = hessian[j, i] = (sum(np.split(rises[2 * k :], 2)) - along[i] - along[j]) / 2
        gradient = (nll[1 : k + 1] - nll[k + 1 :]).T / (2 * _STEP)
        derived_slopes = (derived[1 : k + 1] - derived[k + 1 :]).transpose(1, 2, 0) / (2 * _STEP)
        hessian = hessian.T / _STEP**2
        for array in (gradient, hessian, derived_slopes):
            array[~(np.abs(array) < 1e150)] = 0.0
        return nll[0], gradient, hessian, derived_slopes

    def _part(self, u: Array, derivatives: bool) -> Evaluated:
        inputs = self.model.inputs(u)
        centres = u.clip(_STEP, self.ranges.widths - _STEP)
        is_centred = (centres == u).all(axis=1)
        modes = self.modes(inputs, _EXACT)
        nll, derived = modes.nll.copy(), self._derived(inputs, modes)
        k = u.shape[1] * derivatives
        gradient, information, slopes = np.zeros((len(u), k)), np.zeros((len(u), k, k)), np.zeros((*derived.shape, k))
        if derivatives and len(found := np.flatnonzero(np.isfinite(nll))):
            with np.errstate(all="ignore"):
                closer, at_centres, hessian, slopes[found] = self._slopes(centres[found], modes.take(found))
            nll[found] = np.where(is_centred[found] & (np.abs(closer - nll[found]) < 1e-4), closer, nll[found])
            gradient[found] = at_centres + np.einsum("nij,nj->ni", hessian, (u - centres)[found])
            information[found] = _positive(hessian)
        if self.correction:
            values, of_correction = self.correction(u)
            nll, gradient = nll + values, gradient + of_correction[:, :k]
        status = np.where(np.isfinite(nll), Status.OK, Status.DEPLETED).astype(np.int8)
        ones = np.ones(len(u))
        return Evaluated(u, nll, status, ones, np.zeros(len(u), bool), derived, gradient, information, slopes)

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
        coarse = self.coarse.with_only(kept) if self.coarse else None
        return replace(self.uncorrected, timeline=self.timeline.with_only(kept), coarse=coarse)

    def shifted(self, change: float) -> "Laplace":
        """Returns the same with a constant added. It must have a correction or a surface."""
        if self.surface:
            return replace(self, surface=self.surface.shifted(change))
        assert self.correction
        return replace(self, correction=replace(self.correction, constant=self.correction.constant + change))

    def __call__(self, u: Array, derivatives: bool = False) -> Evaluated:
        if self.surface:
            return self._on_surface(self.surface, u, derivatives)
        if self.coarse:
            return replace(self, timeline=self.coarse, coarse=None)(u, derivatives)
        size = len(u) * self.timeline.path_size * ((u.shape[1] + 1) ** 2 if derivatives else 1)
        n_parts = max(min(self.workers, size // _VALUES_FOR_A_THREAD), size // MOST_VALUES + 1)
        parts = np.array_split(u, max(min(n_parts, len(u)), 1))
        return Evaluated.joined(list(self.each(lambda part: self._part(part, derivatives), parts)))
