"""A model with accumulators for what its fleets take, whether they fish all year, in steps or in events."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from .._errors import InputError
from .formula import Formula, number
from .indices import Names
from .parameters import behind
from .spec import OWN_CATCH, Fleet, Quantity, Spec
from .subscripts import own_element

# Each fleet has an accumulator for each of these, in this order.
LANDINGS = ("catch", "profit", "stock")


def _name(name: str) -> Formula:
    return Formula("name", value=name)


def _product(*factors: Formula) -> Formula:
    return Formula("product", factors, "*" * len(factors))


def _sum(first: Formula, second: Formula, sign: str = "+") -> Formula:
    return Formula("sum", (first, second), "+" + sign)


def _element(spec: Spec, name: str) -> Formula:
    """Returns the formula that reads a name without indices, or one element."""
    if name in spec.names or not (owner := spec.names.owner(name)):
        return _name(name)
    labels = zip(spec.names.indices_of(owner[0]), spec.names.labels(*owner))
    return Formula(
        "element", tuple(number(index.values[index.labels.index(label)]) for index, label in labels), owner[0]
    )


def _total(spec: Spec, name: str, of_each: Formula) -> Formula:
    """Returns a formula with the indices of a declaration, summed over it; or taken at one of its elements."""
    whole = spec.declaration_of(name)
    for k, subscript in enumerate(_element(spec, name).args):
        of_each = Formula("if_equal", (Formula("index", value=k), subscript, of_each, number(0)))
    indices = tuple((k, index.name) for k, index in enumerate(spec.names.indices_of(whole)))
    return Formula("sum over", (of_each,), indices) if indices else of_each


def _renamed(formula: Formula, names: Collection[str], suffix: str) -> Formula:
    is_renamed = formula.op in ("name", "element") and formula.value in names
    args = tuple(_renamed(part, names, suffix) for part in formula.args)
    return Formula(formula.op, args, formula.value + suffix if is_renamed else formula.value)


def _with_catch(formula: Formula, catch: Formula) -> Formula:
    return (
        catch
        if formula == _name(OWN_CATCH)
        else replace(formula, args=tuple(_with_catch(a, catch) for a in formula.args))
    )


class _Builder:
    """`given` are the parameters that are set, and so do not follow their formulas."""

    def __init__(self, spec: Spec, given: Collection[str]) -> None:
        self.spec = spec
        self.given = given
        self.names = Names(dict(spec.names.sections), spec.names.indices, dict(spec.names.variables))
        self.parameters = dict(spec.parameters)
        self.definitions = dict(spec.definitions)
        self.states = dict(spec.states)
        self.events = dict(spec.events)

    def _without_effort(self, effort: str, formula: Formula) -> Formula:
        """Returns the formula as it would be with no effort. All that follows from the effort gets a copy for that."""
        spec = self.spec
        whole = spec.declaration_of(effort)
        suffix = f" without {effort}"
        named = {name: f for name, f in spec.named_formulas.items() if name not in self.given and name != whole}
        following = [name for name, f in named.items() if whole in behind(spec, [f], self.given)]
        idle = number(0)
        for k, subscript in enumerate(_element(spec, effort).args):
            idle = Formula("if_equal", (Formula("index", value=k), subscript, idle, own_element(whole, spec.names)))
        copies = {whole: idle, **{name: _renamed(named[name], [whole, *following], suffix) for name in following}}
        for name, copy in copies.items():
            self.definitions[name + suffix] = Quantity(copy, "")
            self.names.sections[name + suffix] = "definitions"
            self.names.variables.update(
                {name + suffix: spec.names.variables[name]} if name in spec.names.variables else {}
            )
        return _renamed(formula, copies, suffix)

    def _places(self, fleet: Fleet) -> Iterator[tuple[str | None, Formula | None]]:
        """Yields each event in which the effort acts, or None for the rates or steps; and the stock's formula there."""
        spec = self.spec
        stock, effort = map(spec.declaration_of, (fleet.stock, fleet.effort))
        read = [stock] if stock in spec.states else spec.reads(spec.outputs[stock].formula) & spec.states.keys()
        changes = {None: {name: state.formula for name, state in spec.states.items()}}
        for place, formulas in (changes | {name: dict(event.sets) for name, event in spec.events.items()}).items():
            if effort in behind(spec, [formulas[name] for name in read if name in formulas], self.given):
                yield place, formulas.get(stock)

    def _catch(self, name: str, fleet: Fleet, change: Formula | None, is_rate: bool) -> Formula:
        spec = self.spec
        if fleet.catch:
            return fleet.catch
        removed = change and _total(spec, fleet.stock, _sum(self._without_effort(fleet.effort, change), change, "-"))
        if not fleet.catchability:
            if not removed:
                raise InputError(
                    f"fleet {name!r} needs a catch or a catchability, since its stock is no state that it fishes"
                )
            return removed
        claimed = _product(fleet.catchability, self._effort(fleet), self._stock(fleet))
        is_alone = (
            sum((other.stock, other.effort) == (fleet.stock, fleet.effort) for other in spec.fleets.values()) == 1
        )
        # A closed season is in the rates, and need not be in the catchability.
        return Formula("min", (claimed, removed)) if removed and is_rate and is_alone else claimed

    def _stock(self, fleet: Fleet) -> Formula:
        return _total(self.spec, fleet.stock, own_element(self.spec.declaration_of(fleet.stock), self.spec.names))

    def _effort(self, fleet: Fleet) -> Formula:
        """Returns the effort. That of a whole declaration is the value that all its elements are given."""
        return _element(self.spec, next(iter(self.spec.names.elements(fleet.effort))))

    def _accumulate(self, name: str, place: str | None, gain: Formula) -> None:
        if place is None:
            self.states[name] = replace(
                self.states[name], formula=_sum(_name(name), gain) if self.spec.time_step else gain
            )
        else:
            event = self.events[place]
            self.events[place] = replace(event, sets=(*event.sets, (name, _sum(_name(name), gain))))

    def add_fleet(self, name: str, fleet: Fleet) -> None:
        spec = self.spec
        catch, profit, stock = (f"{kind} of {name}" for kind in LANDINGS)
        for accumulator in (catch, profit, stock):
            self.states[accumulator] = Quantity(_name(accumulator) if spec.time_step else number(0), "")
            self.parameters[f"{accumulator}_initial"] = Quantity(number(0), "")
            self.names.sections.update({accumulator: "states", f"{accumulator}_initial": "parameters"})
        self._accumulate(stock, None, _product(self._stock(fleet), number(spec.time_step or 1)))
        places = list(self._places(fleet)) or [(None, None)]
        if len(places) > 1 and (fleet.catch or fleet.catchability or fleet.profit):
            raise InputError(
                f"the effort of fleet {name!r} acts at more than one time of the year, so one formula cannot be its "
                "catch or profit. Leave those out, so that its catch is what it removes; or declare a fleet for each."
            )
        for k, (place, change) in enumerate(places):
            self._accumulate(
                catch, place, taken := self._catch(name, fleet, change, place is None and not spec.time_step)
            )
            if fleet.profit:
                self._accumulate(profit, place, _with_catch(fleet.profit, taken))
            elif fleet.price and fleet.cost:
                cost = number(0) if k else _product(fleet.cost, self._effort(fleet))
                self._accumulate(profit, place, _sum(_product(fleet.price, taken), cost, "-"))


def with_landings(spec: Spec, fleets: Collection[str], given: Collection[str]) -> Spec:
    """Returns the model with the accumulators of `LANDINGS` for these fleets, after its own states."""
    builder = _Builder(spec, given)
    for name in fleets:
        builder.add_fleet(name, spec.fleets[name])
    parts = {key: getattr(builder, key) for key in ("names", "parameters", "definitions", "states", "events")}
    return replace(spec, **parts, fleets={}, limits={}, observations={})
