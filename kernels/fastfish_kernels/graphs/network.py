"""A model as a graph of numbered rows, in which every definition is computed once. The caller builds it."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Mask
from ..compiler.formulas import Formulas
from ..compiler.ops import Op

# The first two rows of every network are shared, and hold these numbers.
ZERO_ROW = 0
ONE_ROW = 1


@dataclass(frozen=True, eq=False)
class Assignment:
    """One formula for many elements. The formula's states are the operands, and it has one result."""

    formulas: Formulas
    targets: Array  # by element
    operands: Array  # by operand and element
    # `Op.ADD` or `Op.MUL` if the elements are the terms of sums or products. Those of one target follow each other.
    reduction: Op | None = None


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Rows whose values make their `residuals` zero. No residual depends on another of these rows than its own."""

    rows: Array
    residuals: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Implicit:
    """Implicit definitions that depend on each other, with all that lies between them and their residuals."""

    groups: tuple[Unknowns, ...]
    body: tuple[Assignment, ...]

    @property
    def targets(self) -> Array:
        return np.concatenate([*(group.rows for group in self.groups), *(one.targets for one in self.body)])

    @property
    def operands(self) -> Array:
        of_groups = [rows for group in self.groups for rows in (group.residuals, group.low, group.high)]
        return np.concatenate([*of_groups, *(one.operands.ravel() for one in self.body)])


@dataclass(frozen=True, eq=False)
class Lag:
    """The values that some states, series or draws had one delay ago. No other `Lag` has that row for its delay."""

    targets: Array
    sources: Array
    histories: Array  # what stands for them while that is before the start
    delay: int

    @property
    def operands(self) -> Array:
        return np.concatenate([self.sources, self.histories])


Step = Assignment | Implicit | Lag


@dataclass(frozen=True, eq=False)
class State:
    """One declared state. Its arrays have a row for each element."""

    rows: Array
    initial: Array
    change: Array  # its rate, or in a yearly model its next value
    is_dynamic: bool  # or else it is an accumulator
    is_signed: bool
    stays: bool  # at zero, where another would be depleted
    stocks: Array  # the number of the set of elements that stays zero if all of it is; or -1 if others can feed it
    # For each of its terms of noise: the rows of the factor, and the number of the source, by element.
    noise: tuple[tuple[Array, Array], ...] = ()
    has_noise_per_head: bool = False
    log_change: Array | None = None  # the logarithm of its next value, if an exponential in that can underflow

    @property
    def has_noise(self) -> bool:
        return bool(self.noise)


@dataclass(frozen=True, eq=False)
class Jump:
    """An event. Without a `condition` it has set times, which the moments of a run tell."""

    condition: int | None
    sets: tuple[tuple[State, Array], ...]  # each state with the rows of its new values
    logarithms: Mapping[State, Array | None]  # of the new values, as `State.log_change`
    levels: Array  # the differences between the sides of the condition's comparisons
    draws: tuple[tuple[int, str, float], ...] = ()  # the row, kind and stream of each that is drawn as it fires


@dataclass(frozen=True, eq=False)
class Network:
    values: Array  # by row: the number that all runs share, where `is_shared`
    is_shared: Mask
    given: tuple[Array, ...]  # the rows of each parameter that differs between runs, which all take its value
    moved: tuple[Array, ...]  # the rows of each parameter that derivatives are taken by
    bounds: tuple[tuple[Array, float, float], ...]  # rows of parameters, with their least and greatest values
    setup: tuple[Assignment, ...]  # what depends on parameters alone, in order
    steps: tuple[Step, ...]  # all else, in order
    time: int
    run_time: int  # the time for histories, which goes on where a run is taken through the same moments again
    series: Array
    draws: Array
    medians: Array  # by draw: what stands for it in a run without noise
    is_random: int  # 1 in a run with noise, and else 0
    t_start: float
    time_step: float  # of a yearly model, or 0
    states: tuple[State, ...]
    events: tuple[Jump, ...]
    limits: Array
    limit_levels: tuple[Array, ...]
    n_sources: int
    # The levels at which rates jump. The formulas of each give the two sides of its comparison.
    thresholds: tuple[Assignment, ...]
    is_at_rest: bool = False  # each earlier value is the present one, as at an equilibrium

    @property
    def is_yearly(self) -> bool:
        return bool(self.time_step)

    @functools.cached_property
    def lags(self) -> list[Lag]:
        return [step for step in self.steps if isinstance(step, Lag)]

    @property
    def delays(self) -> Array:
        return joined_rows([lag.delay for lag in self.lags])

    @functools.cached_property
    def at_rest(self) -> "Network":
        return replace(self, is_at_rest=True) if self.lags else self

    @functools.cached_property
    def remembered(self) -> Array:
        """The rows whose earlier values are read. Those of accumulators come last."""
        states, is_dynamic = self.of_states("rows"), self.by_element("is_dynamic")
        rows = joined_rows([states[is_dynamic], self.series, self.draws, self.is_random, states[~is_dynamic]])
        return rows[np.isin(rows, joined_rows([lag.sources for lag in self.lags]))]

    def states_of(self, rows: Array) -> Array:
        """Returns the number of the element of the states that each row holds, or -1."""
        numbers = np.full(len(self.values), -1)
        numbers[self.of_states("rows")] = np.arange(self.n_states)
        return numbers[rows]

    def of_states(self, field: str) -> Array:
        """Returns one of the arrays of a `State`, for all states together."""
        return joined_rows([getattr(state, field) for state in self.states])

    def by_element(self, field: str) -> Array:
        """Returns a field of a `State`, for each element of all states."""
        return np.concatenate([np.broadcast_to(getattr(state, field), len(state.rows)) for state in self.states])

    @functools.cached_property
    def n_stocks(self) -> int:
        return int(self.by_element("stocks").max()) + 1

    @functools.cached_property
    def is_alone(self) -> Mask:
        """By element: whether it is a stock by itself."""
        stocks = self.by_element("stocks")
        return (stocks >= 0) & (np.bincount(stocks + 1)[stocks + 1] == 1)

    @functools.cached_property
    def can_be_held(self) -> Mask:
        """By element: whether noise would take it below zero, where it stays."""
        is_held = [state.stays and bool(state.noise) and not state.has_noise_per_head for state in self.states]
        return np.repeat(is_held, [len(state.rows) for state in self.states])

    @property
    def is_discrete(self) -> bool:
        """Whether only yearly steps and events move the states."""
        rates = self.of_states("change")
        return self.is_yearly or bool(self.events and (self.is_shared[rates] & (self.values[rates] == 0)).all())

    @property
    def n_states(self) -> int:
        return sum(len(state.rows) for state in self.states)

    @functools.cached_property
    def without_accumulators(self) -> "Network":
        """The same network with its dynamic states alone, and no limits."""
        if self.by_element("is_dynamic").all() and not len(self.limits):
            return self
        events = (replace(event, sets=tuple(one for one in event.sets if one[0].is_dynamic)) for event in self.events)
        states = tuple(state for state in self.states if state.is_dynamic)
        return replace(self, states=states, events=tuple(events), limits=self.limits[:0], limit_levels=())

    @functools.cached_property
    def _operations(self) -> set[Op]:
        """Those of the formulas that read time or the states."""
        bodies = (
            step.body if isinstance(step, Implicit) else [step] for step in self.steps if not isinstance(step, Lag)
        )
        return {op for body in bodies for one in body for op, _, _ in one.formulas.nodes}

    @functools.cached_property
    def roots(self) -> Array:
        """The rows of all implicit definitions."""
        return roots_of(self.steps)

    @functools.cached_property
    def single_rows(self) -> Array:
        """What random runs may hold in single precision: the draws, the moving states, and what follows from those.

        Sums over time are left out, and states that only events change; and so is all that reads one of them.
        """
        is_single, is_exact = np.zeros((2, len(self.values)), bool)
        rates = self.of_states("change")
        is_still = self.is_shared[rates] & (self.values[rates] == 0) & (not self.is_yearly)
        is_moving = self.by_element("is_dynamic") & (~is_still | self.by_element("has_noise"))
        is_single[joined_rows([self.of_states("rows")[is_moving], self.draws])] = True
        is_exact[self.of_states("rows")[~is_moving]] = True
        for step in self.steps:
            is_exact[step.targets] = is_exact[step.operands].any()
            is_single[step.targets] = is_single[step.operands].any()
        return np.flatnonzero(is_single & ~is_exact)

    @property
    def has_exponential(self) -> bool:
        return not self._operations.isdisjoint((Op.EXP, Op.POW))

    @property
    def has_kink(self) -> bool:
        return not self._operations.isdisjoint((Op.MIN, Op.MAX, Op.ABS))


def joined_rows(parts: Sequence[Array | int]) -> Array:
    return np.concatenate([np.empty(0, np.int64), *map(np.ravel, parts)])


def roots_of(steps: Sequence[Step]) -> Array:
    return joined_rows([group.rows for step in steps if isinstance(step, Implicit) for group in step.groups])


def needed_for(rows: Array, steps: Sequence[Step], n_rows: int) -> list[Step]:
    """Returns the steps that these rows depend on, in order."""
    is_needed = np.zeros(n_rows, bool)
    is_needed[rows] = True
    found = []
    for step in reversed(steps):
        if is_needed[step.targets].any():
            is_needed[step.operands] = True
            found.append(step)
    return found[::-1]
