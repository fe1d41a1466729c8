"""What a model file says, checked."""

from __future__ import annotations

import functools
import graphlib
import math
import re
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from .._errors import InputError, finite, positive, quoted, unknown
from .formula import MOST_DEPTH, NAME, Formula, number, parse, size_and_depth

FORMAT_VERSION = 1
MOST_BYTES = 2_000_000
MOST_STATES = 200
MOST_NAMES = 20_000
MOST_TERMS, MOST_TERMS_IN_ALL = 20_000, 500_000

# What `catch` stands for in a fleet's profit, unless the model has that name itself. No model can have this one.
OWN_CATCH = "own catch"

_SECTIONS = ("parameters", "definitions", "states", "outputs")
_TOP_KEYS = ("name", "description", "time_unit", "t_end", "format_version", *_SECTIONS, "fleets")
_KEYS = {
    "parameters": ("value", "units", "description", "min", "max"),
    "definitions": ("formula", "value", "units", "description"),
    "states": ("rate", "initial", "signed", "units", "description"),
    "outputs": ("formula", "value", "units", "description"),
}
_FLEET_FORMULAS = ("catchability", "catch", "price", "cost", "profit")
_FLEET_KEYS = ("stock", "effort", *_FLEET_FORMULAS, "tax")
_BARE_KEY = re.compile(rf"^([ \t]*)({NAME.pattern})(?=[ \t]*[=.])|(?<=\.)({NAME.pattern})(?=\][ \t]*$)", re.M)
_TYPED_ELSEWHERE = str.maketrans({"“": '"', "”": '"', "„": '"', "\xa0": " ", "−": "-", "\u200b": None})


@dataclass(frozen=True)
class Quantity:
    formula: Formula  # for a state, its rate
    source: str
    units: str = ""
    description: str = ""
    low: float = -math.inf
    high: float = math.inf
    signed: bool = False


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
        return [formula for key in _FLEET_FORMULAS if (formula := getattr(self, key))]

    @property
    def has_profit(self) -> bool:
        return bool(self.profit or self.price and self.cost)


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

    @functools.cached_property
    def named_formulas(self) -> dict[str, Formula]:
        """Parameters, definitions and outputs, each after those that it reads."""
        named = {name: q.formula for name, q in {**self.parameters, **self.definitions, **self.outputs}.items()}
        try:
            order = graphlib.TopologicalSorter({name: list(f.names()) for name, f in named.items()}).static_order()
            return {name: named[name] for name in order if name in named}
        except graphlib.CycleError as error:
            raise InputError(f"circular definition: {' -> '.join(error.args[1][::-1][:20])}") from None

    @functools.cached_property
    def _reads(self) -> dict[str, set[str]]:
        reads = {name: {name} for name in (*self.states, "t")}
        for name, formula in self.named_formulas.items():
            reads[name] = set().union(*(reads.get(other, ()) for other in formula.names()))
        return reads

    def reads(self, formula: Formula) -> set[str]:
        """The states, and t, that a formula depends on."""
        return set().union(*(self._reads.get(name, ()) for name in formula.names()))

    @functools.cached_property
    def dynamic(self) -> tuple[str, ...]:
        """The states that are not accumulators."""
        read = set().union(*(self.reads(state.formula) for state in self.states.values()))
        return tuple(name for name in self.states if name in read)

    @functools.cached_property
    def autonomous(self) -> bool:
        return not any("t" in self.reads(self.states[name].formula) for name in self.dynamic)

    @functools.cached_property
    def steady_outputs(self) -> tuple[str, ...]:
        """The outputs that have a value at an equilibrium."""
        return tuple(name for name, q in self.outputs.items() if self.reads(q.formula) <= set(self.dynamic))

    @functools.cached_property
    def bounded_outputs(self) -> tuple[str, ...]:
        """The outputs that stay bounded on an attractor: those that read no accumulator."""
        return tuple(name for name, q in self.outputs.items() if self.reads(q.formula) <= {*self.dynamic, "t"})

    def is_signed(self, state: str) -> bool:
        return self.states[state].signed or state not in self.dynamic

    def quantity(self, name: str) -> Quantity:
        return self.parameters.get(name) or self.states.get(name) or self.outputs[name]

    def with_constant(self, states: Collection[str]) -> Spec:
        """The same model with these states turned into parameters, which default to their starts."""
        held = {name: replace(self.states[name], formula=Formula("name", value=f"{name}_initial")) for name in states}
        rest = {name: state for name, state in self.states.items() if name not in held}
        return replace(self, parameters={**self.parameters, **held}, states=rest)


