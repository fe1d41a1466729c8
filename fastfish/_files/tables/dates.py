"""Reads dates as decimal years."""

import calendar
import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array

from ..._errors import InputError, quoted, warn

# Given a row and what is wrong with it, the error that names its place.
Problem = Callable[[int, str], InputError]

_YEARS = ("", "a", "y", "yr", "yrs", "year", "years", "annum", "julian_year", "common_year", "calendar year")
_MONTHS = ["january", "february", "march", "april", "may", "june"]
_MONTHS += ["july", "august", "september", "october", "november", "december"]

_CLOCK = r"(?:[ T]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?:Z|UTC|[-+]\d\d:?\d\d)?)?"
_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"(?P<year>\d{{4}})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?){_CLOCK}",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<other>\d\d?)(?P=mark) ?(?P<year>\d{{4}}|\d\d){_CLOCK}",
        r"(?P<year>\d{4})[-/](?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        rf"(?:(?P<day>\d\d?)\.?[- ])?(?P<word>[A-Za-z]{{3,9}})\.?[- ](?P<year>\d{{4}}|\d\d){_CLOCK}",
        rf"(?P<word>[A-Za-z]{{3,9}})\.? (?P<day>\d\d?),? (?P<year>\d{{4}}){_CLOCK}",
    )
]


def _fields(cell: str) -> dict[str, str] | None:
    match = next(filter(None, (form.fullmatch(cell.strip()) for form in _FORMS)), None)
    if not match:
        return None
    fields = {name: text for name, text in match.groupdict().items() if text}
    if "word" in fields:
        months = [k for k, name in enumerate(_MONTHS, 1) if name.startswith(fields["word"].lower())]
        return {**fields, "month": str(months[0])} if months else None
    return fields


def is_date(cell: str) -> bool:
    return _fields(cell) is not None


@dataclass(frozen=True)
class _Date:
    start_of_day: datetime.date
    share_of_day: float
    has_day: bool

    @property
    def by_days(self) -> float:
        year = self.start_of_day.year
        days_before = self.start_of_day.timetuple().tm_yday - 1
        return year + (days_before + self.share_of_day) / (366 if calendar.isleap(year) else 365)

    @property
    def by_months(self) -> float:
        return self.start_of_day.year + (self.start_of_day.month - 1) / 12


def _is_day_first(cells: Sequence[str], rows: list[dict[str, str]], problem: Problem) -> bool:
    """Returns the order of day and month in dates such as 30/06/1995, which the whole column must show."""
    pairs = {k: (int(row["first"]), int(row["other"])) for k, row in enumerate(rows) if "first" in row}
    day_first = [k for k, (first, _) in pairs.items() if first > 12]
    month_first = [k for k, (_, other) in pairs.items() if other > 12]
    if day_first and month_first:
        row = max(day_first[0], month_first[0])
        raise problem(row, f"{quoted(cells[row])}: some dates have the day first, and others the month")
    unclear = [k for k, (first, other) in pairs.items() if first != other]
    if unclear and not day_first and not month_first:
        doubt = f"{quoted(cells[unclear[0]])} is ambiguous, since day and month could be either way round"
        if any(rows[k]["mark"] != "." for k in unclear):
            raise problem(unclear[0], f"{doubt}. Write dates as year-month-day, such as 1995-06-30.")
        warn(str(problem(unclear[0], f"{doubt}. Dates with points were read as day.month.year.")))
    return not month_first


def _date(fields: dict[str, str], is_day_first: bool) -> _Date:
    day, month = fields.get("day"), fields.get("month", "")
    if "first" in fields:
        day, month = (fields["first"], fields["other"]) if is_day_first else (fields["other"], fields["first"])
    hour, minute, second = (float(fields.get(name, 0)) for name in ("hour", "minute", "second"))
    if hour > 24 or minute >= 60 or second >= 61:
        raise ValueError("there is no such time of day")
    start = datetime.date(int(fields["year"]), int(month), int(day or 1))
    return _Date(start, (hour + (minute + second / 60) / 60) / 24, day is not None)


def decimal_years(cells: Sequence[str], time_unit: str, problem: Problem) -> Array:
    """Returns each date as its year plus the share of that year that has passed when it begins.

    Months are twelfths of a year, so that they meet an event of every 1/12. So are dates that only stand for months,
    by all being the first of one.
    """
    rows = []
    for k, cell in enumerate(cells):
        if not (fields := _fields(cell)):
            raise problem(
                k, f"{quoted(cell)} is not a date, as others in its column are" if cell.strip() else "the cell is empty"
            )
        if len(fields["year"]) < 4:
            raise problem(k, f"{quoted(cell)} has no century. Write the year with four digits.")
        rows.append(fields)
    if time_unit.strip().lower() not in _YEARS:
        advice = 'Set time_unit = "year", or give the times as numbers.'
        raise problem(0, f"dates become decimal years, but the model's time_unit is {quoted(time_unit)}. {advice}")
    if all(set(row) == {"year", "month"} and int(row["month"]) == (int(row["year"]) + 1) % 100 for row in rows):
        raise problem(0, f"{quoted(cells[0])} may be a month, or a season over two years. Give the time as a number.")
    is_day_first = _is_day_first(cells, rows, problem)
    dates = []
    for k, fields in enumerate(rows):
        try:
            dates.append(_date(fields, is_day_first))
        except ValueError:
            raise problem(k, f"there is no date {quoted(cells[k])}") from None
    are_firsts = all(date.start_of_day.day == 1 and not date.share_of_day for date in dates)
    are_months = are_firsts and len({date.start_of_day.month for date in dates}) > 1
    return np.array([date.by_months if are_months or not date.has_day else date.by_days for date in dates])
