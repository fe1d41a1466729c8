"""What a model file says, checked."""

from __future__ import annotations

import functools
import graphlib
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from .._errors import InputError
from .formula import EARLIER, Formula, draw_kind, is_draw, number, reading
from .indices import Names
from .observation_errors import ObservationError
from .subscripts import own_element, reads_by_year

# What `catch` stands for in a fleet's profit, unless the model has that name itself. No model can have this one.
OWN_CATCH = "own catch"

# This and the name of a state are the source of noise that no other state can name.
OWN_SOURCE = "\0"

FLEET_FORMULAS = ("catchability", "catch", "price", "cost", "profit")


@dataclass(frozen=True)
class Quantity:
    formula: Formula  # for a state, its rate or its next value. That of an implicit definition is "solve".
    source: str
    units: str = ""
    description: str = ""
    low: float = -math.inf
    high: float = math.inf
    signed: bool = False
    stays: bool = False  # at zero, while its rate is negative
    noise: tuple[tuple[str, Formula], ...] = ()  # the factor of each source's dW
    says_at_zero: bool = False  # or else `stays` is the default
    history: Formula | None = None  # of a state: its values before the start, if not those at the start


@dataclass(frozen=True)
class Gap:
    """A row of a series that has no value."""

    time: float
    place: str  # in words


@dataclass(frozen=True)
class Series:
    """Values in time. Outside its times it is `before` or `after`; where that is None, it has no value."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    holds: bool
    before: float | None
    after: float | None
    gaps: tuple[Gap, ...] = ()  # between its times, in their order
    is_empty: bool = False  # it has no value at any time, and its rows only stand in

    @property
    def end(self) -> float:
        """The last time that has a value. A row that holds does so for one more spacing."""
        last = self.times[-1]
        before_last = max([self.times[-2], *(gap.time for gap in self.gaps[-1:])])
        return 2 * last - before_last if self.holds else last


@dataclass(frozen=True)
class Observed:
    """A series of observations, without its gaps."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    error: ObservationError
    formulas: dict[str, Formula]  # `expect`, then the arguments of the error
    file: str = ""
    lines: tuple[int, ...] = ()
    units: str = ""
    description: str = ""
    over: float = 0.0  # each value is the integral of `expect` over so long
    whole: str = ""  # if its values are shares: the first of the series that they add up with
    entry: str = ""  # its key in the model file, which all elements share
    labels: tuple[str, ...] = ()  # of its element

    def place(self, row: int) -> str:
        return f"{self.file}, line {self.lines[row]}" if self.lines else f"entry {row + 1}"


@dataclass(frozen=True)
class Prior:
    family: str
    arguments: tuple[float, ...]


@dataclass(frozen=True)
class Event:
    """A jump in some states. It has `every` and `first`; or `at`; or `when`, which is 1 where its condition holds."""

    sets: tuple[tuple[str, Formula], ...]
    every: Formula | None = None
    first: Formula | None = None
    at: tuple[Formula, ...] = ()
    when: Formula | None = None

    @property
    def times(self) -> list[Formula]:
        return [formula for formula in (self.every, self.first, *self.at) if formula]

    @property
    def formulas(self) -> list[Formula]:
        return [*(formula for _, formula in self.sets), *([self.when] if self.when else self.times)]

    @property
    def draws(self) -> list[str]:
        """The names of its draws. Those that take no random number come last, and so shift no stream."""
        names = dict.fromkeys(name for _, formula in self.sets for name in formula.names() if is_draw(name))
        return sorted(names, key=lambda name: draw_kind(name) == "unit")


@dataclass(frozen=True)
class Fleet:
    stock: str
    effort: str
    catchability: Formula | None = None
    catch: Formula | None = None
    price: Formula | None = None
    cost: Formula | None = None
    profit: Formula | None = None
    tax: str | None = None

    @property
    def formulas(self) -> list[Formula]:
        return [formula for key in FLEET_FORMULAS if (formula := getattr(self, key))]

    @property
    def has_profit(self) -> bool:
        return bool(self.profit or self.price and self.cost)


def added_by(formula: Formula, state: Formula) -> Formula:
    """Returns what a step or an event adds to a state, if that is all it does; or else the formula itself."""
    terms = list(zip(formula.value, formula.args)) if formula.op == "sum" else []
    if (itself := ("+", state)) not in terms:
        return number(0) if formula == state else formula
    signs, parts = zip(*terms)
    place = terms.index(itself)
    return Formula("sum", (*parts[:place], number(0), *parts[place + 1 :]), "".join(signs))


