"""Elements whose subscript reads the time, as in F[t] and R[t + 1]."""

from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Mask

from ..._errors import InputError
from ..formula import Formula, number
from ..indices import Index
from ..scope import Scope

# A time within this share of a label's length is in that label.
_SLACK = 1e-7


def position_formula(place: str, subscript: Formula, index: Index) -> Formula:
    """Returns the position of the label that a subscript lies in. Each label lasts until the next."""
    spacings = np.diff(index.values) if len(index) > 1 else np.ones(1)
    if not (spacings[0] > 0 and np.allclose(spacings, spacings[0])):
        raise InputError(f"{place}: a subscript with t needs labels that rise in even steps, but {index.extent}")
    since = Formula("sum", (subscript, number(index.values[0] - _SLACK * spacings[0])), "+-")
    return Formula("floor", (Formula("product", (since, number(float(spacings[0]))), "*/"),))


@dataclass(frozen=True, eq=False)
class YearlyElement:
    """Outside its labels, it is the nearest element plus the `missing` row, which holds NaN."""

    name: str
    index: Index
    position: Formula
    scope: Scope
    missing: int
    rows: Array  # of its values, and of what chooses them

    def _positions(self, times: Array) -> Array:
        values = {variable: column[:, None] for variable, column in self.scope.values.items()}
        return np.atleast_2d(self.position.evaluate(values | dict.fromkeys(self.position.names(), times)))

    def is_outside(self, times: Array) -> Mask:
        """Returns, by time, whether any entry of the scope has no label then."""
        positions = self._positions(times)
        return ((positions < 0) | (positions >= len(self.index))).any(axis=0)

    def has_labels_from(self, time: Array) -> bool:
        """Returns whether any entry has yet to pass the last label."""
        return bool((self._positions(time) < len(self.index)).any())
