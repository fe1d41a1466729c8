"""Checks how a formula uses indices, and writes it in terms of numbered variables.

The result has these operations besides those of `Formula`:

- "index": the value of the variable whose number is `value`. Those of the declaration come first.
- "element": of the name in `value`. Its arguments are the subscripts.
- "sum over", "product over": of the argument. `value` has the number and the name of the index of each variable.
- "values": a number for each element of the declaration, in `value`.

A label that is a word becomes the number that is its code; see `Index`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from .._errors import InputError, quoted, unknown
from .formula import REDUCTIONS, Formula, number, reading
from .functions import CHOICES
from .indices import Index, Names, Variable


def is_of_indices(formula: Formula) -> bool:
    """Returns whether it is a formula of numbers and indices alone, and so is settled on loading."""
    if not formula.args:
        return formula.op in ("number", "index")
    return formula.op not in ("element", "solve", *REDUCTIONS.values()) and all(map(is_of_indices, formula.args))


def _at_time_zero(formula: Formula) -> Formula:
    return number(0) if formula == reading("t") else replace(formula, args=tuple(map(_at_time_zero, formula.args)))


def reads_by_year(formula: Formula) -> bool:
    """Returns whether any subscript in it reads the time."""
    if formula.op == "element":
        return not all(map(is_of_indices, formula.args))
    return any(map(reads_by_year, formula.args))


def own_element(name: str, names: Names) -> Formula:
    """Returns the formula by which each element of a declaration reads itself."""
    subscripts = tuple(Formula("index", value=k) for k in range(len(names.shape(name))))
    return Formula("element", subscripts, name) if subscripts else reading(name)


def at_element(formula: Formula, values: Mapping[int, float], element: int) -> Formula:
    """Returns the formula of one element, whose variables have these values."""
    if formula.op == "values":
        return number(formula.value[element])
    if formula.op == "index" and formula.value in values:
        return number(values[formula.value])
    return replace(formula, args=tuple(at_element(part, values, element) for part in formula.args))


class _Binder:
    def __init__(self, names: Names, variables: Sequence[Variable]) -> None:
        self.names = names
        self.variables = variables
        self.numbers = {variable: k for k, (variable, _) in enumerate(variables)}
        for variable, index in variables:
            if variable != index.name and (variable in names or variable in names.indices):
                raise InputError(f"{variable!r} is a name of the model, so it cannot also run over {index.name}")

    def _index(self, name: str) -> Index:
        if name in self.numbers:
            return self.variables[self.numbers[name]][1]
        if name not in self.names.indices:
            raise unknown("index", name, self.names.indices)
        return self.names.indices[name]

    def _words_of(self, formula: Formula) -> Index | None:
        """Returns the index of words that a formula is a label of, if it is."""
        if formula.op in CHOICES:
            return self._words_of(formula.args[2]) or self._words_of(formula.args[3])
        if formula.op in ("first", "last") or (formula.op == "name" and formula.value in self.numbers):
            return None if (index := self._index(formula.value)).is_numbered else index
        return None

    def _variable(self, formula: Formula) -> Formula:
        if formula.op == "name":
            return Formula("index", value=self.numbers[formula.value])
        return number(self._index(formula.value).values[0 if formula.op == "first" else -1])

    def _label(self, formula: Formula, index: Index) -> Formula:
        """Returns a formula that must be one of the words of this index."""
        if formula.op in CHOICES:
            return replace(formula, args=(*self._sides(formula), *(self._label(a, index) for a in formula.args[2:])))
        if self._words_of(formula):
            return self._variable(formula)
        if formula.op == "label" and (position := index.position_of(repr(formula.value))) >= 0:
            return number(index.values[position])
        if formula.op == "label":
            raise InputError(f"{quoted(formula.value)} is out of range; {index.extent}")
        if formula.op == "name" and index.position_of(formula.value) >= 0:
            raise InputError(f"in a formula, a label needs single quotes: '{formula.value}'")
        self(formula)
        raise InputError(f"{index.name} has words for labels, so it takes one of them, such as '{index.labels[0]}'")

    def _sides(self, choice: Formula) -> tuple[Formula, ...]:
        a, b = choice.args[:2]
        if not (index := self._words_of(a) or self._words_of(b)):
            return self(a), self(b)
        if choice.op != "if_equal":
            raise InputError(f"{index.name} has words for labels, so it can only be compared by == and !=")
        return self._label(a, index), self._label(b, index)

    def _element(self, formula: Formula) -> Formula:
        name = formula.value
        if name not in self.names:
            raise unknown("name", name, self.names)
        indices = self.names.indices_of(name)
        if len(formula.args) != len(indices):
            raise InputError(
                f"{self.names.declaration(name)} takes {len(indices)} subscript(s), not {len(formula.args)}"
            )
        by_index = zip(formula.args, indices)
        subscripts = [self(a) if index.is_numbered else self._label(a, index) for a, index in by_index]
        for subscript in subscripts:
            if not is_of_indices(_at_time_zero(subscript)):
                read = next(_at_time_zero(subscript).names(), "a sum")
                raise InputError(f"a subscript of {name} can use only indices, numbers and t, and {read!r} is neither")
        return replace(formula, args=tuple(subscripts))

    def _reduction(self, formula: Formula) -> Formula:
        variables = list(self.variables)
        for variable, name in formula.value:
            if name not in self.names.indices:
                raise unknown("index", name, self.names.indices)
            if variable in dict(variables):
                raise InputError(f"{variable} is in use here already. Sum over it by another name, as in j in {name}.")
            variables.append((variable, self.names.indices[name]))
        numbered = tuple((k, name) for k, (_, name) in enumerate(formula.value, len(self.variables)))
        return Formula(formula.op, (_Binder(self.names, variables)(formula.args[0]),), numbered)

    def __call__(self, formula: Formula) -> Formula:
        if formula.op == "element":
            return self._element(formula)
        if formula.op in REDUCTIONS.values():
            return self._reduction(formula)
        if formula.op in CHOICES:
            return replace(formula, args=(*self._sides(formula), *map(self, formula.args[2:])))
        if formula.op == "label":
            raise InputError(f"the label {quoted(formula.value)} can stand only for an index that has it")
        if index := self._words_of(formula):
            raise InputError(f"{index.name} has words for labels, so it is no number. For that, declare it as a count.")
        if formula.op in ("first", "last") or (formula.op == "name" and formula.value in self.numbers):
            return self._variable(formula)
        if formula.op == "name" and formula.value in self.names.indices:
            raise InputError(f"the index {formula.value} is not bound here. Sum over it, or add it to the declaration.")
        if formula.op == "name" and formula.value in self.names.variables:
            raise InputError(f"{formula.value} needs its subscripts, as in {self.names.declaration(formula.value)}")
        return replace(formula, args=tuple(map(self, formula.args)))


def with_numbered_variables(formula: Formula, names: Names, variables: Sequence[Variable]) -> Formula:
    return _Binder(names, variables)(formula)
