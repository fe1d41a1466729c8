"""Equilibria as they are handed on: one for each point, or any number. The last axis of each array is by those."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, PointArrays
from ...codes import Code


class Stability(Code):
    STABLE = 0
    UNSTABLE = 1
    MARGINAL = 2
    NONE = 3


@dataclass
class Spectrum(PointArrays):
    real: Array  # of the eigenvalues, or of a map's multipliers. NaN for each that a total or a threshold rules out.
    imag: Array
    leading: Array  # the greatest rate at which a disturbance grows
    frequency: Array  # the angular frequency of that one
    stability: Array  # a `Stability`
    singular: Array  # a disturbance neither grows nor turns, to within its error
    degenerate: Array  # one nearly does


@dataclass
class Equilibria(PointArrays):
    """One equilibrium for each point."""

    x: Array  # the states; NaN where there is no equilibrium
    shares: Array  # the weight of each threshold's upper side in Filippov's blend; NaN unless it lies on the threshold
    leading: Array
    frequency: Array
    stability: Array
    singular: Array

    @classmethod
    def none(cls, n: int, n_thresholds: int, count: int) -> "Equilibria":
        x, shares = np.full((n, count), np.nan), np.full((n_thresholds, count), np.nan)
        leading, frequency = np.full((2, count), np.nan)
        return cls(x, shares, leading, frequency, np.full(count, Stability.NONE, np.int8), np.ones(count, bool))

    @classmethod
    def at(cls, x: Array, shares: Array, eigen: Spectrum) -> "Equilibria":
        return cls(x, shares, eigen.leading, eigen.frequency, eigen.stability, eigen.singular)


@dataclass
class Roots(PointArrays):
    """Any number of equilibria for each point. `x` and `shares` are as in `Equilibria`."""

    owner: Array  # the point that each root belongs to
    x: Array
    shares: Array
    spectrum: Spectrum
