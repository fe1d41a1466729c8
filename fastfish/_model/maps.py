"""A map of events as a yearly model, and a yearly model as a flow with the same equilibria."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastfish_kernels import Column

from .._errors import InputError
from .formula import Formula, number, reading, renamed, without_draws
from .parameters import event_parameters, resolve
from .spec import Event, Quantity, Spec, added_by
from .subscripts import own_element


def is_map_of_events(spec: Spec) -> bool:
    """Returns whether the dynamic states change only in events, which share a period and do not read the time."""
    if spec.time_step or spec.has_delays or not spec.is_map or not spec.dynamic_events:
        return False
    events = spec.dynamic_events
    reads = (spec.reads(formula) for event in events for name, formula in event.sets if name in spec.dynamic)
    return bool(events[0].every) and len({event.every for event in events}) == 1 and not any("t" in r for r in reads)


def _in_turn(spec: Spec, given: Mapping[str, Column]) -> tuple[float, list[Event]]:
    """Returns the period, and the events that have it in their order, up to a whole period after the start."""
    values = resolve(spec, given, event_parameters(spec))
    every = spec.dynamic_events[0].every
    events = [event for event in spec.events.values() if event.every == every]
    times = [[np.unique(time.evaluate(values)) for time in event.times] for event in events]
    if any(len(found) > 1 for pair in times for found in pair):
        raise InputError("equilibria of a map cannot be followed while the times of its events change")
    period = float(times[0][0][0])
    if not 0 < period < np.inf:
        raise InputError(f"the events of {spec.name} have no valid times")
    until_whole = [round((spec.t_start - first[0]) / period % 1, 9) % 1 for _, first in times]
    return period, [events[k] for k in np.argsort(-np.array(until_whole), kind="stable")]


def as_yearly(spec: Spec, given: Mapping[str, Column]) -> Spec:
    """Returns a map of events as a yearly model without noise, and any other model as it is."""
    if not is_map_of_events(spec):
        return spec
    period, events = _in_turn(spec, given)
    helpers = {**spec.definitions, **spec.outputs}
    copies = dict[str, tuple[str, Formula]]()  # each with the name that it stands for
    latest = dict[str, str]()
    gains = {name: [Formula("product", (state.formula, number(period)), "**")] for name, state in spec.states.items()}
    for k, event in enumerate(events):
        # Each event reads the states that the last one left, also through definitions and outputs.
        latest.update({name: f"{name} in {k}" for name in helpers if k})
        copies.update({latest[name]: (name, renamed(helper.formula, latest)) for name, helper in helpers.items() if k})
        for name, formula in event.sets:
            if name in spec.dynamic:
                kept = Formula("max", (formula, number(0))) if spec.states[name].stays else formula
                copies[f"{name} after {k}"] = name, without_draws(renamed(kept, latest))
            else:
                gains[name].append(without_draws(renamed(added_by(formula, own_element(name, spec.names)), latest)))
        latest.update({name: f"{name} after {k}" for name, _ in event.sets if name in spec.dynamic})

    def stepped(name: str) -> Quantity:
        helper = own_element(name, spec.names)
        summed = Formula("sum", (helper, *gains[name]), "+" * (1 + len(gains[name])))
        return replace(spec.states[name], formula=renamed(helper, latest) if name in latest else summed, noise=())

    states = {name: stepped(name) for name in spec.states}
    return replace(spec.with_copies(copies), states=states, events={}, limits={}, observations={}, time_step=period)


def as_flow(spec: Spec) -> Spec:
    """Returns a yearly model without indices as one whose rates are its changes in a unit of time."""
    assert spec.time_step

    def changing(name: str, state: Quantity) -> Quantity:
        after = Formula("max", (state.formula, number(0))) if state.stays else state.formula
        change = Formula("sum", (without_draws(after), reading(name)), "+-")
        if name not in spec.dynamic:
            change = without_draws(added_by(state.formula, reading(name)))
        return replace(state, formula=Formula("product", (change, number(spec.time_step or 1)), "*/"), stays=False)

    definitions, outputs = (
        {name: replace(quantity, formula=without_draws(quantity.formula)) for name, quantity in section.items()}
        for section in (spec.definitions, spec.outputs)
    )
    states = {name: changing(name, state) for name, state in spec.states.items()}
    return replace(spec, definitions=definitions, outputs=outputs, states=states, time_step=None)
