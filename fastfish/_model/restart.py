"""A forecast: the model with a later start, at which it is as a draw of a state-space fit has left it."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Mask, clearance

from .formula import Formula, draw_kind, is_draw, number, reading
from .graph import graph_of
from .series_use import firing_times
from .spec import Event, Quantity, Spec
from .subscripts import own_element
from .totals import with_totals
from .words import name_in_fit


@dataclass(frozen=True)
class Restart:
    time: float
    states: tuple[str, ...]
    # The definitions and outputs that keep the fit's values through the first step, with the elements that do.
    known: tuple[tuple[str, tuple[bool, ...]], ...] = ()


def last_name(spec: Spec, name: str) -> str:
    """Returns the name under which a fit saves the draws of a quantity at its last observation."""
    return name_in_fit(spec, f"last_{name}")


def with_own_draws(quantities: Mapping[str, Quantity]) -> list[str]:
    draws = {name: filter(is_draw, quantity.formula.names()) for name, quantity in quantities.items()}
    return [name for name, its_draws in draws.items() if any(draw_kind(draw) != "unit" for draw in its_draws)]


def known_in_last_step(declared: Spec, time: float) -> dict[str, Mask]:
    """Returns the random definitions and outputs that a fit up to this time has learnt of, by element.

    A draw serves a whole step. So one that an observation or an event of the last step has read is not free any more.
    """
    if not (random := with_own_draws(declared.definitions | declared.outputs)):
        return {}
    spec = with_totals(declared)
    graph = graph_of(spec)
    slack = clearance(max(abs(time), 1.0))
    last = [name for name, observed in spec.observations.items() if max(observed.times) >= time - slack]
    read = [graph.rows[f"{key} {name}"] for name in last for key in spec.observations[name].formulas]
    for name, event in spec.events.items():
        if (firings := firing_times(event, {}, time - slack, time + slack)) is None or len(firings):
            read += [graph.rows["set", name, state] for state, _ in event.sets]
    is_read = graph.rows_behind(np.concatenate(read))
    return {name: is_read[graph.rows[name]] for name in random if is_read[graph.rows[name]].any()}


def _only_after(event: Event, time: float) -> Event:
    """Returns the event without its firings up to this time, which the drawn states have been through."""
    past = number(time + clearance(max(abs(time), 1.0)))
    if event.every and event.first:
        periods = Formula("product", (Formula("sum", (past, event.first), "+-"), event.every), "*/")
        skipped = Formula("sum", (Formula("floor", (periods,)), number(1)), "++")
        delay = Formula("product", (Formula("max", (skipped, number(0))), event.every), "**")
        first = Formula("sum", (event.first, delay), "++")
        return replace(event, first=first if any(first.names()) else number(float(first.evaluate({}))))
    never = number(time - max(abs(time), 1))
    times = (Formula("if_less", (past, at, at, never)) for at in event.at)
    return replace(event, at=tuple(at if any(at.names()) else number(float(at.evaluate({}))) for at in times))


def _known_until(quantity: Quantity, known: Formula, ends: tuple[float, ...]) -> Quantity:
    """Returns the quantity, which is `known` until a time of each element. A root is held by the ends of its range."""
    end = number(ends[0]) if len(set(ends)) == 1 else Formula("values", value=ends)

    def later(formula: Formula) -> Formula:
        return Formula("if_less", (reading("t"), end, known, formula))

    if (formula := quantity.formula).op == "solve":
        residual, low, high = formula.args
        return replace(quantity, formula=Formula("solve", (residual, later(low), later(high))))
    return replace(quantity, formula=later(formula))


@functools.lru_cache(maxsize=16)
def restarted(spec: Spec, restart: Restart) -> Spec:
    """Returns the model with a later start, and a parameter under the `last_name` of all that the fit gives it."""
    last = {name: last_name(spec, name) for name in (*restart.states, *dict(restart.known))}
    names = spec.names.with_more(dict.fromkeys(last.values(), "parameters"), like={v: k for k, v in last.items()})
    parameters = {
        saved: Quantity(number(0), "drawn", spec.quantity(name).units, f"{name} at the last observation")
        for name, saved in last.items()
    }
    definitions, outputs = dict(spec.definitions), dict(spec.outputs)
    for name, elements in restart.known:
        section = definitions if name in definitions else outputs
        ends = tuple(restart.time + (spec.time_step or 0) * is_known for is_known in elements)
        section[name] = _known_until(section[name], own_element(last[name], names), ends)
    return replace(
        spec,
        t_start=restart.time,
        parameters=spec.parameters | parameters,
        definitions=definitions,
        outputs=outputs,
        events={name: _only_after(event, restart.time) for name, event in spec.events.items()},
        names=names,
        random_starts=spec.random_starts | {state: own_element(last[state], names) for state in restart.states},
        is_forecast=True,
    )
