"""Reads the events, limits and noise of a model file."""

import functools
from collections.abc import Collection, Mapping
from typing import Any

from .._errors import InputError, quoted, unknown
from .entries import check_name, condition_of, formula_of, resolved, table_of
from .formula import Formula, is_draw, number, parse
from .spec import Event, Quantity

MOST_EVENTS, MOST_LIMITS, MOST_SOURCES = 64, 32, 64

# One event may list this many times.
MOST_TIMES = 100_000

# Few of them may be formulas, since those are worked out at every step.
MOST_FORMULAS_OF_TIMES = 200

_KINDS = ("every", "at", "when")


def _at_most(limit: int, count: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} is too many; the limit is {limit:,}")


def _sets(place: str, table: Mapping[str, Any], states: Collection[str], defined: Collection[str]) -> list[Any]:
    if not (sets := table_of(f"the set of {place}", table.get("set", {}))):
        raise InputError(f'{place} sets nothing. Give it a table such as set = {{ x = "0.7*x" }}.')
    found = []
    for name in sets:
        if name not in states:
            hint = " To change a parameter during a run, make it a state with no rate." if name in defined else ""
            raise InputError(f"{place}: {unknown('state', name, states)}{hint}")
        formula = formula_of(place, sets, name, functools.partial(parse, tag=name))
        found.append((name, resolved(place, formula, [*defined, *filter(is_draw, formula.names())], defined)))
    return found


def _event(name: str, entry: Any, sections: Mapping[str, Any], defined: Collection[str], t_start: float) -> Event:
    table = table_of(place := f"event {quoted(name)}", entry, (*_KINDS, "first", "set", "description"))
    if sum(kind in table for kind in _KINDS) != 1:
        raise InputError(f"{place} needs exactly one of every, at and when")
    if "first" in table and "every" not in table:
        raise InputError(f"{place}: first goes with every")
    sets = tuple(_sets(place, table, sections["states"], defined))

    def time(key: str, value: Any) -> Formula:
        return resolved(f"the time of {place}", formula_of(place, {key: value}, key), sections["parameters"], defined)

    if "when" in table:
        return Event(sets, when=resolved(place, condition_of(place, table, "when"), defined, defined))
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


def read_events(
    entries: Mapping[str, Any], sections: Mapping[str, Mapping[str, Quantity]], defined: Collection[str], t_start: float
) -> dict[str, Event]:
    _at_most(MOST_EVENTS, len(entries), "events")
    return {name: _event(name, entry, sections, defined, t_start) for name, entry in entries.items()}


def read_limits(entries: Mapping[str, Any], defined: Collection[str]) -> dict[str, Formula]:
    _at_most(MOST_LIMITS, len(entries), "limits")
    limits = {}
    for name in entries:
        check_name(place := f"limit {quoted(name)}", name)
        limits[name] = resolved(place, condition_of(place, entries, name), defined, defined)
    return limits


def read_noise(state: str, entry: Mapping[str, Any], defined: Collection[str]) -> tuple[tuple[str, Formula], ...]:
    """Returns each source of a state's noise, with its factor.

    A plain formula has a source that no other state can name.
    """
    place = f"the noise of {quoted(state)}"
    noise = entry.get("noise", {})
    sources = table_of(place, noise) if isinstance(noise, Mapping) else {f"\0{state}": noise}
    _at_most(MOST_SOURCES, len(sources), f"sources in {place}")
    return tuple(
        (name, resolved(place, formula_of(place, {"noise": amplitude}, "noise"), defined, defined))
        for name, amplitude in sources.items()
    )
