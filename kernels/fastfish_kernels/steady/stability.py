"""The eigenvalues of equilibria, and the verdict on them."""

import enum
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Column
from ..equations import Balance
from ..lanes.eigenvalues import Places, blocks, eigenvalues
from ..lanes.program import Map
from ..lanes.value import greater, largest, lesser, unknowns, where
from .newton import NEUTRAL


class Stability(enum.IntEnum):
    STABLE = 0
    UNSTABLE = 1
    MARGINAL = 2
    NONE = 3


@dataclass
class Spectrum:
    real: Array
    imag: Array
    leading: Array
    frequency: Array
    stability: Array
    singular: Array  # an eigenvalue is zero to within its error


@functools.lru_cache(maxsize=128)
def _linearisation(balance: Balance) -> tuple[Places, Map]:
    """Inputs: x, flags of the states to count, parameters. Results: the Jacobian, then its gross diagonal."""
    n = len(balance.signed)
    x, counted, p = unknowns(n), unknowns(n), unknowns(balance.n_parameters)
    terms = balance.terms.keyed(0.0, x, p)
    gross = [lesser(terms["gross slope", i], 1e300) for i in range(n)]
    slope = {(i, i): terms.get(("slope", i, i), 0.0) for i in range(n)}
    slope.update({key[1:]: value for key, value in terms.items() if key[0] == "slope"})
    entries = [where(counted[i] > 0.0, value, -1e300 if i == j else 0.0) for (i, j), value in slope.items()]
    return tuple(slope), Map([*x, *counted, *p], [*entries, *gross])


@functools.lru_cache(maxsize=128)
def _judge(n: int, places: Places) -> Map:
    real, imag, gross, (slack,) = unknowns(n), unknowns(n), unknowns(n), unknowns(1)
    error = {}
    for block in blocks(n, places):
        size = largest([*(gross[i] for i in block), *(abs(imag[i]) for i in block)])
        error.update(dict.fromkeys(block, size * (slack * 10.0 + NEUTRAL)))
    leading, frequency = real[0], abs(imag[0])
    for a, b in zip(real[1:], imag[1:]):
        # NaN wins, so that an eigenvalue that does not exist cannot be overlooked.
        wins = ~(a <= leading) & (leading <= leading)
        leading, frequency = where(wins, a, leading), where(wins, abs(b), frequency)
    unstable = largest(real[i] - error[i] for i in range(n)) > 0.0
    stable = largest(real[i] + error[i] for i in range(n)) < 0.0
    verdict = where(unstable, Stability.UNSTABLE, where(stable, Stability.STABLE, Stability.MARGINAL))
    singular = largest(error[i] - greater(abs(real[i]), abs(imag[i])) for i in range(n)) >= 0.0
    results = [
        leading,
        frequency,
        where(leading <= leading, verdict, Stability.NONE),
        where(singular, 1.0, 0.0),
    ]
    return Map([*real, *imag, *gross, slack], results)


def spectrum(
    balance: Balance, x: Array, p: Sequence[Column], slack: Column = 0.0, counted: Array | None = None
) -> Spectrum:
    """`slack` is the relative error of x. States that are not `counted` cannot make a point unstable."""
    n, count = x.shape
    places, program = _linearisation(balance)
    rows = program([*x, *([1.0] * n if counted is None else counted), *p], count)
    real, imag = eigenvalues(n, places, rows[: len(places)])
    leading, frequency, verdict, singular = _judge(n, places)([*real, *imag, *rows[len(places) :], slack], count)
    return Spectrum(real, imag, leading, frequency, verdict.astype(np.int8), singular > 0)
