"""Builds the graph of a model from all its formulas."""

import functools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Mask
from fastfish_kernels.graphs import joined_rows

from ..cancellation import Cancellations
from ..formula import Formula
from ..functions import CHOICES
from ..scope import Scope
from ..spec import Spec
from .delays import with_delays
from .lowering import Draw, Lowering
from .ordering import in_order
from .statements import Circle, Search, Statement
from .yearly_elements import YearlyElement


@dataclass(frozen=True, eq=False)
class Graph:
    """`rows` has those of each name, element by element, and those of each formula without one; see `_unnamed`."""

    spec: Spec
    n_rows: int
    constant_rows: Array
    constants: Array
    rows: dict[Hashable, Array]
    parts: tuple[Statement | Circle, ...]  # in order
    draws: tuple[Draw, ...]  # in the order of the file
    is_random: int  # the row that is 1 in a run with noise, and else 0
    delays: dict[int, str]  # the row of each that a formula has, with its place in words
    yearly_elements: tuple[YearlyElement, ...]

    def rows_of(self, name: str) -> Array:
        """Returns the rows of a name, or the one row of an element."""
        if name in self.rows or not (owner := self.spec.names.owner(name)):
            return self.rows[name]
        return self.rows[owner[0]][owner[1] : owner[1] + 1]

    @functools.cached_property
    def _writers(self) -> Array:
        """By row: the number of the part that computes it, or -1."""
        writers = np.full(self.n_rows, -1)
        for k, part in enumerate(self.parts):
            writers[part.targets] = k
        return writers

    def rows_behind(self, rows: Array) -> Mask:
        """Returns, by row, whether these rows depend on it at the same time."""
        is_read = np.zeros(self.n_rows, bool)
        is_read[rows] = True
        pending = set(self._writers[rows].tolist())
        while (k := max(pending, default=-1)) >= 0:
            part = self.parts[k]
            read = part.operands[:, is_read[part.targets]] if isinstance(part, Statement) else part.operands
            is_read[read] = True
            pending = (pending | set(np.unique(self._writers[read]).tolist())) - {k}
        return is_read


def event_place(name: str, state: str) -> str:
    return f"the set of {state} in event {name!r}"


def _levels(spec: Spec, condition: Formula) -> list[Formula]:
    """Returns the difference between the sides of each comparison on the states."""
    if condition.op not in CHOICES or spec.time_step:
        return []
    difference = Formula("sum", condition.args[:2], "+-")
    inner = [level for side in condition.args[2:] for level in _levels(spec, side)]
    return list(dict.fromkeys([difference, *inner] if spec.reads(difference) & spec.states.keys() else inner))


def _unnamed(spec: Spec) -> Iterator[tuple[str | tuple[Hashable, ...], str, str, Formula]]:
    """Yields each formula that has no name: its key, its place in words, and the name whose indices it has."""
    for name, state in spec.states.items():
        declaration = spec.names.declaration(name)
        yield ("change", name), f"state {declaration!r}", name, state.formula
        yield from ((("noise", name, source), f"the noise of {declaration!r}", name, f) for source, f in state.noise)
    for name, event in spec.events.items():
        yield from ((("set", name, state), event_place(name, state), state, formula) for state, formula in event.sets)
        if event.when:
            yield ("when", name), f"event {name!r}", "", event.when
    yield from ((f"limit {name}", f"limit {name!r}", "", limit) for name, limit in spec.limits.items())
    yield from ((key, "the {} of observations {!r}".format(*key.split()), "", f) for key, f in spec.observed.items())
    for name, fleet in spec.fleets.items():
        yield from ((("fleet", name, k), f"fleet {name!r}", "", formula) for k, formula in enumerate(fleet.formulas))


@functools.lru_cache(maxsize=16)
def graph_of(spec: Spec) -> Graph:
    names = spec.names
    lowering = Lowering(spec)
    digits = Cancellations(spec)
    exact = digits.avoided
    rows = dict[Hashable, Array](lowering.rows.items())
    places = dict[str, int]()
    searches = []
    for name, quantity in {**spec.parameters, **spec.definitions, **spec.outputs}.items():
        scope = Scope.of(f"{names.sections[name][:-1]} {names.declaration(name)!r}", names.variables.get(name, ()))
        places[scope.place] = len(places)
        if quantity.formula.op == "solve":
            operands = (lowering.rows_of(part, scope) for part in quantity.formula.args)
            searches.append(Search(name, rows[name], *operands))
        else:
            lowering.store(exact(quantity.formula), scope, rows[name])
    for key, place, owner, formula in _unnamed(spec):
        places.setdefault(place, len(places))
        scope = Scope.of(place, names.variables.get(owner, ()))
        rows[key] = lowering.stored(exact(formula), scope)
        is_new_value = key[0] == "set" or (key == ("change", owner) and spec.time_step)
        if is_new_value and (logarithm := digits.logarithm(formula)):
            rows["logarithm", key] = lowering.stored(exact(logarithm), scope)
        if not owner and place.startswith(("event", "limit")):
            rows["levels", key] = joined_rows([lowering.stored(level, scope) for level in _levels(spec, formula)])

    def name_of(row: int) -> str:
        owners = (name for name in names if rows[name][0] <= row <= rows[name][-1])
        return next((names.written(name, row - rows[name][0]) for name in owners), "")

    parts = with_delays(lowering, searches)
    constant_rows, constants = map(np.concatenate, zip(*lowering.constants))
    return Graph(
        spec,
        lowering.n_rows,
        constant_rows,
        constants,
        rows,
        parts=tuple(in_order(parts, lowering.n_rows, names, name_of)),
        draws=tuple(sorted(lowering.draws.values(), key=lambda draw: (places[draw.place], draw.order))),
        is_random=int(lowering.is_random[0]),
        delays={row: one.place for one in reversed(lowering.earlier_values) for row in np.unique(one.delays).tolist()},
        yearly_elements=tuple(lowering.yearly_elements),
    )