@dataclass(frozen=True, eq=False)
class Spec:
    text: str
    name: str
    description: str
    time_unit: str
    t_end: float
    parameters: dict[str, Quantity]  # the start of state x is among them, as x_initial
    definitions: dict[str, Quantity]
    states: dict[str, Quantity]
    outputs: dict[str, Quantity]
    fleets: dict[str, Fleet] = field(default_factory=dict)
    t_start: float = 0.0
    series: dict[str, Series] = field(default_factory=dict)
    events: dict[str, Event] = field(default_factory=dict)
    limits: dict[str, Formula] = field(default_factory=dict)  # each is 1 where it holds
    observations: dict[str, Observed] = field(default_factory=dict)
    priors: dict[str, Prior] = field(default_factory=dict)
    names: Names = field(default_factory=Names)
    time_step: float | None = None  # of a yearly model
    declared: Spec | None = None  # the model with indices that this one is written out from
    random_starts: dict[str, Formula] = field(default_factory=dict)  # by state. Its x_initial is without the noise.
    instant_states: tuple[str, ...] = ()  # they stand for implicit definitions, and have no value of their own
    is_forecast: bool = False  # it goes on from a fit, which has been through all up to t_start

    @functools.cached_property
    def _formulas_by_name(self) -> dict[str, Formula]:
        return {name: q.formula for name, q in {**self.parameters, **self.definitions, **self.outputs}.items()}

    @functools.cached_property
    def named_formulas(self) -> dict[str, Formula]:
        """Parameters, definitions and outputs, each after those that it reads.

        An element may read another of its own declaration, and an implicit definition reads itself. So those count as
        reading nothing, and it is the model's graph that finds their circles.
        """
        named = self._formulas_by_name
        reads = {
            name: [] if name in self.names.variables or f.op == "solve" else list(f.names())
            for name, f in named.items()
        }
        try:
            return {name: named[name] for name in graphlib.TopologicalSorter(reads).static_order() if name in named}
        except graphlib.CycleError as error:
            raise InputError(f"circular definition: {' -> '.join(error.args[1][::-1][:20])}") from None

    @functools.cached_property
    def _reads(self) -> dict[str, set[str]]:
        reads = {name: {name} for name in (*self.states, "t")}
        reads.update({name: {name, "t"} for name in self.series})
        of_series = (name for name in self.names.variables if self.names.sections[name] == "series")
        reads.update({name: {*self.names.elements(name), "t"} for name in of_series})
        read_by_name = {name: set(formula.names()) for name, formula in self.named_formulas.items()}
        while True:  # a circle needs further passes
            known = sum(map(len, reads.values()))
            for name, others in read_by_name.items():
                reads[name] = set().union(*(reads.get(other, ()) for other in others))
            if sum(map(len, reads.values())) == known or not (self.names.indices or self.has_implicit):
                return reads

    @functools.cached_property
    def has_implicit(self) -> bool:
        return any(formula.op == "solve" for formula in self._formulas_by_name.values())

    @functools.cached_property
    def _all_formulas(self) -> list[Formula]:
        formulas = [*self._formulas_by_name.values(), *self.limits.values(), *self.observed.values()]
        formulas += [f for state in self.states.values() for f in (state.formula, *dict(state.noise).values())]
        formulas += [f for owner in self.events.values() for f in owner.formulas]
        return formulas + [f for fleet in self.fleets.values() for f in fleet.formulas]

    @functools.cached_property
    def has_delays(self) -> bool:
        return any(formula.has(EARLIER) for formula in self._all_formulas)

    @functools.cached_property
    def reads_by_year(self) -> bool:
        return bool(self.names.indices) and any(map(reads_by_year, self._all_formulas))

    def reads(self, formula: Formula) -> set[str]:
        """Returns the states and series that a formula depends on, and "t" if it depends on time."""
        return set().union(*(self._reads.get(name, ()) for name in formula.names()))

    @functools.cached_property
    def dynamic(self) -> tuple[str, ...]:
        """The states that are not accumulators."""
        if self.declared:
            declared = self.declared.names.all_elements(self.declared.dynamic)
            return tuple(name for name in (*declared, *self.instant_states) if name in self.states)
        read = set[str]()
        for name, state in self.states.items():
            formula = state.formula
            if self.time_step:
                formula = added_by(formula, own_element(name, self.names))
                read.update([name] if formula is state.formula else ())  # it is replaced, and not added to
            read.update(self.reads(formula))
            may_stop_at_zero = state.stays or (state.noise and not state.signed)
            if may_stop_at_zero:
                read.add(name)
            read.update(*(self.reads(formula) for _, formula in state.noise))
        for event in self.events.values():
            read.update(self.reads(event.when) if event.when else ())
            read.update(*(self.reads(added_by(formula, own_element(name, self.names))) for name, formula in event.sets))
        return tuple(name for name in self.states if name in read)

    @functools.cached_property
    def resting_states(self) -> tuple[str, ...]:
        """The states that only events change."""
        return tuple(
            name
            for name, state in self.states.items()
            if state.formula == (own_element(name, self.names) if self.time_step else number(0)) and not state.noise
        )

    @functools.cached_property
    def dynamic_events(self) -> list[Event]:
        return [event for event in self.events.values() if any(name in self.dynamic for name, _ in event.sets)]

    @functools.cached_property
    def drivers(self) -> set[str]:
        """All that the dynamic states depend on, as in `reads`. An event at set times reads t."""
        formulas = [self.states[name].formula for name in self.dynamic]
        for event in self.dynamic_events:
            formulas += [formula for name, formula in event.sets if name in self.dynamic]
            formulas.append(event.when or reading("t"))
        return set().union(*map(self.reads, formulas))

    @functools.cached_property
    def sources(self) -> tuple[str, ...]:
        """The names of the sources of noise."""
        return tuple(dict.fromkeys(source for state in self.states.values() for source, _ in state.noise))

    @functools.cached_property
    def is_random(self) -> bool:
        formulas = [*self._formulas_by_name.values(), *(state.formula for state in self.states.values())]
        has_draws = bool(self.time_step) and any(is_draw(name) for formula in formulas for name in formula.names())
        return bool(self.sources or self.random_starts) or has_draws or any(e.draws for e in self.events.values())

    @property
    def is_map(self) -> bool:
        """Whether the dynamic states change only in jumps."""
        has_no_rates = bool(self.events) and all(self.states[name].formula == number(0) for name in self.dynamic)
        return has_no_rates or bool(self.time_step)

    @property
    def format_version(self) -> int:
        """The first version of the file format that has all of the model's features."""
        if self.reads_by_year or any(seen.whole for seen in self.observations.values()):
            return 9
        if self.has_delays or any(state.history for state in self.states.values()):
            return 8
        of_data = (seen.over or seen.error.name not in ("normal", "lognormal") for seen in self.observations.values())
        of_priors = (prior.family not in ("normal", "lognormal", "beta") for prior in self.priors.values())
        if self.random_starts or any(of_data) or any(of_priors):
            return 6
        has_factor = any(draw_kind(name) == "unit" for event in self.events.values() for name in event.draws)
        if self.names.indices or self.declared or self.time_step or self.has_implicit or has_factor:
            return 5
        of_states = any(state.stays or state.noise for state in self.states.values())
        if any(series.gaps for series in self.series.values()):
            return 4
        if self.observations or self.priors:
            return 3
        return 2 if self.t_start or self.series or self.events or self.limits or of_states else 1

    @property
    def observed(self) -> dict[str, Formula]:
        """The formulas of all series of observations, under names that no model can have."""
        return {f"{key} {name}": f for name, series in self.observations.items() for key, f in series.formulas.items()}

    @property
    def clocks(self) -> tuple[str, ...]:
        """A further state for each limit, which is negative until it is set to the time since the start."""
        return tuple(f"clock {name}" for name in self.limits)

    @functools.cached_property
    def autonomous(self) -> bool:
        return "t" not in self.drivers

    @functools.cached_property
    def steady_outputs(self) -> tuple[str, ...]:
        """The outputs that have a value at an equilibrium."""
        return tuple(name for name, q in self.outputs.items() if self.reads(q.formula) <= set(self.dynamic))

    @functools.cached_property
    def bounded_outputs(self) -> tuple[str, ...]:
        """The outputs that stay bounded on an attractor: those that read no accumulator."""
        steady = {*self.dynamic, *self.series, "t"}
        return tuple(name for name, q in self.outputs.items() if self.reads(q.formula) <= steady)

    def is_signed(self, state: str) -> bool:
        return state not in self.dynamic or self.states[state].signed

    def declaration_of(self, name: str) -> str:
        """Returns the name itself, or for an element that of its declaration."""
        return name if name in self.names or not (owner := self.names.owner(name)) else owner[0]

    def quantity(self, name: str) -> Quantity:
        """Returns what is declared under a name, or for an element what it shares with the others."""
        sections = self.parameters, self.definitions, self.states, self.outputs
        found = next((section[name] for section in sections if name in section), None)
        if found or not (owner := self.names.owner(name)):
            return found or self.outputs[name]
        whole = self.quantity(owner[0])
        labels = ", ".join(self.names.labels(*owner))
        description = f"{whole.description}, {labels}" if whole.description else self.names.written(*owner)
        return replace(whole, description=description)

    def is_parameter(self, name: str) -> bool:
        return self.declaration_of(name) in self.parameters

    def prior(self, name: str) -> Prior | None:
        """Returns the prior of a parameter. An element without its own has that of its declaration."""
        return self.priors.get(name) or self.priors.get((self.declared or self).declaration_of(name))

    def with_copies(self, copies: Mapping[str, tuple[str, Formula]]) -> Spec:
        """Returns the model with further definitions. Each comes with a name whose indices it has."""
        definitions = self.definitions | {copy: Quantity(formula, "") for copy, (_, formula) in copies.items()}
        like = {copy: name for copy, (name, _) in copies.items()}
        names = self.names.with_more(dict.fromkeys(like, "definitions"), like)
        return replace(self, definitions=definitions, names=names)

    def with_constant(self, states: Collection[str]) -> Spec:
        """Returns the same model with these states turned into parameters, which default to their starts."""
        held = {name: replace(self.states[name], formula=reading(f"{name}_initial")) for name in states}
        rest = {name: state for name, state in self.states.items() if name not in held}
        events = {
            name: replace(e, sets=tuple(pair for pair in e.sets if pair[0] in rest)) for name, e in self.events.items()
        }
        setting = {k: e for k, e in events.items() if e.sets}
        return replace(self, parameters={**self.parameters, **held}, states=rest, events=setting)
