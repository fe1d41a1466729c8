"""Equilibria as they are handed on: one for each point, or any number."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, PointArrays
from .stability import Spectrum, Stability


@dataclass
class Equilibria(PointArrays):
    """One equilibrium for each point. The last axis of each array is by point."""

    x: Array  # the states; NaN where there is no equilibrium
    shares: Array  # the weight of each threshold's upper side in Filippov's blend; NaN unless it lies on the threshold
    leading: Array  # the largest real part of an eigenvalue
    frequency: Array  # the size of that eigenvalue's imaginary part
    stability: Array  # a `Stability`
    singular: Array  # whether an eigenvalue is zero to within its error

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
    """Any number of equilibria for each point. The last axis is by root; `x` and `shares` are as in `Equilibria`."""

    owner: Array  # the point that each root belongs to
    x: Array
    shares: Array
    spectrum: Spectrum
