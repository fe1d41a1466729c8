"""The logarithm of the gamma function and its derivative, for vector lanes.

Both move the argument up by a few whole steps, where Stirling's series is right to 1e-11.
"""

import functools
import math
import operator

from fastfish_kernels.compiler import Op, Value, elementary

_SHIFT = 6
_OF_LOG_GAMMA = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_OF_DIGAMMA = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760)


def log(x: Value) -> Value:
    """Returns the logarithm as a single operation, which can be differentiated."""
    return Value(Op.LOG, x)


def log_gamma(x: Value) -> Value:
    z = x + _SHIFT
    series = elementary.polynomial(1.0 / (z * z), _OF_LOG_GAMMA) / z
    steps = functools.reduce(operator.mul, (x + k for k in range(_SHIFT)))
    return (z - 0.5) * log(z) - z + math.log(2 * math.pi) / 2 + series - log(steps)


def digamma(x: Value) -> Value:
    z = x + _SHIFT
    inverse_square = 1.0 / (z * z)
    steps = functools.reduce(operator.add, (1.0 / (x + k) for k in range(_SHIFT)))
    return log(z) - 0.5 / z - elementary.polynomial(inverse_square, _OF_DIGAMMA) * inverse_square - steps
