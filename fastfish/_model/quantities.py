"""Reads the parameters, definitions, states and outputs of a model file."""

import functools
import math
from collections.abc import Mapping
from typing import Any

from .._errors import InputError, finite, quoted
from .entries import formula_of, resolved, table_of, text_of, word_of
from .formula import Formula, parse, parse_equation, reading
from .indices import Names
from .spec import Quantity

SECTIONS = ("parameters", "definitions", "states", "outputs")

_ABOUT = ("units", "description")
_KEYS = {
    "parameters": ("value", *_ABOUT, "min", "max"),
    "definitions": ("formula", "value", *_ABOUT, "solve", "min", "max"),
    "states": ("rate", "initial", "signed", "noise", "at_zero", *_ABOUT, "next", "history"),
    "outputs": ("formula", "value", *_ABOUT, "solve", "min", "max"),
}


def is_yearly(states: Mapping[str, Any]) -> bool:
    entries = {name: entry for name, entry in states.items() if isinstance(entry, Mapping)}
    if not (stepped := [name for name, entry in entries.items() if "next" in entry]):
        return False
    for name, entry in entries.items():
        if "rate" in entry:
            raise InputError(
                f"state {name!r} has a rate and {stepped[0]!r} has next, but a model has only one kind. "
                "To add yearly jumps to rates, use events."
            )
        if "noise" in entry:
            raise InputError(f"state {name!r}: noise goes with a rate. In next, use lognormal_factor(sd) or normal().")
    return True


def _implicit(place: str, name: str, table: Mapping[str, Any], names: Names) -> Quantity:
    if "formula" in table or "value" in table:
        raise InputError(f"{place} has both solve and a formula")
    if "min" not in table or "max" not in table:
        raise InputError(f"{place}: solve needs min and max, between which the root is sought")
    text_of(place, table, "solve")
    residual = formula_of(place, table, "solve", parse_equation)
    low, high = (formula_of(place, table, key, parse, names.variables.get(name, ())) for key in ("min", "max"))
    if low.op == high.op == "number" and low.value > high.value:
        raise InputError(f"{place}: min is {low.value:g}, above its max of {high.value:g}")
    units = text_of(place, table, "units")
    return Quantity(
        Formula("solve", (residual, low, high)), table["solve"], units, text_of(place, table, "description")
    )


def _source(entry: Any) -> str:
    return "listed" if isinstance(entry, list | Mapping) else str(entry)


def read_quantity(name: str, entry: Any, names: Names, has_events: bool, is_stepped: bool) -> Quantity:
    section = names.sections[name]
    variables = names.variables.get(name, ())
    place = f"{section[:-1]} {quoted(names.declaration(name))}"
    keys = _KEYS[section]
    if section == "states" and not isinstance(entry, Mapping):
        raise InputError(f'{place} must be a table, such as {{ rate = "r*{name}", initial = 1 }}')
    is_by_label = isinstance(entry, Mapping) and section != "states" and variables and not entry.keys() & set(keys)
    table = table_of(place, entry, keys) if isinstance(entry, Mapping) and not is_by_label else {keys[0]: entry}
    if "solve" in table:
        return _implicit(place, name, table, names)
    if section in ("definitions", "outputs") and ("min" in table or "max" in table):
        raise InputError(f"{place}: min and max go with solve")
    key = "value" if "value" in table else "next" if section == "states" and is_stepped else keys[0]
    # Elsewhere, a missing rate is a mistake.
    if section == "states" and (has_events or "noise" in table):
        itself = f"{name}[{', '.join(variable for variable, _ in variables)}]" if variables else name
        table.setdefault(key, itself if is_stepped else 0)
    formula = formula_of(place, table, key, functools.partial(parse, tag=name), variables)
    if not isinstance(signed := table.get("signed", False), bool):
        raise InputError(f"{place}: signed must be true or false, not {quoted(signed)}")
    low, high = (
        finite(f"{place}: {bound}", table[bound]) if table.get(bound, none) != none else none
        for bound, none in (("min", -math.inf), ("max", math.inf))
    )
    units = text_of(place, table, "units")
    description = text_of(place, table, "description")
    at_zero = word_of(place, table, "at_zero", ("stay", "stop") if "noise" in table else ("stop", "stay"))
    if signed and "at_zero" in table:
        raise InputError(f"{place}: a signed state passes through zero, so it cannot have at_zero")
    stays = at_zero == "stay" and not signed
    return Quantity(formula, _source(table[key]), units, description, low, high, signed, stays, (), "at_zero" in table)


def read_history(name: str, entry: Mapping[str, Any], names: Names) -> Formula | None:
    if "history" not in entry:
        return None
    place, variables = f"the history of {quoted(names.declaration(name))}", names.variables.get(name, ())
    allowed = [name for name, section in names.sections.items() if section in ("parameters", "time")]
    return resolved(place, formula_of(place, entry, "history", parse, variables), names, allowed, variables)


def add_starts(sections: dict[str, dict[str, Quantity]], entries: Mapping[str, Any], names: Names) -> dict[str, str]:
    """Makes the start of each state a parameter, with the state's indices. Returns the state of each new one."""
    added = {}
    for name, state in sections["states"].items():
        start = f"{name}_initial"
        variables = names.variables.get(name, ())
        read = functools.partial(parse, tag=start)
        formula = formula_of(f"state {names.declaration(name)!r}", entries[name], "initial", read, variables)
        subscripts = tuple(reading(variable) for variable, _ in variables)
        is_declared = formula == Formula("element" if variables else "name", subscripts, start)
        if is_declared and start in sections["parameters"] and names.indices_of(start) == names.indices_of(name):
            continue
        if start in names or start in names.indices:
            raise InputError(f"{start!r} is the name for the start of state {name!r}; choose another name")
        about = f"start of {state.description or name}"
        sections["parameters"][start] = Quantity(formula, _source(entries[name]["initial"]), state.units, about)
        names.sections[start] = "parameters"
        names.variables.update({start: variables} if variables else {})
        added[start] = name
    return added
