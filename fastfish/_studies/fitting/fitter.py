"""What the two kinds of fit have in common: that of a model without its noise, and that of a state-space model.

Times are since the start. The rows of a run are the arguments of the errors, and then the `path_names`.
"""

import abc
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfish_kernels import Array, Mask

from ..._engine.execute import Progress
from ..._errors import InputError
from ..._model.priors import is_within_cutoff
from .density import Density, Evaluated
from .descent import descend
from .estimation import Estimation, FitSettings
from .optima import Optima, refine
from .posterior import Posterior
from .posterior_density import Priors
from .profiles import Profile, profiles
from .tracing import BetterFit

# Each optimum that a profile meets starts the profiles again, up to this many times.
_MOST_RESTARTS = 12


class TooRough(InputError):
    """Each search finds a better optimum."""


@dataclass
class Fitted:
    """What the model says with one set of parameters, given the data that it was fitted to."""

    expected: list[Array]  # by series and observation, whether that was used or not
    median: Array  # by row and time, as are the ends of the 95 % band
    low: Array
    high: Array


class Fitter(abc.ABC):
    """The state of one fit between its stages."""

    def __init__(self, model: Estimation, asked: FitSettings, seed: int, progress: Progress) -> None:
        self.model = model
        self.asked = asked
        self._random = np.random.default_rng(seed)
        self._progress = progress
        self._tell_search = functools.partial(progress.update, what="rounds of the search, at most")
        self._tell_ends = functools.partial(progress.update, what="ends of intervals")
        self._tell_draws = functools.partial(progress.update, what="draws")

    @property
    @abc.abstractmethod
    def density(self) -> Density:
        """The likelihood, as exact as results need it."""

    @property
    @abc.abstractmethod
    def settings(self) -> Mapping[str, Any]:
        """How the likelihood was computed, as attributes of the result."""

    @property
    def error_of_differences(self) -> float:
        """How far random paths and fixed steps may put off the differences in nll, on which all estimates rest."""
        return 0.0

    @abc.abstractmethod
    def optima(self) -> Optima: ...

    @abc.abstractmethod
    def posterior(self, optima: Optima, priors: Priors, count: int) -> Posterior: ...

    @abc.abstractmethod
    def times(self) -> Array:
        """Returns the times at which curves and paths are saved."""

    @abc.abstractmethod
    def runs(self, u: Array, times: Array, are_draws: bool) -> Array:
        """Returns the likeliest run of each point, or for draws a random one, by row, time and point."""

    @abc.abstractmethod
    def fitted(self, u: Array, times: Array) -> Fitted: ...

    @abc.abstractmethod
    def residuals(self, u: Array) -> list[Array]:
        """Returns standard normal deviates by series and observation."""

    @abc.abstractmethod
    def peel(self, kept: Sequence[Mask], optima: Optima, times: Array) -> Fitted:
        """Returns the fit to only some values of each series."""

    @property
    def _rough(self) -> Density:
        """The likelihood for a search."""
        return self.density

    def _refined(self, u: Array) -> Evaluated:
        return refine(self.density, u, self._random)

    def _best_of_fewer_data(self, density: Density, optima: Optima) -> Evaluated:
        """Returns the optimum of a likelihood that differs a little from the one whose optima these are."""
        u = np.concatenate([optima.points.u, self._random.choice(optima.others, density.effort.starts // 4)])
        return refine(density, descend(density, density(u, True), 40, 1e-4).best().u, self._random)

    def _traced(self, optima: Optima) -> list[Profile]:
        return profiles(self.density, optima, self.asked.profiled, self._random, self._tell_ends)

    def profiles(self, optima: Optima) -> list[Profile]:
        """Returns those that are asked for. Any optimum that they meet joins `optima`."""
        if not self.asked.profiled:
            return []
        for turn in range(_MOST_RESTARTS):
            try:
                found = self._traced(optima)
            except BetterFit as better:
                optima.add_better(self._rough, self._refined(better.u))
                continue
            ends = np.concatenate([profile.points.u[is_within_cutoff(profile.rises)][[0, -1]] for profile in found])
            if turn >= _MOST_RESTARTS // 3 or not optima.add_any_below(self._rough, ends, self._refined):
                return found
        raise TooRough("the likelihood is too rough to fit: each search finds a better optimum. Narrow the ranges.")
