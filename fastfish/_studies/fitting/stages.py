"""Takes a fit through its search, its profiles and its posterior, and chooses the solver's settings for each.

Wild parameters could take millions of steps, so a run gets only a multiple of what good fits have needed. That limit
never changes within a stage. If good fits turn out to be near it, it is raised and the stage is done again.
"""

import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.integrate import Settings, Status

from ..._engine.execute import Progress
from ..._errors import InputError
from ..._model.priors import CutPrior, is_within_cutoff
from .density import Points
from .likelihood import Likelihood, ObservedModel
from .optima import MOST_OPTIMA, Optima, distinct, refine
from .posterior import Posterior, sample_posterior
from .posterior_density import PosteriorDensity
from .profiles import Profile, profiles
from .search import MOST_ROUNDS, NothingFits, search
from .tracing import BetterFit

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

# Each optimum that a profile meets starts the profiles again, up to this many times.
_MOST_RESTARTS = 12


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


class Stages:
    """The state of one fit between its stages. `likelihood` has the solver's settings for results."""

    def __init__(
        self, model: ObservedModel, most_steps: int, seed: int, pool: Executor, workers: int, progress: Progress
    ) -> None:
        self._model, self._most_steps, self._progress = model, most_steps, progress
        self._random = np.random.default_rng(seed)
        first_limit = min(2000 + 20 * len(model.data.times), most_steps)
        self.likelihood = Likelihood(
            model, Settings(model.data.span, _FINE, "dop853", max_steps=first_limit), pool, workers
        )

    @property
    def _rough(self) -> Likelihood:
        return self.likelihood.with_settings(rtol=_ROUGH)

    def _allow(self, steps: float) -> bool:
        """Raises the limit so that runs of so many steps are well within it. Returns whether it rose."""
        limit = min(int(_SPARE_STEPS * steps), self._most_steps)
        if rises := limit > self.likelihood.settings.max_steps:
            self.likelihood = self.likelihood.with_settings(max_steps=limit)
        return rises

    def _must_repeat(self, good_fits: Points) -> bool:
        """Makes room for these fits. Returns whether the limit may have held them back, and is now higher."""
        is_near_limit = bool(good_fits.is_near_limit.any())
        # A run that is given up early has taken fewer steps than it would need.
        least = self.likelihood.settings.max_steps / 4 if is_near_limit else 0.0
        return self._allow(good_fits.cost.max(initial=least)) and is_near_limit

    def _refined(self, u: Array) -> Points:
        point = refine(self.likelihood, u, self._random)
        while self._must_repeat(point):
            point = refine(self.likelihood, point.u, self._random)
        return point

    def _all_refined(self, points: Points) -> Points:
        if not len(refined := Points.joined([self._refined(u[None]) for u in points.u]).best(MOST_OPTIMA)):
            raise InputError(
                "the best fits fail when they are run more exactly, so they lie on the very edge of failure or are "
                "chaotic"
            )
        return refined

    def _error(self, point: Points) -> float:
        """Returns how much one point's nll changes in a run with other steps and a looser tolerance."""
        other = self.likelihood.with_settings(rtol=self.likelihood.settings.rtol * 10, stride=0.51)
        return float(abs(other(point.u).nll[0] - point.nll[0]))

    def optima(self) -> Optima:
        sample = self._model.ranges.scattered(self._random, 64)
        while self._allow(np.median(self._rough(sample).cost)):
            pass
        # Fitting the early data first keeps cycles in phase.
        n_times = len(self._model.data.times)
        easier = [replace(self._rough, n_times=n) for n in (n_times // 4, n_times // 2) if n > 2]
        tell = functools.partial(self._progress.update, total=MOST_ROUNDS, what="rounds of the search, at most")
        try:
            found = search(self._rough, easier, self._random, tell)
        except NothingFits as failure:
            raise _nothing_fits(failure.statuses) from None
        points = self._all_refined(found.points)
        for rtol in _FINER:
            finer = self.likelihood.with_settings(rtol=rtol)
            if self._error(points[:1]) > NEGLIGIBLE and np.isfinite(finer(points.u[:1], True).nll[0]):
                self.likelihood = finer
                points = self._all_refined(points)
        points = distinct(self._rough, points)
        return replace(found, points=points, error=self._error(points[:1]))

    def _profiles_within_limit(self, optima: Optima) -> list[Profile]:
        tell = functools.partial(self._progress.update, what="ends of intervals")
        while True:
            found = profiles(self.likelihood, optima, self._random, tell)
            if not self._must_repeat(Points.joined([one.points[is_within_cutoff(one.rises)] for one in found])):
                return found

    def profiles(self, optima: Optima) -> list[Profile]:
        """Returns the profile of each parameter and derived quantity. Any optimum that those meet joins `optima`."""
        for turn in range(_MOST_RESTARTS):
            try:
                found = self._profiles_within_limit(optima)
            except BetterFit as better:
                optima.add_better(self._rough, self._refined(better.u))
                continue
            ends = np.concatenate([profile.points.u[is_within_cutoff(profile.rises)][[0, -1]] for profile in found])
            if turn >= _MOST_RESTARTS // 3 or not optima.add_any_below(self._rough, ends, self._refined):
                return found
        raise InputError("the likelihood is too rough to fit: each search finds a better optimum. Narrow the ranges.")

    def posterior(self, optima: Optima, priors: Sequence[CutPrior], count: int) -> Posterior:
        best, ranges = optima.points[:1], self._model.ranges
        is_rough_enough = abs(self._rough(best.u).nll[0] - best.nll[0]) < _UNSEEN
        tell = functools.partial(self._progress.update, what="draws")
        while True:
            likelihood = self._rough if is_rough_enough else self.likelihood
            posterior = sample_posterior(PosteriorDensity(likelihood, priors), optima, count, self._random, tell)
            if not self._must_repeat(likelihood(ranges.coordinates(posterior.draws[: len(ranges), 0].T))):
                return posterior
