"""A discrete map as a flow with the same fixed points, so that the search for equilibria serves it too."""

from dataclasses import replace

from .._errors import InputError
from .formula import Formula, is_draw, number
from .spec import Quantity, Spec


def _renamed(formula: Formula, names: dict[str, str]) -> Formula:
    if formula.op != "name":
        return replace(formula, args=tuple(_renamed(part, names) for part in formula.args))
    if is_draw(formula.value):
        return number(0.5 if formula.value.startswith("uniform") else 0.0)
    return replace(formula, value=names.get(formula.value, formula.value))


def as_flow(spec: Spec) -> Spec:
    """Returns a map as a model with rates.

    Each rate is the change of its state in one turn, so a multiplier of the map is an eigenvalue plus 1.
    """
    events = spec.dynamic_events
    sets = [formula for event in events for name, formula in event.sets if name in spec.dynamic]
    if len({(event.every, event.first) for event in events}) != 1 or not events[0].every:
        raise InputError("the fixed points of a map are followed only if its events share one `every` and `first`")
    if any("t" in spec.reads(formula) for formula in sets):
        raise InputError(f"the events of {spec.name} depend on t, so it has no fixed points")
    definitions = dict(spec.definitions)
    names = dict[str, str]()
    for k, event in enumerate(events):
        # Each event reads the states that the last one left, also through definitions and outputs.
        helpers = {**spec.definitions, **spec.outputs}
        names.update({name: f"{name} in {k}" for name in helpers})
        definitions.update({names[name]: Quantity(_renamed(q.formula, names), "") for name, q in helpers.items()})
        resets = {name: _renamed(formula, names) for name, formula in event.sets if name in spec.dynamic}
        for name, formula in resets.items():
            names[name] = f"{name} after {k}"
            kept = Formula("max", (formula, number(0))) if spec.states[name].stays else formula
            definitions[names[name]] = Quantity(kept, "")

    def changing(name: str) -> Quantity:
        ends = Formula("name", value=names.get(name, name)), Formula("name", value=name)
        return replace(spec.states[name], formula=Formula("sum", ends, "+-"), stays=False, noise=())

    states = {name: changing(name) if name in spec.dynamic else state for name, state in spec.states.items()}
    return replace(spec, definitions=definitions, states=states, events={}, limits={})
