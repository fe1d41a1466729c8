"""Tells a row of units under a table's header from a row of data."""

import re
from collections.abc import Sequence

from .dates import is_date
from .text import NUMBER

MISSING = ("", "na", "n/a", "nan", "#n/a", "-", ".", "null", "none", "<na>", "nat")

# A unit may start with a number, as in 1/year or 1000 t. Otherwise that is a value with a unit or a typing error.
_STARTS_AS_A_VALUE = re.compile(r"(?!1 ?/|'?000|1[ ,.]?000(?![\d.,])\D|10\^|1e\d+ )[-+−<>~=#]?\s*[.,]?\d|#", re.I)

_USUAL_WORD = re.compile(
    r"units?|years?|yrs?|y|yyyy|mm|dd|a|dates?|months?|weeks?|days?|d|h|hours?|per|[kmg]?t|tonnes?|tons?|[km]?g|lbs?|"
    r"[kc]?m|ha|hooks?|tows?|trips?|boats?|vessels?|fish|ind|numbers?|no|n|thousands?|millions?|index|cpue|cv|usd|eur|"
    r"share|fraction|ratio|relative|dimensionless|unitless|none|e",
    re.I,
)


def is_units_row(cells: Sequence[str]) -> bool:
    """Returns whether cells that should hold numbers all hold units, or nothing. The unit of a pure number is 1."""
    words = [cell.strip() for cell in cells if cell.strip().lower() not in (*MISSING, "1")]
    return bool(words) and not any(NUMBER.fullmatch(w) or is_date(w) or _STARTS_AS_A_VALUE.match(w) for w in words)


def are_usual_units(cells: Sequence[str]) -> bool:
    """Returns whether there is no doubt: each is in brackets, or made of words that units often have."""
    parts = (
        part for cell in cells if not cell.strip().startswith(("(", "[")) for part in re.findall(r"[^\W\d_]+", cell)
    )
    return all(_USUAL_WORD.fullmatch(part) for part in parts)
