"""The indices of a model, such as its ages and patches, and the names that are declared over them."""

import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, finite, quoted, unknown
from .formula import NAME, plain_text

MOST_LABELS = 100_000
MOST_ELEMENTS = 1_000_000

_KEY = re.compile(r"\s*([^\[\]]*?)\s*\[(.*)\]\s*", re.S)
_SUBSCRIPT = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,]*?)\s*(?:,|$)""")
_BINDING = re.compile(rf"({NAME.pattern})\s+in\s+({NAME.pattern})")


@dataclass(frozen=True)
class Index:
    name: str
    labels: tuple[str, ...]  # as they are written
    values: tuple[float, ...]  # what formulas see: the numbers, or a code for each word that all indices share
    is_numbered: bool

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def extent(self) -> str:
        """Its labels in words."""
        if self.is_numbered and len(self) > 2 and (np.diff(self.values) == 1).all():
            return f"{self.name} runs from {self.labels[0]} to {self.labels[-1]}"
        return f"{self.name} has {', '.join(self.labels[:12])}{', ...' if len(self) > 12 else ''}"

    @property
    def coordinate(self) -> Array:
        if not self.is_numbered:
            return np.array(self.labels, object)
        values = np.array(self.values)
        return values.astype(np.int32) if (values % 1 == 0).all() and np.abs(values).max() < 2**31 else values

    @functools.cached_property
    def words(self) -> tuple[str, ...]:
        """The labels as parts of names."""
        words = dict[str, None]()
        for label in self.labels:
            word = re.sub(r"\W+", "_", label.replace("-", "minus") if self.is_numbered else label)[:40]
            while word in words:
                word += "_"
            words[word] = None
        return tuple(words)

    @functools.cached_property
    def _positions_of_words(self) -> dict[str, int]:
        return {plain_text(label): k for k, label in enumerate(self.labels)}

    @functools.cached_property
    def _sorted(self) -> tuple[Array, Array]:
        return (order := np.argsort(self.values)), np.array(self.values)[order]

    def positions(self, values: Array) -> Array:
        """Returns the position of each value, or -1 if it is none of the index's."""
        order, ordered = self._sorted
        found = np.searchsorted(ordered, values - 1e-9).clip(0, len(self) - 1)
        return np.where(np.abs(ordered[found] - values) <= 1e-9, order[found], -1)

    def position_of(self, text: str) -> int:
        """Returns the position of a label as a user writes it, in quotes or not; or -1."""
        text = plain_text(text).strip()
        label = text[1:-1] if len(text) > 1 and text[0] == text[-1] in "'\"" else text
        if not self.is_numbered:
            return self._positions_of_words.get(label, -1)
        try:
            return int(self.positions(np.array(float(label))))
        except ValueError:
            return -1


def _listed(place: str, entry: Any) -> Sequence[Any]:
    if isinstance(entry, list):
        return entry
    if isinstance(entry, Mapping) and entry.keys() == {"from", "to"}:
        first, last = (finite(f"{place}: {key}", entry[key]) for key in ("from", "to"))
    elif isinstance(entry, int | float) and not isinstance(entry, bool):
        first, last = 1.0, finite(place, entry)
    else:
        raise InputError(f"{place} must be {{ from = 1, to = 15 }}, a count, or a list of labels, not {quoted(entry)}")
    if first % 1 or last % 1 or last < first:
        raise InputError(f"{place} must run upwards through whole numbers, not from {first:g} to {last:g}")
    return range(int(first), int(min(last, first + MOST_LABELS)) + 1)


def read_indices(entries: Mapping[str, Any]) -> dict[str, Index]:
    indices = {}
    codes = dict[str, float]()
    for name, entry in entries.items():
        place = f"index {quoted(name)}"
        if not NAME.fullmatch(name) or len(name.encode()) > 100 or name == "t":
            raise InputError(f"{place}: a name has letters, digits and _, no digit first, and cannot be t")
        listed = _listed(place, entry)
        if not 0 < len(listed) <= MOST_LABELS:
            raise InputError(f"{place} needs at least one label, and the limit is {MOST_LABELS:,}")
        if is_numbered := not any(isinstance(label, str) for label in listed):
            values = [finite(f"{place}: each label", label) for label in listed]
            labels = [f"{value:.15g}" for value in values]
        elif all(isinstance(label, str) and label.strip() and label.isprintable() for label in listed):
            labels = [unicodedata.normalize("NFC", label) for label in listed]
            values = [codes.setdefault(plain_text(label), float(len(codes))) for label in labels]
        else:
            raise InputError(f"{place}: its labels must all be numbers, or all be words in quotes")
        if len(set(values)) < len(values):
            twice = next(label for label, value in zip(labels, values) if values.count(value) > 1)
            raise InputError(f"{place} has the label {quoted(twice)} twice")
        indices[name] = Index(name, tuple(labels), tuple(values), is_numbered)
    return indices


def split_key(key: str) -> tuple[str, list[str]]:
    """Returns the name and the subscripts of a key such as "N[age, patch]". A plain name has none."""
    if not (match := _KEY.fullmatch(key)):
        return key, []
    return match[1], _SUBSCRIPT.findall(match[2])[: -1 if match[2].strip() else None]


# What a formula calls an index, and that index.
Variable = tuple[str, Index]


def variable_in(subscript: str, indices: Mapping[str, Index]) -> Variable | None:
    """Returns the variable that a subscript such as "age" or "i in patch" declares, if it is one."""
    variable, index = match.groups() if (match := _BINDING.fullmatch(subscript)) else (subscript, subscript)
    return (variable, indices[index]) if index in indices else None


