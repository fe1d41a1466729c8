"""Matches the cells of a table to the labels of an index."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array

from ..._errors import folded

# R puts an X before a header that is a number, people write "age 3", and a plus group is "10+".
_NUMBERED = re.compile(r"(?:([^\W\d]+)[ ._]?)?(-?[0-9]+(?:[.,][0-9]+)?(?:[eE][-+][0-9]+)?) ?[+.]?")


@dataclass(frozen=True)
class Match:
    positions: Array  # by cell: that of its label in the index, or -1
    guessed_prefix: str = ""  # a word before each number that is not known to mean this index

    @property
    def n_labels(self) -> int:
        return len(np.unique(self.positions[self.positions >= 0]))


@dataclass(frozen=True)
class Labels:
    """One index of a declaration. Its column may have any of the `headers`, of which the first is the usual one."""

    headers: tuple[str, ...]
    labels: tuple[str, ...]
    is_numbered: bool
    quantity: str  # the name of the values, which may stand before a number too
    other_headers: tuple[str, ...]  # of the declaration's other indices

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def name(self) -> str:
        return self.headers[0]

    @functools.cached_property
    def _positions(self) -> dict[str | float, int]:
        if self.is_numbered:
            return {float(label): k for k, label in enumerate(self.labels)}
        loose: dict[str | float, int] = {folded(label): k for k, label in enumerate(self.labels)}
        return loose | {label.replace("−", "-"): k for k, label in enumerate(self.labels)}

    def _prefix_and_position(self, cell: str) -> tuple[str, int]:
        text = cell.strip().replace("−", "-")
        if not self.is_numbered:
            return "", self._positions.get(text, self._positions.get(folded(text), -1))
        if not (match := _NUMBERED.fullmatch(text)):
            return "", -1
        prefix = folded(match[1] or "").rstrip("_")
        position = self._positions.get(float(match[2].replace(",", ".")), -1)
        if prefix in map(folded, self.headers):
            return "", position
        if prefix in map(folded, self.other_headers):
            return "", -1
        return "" if prefix == "x" else prefix, position

    def match(self, cells: Sequence[str]) -> Match:
        """Numbers count only if they have the same word before them: n1 and cv2 are not two ages."""
        read = {cell: self._prefix_and_position(cell) for cell in dict.fromkeys(cells)}
        by_prefix = dict[str, set[int]]()
        for prefix, position in read.values():
            by_prefix.setdefault(prefix, set()).update([position] if position >= 0 else [])
        most = max(map(len, by_prefix.values()), default=0)
        fullest = [prefix for prefix, positions in by_prefix.items() if len(positions) == most]
        known = [prefix for prefix in (folded(self.quantity), "") if prefix in fullest]
        # Whole sets under two unknown words, as cv1 and se1 begin, are both kept, and refused as labels that repeat.
        chosen = known[:1] or (fullest if most == len(self) else fullest[:1])
        positions = np.array([read[cell][1] if read[cell][0] in chosen else -1 for cell in cells], np.int64)
        return Match(positions, "" if known or not most else chosen[0])

    def is_named_in(self, cell: str) -> bool:
        """Returns whether the cell says itself which index it is a label of, as "age 3" does."""
        match = _NUMBERED.fullmatch(cell.strip())
        return bool(match and folded(match[1] or "").rstrip("_") in map(folded, self.headers))


def time_in_header(cell: str) -> str:
    """Returns a header without the X that R puts before a number."""
    return re.sub(r"^X(?=\d)", "", cell.strip())
