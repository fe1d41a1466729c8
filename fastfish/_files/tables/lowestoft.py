"""Reads the Lowestoft files in which ICES keeps its data, as long tables with a row for each year and age.

A yearly file has a title, two codes, its years, its ages, the form of its rows, and the rows. A tuning file has a title
and a count. Each survey in it has a name, its years, its season, its ages, and for each year its effort and catches.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass

from ..._errors import InputError, folded, quoted, unknown
from ..text import read_text
from .cells import Row, Source, table_of_rows
from .frames import is_frame
from .layout import Wanted
from .table import Table

_BYTES_SEARCHED = 4000
_GAP = r"[ \t,]"
_YEARS = rf"{_GAP}*[12]\d\d\d{_GAP}+[12]\d\d\d(?!\S*\d)"
_END = r"[^\n]*\n(?:[ \t,]*\n)*"
_YEARLY = re.compile(rf"{_END}{_GAP}*\d\d?{_GAP}+\d\d?(?!{_GAP}*[\d.]){_END}{_YEARS}")
_TUNING = re.compile(rf"{_END}{_GAP}*[1-9]\d\d(?!{_GAP}*[\d.]){_END}{_GAP}*[^\s,]{_END}{_YEARS}")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?|NA")

# By the form of a yearly file: whether it has a row for each year, and whether a value for each age.
_FORMS = {1: (True, True), 2: (False, True), 3: (False, False), 5: (True, False)}
_MOST_AGES = 1000

# The count of a tuning file is this much more than its surveys, if it is less than twice this.
_COUNT_BASE = 100


@dataclass(frozen=True)
class _Cell:
    line: int
    year: int
    age: int
    value: str


class _Lines:
    def __init__(self, path: str) -> None:
        self._path = path
        title, *rest = enumerate(read_text(path).split("\n"), 1)
        self._left = [(number, line) for number, line in rest if line.strip(" \t,\x1a")][::-1]
        self.number = title[0]

    def __bool__(self) -> bool:
        return bool(self._left)

    def problem(self, text: str) -> InputError:
        return InputError(f"{self._path}, line {self.number}: {text}")

    def text(self, what: str) -> str:
        if not self._left:
            raise self.problem(f"the file ends here, before {what}. It may have been cut short.")
        self.number, line = self._left.pop()
        return line.strip(" \t,")

    def numbers(self, what: str, count: int) -> list[str]:
        """Returns those of the next line. Words may follow them, as a comment."""
        words = re.split(f"{_GAP}+", text := self.text(what))
        found = next((k for k, word in enumerate(words) if not _NUMBER.fullmatch(word)), len(words))
        if found != count:
            raise self.problem(f"{what} should have {count} number(s), but this line has {found}: {quoted(text)}")
        return [re.sub("[dD]", "e", word) for word in words[:count]]

    def span(self, what: str) -> range:
        first, last = self.numbers(f"the first and the last {what}", 2)
        if not (first.isdigit() and last.isdigit() and 0 <= int(last) - int(first) < _MOST_AGES):
            raise self.problem(f"the {what}s must run upwards through whole numbers, not from {first} to {last}")
        return range(int(first), int(last) + 1)

    def refuse_further_row(self, years: range) -> None:
        if self._left and all(map(_NUMBER.fullmatch, re.split(f"{_GAP}+", self._left[-1][1].strip(" \t,")))):
            self.text("")
            raise self.problem(f"there are more rows than the years {years[0]} to {years[-1]} call for")


def _value(catch: str, effort: str = "") -> str:
    """Returns the catch for each unit of effort. These files mark what is missing by a negative number."""
    if "NA" in (catch, effort) or float(catch) < 0 or (effort and float(effort) <= 0):
        return ""
    return repr(float(catch) / float(effort or 1))


def _yearly(lines: _Lines) -> tuple[list[_Cell], bool, bool]:
    """Returns the cells, and whether they differ by year and by age."""
    lines.text("its codes")
    years, ages = lines.span("year"), lines.span("age")
    (form,) = lines.numbers("the form of the rows", 1)
    if not form.isdigit() or int(form) not in _FORMS:
        raise lines.problem(f"the form of the rows is {form}, and must be one of {', '.join(map(str, _FORMS))}")
    is_by_year, is_by_age = _FORMS[int(form)]
    cells, values = list[_Cell](), list[str]()
    for year in years:
        if is_by_year or not values:
            values = lines.numbers(f"the row of {year}", len(ages)) if is_by_age else lines.numbers(f"{year}", 1)
        cells += [_Cell(lines.number, year, age, _value(values[k * is_by_age])) for k, age in enumerate(ages)]
    lines.refuse_further_row(years)
    return cells, is_by_year, is_by_age and len(ages) > 1


def _surveys(lines: _Lines) -> Iterator[tuple[str, list[_Cell]]]:
    declared = int(lines.numbers("the count of surveys", 1)[0]) - _COUNT_BASE
    count = 0
    while lines or count < declared < _COUNT_BASE:
        name = lines.text(f"survey {count + 1} of the {declared} that its second line counts")
        years = lines.span("year")
        lines.text(f"the season of {name}")
        ages, cells = lines.span("age"), list[_Cell]()
        for year in years:
            effort, *catches = lines.numbers(f"the row of {year} in {name}, with its effort,", 1 + len(ages))
            cells += [_Cell(lines.number, year, age, _value(catch, effort)) for age, catch in zip(ages, catches)]
        lines.refuse_further_row(years)
        count += 1
        yield name, cells


def _survey(source: Source, wanted: Wanted) -> tuple[str, list[_Cell]]:
    surveys = list(_surveys(_Lines(path := os.fspath(source.place))))
    name = source.sheet or wanted.quantity
    found = [survey for survey in surveys if folded(survey[0]) == folded(name)]
    if len(found) > 1:
        raise InputError(f"{path} has {len(found)} surveys called {quoted(name)}; rename one")
    if not found and (len(surveys) > 1 or source.sheet or wanted.is_quantity_given):
        choices = [name for name, _ in surveys]
        raise InputError(f'{path}: {unknown("survey", name, choices)} Name one, as in column = "{choices[0]}".')
    return (found or surveys)[0]


def _axes(wanted: Wanted) -> dict[str, str]:
    """Returns the header that the entry has for "year" and for "age", of those that it has."""
    axes = {} if wanted.time is None else {"year": wanted.time}
    for index in wanted.indices:
        is_of_years = "year" not in axes and all(re.fullmatch(r"[12]\d\d\d", label) for label in index.labels)
        axes.setdefault("year" if is_of_years else "age", index.headers[0])
    return axes


def _head(path: str) -> str:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            return re.sub(r"\r\n?", "\n", file.read(_BYTES_SEARCHED).replace(b"\0", b"").decode("latin-1"))
    except OSError:  # the usual reader tells why
        return ""


def read_lowestoft(source: Source, wanted: Wanted) -> Table | None:
    """Returns the table, or None if the source is no such file."""
    if is_frame(source.place):
        return None
    name = path = os.fspath(source.place)
    if _TUNING.match(head := _head(path)):
        survey, cells = _survey(source, wanted)
        name, differs = f"{path}, survey {survey}", {"year": True, "age": cells[0].age != cells[-1].age}
    elif _YEARLY.match(head):
        cells, is_by_year, is_by_age = _yearly(_Lines(path))
        differs = {"year": is_by_year, "age": is_by_age}
    else:
        return None
    axes = _axes(wanted)
    if len(axes) < len(wanted.indices) + (wanted.time is not None):
        raise InputError(f"{name} is a Lowestoft file, which has only years and ages")
    for axis in (axis for axis in differs if differs[axis] and axis not in axes):
        raise InputError(f"{name} has values by {axis}, so {quoted(wanted.quantity)} needs an index for those")
    by_labels = {tuple(str(getattr(cell, axis)) for axis in axes): cell for cell in cells}
    rows: list[Row] = [(cell.line, [*labels, cell.value]) for labels, cell in by_labels.items()]
    return table_of_rows(name, (os.path.realpath(path), name), [(1, [*axes.values(), wanted.quantity]), *rows])
