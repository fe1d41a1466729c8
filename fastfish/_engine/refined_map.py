"""A sweep with `refine`: the points that were run, and the map that is filled in from them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.integrate import Status

from .._files import journal
from .._files.netcdf import decode_chunk
from .analyses.base import Tally
from .borders import first_spacing, labels_by_refining
from .grid import Axis, Grid
from .plan import Plan

# It returns the record of each chunk of a plan, in order.
RecordsOf = Callable[[Plan], Sequence[bytes]]


class RefinedMap:
    """Making one runs the sweep. The results of all points that were run are kept as rows, in the order of running."""

    def __init__(self, plan: Plan, records_of: RecordsOf) -> None:
        self._plan, self._records_of = plan, records_of
        *self._variables, self._computed = plan.variables
        self._parts: dict[str, list[Array]] = {variable.name: [] for variable in self._variables}
        self._first_rows = dict[tuple[int, ...], int]()  # by the categories that a point has
        self._row = np.full(plan.grid.shape, -1, np.int32)
        self.tally_of_runs = Tally()
        # A point's label is the first row that has its categories.
        self._labels = labels_by_refining(plan.grid.shape, list(map(first_spacing, plan.grid.axes)), self._run)
        self._rows = {v.name: np.concatenate(self._parts.pop(v.name), len(plan.leading(v))) for v in self._variables}

    def _run(self, indices: tuple[Array, ...]) -> Array:
        plan, first, count = self._plan, self.tally_of_runs["points"], len(indices[0])
        columns = {name: values for name, values in plan.grid.columns(indices).items() if name not in plan.grid.fixed}
        table = Grid((Axis("point", {name: np.asarray(c) for name, c in columns.items()}, count),), plan.grid.fixed)
        some = replace(plan, grid=table, variables=tuple(self._variables)).with_route(plan.request.settings.route)
        records = self._records_of(some)
        for record in records:
            self.tally_of_runs.update(journal.tally_in(record))
        for variable, *chunks in zip(self._variables, *(list(journal.unpack(record))[1:] for record in records)):
            shape, axis = some.shape(variable, some.chunks.shape), len(some.leading(variable))
            padded = np.concatenate([decode_chunk(chunk, variable.dtype, shape) for chunk in chunks], axis)
            self._parts[variable.name].append(padded.take(np.arange(count), axis))
        self._row[indices] = first + np.arange(count)
        return self._labels_of([self._parts[v.name][-1] for v in self._variables if v.is_category], first)

    def _labels_of(self, categories: list[Array], first_row: int) -> Array:
        kind = np.zeros(len(categories[0]), int)
        for codes in categories:
            _, examples, kind = np.unique(kind * 2**32 + codes, return_index=True, return_inverse=True)
        keys = zip(*(codes[examples].tolist() for codes in categories))
        rows = [self._first_rows.setdefault(key, first_row + int(k)) for key, k in zip(keys, examples)]
        return np.array(rows, np.int32)[kind]

    def arrays(self, region: tuple[slice, ...]) -> dict[str, Array]:
        """Returns the variables on a part of the grid. Where a point was not run, its numbers are missing."""
        row, found = self._row[region], {}
        for variable in self._variables:
            axis, rows = len(self._plan.leading(variable)), self._rows[variable.name]
            found[variable.name] = rows.take(self._labels[region] if variable.is_category else row, axis)
            if not variable.is_category:
                is_filled = np.expand_dims(row < 0, tuple(range(row.ndim, found[variable.name].ndim - axis)))
                np.copyto(found[variable.name], np.nan, where=is_filled)
        return {**found, self._computed.name: (row >= 0).astype(self._computed.dtype)}

    def tally(self) -> Tally:
        """Returns what is known of the whole grid: the counts of the categories that are kept."""
        of_runs, size = self.tally_of_runs, self._plan.grid.size
        labels, counts = np.unique(self._labels, return_counts=True)
        tally = Tally({key: count for key, count in of_runs.items() if key.startswith("runs")})
        for variable in (variable for variable in self._variables if variable.is_category):
            for code, count in zip(self._rows[variable.name][labels], counts.tolist()):
                if (key := f"{variable.name.rstrip('_')} {code}") in of_runs:
                    tally[key] += count
        if "runs" in tally:  # replicates have no status to fill in
            tally[f"status {Status.OK:d}"] = size - of_runs["points"] + of_runs[f"status {Status.OK:d}"]
        return tally + Tally(points=size, computed=of_runs["points"])
