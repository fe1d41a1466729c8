"""The random numbers of some steps and replicates. They are drawn once, and serve every point.

Each equal step has its increments whatever else happens. Where it is split, the Brownian bridge shares them out.
"""

import functools

import numpy as np

from ...arrays import Array, Column
from ...compiler.program import Arguments, Map, traced_once
from ...compiler.random import draw
from ...compiler.trace import Inputs
from ..equations import Event
from .grid import Grid

# Streams of numbers. Sources of noise are the first; the parts of a split step each have all of them anew.
_CROSSINGS, _EVENTS, _PER_EVENT, _PER_PART = 2**20, 2**21, 2**16, 2**28


def stream_of(event: Event, k: int) -> float:
    return float(_EVENTS + event.number * _PER_EVENT + k)


@traced_once
def _drawer(kind: str) -> Map:
    inputs = Inputs()
    number = draw(kind, *map(inputs.one, ("seed", "replicate", "stream", "index")))
    return Map("random numbers", inputs, {"drawn": number}, vectors=4)  # its rounds are one long chain


def drawn(kind: str, seed: int, replicates: range, stream: Column, index: Array) -> Array:
    """By index and replicate."""
    given: Arguments = {
        "seed": float(seed),
        "replicate": np.tile(np.arange(replicates.start, replicates.stop, dtype=float), len(index)),
        "stream": stream.astype(float).repeat(len(replicates)) if isinstance(stream, np.ndarray) else float(stream),
        "index": index.astype(float).repeat(len(replicates)),
    }
    return _drawer(kind)(given, len(index) * len(replicates))["drawn"].reshape(len(index), len(replicates))


def _increments(seed: int, replicates: range, source: int, cell: Array, lengths: Array) -> Array:
    cells, first, which = np.unique(cell, return_index=True, return_inverse=True)
    widths = np.add.reduceat(lengths, first)
    whole = drawn("normal", seed, replicates, source, cells) * np.sqrt(widths)[:, None]
    if len(cells) == len(cell):
        return whole
    increments, split = whole[which], np.flatnonzero(np.bincount(which)[which] > 1)
    part = split - first[which[split]]
    own = (
        drawn("normal", seed, replicates, source + (part + 1) * _PER_PART, cell[split])
        * np.sqrt(lengths[split])[:, None]
    )
    sums = np.add.reduceat(own, np.flatnonzero(part == 0))[np.cumsum(part == 0) - 1]
    increments[split] = own + (increments[split] - sums) * (lengths[split] / widths[which[split]])[:, None]
    return increments


@functools.lru_cache(maxsize=8)
def random_table(
    grid: Grid,
    steps: range,
    joined: bool,
    seed: int,
    replicates: range,
    lanes: int,
    n_sources: int,
    has_crossings: bool,
    timed: tuple[Event, ...],
) -> Array:
    """By group of lanes, step, row and lane. The `steps` must make up whole equal steps, or pairs if `joined`.

    The rows are each source's increment; then how far a path may stray within the step; then the draws of events.
    """
    at = np.arange(steps.start, steps.stop)
    cell, lengths = grid.cell[at], grid.lengths[at]
    rows = [_increments(seed, replicates, source, cell, lengths) for source in range(n_sources)]
    if joined:
        firsts = np.flatnonzero(np.append(True, ~grid.is_joined[at][:-1]))
        rows, lengths = [np.add.reduceat(row, firsts) for row in rows], np.add.reduceat(lengths, firsts)
        at = at[~grid.is_joined[at]]
    if has_crossings:
        part = at - np.searchsorted(grid.cell, grid.cell[at])
        stream = _CROSSINGS + part * _PER_PART
        rows.append(drawn("exponential", seed, replicates, stream, grid.cell[at]) * (lengths[:, None] / 2))
    for event, due, firings in zip(timed, grid.due[:, at], grid.firings[:, at]):
        for k, kind in enumerate(event.draws):
            rows.append(np.zeros((len(at), len(replicates))))
            rows[-1][due] = drawn(kind, seed, replicates, stream_of(event, k), firings[due])
    table = np.empty((len(replicates) // lanes, len(at), len(rows), lanes))
    for k, row in enumerate(rows):
        table[:, :, k] = row.reshape(len(at), -1, lanes).swapaxes(0, 1)
    return table
