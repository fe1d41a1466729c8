"""The search for all equilibria of written-out rates, within their totals and on each set of their thresholds."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Array, Column, Mask, joined, take
from ...compiler.elementary import floor, rough_exp2
from ...compiler.program import Loop, traced_once
from ...compiler.trace import Inputs, Value, equal, lift, total, unknowns, where
from ..equilibria.found import Equilibria, Roots, Spectrum
from ..equilibria.search import RESOLUTION, Face, Searchable, search
from ..equilibria.totals import Totals
from . import newton
from .equations import SteadyEquations
from .faces import faces
from .stability import constrained, spectrum

_HOLDS, _FAILS = 1, 2

# The condition is tried at this many states.
_TRIALS = 256

# They range between these powers of two of the scale.
_LOWEST = -14
_HIGHEST = 5
_MOST_THRESHOLD_SETS = 64
_OPTIONS = ("anchor", "thinning", "patience")


@traced_once
def _tester(steady: SteadyEquations) -> Loop:
    """Tries at scattered states whether each of two slows its own growth per head by more than they help or harm each
    other. The rates per head then take no value twice (Gale and Nikaido, 1965).
    """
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


def _has_single_root(steady: SteadyEquations, face: Face, scale: Array, p: Sequence[Column]) -> Mask:
    """Returns, by point, whether a face can have just one root. It must have one or two anchors."""
    given = {"scale": scale * np.array(face.present)[:, None], "p": p}
    anchors = {"first": float(face.anchors[0]), "second": float(face.anchors[-1])}
    return _tester(steady)({**given, **anchors}, scale.shape[1]).halt == _HOLDS


def _largest_number(steady: SteadyEquations, p: Sequence[Column], count: int) -> Array:
    """Returns, by point, the largest of the model's numbers and their reciprocals. A capacity is among those."""
    sizes = np.abs([*steady.terms.numbers, *(column for column in p if not isinstance(column, np.ndarray))])
    sizes = sizes[(sizes > 1e-15) & (sizes < 1e15)]
    largest = np.full(count, np.maximum(sizes, 1 / sizes).max(initial=1.0))
    for column in (np.abs(column) for column in p if isinstance(column, np.ndarray)):
        largest = np.fmax(largest, np.maximum(column, 1 / np.where(column > 1e-15, column, 1.0)))
    return largest


def _by_special_values(p: Sequence[Column], count: int) -> Iterator[tuple[tuple[float | None, ...], Array]]:
    """Yields the parameters that are 0 or 1, with the points that have just those."""
    groups = np.zeros(count, np.int64)
    for column in p:
        if isinstance(column, np.ndarray) and (code := np.select([column == 0, column == 1], [1, 2])).any():
            groups = np.unique(groups * 3 + code, return_inverse=True)[1]
    for group in range(groups.max(initial=-1) + 1):
        points = np.flatnonzero(groups == group)
        sample = [float(np.ravel(column)[0]) for column in take(p, points[:1])]
        yield tuple(value if value in (0, 1) else None for value in sample), points


class _InLanes(Searchable):
    def __init__(self, steady: SteadyEquations, scale: Array, p: Sequence[Column]) -> None:
        self._steady, self._p = steady, p
        self.signed, self.groups, self.is_rational = steady.signed, tuple(range(len(scale))), steady.rational
        self.scale, self.high = scale, np.maximum(30 * scale, 3 * _largest_number(steady, p, scale.shape[1]))

    def _able_to_hold(self, face: Face, points: Array) -> Array:
        """Returns the points whose conserved totals the states on a face can make up."""
        for weights, value in self._steady.totals_in(take(self._p, points)):
            members = sum(np.abs(weight) for weight, present in zip(weights, face.present) if present)
            points = np.where((members > 0) | (value == 0), points, -1)
        return points[points >= 0]

    def faces(self) -> Iterator[tuple[Face, Array]]:
        for special, points in _by_special_values(self._p[: self._steady.n_parameters], self.scale.shape[1]):
            for face in faces(self._steady, special):
                if self._steady.n_totals and face.anchors:  # the totals join what the rates keep apart
                    face = dataclasses.replace(face, quadratic=(), tame=False)
                if len(able := self._able_to_hold(face, points)):
                    yield face, able

    def solve(self, owners: Array, starts: Array, options: Sequence[Column]) -> tuple[Array, Mask, Array]:
        given = {"start": starts, "scale": self.scale[:, owners], **dict(zip(_OPTIONS, options))}
        outcome = newton.on_face(self._steady)({**given, "p": take(self._p, owners)}, len(owners))
        return outcome.results["root"], outcome.halt == newton.CONVERGED, outcome.results["root_error"]

    def spectrum(self, owners: Array, x: Array, errors: Array) -> Spectrum:
        return spectrum(self._steady, x, take(self._p, owners), errors)

    def has_single_root(self, face: Face, points: Array) -> Mask | None:
        if face.closed and len(face.anchors) in (1, 2) and not (self._steady.n_totals or any(self.signed)):
            return _has_single_root(self._steady, face, self.scale[:, points], take(self._p, points))
        return None

    def is_drowned(self, owners: Array, x: Array) -> Mask:
        p = take(self._p[: self._steady.n_parameters], owners)
        usual = self._steady.of_each_state("gross", 0.0, self.scale[:, owners], p)
        return (np.abs(self._steady.of_each_state("rate", 0.0, x, p)) > 1e-9 * usual).any(axis=0)


def all_equilibria(
    steady: SteadyEquations, scale: Array, p: Sequence[Column], totals: Totals, effort: int, known: Equilibria
) -> tuple[Roots, Array]:
    """Returns what `Dynamics.search` does."""
    (n, k), count = steady.shape, scale.shape[1]
    subsets = itertools.chain.from_iterable(itertools.combinations(range(k), size) for size in range(min(k, n) + 1))
    tried = list(itertools.islice(subsets, _MOST_THRESHOLD_SETS + 1))
    parts = []
    cut_short = np.full(count, len(tried) > _MOST_THRESHOLD_SETS)
    for subset in tried[:_MOST_THRESHOLD_SETS]:
        on = np.isin(np.arange(k), subset)[:, None]
        starts = np.vstack([known.x, np.nan_to_num(known.shares)])
        starts[:, (np.isfinite(known.shares) != on).any(axis=0)] = np.nan
        for points, equations, inputs in constrained(steady, p, totals, on.repeat(count, axis=1)):
            sizes = np.vstack([scale[:, points], np.ones((equations.n_shares, len(points)))])
            roots, spent = search(_InLanes(equations, sizes, inputs), effort, starts[: len(sizes), points])
            shares = np.where(on, roots.x[n:], np.nan) if subset else np.full((k, len(roots.owner)), np.nan)
            blends = ~((shares < RESOLUTION) | (shares > 1 - RESOLUTION)).any(axis=0)
            parts.append(Roots(points[roots.owner], roots.x[:n], shares, roots.spectrum).take(np.flatnonzero(blends)))
            cut_short[points] |= spent
    return joined(parts), cut_short
