"""Runs that do not begin at the parameters `<state>_initial`: at random, or where a fit has left the stock.

Either is among a model's `random_starts`, and leaves `x_initial` as it is for the formulas that read it.
"""

import functools
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .formula import Formula, is_draw, number
from .indices import Names
from .spec import Event, Spec
from .subscripts import own_element

START_EVENT = "the random start"


def at_one_element(names: Names, name: str, element: int, there: Formula, elsewhere: Formula) -> Formula:
    """Returns the formula of a declaration, one of whose elements has a formula of its own."""
    positions = np.unravel_index(element, names.shape(name))
    for k, (index, position) in enumerate(zip(names.indices_of(name), positions)):
        there = Formula(
            "if_equal", (Formula("index", value=k), number(float(index.values[position])), there, elsewhere)
        )
    return there


def _unless_given(spec: Spec, state: str, given: Collection[str]) -> Formula:
    """Returns a state's random start, but for the elements whose starts are set on their own."""
    formula = spec.random_starts[state]
    for flat, element in spec.names.elements(f"{state}_initial").items():
        if flat in given:
            formula = at_one_element(spec.names, state, element, own_element(state, spec.names), formula)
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
