"""Names the elements of a result's variables, such as N_eq at one age and patch."""

import functools
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, quoted
from .indices import Index, Names, flat_names, split_key
from .spec import Spec

# The variables of a result that have indices, with those.
Indexed = Mapping[str, Sequence[Index]]


@dataclass(frozen=True)
class Element:
    name: str
    whole: str  # its variable
    indices: tuple[Index, ...]
    at: tuple[int, ...]  # its position along each index

    @property
    def labels(self) -> list[str]:
        return [index.labels[k] for index, k in zip(self.indices, self.at)]

    def attributes(self, of_whole: Mapping[str, Any]) -> dict[str, Any]:
        attrs = {**of_whole, "long_name": ", ".join([of_whole.get("long_name", self.whole), *self.labels])}
        attrs |= {"element_of": self.whole, "element_indices": " ".join(index.name for index in self.indices)}
        if "derivative_of" in attrs:
            attrs["derivative_of"] += f"[{', '.join(map(repr, self.labels))}]"
        return attrs


@functools.lru_cache(maxsize=16)
def _saved_names(spec: Spec) -> Names:
    """Returns the names that a result can have, whichever of them it keeps."""
    saved = {name: section for name, section in spec.names.sections.items() if section in ("states", "outputs")}
    variables = {name: indices_of_name for name, indices_of_name in spec.names.variables.items() if name in saved}
    return Names(saved, spec.names.indices, variables)


def element_names(spec: Spec, whole: str, indices: Sequence[Index]) -> list[str]:
    """Returns the name of each element, with the last index running fastest.

    Where N[1] meets a state N_1, it is called N_1_. So too is mean_N[1] called mean_N_1_, as mean_N_1 is taken.
    """
    names = _saved_names(spec)
    alike = [name for name in names.variables if names.indices_of(name) == tuple(indices)]
    if whole in alike:
        return list(names.elements(whole))
    declaration = max((name for name in alike if re.search(rf"(^|_){name}(_|$)", whole)), key=len, default=None)
    found = dict[str, None]()
    for flat in names.elements(declaration) if declaration else flat_names("", indices):
        name = whole + flat.removeprefix(declaration or "")
        while name in found or name in names or names.owner(name):
            name += "_"
        found[name] = None
    return list(found)


def elements(spec: Spec, whole: str, indices: Sequence[Index]) -> list[Element]:
    places = itertools.product(*(range(len(index)) for index in indices))
    return [Element(name, whole, tuple(indices), at) for name, at in zip(element_names(spec, whole, indices), places)]


def find_element(spec: Spec, key: str, variables: Indexed) -> Element | None:
    """Returns the element that a key such as N_eq[15, open] or N_eq_15_open stands for, if it is one."""
    whole, subscripts = split_key(key)
    if not subscripts:
        wholes = (whole for whole in variables if key.startswith(f"{whole}_"))
        return next((e for whole in wholes for e in elements(spec, whole, variables[whole]) if e.name == key), None)
    if whole not in variables:
        return None
    indices = tuple(variables[whole])
    if len(subscripts) != len(indices):
        raise InputError(f"{quoted(key)}: {whole} takes {len(indices)} subscript(s), not {len(subscripts)}")
    at = tuple(index.position_of(subscript) for index, subscript in zip(indices, subscripts))
    for index, subscript in ((index, text) for index, text, k in zip(indices, subscripts, at) if k < 0):
        raise InputError(f"{quoted(key)}: {quoted(subscript)} is out of range; {index.extent}")
    number = int(np.ravel_multi_index(at, [len(index) for index in indices]))
    return Element(element_names(spec, whole, indices)[number], whole, indices, at)
