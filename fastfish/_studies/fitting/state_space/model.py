"""A model whose states are integrated out of its likelihood, and what the method cannot take."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array, Mask
from fastfish_kernels.graphs import RunParameters, starts

from ...._engine.graph.abilities import jumps_with_draws
from ...._engine.graph.network import inputs_of, network_of, rows_of
from ...._engine.graph.stages import implicit_obstacle, moving_a_time
from ...._engine.graph.timetable import timetables
from ...._errors import InputError
from ...._model.graph import Binding, binding_of
from ...._model.restart import with_own_draws
from ...._model.spec import Spec
from ...._model.starts import with_random_starts
from ..estimation import FEW_ESTIMATES, Estimation
from ..ranges import Ranges

# The work of a stage grows with the cube of these.
MOST_STATES = 64
MOST_SHOCKS = 64
# Without noise it grows in step with the states, but each is traced on its own.
_MOST_WITHOUT_NOISE = 1000


@functools.lru_cache(maxsize=16)
def _without_missing_years(binding: Binding) -> Binding:
    """The last stage takes a step that nothing reads. A NaN in that would still spoil the derivatives."""
    values = binding.values.copy()
    values[[element.missing for element in binding.graph.yearly_elements]] = 0.0
    return replace(binding, values=values) if binding.graph.yearly_elements else binding


class LatentModel(Estimation):
    """Unless it `is_random`, it runs without its noise, and only serves the reverse mode."""

    def __init__(
        self,
        declared: Spec,
        ranges: Ranges,
        fixed: Mapping[str, float],
        derived: tuple[str, ...],
        is_random: bool = True,
    ) -> None:
        super().__init__(declared, ranges, fixed, derived)
        self.is_random = is_random
        self.last_definitions = tuple(with_own_draws(declared.definitions))
        given = self.given(ranges.values(ranges.widths[None] / 2))
        self.binding = binding_of(with_random_starts(self.spec, given) if is_random else self.spec, given)
        self.binding = _without_missing_years(self.binding)
        self.network = network_of(self.binding)
        self.needs_filter = jumps_with_draws(self.binding)  # the likeliest path has no slope to follow there
        if obstacle := self._obstacle():
            raise InputError(f"a state-space fit cannot take {obstacle}")
        ((_, self.timetable),) = timetables(self.binding, given, 1, self.data.span)
        if self.timetable.problem:
            raise InputError(self.timetable.problem)

    def _obstacle(self) -> str:
        spec, network = self.binding.graph.spec, self.network
        if self.is_random and not spec.is_random:
            return (
                f"{spec.name}, which has nothing random. Give a state `noise`, or a draw such as exp(sigma*normal()); "
                "or fit it without --state-space."
            )
        if spec.has_delays:
            return "delays. In a yearly model, write each earlier value as a state; or fit it without --state-space."
        if network.n_states > (MOST_STATES if self.is_random else _MOST_WITHOUT_NOISE):
            of_totals = ", of which each series with `over` has two" * (self.spec.states != self.declared.states)
            return f"{network.n_states:,} states{of_totals}; the limit is {MOST_STATES}. Join ages or patches."
        if self.is_random and self.needs_filter and len(self.ranges) > FEW_ESTIMATES:
            return (
                f"{len(self.ranges):,} estimates where a draw makes the model jump; the limit is then {FEW_ESTIMATES}"
            )
        if self.is_random and (n_shocks := len(network.draws) + network.n_sources) > MOST_SHOCKS:
            return f"{n_shocks:,} draws and sources of noise; the limit is {MOST_SHOCKS}"
        for name in (name for name, event in spec.events.items() if event.when):
            return f"event {name!r}, which has a condition. Leave it out of the fit, or write it as a rule with min()."
        if name := moving_a_time(self.spec, self.given(np.ones((1, len(self.ranges)))), self.ranges.names):
            return f"an estimate of {name}, which moves the time of an event or a season. Fix it."
        return implicit_obstacle(network)

    def inputs(self, u: Array) -> RunParameters:
        return inputs_of(self.binding, self.given(self.ranges.values(u)), (len(u), 1))

    def is_valid(self, inputs: RunParameters) -> Mask:
        """Returns, by point, whether all derived parameters are within their bounds."""
        has_bounds = any(len(rows) for rows, _, _ in self.network.bounds)
        return np.broadcast_to(starts(inputs)[1][:, 0] if has_bounds else True, inputs.shape[0])

    def by_coordinate(self, u: Array, by_value: Array) -> Array:
        """Returns gradients by the coordinates, given those by the estimated parameters. What overflows is zero."""
        return np.where(np.abs(by_value) < 1e150, by_value, 0.0) * self.ranges.slopes(self.ranges.values(u))

    def rows_of(self, names: Sequence[str]) -> Array:
        return rows_of(self.binding.graph, names)
