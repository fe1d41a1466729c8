"""Runs a `Chain` on any number of points. It holds the GIL only to say where its columns are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Column
from . import load
from . import stage_codes as codes
from .chain import BLOCK_SIZE, Chain
from .program import Cancelled, Loop, aligned_zeros, cancel_flag

# Rows lie this much further apart than they are long, so that they do not compete for the same lines of the cache.
_STAGGER = 8


@dataclass
class SharedNumbers:
    """Several numbers that are the same for all points, such as the times of a recording."""

    numbers: Array


# The caller's rows, by name.
Given = Mapping[str, Sequence[Column | SharedNumbers] | Array]


def prepare_pipelines() -> None:
    """Starts to compile what runs pipelines, so that it is ready by the time that one has been traced."""
    load.prepare_routine("pipeline", "run")


class Pipeline:
    """A finished chain, to be called with a column for each row that it was `given`."""

    def __init__(self, chain: Chain) -> None:
        self._stages = chain.stages
        self._named = chain.named
        self._constants = chain.constants
        self._n_columns = chain.n_columns
        self._block_columns, self._block_rows = np.array(list(chain.block_rows.items())).T
        self._n_levels = 2 + max(stage.header[codes.DEPTH] for stage in self._stages)
        self._scratch_size = max(stage.scratch_size for stage in self._stages)
        longest = max(max(len(s.reads), len(s.writes), s.program.lanes if s.program else 0) for s in self._stages)
        self._list_size = 2 * longest
        self._encoded: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_encoded": None}

    def _encode(self) -> Array:
        """Lists the stages, with the addresses that their programs have in this process."""
        if self._encoded is None:
            for loop in (stage.program for stage in self._stages if isinstance(stage.program, Loop)):
                loop.prepare()
            self._encoded = np.array([number for stage in self._stages for number in stage.encoded()], np.int64)
        return self._encoded

    def __call__(self, given: Given, count: int) -> int:
        """Returns the steps that all lanes took, busy or idle."""
        assert given.keys() == self._named.keys()
        length = min(BLOCK_SIZE, count) + _STAGGER
        table = np.empty((self._block_rows.max() + 1, length))
        numbers = np.empty(self._n_columns)
        numbers[list(self._constants.values())] = list(self._constants)
        origins = load.address(numbers) + 8 * np.arange(self._n_columns)
        origins[self._block_columns] = load.address(table) + table.strides[0] * self._block_rows
        kinds = np.full(self._n_columns, codes.SHARED)
        kinds[self._block_columns] = codes.OF_BLOCK
        for name, columns in self._named.items():
            for column, item in zip(columns, given[name], strict=True):
                if isinstance(item, SharedNumbers):
                    origins[column] = load.address(item.numbers)
                elif not isinstance(item, np.ndarray):
                    numbers[column] = item
                elif item.shape == (count,) and item.dtype == float and item.flags.c_contiguous:
                    origins[column] = load.address(item)
                    kinds[column] = codes.OF_ALL_POINTS
                else:
                    raise TypeError(f"{name} must be rows of {count} doubles")
        cancel = cancel_flag.get(np.zeros(1, np.int64))
        lane_steps = np.zeros(1, np.int64)
        load.routine("pipeline", "run")(
            *(self._encode(), len(self._stages), origins, kinds, np.empty_like(origins), self._n_columns, count),
            *(length - _STAGGER, length, np.arange(self._n_levels * length), np.empty(self._n_levels, np.int64)),
            *(aligned_zeros(self._scratch_size), np.empty(5 * self._list_size, np.int64), self._list_size),
            *(load.routine_address("scheduler", "iterate"), load.routine_address("eigen", "eigenvalues")),
            *(cancel, lane_steps),
        )
        if cancel[0]:
            raise Cancelled
        return int(lane_steps[0])
