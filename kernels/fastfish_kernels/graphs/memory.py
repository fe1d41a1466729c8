"""What a run of a network carries besides its states."""

import functools
import itertools
import math

import numpy as np

from ..arrays import Array
from ..integrate.events import TALLY_ROWS
from .network import Network

_N_NOTES = 7
_N_OF_HISTORY = 7


@functools.lru_cache(maxsize=64)
def _parts(network: Network) -> list[slice]:
    n_conditions = sum(event.condition is not None for event in network.events)
    n_tallied, n_held = 0 if network.is_yearly else n_conditions, int(network.can_be_held.sum())
    counts = [0, _N_NOTES, len(network.limits), n_conditions, n_tallied * TALLY_ROWS, n_held, n_held]
    counts += [len(network.roots), _N_OF_HISTORY * bool(network.lags)]
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(counts))]


class Memory:
    """Names the rows of an array: of values by run, or of the numbers of a program's rows."""

    def __init__(self, rows: Array, network: Network) -> None:
        self.rows = rows
        notes, *parts = (rows[part] for part in _parts(network))
        self.status, self.t_stop, self.steps, self.step_length = notes[:4]
        # The steps that a moment held short, the sum of the steps' errors, and whether any state has been at its floor.
        self.held_short, self.summed_errors, self.was_rare = notes[4:]
        self.rows_of_limits = _parts(network)[1]
        self.reached = parts[0]  # by limit: the first time at which it held, or infinity
        self.held = parts[1]  # by event with a condition: whether that held when it was last read
        self.tallies = parts[2].reshape(len(parts[2]) // TALLY_ROWS, TALLY_ROWS, *rows.shape[1:])  # of those events
        # By element that `can_be_held`: whether it has been held at zero, and what that has added to it.
        self.was_at_zero, self.added = parts[3:5]
        self.last_roots = parts[5]  # of the step before, in runs that start each search there; else NaN
        if network.lags:  # see `History`
            self.elapsed, self.returns, self.is_full, self.tangent_factor = parts[6][:4]
            self.kept_place, self.kept_count, self.kept_width = parts[6][4:]

    @staticmethod
    def size(network: Network) -> int:
        return int(_parts(network)[-1].stop)

    @classmethod
    def at_start(cls, network: Network, shape: tuple[int, ...]) -> "Memory":
        memory = cls(np.zeros((cls.size(network), *shape)), network)
        memory.reached[:], memory.last_roots[:] = math.inf, math.nan
        if network.lags:
            memory.tangent_factor[:] = 1.0
        return memory
