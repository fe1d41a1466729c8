"""The operations of a lane program."""

import enum
from typing import Any


class Op(enum.StrEnum):
    INPUT = enum.auto()
    CONST = enum.auto()

    ADD = enum.auto()
    SUB = enum.auto()
    MUL = enum.auto()
    DIV = enum.auto()
    NEG = enum.auto()
    FMA = enum.auto()
    ABS = enum.auto()
    SQRT = enum.auto()
    FLOOR = enum.auto()
    RINT = enum.auto()
    SCALE = enum.auto()  # a double times a power of two, on AVX-512 only
    LESSER = enum.auto()
    GREATER = enum.auto()

    # Arithmetic with a single-precision operand is single, until its result is made double again.
    SINGLE = enum.auto()
    DOUBLE = enum.auto()
    # Masks, and the choice by one.
    LT = enum.auto()
    LE = enum.auto()
    EQ = enum.auto()
    NE = enum.auto()
    AND = enum.auto()
    OR = enum.auto()
    NOT = enum.auto()
    SELECT = enum.auto()

    # On the bits of a number, as an integer.
    BITS_ADD = enum.auto()
    BITS_SUB = enum.auto()
    BITS_AND = enum.auto()
    BITS_OR = enum.auto()
    BITS_XOR = enum.auto()
    BITS_SHL = enum.auto()
    BITS_LSHR = enum.auto()

    # Calls: the C library for rare lanes; and a large LU, its solution, and one row of that.
    LIBM = enum.auto()
    FACTOR = enum.auto()
    SOLVE = enum.auto()
    ITEM = enum.auto()

    # Reads of memory: a row of a table for each lane; and, at the address in the first lane, a number for each lane
    # or a double for all.
    GATHER = enum.auto()
    STREAM = enum.auto()
    SINGLE_STREAM = enum.auto()
    BROADCAST = enum.auto()
    ADVANCE = enum.auto()  # such an address, moved on by some bytes, and by some more for each lane

    # Only in `Formulas`, which write them out when they are traced into a program.
    EARLY = enum.auto()  # the edges of the `Moment`; the operand serves if none is given
    LATE = enum.auto()
    LOOKUP = enum.auto()
    EXP = enum.auto()
    LOG = enum.auto()
    SIN = enum.auto()
    COS = enum.auto()
    TANH = enum.auto()
    POW = enum.auto()
    MOD = enum.auto()
    MIN = enum.auto()
    MAX = enum.auto()

    __repr__ = str.__repr__


MASK_OPS = {Op.LT, Op.LE, Op.EQ, Op.NE, Op.AND, Op.OR, Op.NOT}

# The results of these are single, whatever their operands.
SINGLE_OPS = {Op.SINGLE, Op.SINGLE_STREAM}
# These work in single precision if any of their operands is single. All others work on doubles.
ADAPTING_OPS = {Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.NEG, Op.FMA, Op.ABS, Op.SQRT, Op.FLOOR, Op.RINT}
ADAPTING_OPS |= {Op.LESSER, Op.GREATER, Op.SELECT, Op.BITS_ADD, Op.BITS_SUB, Op.BITS_OR, Op.BITS_SHL, Op.BITS_LSHR}
# The constant of an EXP that keeps its full precision in a program that otherwise takes a quick one.
EXACT = "exact"

# An operation, the positions of its operands in the list of nodes, and a constant of its own.
Node = tuple[Op, tuple[int, ...], Any]
