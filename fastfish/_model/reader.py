"""Reads the text of a model file."""

import functools
import math
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._errors import InputError, finite, quoted, unknown
from .entries import check_name, formula_of, resolved, table_of, text_of, word_of
from .events import read_events, read_limits, read_noise
from .formula import MOST_DEPTH, NAME, Formula, size_and_depth
from .observations import read_observations, read_priors, with_observations
from .series import read_series, with_values
from .series_use import check_gaps_in_the_run
from .spec import FLEET_FORMULAS, OWN_CATCH, Fleet, Quantity, Spec

FORMAT_VERSIONS = (1, 2, 3, 4)
MOST_BYTES, MOST_BYTES_WITH_SERIES = 2_000_000, 16_000_000
MOST_STATES = 200
MOST_NAMES = 20_000
MOST_TERMS, MOST_TERMS_IN_ALL = 20_000, 500_000

_SECTIONS = ("parameters", "definitions", "states", "outputs")
_TOP_KEYS: tuple[str, ...] = ("name", "description", "time_unit", "t_end", "format_version", *_SECTIONS, "fleets")
_TOP_KEYS += ("t_start", "series", "events", "limits", "observations", "priors")
_KEYS = {
    "parameters": ("value", "units", "description", "min", "max"),
    "definitions": ("formula", "value", "units", "description"),
    "states": ("rate", "initial", "signed", "noise", "at_zero", "units", "description"),
    "outputs": ("formula", "value", "units", "description"),
}
_FLEET_KEYS = ("stock", "effort", *FLEET_FORMULAS, "tax")
_BARE_KEY = re.compile(rf"^([ \t]*)({NAME.pattern})(?=[ \t]*[=.])|(?<=\.)({NAME.pattern})(?=\][ \t]*$)", re.M)
_TYPED_ELSEWHERE = str.maketrans({"“": '"', "”": '"', "„": '"', "\xa0": " ", "−": "-", "\u200b": None})


def _quantity(section: str, name: str, entry: Any, rateless: Collection[str]) -> Quantity:
    place = f"{section[:-1]} {quoted(name)}"
    keys = _KEYS[section]
    check_name(place, name)
    if section == "states" and not isinstance(entry, Mapping):
        raise InputError(f'{place} must be a table, such as {{ rate = "r*{name}", initial = 1 }}')
    table = table_of(place, entry, keys) if isinstance(entry, Mapping) else {keys[0]: entry}
    key = "value" if "value" in table else keys[0]
    if section == "states" and name in rateless:
        table.setdefault("rate", 0)
    formula = formula_of(place, table, key)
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
    return Quantity(formula, str(table[key]), units, description, low, high, signed, stays, (), "at_zero" in table)


def _add_starts(sections: dict[str, dict[str, Quantity]], states: Mapping[str, Any]) -> None:
    for name, state in sections["states"].items():
        start = f"{name}_initial"
        formula = formula_of(f"state {name!r}", states[name], "initial")
        if start in sections["parameters"] and formula == Formula("name", value=start):
            continue
        if any(start in section for section in sections.values()):
            raise InputError(f"{start!r} is the name for the start of state {name!r}; choose another name")
        about = f"start of {state.description or name}"
        sections["parameters"][start] = Quantity(formula, str(states[name]["initial"]), state.units, about)


def _with_own_catch(formula: Formula) -> Formula:
    if formula == Formula("name", value="catch"):
        return Formula("name", value=OWN_CATCH)
    return replace(formula, args=tuple(map(_with_own_catch, formula.args)))


def _fleet(name: str, entry: Any, sections: dict[str, dict[str, Quantity]], defined: Collection[str]) -> Fleet:
    place = f"fleet {quoted(name)}"
    parameters = sections["parameters"]
    table = table_of(place, entry, _FLEET_KEYS)
    for key in _FLEET_KEYS[:2]:
        if key not in table:
            raise InputError(f"{place} has no {key}")
    states = list(sections["states"])
    for key, allowed in (("stock", states), ("effort", [*states, *parameters]), ("tax", list(parameters))):
        if key in table and text_of(place, table, key) not in allowed:
            raise InputError(f"{place}: {unknown(key, table[key], allowed)}")
    formulas = {}
    for key in (key for key in FLEET_FORMULAS if key in table):
        allowed = [*defined, "catch"] if key == "profit" else [*defined]
        formulas[key] = resolved(f"the {key} of {place}", formula_of(place, table, key), allowed, defined)
    if "profit" in formulas and "catch" not in defined:
        formulas["profit"] = _with_own_catch(formulas["profit"])
    return Fleet(table["stock"], table["effort"], tax=table.get("tax"), **formulas)


def _check_size(spec: Spec) -> None:
    named: dict[str, tuple[int, int]] = {}
    in_all = 0
    of_fleets = [(f"fleet {name}", f) for name, fleet in spec.fleets.items() for f in fleet.formulas]
    others = [*of_fleets, *((f"limit {name}", condition) for name, condition in spec.limits.items())]
    others += [(f"event {name}", f) for name, event in spec.events.items() for f in event.formulas]
    others += spec.observed.items()
    others += [(f"noise of {name}", f) for name, state in spec.states.items() for _, f in state.noise]
    for name, formula in [*spec.named_formulas.items(), *((n, q.formula) for n, q in spec.states.items()), *others]:
        size, depth = size_and_depth(formula, named, {})
        if (
            name in spec.states
            or name in spec.outputs
            or name.startswith(("event ", "noise ", "limit ", "expect ", "sd "))
        ):
            in_all += size
        if name not in spec.states:
            named[name] = size, depth
        for found, limit, what in (
            (size, MOST_TERMS, "terms"),
            (depth, MOST_DEPTH, "levels of nesting"),
            (in_all, MOST_TERMS_IN_ALL, "terms together with the rest of the model"),
        ):
            if found > limit:
                raise InputError(f"{name!r}, with its definitions written out, passes the limit of {limit} {what}")


