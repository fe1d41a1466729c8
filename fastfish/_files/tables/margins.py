"""Tells the data of a table from a row of units above them, and from a row of totals below."""

import re
from collections.abc import Sequence

from ..._errors import quoted, warn
from .dates import is_date
from .table import Table
from .values import is_blank, is_number

# A unit may start with a number, as in 1/year or 1000 t. Otherwise that is a value with a unit or a typing error.
_STARTS_AS_A_VALUE = re.compile(r"(?!1 ?/|'?000|1[ ,.]?000(?![\d.,])\D|10\^|1e\d+ )[-+−<>~=#]?\s*[.,]?\d|#", re.I)

_USUAL_WORD = re.compile(
    r"units?|years?|yrs?|y|yyyy|mm|dd|a|dates?|months?|weeks?|days?|d|h|hours?|per|[kmg]?t|tonnes?|tons?|[km]?g|lbs?|"
    r"[kc]?m|ha|hooks?|tows?|trips?|boats?|vessels?|fish|ind|numbers?|no|n|thousands?|millions?|index|cpue|cv|usd|eur|"
    r"share|fraction|ratio|relative|dimensionless|unitless|none|e",
    re.I,
)

_TOTAL = re.compile(r"(grand |sub)?(totals?|totale?s?|totaal|sum|summe|somme|suma|gesamt(ergebnis)?)\W*", re.I)


def names_a_total(cell: object) -> bool:
    return bool(_TOTAL.fullmatch(str(cell).strip()))


def _are_units(cells: Sequence[str]) -> bool:
    """Returns whether cells that should hold numbers all hold units, or nothing. The unit of a pure number is 1."""
    words = [cell.strip() for cell in cells if not is_blank(cell) and cell.strip() != "1"]
    return bool(words) and not any(is_number(word) or is_date(word) or _STARTS_AS_A_VALUE.match(word) for word in words)


def _are_usual_units(cells: Sequence[str]) -> bool:
    """Returns whether there is no doubt: each is in brackets, or made of words that units often have."""
    plain = (cell for cell in cells if not cell.strip().startswith(("(", "[")))
    parts = (part for cell in plain for part in re.findall(r"[^\W\d_]+", cell))
    return all(_USUAL_WORD.fullmatch(part) for part in parts)


def without_units_row(table: Table, numeric: Sequence[int]) -> Table:
    """Leaves out a first row that has units where these columns should have numbers."""
    row = table.first_row()
    cells = [row[column] for column in numeric]
    if len(table.lines) < 2 or not _are_units(cells):
        return table
    if not _are_usual_units(cells):
        warn(f"{table.source}, line {table.lines[0]}: {quoted(cells)} was taken for a row of units, and left out")
    return table.without_first_row()
