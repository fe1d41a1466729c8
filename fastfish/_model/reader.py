"""Reads the text of a model file."""

import functools
import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._errors import InputError, finite, positive, quoted
from .._files.netcdf import FORMAT_VERSIONS
from .entries import check_name, formula_of, resolved, table_of, text_of
from .events import read_events, read_limits, read_noise
from .fleets import read_fleet
from .formula import NAME, is_draw, without_draws
from .from_tables import with_tables
from .graph import graph_of
from .indices import Names, declared, read_indices
from .observations import read_observations, read_priors
from .quantities import SECTIONS, add_starts, is_yearly, read_history, read_quantity
from .series import read_series
from .series_use import check_gaps_in_the_run
from .size import needs_graph
from .spec import Spec

MOST_BYTES, MOST_BYTES_WITH_SERIES = 2_000_000, 16_000_000
MOST_STATES = 5000
MOST_NAMES = 20_000

_TOP_KEYS: tuple[str, ...] = ("name", "description", "time_unit", "t_end", "format_version", *SECTIONS, "fleets")
_TOP_KEYS += ("t_start", "series", "events", "limits", "observations", "priors", "indices", "time_step")
_BARE_KEY = re.compile(rf"^([ \t]*)({NAME.pattern})(?=[ \t]*[=.])|(?<=\.)({NAME.pattern})(?=\][ \t]*$)", re.M)
_TYPED_ELSEWHERE = str.maketrans({"“": '"', "”": '"', "„": '"', "\xa0": " ", "−": "-", "\u200b": None})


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


def self_contained(text: str, folder: Path) -> str:
    """Returns the text with the rows of its tables, so that it is all that a worker or a result needs."""
    if not any(word in text for word in ("series", "observations", "indices")):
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


def _time_step(top: Mapping[str, Any], states: Mapping[str, Any]) -> float | None:
    if not is_yearly(states):
        if "time_step" in top:
            raise InputError("time_step belongs to a yearly model, whose states have `next`. For rates, see --dt.")
        return None
    formula = formula_of("the model", {"time_step": top.get("time_step", 1)}, "time_step")
    if any(formula.names()):
        raise InputError('time_step must be a number, such as 1 or "1/12"')
    return positive("time_step", float(resolved("time_step", formula, Names()).evaluate({})))


def _declarations(top: Mapping[str, Any]) -> tuple[Names, dict[str, dict[str, Any]]]:
    """Returns the model's names, and the entries of each section under their bare names."""
    names = Names({"t": "time"}, read_indices(table_of("[indices]", top.get("indices", {}))))
    tables: dict[str, dict[str, Any]] = {}
    for section in ("series", *SECTIONS):
        tables[section] = {}
        for key, entry in table_of(f"[{section}]", top.get(section, {})).items():
            place = f"{section.removesuffix('s') if section in SECTIONS else section} {quoted(key)}"
            name, variables = declared(place, key, names.indices)
            check_name(place, name)
            if name in names or name in names.indices:
                raise InputError(
                    f"{name!r} is defined twice, in [{names.sections.get(name, 'indices')}] and in [{section}]"
                )
            names.sections[name], tables[section][name] = section, entry
            names.variables.update({name: variables} if variables else {})
    if not 0 < (count := sum(map(names.size, tables["states"]))) <= MOST_STATES:
        raise InputError(f"the model has {count:,} [states]; it needs one, and the limit is {MOST_STATES:,}")
    if len(names) > MOST_NAMES:
        raise InputError(f"the model has more names than the limit of {MOST_NAMES}")
    return names, tables


@functools.lru_cache(maxsize=64)
def read_spec(text: str, default_name: str = "model") -> Spec:
    has_tables = any(f"[{section}" in text for section in ("series", "observations", "indices"))
    if len(text) > (most := MOST_BYTES_WITH_SERIES if has_tables else MOST_BYTES):
        raise InputError(f"the model is larger than the limit of {most / 1e6:g} MB")
    document = _load_toml(text)
    if document.get("format_version", 1) not in FORMAT_VERSIONS:
        version = quoted(document["format_version"])
        raise InputError(f"format_version is {version}; this fastfish reads versions 1 to {FORMAT_VERSIONS[-1]}")
    top = table_of("the model", document, _TOP_KEYS)
    names, tables = _declarations(top)
    events = table_of("[events]", top.get("events", {}))
    time_step = _time_step(top, tables["states"])
    sections = {
        section: {
            name: read_quantity(name, entry, names, bool(events), bool(time_step))
            for name, entry in tables[section].items()
        }
        for section in SECTIONS
    }
    starts = add_starts(sections, tables["states"], names)
    random_starts = {}
    for section, quantities in sections.items():
        is_fixed = section == "parameters"
        for name, q in quantities.items():
            place = f"{section[:-1]} {names.declaration(name)!r}"
            variables = names.variables.get(name, ())
            may_draw = name in starts or (bool(time_step) and not is_fixed)
            formula = resolved(place, q.formula, names, quantities if is_fixed else None, variables, may_draw)
            if name in starts and any(map(is_draw, formula.names())):
                random_starts[starts[name]], formula = formula, without_draws(formula)
            noise = read_noise(name, tables["states"][name], names) if section == "states" else ()
            history = read_history(name, tables["states"][name], names) if section == "states" else None
            quantities[name] = replace(q, formula=formula, noise=noise, history=history)
    t_start, t_end = _clock(top)
    fleets = table_of("[fleets]", top.get("fleets", {}))
    spec = Spec(
        text,
        text_of("the model", top, "name", default_name),
        text_of("the model", top, "description"),
        text_of("the model", top, "time_unit"),
        t_end,
        sections["parameters"],
        sections["definitions"],
        sections["states"],
        sections["outputs"],
        t_start=t_start,
        series=read_series(tables["series"], names),
        events=read_events(events, names, t_start),
        limits=read_limits(table_of("[limits]", top.get("limits", {})), names),
        observations=read_observations(table_of("[observations]", top.get("observations", {})), names),
        priors=read_priors(table_of("[priors]", top.get("priors", {})), names),
        fleets={name: read_fleet(name, entry, names) for name, entry in fleets.items()},
        names=names,
        time_step=time_step,
        random_starts=random_starts,
    )
    for name in spec.dynamic:
        if not spec.states[name].signed:
            start = spec.parameters[f"{name}_initial"]
            spec.parameters[f"{name}_initial"] = replace(start, low=max(start.low, 0.0))
    if names.indices or needs_graph(spec):
        graph_of(spec)  # which finds subscripts out of range, and circles among elements
    check_gaps_in_the_run(spec)
    return spec
