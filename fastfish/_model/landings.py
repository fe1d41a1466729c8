"""Gives a model an accumulator for each fleet's catch, profit and stock, whether it fishes all year or in events.

What such an accumulator gains in a year at a steady state is the sustained yield. A fleet's catch is, in this order:
its `catch` formula; catchability times effort times stock; or what the stock's formula loses by the effort.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

from .._errors import InputError
from .formula import Formula, number, product_of, reading, renamed, sum_of
from .parameters import behind
from .spec import OWN_CATCH, Fleet, Quantity, Spec
from .subscripts import own_element

# Each fleet has an accumulator for each of these, in this order.
LANDINGS = ("catch", "profit", "stock")


def accumulator(kind: str, fleet: str) -> str:
    return f"{kind} of {fleet}"


def _element(spec: Spec, name: str) -> Formula:
    """Returns the formula that reads a name without indices, or one element."""
    if name in spec.names or not (owner := spec.names.owner(name)):
        return reading(name)
    labels = zip(spec.names.indices_of(owner[0]), spec.names.labels(*owner))
    subscripts = (number(index.values[index.labels.index(label)]) for index, label in labels)
    return Formula("element", tuple(subscripts), owner[0])


def _only_at(spec: Spec, name: str, there: Formula, elsewhere: Formula) -> Formula:
    """Returns a formula for each element of a declaration, which is `there` at the named one, or at all."""
    for k, subscript in enumerate(_element(spec, name).args):
        there = Formula("if_equal", (Formula("index", value=k), subscript, there, elsewhere))
    return there


def _total(spec: Spec, name: str, of_each: Formula) -> Formula:
    """Returns a formula of each element, summed over a declaration; or taken at the named element."""
    indices = tuple((k, index.name) for k, index in enumerate(spec.names.indices_of(spec.declaration_of(name))))
    return Formula("sum over", (_only_at(spec, name, of_each, number(0)),), indices) if indices else of_each


def _stock(spec: Spec, fleet: Fleet) -> Formula:
    return _total(spec, fleet.stock, own_element(spec.declaration_of(fleet.stock), spec.names))


def _effort(spec: Spec, fleet: Fleet) -> Formula:
    """All elements of a whole declaration are given the same effort, so the first stands for it."""
    return _element(spec, next(iter(spec.names.elements(fleet.effort))))


def _with_catch(formula: Formula, catch: Formula) -> Formula:
    if formula == reading(OWN_CATCH):
        return catch
    return replace(formula, args=tuple(_with_catch(part, catch) for part in formula.args))


def fished_states(spec: Spec, fleet: Fleet) -> list[str]:
    """Returns the declared state that is the fleet's stock, or those that its stock is an output of."""
    stock = spec.declaration_of(fleet.stock)
    read = {stock} if stock in spec.states else spec.reads(spec.outputs[stock].formula)
    return [name for name in spec.states if name in read]


