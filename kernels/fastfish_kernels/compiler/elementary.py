"""Elementary functions on lanes, by range reduction and polynomials. Special values follow NumPy."""

import functools
import math
import struct
from collections.abc import Sequence
from fractions import Fraction

from .ops import Op
from .target import host
from .trace import Operand, Value, equal, fma, from_bits, greater, lesser, lift, unequal, where

# Adding this to a double rounds it to an integer, which is left in the low bits.
_ROUNDER = 1.5 * 2.0**52
_LN2_HEAD, _LN2_TAIL = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_PI_PARTS = (math.pi, 1.2246467991473532e-16, -2.9947698097183397e-33)
_PER_LN2 = 1 / math.log(2)
_SIGN, _MANTISSA = 1 << 63, (1 << 52) - 1
# At this degree, an exponential is as good as single precision can hold.
_SINGLE_EXP_DEGREE = 5


def _bits(op: Op, a: Operand, b: Value | int) -> Value:
    return Value(op, a, from_bits(b) if isinstance(b, int) else b)


def polynomial(x: Value, coefficients: Sequence[Operand]) -> Value:
    result = lift(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def copysign(size: Value, sign: Value) -> Value:
    return _bits(Op.BITS_OR, abs(size), _bits(Op.BITS_AND, sign, _SIGN))


def sqrt(x: Value) -> Value:
    return Value(Op.SQRT, x)


def floor(x: Value) -> Value:
    return Value(Op.FLOOR, x)


def minimum(a: Value, b: Value) -> Value:
    return where(unequal(a, a), a, lesser(a, b))


def maximum(a: Value, b: Value) -> Value:
    return where(unequal(a, a), a, greater(a, b))


@functools.cache
def _exp_series(degree: int) -> list[float]:
    """Returns a polynomial for (exp(r) - 1)/r on |r| <= ln(2)/2: its Taylor series, after Chebyshev economisation."""
    radius = Fraction(347, 1000)
    series = [radius**k / math.factorial(k + 1) for k in range(degree + 3)]
    chebyshev = [[1], [0, 1]]
    while len(chebyshev) < len(series):
        chebyshev.append([2 * a - b for a, b in zip([0, *chebyshev[-1]], [*chebyshev[-2], 0, 0])])
    while len(series) > degree:
        top = chebyshev[len(series) - 1]
        series = [a - series[-1] * b / top[-1] for a, b in zip(series[:-1], top)]
    return [float(a / radius**k) for k, a in enumerate(series)]


def _reduced(x: Value) -> tuple[Value, Value, Value]:
    """Returns k, r and q such that exp(x) = 2**k * (1 + r*q). k has the exponent's bias, and lies in the low bits."""
    biased = x * (1 / math.log(2)) + (_ROUNDER + 1023)
    k = biased - (_ROUNDER + 1023)
    r = x - k * _LN2_HEAD - k * _LN2_TAIL
    return biased, r, polynomial(r, _exp_series(12))


def quick_exp(x: Value, degree: int) -> Value:
    """Returns exp(x) to the precision of this degree, and without subnormal results. That is enough for a stepper."""
    degree = min(degree, _SINGLE_EXP_DEGREE) if x.is_single else degree
    power_series = [1.0, *(c * math.log(2) ** n for n, c in enumerate(_exp_series(degree), 1))]
    z = x * _PER_LN2
    # AVX-512 has an instruction that scales a double, and also deals with infinities. Both ways give the same bits.
    if host().width == 8 and not x.is_single:
        whole = Value(Op.RINT, z)
        return Value(Op.SCALE, polynomial(z - whole, power_series), whole)
    bias, digits, shift = (127, 23, _single_bits(23)) if x.is_single else (1023, 52, from_bits(52))
    z, rounder = lesser(bias + 1.0, greater(-float(bias), z)), 1.5 * 2.0**digits + bias
    biased = z + rounder
    return polynomial(z - (biased - rounder), power_series) * _bits(Op.BITS_SHL, biased, shift)


def exp(x: Value) -> Value:
    biased, r, q = _reduced(lesser(710.0, greater(-746.0, x)))
    # Scaling in two halves reaches both the subnormal numbers and the largest ones.
    k = biased - (_ROUNDER + 1023)
    half = k * 0.5 + (_ROUNDER + 1023)
    rest = biased - (half - (_ROUNDER + 1023))
    return (r * q + 1.0) * _bits(Op.BITS_SHL, half, 52) * _bits(Op.BITS_SHL, rest, 52)


def tanh(x: Value) -> Value:
    biased, r, q = _reduced(greater(-60.0, abs(x) * -2.0))
    scale = _bits(Op.BITS_SHL, biased, 52)
    expm1 = r * q * scale + (scale - 1.0)
    return copysign(expm1 / (expm1 + 2.0), x)


def log(x: Value) -> Value:
    subnormal = x < 2.0**-1022
    root_half = lift(math.sqrt(0.5))
    moved = _bits(Op.BITS_ADD, where(subnormal, x * 2.0**54, x), lift(1.0).constant - root_half.constant)
    bias = where(subnormal, 2.0**52 + 1077, 2.0**52 + 1023)
    k = _bits(Op.BITS_OR, _bits(Op.BITS_LSHR, moved, 52), lift(2.0**52)) - bias
    f = _bits(Op.BITS_ADD, _bits(Op.BITS_AND, moved, _MANTISSA), root_half) - 1.0
    s = f / (f + 2.0)
    tail = s * s * polynomial(s * s, [2 / (2 * n + 3) for n in range(10)])
    result = k * _LN2_HEAD + (f - (s * (f - tail) - k * _LN2_TAIL))
    special = where(equal(x, 0.0), -math.inf, where(x < 0.0, math.nan, x))
    return where((x > 0.0) & (x < math.inf), result, special)


def power(x: Value, y: Value) -> Value:
    fast = where(equal(y, 0.0), 1.0, exp(y * log(x)))
    return Value(Op.LIBM, (x < 0.0) | ~(abs(y) < math.inf), fast, x, y, constant="pow")


def _sine(x: Value, name: str) -> Value:
    offset = 0.5 if name == "cos" else 0.0
    rounded = x * (1 / math.pi) + offset + _ROUNDER
    turns = rounded - _ROUNDER - offset
    r = x
    for part in _PI_PARTS:
        r = fma(turns, -part, r)
    series = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 11)]
    sine = r + r * (r * r) * polynomial(r * r, series)
    return Value(Op.LIBM, abs(x) > 1e12, _bits(Op.BITS_XOR, sine, _bits(Op.BITS_SHL, rounded, 63)), x, constant=name)


