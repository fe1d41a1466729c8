"""Everything that is derived from a model. `System` calls these, and caches the results."""

import math
from collections.abc import Sequence
from typing import Any

import sympy

from fastfish_kernels.compiler import Formulas
from fastfish_kernels.longrun import HELD, SteadyEquations

from . import switches
from .events import since_start
from .flow import zero_at_zero
from .functions import ZERO, Expr, IfEqual, IfLess, constant, gross, parts, reciprocal, slope
from .lower import lower
from .model import SymbolicModel, along
from .thresholds import SlidingModel, SymbolicThresholds
from .timing import TIME


def _dynamic(model: SymbolicModel) -> list[Expr]:
    return [model.states[name] for name in model.dynamic]


def _of_dynamic(model: SymbolicModel, results: dict[Any, Expr]) -> Formulas:
    return lower(results, [TIME, *_dynamic(model)], model, gather=True, in_stretch=True)


def _rate_along(model: SymbolicModel, name: str, direction: dict[Expr, Expr]) -> Expr:
    x = model.states[name]
    quotient = model.per_head.get(name)
    if quotient is None:
        return along(model.rates[name], direction)
    of_quotient = zero_at_zero(x, x * along(quotient, direction), quotient, _dynamic(model))
    return quotient * direction.get(x, ZERO) + of_quotient


def steady(model: SymbolicModel) -> SteadyEquations:
    states, terms = _dynamic(model), dict[Any, Expr]()
    for i, (name, x) in enumerate(zip(model.dynamic, states)):
        rate = model.rates[name]
        quotient = model.per_head.get(name)
        terms["gross", i] = gross(rate)
        if quotient is not None:
            rate = zero_at_zero(x, x * quotient, quotient, states)
            terms["gross", i] = zero_at_zero(x, gross(x * quotient), quotient, states)
        terms["rate", i], present = rate, rate.free_symbols
        for j, other in enumerate(states):
            if other in present and (entry := _rate_along(model, name, {other: sympy.S.One})) != 0:
                terms["slope", i, j] = entry
        terms["gross slope", i] = gross(terms.get(("slope", i, i), ZERO))
        if name in model.held:
            unheld = terms.get(("slope", i, i), ZERO)
            terms["slope", i, i] = IfEqual(x, 0, IfLess(model.held[name], 0, constant(-HELD), unheld), unheld)
    functions = parts([model.rates[name] for name in model.dynamic], sympy.Function)
    return SteadyEquations(
        signed=tuple(name in model.signed for name in model.dynamic),
        factored=tuple(name in model.per_head for name in model.dynamic),
        rational=not any(part.has_free(*states) for part in functions),
        terms=_of_dynamic(model, terms),
        has_events=bool(model.spec.dynamic_events),
        n_shares=len(model.dynamic) - len(model.spec.dynamic),
    )


def parameter_slopes(model: SymbolicModel, wrt: Sequence[str], dependents: Sequence[str]) -> Formulas:
    """Returns the derivative of each dynamic rate with respect to each parameter, parameter by parameter."""
    directions = [model.direction(name, dependents) for name in wrt]
    entries = [_rate_along(model, name, direction) for direction in directions for name in model.dynamic]
    return _of_dynamic(model, dict(enumerate(entries)))


def start_tangents(model: SymbolicModel, wrt: Sequence[str], dependents: Sequence[str]) -> Formulas:
    directions = [model.direction(name, dependents) for name in wrt]
    starts = [model.parameters[f"{name}_initial"] for name in model.spec.states]
    entries = [direction.get(start, ZERO) for direction in directions for start in starts]
    return lower(dict(enumerate(entries)), [TIME], model)


def outputs(
    model: SymbolicModel, names: Sequence[str], states: Sequence[str], wrt: Sequence[str], dependents: Sequence[str]
) -> Formulas:
    """Returns the outputs and their derivatives by each parameter, as formulas of the states and their tangents."""
    x = [model.states[name] for name in states]
    tangents = model.tangents(states, len(wrt))
    values = [model.named[name] for name in names]
    directions = [{**dict(zip(x, block)), **model.direction(name, dependents)} for name, block in zip(wrt, tangents)]
    results = [*values, *(along(value, direction) for direction in directions for value in values)]
    return lower(dict(enumerate(results)), [TIME, *x, *sum(tangents, [])], model)


def threshold_count(model: SymbolicModel) -> int:
    return len(SymbolicThresholds(model, [model.rates[name] for name in model.dynamic]).levels)


def threshold_motion(model: SymbolicModel) -> Formulas:
    assert isinstance(model, SlidingModel)
    return _of_dynamic(model, model.motion)


def smooth_outputs(model: SymbolicModel) -> dict[str, bool]:
    names = (*model.spec.outputs, *model.spec.observed)
    return {name: switches.is_smooth([model.named[name]], [TIME, *model.states.values()]) for name in names}


def _repeating_terms(model: SymbolicModel) -> dict[Any, Expr]:
    """Returns the period of each wave, saw and periodic event that acts on the dynamic states."""
    spec, events = model.spec, model.spec.dynamic_events
    of_events = [f for e in events for f in (*(f for name, f in e.sets if name in spec.dynamic), e.when) if f]
    formulas = [*(model.rates[name] for name in model.dynamic), *map(model.expression, of_events)]
    found = switches.periods(formulas, _dynamic(model))
    return found | {("saw", -1 - k): model.expression(event.every) for k, event in enumerate(events) if event.every}


def stretching(model: SymbolicModel, wrt: Sequence[str], dependents: Sequence[str]) -> Formulas:
    """Returns the relative derivative of each period, parameter by parameter."""
    directions = [model.direction(name, dependents) for name in wrt]
    periods = _repeating_terms(model).values()
    entries = [along(period, direction) * reciprocal(period) for direction in directions for period in periods]
    return lower(dict(enumerate(entries)), [TIME], model)


def output_speeds(model: SymbolicModel, names: Sequence[str]) -> Formulas:
    """Returns how fast time alone changes each output, at given dynamic states."""
    return _of_dynamic(model, dict(enumerate(slope(model.named[name], TIME) for name in names)))


def periods(model: SymbolicModel) -> Formulas:
    """Returns the periods of the repeating terms; and as ("since", k), the times before which nothing repeats yet."""
    spec = model.spec
    events = model.spec.dynamic_events
    found = _repeating_terms(model)
    acting = (series for name, series in spec.series.items() if name in spec.drivers)
    since = [constant(math.inf if series.after is None else series.end - spec.t_start) for series in acting]
    for k, event in enumerate(events):
        if event.every:
            since.append(since_start(model, event.first) - found["saw", -1 - k])
        numbers = sorted((time for time in event.at if time.op == "number"), key=lambda time: time.value)
        since += [since_start(model, time) for time in (*numbers[-1:], *(t for t in event.at if t.op != "number"))]
    found.update({("since", k): time for k, time in enumerate(since)})
    return lower(found, [TIME], model)
