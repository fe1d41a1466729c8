"""Runs that do not begin at the parameters `<state>_initial`: at random, or where a fit has left the stock.

Either is among a model's `random_starts`, and leaves `x_initial` as it is for the formulas that read it.
"""

import functools
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from .formula import Formula, is_draw, number
from .spec import Event, Quantity, Spec
from .subscripts import own_element
from .words import name_in_fit

# Times that differ by less than this share of the largest are the same.
_ROUNDING = 1e-11

START_EVENT = "the random start"


def _unless_given(spec: Spec, state: str, given: Collection[str]) -> Formula:
    """Returns a state's random start, but for the elements whose starts are set on their own."""
    formula = spec.random_starts[state]
    indices = spec.names.indices_of(state)
    for flat, element in spec.names.elements(f"{state}_initial").items():
        if flat in given:
            chosen = own_element(state, spec.names)
            for k, position in enumerate(np.unravel_index(element, spec.names.shape(state))):
                sides = Formula("index", value=k), number(float(indices[k].values[position]))
                chosen = Formula("if_equal", (*sides, chosen, formula))
            formula = chosen
    return formula


@functools.lru_cache(maxsize=16)
def _with_random_starts(spec: Spec, given: frozenset[str]) -> Spec:
    sets = dict(spec.random_starts)
    for state in (state for state, formula in spec.random_starts.items() if any(map(is_draw, formula.names()))):
        sets[state] = _unless_given(spec, state, given)
        if f"{state}_initial" in given:
            del sets[state]
    event = Event(tuple(sets.items()), at=(number(spec.t_start),))
    return replace(spec, events={START_EVENT: event, **spec.events}, random_starts={}) if sets else spec


def with_random_starts(spec: Spec, given: Collection[str]) -> Spec:
    """Returns the model with a first event that sets them. A start that is `given` is not drawn."""
    return _with_random_starts(spec, frozenset(given)) if spec.random_starts else spec


def last_name(spec: Spec, name: str) -> str:
    """Returns the name under which a fit saves the draws of a state or an output at its last observation."""
    return name_in_fit(spec, f"last_{name}")


@dataclass(frozen=True)
class Restart:
    """Runs begin at this time, with these states as the draws of a fit have them."""

    time: float
    states: tuple[str, ...]


def _only_after(event: Event, time: float) -> Event:
    """Returns the event without its firings up to this time, which the drawn states have been through."""
    past = number(time + _ROUNDING * max(abs(time), 1))
    if event.every and event.first:
        periods = Formula("product", (Formula("sum", (past, event.first), "+-"), event.every), "*/")
        skipped = Formula("sum", (Formula("floor", (periods,)), number(1)), "++")
        delay = Formula("product", (Formula("max", (skipped, number(0))), event.every), "**")
        first = Formula("sum", (event.first, delay), "++")
        return replace(event, first=first if any(first.names()) else number(float(first.evaluate({}))))
    never = number(time - max(abs(time), 1))
    times = (Formula("if_less", (past, at, at, never)) for at in event.at)
    return replace(event, at=tuple(at if any(at.names()) else number(float(at.evaluate({}))) for at in times))


@functools.lru_cache(maxsize=16)
def restarted(spec: Spec, restart: Restart) -> Spec:
    """Returns the model with a later start, and a parameter under each state's `last_name`."""
    states = {last_name(spec, state): state for state in restart.states}
    names = spec.names.with_more(dict.fromkeys(states, "parameters"), like=states)
    parameters = {
        name: Quantity(number(0), "drawn", spec.states[state].units, f"{state} at the last observation")
        for name, state in states.items()
    }
    events = {name: _only_after(event, restart.time) for name, event in spec.events.items()}
    starts = spec.random_starts | {state: own_element(name, names) for name, state in states.items()}
    parameters = spec.parameters | parameters
    return replace(
        spec,
        t_start=restart.time,
        parameters=parameters,
        events=events,
        names=names,
        random_starts=starts,
        is_forecast=True,
    )
