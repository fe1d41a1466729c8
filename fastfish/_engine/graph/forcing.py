"""What time does in a graph: when its conditions on time switch, and with which period they repeat.

The parts of its formulas that read time and no state are few, however large the model. They are made the rates of a
small model of their own, so that the one account of time serves here too.
"""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array, Column, Mask
from fastfish_kernels.graphs import joined_rows
from fastfish_kernels.integrate import Diffusion, Equations, Instants, list_instants, longest_steps, timing_parameters
from fastfish_kernels.longrun import repeating_period

from ..._model.formula import EARLIER, Formula, number, reading
from ..._model.graph import IN_SEASON, ON_TIME, Binding, Circle, Statement
from ..._model.parameters import event_parameters
from ..._model.spec import Quantity, Spec
from ..._symbolic.system import system_of
from .network import network_of

# More formulas than this are summed, so that the small model stays small.
_MOST_STATES = 12
# Each of the first so many seasons has a bit of an integer.
_MOST_SEASONS = 60

# The row of a choice on time, and whether it holds.
Season = tuple[int, bool]


def reading_states(binding: Binding) -> Mask:
    network = network_of(binding)
    unknowns = [search.targets for search in binding.searches]
    return binding.reading(joined_rows([network.of_states("rows"), network.draws, network.is_random, *unknowns]))


def rows_behind(binding: Binding, rows: Array, through: Mask) -> Mask:
    """Returns, by row, whether these rows depend on it by way of the rows that may be gone `through`."""
    is_read = np.zeros(len(binding.values), bool)
    is_read[rows] = True
    for part in reversed(binding.steps):
        if isinstance(part, Statement):
            is_read[part.operands[:, is_read[part.targets] & through[part.targets]]] = True
        elif is_read[part.targets].any():
            is_read[part.operands] = True
    return is_read


def _operands_by_season(formula: Formula, seasons: tuple[Season, ...] = ()) -> Iterator[tuple[int, tuple[Season, ...]]]:
    """Yields each operand of a statement, with the choices on time that must go its way. Those are by operand too."""
    if formula.op == "operand":
        yield formula.value, seasons
    is_seasonal = formula.op == "if_less" and formula.args[0] == IN_SEASON and formula.args[1].op == "operand"
    for k, part in enumerate(formula.args):
        branch_condition = [(formula.args[1].value, k == 2)] if is_seasonal and k > 1 else []
        yield from _operands_by_season(part, (*seasons, *branch_condition))


def _seasons_of_use(binding: Binding, results: Array, through: Mask) -> Callable[[int], list[Season]]:
    """Returns a function that gives the seasons outside which these results do not read a row."""
    bits = dict[Season, int]()
    needs = np.full(len(binding.values), -1, np.int64)
    needs[results] = 0
    for part in reversed(binding.steps):
        if isinstance(part, Circle):
            needs[part.operands] = 0
            continue
        part = part.take(through[part.targets] & (needs[part.targets] >= 0))
        for operand, seasons in _operands_by_season(part.formula) if len(part.targets) else ():
            conditions = needs[part.targets]
            for rows, holds in ((part.operands[k], holds) for k, holds in seasons):
                if (rows == rows[0]).all() and len(bits) < _MOST_SEASONS:
                    conditions = conditions | bits.setdefault((int(rows[0]), holds), 1 << len(bits))
            np.bitwise_and.at(needs, part.operands[operand], conditions)
    return lambda row: [season for season, bit in bits.items() if needs[row] >= 0 and needs[row] & bit]


