"""The random numbers of a network's runs. Each is a function of the seed, the replicate, its stream and its step."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..integrate.noise.grid import Steps
from ..integrate.noise.paths import drawn, random_numbers

# So many numbers are drawn at once, which keeps their arguments in the cache.
_AT_ONCE = 100_000


def draws_by_moment(kinds: Sequence[str], streams: Array, numbers: Array, seed: int, replicates: int) -> Array:
    """Returns draws by moment, draw and replicate. `numbers` tells which of its stream each is; for -1 it is 0."""
    found = np.zeros((*numbers.shape, replicates))
    size = max(_AT_ONCE // replicates, 1)
    for kind in dict.fromkeys(kinds):
        moments, draws = np.nonzero((numbers >= 0) & (np.array(kinds) == kind))
        for part in (slice(first, first + size) for first in range(0, len(moments), size)):
            at = moments[part], draws[part]
            found[at] = drawn(kind, seed, range(replicates), streams[draws[part]], numbers[at])
    return found


def increments_by_moment(steps: Steps, n_sources: int, seed: int, replicates: int) -> Array:
    """Returns the increments of the noise by moment, source and replicate. A written-out model has the same."""
    found = np.empty((int(steps.is_taken.sum()), n_sources, replicates))
    for source, increments in enumerate(random_numbers(steps, seed, range(replicates), n_sources, False, ())):
        found[:, source] = increments
    return found
