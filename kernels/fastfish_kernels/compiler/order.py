"""Ordering: puts independent operations between those that must wait for each other.

A CPU looks only so far ahead for something to do. But a value that is computed long before its use takes a register,
so no operation is moved far from where it was traced.
"""

import bisect
from collections.abc import Collection, Mapping, Sequence

from .ops import Node, Op

# The cycles until a result is ready. All other operations take one.
_LATENCIES = {Op.ADD: 4, Op.SUB: 4, Op.MUL: 4, Op.FMA: 4, Op.RINT: 3, Op.FLOOR: 3, Op.DIV: 13, Op.SQRT: 20}
# Two operations start in each cycle.
_CYCLES_TO_START = 0.5
# An operation may move ahead of this many others.
_WINDOW = 32


def interleaved(nodes: Sequence[Node], reads: Mapping[int, Collection[int]]) -> list[int]:
    """Returns the keys of `reads` in the order in which to compute them. Its values are the nodes that each reads."""
    indices = list(reads)
    place_of = {index: place for place, index in enumerate(indices)}
    users: list[list[int]] = [[] for _ in indices]
    n_missing = [0] * len(indices)
    for place, index in enumerate(indices):
        for operand in place_of.keys() & reads[index]:
            users[place_of[operand]].append(place)
            n_missing[place] += 1
    can_start_at = [0.0] * len(indices)
    waiting = [place for place, count in enumerate(n_missing) if not count]
    now = 0.0
    order = []
    while waiting:
        within_reach = waiting[: bisect.bisect(waiting, waiting[0] + _WINDOW)]
        chosen = next((place for place in within_reach if can_start_at[place] <= now), None)
        if chosen is None:
            chosen = min(within_reach, key=can_start_at.__getitem__)
            now = can_start_at[chosen]
        waiting.remove(chosen)
        order.append(indices[chosen])
        is_ready_at = now + _LATENCIES.get(nodes[indices[chosen]][0], 1)
        for user in users[chosen]:
            can_start_at[user] = max(can_start_at[user], is_ready_at)
            n_missing[user] -= 1
            if not n_missing[user]:
                bisect.insort(waiting, user)
        now += _CYCLES_TO_START
    return order
