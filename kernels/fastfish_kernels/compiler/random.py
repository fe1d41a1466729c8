"""Random numbers in lanes, by Threefry-2x64-20 (Salmon, Moraes, Dror and Shaw, 2011).

It is a pure function of a key and a counter, so any number can be had without those before it. Lanes hold doubles,
so the integer operations here act on their 64 bits.
"""

import math

from .elementary import cos, log, sqrt
from .ops import Op
from .trace import Value, from_bits, lift

Words = tuple[Value, Value]

_ROTATIONS, _PARITY, _ROUNDS = (16, 42, 12, 31, 16, 32, 24, 21), 0x1BD11BDAA9FC1A22, 20


def _add(a: Value, b: Value) -> Value:
    return Value(Op.BITS_ADD, a, b)


def threefry(key: Words, counter: Words) -> Words:
    """Returns two random words for a key and a counter. Each word is the 64 bits of a double."""
    keys = [*key, Value(Op.BITS_XOR, Value(Op.BITS_XOR, *key), from_bits(_PARITY))]
    a, b = _add(counter[0], keys[0]), _add(counter[1], keys[1])
    for k in range(_ROUNDS):
        turn = _ROTATIONS[k % 8]
        a = _add(a, b)
        halves = Value(Op.BITS_SHL, b, from_bits(turn)), Value(Op.BITS_LSHR, b, from_bits(64 - turn))
        b = Value(Op.BITS_XOR, Value(Op.BITS_OR, *halves), a)
        if k % 4 == 3:
            n = k // 4 + 1
            a, b = _add(a, keys[n % 3]), _add(b, _add(keys[(n + 1) % 3], from_bits(n)))
    return a, b


def _word(whole: Value) -> Value:
    """Returns a whole number below 2**52 as the bits of an integer."""
    return Value(Op.BITS_SUB, whole + 2.0**52, lift(2.0**52))


def _uniform(word: Value) -> Value:
    """Returns a uniform number strictly between 0 and 1."""
    return (Value(Op.BITS_OR, Value(Op.BITS_LSHR, word, from_bits(12)), lift(1.0)) - 1.0) + 2.0**-53


def hashed(x: Value, key: float) -> Value:
    """Returns a number between -1 and 1 that depends on all the bits of x, and on the key."""
    return _uniform(threefry((lift(key), lift(0.0)), (x, lift(0.0)))[0]) * 2.0 - 1.0


def draw(kind: str, seed: Value, replicate: Value, stream: Value, index: Value) -> Value:
    """Returns one number of the kind "uniform", "exponential" or "normal"; the last by Box and Muller's method."""
    if kind == "unit":  # it only tells a run with noise from one without, where it is 0
        return lift(1.0)
    first, second = map(_uniform, threefry((_word(seed), _word(replicate)), (_word(index), _word(stream))))
    if kind == "uniform":
        return first
    return -log(first) if kind == "exponential" else sqrt(log(first) * -2.0) * cos(second * (2 * math.pi))
