"""Takes a fit without noise through its search, profiles and posterior, and chooses the solver's settings for each.

Wild parameters could take millions of steps, so a run gets only a multiple of what good fits have needed. That limit
never changes within a stage. If good fits turn out to be near it, it is raised and the stage is done again.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from fastfish_kernels import Array, Mask
from fastfish_kernels.integrate import Settings, Status

from ..._engine.execute import Progress
from ..._errors import InputError
from ..._model.priors import is_within_cutoff
from ..._model.series_use import step_times
from .density import Evaluated
from .estimation import FitSettings
from .fitter import Fitted, Fitter
from .likelihood import Likelihood, ObservedModel
from .optima import MOST_OPTIMA, Optima, distinct, refine
from .posterior import MOST_FOR_MIXTURES, Posterior, sample_posterior
from .posterior_density import PosteriorDensity, Priors
from .profiles import Profile
from .residuals import deviates
from .reverse import reverse_gradients
from .search import NothingFits, search

# The search has this tolerance.
_ROUGH = 1e-6

# The result has this one, which the same compiled program serves.
_FINE = 2e-9

# These are used in turn if that is not enough.
_FINER = (1e-11, 1e-13)

# A change in nll of this size is of no consequence for the estimates.
NEGLIGIBLE = 1e-3

# One of this size could not be seen in the draws.
_UNSEEN = 2e-3

# The limit on steps, as a multiple of those of good fits.
_SPARE_STEPS = 12

# A fitted curve is saved at this many times.
_TIMES = 301

# The last values of the draws come from this many runs at a time.
_RUNS_AT_ONCE = 4096


def _nothing_fits(statuses: Array) -> InputError:
    counts = np.bincount(statuses)
    status = Status(int(counts.argmax()))
    reason = {
        Status.OK: "give an expected value or an sd that the error cannot have, such as 0 or less",
        Status.DEPLETED: "run out of a stock before the last observation",
        Status.STEP_LIMIT: "pass the limit of steps",
    }.get(status, f"end with the status {status.name.lower()}")
    return InputError(
        f"none of {len(statuses):,} runs within the ranges can have given the observations: "
        f"{counts.max() / len(statuses):.0%} {reason}. "
        "Widen the ranges, and check that the model and the data have the same units."
    )


class Stages(Fitter):
    """`likelihood` has the solver's settings for results."""

    model: ObservedModel

    def __init__(
        self,
        model: ObservedModel,
        asked: FitSettings,
        most_steps: int,
        seed: int,
        pool: Executor,
        workers: int,
        progress: Progress,
    ) -> None:
        super().__init__(model, asked, seed, progress)
        self._most_steps = most_steps
        first_limit = min(2000 + 20 * len(model.data.times), most_steps)
        settings = Settings(model.data.span, _FINE, "dop853", max_steps=first_limit)
        self.likelihood = Likelihood(model, settings, pool, workers)

    @property
    def density(self) -> Likelihood:
        return self.likelihood

    @property
    def settings(self) -> Mapping[str, Any]:
        return {"rtol": self.likelihood.settings.rtol}

    @property
    def _rough(self) -> Likelihood:
        return self.likelihood.with_settings(rtol=_ROUGH)

    def _allow(self, steps: float) -> bool:
        """Raises the limit so that runs of so many steps are well within it. Returns whether it rose."""
        limit = min(int(_SPARE_STEPS * steps), self._most_steps)
        if rises := limit > self.likelihood.settings.max_steps:
            self.likelihood = self.likelihood.with_settings(max_steps=limit)
        return rises

    def _must_repeat(self, good_fits: Evaluated) -> bool:
        """Makes room for these fits. Returns whether the limit may have held them back, and is now higher."""
        is_near_limit = bool(good_fits.is_near_limit.any())
        # A run that is given up early has taken fewer steps than it would need.
        least = self.likelihood.settings.max_steps / 4 if is_near_limit else 0.0
        return self._allow(good_fits.cost.max(initial=least)) and is_near_limit

    def _refined(self, u: Array) -> Evaluated:
        point = refine(self.likelihood, u, self._random)
        while self._must_repeat(point):
            point = refine(self.likelihood, point.u, self._random)
        return point

    def _all_refined(self, points: Evaluated) -> Evaluated:
        if not len(refined := Evaluated.joined([self._refined(u[None]) for u in points.u]).best(MOST_OPTIMA)):
            raise InputError(
                "the best fits fail when they are run more exactly, so they lie on the very edge of failure or are "
                "chaotic"
            )
        return refined

    def _error(self, point: Evaluated) -> float:
        """Returns how much one point's nll changes in a run with other steps and a looser tolerance."""
        other = self.likelihood.with_settings(rtol=self.likelihood.settings.rtol * 10, stride=0.51)
        return float(abs(other(point.u).nll[0] - point.nll[0]))

    def optima(self) -> Optima:
        sample = self.model.ranges.scattered(self._random, 64)
        while self._allow(np.median(self._rough(sample).cost)):
            pass
        # Fitting the early data first keeps cycles in phase.
        n_times = len(self.model.data.times)
        easier = [replace(self._rough, n_times=n) for n in (n_times // 4, n_times // 2) if n > 2]
        easier = easier if self.likelihood.effort.generations else []
        try:
            found = search(
                self._rough, easier, self.model.own_values(), self.asked.starts, self._random, self._tell_search
            )
        except NothingFits as failure:
            raise _nothing_fits(failure.statuses) from None
        points = self._all_refined(found.points)
        for rtol in _FINER:
            finer = self.likelihood.with_settings(rtol=rtol)
            if self._error(points[:1]) > NEGLIGIBLE and np.isfinite(finer(points.u[:1], True).nll[0]):
                self.likelihood = finer
                points = self._all_refined(points)
        points = distinct(self._rough, points)
        if len(self.model.ranges) > MOST_FOR_MIXTURES:
            reverse = reverse_gradients(self.model, self.likelihood, points[:1], self._random)
            self.likelihood = replace(self.likelihood, reverse=reverse)
        return replace(found, points=points, error=self._error(points[:1]))

    def _traced(self, optima: Optima) -> list[Profile]:
        while True:
            found = super()._traced(optima)
            if not self._must_repeat(Evaluated.joined([one.points[is_within_cutoff(one.rises)] for one in found])):
                return found

    def posterior(self, optima: Optima, priors: Priors, count: int) -> Posterior:
        best, ranges = optima.points[:1], self.model.ranges
        is_rough_enough = abs(self._rough(best.u).nll[0] - best.nll[0]) < _UNSEEN
        while True:
            likelihood = self._rough if is_rough_enough else self.likelihood
            density = PosteriorDensity(likelihood, priors)
            modes = density.modes(optima, self._random)
            posterior = sample_posterior(density, modes, count, self._random, self._tell_draws)
            u = ranges.coordinates(posterior.draws[: len(ranges), 0].T)
            if not self._must_repeat(likelihood(u)):
                break
        parts = np.array_split(u, -(-len(u) // _RUNS_AT_ONCE))
        last = [self.model.paths(part, self.model.data.times[-1:], likelihood.settings)[:, 0] for part in parts]
        return replace(posterior, last=np.concatenate(last, axis=1))

    def times(self) -> Array:
        spec, data = self.model.spec, self.model.data
        times = np.linspace(0, data.span, _TIMES)
        if spec.time_step:
            times = step_times(spec, spec.t_start + data.span) - spec.t_start
            times = times[:: -(-len(times) // _TIMES)]
        return np.union1d(times, data.times if len(data.times) < _TIMES else data.times[-1:])

    def runs(self, u: Array, times: Array, are_draws: bool = False) -> Array:
        settings = self.likelihood.settings
        return np.concatenate([*self.model.expected(u, times, settings), self.model.paths(u, times, settings)])

    def _arguments(self, u: Array) -> list[Array]:
        """Returns those of each series' error, by argument and observation."""
        data = self.model.data
        at_times = self.model.expected(u, data.times, self.likelihood.settings)
        return [found[:, data.rows_of(series.times), 0] for found, series in zip(at_times, self.model.series)]

    def fitted(self, u: Array, times: Array) -> Fitted:
        run = self.runs(u, times)[..., 0]
        return Fitted([arguments[0] for arguments in self._arguments(u)], run, run, run)

    def residuals(self, u: Array) -> list[Array]:
        return [
            deviates(seen.error, np.array(seen.values), arguments, self._random.random(len(seen.values)))
            for seen, arguments in zip(self.model.spec.observations.values(), self._arguments(u))
        ]

    def peel(self, kept: Sequence[Mask], optima: Optima, times: Array) -> Fitted:
        likelihood = replace(self.likelihood, model=self.model.with_only(kept), reverse=None)
        return self.fitted(self._best_of_fewer_data(likelihood, optima).u, times)
