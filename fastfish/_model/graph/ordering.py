"""Puts statements in an order in which each comes after all that it reads."""

import graphlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fastfish_kernels import Array

from ..._errors import InputError
from ..indices import Names
from .statements import Circle, Search, Statement

# Searches that depend on each other are made in turn, so their number is limited.
_MOST_SEARCHES = 64

Part = Statement | Search


def _groups(parts: Sequence[Part], n_rows: int) -> Iterator[tuple[list[Part], bool]]:
    """Yields groups of parts in order, each with whether it reads itself. No smaller groups could be put in order."""
    writer = np.full(n_rows, -1)
    for k, part in enumerate(parts):
        writer[part.targets] = k
    reads = {k: set(np.unique(writer[part.operands]).tolist()) - {-1} for k, part in enumerate(parts)}
    members = {k: [k] for k in reads}
    while True:
        try:
            predecessors = {k: sorted(read - {k}) for k, read in reads.items()}
            order = list(graphlib.TopologicalSorter(predecessors).static_order())
            break
        except graphlib.CycleError as error:
            first, *others = dict.fromkeys(error.args[1])
            for other in others:
                members[first] += members.pop(other)
                reads[first] |= reads.pop(other)
            reads = {
                k: read if read.isdisjoint(others) else read.difference(others) | {first} for k, read in reads.items()
            }
    for k in order:
        yield [parts[member] for member in sorted(members[k])], k in reads[k]


def _circle_error(left: Sequence[Statement], is_known: Array, name_of: Callable[[int], str]) -> InputError:
    path = [int(left[0].targets[0])]
    while path[-1] not in path[:-1]:
        read = np.concatenate([one.operands[:, one.targets == path[-1]].ravel() for one in left])
        path.append(int(read[~is_known[read]][0]))
    circle = [name for row in path[path.index(path[-1]) : -1] if (name := name_of(row))]
    return InputError(f"circular definition: {' -> '.join([*circle, circle[0]][:20])}")


def _in_waves(group: Sequence[Statement], n_rows: int, name_of: Callable[[int], str]) -> Iterator[Statement]:
    """Yields the elements of statements that read each other, as they become ready."""
    is_known = np.ones(n_rows, bool)
    for statement in group:
        is_known[statement.targets] = False
    left = list(group)
    while left:
        waiting = []
        for statement in left:
            if (is_ready := statement.reads_only(is_known)).any():
                yield statement.take(is_ready)
                is_known[statement.targets[is_ready]] = True
            if not is_ready.all():
                waiting.append(statement.take(~is_ready) if is_ready.any() else statement)
        if waiting == left:
            raise _circle_error(left, is_known, name_of)
        left = waiting


def _is_diagonal(search: Search, body: Sequence[Statement], n_rows: int) -> bool:
    """Returns whether no residual depends on another of the search's targets than its own."""
    places = np.arange(len(search.targets))
    lowest, highest = np.full(n_rows, len(places)), np.full(n_rows, -1)
    lowest[search.targets] = highest[search.targets] = places
    for statement in body:
        np.minimum.at(lowest, statement.targets, lowest[statement.operands].min(axis=0, initial=len(places)))
        np.maximum.at(highest, statement.targets, highest[statement.operands].max(axis=0, initial=-1))
    return bool(((lowest[search.residuals] >= places) & (highest[search.residuals] <= places)).all())


def _split(search: Search, body: Sequence[Statement], n_rows: int, names: Names) -> list[Search]:
    """Returns the search whole, or by one of its indices, or by element: in as few parts as are each diagonal."""
    elements = np.arange(len(search.targets)).reshape(names.shape(search.name))
    ways = [np.moveaxis(elements, axis, 0).reshape(length, -1) for axis, length in enumerate(elements.shape)]
    for way in sorted([elements.reshape(1, -1), *ways, elements.reshape(-1, 1)], key=len):
        if len(way) <= _MOST_SEARCHES and all(_is_diagonal(search.take(part), body, n_rows) for part in way):
            return [search.take(part) for part in way]
    raise InputError(
        f"the equations of {names.declaration(search.name)} depend on each other's roots; "
        f"the limit is {_MOST_SEARCHES} such unknowns, and it has {elements.size:,}"
    )


def in_order(
    parts: Sequence[Part], n_rows: int, names: Names, name_of: Callable[[int], str]
) -> list[Statement | Circle]:
    """Returns the parts in order. `name_of` gives the element that a row holds, or "" if it has no name."""
    ordered: list[Statement | Circle] = []
    for group, reads_itself in _groups(parts, n_rows):
        statements = [part for part in group if isinstance(part, Statement)]
        if not (searches := [part for part in group if isinstance(part, Search)]):
            ordered += _in_waves(statements, n_rows, name_of) if reads_itself else statements
            continue
        body = [part for part in in_order(statements, n_rows, names, name_of) if isinstance(part, Statement)]
        written = np.concatenate([part.targets for part in group])
        for search in searches:
            declaration = names.declaration(search.name)
            if np.isin([search.low, search.high], written).any():
                raise InputError(f"the min and max of {declaration} cannot depend on what is being solved for")
            if not np.isin(search.residuals, written).any():
                raise InputError(
                    f"the equation of {declaration} does not depend on {search.name}, so it cannot be solved"
                )
        split = [part for search in searches for part in _split(search, body, n_rows, names)]
        ordered.append(Circle(tuple(split), tuple(body)))
    return ordered
