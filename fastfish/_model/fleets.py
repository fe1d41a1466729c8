"""Reads the fleets of a model file."""

from dataclasses import replace
from typing import Any

from .._errors import InputError, quoted, unknown
from .entries import formula_of, resolved, table_of, text_of
from .formula import Formula, reading
from .indices import Names
from .spec import FLEET_FORMULAS, OWN_CATCH, Fleet

_KEYS = ("stock", "effort", *FLEET_FORMULAS, "tax")
# The sections whose names each of these may be.
_SECTIONS = {"stock": ("states", "outputs"), "effort": ("states", "parameters"), "tax": ("parameters",)}


def _with_own_catch(formula: Formula) -> Formula:
    if formula == reading("catch"):
        return reading(OWN_CATCH)
    return replace(formula, args=tuple(map(_with_own_catch, formula.args)))


def _named(place: str, table: dict[str, Any], key: str, names: Names) -> str:
    """Returns the declaration or the element that an entry names."""
    allowed = [name for section in _SECTIONS[key] for name in names if names.sections[name] == section]
    try:
        name = names.canonical(text_of(place, table, key))
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    if (name if name in names else (names.owner(name) or [name])[0]) not in allowed:
        raise InputError(f"{place}: {unknown(key, table[key], allowed)}")
    return name


def read_fleet(name: str, entry: Any, names: Names) -> Fleet:
    place = f"fleet {quoted(name)}"
    table = table_of(place, entry, _KEYS)
    for key in _KEYS[:2]:
        if key not in table:
            raise InputError(f"{place} has no {key}")
    named = {key: _named(place, table, key, names) for key in _SECTIONS if key in table}
    formulas = {}
    for key in (key for key in FLEET_FORMULAS if key in table):
        allowed = [*names, "catch"] if key == "profit" else None
        formulas[key] = resolved(f"the {key} of {place}", formula_of(place, table, key), names, allowed)
    if "profit" in formulas and "catch" not in names:
        formulas["profit"] = _with_own_catch(formulas["profit"])
    return Fleet(named["stock"], named["effort"], tax=named.get("tax"), **formulas)
