"""The yields that a model sustains at constant efforts, over its year: for yearly models, seasons, ages and patches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Column, Mask, stack, take_named

from ..._engine.batches import SCOUTING
from ..._engine.ends import any_element, n_elements
from ..._engine.graph.abilities import lacking
from ..._engine.graph.batch import GraphBatch
from ..._engine.graph.timetable import lasting_periods
from ..._engine.request import Request
from ..._errors import InputError
from ..._model.landings import LANDINGS, with_landings
from ..._model.parameters import resolve
from ..._model.series_use import check_series
from ..._model.spec import Spec
from .maximum import Maximum, maximum_of_one, maximum_of_several

# So many states are followed at once.
_STATES_AT_ONCE = 200_000


def check_sustained(spec: Spec) -> None:
    if not spec.dynamic:
        raise InputError("no rate reads a state, so the model has only accumulators and no yields")
    if spec.has_delays and not spec.autonomous:
        raise InputError(
            f"{spec.name} has delays together with seasons, series or events at set times, so its steady states "
            "are not sought. Sweep the effort with --attractor, and take the mean of the catch."
        )
    check_series(spec, spec.t_end, {}, [])
    allowed = {*spec.dynamic, *(() if spec.autonomous else ("t", *spec.series))}
    for name, fleet in spec.fleets.items():
        stock, effort = map(spec.declaration_of, (fleet.stock, fleet.effort))
        if effort in spec.states and effort in spec.names.variables:
            raise InputError(
                f"fleet {name!r}: an effort with indices must be a parameter, so that it can be held constant"
            )
        read = {stock} if stock in spec.states else spec.reads(spec.outputs[stock].formula)
        if restless := read.union(*map(spec.reads, fleet.formulas)) - allowed:
            raise InputError(f"fleet {name!r} uses {min(restless)!r}, which has no value at a steady state")


@dataclass
class Steady:
    landings: dict[str, Array]  # each of `LANDINGS`, by fleet and run
    stability: Array
    is_extinct: Mask  # by dynamic state and run


class SustainedFishery:
    """Some fleets at constant efforts, while any others go on as the model says."""

    def __init__(self, spec: Spec, fleets: Sequence[str], given: Mapping[str, Column], count: int) -> None:
        self.efforts = list(dict.fromkeys(spec.fleets[name].effort for name in fleets))
        held = spec.with_constant([name for name in self.efforts if name in spec.states])
        first_elements = [next(iter(spec.names.elements(name))) for name in self.efforts]
        values = resolve(held, given, first_elements)
        by_point = stack([values[name] for name in first_elements], count).T
        self._own_efforts = np.where(by_point > 0, by_point, 1.0)
        self._bounds = np.array([(max(q.low, 0.0), q.high) for q in map(held.quantity, self.efforts)]).T
        self._given = {name: value for name, value in given.items() if name not in self.efforts}
        self._n_fleets = len(fleets)
        self.spec = with_landings(held, fleets, [*given, *self.efforts])
        self.count = count
        batch = self._batch(self._own_efforts, np.arange(count))
        if missing := lacking(self.spec, SCOUTING, batch.given):
            raise InputError(f"for this, {spec.name} cannot have {missing}.")
        if np.isnan(lasting_periods(batch.binding, batch.given, count, batch.settings.span, 1.0)).any():
            raise InputError(
                f"{spec.name} changes with time in a way that does not repeat after t_end = {spec.t_end:g}, so no "
                "yield is sustained. Let its seasons have one period, and any series hold their values after their end."
            )

    def _batch(self, efforts: Array, points: Array) -> GraphBatch:
        given = take_named(self._given, points)
        given.update(zip(self.efforts, np.ascontiguousarray(efforts.T)))
        return GraphBatch(self.spec, Request.of(self.spec, SCOUTING), given, len(points))

    def steady(self, efforts: Array, points: Array) -> Steady:
        """Returns the states that runs reach, or circle, under these efforts, which are by run and fleet."""
        batch = self._batch(efforts, points)
        found = batch.futures().equilibria
        gains = batch.mean_gains()[-len(LANDINGS) * self._n_fleets :].reshape(self._n_fleets, len(LANDINGS), -1)
        is_extinct = ~any_element(self.spec, self.spec.dynamic, found.x != 0)
        return Steady(dict(zip(LANDINGS, gains.swapaxes(0, 1))), found.stability, is_extinct)

    def maximum(self, aim: str) -> Maximum:
        """Returns the efforts with the greatest "catch" or "profit" of all these fleets together."""
        size = max(_STATES_AT_ONCE // n_elements(self.spec, self.spec.states), 32)

        def gain(efforts: Array, points: Array) -> Array:
            parts = (slice(first, first + size) for first in range(0, len(points), size))
            takings = [self.steady(efforts[part], points[part]).landings[aim].sum(axis=0) for part in parts]
            return np.concatenate(takings)

        if len(self.efforts) == 1:
            return maximum_of_one(gain, self._own_efforts[:, 0], *self._bounds[:, 0])
        return maximum_of_several(gain, self._own_efforts, self._bounds)
