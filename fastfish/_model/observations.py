"""Reads the observations and the priors of a model file."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from fastfish_kernels import TYPED_SLACK

from .._errors import InputError, positive, quoted, unknown
from .by_element import entries_by_element
from .entries import check_name, formula_of, numbers_of, resolved, table_of, text_of, word_of
from .formula import Formula, parse
from .indices import Names, Variable, declared, flat_names
from .observation_errors import OBSERVATION_ERRORS, ObservationError
from .shares import as_shares
from .spec import Observed, Prior
from .subscripts import at_element, is_of_indices

MOST_OBSERVATIONS = 20_000
MOST_OBSERVED_SERIES = 50
# Each element of observations with indices is a series.
_MOST_OBSERVED_ELEMENTS = 500

_KEYS: tuple[str, ...] = ("file", "sheet", "time", "column", "times", "values", "source", "lines")
_KEYS += ("expect", "error", "over", "units", "description")

# Each value of one time that cannot be pooled with the others makes the compiled program longer.
_MOST_UNPOOLED = 20

# The arguments of each family, and which of them must be positive.
_FAMILIES: dict[str, dict[str, bool]] = {
    "normal": {"mean": False, "sd": True},
    "lognormal": {"mean of log": False, "sd of log": True},
    "beta": {"a": True, "b": True},
    "gamma": {"shape": True, "rate": True},
    "inverse_gamma": {"shape": True, "scale": True},
    "loguniform": {},
}


def observation_keys() -> tuple[str, ...]:
    return tuple(dict.fromkeys([*_KEYS, *(key for error in OBSERVATION_ERRORS.values() for key in error.arguments)]))


def _error(place: str, table: Mapping[str, Any]) -> ObservationError:
    if "error" not in table:
        choices = " or ".join(f'error = "{name}"' for name in OBSERVATION_ERRORS)
        raise InputError(f"{place} has no error. Write {choices}.")
    error = OBSERVATION_ERRORS[word_of(place, table, "error", tuple(OBSERVATION_ERRORS))]
    if unused := set(table).difference(_KEYS, error.arguments):
        raise InputError(f"{place}: the {error.name} error has no {min(unused)}")
    return error


def _formulas(
    place: str, table: Mapping[str, Any], error: ObservationError, names: Names, variables: Sequence[Variable]
) -> dict[str, Formula]:
    return {
        key: resolved(f"the {key} of {place}", formula_of(place, table, key, parse, variables), names, None, variables)
        for key in ("expect", *error.arguments)
    }


def _check_values(place: str, observed: Observed) -> None:
    error = observed.error
    for key in error.arguments:
        if is_of_indices(formula := observed.formulas[key]) and not (value := formula.evaluate({})) > 0:
            raise InputError(f"{place}: {key} must be greater than 0, not {value:g}")
    for row, value in enumerate(observed.values):
        if error.needs_positive_values and value <= 0:
            raise InputError(
                f"{place}: {observed.place(row)}: the value is {value:g}, but a {error.name} error needs values above "
                '0. Leave the cell empty if nothing was observed, or use error = "normal".'
            )
        if error.is_of_shares and value < 0:
            raise InputError(f"{place}: {observed.place(row)}: the value is {value:g}, but a share cannot be negative")
        if error.is_of_counts and (value < 0 or value % 1):
            raise InputError(
                f"{place}: {observed.place(row)}: the value is {value:g}, but a {error.name} error needs counts: "
                "whole numbers from 0."
            )
    for earlier, later in itertools.pairwise(sorted(set(observed.times))):
        if later - earlier < observed.over * (1 - TYPED_SLACK):
            raise InputError(
                f"{place}: the values of {earlier:g} and {later:g} overlap, since each is over {observed.over:g}. "
                "Shorten `over`, or make two series of them."
            )
    ((time, count),) = Counter(observed.times).most_common(1)
    if count > _MOST_UNPOOLED and not error.pooling_scale:
        raise InputError(
            f"{place} has {count} values at {time:g}; with the {error.name} error the limit is {_MOST_UNPOOLED}"
        )


def _length_of_totals(place: str, table: Mapping[str, Any]) -> float:
    if "over" not in table:
        return 0.0
    if any((formula := formula_of(place, table, "over")).names()):
        raise InputError(f'{place}: over must be a number, such as 1 or "1/12"')
    return positive(f"{place}: over", float(resolved(place, formula, Names()).evaluate({})))


def _observed(place: str, table: Mapping[str, Any], error: ObservationError, formulas: dict[str, Formula]) -> Observed:
    times, values = (numbers_of(place, table, key, MOST_OBSERVATIONS, key == "values") for key in ("times", "values"))
    if len(times) != len(values):
        raise InputError(f"{place} has {len(times)} times and {len(values)} values")
    if not (rows := [row for row, value in enumerate(values) if value == value]):
        raise InputError(f"{place} has no values")
    lines = numbers_of(place, table, "lines", MOST_OBSERVATIONS) if "lines" in table else []
    observed = Observed(
        tuple(times[row] for row in rows),
        tuple(values[row] for row in rows),
        error,
        formulas,
        text_of(place, table, "source"),
        tuple(int(lines[row]) for row in rows) if len(lines) == len(values) else (),
        text_of(place, table, "units"),
        text_of(place, table, "description"),
        _length_of_totals(place, table),
    )
    _check_values(place, observed)
    return observed


def _is_all_missing(values: Any) -> bool:
    return isinstance(values, list) and all(value != value for value in values)


def _by_element(key: str, entry: Any, names: Names) -> Iterator[tuple[str, Observed]]:
    name, variables = declared(place := f"observations {quoted(key)}", key, names.indices)
    check_name(place, name)
    table = table_of(place, entry, observation_keys())
    indices = [index for _, index in variables]
    if (count := math.prod(map(len, indices))) > _MOST_OBSERVED_ELEMENTS:
        raise InputError(f"{place} has {count:,} elements; the limit is {_MOST_OBSERVED_ELEMENTS} for all together")
    error = _error(place, table)
    formulas = _formulas(place, table, error, names, variables)
    values = itertools.product(*(index.values for index in indices))
    labels = itertools.product(*(index.labels for index in indices))
    entries = entries_by_element(place, table, indices)
    is_seen = [not _is_all_missing(part.get("values")) for part in entries]
    by_whole = defaultdict[tuple[str, ...], dict[str, Observed]](dict)  # by all labels but the last
    for element, (flat, part, at, words) in enumerate(zip(flat_names(name, indices), entries, values, labels)):
        if any(is_seen) and not is_seen[element]:  # as an age that a survey does not catch
            continue
        of_element = {key: at_element(formula, dict(enumerate(at)), element) for key, formula in formulas.items()}
        own_place = f"{place} for {', '.join(words)}" if words else place
        by_whole[words[:-1]][flat] = replace(_observed(own_place, part, error, of_element), entry=key, labels=words)
    for parts in by_whole.values():
        yield from (as_shares(place, parts) if error.is_of_shares else parts).items()


def read_observations(entries: Mapping[str, Any], names: Names) -> dict[str, Observed]:
    """Returns a series for each element, under a name such as survey_3."""
    if len(entries) > MOST_OBSERVED_SERIES:
        raise InputError(f"{len(entries)} series of observations are too many; the limit is {MOST_OBSERVED_SERIES}")
    observations = dict[str, Observed]()
    for name, observed in (pair for key, entry in entries.items() for pair in _by_element(key, entry, names)):
        if observations.setdefault(name, observed) is not observed:
            raise InputError(f"two series of observations are called {name!r}; rename one")
        if len(observations) > _MOST_OBSERVED_ELEMENTS:
            raise InputError(f"the observations have more elements than the limit of {_MOST_OBSERVED_ELEMENTS}")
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
    arguments = _arguments(call[2]) if call[2].strip() else []
    if len(arguments) != len(wanted):
        raise InputError(f"write {call[1]}({', '.join(wanted)}), not {quoted(text)}")
    numbers = []
    for (meaning, is_positive), formula in zip(wanted.items(), map(parse, arguments)):
        if (name := next((name for name in formula.names() if name != "pi"), None)) is not None:
            raise InputError(f"its arguments must be numbers, so they cannot use {quoted(name)}")
        numbers.append(float(resolved(meaning, formula, Names()).evaluate({})))
        if is_positive and numbers[-1] <= 0:
            raise InputError(f"its {meaning} must be greater than 0, not {numbers[-1]:g}")
    return Prior(call[1], tuple(numbers))


def read_priors(entries: Mapping[str, Any], names: Names) -> dict[str, Prior]:
    """Returns the priors by parameter, or by the name of one element."""
    priors = {}
    parameters = [name for name, section in names.sections.items() if section == "parameters"]
    for key in entries:
        name = names.canonical(key)
        if (names.owner(name) or [name])[0] not in parameters:
            raise InputError(f"[priors]: {unknown('parameter', key, parameters)}")
        text = text_of("[priors]", entries, key)
        try:
            priors[name] = _prior(text)
        except InputError as error:
            raise InputError(f"the prior of {key}: {error}") from None
    return priors
