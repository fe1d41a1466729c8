"""Takes a state-space fit through its search, its profiles and its posterior.

The search is on Laplace's approximation, and `exact.py` corrects its optimum. The posterior uses random paths, whose
mean is without bias, and so is exact (Andrieu and Roberts, 2009, Ann. Stat. 37).
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from fastfish_kernels import Array, Mask
from fastfish_kernels.latent import Guide

from ...._engine.execute import Progress
from ...._model.priors import is_within_cutoff
from ..density import Evaluated, points_around
from ..estimation import FitSettings
from ..fitter import Fitted, Fitter, TooRough
from ..optima import MOST_OPTIMA, Optima
from ..posterior import Posterior, sample_posterior
from ..posterior_density import PosteriorDensity, Priors
from ..profiles import Profile, profiles
from .exact import Exact, corrected, of_filter, only_shifted, with_exact_nll
from .filtered import GOOD_MISFIT, MOST_TESTS, Filtered
from .intervals import with_exact_ends, with_uncertain_state
from .laplace import Laplace
from .model import LatentModel
from .one_step import one_step_residuals
from .sampler import Sampler
from .step import first_step, has_step, searched
from .timeline import Timeline

# Profiles that take more calls than this are on a rough surface. Where paths need resampling, that is likelier.
_MOST_CALLS = (4000, 500)

# This is added to the error if the ends of intervals cannot be made exact, and no surface can take over.
_ERROR_OF_ENDS = 0.6

# The variance of the logarithm of each likelihood in the posterior's chains, and the most work for one.
_CHAIN_VARIANCE = 0.1
_CHAIN_WORK = 60_000
# The band of a path comes from this many paths. The median alone needs fewer.
_BAND_PATHS = 8192
_MEDIAN_PATHS = 1024


def _fits_at_ends(found: Sequence[Profile]) -> list[Array]:
    return [profile.points.u[is_within_cutoff(profile.rises)][[0, -1]] for profile in found]


class _Rationed:
    """A density that tells of each call."""

    def __init__(self, density: Laplace, count_call: Callable[[], None]) -> None:
        self.ranges = density.ranges
        self.effort = density.effort
        self._density = density
        self._count_call = count_call

    def __call__(self, u: Array, derivatives: bool = False) -> Evaluated:
        self._count_call()
        return self._density(u, derivatives)

    def gradients(self, u: Array) -> tuple[Array, Array]:
        return self._density.gradients(u)


class StateSpaceStages(Fitter):
    model: LatentModel

    def __init__(
        self, model: LatentModel, asked: FitSettings, seed: int, pool: Executor, workers: int, progress: Progress
    ) -> None:
        super().__init__(model, asked, seed, progress)
        self._laplace = Laplace(model, Timeline(model, first_step(model)), pool, workers)
        self._sampler = self._sampler_of_draws = Sampler(self._laplace)
        self._errors = {"step": 0.0, "sampling": 0.0}
        self._seed_of_paths = int(self._random.integers(2**62))
        self._good_fits = np.empty(0)
        self._calls_left = 0
        self._filtered: Filtered | None = None
        self._rows = model.rows_of([*model.spec.observed, *model.path_names])

    @property
    def density(self) -> Laplace:
        return self._laplace

    @property
    def settings(self) -> Mapping[str, Any]:
        timeline = self._laplace.timeline
        basis = "a surface through filters" if self._laplace.surface else "Laplace's approximation"
        return {
            "method": basis if self._sampler.is_exact else f"{basis}, and {self._sampler.guide.value}",
            "nll_error": float(sum(self._errors.values())),
            "last_time": self.model.spec.t_start + timeline.times[timeline.last_stage],
            **({"dt": timeline.step} if has_step(self.model) else {}),
        }

    @property
    def error_of_differences(self) -> float:
        """Where the correction is constant, its own error moves no estimate."""
        return sum(
            error for name, error in self._errors.items() if name != "sampling" or "approximation" not in self._errors
        )

    def _exact(self, laplace: Laplace, best: Evaluated, others: Array, has_failed: bool) -> Exact:
        tell = functools.partial(self._progress.update, what="rounds of the particle filter, at most")
        found = None if has_failed else corrected(laplace, best, self._random)
        if not found and laplace.has_many_estimates:
            found, unevenness = only_shifted(laplace, best, self._random)
            self._errors.setdefault("approximation", unevenness)
        return found or of_filter(Filtered(laplace.uncorrected, best.u, others, self._random, tell), self._random)

    def _make_exact(self, optima: Optima, has_failed: bool = False) -> None:
        """Moves the best optimum to the exact one, and gives it the exact nll."""
        others = np.concatenate([optima.points.u, optima.others])
        self._adopt(self._exact(self._laplace, optima.points[:1], others, has_failed), optima)

    def _adopt(self, found: Exact, optima: Optima) -> None:
        found, self._errors["sampling"] = with_exact_nll(found, self._random)
        self._sampler, self._laplace = found.sampler, found.sampler.laplace
        self._filtered = found.filtered
        if surface := self._laplace.surface:
            optima.points, optima.others = found.best, surface.points
            optima.confirmed = len(surface.points)
        else:
            optima.points = self._laplace(np.concatenate([found.best.u, optima.points.u[1:]]), True).best(MOST_OPTIMA)

    def optima(self) -> Optima:
        found = searched(self._laplace, self.asked.starts, self._random, self._tell_search)
        self._laplace, self._errors["step"] = found.laplace, found.error_of_step
        self._make_exact(found.optima)
        return found.optima

    def _count_call(self) -> None:
        self._calls_left -= 1
        if self._calls_left < 0:
            raise TooRough("the likelihood is too rough to follow")

    def _traced(self, optima: Optima) -> list[Profile]:
        if self._laplace.surface or self._sampler.is_exact:
            return super()._traced(optima)
        return profiles(
            _Rationed(self._laplace, self._count_call), optima, self.asked.profiled, self._random, self._tell_ends
        )

    def _of_laplace(self, optima: Optima) -> list[Profile] | None:
        """Returns the profiles with exact ends, or None if the approximation fails on the way there."""
        best = optima.points[:1]
        self._calls_left = _MOST_CALLS[self._sampler.guide != Guide.MODE]
        try:
            found = super().profiles(optima)
            if (optima.points.u[0] != best.u[0]).any():
                self._make_exact(optima)
                if self._filtered:
                    return None
                found = super().profiles(optima)
        except TooRough:
            if self._laplace.has_many_estimates:
                raise
            return None
        exact = with_exact_ends(self._sampler, optima.points.u[:1], found, self._random)
        if exact or not self._laplace.has_many_estimates:
            return exact
        self._errors["ends"] = _ERROR_OF_ENDS
        return found

    def _of_surface(self, filtered: Filtered, optima: Optima) -> list[Profile]:
        """Returns the profiles of a surface that agrees with the filter at their ends, or is as near as it gets."""
        for turn in range(MOST_TESTS):
            if turn:
                self._adopt(of_filter(filtered, self._random), optima)
            found = super().profiles(optima)
            tested = np.concatenate([optima.points.u, *_fits_at_ends(found)])
            if (misfit := filtered.misfit(self._laplace, tested)) < GOOD_MISFIT:
                return found
        self._errors["surface"] = misfit
        return found

    def profiles(self, optima: Optima) -> list[Profile]:
        if not self.asked.profiled:
            self._good_fits = self._near(optima.points[:1])
            return []
        if not (found := None if self._filtered else self._of_laplace(optima)):
            if not self._filtered:
                self._make_exact(optima, has_failed=True)
            assert self._filtered
            found = self._of_surface(self._filtered, optima)
        best = optima.points[:1]
        of_parameters = [profile for profile in found if profile.quantity < len(self.model.ranges)]
        self._good_fits = np.concatenate([best.u, *_fits_at_ends(of_parameters)]) if of_parameters else self._near(best)
        return self._with_uncertain_states(found, best)

    def _near(self, best: Evaluated) -> Array:
        return np.concatenate([best.u, points_around(self._random, best, 4, self.model.ranges.widths)])

    def _with_uncertain_states(self, found: list[Profile], best: Evaluated) -> list[Profile]:
        model, names = self.model, [*self.model.ranges.names, *self.model.derived]
        if not (uncertain := [k for k, profile in enumerate(found) if names[profile.quantity] in model.path_names]):
            return found
        at_end = self.fitted(best.u, model.data.times[-1:])
        for k in uncertain:
            row = model.path_names.index(names[found[k].quantity]) - len(model.path_names)
            band = (float(values[row, 0]) for values in (at_end.median, at_end.low, at_end.high))
            found[k] = with_uncertain_state(found[k], best.derived[0, found[k].quantity - len(model.ranges)], *band)
        return found

    def posterior(self, optima: Optima, priors: Priors, count: int) -> Posterior:
        peaks = PosteriorDensity(self._laplace, priors).modes(optima, self._random)
        sampler = Sampler.piloted(self._laplace, np.concatenate([peaks.u, self._good_fits]), self._random)
        usual = self._laplace.modes(peaks.u[:1], 1e-6)
        self._sampler_of_draws = sampler = replace(sampler, usual=usual)
        size = sampler.paths_for(_CHAIN_VARIANCE, _CHAIN_WORK)
        last = self._laplace.timeline.last_stage
        rows = self.model.rows_of([*self.model.derived, *self.model.path_names, *self.model.last_definitions])

        def unbiased(u: Array) -> tuple[Array, Array]:
            nll, values = sampler.draws(u, size, self._random, rows, range(last, last + 1))
            return nll, values[0].T

        density = PosteriorDensity(self._laplace, priors, unbiased, is_smooth=not self._laplace.surface)
        return sample_posterior(density, peaks, count, self._random, self._tell_draws)

    def times(self) -> Array:
        return np.unique(self._laplace.timeline.times)

    def runs(self, u: Array, times: Array, are_draws: bool) -> Array:
        timeline = self._laplace.timeline
        if are_draws:
            sampler = self._sampler_of_draws
            size = max(sampler.paths_for(_CHAIN_VARIANCE / 4, 4 * _CHAIN_WORK), 16)
            paths = sampler.draws(u, size, self._random, self._rows, range(len(timeline.times)))[1]
        else:
            paths = self._sampler.likeliest(u, self._rows)
        return paths[timeline.stages_at(times)].swapaxes(0, 1)

    def _fitted(self, sampler: Sampler, u: Array, times: Array) -> Fitted:
        timeline = sampler.laplace.timeline
        bands = sampler.quantiles(u, self._rows, np.array([0.5, 0.025, 0.975]), _BAND_PATHS, self._seed_of_paths)
        if any(group.has_own_clock for group in timeline.state_space.groups):
            medians = sampler.quantiles(u, None, np.array([0.5]), _MEDIAN_PATHS, self._seed_of_paths)[0]
            rows = [timeline.argument_rows(k).start for k in range(len(timeline.stages))]
        else:
            medians = bands[0]
            rows = [self.model.data.argument_rows[series].start for series in timeline.series]
        expected = timeline.by_series(medians[timeline.stages, rows])
        return Fitted(expected, *bands[:, timeline.stages_at(times)].swapaxes(1, 2))

    def fitted(self, u: Array, times: Array) -> Fitted:
        return self._fitted(self._sampler, u, times)

    def residuals(self, u: Array) -> list[Array]:
        return one_step_residuals(self._sampler, u, self._random)

    def peel(self, kept: Sequence[Mask], optima: Optima, times: Array) -> Fitted:
        laplace = self._laplace.with_only(kept)
        has_failed = bool(self._laplace.surface)
        start = optima.points[:1] if has_failed else self._best_of_fewer_data(laplace, optima)
        found = self._exact(laplace, start, self._good_fits, has_failed)
        return self._fitted(found.sampler, found.best.u, times)
