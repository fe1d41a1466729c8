"""Lays a model's steps, events and observations out as the stages of the kernels."""

import copy
from collections.abc import Sequence

import numpy as np

from fastfish_kernels import TYPED_SLACK, Array, Mask
from fastfish_kernels.graphs import Moments, joined_rows
from fastfish_kernels.latent import ObservedGroup, StageData, StateSpace

from ...._engine.graph.stages import clocks_of_steps, kinds_of_stages, moments_of_stages
from ...._engine.graph.timetable import FlowTimetable
from ...._errors import InputError
from ...._model.series_use import series_at
from .model import LatentModel

MOST_STAGES = 5000
# A stage has at most this many observations.
_MOST_GROUPS = 200


def _moments(model: LatentModel, step: float) -> Moments:
    if (count := model.data.span / step) > MOST_STAGES:
        raise InputError(f"a state-space fit cannot take {count:,.0f} steps; the limit is {MOST_STAGES:,}")
    is_flow = isinstance(model.timetable, FlowTimetable)
    moments = moments_of_stages(model.timetable, np.union1d(model.data.times, [model.data.span] * is_flow), step)
    if (count := len(moments)) > 2 * MOST_STAGES:
        raise InputError(f"a state-space fit cannot take {count:,} steps and events; the limit is {MOST_STAGES:,}")
    return moments


class Timeline:
    """Arrays by observation have those of one series after another. A group has one value of a series at a stage."""

    def __init__(self, model: LatentModel, step: float) -> None:
        self.step = step
        self._model = model
        self._moments = moments = _moments(model, step)
        self.times = moments.stop - model.spec.t_start
        self._observed_times = np.concatenate([series.times for series in model.series])
        self.stages = self.stages_at(self._observed_times)
        self.series = np.repeat(np.arange(len(model.series)), [len(series.times) for series in model.series])
        self.groups, self._series_of_groups = self._grouped()
        is_observed = np.isin(np.arange(len(moments)), self.stages)
        kinds, self._kinds = kinds_of_stages(moments.is_due, is_observed)
        is_uniform = tuple(draw.kind == "uniform" for draw in model.binding.graph.draws)
        groups = tuple(map(self._group, range(len(self._series_of_groups))))
        self.state_space = StateSpace(model.network, is_uniform, groups, kinds, model.is_random)
        self._keep(np.ones(len(self.stages), bool))

    def stages_at(self, times: Array) -> Array:
        """Returns the last stage at or before each time."""
        return np.searchsorted(self.times, times + TYPED_SLACK * self._model.data.span, "right") - 1

    def by_series(self, values: Array) -> list[Array]:
        return np.split(values, np.flatnonzero(np.diff(self.series)) + 1)

    def _grouped(self) -> tuple[Array, list[int]]:
        groups, series_of_groups = np.empty(len(self.stages), int), list[int]()
        for series, left in enumerate(self.by_series(np.arange(len(groups)))):
            while len(left) and len(series_of_groups) <= _MOST_GROUPS:
                firsts = np.unique(self.stages[left], return_index=True)[1]
                groups[left[firsts]] = len(series_of_groups)
                series_of_groups.append(series)
                left = np.delete(left, firsts)
        if len(series_of_groups) > _MOST_GROUPS:
            raise InputError(
                f"a state-space fit cannot take more than {_MOST_GROUPS} series, where values that share a time count "
                "as a series each. Give their mean in their place."
            )
        return groups, series_of_groups

    def _group(self, group: int) -> ObservedGroup:
        model = self._model
        name, observed = list(model.spec.observations.items())[self._series_of_groups[group]]
        members = self.groups == group
        delays = self._observed_times[members] - self.times[self.stages[members]]
        is_between = bool(delays.max() > 2 * TYPED_SLACK * model.data.span)
        reads_time = any("t" in model.spec.reads(formula) for formula in observed.formulas.values())
        rows = joined_rows([model.binding.graph.rows[f"{key} {name}"] for key in observed.formulas])
        return ObservedGroup(observed.error.terms, tuple(rows.tolist()), is_between and reads_time)

    def _by_group_and_stage(self, values: Array, otherwise: Array | float) -> Array:
        table = np.zeros((len(self._series_of_groups), len(self.times))) + otherwise
        table[self.groups, self.stages] = values
        return table

    def _keep(self, is_kept: Mask) -> None:
        model, moments = self._model, self._moments
        order = np.lexsort((self._observed_times, self.stages, ~is_kept))
        self.numbers = np.argsort(order)
        self.n_observations = int(is_kept.sum())
        self.last_stage = int(self.stages[is_kept].max())
        clocks = clocks_of_steps(moments, model.network.is_yearly)
        own_times = self._by_group_and_stage(self._observed_times, self.times) + model.spec.t_start
        for times in (times for times, group in zip(own_times, self.state_space.groups) if group.has_own_clock):
            clocks += [times, *(series_at(series, times)[0] for series in model.spec.series.values())]
        self.course = StageData(
            self.state_space,
            self._kinds,
            length=np.diff(moments.stop, append=moments.stop[-1]),
            is_due=moments.is_due,
            clocks=np.vstack(clocks),
            numbers=self._by_group_and_stage(np.where(is_kept, self.numbers, np.inf), np.inf),
            values=self._by_group_and_stage(np.concatenate([series.values for series in model.series]), 1.0),
        )

    def with_only(self, kept: Sequence[Mask]) -> "Timeline":
        """Returns the same stages, in which only some values of each series count."""
        other = copy.copy(self)
        other._keep(np.concatenate(kept))
        return other

    def argument_rows(self, observation: int) -> slice:
        """Returns where an observation's arguments are, among those of all groups."""
        sizes = [len(group.arguments) for group in self.state_space.groups[: self.groups[observation] + 1]]
        return slice(sum(sizes[:-1]), sum(sizes))

    @property
    def path_size(self) -> int:
        """The number of values that the mode of one point takes up."""
        space = self.state_space
        return sum(n * (2 * space.n_path_rows(k) + space.n_rule_rows(k)) for k, n in enumerate(self.course.counts))

    @property
    def n_shocks(self) -> int:
        return sum(count * self.state_space.n_shocks(kind) for kind, count in enumerate(self.course.counts))

    @property
    def work(self) -> int:
        """A rough measure of what one random path costs."""
        return len(self.times) * (1 + self._model.network.n_states) + len(self.stages)
