"""Makes the `point` axis from a table: columns that name parameters set them, and the rest are labels."""

import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, folded, nearest, quoted, warn
from .._files.reading import opened
from .._files.tables.cells import Source, read_table
from .._files.tables.frames import columns_of, is_frame, is_missing
from .._files.tables.margins import names_a_total, without_units_row
from .._files.tables.table import Table
from .._files.tables.unused import Unused
from .._files.tables.values import numbers_in, numbers_or_text, values_in
from .._files.tables.workbook import is_workbook
from .._model.indices import split_key
from .._model.parameters import check_bounds, in_bounds
from .._model.spec import Spec
from .._model.starts import Restart, last_name, restarted
from .._model.words import listing
from .._options.table import Options
from .._options.values import number_array
from .grid import Axis


def _without_total(table: Table, assigned: list[int]) -> Table:
    """Leaves out a last row that is called a total, unless its numbers could be a point of their own."""
    last = table.last_row()
    place = f"{table.source}, line {table.lines[-1]}"
    if len(table.lines) < 2 or not (names := list(filter(names_a_total, last))):
        return table
    filled = [k for k in assigned if last[k].strip() and not names_a_total(last[k])]
    # A spreadsheet may round the sum that it shows.
    if len(filled) < len(assigned) or all(np.isclose(c[-1], c[:-1].sum(), 1e-3, 0) for c in numbers_in(table, filled)):
        warn(f"{place}: the row {quoted(names[0].strip())} is a total, so it was left out")
        return table.without_last_row()
    warn(f"{place}: the row {quoted(names[0].strip())} is run as a point. If it is a total, remove it.")
    return table


def _matches(spec: Spec, header: str) -> list[str]:
    name = unicodedata.normalize("NFC", header.strip())
    if spec.is_parameter(name := spec.names.canonical(name) if split_key(name)[0] in spec.names.variables else name):
        return [name]
    if name in spec.states or name in spec.outputs:
        return []
    return [parameter for parameter in spec.parameters if folded(parameter) == folded(name)]


def _assign(spec: Spec, headers: list[str], place: str) -> dict[int, str]:
    assigned: dict[int, str] = {}
    for k, header in enumerate(headers):
        matches = _matches(spec, header)
        if len(matches) > 1:
            raise InputError(f"{place}, column {k + 1}: {quoted(header)} could be {' or '.join(matches)}")
        if matches and matches[0] in assigned.values():
            raise InputError(f"{place}, column {k + 1}: {quoted(header)} sets {matches[0]} a second time")
        assigned.update(zip([k], matches))
    if not assigned:
        guesses = [guess for header in headers[:50] if (guess := nearest(header, spec.parameters))]
        hint = f" Did you mean {guesses[0]!r}?" if guesses else ""
        raise InputError(f"{place}: none of the columns {quoted(headers, 120)} names a parameter.{hint}")
    return assigned


def _label_name(spec: Spec, header: str, taken: Collection[str]) -> str:
    name = re.sub(r"\W+", "_", unicodedata.normalize("NFC", header)).strip("_")[:50] or "label"
    name = name if name[0].isalpha() else f"label_{name}"
    while name in taken or name in spec.parameters or name in ("point", "time", *spec.names.indices):
        name += "_label"
    guess = f"{header}_initial" if header in spec.states else nearest(header, spec.parameters)
    hint = f" Did you mean {guess!r}?" if guess else ""
    if header:
        warn(f"column {quoted(header)} names no parameter, so it is kept as the label {name!r}.{hint}")
    return name


def _from_file(
    spec: Spec, file: str | os.PathLike[str], sheet: str | None
) -> tuple[dict[str, Array], list[tuple[str, Array]]]:
    source = Source(file, sheet if is_workbook(file) else None)
    table = read_table(source, lambda cells: (sum(bool(_matches(spec, cell)) for cell in cells), 0))
    path = table.source
    assigned = _assign(spec, table.headers, f"{path}, line {table.header_line}")
    table = _without_total(without_units_row(table, list(assigned)), list(assigned))
    columns = {name: values_in(table, [k], beside=list(assigned))[0] for k, name in assigned.items()}
    for k, name in assigned.items():
        try:
            check_bounds(spec, name, columns[name])
        except InputError as error:
            raise table.problem(int(np.argmin(in_bounds(spec, name, columns[name]))), k, str(error)) from None
    if (
        len(table.lines) > 3
        and len(columns) > 1
        and all(np.isclose(c[-1], c[:-1].sum(), atol=0) for c in columns.values())
    ):
        warn(f"{path}, line {table.lines[-1]}: this row is the sum of the others. If it is a total, remove it.")
    others = [k for k in range(len(table.headers)) if k not in assigned and not table.is_filler(k)]
    unused = Unused()
    unused.note(table, {*assigned, *others}, {})
    unused.warn()
    return columns, [(table.headers[k], numbers_or_text(table, k)) for k in others]


def _missing_rows(values: Array) -> Array:
    return np.flatnonzero(np.isnan(values) if values.dtype.kind == "f" else list(map(is_missing, values)))


def _labels(values: Array) -> Array:
    return values.astype(float) if values.dtype.kind in "fiu" else np.array([_label(value) for value in values], object)


def _label(value: Any) -> str:
    return "" if is_missing(value) else str(value)


