"""What subscripts, sums and choices on indices mean, for all elements of a declaration at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError
from .formula import Formula
from .functions import CHOICES
from .indices import Names, Variable
from .subscripts import is_of_indices


@dataclass(frozen=True)
class Scope:
    """The elements, or the terms, that a formula stands for. Each array has an entry for each."""

    place: str  # the formula, in words
    variables: tuple[Variable, ...]  # of its declaration
    element: Array  # the number of the declaration's element
    term: Array  # that number, with those of any sums as further digits
    values: dict[int, Array]  # by the number of the variable

    @classmethod
    def of(cls, place: str, variables: Sequence[Variable] = ()) -> "Scope":
        grids = np.meshgrid(*(index.values for _, index in variables), indexing="ij")
        element = np.arange(math.prod(len(index) for _, index in variables))
        return cls(place, tuple(variables), element, element, {k: grid.ravel() for k, grid in enumerate(grids)})

    def __len__(self) -> int:
        return len(self.element)

    def take(self, chosen: Array) -> "Scope":
        values = {k: column[chosen] for k, column in self.values.items()}
        return replace(self, element=self.element[chosen], term=self.term[chosen], values=values)

    def evaluate(self, formula: Formula) -> Array:
        return np.broadcast_to(np.asarray(formula.evaluate(self.values), float), len(self))

    def _problem(self, entry: int, text: str) -> InputError:
        positions = np.unravel_index(self.element[entry], [len(index) for _, index in self.variables])
        at = ", ".join(f"{index.name} {index.labels[k]}" for (_, index), k in zip(self.variables, positions))
        return InputError(f"{self.place}{f', at {at}' if at else ''}: {text}")

    def elements_read(self, formula: Formula, names: Names) -> Array:
        """Returns the number of the element that a name with subscripts reads, for each entry."""
        name = formula.value
        subscripts = [self.evaluate(part) for part in formula.args]
        positions = [index.positions(values) for index, values in zip(names.indices_of(name), subscripts)]
        for index, values, found in zip(names.indices_of(name), subscripts, positions):
            if (found < 0).any():
                value = values[entry := int(found.argmin())]
                of_words = (other for other in names.indices.values() if not other.is_numbered)
                words = {value: word for other in of_words for value, word in zip(other.values, other.labels)}
                label = f"{value:g}" if index.is_numbered else words[value]
                text = f"it reads {name} at {index.name} {label}, which is out of range; {index.extent}"
                raise self._problem(entry, text)
        return np.ravel_multi_index(positions, names.shape(name))

    def branches(self, formula: Formula) -> list[tuple[Formula, Array]]:
        """Returns each side of a choice on indices alone, with the entries that take it. Any other formula has none."""
        if formula.op not in CHOICES or not all(map(is_of_indices, formula.args[:2])):
            return []
        holds = CHOICES[formula.op][0](*map(self.evaluate, formula.args[:2]))
        sides = zip(formula.args[2:], map(np.flatnonzero, (holds, ~holds)))
        return [(side, entries) for side, entries in sides if len(entries)]

    def terms(self, formula: Formula, names: Names) -> "Scope":
        """Returns the scope inside a sum or a product over indices. The terms of each entry lie together."""
        inner = Scope.of("", [(name, names.indices[name]) for _, name in formula.value])
        outer = self.take(np.arange(len(self)).repeat(len(inner)))
        values = {variable: np.tile(inner.values[k], len(self)) for k, (variable, _) in enumerate(formula.value)}
        term = outer.term * len(inner) + np.tile(inner.element, len(self))
        return replace(outer, term=term, values=outer.values | values)
