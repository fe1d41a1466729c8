"""Observations, laid out so that each lane can read them as its run passes their times."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..compiler.formulas import Formulas
from ..compiler.tables import Tape
from ..times import TYPED_SLACK

# The columns of a group: how many values it has at a time, their mean, and their squared deviations from that.
COLUMNS_IN_A_GROUP = 3


@dataclass(frozen=True)
class ObservedSeries:
    """One series of observations.

    `terms` takes the columns of a group, then the arguments of the error, of which the expected value is first.

    Its results are "nll", and for each argument k a ("unit", k), a ("score", k) and an ("information", k). The score is
    the derivative of nll by the argument times its unit, and the information is Fisher's, on the same scale.
    """

    times: Array  # since the start
    values: Array
    terms: Formulas
    is_pooled: bool  # the values of one time can share a group


@dataclass(frozen=True)
class Group:
    """Some values of one series, and the rows of its error's arguments among those of all series."""

    terms: Formulas
    argument_rows: range


class Data:
    """A table with a row for each time. A gap in a series is a count of 0."""

    def __init__(self, series: Sequence[ObservedSeries]) -> None:
        every = np.unique(np.concatenate([one.times for one in series]))
        self.span = float(every[-1]) or 1.0
        self.times = every[np.append(True, np.diff(every) > TYPED_SLACK * self.span)]
        self.argument_rows: list[range] = []  # by series
        groups, columns = list[Group](), list[Array]()
        for one in series:
            first = self.argument_rows[-1].stop if self.argument_rows else 0
            self.argument_rows.append(range(first, first + one.terms.n_states - COLUMNS_IN_A_GROUP))
            for rows, values in self._split(one):
                groups.append(Group(one.terms, self.argument_rows[-1]))
                columns.append(self._pooled(rows, values))
        self.groups, self.columns = tuple(groups), np.array(columns)  # by group, column and time
        table = np.column_stack([self.times, *np.concatenate(columns)])
        self.tape = Tape(np.vstack([table, np.full(table.shape[1], np.inf)]))

    def rows_of(self, times: Array) -> Array:
        return np.searchsorted(self.times, times, "right") - 1

    def _split(self, series: ObservedSeries) -> Iterator[tuple[Array, Array]]:
        """Yields the rows and the values of each group. Unless they are pooled, a group has one value at a time."""
        rows = self.rows_of(series.times)
        values = series.values
        while len(rows):
            taken = np.arange(len(rows)) if series.is_pooled else np.unique(rows, return_index=True)[1]
            yield rows[taken], values[taken]
            rows, values = np.delete(rows, taken), np.delete(values, taken)

    def _pooled(self, rows: Array, values: Array) -> Array:
        count = np.bincount(rows, minlength=len(self.times))
        mean = np.bincount(rows, values, len(count)) / np.maximum(count, 1)
        return np.array([count, mean, np.bincount(rows, (values - mean[rows]) ** 2, len(count))])