class _ForcingWriter:
    """Writes rows as formulas of time, of series, and of parameters whose rows it notes."""

    def __init__(self, binding: Binding) -> None:
        self._binding = binding
        graph = binding.graph
        self.parameters = {name: int(graph.rows[name][0]) for name in event_parameters(graph.spec)}
        self._by_value = dict[tuple[bool, float], str]()
        self._done = {int(graph.rows_of(name)[0]): reading(name) for name in ("t", *graph.spec.series)}
        # Periods are sought only past the last labels, where no run can use an element by year.
        self._done |= {row: number(1) for element in graph.yearly_elements for row in element.rows.tolist()}
        self._statements = binding.statements
        self._writer = np.full(graph.n_rows, -1)
        for k, statement in enumerate(self._statements):
            self._writer[statement.targets] = k

    def _parameter(self, row: int) -> Formula:
        is_shared = bool(self._binding.is_shared[row])
        key = is_shared, self._binding.values[row] if is_shared else row
        name = self._by_value.setdefault(key, f"value {len(self._by_value)}")
        self.parameters.setdefault(name, row)
        return reading(name)

    def _filled(self, template: Formula, operands: Array) -> Formula:
        if template.op == "operand":
            return self.formula(int(operands[template.value]))
        if template.op in (ON_TIME, EARLIER):  # the instants of an earlier series follow from those of the series
            return self._filled(template.args[0], operands)
        return replace(template, args=tuple(self._filled(part, operands) for part in template.args))

    def formula(self, row: int) -> Formula:
        if row not in self._done and self._writer[row] < 0:
            self._done[row] = self._parameter(row)
        elif row not in self._done:
            statement = self._statements[self._writer[row]]
            by_term = statement.operands[:, statement.targets == row].T
            terms = [self._filled(statement.formula, operands) for operands in by_term]
            op, sign = ("product", "*") if statement.reduction == "product over" else ("sum", "+")
            self._done[row] = Formula(op, tuple(terms), sign * len(terms)) if len(terms) > 1 else terms[0]
        return self._done[row]

    def in_seasons(self, row: int, seasons: list[Season]) -> Formula:
        formula = self.formula(row)
        for choice, holds in seasons:
            sides = (formula, number(0)) if holds else (number(0), formula)
            formula = Formula("if_less", (IN_SEASON, self.formula(choice), *sides))
        return formula

    def few_formulas(self, rows: Array, seasons_of: Callable[[int], list[Season]]) -> list[Formula]:
        distinct = list(dict.fromkeys(self.in_seasons(row, seasons_of(row)) for row in rows.tolist()))
        # With these weights, no two formulas cancel.
        weights = (number(1 + k * 0.618034 % 1) for k in range(len(distinct)))
        weighted = [Formula("product", pair, "**") for pair in zip(weights, distinct)]
        groups = (weighted[first::_MOST_STATES] for first in range(min(len(weighted), _MOST_STATES)))
        return [Formula("sum", tuple(group), "+" * len(group)) for group in groups]


@dataclass(frozen=True, eq=False)
class Forcing:
    """The small model. Its dynamic states have what acts on the graph's, and its accumulators have the rest."""

    spec: Spec
    rows: dict[str, int]  # of its parameters, in the graph
    binding: Binding

    @property
    def has_instants(self) -> bool:
        return bool(self.spec.events) or len(self.spec.states) > 2

    def p(self, given: Mapping[str, Column]) -> list[Column]:
        values = (
            self.binding.at(np.array([self.rows[name]]), given)[0] if name in self.rows else 1.0
            for name in self.spec.parameters
        )
        return [value if np.ndim(value) else float(value) for value in values]

    def _searched(self) -> tuple[Equations, Diffusion]:
        system = system_of(self.spec)
        return system.equations(tuple(self.spec.states)), system.diffusion()

    def timing_parameters(self, with_time_scales: bool = True) -> list[int]:
        """Returns the numbers of the parameters that the instants depend on, or the longest step."""
        if not self.has_instants:
            return []
        equations, diffusion = self._searched()
        of_scales = diffusion.schedule.time_scales.read_parameters if with_time_scales else ()
        return sorted({*timing_parameters(equations, diffusion), *of_scales})

    def instants(self, p: list[Column], span: float) -> Instants:
        if self.has_instants:
            return list_instants(*self._searched(), p, 1, span)
        clock_size = np.array([abs(self.spec.t_start)])
        return Instants(np.zeros(1, np.int64), np.zeros(1), np.empty((0, 1), np.int32), clock_size)

    def longest_steps(self, p: list[Column], span: float, count: int) -> Array:
        return (
            longest_steps(self._searched()[1].schedule, p, span, count) if self.has_instants else np.full(count, np.inf)
        )

    def period(self, p: list[Column], count: int, span: float, otherwise: float) -> Array:
        """Returns, by point, the period with which time acts after the span: `otherwise` if it has no effect then, and
        NaN if it has one that does not repeat.
        """
        if self.spec.autonomous:
            return np.full(count, otherwise)
        system = system_of(self.spec)
        starts = np.ones((len(self.spec.dynamic), count))
        return repeating_period(system.equations(self.spec.dynamic), system.periods(), starts, p, span, otherwise)

    def is_moved(self, parameters: Collection[int], name: str) -> bool:
        """Returns whether any of these parameters of the small model moves with one that is differentiated by."""
        names = (parameter for k, parameter in enumerate(self.spec.parameters) if k in parameters)
        rows = [self.rows[parameter] for parameter in names if parameter in self.rows]
        return bool(self.binding.move_with(name)[rows].any())

    def period_moves(self, name: str) -> bool:
        return not self.spec.autonomous and self.is_moved(system_of(self.spec).periods().read_parameters, name)