def _table(place: str, value: Any, keys: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{place} must be a table, not {quoted(value)}")
    for key in value:
        if keys is not None and key not in keys:
            raise InputError(f"{place}: {unknown('key', key, keys)}")
    return {unicodedata.normalize("NFC", key): entry for key, entry in value.items()}


def _text(place: str, table: Mapping[str, Any], key: str, default: str = "") -> str:
    if not isinstance(value := table.get(key, default), str) or "\x00" in value:
        raise InputError(f"{place}: {key} must be text in quotes, not {quoted(value)}")
    return value


def _formula(place: str, table: Mapping[str, Any], key: str) -> Formula:
    if key not in table:
        raise InputError(f"{place} has no {key}")
    try:
        return parse(table[key]) if isinstance(table[key], str) else number(finite(f"its {key}", table[key]))
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _quantity(section: str, name: str, entry: Any) -> Quantity:
    place, keys = f"{section[:-1]} {quoted(name)}", _KEYS[section]
    if not NAME.fullmatch(name) or len(name.encode()) > 100:
        raise InputError(f"{place}: a name has letters, digits and _, no digit first, and at most 100 bytes")
    if name == "t":
        raise InputError(f"{place}: t is time; choose another name")
    if section == "states" and not isinstance(entry, Mapping):
        raise InputError(f'{place} must be a table, such as {{ rate = "r*{name}", initial = 1 }}')
    table = _table(place, entry, keys) if isinstance(entry, Mapping) else {keys[0]: entry}
    key = "value" if "value" in table else keys[0]
    formula = _formula(place, table, key)
    if not isinstance(signed := table.get("signed", False), bool):
        raise InputError(f"{place}: signed must be true or false, not {quoted(signed)}")
    low, high = (
        finite(f"{place}: {bound}", table[bound]) if table.get(bound, none) != none else none
        for bound, none in (("min", -math.inf), ("max", math.inf))
    )
    units, description = _text(place, table, "units"), _text(place, table, "description")
    return Quantity(formula, str(table[key]), units, description, low, high, signed)


def _add_starts(sections: dict[str, dict[str, Quantity]], states: Mapping[str, Any]) -> None:
    for name, state in sections["states"].items():
        start, formula = f"{name}_initial", _formula(f"state {name!r}", states[name], "initial")
        if start in sections["parameters"] and formula == Formula("name", value=start):
            continue
        if any(start in section for section in sections.values()):
            raise InputError(f"{start!r} is the name for the start of state {name!r}; choose another name")
        about = f"start of {state.description or name}"
        sections["parameters"][start] = Quantity(formula, str(states[name]["initial"]), state.units, about)


def _resolve(place: str, formula: Formula, allowed: Collection[str], defined: Collection[str]) -> Formula:
    """Checks the names in a formula. Unless the model has a pi of its own, pi becomes the number."""
    if formula.op == "name" and formula.value not in allowed:
        if formula.value in defined:
            raise InputError(f"{place} can only use parameters, and {formula.value!r} is not one")
        if formula.value != "pi":
            raise InputError(f"{place}: {unknown('name', formula.value, allowed)}")
        return number(math.pi)
    return replace(formula, args=tuple(_resolve(place, part, allowed, defined) for part in formula.args))


def _with_own_catch(formula: Formula) -> Formula:
    if formula == Formula("name", value="catch"):
        return Formula("name", value=OWN_CATCH)
    return replace(formula, args=tuple(map(_with_own_catch, formula.args)))


def _fleet(name: str, entry: Any, sections: dict[str, dict[str, Quantity]], defined: Collection[str]) -> Fleet:
    place, parameters = f"fleet {quoted(name)}", sections["parameters"]
    table = _table(place, entry, _FLEET_KEYS)
    for key in _FLEET_KEYS[:2]:
        if key not in table:
            raise InputError(f"{place} has no {key}")
    states = list(sections["states"])
    for key, allowed in (("stock", states), ("effort", [*states, *parameters]), ("tax", list(parameters))):
        if key in table and _text(place, table, key) not in allowed:
            raise InputError(f"{place}: {unknown(key, table[key], allowed)}")
    formulas = {}
    for key in (key for key in _FLEET_FORMULAS if key in table):
        allowed = [*defined, *["catch"] * (key == "profit")]
        formulas[key] = _resolve(f"the {key} of {place}", _formula(place, table, key), allowed, defined)
    if "profit" in formulas and "catch" not in defined:
        formulas["profit"] = _with_own_catch(formulas["profit"])
    return Fleet(table["stock"], table["effort"], tax=table.get("tax"), **formulas)


def _check_size(spec: Spec) -> None:
    named: dict[str, tuple[int, int]] = {}
    in_all = 0
    of_fleets = [(f"fleet {name}", f) for name, fleet in spec.fleets.items() for f in fleet.formulas]
    for name, formula in [*spec.named_formulas.items(), *((n, q.formula) for n, q in spec.states.items()), *of_fleets]:
        size, depth = size_and_depth(formula, named, {})
        if name in spec.states or name in spec.outputs:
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


@functools.lru_cache(maxsize=64)
def read_spec(text: str, default_name: str = "model") -> Spec:
    if len(text) > MOST_BYTES:
        raise InputError(f"the model is larger than the limit of {MOST_BYTES / 1e6:g} MB")
    document = _load_toml(text)
    if document.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"format_version is {quoted(document['format_version'])}; this fastfish reads version 1")
    top = _table("the model", document, _TOP_KEYS)
    tables = {section: _table(f"[{section}]", top.get(section, {})) for section in _SECTIONS}
    if not 0 < len(tables["states"]) <= MOST_STATES:
        raise InputError(
            f"the model has {len(tables['states'])} [states]; it needs one, and the limit is {MOST_STATES}"
        )
    if sum(map(len, tables.values())) > MOST_NAMES:
        raise InputError(f"the model has more names than the limit of {MOST_NAMES}")
    sections = {s: {name: _quantity(s, name, entry) for name, entry in tables[s].items()} for s in _SECTIONS}
    _add_starts(sections, tables["states"])
    defined = {"t": "time"}
    for section, quantities in sections.items():
        for name in quantities:
            if defined.setdefault(name, section) != section:
                raise InputError(f"{name!r} is defined twice, in [{defined[name]}] and in [{section}]")
    for section, quantities in sections.items():
        allowed = quantities if section == "parameters" else defined
        for name, q in quantities.items():
            quantities[name] = replace(q, formula=_resolve(f"{section[:-1]} {name!r}", q.formula, allowed, defined))
    fleets = _table("[fleets]", top.get("fleets", {}))
    spec = Spec(
        text,
        _text("the model", top, "name", default_name),
        _text("the model", top, "description"),
        _text("the model", top, "time_unit"),
        positive("t_end", top.get("t_end", 100)),
        fleets={name: _fleet(name, entry, sections, defined) for name, entry in fleets.items()},
        **sections,
    )
    _check_size(spec)
    for name in spec.dynamic:
        if not spec.states[name].signed:
            start = spec.parameters[f"{name}_initial"]
            spec.parameters[f"{name}_initial"] = replace(start, low=max(start.low, 0.0))
    return spec
