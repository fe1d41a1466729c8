"""The negative log-likelihood of a model's observations, at many points at once."""

import copy
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastfish_kernels import Array, Mask
from fastfish_kernels.integrate import Settings, Status

from ..._engine.batch import Batch
from ..._engine.batches import BATCHES, batch_for
from ..._engine.choice import executor_for
from ..._engine.ends import n_elements
from ..._engine.request import Request
from ..._model.spec import Spec
from ..._options.table import Options
from .density import SPARING, THOROUGH, Effort, Evaluated
from .estimation import FEW_ESTIMATES, Estimation
from .ranges import Ranges
from .reverse import ReverseGradients

# Steps times values, below which a batch is not worth sharing between threads.
_WORK_FOR_A_THREAD = 150_000

# A run that takes more than this share of the limit on steps is near that limit.
_NEAR_LIMIT = 0.25

# Values that are held at once, where runs must be stored.
_MOST_VALUES = 4_000_000


class ObservedModel(Estimation):
    """A model that runs without its noise."""

    _usual_steps = 0.0  # it only decides how a batch is shared out

    def __init__(self, declared: Spec, ranges: Ranges, fixed: Mapping[str, float], derived: tuple[str, ...]) -> None:
        super().__init__(declared, ranges, fixed, derived)
        given = self.given(ranges.ends.mean(axis=0)[None])
        self._options = Options(), Options(sensitivity=ranges.names)
        self._executor = executor_for(replace(self.spec, limits={}), self._options[True], given)
        BATCHES[self._executor].check_times(self.spec, given, 1, self.data.span)

    def with_only(self, kept: Sequence[Mask]) -> Self:
        """Returns the model with only some values of each series."""
        other = copy.copy(self)
        other.data = self.data_of(kept)
        return other

    def _batch(self, x: Array, derivatives: bool, settings: Settings) -> Batch:
        request = Request(self._options[derivatives], settings, None, executor=self._executor)
        return batch_for(self.spec, request, self.given(x), len(x))

    def _saved(self, u: Array, names: Sequence[str], times: Array, settings: Settings, most_steps: int) -> Array:
        settings = replace(settings, max_steps=most_steps + len(times))
        return self._batch(self.ranges.values(u), False, settings).saved(names, times)[0][0]

    def expected(self, u: Array, times: Array, settings: Settings) -> list[Array]:
        """Returns, for each series, the expected value and the error's other arguments by time and point."""
        values = self._saved(u, list(self.spec.observed), times, settings, settings.max_steps)
        return [values[rows] for rows in self.data.argument_rows]

    def paths(self, u: Array, times: Array, settings: Settings) -> Array:
        """Returns the `path_names` by name, time and point. A state that no data read may take many more steps."""
        return self._saved(u, self.path_names, times, settings, 10 * settings.max_steps)

    def _evaluate(self, u: Array, derivatives: bool, settings: Settings, n_times: int | None) -> Evaluated:
        x = self.ranges.values(u)
        scale = self.ranges.slopes(x)[:, : derivatives * len(self.ranges)]
        with np.errstate(all="ignore"):
            batch = self._batch(x, derivatives, replace(settings, span=self.data.span))
            found = batch.likelihoods(self.data, self.derived, scale.T, n_times)
            slopes = [found.gradient * scale, found.information * scale[:, None] * scale[..., None]]
            slopes.append(found.derived[1:].T * scale[:, None])
        for array in slopes:
            array[~(np.abs(array) < 1e150)] = 0.0
        is_near_limit = (found.status == Status.STEP_LIMIT) | (found.steps > _NEAR_LIMIT * settings.max_steps)
        nll = np.where((found.status == Status.OK) & np.isfinite(found.nll), found.nll, np.inf)
        return Evaluated(u, nll, found.status, found.steps, is_near_limit, found.derived[0].T, *slopes)

    def evaluate(self, u: Array, derivatives: bool, likelihood: "Likelihood") -> Evaluated:
        """Returns the points, computed in as many parts as there are threads to keep busy and as memory needs."""
        blocks = 1 + derivatives * len(self.ranges)
        stepped = blocks * n_elements(self.spec, self.spec.dynamic)
        stored = blocks * len(self.data.times) * (len(self.spec.observed) + len(self.derived))
        n_parts = min(likelihood.workers, int(len(u) * self._usual_steps * stepped / _WORK_FOR_A_THREAD))
        n_parts = max(n_parts, len(u) * stored // _MOST_VALUES)
        parts = np.array_split(u, min(max(n_parts, 1), len(u)))
        each = likelihood.pool.map if len(parts) > 1 else map
        of_parts = each(lambda part: self._evaluate(part, derivatives, likelihood.settings, likelihood.n_times), parts)
        points = Evaluated.joined(list(of_parts))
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
    reverse: ReverseGradients | None = None

    @property
    def ranges(self) -> Ranges:
        return self.model.ranges

    def __call__(self, u: Array, derivatives: bool = False) -> Evaluated:
        return self.model.evaluate(u, derivatives, self)

    @property
    def effort(self) -> Effort:
        return THOROUGH if len(self.ranges) <= FEW_ESTIMATES else SPARING

    def gradients(self, u: Array) -> tuple[Array, Array]:
        if self.reverse:
            return self.reverse(u)
        parts = (self(part, True) for part in np.array_split(u, len(u) * len(self.ranges) ** 2 // _MOST_VALUES + 1))
        nll, gradient = zip(*((points.nll, points.gradient) for points in parts))
        return np.concatenate(nll), np.concatenate(gradient)

    def with_settings(self, **changes: Any) -> "Likelihood":
        return replace(self, settings=replace(self.settings, **changes))