def declared(place: str, key: str, indices: Mapping[str, Index]) -> tuple[str, tuple[Variable, ...]]:
    """Returns the name that a key declares, and its variables."""
    name, subscripts = split_key(key)
    variables = []
    for subscript in subscripts:
        if not (variable := variable_in(subscript, indices)):
            raise InputError(
                f"{place}: {unknown('index', subscript.split(' in ')[-1], indices)} Declare it in [indices]."
            )
        variables.append(variable)
    if len(dict(variables)) < len(variables):
        raise InputError(f'{place}: to run twice over one index, name each, as in "move[i in patch, j in patch]"')
    if (count := math.prod(len(index) for _, index in variables)) > MOST_ELEMENTS:
        raise InputError(f"{place} has {count:,} elements; the limit is {MOST_ELEMENTS:,}")
    return name, tuple(variables)


def flat_names(name: str, indices: Sequence[Index]) -> Iterator[str]:
    return ("_".join([name, *words]) for words in itertools.product(*(index.words for index in indices)))


@dataclass(frozen=True, eq=False)
class Names:
    """All names that formulas can read, with the section of each. Those with indices have `variables`.

    An element has a name of its own too, such as N_15_open. Elements are numbered with the last index running fastest.
    """

    sections: dict[str, str] = field(default_factory=dict)
    indices: dict[str, Index] = field(default_factory=dict)
    variables: dict[str, tuple[Variable, ...]] = field(default_factory=dict)
    _elements: dict[str, dict[str, int]] = field(default_factory=dict)
    _owners: dict[str, tuple[str, int]] = field(default_factory=dict)

    def __contains__(self, name: object) -> bool:
        return name in self.sections

    def __iter__(self) -> Iterator[str]:
        return iter(self.sections)

    def __len__(self) -> int:
        return len(self.sections)

    def with_more(self, sections: Mapping[str, str], like: Mapping[str, str] | None = None) -> "Names":
        """Returns these names and further ones, each with the indices of any name that it is `like`."""
        variables = {name: self.variables[other] for name, other in (like or {}).items() if other in self.variables}
        return Names({**self.sections, **sections}, self.indices, self.variables | variables)

    def indices_of(self, name: str) -> tuple[Index, ...]:
        return tuple(index for _, index in self.variables.get(name, ()))

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(map(len, self.indices_of(name)))

    def size(self, name: str) -> int:
        return math.prod(self.shape(name))

    def declaration(self, name: str) -> str:
        """Returns the name with its indices, as in N[age, patch]."""
        variables = [v if v == index.name else f"{v} in {index.name}" for v, index in self.variables.get(name, ())]
        return f"{name}[{', '.join(variables)}]" if variables else name

    def labels(self, name: str, element: int) -> list[str]:
        positions = np.unravel_index(element, self.shape(name))
        return [index.labels[k] for index, k in zip(self.indices_of(name), positions)]

    def written(self, name: str, element: int) -> str:
        """Returns an element as a user writes it, as in N[15, open]."""
        return f"{name}[{', '.join(self.labels(name, element))}]" if name in self.variables else name

    def elements(self, name: str) -> Mapping[str, int]:
        """Returns the names of a declaration's elements, with their numbers. One that is taken gets a trailing _."""
        if name not in self.variables:
            return {name: 0}
        if name not in self._elements:
            earlier = itertools.takewhile(lambda other: other != name, self.variables)
            alike = (other for other in earlier if other.startswith(f"{name}_") or name.startswith(f"{other}_"))
            rivals = list(map(self.elements, alike))
            found = dict[str, int]()
            for flat in flat_names(name, self.indices_of(name)):
                while flat in found or flat in self.sections or flat in self.indices or any(flat in r for r in rivals):
                    flat += "_"
                found[flat] = len(found)
            self._elements[name] = found
        return self._elements[name]

    def all_elements(self, names: Sequence[str] | Mapping[str, Any]) -> tuple[str, ...]:
        return tuple(element for name in names for element in self.elements(name))

    def element_name(self, name: str, element: int) -> str:
        return next(itertools.islice(self.elements(name), element, None))

    def owner(self, flat: str) -> tuple[str, int] | None:
        """Returns the declaration and the number of the element with this name, if there is one."""
        if flat not in self._owners:
            for name in self.variables:
                if flat.startswith(f"{name}_") and flat in self.elements(name):
                    self._owners[flat] = name, self.elements(name)[flat]
                    break
        return self._owners.get(flat)

    def canonical(self, key: str) -> str:
        """Returns the name of the element that a key such as F[open] stands for. Any other key stays as it is."""
        name, subscripts = split_key(key)
        if not subscripts or name not in self:
            return key
        indices = self.indices_of(name)
        if len(subscripts) != len(indices):
            raise InputError(
                f"{quoted(key)} does not fit {self.declaration(name)}, which has {len(indices)} subscript(s)"
            )
        positions = [index.position_of(subscript) for index, subscript in zip(indices, subscripts)]
        if min(positions) < 0 and all(
            (v := variable_in(s, self.indices)) and v[1] == i for s, i in zip(subscripts, indices)
        ):
            return name
        for index, subscript, position in zip(indices, subscripts, positions):
            if position < 0:
                raise InputError(f"{quoted(key)}: {quoted(subscript)} is out of range; {index.extent}")
        return self.element_name(name, int(np.ravel_multi_index(positions, self.shape(name))))