def _load_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        problem = InputError(f"this is not valid TOML: {str(error)[:200]}. Formulas and text need double quotes.")
    # TOML wants Greek keys in quotes and has no curly quotes, but people write them so.
    quoted_keys = _BARE_KEY.sub(lambda m: f'{m[1] or ""}"{m[2] or m[3]}"', text.translate(_TYPED_ELSEWHERE))
    try:
        return tomllib.loads(quoted_keys)
    except (ValueError, RecursionError):
        raise problem from None


def with_tables(document: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Returns a model's definition with the rows of any tables that it names, and with its dates as numbers."""
    filled = dict(document)
    time_unit = str(document.get("time_unit", ""))
    for section, fill in (("series", with_values), ("observations", with_observations)):
        if isinstance(entries := document.get(section), dict):
            filled[section] = {
                name: fill(name, entry, folder, time_unit) if isinstance(entry, Mapping) else entry
                for name, entry in entries.items()
            }
    return filled


def self_contained(text: str, folder: Path) -> str:
    """Returns the text with the rows of its tables, so that it is all that a worker or a result needs."""
    if "series" not in text and "observations" not in text:
        return text
    document = _load_toml(text)
    if (filled := with_tables(document, folder)) == document:
        return text
    import tomli_w

    return tomli_w.dumps(filled, indent=0)


def _clock(top: Mapping[str, Any]) -> tuple[float, float]:
    start = finite("t_start", top.get("t_start", 0))
    if (end := finite("t_end", top.get("t_end", start + 100))) <= start:
        raise InputError(f"t_end must be {f'after t_start = {start:g}' if start else 'positive'}, not {end:g}")
    return start, end


@functools.lru_cache(maxsize=64)
def read_spec(text: str, default_name: str = "model") -> Spec:
    if len(text) > (most := MOST_BYTES_WITH_SERIES if "[series" in text or "[observations" in text else MOST_BYTES):
        raise InputError(f"the model is larger than the limit of {most / 1e6:g} MB")
    document = _load_toml(text)
    if document.get("format_version", 1) not in FORMAT_VERSIONS:
        raise InputError(f"format_version is {quoted(document['format_version'])}; this fastfish reads versions 1 to 4")
    top = table_of("the model", document, _TOP_KEYS)
    tables = {section: table_of(f"[{section}]", top.get(section, {})) for section in _SECTIONS}
    if not 0 < len(tables["states"]) <= MOST_STATES:
        raise InputError(
            f"the model has {len(tables['states'])} [states]; it needs one, and the limit is {MOST_STATES}"
        )
    if sum(map(len, tables.values())) > MOST_NAMES:
        raise InputError(f"the model has more names than the limit of {MOST_NAMES}")
    events = table_of("[events]", top.get("events", {}))
    # Elsewhere, a missing rate is a mistake.
    rateless = [
        name for name, entry in tables["states"].items() if events or isinstance(entry, dict) and "noise" in entry
    ]
    series = read_series(table_of("[series]", top.get("series", {})))
    sections = {s: {name: _quantity(s, name, entry, rateless) for name, entry in tables[s].items()} for s in _SECTIONS}
    _add_starts(sections, tables["states"])
    defined = {"t": "time", **dict.fromkeys(series, "series")}
    for section, quantities in sections.items():
        for name in quantities:
            if defined.setdefault(name, section) != section:
                raise InputError(f"{name!r} is defined twice, in [{defined[name]}] and in [{section}]")
    for section, quantities in sections.items():
        allowed = quantities if section == "parameters" else defined
        for name, q in quantities.items():
            quantities[name] = replace(q, formula=resolved(f"{section[:-1]} {name!r}", q.formula, allowed, defined))
    for name, state in sections["states"].items():
        sections["states"][name] = replace(state, noise=read_noise(name, tables["states"][name], defined))
    t_start, t_end = _clock(top)
    fleets = table_of("[fleets]", top.get("fleets", {}))
    spec = Spec(
        text,
        text_of("the model", top, "name", default_name),
        text_of("the model", top, "description"),
        text_of("the model", top, "time_unit"),
        t_end,
        t_start=t_start,
        series=series,
        events=read_events(events, sections, defined, t_start),
        limits=read_limits(table_of("[limits]", top.get("limits", {})), defined),
        observations=read_observations(table_of("[observations]", top.get("observations", {})), defined),
        priors=read_priors(table_of("[priors]", top.get("priors", {})), sections["parameters"]),
        fleets={name: _fleet(name, entry, sections, defined) for name, entry in fleets.items()},
        **sections,
    )
    _check_size(spec)
    check_gaps_in_the_run(spec)
    for name in spec.dynamic:
        if not spec.states[name].signed:
            start = spec.parameters[f"{name}_initial"]
            spec.parameters[f"{name}_initial"] = replace(start, low=max(start.low, 0.0))
    return spec
