"""The negative log-likelihood of a model's observations, at many points at once."""

import abc
import copy
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastfish_kernels import Array, Mask
from fastfish_kernels.integrate import Settings, Status

from .density import THOROUGH, Effort, Points
from .estimation import Estimation
from .ranges import Ranges

# Steps times values, below which a batch is not worth sharing between threads.
_WORK_FOR_A_THREAD = 150_000

# A run that takes more than this share of the limit on steps is near that limit.
_NEAR_LIMIT = 0.25

# Values that are held at once, where runs must be stored.
_MOST_VALUES = 4_000_000


@dataclass
class Evaluated:
    """What some runs give. Derivatives are by the parameters themselves."""

    nll: Array  # infinite where the run failed, or cannot have given the data
    gradient: Array  # by run and parameter
    information: Array  # by run and two parameters
    derived: Array  # by block, quantity and run. After the values come their derivatives.
    status: Array
    steps: Array


class ObservedModel(Estimation, abc.ABC):
    """A model that runs without its noise."""

    _usual_steps = 0.0  # it only decides how a batch is shared out

    def with_only(self, kept: Sequence[Mask]) -> Self:
        """Returns the model with only some values of each series."""
        other = copy.copy(self)
        other.data = self.data_of(kept)
        return other

    @abc.abstractmethod
    def _run(self, x: Array, derivatives: bool, settings: Settings, n_times: int | None) -> Evaluated: ...

    @abc.abstractmethod
    def _sizes(self, derivatives: bool) -> tuple[int, int]:
        """Returns how many values one run steps, and how many it stores."""

    @abc.abstractmethod
    def expected(self, u: Array, times: Array, settings: Settings) -> list[Array]:
        """Returns, for each series, the expected value and the error's other arguments by time and point."""

    @abc.abstractmethod
    def paths(self, u: Array, times: Array, settings: Settings) -> Array:
        """Returns the `path_names` by name, time and point."""

    def _evaluate(self, u: Array, derivatives: bool, settings: Settings, n_times: int | None) -> Points:
        x = self.ranges.values(u)
        found = self._run(x, derivatives, settings, n_times)
        scale = self.ranges.slopes(x)[:, : found.gradient.shape[1]]
        with np.errstate(all="ignore"):
            slopes = [found.gradient * scale, found.information * scale[:, None] * scale[..., None]]
            slopes.append(found.derived[1:].T * scale[:, None])
        for array in slopes:
            array[~(np.abs(array) < 1e150)] = 0.0
        is_near_limit = (found.status == Status.STEP_LIMIT) | (found.steps > _NEAR_LIMIT * settings.max_steps)
        return Points(u, found.nll, found.status, found.steps, is_near_limit, found.derived[0].T, *slopes)

    def evaluate(self, u: Array, derivatives: bool, likelihood: "Likelihood") -> Points:
        """Returns the points, computed in as many parts as there are threads to keep busy and as memory needs."""
        stepped, stored = self._sizes(derivatives)
        n_parts = min(likelihood.workers, int(len(u) * self._usual_steps * stepped / _WORK_FOR_A_THREAD))
        n_parts = max(n_parts, len(u) * stored // _MOST_VALUES)
        parts = np.array_split(u, min(max(n_parts, 1), len(u)))
        each = likelihood.pool.map if len(parts) > 1 else map
        of_parts = each(lambda part: self._evaluate(part, derivatives, likelihood.settings, likelihood.n_times), parts)
        points = Points.joined(list(of_parts))
        self._usual_steps = float(points.cost.mean())
        return points


@dataclass(frozen=True)
class Likelihood:
    """The `Density` of a model's observations, as one setting of the solver computes it."""

    model: ObservedModel
    settings: Settings
    pool: Executor
    workers: int
    n_times: int | None = None  # only the observations at the first so many times count
    effort: Effort = THOROUGH

    @property
    def ranges(self) -> Ranges:
        return self.model.ranges

    def __call__(self, u: Array, derivatives: bool = False) -> Points:
        return self.model.evaluate(u, derivatives, self)

    def with_settings(self, **changes: Any) -> "Likelihood":
        return replace(self, settings=replace(self.settings, **changes))
