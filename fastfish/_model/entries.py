"""Checks the entries of a model file, whatever section they are in."""

import math
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from .._errors import InputError, finite, quoted, unknown
from .formula import EARLIER, NAME, Formula, is_draw, number, parse, parse_condition, unknown_function
from .indices import Index, Names, Variable
from .subscripts import with_numbered_variables


def table_of(place: str, value: Any, keys: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{place} must be a table, not {quoted(value)}")
    for key in value:
        if keys is not None and key not in keys:
            raise InputError(f"{place}: {unknown('key', key, keys)}")
    return {unicodedata.normalize("NFC", key): entry for key, entry in value.items()}


def text_of(place: str, table: Mapping[str, Any], key: str, default: str = "") -> str:
    if not isinstance(value := table.get(key, default), str) or "\x00" in value:
        raise InputError(f"{place}: {key} must be text in quotes, not {quoted(value)}")
    return value


def _flattened(values: Any, indices: Sequence[Index], where: str = "") -> list[float]:
    """Returns the numbers of nested lists, or of tables by label, with the last index running fastest."""
    if not indices:
        return [finite(f"the value{where}", values)]
    index, *inner = indices
    if isinstance(values, Mapping):
        by_position = {index.position_of(repr(label)): value for label, value in values.items()}
        if -1 in by_position:
            strange = next(label for label in values if index.position_of(repr(label)) < 0)
            raise InputError(f"{quoted(strange)}{where} is out of range; {index.extent}")
        if lacking := [label for k, label in enumerate(index.labels) if k not in by_position]:
            raise InputError(f"the values{where} lack {index.name} {lacking[0]}")
        values = [by_position[k] for k in range(len(index))]
    if not isinstance(values, list) or len(values) != len(index):
        found = f"{len(values)} entries" if isinstance(values, list) else f"{quoted(values)} in place of a list"
        raise InputError(f"the list{where} has {found}, but needs {len(index)}: {index.extent}")
    by_label = zip(index.labels, values)
    parts = (_flattened(value, inner, f"{where} for {index.name} {label}") for label, value in by_label)
    return [value for part in parts for value in part]


def formula_of(
    place: str,
    table: Mapping[str, Any],
    key: str,
    read: Callable[[str], Formula] = parse,
    variables: Sequence[Variable] = (),
) -> Formula:
    """Returns an entry that is a formula or a number. With `variables`, it may list a number for each element."""
    if key not in table:
        raise InputError(f"{place} has no {key}")
    entry = table[key]
    try:
        if variables and isinstance(entry, list | Mapping):
            return Formula("values", value=tuple(_flattened(entry, [index for _, index in variables])))
        return read(entry) if isinstance(entry, str) else number(finite(f"its {key}", entry))
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _check_earlier(name: str, names: Names) -> None:
    if name not in names:
        raise InputError(f"{unknown_function(name)} For an earlier value, {name} must be a name of the model.")
    if names.sections[name] in ("parameters", "time"):
        raise InputError(
            f"{name} has no earlier values, since it is no state or formula. To multiply, write {name}*(...)."
        )


def _with_known_names(formula: Formula, allowed: Collection[str], names: Names, may_draw: bool) -> Formula:
    if formula.op == EARLIER:
        _check_earlier(formula.args[0].value, names)
    if formula.op in ("name", "element") and formula.value not in allowed:
        if is_draw(formula.value):
            if may_draw:
                return formula
            raise InputError(
                "normal(), uniform() and lognormal_factor() are allowed only in the `set` of an event, in an "
                "`initial`, and in the definitions, outputs and `next` of a yearly model"
            )
        if formula.value in names:
            raise _NoParameter(formula.value)
        if formula.value != "pi":
            raise unknown("name", formula.value, allowed)
        return number(math.pi)
    return replace(formula, args=tuple(_with_known_names(part, allowed, names, may_draw) for part in formula.args))


class _NoParameter(Exception):
    pass


def resolved(
    place: str,
    formula: Formula,
    names: Names,
    allowed: Collection[str] | None = None,
    variables: Sequence[Variable] = (),
    may_draw: bool = False,
) -> Formula:
    """Checks the names and indices in a formula. Unless the model has a pi of its own, pi becomes the number.

    It may read all `names`, or only the `allowed` ones.
    """
    try:
        numbered = with_numbered_variables(formula, names, variables)
        return _with_known_names(numbered, names if allowed is None else allowed, names, may_draw)
    except _NoParameter as error:
        raise InputError(f"{place} can only use parameters, and {error.args[0]!r} is not one") from None
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def check_name(place: str, name: str) -> None:
    if not NAME.fullmatch(name) or len(name.encode()) > 100:
        raise InputError(f"{place}: a name has letters, digits and _, no digit first, and at most 100 bytes")
    if name == "t":
        raise InputError(f"{place}: t is time; choose another name")


def condition_of(place: str, table: Mapping[str, Any], key: str) -> Formula:
    """Returns a condition as a formula that is 1 where it holds, and 0 elsewhere."""
    text_of(place, table, key)
    return formula_of(place, table, key, parse_condition)


def word_of(place: str, table: Mapping[str, Any], key: str, words: tuple[str, ...]) -> str:
    """Returns the entry, which must be one of the words. The first is the default."""
    if (word := text_of(place, table, key, words[0])) not in words:
        raise InputError(f"{place}: {key} must be {' or '.join(map(repr, words))}, not {quoted(word)}")
    return word


def numbers_of(place: str, table: Mapping[str, Any], key: str, most: int, has_gaps: bool = False) -> list[float]:
    """Returns the entry, which must be a list of numbers. With `has_gaps`, it may hold nan."""
    if not isinstance(listed := table.get(key), list):
        raise InputError(f"{place} needs a file, or lists of times and values; its {key} is no list")
    if len(listed) > most:
        raise InputError(f"{place}: {len(listed):,} rows is too many; the limit is {most:,} for all series together")
    numbered = enumerate(listed, 1)
    return [one if has_gaps and one != one else finite(f"{place}: entry {k} of its {key}", one) for k, one in numbered]
