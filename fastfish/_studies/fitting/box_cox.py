"""Box and Cox's transformation of each coordinate, which straightens a curved posterior."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fastfish_kernels import Array

# These powers are tried, over the standard deviation of a coordinate. Near 0 the same formula leaves it unchanged.
_POWERS = np.array([-1.0, -0.7, -0.5, -0.35, -0.2, -0.1, 1e-6, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0])


@dataclass
class BoxCox:
    """The transformation, with one centre and one power for each coordinate."""

    centre: Array
    powers: Array

    def __call__(self, u: Array) -> Array:
        return np.expm1(self.powers * (u - self.centre)) / self.powers

    def inverse(self, v: Array) -> Array:
        """Returns the coordinates, or NaN for values that no coordinate gives."""
        with np.errstate(all="ignore"):
            return self.centre + np.log1p(self.powers * v) / self.powers

    def log_jacobian(self, u: Array) -> Array:
        return (u - self.centre) @ self.powers

    @classmethod
    def identity(cls, u: Array) -> Self:
        return cls(u.mean(axis=0), np.full(u.shape[1], 1e-9))

    @classmethod
    def fitted(cls, u: Array) -> Self:
        """Returns the powers with which the points are likeliest under a normal distribution, found one at a time."""
        transform = cls.identity(u)
        units = 1 / np.maximum(u.std(axis=0), 1e-6)
        v = transform(u)
        for column in list(range(len(units))) * 3:
            others = np.delete(v - v.mean(axis=0), column, 1)
            tried = cls(transform.centre[column], _POWERS * units[column])(u[:, [column]])
            overlap = others.T @ tried
            inverse = np.linalg.pinv(others.T @ others, hermitian=True) if others.size else None
            explained = 0.0 if inverse is None else (overlap * (inverse @ overlap)).sum(axis=0)
            best = np.argmin(tried.var(axis=0) - explained / len(u))
            transform.powers[column], v[:, column] = _POWERS[best] * units[column], tried[:, best]
        return transform
