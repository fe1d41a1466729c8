"""What a fit is asked: a model with its data, the parameters to estimate, and the further quantities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Column, Mask
from fastfish_kernels.integrate import Data, ObservedSeries

from ..._model.parameters import resolve
from ..._model.spec import Spec
from ..._model.totals import with_totals
from .ranges import Ranges

# Up to so many estimates get the thorough search, and by default a profile each.
FEW_ESTIMATES = 40


@dataclass(frozen=True)
class FitSettings:
    """Quantities are numbered with the estimated parameters first, and the derived ones after them."""

    profiled: tuple[int, ...]
    starts: int | None = None


class Estimation:
    """`spec` is the `declared` model with states that sum up any totals. The `derived` are read at the last time."""

    def __init__(self, declared: Spec, ranges: Ranges, fixed: Mapping[str, float], derived: tuple[str, ...]) -> None:
        self.declared = declared
        self.spec = with_totals(declared)
        self.ranges = ranges
        self.fixed = fixed
        self.derived = derived
        self.path_names = declared.names.all_elements([*declared.states, *declared.outputs])
        self.last_definitions: tuple[str, ...] = ()  # saved at the last observation, since a forecast may need them
        self.series = self._series()
        self.data = Data(self.series)

    def _series(self) -> list[ObservedSeries]:
        found = []
        for observed in self.spec.observations.values():
            times = (np.array(observed.times) - self.spec.t_start).clip(0)
            scale = observed.error.pooling_scale
            values = np.array(observed.values)
            found.append(ObservedSeries(times, scale(values) if scale else values, observed.error.terms, bool(scale)))
        return found

    def data_of(self, kept: Sequence[Mask]) -> Data:
        """Returns the data with only some values of each series."""
        parts = zip(self.series, kept)
        return Data(
            [ObservedSeries(one.times[rows], one.values[rows], one.terms, one.is_pooled) for one, rows in parts]
        )

    def own_values(self) -> Array:
        """Returns the coordinates of the model's own values, as one point within the ranges."""
        values = np.array(
            list(map(resolve(self.declared, self.fixed, self.ranges.names).get, self.ranges.names)), float
        )
        with np.errstate(all="ignore"):
            u = self.ranges.coordinates(values.clip(*self.ranges.ends))
        return np.where(np.isfinite(u), u, self.ranges.widths / 2)[None]

    def given(self, x: Array) -> dict[str, Column]:
        """Returns the parameters that are set, for values by point and estimated parameter."""
        return {**self.fixed, **dict(zip(self.ranges.names, np.ascontiguousarray(x.T)))}
