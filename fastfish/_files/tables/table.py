"""A table as cells of text under a header."""

import itertools
import re
from array import array
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from ..._errors import InputError, folded, quoted, unknown

# Cells are kept joined by this, a block at a time: a million rows of separate strings would fill memory.
JOINT = "\x00"

# What pandas and R call a column that had no header when they read it.
_NO_NAME = re.compile(r"|Unnamed: \d+|\.\.\.\d+")


@dataclass
class Table:
    source: str  # in words
    identity: Hashable  # the same for all entries of a model that name this table
    headers: list[str]
    header_line: int
    lines: array  # type: ignore[type-arg]
    blocks: list[list[str]]  # by column
    has_semicolons: bool = False
    has_index: bool = False  # the first column is the unnamed index of a DataFrame, and does not just count its rows
    merged: set[tuple[int, int]] = field(default_factory=set)  # lines and columns of cells that share one value
    skipped: dict[int, str] = field(default_factory=dict)  # lines that look like rows and are none, with the reason

    def cells(self, column: int) -> Iterator[str]:
        return itertools.chain.from_iterable(block.split(JOINT) for block in self.blocks[column])

    def first_row(self) -> list[str]:
        return [blocks[0].partition(JOINT)[0] for blocks in self.blocks]

    def last_row(self) -> list[str]:
        return [blocks[-1].rpartition(JOINT)[2] for blocks in self.blocks]

    def without_first_row(self) -> "Table":
        def shortened(blocks: list[str]) -> list[str]:
            _, joint, rest = blocks[0].partition(JOINT)
            return [rest, *blocks[1:]] if joint else blocks[1:]

        return replace(self, lines=self.lines[1:], blocks=list(map(shortened, self.blocks)))

    def without_last_row(self) -> "Table":
        def shortened(blocks: list[str]) -> list[str]:
            rest, joint, _ = blocks[-1].rpartition(JOINT)
            return [*blocks[:-1], rest] if joint else blocks[:-1]

        return replace(self, lines=self.lines[:-1], blocks=list(map(shortened, self.blocks)))

    def rows(self, chosen: Sequence[int]) -> "Table":
        columns = (list(self.cells(column)) for column in range(len(self.headers)))
        blocks = [[JOINT.join(cells[row] for row in chosen)] for cells in columns]
        return replace(self, lines=array("q", (self.lines[row] for row in chosen)), blocks=blocks)

    def header_as_row(self, read: Callable[[str], str]) -> "Table":
        return replace(self, lines=array("q", [self.header_line]), blocks=[[read(header)] for header in self.headers])

    def columns_called(self, name: str) -> list[int]:
        """Returns those with exactly this name; or if there are none, with this name in another case."""
        exact = [k for k, header in enumerate(self.headers) if header == name]
        return exact or [k for k, header in enumerate(self.headers) if folded(header) == folded(name)]

    def column(self, name: str) -> int:
        found = self.columns_called(name)
        if len(found) > 1:
            raise self.header_problem(f"columns {found[0] + 1} and {found[1] + 1} are both called {quoted(name)}")
        if not found:
            raise self.header_problem(str(unknown("column", name, filter(None, self.headers))))
        return found[0]

    def is_unnamed(self, column: int) -> bool:
        return bool(_NO_NAME.fullmatch(self.headers[column]))

    def is_empty(self, column: int) -> bool:
        return not any(block.replace(JOINT, "").strip() for block in self.blocks[column])

    def may_number_rows(self, column: int) -> bool:
        """Returns whether a column is like the row numbers of pandas or R, which stay when rows are picked."""
        is_leading = all(map(self.is_unnamed, range(column + 1)))
        return is_leading and not any(re.search(r"[^\s0-9\x00]", block) for block in self.blocks[column])

    def is_filler(self, column: int) -> bool:
        return self.may_number_rows(column) or (self.is_unnamed(column) and self.is_empty(column))

    def column_words(self, column: int) -> str:
        return quoted(self.headers[column]) if self.headers[column] else f"{column + 1} (unnamed)"

    def problem(self, row: int, column: int, text: str) -> InputError:
        name = f" ({self.headers[column]})" if self.headers[column] else ""
        return InputError(f"{self.source}, line {self.lines[row]}, column {column + 1}{name}: {text}")

    def header_problem(self, text: str) -> InputError:
        return InputError(f"{self.source}, line {self.header_line}: {text}")