def _from_mapping(spec: Spec, table: Any, what: str = "points") -> tuple[dict[str, Array], list[tuple[str, Array]]]:
    if not is_frame(table):
        raise InputError(
            f"{what} must be a CSV file, a workbook, a DataFrame or a mapping of columns, not {quoted(table)}"
        )
    items = [(header, np.asarray(values)) for header, values in columns_of(table)]
    items = [(header, values) for header, values in items if header or values.dtype.kind not in "iu"]  # row numbers
    assigned = _assign(spec, [header for header, _ in items], what)
    if len({values.shape for _, values in items}) > 1 or items[0][1].ndim != 1:
        raise InputError(f"the columns of {what} must be lists of one length")
    for k, name in assigned.items():
        if items[k][1].dtype.kind in "fO" and len(rows := _missing_rows(items[k][1])):
            raise InputError(f"{what}: {name} has no value in row {rows[0] + 1}; all must be finite")
    columns = {name: number_array(name, items[k][1]) for k, name in assigned.items()}
    for name, values in columns.items():
        check_bounds(spec, name, values)
    others = [item for k, item in enumerate(items) if k not in assigned]
    if any(names_a_total(values[-1]) for _, values in others):
        warn(f"the last row of {what} is called a total, and is run as a point. If it is a total, remove it.")
    return columns, [(header, _labels(values)) for header, values in others]


@dataclass(frozen=True)
class Draws:
    columns: dict[str, Array]
    is_fit: bool = False
    fixed: dict[str, float] = field(default_factory=dict)  # in the fit. Its estimates hold only with these values.
    restart: Restart | None = None  # of a state-space fit. The columns then have its last states too.

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values())))


def _last_states(spec: Spec, fit: Any) -> tuple[Restart, dict[str, Array]]:
    """Returns how runs go on from a state-space fit, and the draws of each element of its last states."""
    saved = {array.attrs["last_of"]: array for array in fit.data_vars.values() if "last_of" in array.attrs}
    time = float(fit.attrs["last_time"])
    if not (states := tuple(name for name in spec.states if name in saved)):
        raise InputError(f"the fit has none of the states of {spec.name}, so runs cannot go on from it")
    if others := [name for name in spec.states if name not in saved]:
        warn(f"the fit has no state {listing(others)}, so that begins at {time:g} with its own start")
    if spec.time_step and abs((steps := (time - spec.t_start) / spec.time_step) - round(steps)) > 1e-6:
        raise InputError(f"the fit ends at {time:g}, which is between two steps of {spec.name}")
    restart = Restart(time, states)
    names = restarted(spec, restart).names
    columns = dict[str, Array]()
    for name in states:
        labels = [[*map(str, fit[dim].values)] for dim in saved[name].dims[1:]]
        if labels != [[*map(str, index.coordinate)] for index in names.indices_of(name)]:
            raise InputError(f"in the fit, {name} has other indices than {names.declaration(name)} has here")
        by_element = saved[name].values.reshape(len(saved[name]), -1).T
        columns.update(zip(names.elements(last_name(spec, name)), map(np.ascontiguousarray, by_element)))
    return restart, columns


def _from_result(spec: Spec, source: Any) -> Draws:
    """Returns the draws in a result.

    Of a fit, only the estimated parameters are taken, since the derived ones follow.
    """
    with opened(source) as result:
        along = {
            str(name): variable.values for name, variable in result.variables.items() if _is_along_draws(variable.dims)
        }
        attrs = result.attrs
        restart, last_states = _last_states(spec, result) if "last_time" in attrs and along else (None, {})
    fixed = {}
    if "estimated" in attrs:
        if not along:
            raise InputError("the fit has no draws. Make it again with --posterior N.")
        along = {name: along[name] for name in attrs["estimated"].split()}
        if strange := [name for name in along if not spec.is_parameter(name)]:
            warn(f"the model has no parameter {listing(strange)}, so those draws are not used")
        names = (name for name in attrs["set_parameters"].split() if spec.is_parameter(name))
        fixed = {name: float(attrs[f"parameter_{name}"]) for name in names}
    if not (along := {name: values for name, values in along.items() if spec.is_parameter(name)}):
        raise InputError("the draws have no parameter of the model along a dimension `draw`")
    return Draws(_from_mapping(spec, along, "draws")[0] | last_states, "estimated" in attrs, fixed, restart)


def _is_along_draws(dims: Sequence[Any]) -> bool:
    return [str(dim).rstrip("_") for dim in dims] == ["draw"]


def check_sheet(options: Options) -> None:
    if options.sheet is not None and not (_is_workbook(options.points) or _is_workbook(options.draws)):
        raise InputError("sheet names a sheet of a workbook of points or draws, but there is no such workbook")


def _is_workbook(place: Any) -> bool:
    return isinstance(place, str | os.PathLike) and is_workbook(place)


def read_draws(spec: Spec, draws: Any, sheet: str | None = None) -> Draws:
    """Returns the columns that name parameters. In a result, those are the variables along the dimension `draw`."""
    is_path = isinstance(draws, str | os.PathLike)
    is_fit = isinstance(draws, dict) and hasattr(draws, "dataset")
    if (is_path and str(draws).lower().endswith(".nc")) or hasattr(draws, "data_vars") or is_fit:
        return _from_result(spec, draws)
    columns, others = _from_file(spec, draws, sheet) if is_path else _from_mapping(spec, draws, "draws")
    for header in (header for header, _ in others if header):
        guess = f"{header}_initial" if header in spec.states else nearest(header, spec.parameters)
        hint = f" Did you mean {guess!r}?" if guess else ""
        warn(f"column {quoted(header)} of the draws names no parameter, so it is not used.{hint}")
    return Draws(columns)


def table_axis(spec: Spec, points: Any, result_names: Collection[str], sheet: str | None = None) -> Axis:
    is_path = isinstance(points, str | os.PathLike)
    columns, others = _from_file(spec, points, sheet) if is_path else _from_mapping(spec, points)
    labels: dict[str, Array] = {}
    for header, values in others:
        labels[_label_name(spec, header, [*result_names, *labels])] = values
    return Axis("point", columns, len(next(iter(columns.values()))), labels)
