"""The random numbers of some steps and replicates. They are drawn once, and serve every point.

Each equal step has its increments whatever else happens. Where it is split, the Brownian bridge shares them out.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Column
from ...compiler.program import Arguments, Map, traced_once
from ...compiler.random import draw
from ...compiler.trace import Inputs
from ..equations import FlowEvent
from .grid import Steps

# Each use of random numbers has its own stream. Sources of noise have the first, and crossings start here.
_CROSSINGS = 2**20

# The draws of events start here, with `_PER_EVENT` streams for each.
_EVENTS = 2**21
_PER_EVENT = 2**16

# Each part of a split step has all the streams anew, this far on.
_PER_PART = 2**28


def event_stream(number: int, k: int) -> float:
    """Returns the stream of the k-th draw of the model's event with this number."""
    return float(_EVENTS + number * _PER_EVENT + k)


def stream_of(event: FlowEvent, k: int) -> float:
    return event_stream(event.number, k)


@traced_once
def _drawer(kind: str) -> Map:
    inputs = Inputs()
    number = draw(kind, *map(inputs.one, ("seed", "replicate", "stream", "index")))
    return Map("random numbers", inputs, {"drawn": number}, vectors=4)  # its rounds are one long chain


def drawn(kind: str, seed: int, replicates: range, stream: Column, index: Array) -> Array:
    """Returns numbers by step and replicate. `stream` and `index` are by step, or by step and timing."""
    shape = len(index), len(replicates)

    def flat(values: Array) -> Array:
        by_step = values if values.ndim > 1 else values[:, None]
        return np.broadcast_to(by_step.astype(float), shape).ravel()

    given: Arguments = {
        "seed": float(seed),
        "replicate": flat(np.arange(replicates.start, replicates.stop)[None]),
        "stream": flat(stream) if isinstance(stream, np.ndarray) else float(stream),
        "index": flat(index),
    }
    return _drawer(kind)(given, shape[0] * shape[1])["drawn"].reshape(shape)


def _increments(seed: int, replicates: range, source: int, steps: Steps) -> Array:
    """Returns the increments of one Wiener process, by step and replicate."""
    cells, first, which = np.unique(steps.cell, return_index=True, return_inverse=True)
    lengths = steps.lengths
    widths = np.add.reduceat(lengths, first)
    whole = drawn("normal", seed, replicates, source, cells) * np.sqrt(widths)
    if len(cells) == len(which):
        return whole
    increments = whole[which]
    rows = np.flatnonzero(np.bincount(which)[which] > 1)
    lengths = lengths[rows]
    widths = widths[which[rows]]
    is_first = rows == first[which[rows]]
    stream = source + (steps.parts[rows] + 1) * _PER_PART
    free = drawn("normal", seed, replicates, stream, steps.cell[rows]) * np.sqrt(lengths)
    sums = np.add.reduceat(free, np.flatnonzero(is_first))[np.cumsum(is_first) - 1]
    bridged = free + (increments[rows] - sums) * (lengths / widths)
    increments[rows] = np.where(lengths == widths, increments[rows], bridged)
    return increments


def random_numbers(
    steps: Steps, seed: int, replicates: range, n_sources: int, has_crossings: bool, timed: Sequence[FlowEvent]
) -> list[Array]:
    """Returns arrays by step and replicate, for the steps that are taken.

    They are each source's increment; then how far a path may stray within the step; then the draws of events.
    """
    taken = steps.is_taken
    rows = [steps.summed(_increments(seed, replicates, source, steps)) for source in range(n_sources)]
    if has_crossings:
        stream = _CROSSINGS + steps.parts[taken] * _PER_PART
        straying = drawn("exponential", seed, replicates, stream, steps.cell[taken])
        rows.append(straying * (steps.summed(steps.lengths) / 2))
    for event, firing in zip(timed, steps.firing[:, taken]):
        is_due = firing.any(axis=1)
        for k, kind in enumerate(event.draws):
            rows.append(np.zeros((len(firing), len(replicates))))
            rows[-1][is_due] = drawn(kind, seed, replicates, stream_of(event, k), firing[is_due])
    return rows
