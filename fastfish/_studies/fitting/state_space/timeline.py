"""Lays a model's steps, events and observations out as the stages of the kernels."""

import copy
from collections.abc import Sequence

import numpy as np

from fastfish_kernels import TYPED_SLACK, Array, Mask, clearance
from fastfish_kernels.graphs import Moments, joined_rows
from fastfish_kernels.latent import ObservedGroup, StageData, StageKind, StateSpace

from ...._engine.graph.timetable import FlowTimetable
from ...._errors import InputError
from ...._model.series_use import series_at
from .model import LatentModel

MOST_STAGES = 5000
# A stage has at most this many observations.
_MOST_GROUPS = 200
_MOST_KINDS = 6


def _moments(model: LatentModel, step: float) -> Moments:
    if (count := model.data.span / step) > MOST_STAGES:
        raise InputError(f"a state-space fit cannot take {count:,.0f} steps; the limit is {MOST_STAGES:,}")
    if isinstance(model.timetable, FlowTimetable):
        moments = model.timetable.in_steps(np.union1d(model.data.times, model.data.span), step)
        is_needed = moments.moves | moments.is_due.any(axis=0)
        is_needed[0] = True
    else:
        moments = model.timetable.moments(model.data.times[-1:])[0]
        is_needed = moments.fires
    if (count := is_needed.sum()) > 2 * MOST_STAGES:
        raise InputError(f"a state-space fit cannot take {count:,} steps and events; the limit is {MOST_STAGES:,}")
    return moments.take(np.flatnonzero(is_needed))


def _clocks_of_steps(moments: Moments, is_yearly: bool) -> list[Array]:
    """Returns the rows of the clocks that all stages have, each of which is a time and then the series."""
    rows = [moments.stop, moments.series]
    if is_yearly:
        return rows
    ahead = moments.take(np.append(np.arange(1, len(moments)), len(moments) - 1))
    half = (ahead.stop - moments.stop) / 2
    reach = half - np.minimum(clearance(np.abs(moments.stop).max()), half / 2)
    for offset in (-reach, 0.0, reach):
        rows += [moments.stop + half + offset, ahead.series_half_way + ahead.series_slopes * offset]
    return rows


def _kinds(is_due: Mask, is_observed: Mask) -> tuple[tuple[StageKind, ...], Array]:
    """Returns a few kinds, and that of each stage. A kind spares the work of events and observations that it lacks."""
    for keys in (np.vstack([is_due, is_observed | (is_observed.mean() > 0.5)]), is_due.any(axis=0)[None]):
        distinct, which = np.unique(keys, axis=1, return_inverse=True)
        if distinct.shape[1] <= _MOST_KINDS:
            break
    members = [which.ravel() == kind for kind in range(distinct.shape[1])]
    due = (tuple(np.flatnonzero(is_due[:, member].any(axis=1)).tolist()) for member in members)
    kinds = (StageKind(events, bool(is_observed[member].any())) for events, member in zip(due, members))
    return tuple(kinds), which.ravel()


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
        kinds, self._kinds = _kinds(moments.is_due, is_observed)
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
        clocks = _clocks_of_steps(moments, model.network.is_yearly)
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