def _on_time_alone(writer: _ForcingWriter, binding: Binding) -> tuple[list[Formula], list[Formula]]:
    """Returns the formulas that read time and no state: those that act on the dynamic states, and the others."""
    network = network_of(binding)
    reads_states = reading_states(binding)
    is_on_time = binding.reading(joined_rows([network.time, network.series])) & ~reads_states
    dynamic = network.without_accumulators
    setting = [event for event in dynamic.events if event.sets]
    of_events = [joined_rows([event.condition or 0, *(rows for _, rows in event.sets)]) for event in setting]
    changes = joined_rows([dynamic.of_states("change"), *of_events])
    acts = rows_behind(binding, changes, reads_states) & is_on_time
    acting = writer.few_formulas(np.flatnonzero(acts), _seasons_of_use(binding, changes, reads_states))
    if network.is_yearly:  # it needs no instants
        return acting, []
    noise = [rows for state in network.states for rows, _ in state.noise]
    conditions = [event.condition or 0 for event in network.events]
    watched = joined_rows([network.of_states("change"), network.limits, *noise, *conditions])
    others = np.flatnonzero(rows_behind(binding, watched, reads_states) & is_on_time & ~acts)
    return acting, writer.few_formulas(others, lambda row: [])


@functools.lru_cache(maxsize=16)
def forcing_of(binding: Binding) -> Forcing:
    spec = binding.graph.spec
    writer = _ForcingWriter(binding)
    acting, others = _on_time_alone(writer, binding)
    rates = {"decaying": Formula("neg", (reading("decaying"),)), "summed": number(0)}
    for k, formula in enumerate(acting):
        rates[f"forced {k}"] = Formula("sum", (formula, reading(f"forced {k}")), "+-")
    rates.update((f"watched {k}", formula) for k, formula in enumerate(others))
    halved = ("decaying", Formula("product", (reading("decaying"), number(0.5)), "**"))
    events = {
        name: replace(event, sets=(halved if event in spec.dynamic_events else ("summed", number(1)),))
        for name, event in spec.events.items()
        if not event.when
    }
    read = {name for formula in rates.values() for name in formula.names()}
    small = Spec(
        *("", spec.name, "", spec.time_unit, spec.t_end),
        parameters={name: Quantity(number(1), "") for name in (*writer.parameters, *(f"{x}_initial" for x in rates))},
        definitions={},
        states={name: Quantity(formula, "", signed=True) for name, formula in rates.items()},
        outputs={},
        t_start=spec.t_start,
        series={name: series for name, series in spec.series.items() if name in read},
        events=events,
    )
    return Forcing(small, writer.parameters, binding)
