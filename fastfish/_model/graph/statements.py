"""The parts of a graph."""

from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array, Mask

from ..formula import Formula, number

# This operation holds a comparison, a floor or a remainder that is on time, and then the time itself.
ON_TIME = "on time"
# Where time alone chooses between formulas of the states, its choice has a row of 1 or 0, which is compared with this.
IN_SEASON = number(0.4375)


@dataclass(frozen=True, eq=False)
class Statement:
    """One formula for many elements. Its leaves are numbers, and "operand" with a number in `value`."""

    formula: Formula
    targets: Array  # by element
    operands: Array  # by operand and element
    # "sum over" or "product over" if the elements are terms. Those of one target then follow each other.
    reduction: str = ""

    def take(self, chosen: Mask) -> "Statement":
        return replace(self, targets=self.targets[chosen], operands=self.operands[:, chosen])

    @property
    def starts(self) -> Array:
        """The first element of each target."""
        return np.flatnonzero(np.append(True, self.targets[1:] != self.targets[:-1]))

    def reads_only(self, is_known: Mask) -> Mask:
        """Returns, by element, whether its target needs no other rows than the known ones."""
        is_ready = is_known[self.operands].all(axis=0)
        if not self.reduction:
            return is_ready
        return np.logical_and.reduceat(is_ready, starts := self.starts).repeat(np.diff(starts, append=len(is_ready)))


@dataclass(frozen=True, eq=False)
class Search:
    """An implicit definition: its `targets` make the `residuals` zero."""

    name: str
    targets: Array
    residuals: Array
    low: Array
    high: Array

    def take(self, chosen: Array) -> "Search":
        return Search(self.name, self.targets[chosen], self.residuals[chosen], self.low[chosen], self.high[chosen])

    @property
    def operands(self) -> Array:
        return np.array([self.residuals, self.low, self.high])


@dataclass(frozen=True, eq=False)
class Circle:
    """Searches that depend on each other, and the statements between their targets and their residuals.

    Within one search, no residual depends on another target than its own.
    """

    searches: tuple[Search, ...]
    body: tuple[Statement, ...]

    @property
    def _parts(self) -> list[Search | Statement]:
        return [*self.searches, *self.body]

    @property
    def targets(self) -> Array:
        return np.concatenate([part.targets for part in self._parts])

    @property
    def operands(self) -> Array:
        return np.concatenate([part.operands.ravel() for part in self._parts])
