"""Names the columns and rows that a model does not use. Several of its entries may share one table."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from ..._errors import first_few, warn
from .table import Table


@dataclass
class _Parts:
    source: str
    columns: dict[int, str]  # each in words
    rows: dict[int, str]  # by line: why it was left out
    telling: set[int]  # the columns in which rows differ that are pooled as repeats


class Unused:
    def __init__(self) -> None:
        self._tables: dict[Hashable, _Parts] = {}

    def note(self, table: Table, used: set[int], left_out: Mapping[int, str], telling: set[int] | None = None) -> None:
        """Notes the columns that one entry has used, and the lines that it has left out."""
        unused = [k for k in range(len(table.headers)) if k not in used and not table.is_filler(k)]
        columns = {k: table.column_words(k) for k in unused if not table.is_empty(k)}
        rows = {line: reason for line, reason in {**table.skipped, **left_out}.items() if reason}
        parts = self._tables.setdefault((table.identity, table.header_line), _Parts(table.source, columns, rows, set()))
        parts.columns = {k: words for k, words in parts.columns.items() if k in columns}
        parts.rows = {line: reason for line, reason in parts.rows.items() if line in rows}
        parts.telling |= telling or set()

    def warn(self) -> None:
        for parts in self._tables.values():
            if telling := [parts.columns[k] for k in sorted(parts.telling & parts.columns.keys())]:
                warn(
                    f"{parts.source}: rows that differ in column {first_few(telling)} are pooled as repeats of one "
                    "observation, since that column is not used. If they are several series, make it an index, or "
                    "give each its own column."
                )
            if others := [words for k, words in parts.columns.items() if k not in parts.telling]:
                verb = "is" if len(others) == 1 else "are"
                warn(f"{parts.source}: column{'s' * (len(others) > 1)} {first_few(others)} {verb} not used")
            if lines := sorted(parts.rows):
                more = f". So too: line {first_few(list(map(str, lines[1:])))}" if len(lines) > 1 else ""
                warn(f"{parts.source}, line {lines[0]}: {parts.rows[lines[0]]}, so it is left out{more}")
