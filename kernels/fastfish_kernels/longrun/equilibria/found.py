"""Equilibria as they are handed on: one for each point, or any number."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, PointArrays
from .stability import Spectrum, Stability


@dataclass
class Equilibria(PointArrays):
    x: Array  # NaN where there is none
    shares: Array  # for each threshold; NaN unless the equilibrium lies on it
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
    owner: Array  # the point that each root belongs to
    x: Array
    shares: Array
    spectrum: Spectrum
