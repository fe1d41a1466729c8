"""Makes the `point` axis from a table: columns that name parameters set them, and the rest are labels."""

import os
import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError, folded, nearest, quoted, warn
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


def did_you_mean(spec: Spec, header: str) -> str:
    guess = f"{header}_initial" if header in spec.states else nearest(header, spec.parameters)
    return f" Did you mean {guess!r}?" if guess else ""


def _label_name(spec: Spec, header: str, taken: Collection[str]) -> str:
    name = re.sub(r"\W+", "_", unicodedata.normalize("NFC", header)).strip("_")[:50] or "label"
    name = name if name[0].isalpha() else f"label_{name}"
    while name in taken or name in spec.parameters or name in ("point", "time", *spec.names.indices):
        name += "_label"
    if header:
        hint = did_you_mean(spec, header)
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
    sums_up = (np.isclose(column[-1], column[:-1].sum(), atol=0) for column in columns.values())
    if len(table.lines) > 3 and len(columns) > 1 and all(sums_up):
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


def _from_mapping(spec: Spec, table: Any, what: str) -> tuple[dict[str, Array], list[tuple[str, Array]]]:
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


def columns_of_table(
    spec: Spec, table: Any, what: str, sheet: str | None = None
) -> tuple[dict[str, Array], list[tuple[str, Array]]]:
    """Returns the values of each parameter that a table sets, and its other columns with their headers."""
    return _from_file(spec, table, sheet) if isinstance(table, str | os.PathLike) else _from_mapping(spec, table, what)


def check_sheet(options: Options) -> None:
    if options.sheet is not None and not (_is_workbook(options.points) or _is_workbook(options.draws)):
        raise InputError("sheet names a sheet of a workbook of points or draws, but there is no such workbook")


def _is_workbook(place: Any) -> bool:
    return isinstance(place, str | os.PathLike) and is_workbook(place)


def table_axis(spec: Spec, points: Any, result_names: Collection[str], sheet: str | None = None) -> Axis:
    columns, others = columns_of_table(spec, points, "points", sheet)
    labels: dict[str, Array] = {}
    for header, values in others:
        labels[_label_name(spec, header, [*result_names, *labels])] = values
    return Axis("point", columns, len(next(iter(columns.values()))), labels)
