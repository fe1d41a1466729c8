"""Keeps the distinct roots of each point."""

from .support import Doubles, Integers


def collect(
    n: int,
    count: int,
    found: Doubles,
    halts: Doubles,
    owners: Integers,
    floors: Doubles,
    kept: Doubles,
    latest: Integers,
    earlier: Integers,
    n_kept: Integers,
    fresh: Integers,
) -> None:
    """Appends each converged column of `found` to `kept`, unless its owner has it already, and flags it `fresh`.

    The roots of a point form a chain: `latest[point]`, then `earlier[root]`, until -1.
    `floors` gives, by point and state, a difference that is too small to count.
    """
    for k in range(count):
        fresh[k] = 0
        if halts[k] != 1.0:
            continue
        point = owners[k]
        root = latest[point]
        while root >= 0:
            same = True
            for i in range(n):
                a, b = found[i * count + k], kept[root * n + i]
                same &= abs(a - b) <= 2e-6 * abs(b) + floors[point * n + i]
            if same:
                break
            root = earlier[root]
        if root < 0:
            root = n_kept[0]
            for i in range(n):
                kept[root * n + i] = found[i * count + k]
            earlier[root], latest[point], n_kept[0], fresh[k] = latest[point], root, root + 1, 1
