"""Step functions of time. Their numbers stay in memory, where programs find them by name."""

import hashlib
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np

from ..arrays import Array
from .ops import Op
from .trace import Value, lesser, lift, where

_arrays: dict[str, Array] = {}


def _registered(values: Array) -> str:
    values = np.array(values, float)
    name = "table" + hashlib.sha256(values.tobytes()).hexdigest()[:32]
    llvm.add_symbol(name, _arrays.setdefault(name, values).ctypes.data)
    return name


class Table(NamedTuple):
    """It must have been made with `of` in this process before a program that reads it is loaded."""

    starts: str
    values: str
    size: int

    @classmethod
    def of(cls, starts: Array, values: Array) -> "Table":
        """Each value holds from its start until the next. The first has no start."""
        return cls(_registered(np.append(-np.inf, starts)), _registered(values), len(values))

    def at(self, t: Array) -> Array:
        return _arrays[self.values][np.searchsorted(_arrays[self.starts], t, "right") - 1]

    def in_lanes(self, t: Value) -> Value:
        row = lift(0.0)
        for power in reversed(range((self.size - 1).bit_length())):
            later = lesser(row + 2.0**power, self.size - 1.0)
            row = where(Value(Op.GATHER, later, constant=self.starts) <= t, later, row)
        return Value(Op.GATHER, row, constant=self.values)
