"""Tells the points at which two states can have only one equilibrium on a face.

If each slows its own growth per head, and by more than they help or harm each other, the rates per head take no value
twice (Gale and Nikaido, 1965). That is tried at scattered states.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Column, Mask
from ...compiler.elementary import floor, rough_exp2
from ...compiler.program import Loop, traced_once
from ...compiler.trace import Inputs, Value, equal, lift, total, unknowns, where
from ..equilibria.search import Face
from .equations import SteadyEquations

_HOLDS, _FAILS = 1, 2

# The condition is tried at this many states.
_TRIALS = 256

# They range between these powers of two of the scale.
_LOWEST = -14
_HIGHEST = 5


@traced_once
def _tester(steady: SteadyEquations) -> Loop:
    n, inputs = len(steady.signed), Inputs()
    scale, p = inputs.rows("scale", n), inputs.rows("p", steady.n_parameters)
    first = inputs.one("first")
    second = inputs.one("second")
    count, verdict = unknowns(2)
    turns = [count * math.sqrt(prime) for prime in _primes(n)]
    x = [size * rough_exp2((turn - floor(turn)) * (_HIGHEST - _LOWEST) + _LOWEST) for size, turn in zip(scale, turns)]
    terms = steady.terms.keyed(0.0, x, p)
    slopes = {key[1:]: value for key, value in terms.items() if key[0] == "slope"}
    slopes.update({(i, i): slopes.get((i, i), lift(0.0)) - terms["rate", i] / x[i] for i in range(n)})

    def slope(row: Value, column: Value) -> Value:
        return total(where(equal(row, i) & equal(column, j), value, 0.0) for (i, j), value in slopes.items())

    a, d = slope(first, first), slope(second, second)
    has_positive_determinant = equal(first, second) | (a * d > slope(first, second) * slope(second, first))
    holds = (a < 0.0) & (d < 0.0) & has_positive_determinant
    carried = [(count, 0.0, count + 1.0), (verdict, 0.0, where(holds, where(count < _TRIALS, 0, _HOLDS), _FAILS))]
    return Loop("test for a single equilibrium", inputs, carried, verdict, {}, vectors=1)


def _primes(count: int) -> list[int]:
    """Returns the first primes. Multiples of their square roots spread evenly, modulo 1."""
    return [k for k in range(2, 8 * count + 8) if all(k % d for d in range(2, math.isqrt(k) + 1))][:count]


def has_single_root(steady: SteadyEquations, face: Face, scale: Array, p: Sequence[Column]) -> Mask:
    """Returns, by point, whether a face can have just one root.

    Its nonlinear equations must be those of one or two anchors.
    """
    given = {"scale": scale * np.array(face.present)[:, None], "p": p}
    anchors = {"first": float(face.anchors[0]), "second": float(face.anchors[-1])}
    return _tester(steady)({**given, **anchors}, scale.shape[1]).halt == _HOLDS
