"""A model with indices as its twin without them, in which each element has its own name and formula."""

import functools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from .formula import REDUCTIONS, Formula, is_draw, number, reading
from .indices import Names
from .scope import Scope
from .spec import FLEET_FORMULAS, OWN_SOURCE, Fleet, Quantity, Spec
from .subscripts import is_of_indices


def _reduced(reduction: str, terms: list[Formula]) -> Formula:
    op, sign = ("sum", "+") if reduction == "sum over" else ("product", "*")
    terms = [term for term in terms if op != "sum" or term != number(0)] or [number(0)]
    return Formula(op, tuple(terms), sign * len(terms)) if len(terms) > 1 else terms[0]


class _ElementWriter:
    def __init__(self, spec: Spec) -> None:
        self.names = spec.names
        self._elements = functools.cache(lambda name: list(spec.names.elements(name)))

    def _formulas(self, formula: Formula, scope: Scope) -> list[Formula]:
        """Returns a formula without indices for each entry of the scope."""
        if formula.op == "values":
            return [number(formula.value[element]) for element in scope.element]
        if is_of_indices(formula):
            return list(map(number, scope.evaluate(formula).tolist()))
        if formula.op == "element":
            return [reading(self._elements(formula.value)[k]) for k in scope.elements_read(formula, self.names)]
        if formula.op in REDUCTIONS.values():
            terms = self._formulas(formula.args[0], scope.terms(formula, self.names))
            size = len(terms) // len(scope)
            return [_reduced(formula.op, terms[k : k + size]) for k in range(0, len(terms), size)]
        if branches := scope.branches(formula):
            taken = {k: x for side, ks in branches for k, x in zip(ks, self._formulas(side, scope.take(ks)))}
            return [taken[k] for k in range(len(scope))]
        if formula.op == "name" and is_draw(formula.value) and scope.values:
            columns = (column.tolist() for column in scope.values.values())
            return [replace(formula, value=f"{formula.value} {at}") for at in zip(*columns)]
        parts = [self._formulas(part, scope) for part in formula.args]
        return [replace(formula, args=tuple(part[k] for part in parts)) for k in range(len(scope))]

    def single(self, formula: Formula) -> Formula:
        """Returns the same for a formula that belongs to no element, such as a limit."""
        return self._formulas(formula, Scope.of("a formula"))[0]

    def each(self, name: str, formula: Formula) -> Iterator[tuple[str, Formula]]:
        """Returns the name and the formula of each element."""
        return zip(self._elements(name), self._formulas(formula, Scope.of(name, self.names.variables.get(name, ()))))


def _quantities(spec: Spec, writer: _ElementWriter, section: Mapping[str, Quantity]) -> dict[str, Quantity]:
    found = {}
    for name, whole in section.items():
        noise = {source: dict(writer.each(name, formula)) for source, formula in whole.noise}
        for flat, formula in writer.each(name, whole.formula):
            sources = [(OWN_SOURCE + flat if s == OWN_SOURCE + name else s, of[flat]) for s, of in noise.items()]
            found[flat] = replace(spec.quantity(flat), formula=formula, noise=tuple(sources))
    return found


def _parameters(
    spec: Spec, writer: _ElementWriter, set_whole: frozenset[str], moved_whole: frozenset[str]
) -> dict[str, Quantity]:
    found = _quantities(spec, writer, spec.parameters)
    for name in (name for name in spec.parameters if name in set_whole | moved_whole):
        whole = reading(name)
        found[name] = Quantity(number(0), "0", spec.parameters[name].units, spec.parameters[name].description)
        for flat in spec.names.elements(name):
            formula = whole if name in set_whole else Formula("sum", (found[flat].formula, whole), "++")
            found[flat] = replace(found[flat], formula=formula)
    # The engine finds the start of a state x under the name x_initial.
    for name in (name for name in spec.states if name in spec.names.variables):
        for flat, start in zip(spec.names.elements(name), spec.names.elements(f"{name}_initial")):
            found[f"{flat}_initial"] = replace(found[start], formula=reading(start))
    return found


def _fleet(writer: _ElementWriter, fleet: Fleet) -> Fleet:
    formulas = {key: writer.single(formula) for key in FLEET_FORMULAS if (formula := getattr(fleet, key))}
    return Fleet(fleet.stock, fleet.effort, tax=fleet.tax, **formulas)


@functools.lru_cache(maxsize=64)
def _twin(spec: Spec, set_whole: frozenset[str], moved_whole: frozenset[str]) -> Spec:
    writer = _ElementWriter(spec)
    events = {
        name: replace(
            event,
            sets=tuple(
                pair
                for state, formula in event.sets
                for pair in writer.each(state, formula)
                if pair[1] != reading(pair[0])
            ),
            when=event.when and writer.single(event.when),
        )
        for name, event in spec.events.items()
    }
    observations = {
        name: replace(seen, formulas={key: writer.single(formula) for key, formula in seen.formulas.items()})
        for name, seen in spec.observations.items()
    }
    parameters = _parameters(spec, writer, set_whole, moved_whole)
    sections = {flat: section for name, section in spec.names.sections.items() for flat in spec.names.elements(name)}
    return replace(
        spec,
        parameters=parameters,
        definitions=_quantities(spec, writer, spec.definitions),
        states=_quantities(spec, writer, spec.states),
        outputs=_quantities(spec, writer, spec.outputs),
        fleets={name: _fleet(writer, fleet) for name, fleet in spec.fleets.items()},
        events=events,
        limits={name: writer.single(limit) for name, limit in spec.limits.items()},
        observations=observations,
        names=Names(sections | dict.fromkeys(parameters, "parameters")),
        declared=spec,
    )


def written_out(spec: Spec, given: Collection[str] = (), wrt: Collection[str] = ()) -> Spec:
    """Returns the model without indices. Its states and outputs are in the order of the elements.

    A parameter with indices that is `given` as a whole stays a parameter, which all its elements take. One that is only
    differentiated by becomes a zero that is added to each.
    """
    if not spec.names.indices:
        return spec
    indexed = spec.names.variables.keys()
    return _twin(spec, frozenset(indexed & set(given)), frozenset(indexed & set(wrt)))
