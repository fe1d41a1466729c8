"""Reads the observations and the priors of a model file."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from .._errors import InputError, quoted, unknown
from .._files.columns import read_observed
from .entries import (
    check_name,
    column_source,
    formula_of,
    numbers_of,
    resolved,
    table_of,
    text_of,
    with_decimal_years,
    word_of,
)
from .formula import Formula, parse
from .observation_errors import OBSERVATION_ERRORS, ObservationError
from .spec import Observed, Prior

MOST_OBSERVATIONS, MOST_OBSERVED_SERIES = 20_000, 50

_KEYS: tuple[str, ...] = ("file", "sheet", "time", "column", "times", "values", "source", "lines")
_KEYS += ("expect", "error", "units", "description")

# Each value of one time that cannot be pooled with the others makes the compiled program longer.
_MOST_UNPOOLED = 20

# The arguments of each family, and which of them must be positive.
_FAMILIES = {
    "normal": {"mean": False, "sd": True},
    "lognormal": {"mean of log": False, "sd of log": True},
    "beta": {"a": True, "b": True},
}


def _keys() -> tuple[str, ...]:
    return tuple(dict.fromkeys([*_KEYS, *(key for error in OBSERVATION_ERRORS.values() for key in error.arguments)]))


def with_observations(name: str, entry: Mapping[str, Any], folder: Path, time_unit: str) -> Mapping[str, Any]:
    """Returns the entry with the rows of its file, in place of the file."""
    place = f"observations {quoted(name)}"
    if "file" not in entry:
        return with_decimal_years(place, entry, time_unit)
    source, short_name, rest = column_source(place, name, table_of(place, entry, _keys()), folder, time_unit)
    times, values, lines = read_observed(source, MOST_OBSERVATIONS)
    return {**rest, "source": short_name, "times": times.tolist(), "values": values.tolist(), "lines": lines}


def _error(place: str, table: Mapping[str, Any]) -> ObservationError:
    if "error" not in table:
        choices = " or ".join(f'error = "{name}"' for name in OBSERVATION_ERRORS)
        raise InputError(f"{place} has no error. Write {choices}.")
    error = OBSERVATION_ERRORS[word_of(place, table, "error", tuple(OBSERVATION_ERRORS))]
    if unused := set(table).difference(_KEYS, error.arguments):
        raise InputError(f"{place}: the {error.name} error has no {min(unused)}")
    return error


def _formulas(
    place: str, table: Mapping[str, Any], error: ObservationError, defined: Collection[str]
) -> dict[str, Formula]:
    formulas = {
        key: resolved(f"the {key} of {place}", formula_of(place, table, key), defined, defined)
        for key in ("expect", *error.arguments)
    }
    for key in error.arguments:
        if not any(formulas[key].names()) and not (value := formulas[key].evaluate({})) > 0:
            raise InputError(f"{place}: {key} must be greater than 0, not {value:g}")
    return formulas


def _check_values(place: str, observed: Observed) -> None:
    error = observed.error
    for row, value in enumerate(observed.values):
        if error.needs_positive_values and value <= 0:
            raise InputError(
                f"{place}: {observed.place(row)}: the value is {value:g}, but a {error.name} error needs values above "
                '0. Leave the cell empty if nothing was observed, or use error = "normal".'
            )
    ((time, count),) = Counter(observed.times).most_common(1)
    if count > _MOST_UNPOOLED and not error.pooling_scale:
        raise InputError(
            f"{place} has {count} values at {time:g}; with the {error.name} error the limit is {_MOST_UNPOOLED}"
        )


def _observed(name: str, entry: Any, defined: Collection[str]) -> Observed:
    check_name(place := f"observations {quoted(name)}", name)
    table = table_of(place, entry, _keys())
    times, values = (numbers_of(place, table, key, MOST_OBSERVATIONS, key == "values") for key in ("times", "values"))
    if len(times) != len(values):
        raise InputError(f"{place} has {len(times)} times and {len(values)} values")
    if not (rows := [row for row, value in enumerate(values) if value == value]):
        raise InputError(f"{place} has no values")
    lines = numbers_of(place, table, "lines", MOST_OBSERVATIONS) if "lines" in table else []
    error = _error(place, table)
    observed = Observed(
        tuple(times[row] for row in rows),
        tuple(values[row] for row in rows),
        error,
        _formulas(place, table, error, defined),
        text_of(place, table, "source"),
        tuple(int(lines[row]) for row in rows) if len(lines) == len(values) else (),
        *(text_of(place, table, key) for key in ("units", "description")),
    )
    _check_values(place, observed)
    return observed


def read_observations(entries: Mapping[str, Any], defined: Collection[str]) -> dict[str, Observed]:
    if len(entries) > MOST_OBSERVED_SERIES:
        raise InputError(f"{len(entries)} series of observations are too many; the limit is {MOST_OBSERVED_SERIES}")
    observations = {name: _observed(name, entry, defined) for name, entry in entries.items()}
    if (count := sum(len(observed.times) for observed in observations.values())) > MOST_OBSERVATIONS:
        raise InputError(f"{count:,} observations are too many; the limit is {MOST_OBSERVATIONS:,}")
    return observations


def _arguments(text: str) -> list[str]:
    """Returns the text, split at the commas that no inner bracket holds."""
    arguments, depth = [""], 0
    for character in text:
        depth += {"(": 1, ")": -1}.get(character, 0)
        if character == "," and not depth:
            arguments.append("")
        else:
            arguments[-1] += character
    return arguments


def _prior(text: str) -> Prior:
    if not (call := re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text, re.S)):
        raise InputError(f'{quoted(text)} is no distribution, such as "lognormal(log(0.3), 0.5)"')
    if call[1] not in _FAMILIES:
        raise InputError(f"{unknown('distribution', call[1], _FAMILIES, 0.8)} Without a prior, the range is uniform.")
    wanted = _FAMILIES[call[1]]
    arguments = _arguments(call[2])
    if len(arguments) != len(wanted):
        raise InputError(f"write {call[1]}({', '.join(wanted)}), not {quoted(text)}")
    numbers = []
    for (meaning, is_positive), formula in zip(wanted.items(), map(parse, arguments)):
        if (name := next((name for name in formula.names() if name != "pi"), None)) is not None:
            raise InputError(f"its arguments must be numbers, so they cannot use {quoted(name)}")
        numbers.append(float(resolved(meaning, formula, (), ()).evaluate({})))
        if is_positive and numbers[-1] <= 0:
            raise InputError(f"its {meaning} must be greater than 0, not {numbers[-1]:g}")
    return Prior(call[1], tuple(numbers))


def read_priors(entries: Mapping[str, Any], parameters: Collection[str]) -> dict[str, Prior]:
    priors = {}
    for name in entries:
        if name not in parameters:
            raise InputError(f"[priors]: {unknown('parameter', name, parameters)}")
        text = text_of("[priors]", entries, name)
        try:
            priors[name] = _prior(text)
        except InputError as error:
            raise InputError(f"the prior of {name}: {error}") from None
    return priors
