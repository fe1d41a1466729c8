"""The value of every parameter, given those that the user sets."""

import functools
import operator
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from fastfish_kernels import Array, Column, Mask, stack
from fastfish_kernels.integrate import MOST_FIRINGS

from .._errors import InputError, unknown
from .formula import Formula
from .graph import binding_of
from .spec import Spec


def parameter_name(spec: Spec, name: object) -> str:
    """Returns the name of a parameter, or of one element. F[open] is called F_open."""
    if isinstance(name, str):
        name = (spec.declared or spec).names.canonical(unicodedata.normalize("NFC", name))
        if spec.is_parameter(name):
            return name
        if (state := spec.declaration_of(name)) in spec.states:
            raise InputError(f"{state!r} is a state, not a parameter. To set its start, use {state}_initial.")
    raise unknown("parameter", name, spec.parameters)


def in_bounds(spec: Spec, name: str, value: Column) -> Array:
    quantity = spec.parameters.get(name) or spec.quantity(name)
    return np.isfinite(value) & (value >= quantity.low) & (value <= quantity.high)


def check_bounds(spec: Spec, name: str, values: Column) -> None:
    if not (allowed := in_bounds(spec, name, values)).all():
        quantity, value = spec.quantity(name), np.ravel(values)[np.argmin(allowed)]
        state = spec.declaration_of(name).removesuffix("_initial") in spec.states and quantity.low == 0
        name = spec.names.written(*owner) if name not in spec.names and (owner := spec.names.owner(name)) else name
        if not np.isfinite(value):
            raise InputError(f"{name} is {value}; it must be a finite number")
        if value > quantity.high:
            raise InputError(f"{name} is {value:g}, above its maximum of {quantity.high:g}")
        hint = ". A state that can be negative needs signed = true." if state else ""
        raise InputError(f"{name} is {value:g}, below its minimum of {quantity.low:g}{hint}")


def resolve(spec: Spec, given: Mapping[str, Column], wanted: Collection[str] | None = None) -> dict[str, Column]:
    """Returns the value of every parameter without indices, in the model's order. One that is not given follows its
    formula. In a model with indices it is quicker to ask only for the `wanted` ones.
    """
    if spec.names.indices:
        binding = binding_of(spec, given)
        names = [name for name in spec.parameters if name not in spec.names.variables] if wanted is None else wanted
        found = {name: binding.at(binding.graph.rows_of(name), given)[0] for name in names}
        return {name: value if np.ndim(value) else float(value) for name, value in found.items()}
    values = dict(given)
    for name, formula in spec.named_formulas.items():
        if name in spec.parameters and name not in values:
            value = formula.evaluate(values)
            values[name] = value if np.ndim(value) else float(value)
    return {name: values[name] for name in spec.parameters}


def constant_values(spec: Spec, fixed: Mapping[str, float], varied: Collection[str]) -> dict[str, float]:
    """Returns the values of the parameters without indices that depend on none of those that are varied."""
    values = resolve(spec, {**fixed, **dict.fromkeys(varied, np.ones(1))})
    return {name: value for name, value in values.items() if isinstance(value, float)}


def constant_elements(
    spec: Spec, fixed: Mapping[str, float], varied: Collection[str]
) -> dict[str, np.ma.MaskedArray[Any, Any]]:
    """Returns the elements of each parameter with indices. Those that depend on a varied one are masked."""
    if not spec.names.indices:
        return {}
    binding = binding_of(spec, {**fixed, **dict.fromkeys(varied, np.ones(1))})
    rows = {name: binding.graph.rows[name] for name in spec.parameters if name in spec.names.variables}
    by_name = rows.items()
    return {name: np.ma.array(binding.values[some], mask=~binding.is_shared[some]) for name, some in by_name}


def check_constants(spec: Spec, fixed: Mapping[str, float], varied: Collection[str]) -> None:
    """Refuses any value that all points share, and that is out of its bounds."""
    for name, values in constant_elements(spec, fixed, varied).items():
        for element in np.flatnonzero(~in_bounds(spec, name, values.data) & ~values.mask)[:1]:
            check_bounds(spec, spec.names.element_name(name, element), values.data[element])
    for name, value in constant_values(spec, fixed, varied).items():
        check_bounds(spec, name, value)


def dependents(spec: Spec, given: Collection[str]) -> tuple[str, ...]:
    """Returns the parameters that move when others do: those that are formulas of others, and are not given."""
    return tuple(name for name, q in spec.parameters.items() if name not in given and any(q.formula.names()))


def starts(values: Mapping[str, Column], states: Collection[str], count: int) -> Array:
    return stack([values[f"{name}_initial"] for name in states], count)


def event_parameters(spec: Spec) -> list[str]:
    """Returns the parameters that the set times of events read."""
    return list(dict.fromkeys(name for event in spec.events.values() for time in event.times for name in time.names()))


def event_periods(spec: Spec, values: Mapping[str, Column]) -> dict[str, Column]:
    """Returns each event's period. It is NaN where any of its times is no number, and infinite for a list of times."""
    periods: dict[str, Column] = {}
    for name, event in spec.events.items():
        if times := [time.evaluate(values) for time in event.times if time.op != "number" or event.every]:
            periods[name] = np.where(np.isfinite(sum(times)), times[0] if event.every else np.inf, np.nan)
    return periods


def within_bounds(spec: Spec, values: Mapping[str, Column]) -> Mask:
    """Returns, by point, whether all parameters are within their bounds. Shared values have been checked before."""
    allowed = (in_bounds(spec, name, value) for name, value in values.items() if isinstance(value, np.ndarray))
    return functools.reduce(operator.and_, allowed, np.True_)


def keeps_times(spec: Spec, values: Mapping[str, Column], span: float) -> Mask:
    """Returns, by point, whether every event has valid times, and not too many."""
    allowed = (period * MOST_FIRINGS >= span for period in event_periods(spec, values).values())
    return functools.reduce(operator.and_, allowed, np.True_)


def can_run(spec: Spec, values: Mapping[str, Column], span: float) -> Mask:
    return within_bounds(spec, values) & keeps_times(spec, values, span)


def behind(spec: Spec, formulas: Iterable[Formula], given: Collection[str]) -> set[str]:
    """Returns all the names that the formulas depend on. A parameter that is given depends on no other."""
    found = {name for formula in formulas for name in formula.names()}
    pending = list(found)
    while pending:
        if (name := pending.pop()) in spec.named_formulas and name not in given:
            pending += (new := set(spec.named_formulas[name].names()) - found)
            found |= new
    return found
