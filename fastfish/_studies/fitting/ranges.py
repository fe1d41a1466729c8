"""The ranges of the estimated parameters, and the coordinates in which they are searched."""

from collections.abc import Mapping

import numpy as np

from fastfish_kernels import Array, Mask

from ..._model.formula import reading
from ..._model.parameters import behind
from ..._model.spec import Spec

# A range from zero is logarithmic down to this share of its top.
_LINEAR_BELOW = 1e-4

# A range with negative numbers has this width in the coordinates of the search.
_LINEAR_WIDTH = 8.0

# No range is narrower than this in those coordinates.
_LEAST_WIDTH = 4.0


class Ranges:
    """The box in which a fit searches.

    A point is a row of coordinates, each from 0 to its width. Most are logarithms, in which ridges such as r*K =
    constant are straight.
    """

    def __init__(self, spec: Spec, ends: Mapping[str, tuple[float, float]]) -> None:
        self.names = tuple(ends)
        self.ends = np.array(list(ends.values())).T
        low, high = self.ends
        self._in_logs = low >= 0
        self._offset = np.where(low == 0, _LINEAR_BELOW * high, 0.0)
        with np.errstate(all="ignore"):
            self._base = np.where(self._in_logs, np.log(low + self._offset), low)
            extent = np.where(self._in_logs, np.log(high + self._offset), high) - self._base
        self.widths = np.where(self._in_logs, np.maximum(extent, _LEAST_WIDTH), _LINEAR_WIDTH)
        self._unit = extent / self.widths
        declared = np.array([(quantity.low, quantity.high) for quantity in map(spec.quantity, ends)]).T
        arguments = [seen.formulas[key] for seen in spec.observations.values() for key in seen.error.arguments]
        of_errors = {name for formula in arguments for name in formula.names()}
        signed = behind(spec, [reading(f"{x}_initial") for x in spec.states if spec.is_signed(x)], ends)
        wholes = list(map(spec.declaration_of, ends))
        self._declarations = np.unique(wholes, return_inverse=True)[1]
        # No wider range could pass these ends.
        self.is_declared = (self.ends == declared) | (self.ends == 0) & np.isin(wholes, list(of_errors))
        # A range that ends at zero most often does so because the parameter has a sign, but the model does not say.
        self.is_natural = self.is_declared | (self.ends == 0) & ~np.isin(wholes, list(signed))
        # Logarithms are tiny steps at zero. What lies beyond it counts in the steps of a range with negative numbers.
        self.widening = np.ones(self.ends.shape)
        self.widening[0] = np.where(low == 0, high / _LINEAR_WIDTH / self.slopes(low), 1.0)

    def __len__(self) -> int:
        return len(self.names)

    def values(self, u: Array) -> Array:
        plain = self._base + u * self._unit
        inside = np.where(self._in_logs, np.exp(np.where(self._in_logs, plain, 0.0)) - self._offset, plain)
        return np.where(u <= 0, self.ends[0], np.where(u >= self.widths, self.ends[1], inside.clip(*self.ends)))

    def coordinates(self, values: Array) -> Array:
        plain = np.where(self._in_logs, np.log(np.where(self._in_logs, values + self._offset, 1.0)), values)
        return ((plain - self._base) / self._unit).clip(0, self.widths)

    def slopes(self, values: Array) -> Array:
        """Returns the derivative of each value by its coordinate."""
        return self._unit * np.where(self._in_logs, values + self._offset, 1.0)

    def contain(self, u: Array) -> Mask:
        return ((u >= 0) & (u <= self.widths)).all(axis=-1)

    def on_ends(self, u: Array) -> Array:
        """Returns, for one point, whether it lies on each end of each range, by end and parameter."""
        return np.array([u <= 1e-9, u >= self.widths - 1e-9])

    def scattered(self, random: np.random.Generator, count: int, are_alike: bool = False) -> Array:
        """If they `are_alike`, the elements of a parameter share one number, and early points lie near the middle."""
        shares = random.random((count, len(self)))
        if are_alike:
            shares = 0.5 + (shares[:, self._declarations] - 0.5) * np.linspace(0, 1, count)[:, None] ** 0.5
        return shares * self.widths
