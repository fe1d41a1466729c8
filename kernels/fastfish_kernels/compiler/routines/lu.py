"""Gaussian elimination on large matrices, one in each lane.

Entry (i, j) starts at `(i*n + j) * lanes`. The row after the matrix holds the pivot choices.
"""

from .support import Doubles, helper, shifted


@helper
def _is_zero(entry: Doubles, lanes: int) -> bool:
    found = 0
    for lane in range(lanes):
        found += entry[lane] != 0.0
    return found == 0


@helper
def _subtract_product(target: Doubles, a: Doubles, b: Doubles, lanes: int) -> None:
    # The test keeps a lane's result the same whether or not its neighbours let the call be skipped.
    for lane in range(lanes):
        target[lane] -= a[lane] * b[lane] if a[lane] != 0.0 and b[lane] != 0.0 else 0.0


def factor(n: int, lanes: int, matrix: Doubles) -> None:
    line = n * lanes
    for k in range(n):
        pivot = shifted(matrix, k * line + k * lanes)
        for lane in range(lanes):
            best = k
            for i in range(k + 1, n):
                if abs(pivot[(i - k) * line + lane]) > abs(pivot[(best - k) * line + lane]):
                    best = i
            matrix[n * line + k * lanes + lane] = best
            if best != k:
                for j in range(n - k):
                    here, there = j * lanes + lane, (best - k) * line + j * lanes + lane
                    pivot[here], pivot[there] = pivot[there], pivot[here]
        last = n - k - 1
        while last > 0 and _is_zero(shifted(pivot, last * lanes), lanes):
            last -= 1
        for i in range(1, n - k):
            row = shifted(pivot, i * line)
            if not _is_zero(row, lanes):
                for lane in range(lanes):
                    row[lane] = row[lane] / pivot[lane] if row[lane] != 0.0 else 0.0
                for j in range(1, last + 1):
                    _subtract_product(shifted(row, j * lanes), row, shifted(pivot, j * lanes), lanes)


def solve(n: int, lanes: int, matrix: Doubles, rhs: Doubles) -> None:
    line = n * lanes
    for k in range(n):
        known = shifted(rhs, k * lanes)
        for lane in range(lanes):
            other = int(matrix[n * line + k * lanes + lane]) * lanes + lane
            known[lane], rhs[other] = rhs[other], known[lane]
        for i in range(k + 1, n):
            _subtract_product(shifted(rhs, i * lanes), shifted(matrix, i * line + k * lanes), known, lanes)
    for k in range(n - 1, -1, -1):
        known = shifted(rhs, k * lanes)
        for lane in range(lanes):
            known[lane] /= matrix[k * line + k * lanes + lane]
        for i in range(k):
            _subtract_product(shifted(rhs, i * lanes), shifted(matrix, i * line + k * lanes), known, lanes)
