"""Numbers that stay in memory: step functions of time, which programs find by name, and tapes, by their place."""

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


class StepFunction(NamedTuple):
    """A step function of time. It must be made with `of` in this process before a program that reads it is loaded."""

    starts: str
    values: str
    size: int

    @classmethod
    def of(cls, starts: Array, values: Array) -> "StepFunction":
        """Returns a table in which each value holds from its start until the next. The first value has no start."""
        return cls(_registered(np.append(-np.inf, starts)), _registered(values), len(values))

    def at(self, t: Array) -> Array:
        return _arrays[self.values][np.searchsorted(_arrays[self.starts], t, "right") - 1]

    def in_lanes(self, t: Value) -> Value:
        row = lift(0.0)
        for power in reversed(range((self.size - 1).bit_length())):
            later = lesser(row + 2.0**power, self.size - 1.0)
            row = where(Value(Op.GATHER, later, constant=self.starts) <= t, later, row)
        return Value(Op.GATHER, row, constant=self.values)


class Tape:
    """Rows that each lane reads at its own pace. A program is given the place of the first, so it serves any tape."""

    def __init__(self, rows: Array) -> None:
        self.rows = np.ascontiguousarray(rows, float)
        self.width = self.rows.shape[1]
        self.first = float((self.rows.ctypes.data - _arrays[self._origin(self.width)].ctypes.data) // 8)

    @staticmethod
    def _origin(width: int) -> str:
        """Places count from this row, which is what an idle lane reads."""
        return _registered(np.full(width, np.inf))

    @classmethod
    def row_at(cls, place: Value, width: int) -> list[Value]:
        return [Value(Op.GATHER, place + float(k), constant=cls._origin(width)) for k in range(width)]