class _Builder:
    """`given` are the parameters that are set, and so do not follow their formulas."""

    def __init__(self, spec: Spec, given: Collection[str]) -> None:
        self.spec = spec
        self.given = given
        self.copies = dict[str, tuple[str, Formula]]()
        self.states = dict(spec.states)
        self.events = dict(spec.events)

    def _without_effort(self, effort: str, formula: Formula) -> Formula:
        """Returns the formula as it would be with no effort. All that follows from the effort gets a copy for that."""
        spec = self.spec
        whole = spec.declaration_of(effort)
        following = {
            name: definition
            for name, definition in spec.named_formulas.items()
            if name not in self.given and name != whole and whole in behind(spec, [definition], self.given)
        }
        idle = {name: f"{name} without {effort}" for name in (whole, *following)}
        self.copies[idle[whole]] = whole, _only_at(spec, effort, number(0), own_element(whole, spec.names))
        self.copies.update({idle[name]: (name, renamed(definition, idle)) for name, definition in following.items()})
        return renamed(formula, idle)

    def _fishing_times(self, fleet: Fleet) -> Iterator[tuple[str | None, Formula | None]]:
        """Yields each event in which the effort acts, or None for the rates or steps; and the stock's formula there."""
        spec = self.spec
        changes = {None: {name: state.formula for name, state in spec.states.items()}}
        for event, formulas in (changes | {name: dict(event.sets) for name, event in spec.events.items()}).items():
            fished = [formulas[name] for name in fished_states(spec, fleet) if name in formulas]
            if spec.declaration_of(fleet.effort) in behind(spec, fished, self.given):
                yield event, formulas.get(spec.declaration_of(fleet.stock))

    def _catch(self, name: str, fleet: Fleet, change: Formula | None, is_rate: bool) -> Formula:
        spec = self.spec
        if fleet.catch:
            return fleet.catch
        removed = change and _total(spec, fleet.stock, sum_of(self._without_effort(fleet.effort, change), change, "-"))
        if fleet.catchability:
            claimed = product_of(fleet.catchability, _effort(spec, fleet), _stock(spec, fleet))
            fishing = (fleet.stock, fleet.effort)
            peers = [other for other in spec.fleets.values() if (other.stock, other.effort) == fishing]
            # A closed season is in the rates, and need not be in the catchability.
            return Formula("min", (claimed, removed)) if removed and is_rate and len(peers) == 1 else claimed
        if not removed:
            raise InputError(
                f"fleet {name!r} needs a catch or a catchability, since its stock is no state that it fishes"
            )
        return removed

    def _accumulate(self, name: str, event: str | None, gain: Formula) -> None:
        added = sum_of(reading(name), gain)
        if event is None:
            self.states[name] = Quantity(added if self.spec.time_step else gain, "")
        else:
            self.events[event] = replace(self.events[event], sets=(*self.events[event].sets, (name, added)))

    def add_fleet(self, name: str, fleet: Fleet) -> None:
        spec = self.spec
        catch, profit, stock = (accumulator(kind, name) for kind in LANDINGS)
        for added in (catch, profit):
            self.states[added] = Quantity(reading(added) if spec.time_step else number(0), "")
        self._accumulate(stock, None, product_of(_stock(spec, fleet), number(spec.time_step or 1)))
        times = list(self._fishing_times(fleet)) or [(None, None)]
        if len(times) > 1 and (fleet.catch or fleet.catchability or fleet.profit):
            raise InputError(
                f"the effort of fleet {name!r} acts at more than one time of the year, so one formula cannot be its "
                "catch or profit. Leave those out, so that its catch is what it removes; or declare a fleet for each."
            )
        for k, (event, change) in enumerate(times):
            taken = self._catch(name, fleet, change, is_rate=event is None and not spec.time_step)
            self._accumulate(catch, event, taken)
            if fleet.profit:
                self._accumulate(profit, event, _with_catch(fleet.profit, taken))
            elif fleet.price and fleet.cost:
                cost = number(0) if k else product_of(fleet.cost, _effort(spec, fleet))
                self._accumulate(profit, event, sum_of(product_of(fleet.price, taken), cost, "-"))


def with_landings(spec: Spec, fleets: Collection[str], given: Collection[str]) -> Spec:
    """Returns the model with the accumulators of `LANDINGS` for these fleets, after its own states."""
    builder = _Builder(spec, given)
    for name in fleets:
        builder.add_fleet(name, spec.fleets[name])
    added = [name for name in builder.states if name not in spec.states]
    starts = {f"{name}_initial": Quantity(number(0), "") for name in added}
    whole = spec.with_copies(builder.copies)
    return replace(
        whole,
        names=whole.names.with_more(dict.fromkeys(added, "states") | dict.fromkeys(starts, "parameters")),
        parameters=spec.parameters | starts,
        states=builder.states,
        events=builder.events,
        fleets={},
        limits={},
        observations={},
    )
