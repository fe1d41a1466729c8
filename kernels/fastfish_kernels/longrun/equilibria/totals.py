"""Weighted sums of the states that the rates conserve, found at each point by itself.

The rates are evaluated at scattered states. A rate that is the same combination of the others at all of them
gives a total. So nothing depends on how the formulas are written, or on why a term is zero at this point.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Column, take
from ...compiler.formulas import Formulas
from .equations import SteadyEquations

# What is left of a dependent rate, as a share of its terms, is rounding error.
_ROUNDING = 2e-14

# The points of one block of the probe hold about this many numbers.
_BLOCK = 2_000_000


@dataclass
class Totals:
    """The conserved totals of some points. Each point uses its first `number` rows, and the rest are zero."""

    number: Array
    weights: Array  # total, state, point
    values: Array  # total, point

    @classmethod
    def none(cls, n: int, count: int) -> "Totals":
        return cls(np.zeros(count, np.int64), np.zeros((0, n, count)), np.zeros((0, count)))

    @classmethod
    def chosen(cls, weights: Array, conserved: Array, x: Array) -> "Totals":
        """Returns the totals of the rows of `weights` that are `conserved`, with their values at x."""
        number = conserved.sum(axis=0)
        order = np.argsort(~conserved, axis=0, kind="stable")[: number.max(initial=0)]
        weights = np.take_along_axis(np.where(conserved[:, None], weights, 0.0), order[:, None], axis=0)
        return cls(number, weights, weighted_sums(weights, x))

    def take(self, points: Array) -> "Totals":
        return Totals(self.number[points], self.weights[..., points], self.values[:, points])

    def put(self, points: Array, source: "Totals") -> None:
        if (more := len(source.values) - len(self.values)) > 0:
            self.weights = np.pad(self.weights, [(0, more), (0, 0), (0, 0)])
            self.values = np.pad(self.values, [(0, more), (0, 0)])
        rows = len(source.values)
        self.number[points] = source.number
        self.weights[:rows, :, points], self.values[:rows, points] = source.weights, source.values

    @property
    def used(self) -> Array:
        return np.arange(len(self.values))[:, None] < self.number

    def kept_by(self, x: Array, size: Array, tolerance: float) -> Array:
        """Returns, by total and point, whether x has it, to within a share of the `size` of its states."""
        excess = np.abs(weighted_sums(self.weights, x) - self.values)
        return self.used & ~(excess > tolerance * weighted_sums(np.abs(self.weights), size))

    def restoring_factors(self, x: Array) -> Array:
        """Returns what to multiply the states by, to undo the drift of the totals in a run in logarithms."""
        factors = np.ones(x.shape)
        for _ in range(3):
            for weights, value in zip(self.weights, self.values):
                y = x * factors
                spread = sum(weights * weights * np.abs(y))
                change = weights * np.sign(y) * (value - sum(weights * y)) / np.where(spread > 0, spread, np.inf)
                factors *= 1 + np.clip(change, -0.1, 0.1)
        return factors


def weighted_sums(weights: Array, x: Array) -> Array:
    # Python's sum adds in one order. NumPy's depends on the number of points.
    return sum(np.moveaxis(weights * x, 1, 0), np.zeros((len(weights), x.shape[1])))


@functools.lru_cache(maxsize=128)
def _rates_and_terms(steady: SteadyEquations) -> Formulas:
    n = len(steady.signed) - steady.n_shares
    return steady.terms.only([(name, i) for name in ("rate", "gross") for i in range(n)])


class Samples:
    """Scattered states for each point. Half lie near its scale; half range widely, and mix the sides of thresholds."""

    def __init__(
        self, steady: SteadyEquations, scale: Array, p: Sequence[Column], times: tuple[Column, Column]
    ) -> None:
        n, self.count = scale.shape
        self.steady = steady.sliding or steady
        self.size = 2 * n + 8
        random = np.random.default_rng(0)
        wide = np.arange(self.size) % 2
        spread = 10 ** (np.where(wide, 3.0, 0.7) * random.uniform(-1, 1, (n, self.size)))
        spread *= np.where(np.array(steady.signed)[:, None], random.choice([-1, 1], spread.shape), 1)
        shares = random.uniform(0, 1, (self.steady.n_shares, self.size))
        self.x = np.vstack([(spread[:, :, None] * scale[:, None]).reshape(n, -1), shares.repeat(self.count, axis=1)])
        (start, length, *self.p) = take([*times, *p], np.tile(np.arange(self.count), self.size))
        self.p += [wide.repeat(self.count).astype(float)] * self.steady.n_shares
        self.t = start + length * (np.arange(self.size) * 0.6180339887 % 1).repeat(self.count)

    def evaluate(self, formulas: Formulas) -> Array:
        """Returns the formulas' values by result, sample and point."""
        return formulas.evaluate(self.t, self.x, self.p).reshape(-1, self.size, self.count)

    def rates(self) -> tuple[Array, Array]:
        """Returns the rates, and the sizes of their terms, each by state, sample and point."""
        rates, terms = np.split(self.evaluate(_rates_and_terms(self.steady)), 2)
        return rates, terms