def sin(x: Value) -> Value:
    return _sine(x, "sin")


def cos(x: Value) -> Value:
    return _sine(x, "cos")


def mod(a: Value, b: Value) -> Value:
    """Returns the remainder with the sign of `b`."""
    quotient = floor(a / b)
    # The rounded quotient can be one too large; the product is then too large too, and is put right below.
    fast = where(equal(quotient, 0.0), a, fma(-quotient, b, a))
    rare = (abs(quotient) > 1e15) | (abs(b) > 1e300)
    rest = Value(Op.LIBM, rare, fast, a, b, constant="fmod")
    has_wrong_sign = ((rest < 0.0) & (b > 0.0)) | ((rest > 0.0) & (b < 0.0))
    return where(has_wrong_sign, rest + b, rest)


# Step control needs a few percent of accuracy, and reads it off the bits of a number.


def _single_bits(pattern: int) -> Value:
    """Returns the constant that has these bits in single precision."""
    return lift(*struct.unpack("<f", struct.pack("<I", pattern)))


def rough_reciprocal(x: Value) -> Value:
    return _bits(Op.BITS_SUB, _single_bits(0x7EF311C7) if x.is_single else from_bits(0x7FDE6238DA3C2118), x)


def rough_log2(x: Value) -> Value:
    """Returns log2(x) to within 0.09. NaN counts as larger than any number."""
    if x.is_single:
        return _bits(Op.BITS_OR, _bits(Op.BITS_LSHR, x, _single_bits(9)), lift(1.0)) * 512.0 - 639.0
    return _bits(Op.BITS_OR, _bits(Op.BITS_LSHR, x, 12), lift(1.0)) * 4096.0 - 5119.0


def rough_exp2(x: Value) -> Value:
    if x.is_single:
        return _bits(Op.BITS_SHL, x * (1 / 512) + 639 / 512, _single_bits(9))
    return _bits(Op.BITS_SHL, x * (1 / 4096) + 5119 / 4096, 12)


def rough_sqrt(x: Value) -> Value:
    if x.is_single:
        return _bits(Op.BITS_ADD, _bits(Op.BITS_LSHR, x, _single_bits(1)), _single_bits(0x1FC0 << 16))
    return _bits(Op.BITS_ADD, _bits(Op.BITS_LSHR, x, 1), 0x1FF8 << 48)
