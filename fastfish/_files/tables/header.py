"""Finds the header among the first lines of a table, and with it the delimiter."""

from collections.abc import Callable, Mapping, Sequence

from .dates import is_date
from .values import is_number

# Of the cells of a line, how many are names that the reader looks for, and how many are its labels.
CountKnown = Callable[[Sequence[str]], tuple[int, int]]

# The next so many lines show how wide a table is.
_LINES_FOR_WIDTH = 5


def is_data(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _may_be_prose(k: int, n_known: int, splits: Mapping[str, Sequence[Sequence[str]]]) -> bool:
    """Returns whether the spaces of a line may only part the words of a title, or of one cell."""
    words = splits[" "][k]
    width = max(map(len, splits[" "][k + 1 : k + 1 + _LINES_FOR_WIDTH]), default=0)
    has_delimiter = any(len(lines[k]) > 1 for delimiter, lines in splits.items() if delimiter != " ")
    is_mostly_unknown = 2 * (n_known + sum(map(is_data, words))) < len(words)
    return has_delimiter or (is_mostly_unknown and abs(len(words) - width) > 1)


def _follows_a_header(k: int, lines: Sequence[Sequence[str]]) -> bool:
    """Returns whether the line above has a word over each of this one's cells, though they may be misspelt."""
    return k > 0 and len(lines[k - 1]) == len(lines[k]) and all(cell and not is_data(cell) for cell in lines[k - 1])


def find_header(splits: Mapping[str, Sequence[Sequence[str]]], count_known: CountKnown) -> tuple[int, str]:
    """Returns the line and the delimiter that give the most known cells, above the first line of numbers.

    `splits` has the cells of the same lines for each delimiter. Of equal lines the later wins, as it does over a title.
    """
    found: list[tuple[int, int, int, str]] = []
    split_lines: list[tuple[int, str]] = []
    for k in range(len(next(iter(splits.values())))):
        has_one_above = bool(found)
        for rank, (delimiter, lines) in enumerate(splits.items()):
            n_names, n_labels = count_known(lines[k])
            # A row of data may hold the same numbers as the labels.
            if not n_names and any(map(is_data, lines[k])) and (has_one_above or _follows_a_header(k, lines)):
                n_labels = 0
            if delimiter == " " and _may_be_prose(k, n_names + n_labels, splits):
                continue
            if n_names + n_labels:
                found.append((n_names + n_labels, k, -rank, delimiter))
            elif len(lines[k]) > 1:
                split_lines.append((k, delimiter))
        is_numbers = any(any(lines[k]) and all(map(is_data, filter(None, lines[k]))) for lines in splits.values())
        if has_one_above and is_numbers:
            break
    if found:
        _, k, _, delimiter = max(found)
        return k, delimiter
    return split_lines[0] if split_lines else (0, next(iter(splits)))
