"""Weighted sums of the states that a model conserves, found at each point by itself.

The changes of the states are evaluated at scattered states. One that is the same combination of the others at all of
them gives a total. So nothing depends on how the formulas are written, or on why a term is zero at this point.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask

# A weight within this many times the rounding of the changes is zero.
_NO_WEIGHT = 500.0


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


def scattered_states(signed: Array, scale: Array, is_wide: Mask, random: np.random.Generator) -> Array:
    """Returns states by state, sample and point. A sample lies near the scale, unless it `is_wide`."""
    spread = 10 ** (np.where(is_wide, 3.0, 0.7) * random.uniform(-1, 1, (len(scale), len(is_wide))))
    return (spread * np.where(signed, random.choice([-1, 1], spread.shape), 1))[:, :, None] * scale[:, None]


def dependencies(rows: Array, terms: Array, rounding: float) -> tuple[Array, Array]:
    """Returns, for each row, weights with a 1 for itself that cancel it against earlier rows; and whether they do.

    The rows, and the sizes of their terms, are by sample and point. Each is known to a share `rounding` of its terms.
    """
    n, _, count = rows.shape
    usable = np.isfinite(rows).all(axis=0) & np.isfinite(terms).all(axis=0)
    rows, terms = np.where(usable, rows, 0.0), np.where(usable, terms, 0.0)

    # Balancing keeps units, and the largest samples, from deciding what counts as small.
    units = np.ones((n, 1, count))
    for _ in range(2):
        sample_size = (terms / units).max(axis=0) + 1e-300
        units = (terms / sample_size).max(axis=1, keepdims=True) + 1e-300
    sample_size = (terms / units).max(axis=0) + 1e-300
    rows, terms = (np.ascontiguousarray((part / sample_size / units).transpose(2, 0, 1)) for part in (rows, terms))
    noise = rounding * np.linalg.norm(terms, axis=2)

    weights = np.tile(np.eye(n), (count, 1, 1))
    lengths = np.full((count, n), np.inf)  # squared. A row that depends on earlier ones has no part in later ones.
    for i in range(n):
        for _ in range(2):  # Gram-Schmidt needs a second pass
            shares = (rows[:, :i] @ rows[:, i, :, None]).swapaxes(1, 2) / lengths[:, None, :i]
            rows[:, i] -= (shares @ rows[:, :i])[:, 0]
            weights[:, i] -= (shares @ weights[:, :i])[:, 0]
        length = np.linalg.norm(rows[:, i], axis=1)
        lengths[:, i] = np.where(length <= (np.abs(weights[:, i]) * noise).sum(axis=1), np.inf, length**2)
    weights[np.abs(weights) < _NO_WEIGHT * rounding] = 0.0
    return weights.transpose(1, 2, 0) * units / units[:, 0], np.isinf(lengths.T) & (usable.sum(axis=0) > n)