def dependencies(rows: Array, terms: Array) -> tuple[Array, Array]:
    """Returns, for each row, weights with a 1 for itself that cancel it against earlier rows; and whether they do."""
    n, _, count = rows.shape
    usable = np.isfinite(rows).all(axis=0) & np.isfinite(terms).all(axis=0)
    rows, terms = np.where(usable, rows, 0.0), np.where(usable, terms, 0.0)
    # Balancing keeps units, and the largest samples, from deciding what counts as small.
    units = np.ones((n, 1, count))
    for _ in range(2):
        sample_size = (terms / units).max(axis=0) + 1e-300
        units = (terms / sample_size).max(axis=1, keepdims=True) + 1e-300
    sample_size = (terms / units).max(axis=0) + 1e-300
    rows, terms = rows / sample_size / units, terms / sample_size / units
    noise = np.sqrt(sum(np.moveaxis(terms * terms, 1, 0)))
    weights = np.eye(n)[:, :, None] * np.ones(count)
    dependent = np.zeros((n, count), bool)
    lengths = np.full((n, count), np.inf)
    for i in range(n):
        for j in [*range(i)] * 2:  # Gram-Schmidt needs a second pass
            share = sum(rows[i] * rows[j]) / lengths[j]
            rows[i] -= share * rows[j]
            weights[i] -= share * weights[j]
        squared = sum(rows[i] * rows[i])
        dependent[i] = np.sqrt(squared) <= _ROUNDING * sum(np.abs(weights[i]) * noise)
        lengths[i] = np.where(dependent[i], np.inf, squared)
    weights[np.abs(weights) < 1e-11] = 0.0
    return weights * units / units[:, 0], dependent & (usable.sum(axis=0) > n)


def find_totals(
    steady: SteadyEquations, x: Array, scale: Array, p: Sequence[Column], times: tuple[Column, Column] = (0.0, 0.0)
) -> Totals:
    """Returns the conserved totals, with their values at x.

    For rates that depend on time, `times` are the start and the length of a period.
    """
    n, count = x.shape
    found = Totals.none(n, count)
    block = max(1, _BLOCK // (n * (2 * n + 8)))
    with np.errstate(all="ignore"):
        for first in range(0, count, block):
            points = np.arange(first, min(first + block, count))
            start, length = take(times, points)
            samples = Samples(steady, scale[:, points], take(p, points), (start, length))
            found.put(points, Totals.chosen(*dependencies(*samples.rates()), x[:, points]))
    return found


@functools.lru_cache(maxsize=256)
def _with_totals(steady: SteadyEquations, number: int) -> SteadyEquations:
    return dataclasses.replace(steady, n_totals=number) if number else steady


def constrained(
    steady: SteadyEquations, p: Sequence[Column], totals: Totals, modes: Array | None = None
) -> Iterator[tuple[Array, SteadyEquations, list[Column]]]:
    """Yields groups of points, each with the equations and the inputs that hold it to its totals and thresholds."""
    slides = np.zeros(len(totals.number), bool) if modes is None else modes.any(axis=0)
    codes = np.where(slides, 2 * totals.number + 1, 2 * totals.number)
    for code in np.flatnonzero(np.bincount(codes)).tolist():
        points = np.flatnonzero(codes == code)
        number = code // 2
        equations = steady
        inputs = list(p) if len(points) == len(codes) else take(p, points)
        if code % 2:
            assert steady.sliding and modes is not None
            equations = steady.sliding
            inputs = [*inputs, *modes[:, points].astype(float)]
        for weights, value in zip(totals.weights[:number], totals.values):
            inputs += [*weights[:, points], *[0.0] * equations.n_shares, value[points]]
        yield points, _with_totals(equations, number), inputs
