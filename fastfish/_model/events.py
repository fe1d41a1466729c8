"""Reads the events, limits and noise of a model file."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, quoted, unknown
from .entries import check_name, condition_of, formula_of, resolved, table_of
from .formula import MOST_CHARACTERS, MOST_DEPTH, REDUCTIONS, Formula, number, parse, size_and_depth
from .indices import Names, Variable, split_key, variable_in
from .spec import OWN_SOURCE, Event
from .subscripts import own_element

MOST_EVENTS, MOST_LIMITS, MOST_SOURCES = 64, 32, 64

# One event may list this many times.
MOST_TIMES = 100_000

# Few of them may be formulas, since those are worked out at every step.
MOST_FORMULAS_OF_TIMES = 200

_KINDS = ("every", "at", "when")


def _at_most(limit: int, count: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} is too many; the limit is {limit:,}")


def _set_subscripts(place: str, key: str, names: Names) -> tuple[list[Variable], dict[int, int]]:
    """Returns the variables of a key such as "N[1, patch]", and the position of each subscript that is one label."""
    name, subscripts = split_key(key)
    indices = names.indices_of(name)
    if subscripts and len(subscripts) != len(indices):
        raise InputError(f"{place}: {names.declaration(name)} takes {len(indices)} subscript(s), not {len(subscripts)}")
    variables = [(f"subscript {k}", index) for k, index in enumerate(indices)]  # no formula can have these names
    fixed = {}
    for k, (subscript, index) in enumerate(zip(subscripts, indices)):
        ends = {f"first({index.name})": 0, f"last({index.name})": len(index) - 1}
        if (variable := variable_in(subscript, names.indices)) and variable[1] == index:
            variables[k] = variable
        elif (position := ends.get(subscript, index.position_of(subscript))) >= 0:
            fixed[k] = position
        else:
            raise InputError(f"{place}: {quoted(key)}: {quoted(subscript)} is out of range; {index.extent}")
    return variables, fixed


def _sets(place: str, table: Mapping[str, Any], names: Names) -> dict[str, Formula]:
    """Returns a formula for each state. Any elements that no entry sets keep their values."""
    if not (entries := table_of(f"the set of {place}", table.get("set", {}))):
        raise InputError(f'{place} sets nothing. Give it a table such as set = {{ x = "0.7*x" }}.')
    states = [name for name, section in names.sections.items() if section == "states"]
    sets = dict[str, Formula]()
    is_set = dict[str, Array]()
    for key in entries:
        if (name := split_key(key)[0]) not in states:
            hint = " To change a parameter during a run, make it a state with no rate." if name in names else ""
            raise InputError(f"{place}: {unknown('state', name, states)}{hint}")
        variables, fixed = _set_subscripts(place, key, names)
        formula = formula_of(place, entries, key, functools.partial(parse, tag=key), () if fixed else variables)
        formula = resolved(place, formula, names, None, variables, may_draw=True)
        others = sets.get(name, own_element(name, names))
        for k, position in fixed.items():
            sides = Formula("index", value=k), number(variables[k][1].values[position])
            formula = Formula("if_equal", (*sides, formula, others))
        region = tuple(fixed.get(k, slice(None)) for k in range(len(variables)))
        if is_set.setdefault(name, np.zeros(names.shape(name), bool))[region].any():
            raise InputError(f"{place}: {quoted(key)} sets an element of {name} a second time")
        sets[name], is_set[name][region] = formula, True
        if (sizes := size_and_depth(formula, {}, {}))[0] > 2 * MOST_CHARACTERS or sizes[1] > MOST_DEPTH:
            raise InputError(f"{place} has too many entries for {name}. Set them in one, with where().")
    return sets


def _event(name: str, entry: Any, names: Names, t_start: float) -> Event:
    table = table_of(place := f"event {quoted(name)}", entry, (*_KINDS, "first", "set", "description"))
    if sum(kind in table for kind in _KINDS) != 1:
        raise InputError(f"{place} needs exactly one of every, at and when")
    if "first" in table and "every" not in table:
        raise InputError(f"{place}: first goes with every")
    sets = tuple(_sets(place, table, names).items())
    parameters = {name for name, section in names.sections.items() if section == "parameters"}

    def time(key: str, value: Any) -> Formula:
        formula = resolved(f"the time of {place}", formula_of(place, {key: value}, key), names, parameters)
        if names.indices and not _is_plain(formula):
            raise InputError(f"the time of {place} cannot have subscripts or sums. Give it a parameter of its own.")
        return formula

    if "when" in table:
        return Event(sets, when=resolved(place, condition_of(place, table, "when"), names))
    if "every" in table:
        every = time("every", table["every"])
        first = time("first", table["first"]) if "first" in table else Formula("sum", (number(t_start), every), "++")
        return Event(sets, every, first)
    if not (listed := table["at"] if isinstance(table["at"], list) else [table["at"]]):
        raise InputError(f"{place}: at has no times")
    _at_most(MOST_TIMES, len(listed), f"times in {place}")
    at = tuple(time("at", value) for value in listed)
    _at_most(MOST_FORMULAS_OF_TIMES, sum(formula.op != "number" for formula in at), f"formulas of times in {place}")
    return Event(sets, at=at)


def _is_plain(formula: Formula) -> bool:
    return formula.op not in ("element", *REDUCTIONS.values()) and all(map(_is_plain, formula.args))


def read_events(entries: Mapping[str, Any], names: Names, t_start: float) -> dict[str, Event]:
    _at_most(MOST_EVENTS, len(entries), "events")
    return {name: _event(name, entry, names, t_start) for name, entry in entries.items()}


def read_limits(entries: Mapping[str, Any], names: Names) -> dict[str, Formula]:
    _at_most(MOST_LIMITS, len(entries), "limits")
    limits = {}
    for name in entries:
        check_name(place := f"limit {quoted(name)}", name)
        limits[name] = resolved(place, condition_of(place, entries, name), names)
    return limits


def read_noise(state: str, entry: Mapping[str, Any], names: Names) -> tuple[tuple[str, Formula], ...]:
    """Returns each source of a state's noise, with its factor. A plain formula has a source for each element."""
    place = f"the noise of {quoted(names.declaration(state))}"
    noise = entry.get("noise", {})
    variables = names.variables.get(state, ())
    sources = table_of(place, noise) if isinstance(noise, Mapping) else {OWN_SOURCE + state: noise}
    _at_most(MOST_SOURCES, len(sources), f"sources in {place}")
    formulas = {name: formula_of(place, {"noise": size}, "noise", parse, variables) for name, size in sources.items()}
    return tuple((name, resolved(place, formula, names, None, variables)) for name, formula in formulas.items())
