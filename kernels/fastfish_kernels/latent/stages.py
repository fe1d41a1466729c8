"""A network as a state-space model: a chain of stages, each with some standard normal shocks.

A stage fires the events of its time, meets its observations, and takes the states to the time of the next.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from ..compiler.formulas import Formulas
from ..graphs.network import Implicit, Network, joined_rows, needed_for

# A flow's stage has these clocks: at its own time; and just after that, half way, and just before the next.
CLOCKS_OF_A_FLOW = 4


@dataclass(frozen=True)
class ObservedGroup:
    """At most one value at each stage, of one series. `terms` is as in `ObservedSeries`."""

    terms: Formulas
    arguments: tuple[int, ...]  # the rows of the expected value and of the error's other arguments
    has_own_clock: bool  # its times lie between the stages, and its formulas read the time


@dataclass(frozen=True)
class StageKind:
    """Stages of one kind share their code."""

    events: tuple[int, ...]  # those of the network that may be due
    observes: bool


@dataclass(frozen=True)
class StateSpace:
    network: Network
    is_uniform: tuple[bool, ...]  # by draw of the network
    groups: tuple[ObservedGroup, ...]
    kinds: tuple[StageKind, ...]
    is_random: bool = True  # or else it runs without its noise, and has no shocks
    logarithms: tuple[int, ...] = ()  # the elements whose logarithms a path holds, in a flow without noise

    @property
    def n_sources(self) -> int:
        return int(self.network.n_sources) * self.is_random

    @property
    def n_clocks(self) -> int:
        return (1 if self.network.is_yearly else CLOCKS_OF_A_FLOW) + sum(group.has_own_clock for group in self.groups)

    def _rows_read(self, kind: StageKind) -> Array:
        network = self.network
        of_events = [rows for event in kind.events for _, rows in network.events[event].sets]
        observed = [np.array(group.arguments) for group in self.groups if kind.observes]
        return joined_rows([network.of_states("change"), *of_events, *observed])

    def _read_for(self, rows: Array) -> Array:
        """Returns all rows that these depend on."""
        steps = needed_for(rows, self.network.steps, len(self.network.values))
        return np.unique(joined_rows([step.operands for step in steps]))

    @functools.cached_property
    def draws(self) -> list[Array]:
        """By kind: the numbers of the draws that it reads. They are its first shocks, and any noise has the rest.

        A particle aims its first shocks best, and most so if they act linearly. So the draws of the simplest states,
        such as a random walk, come first.
        """
        network = self.network
        simplest = np.full(len(network.draws), np.inf)
        for read in (self._read_for(state.change) for state in network.states):
            simplest = np.where(np.isin(network.draws, read), np.minimum(simplest, len(read)), simplest)
        order = np.argsort(simplest, kind="stable")[: None if self.is_random else 0]
        return [order[np.isin(network.draws[order], self._read_for(self._rows_read(kind)))] for kind in self.kinds]

    @functools.cached_property
    def roots(self) -> Array:
        """The rows of the implicit definitions."""
        steps = (step for step in self.network.steps if isinstance(step, Implicit))
        return joined_rows([group.rows for step in steps for group in step.groups])

    def n_shocks(self, kind: int) -> int:
        return len(self.draws[kind]) + self.n_sources

    def n_path_rows(self, kind: int) -> int:
        """Returns the length of a stage's part of a path: its states before its events, its shocks, and the roots."""
        return self.network.n_states + self.n_shocks(kind) + len(self.roots)

    def n_rule_rows(self, kind: int) -> int:
        """Returns the length of a stage's part of a `Rule`."""
        m = self.n_shocks(kind)
        return m + m * self.network.n_states + m * (m + 1) // 2


@dataclass(frozen=True)
class Columns:
    """What all runs share at each stage. Each array is by row of its own, and in a `StageData` then by stage."""

    is_of_kind: Array
    length: Array  # of the way to the next stage
    is_due: Array  # by event
    clocks: Array  # the time and each series, for one clock after another
    numbers: Array  # by group: the place of its value among all observations, or infinity if it has none
    values: Array  # by group, on the scale of its `terms`

    @staticmethod
    def sizes(model: StateSpace) -> list[int]:
        n_clock_rows = model.n_clocks * (1 + len(model.network.series))
        return [len(model.kinds), 1, len(model.network.events), n_clock_rows, *[len(model.groups)] * 2]


class StageData:
    """The stages of one set of data."""

    def __init__(
        self, model: StateSpace, kinds: Array, length: Array, is_due: Mask, clocks: Array, numbers: Array, values: Array
    ) -> None:
        self.model = model
        self.kinds = kinds
        self.numbers = numbers
        is_of_kind = kinds == np.arange(len(model.kinds))[:, None]
        rows = np.vstack([is_of_kind, length, is_due, clocks, numbers, values]).T
        self.table = np.ascontiguousarray(rows)[..., None, None]
        self._before = np.pad(is_of_kind.cumsum(axis=1), [(0, 0), (1, 0)])

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def counts(self) -> list[int]:
        """The number of stages of each kind."""
        return self._before[:, -1].tolist()

    def part(self, by_kind: Sequence[Array], first: int, last: int) -> list[Array]:
        """Returns what arrays by kind and stage have for the stages from the first up to the last."""
        return [values[before[first] : before[last]] for values, before in zip(by_kind, self._before)]

    def at(self, by_kind: Sequence[Array], stage: int) -> Array:
        kind = self.kinds[stage]
        return by_kind[kind][self._before[kind, stage]]

    def n_stages(self, n_observations: Array) -> Array:
        """Returns how many stages the first so many observations take."""
        first_numbers = np.minimum.accumulate(self.numbers.min(axis=0)[::-1])[::-1]
        return np.searchsorted(first_numbers, n_observations)
