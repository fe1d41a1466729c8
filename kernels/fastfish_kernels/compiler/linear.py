"""Sparse linear systems, one in each lane, solved block by block with row pivoting."""

import functools
import graphlib
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from . import cache
from .ops import Op
from .trace import Value, lift, where

Matrix = dict[tuple[int, int], Value]
Solver = Callable[[Sequence[Value]], list[Value]]

# Up to this size elimination is written out in registers; beyond it, routines/lu.py is called.
_LARGEST_UNROLLED = 8


def triangular_blocks(size: int, places: Iterable[tuple[int, int]]) -> list[list[int]]:
    """Returns the groups of mutually dependent unknowns. Each group depends only on itself and on earlier ones."""
    return _blocks(size, tuple(sorted((int(i), int(j)) for i, j in places if i != j)))


@functools.lru_cache(maxsize=4096)
def _blocks(size: int, links: tuple[tuple[int, int], ...]) -> list[list[int]]:
    def components() -> list[int]:
        from scipy.sparse import coo_array, csgraph

        graph = coo_array((np.ones(len(links)), tuple(np.array(links, np.int32).T)), (size, size))
        return csgraph.connected_components(graph, connection="strong")[1].tolist()

    labels = cache.remembered(("components", size, links), components) if links else range(size)
    order = graphlib.TopologicalSorter[int]({label: () for label in labels})
    for i, j in links:
        if labels[i] != labels[j]:
            order.add(labels[i], labels[j])
    return [[i for i in range(size) if labels[i] == label] for label in order.static_order()]


def matching(size: int, places: Iterable[tuple[int, int]]) -> list[int] | None:
    """Returns an unknown of its own for each equation, among those that it reads; or None if there are too few."""
    owners: dict[int, int] = {}
    reads: list[list[int]] = [[] for _ in range(size)]
    for i, j in places:
        reads[i].append(j)

    def assign(i: int, tried: set[int]) -> bool:
        for j in reads[i]:
            if j not in tried:
                tried.add(j)
                if j not in owners or assign(owners[j], tried):
                    owners[j] = i
                    return True
        return False

    return sorted(owners, key=owners.__getitem__) if all(assign(i, set()) for i in range(size)) else None


def _unrolled(rows: list[list[Value]]) -> Solver:
    n = len(rows)
    moves: list[tuple[int, int, Value, bool]] = []
    inverses = []
    for k in range(n):
        below = [i for i in range(k + 1, n) if rows[i][k].number != 0]
        for i in below:
            swap = abs(rows[i][k]) > abs(rows[k][k])
            for j in range(k, n):
                rows[k][j], rows[i][j] = (where(swap, rows[i][j], rows[k][j]), where(swap, rows[k][j], rows[i][j]))
            moves.append((k, i, swap, True))
        inverses.append(1.0 / rows[k][k])
        for i in below:
            ratio = rows[i][k] * inverses[k]
            for j in range(k + 1, n):
                rows[i][j] -= ratio * rows[k][j]
            moves.append((k, i, ratio, False))

    def solve(rhs: Sequence[Value]) -> list[Value]:
        x = list(rhs)
        for k, i, value, is_swap in moves:
            if is_swap:
                x[k], x[i] = where(value, x[i], x[k]), where(value, x[k], x[i])
            else:
                x[i] -= value * x[k]
        for k in reversed(range(n)):
            for j in range(k + 1, n):
                x[k] -= rows[k][j] * x[j]
            x[k] *= inverses[k]
        return x

    return solve


def _looped(rows: list[list[Value]]) -> Solver:
    n = len(rows)
    entries = {i * n + j: rows[i][j] for i in range(n) for j in range(n) if rows[i][j].number != 0}
    factors = Value(Op.FACTOR, *entries.values(), constant=(n, tuple(entries)))

    def solve(rhs: Sequence[Value]) -> list[Value]:
        solution = Value(Op.SOLVE, factors, *rhs)
        return [Value(Op.ITEM, solution, constant=k) for k in range(n)]

    return solve


def factorize(size: int, matrix: Matrix) -> Solver:
    """Returns a function that solves for a right-hand side. A singular matrix gives inf or NaN in its lane."""
    zero = lift(0.0)
    blocks = triangular_blocks(size, matrix)
    matrices = ([[matrix.get((i, j), zero) for j in block] for i in block] for block in blocks)
    solvers = [(_unrolled if len(rows) <= _LARGEST_UNROLLED else _looped)(rows) for rows in matrices]

    def solve(rhs: Sequence[Value]) -> list[Value]:
        x: dict[int, Value] = {}
        for block, solver in zip(blocks, solvers):
            rest = [rhs[i] for i in block]
            for k, i in enumerate(block):
                for j, known in x.items():
                    if (i, j) in matrix:
                        rest[k] -= matrix[i, j] * known
            x.update(zip(block, solver(rest)))
        return [x[i] for i in range(size)]

    return solve
