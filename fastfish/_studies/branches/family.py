"""The equations of equilibrium with one parameter free, and Newton's method on them."""

from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Linearisation, newton, restricted, solve_each
from fastfish_kernels.longrun import Totals, along_thresholds

from ..._engine.batch import Batch
from ..._engine.batches import batch_for
from ..._model.spec import Spec

_MOST_ITERATIONS = 8


@dataclass(frozen=True)
class Span:
    """The free parameter, and the others that are set."""

    spec: Spec
    fixed: dict[str, float]
    name: str
    low: float
    high: float
    typical: Array  # the size of each state


@dataclass
class Point:
    z: Array  # the states, then any shares, then the parameter
    tangent: Array
    eigenvalues: Array  # by rising real part. For a map: each multiplier's size less 1, and its angle.
    zero: float  # a real part below this is rounding error
    repels: bool = False  # it lies on a threshold that runs leave

    @property
    def growing(self) -> Array:
        return self.eigenvalues.real > self.zero

    @property
    def is_stable(self) -> bool:
        return not (self.repels or self.growing.any())


class Family:
    """The equations of the branches that lie `on` some thresholds, and have so many conserved totals.

    `batch` has any points along the parameter. `weights` are those of the totals, if they never change.
    """

    def __init__(self, span: Span, batch: Batch, on: Array, n_totals: int, weights: Array | None) -> None:
        self.span, self.on, self._request, self._n_totals, self._weights = span, on, batch.request, n_totals, weights
        self._changes = batch.changes_along(span.name, span.typical, on)
        self.modes = on[: on.any() * len(on)]
        self.signed = np.append(batch.dynamics().signed, np.ones(len(self.modes), bool))  # by state and share
        self.n_states, self.n = len(span.typical), len(self.signed)

    def _totals(self, values: Array) -> Totals:
        span, count = self.span, len(values)
        batch = batch_for(span.spec, self._request, {**span.fixed, span.name: values}, count)
        if self._weights is None:
            scale = np.outer(span.typical, np.ones(count))
            return batch.dynamics().find_totals(np.arange(count), batch.starts(), scale)
        weights = self._weights[..., None].repeat(count, axis=2)
        return Totals.chosen(weights, np.ones((self._n_totals, count), bool), batch.starts())

    def _hold_totals(self, z: Array, f: Array, rows: Array) -> bool:
        """Puts each total in place of the equation of its largest state. False where they are no longer conserved."""
        x, nudge = z[: self.n_states], 1e-7 * self.units(z)[-1]
        totals = self._totals(z[-1] + np.array([0, nudge]))
        if (totals.number != self._n_totals).any():
            return False
        excess, weights = x @ totals.weights - totals.values, totals.weights[..., :1]
        replaced = np.flatnonzero(~restricted(np.zeros((len(x), len(x), 1)), weights, np.abs(x)[:, None])[1][:, 0])
        # On a face that has none of a total's states, it needs no equation.
        held = np.flatnonzero((weights[..., 0] * x).any(axis=1))[: len(replaced)]
        f[replaced], rows[replaced] = excess[held, 0], 0.0
        rows[replaced, : len(x)], rows[replaced, -1] = weights[held, :, 0], np.diff(excess[held])[:, 0] / nudge
        return True

    def _eigenvalues(self, z: Array, slopes: Array) -> tuple[Array, bool]:
        """Returns those within the totals and along the thresholds, and whether runs leave one of those."""
        n, matrix, repels = self.n_states, slopes[:, :-1], False
        if self._n_totals or self.on.any():
            normals, (repels,), _ = along_thresholds(matrix := matrix[..., None].copy(), self.modes[:, None])
            constraints = np.array([*(self._totals(z[-1:]).weights if self._n_totals else ()), *normals])
            matrix, free = restricted(matrix[:n, :n], constraints, self.units(z)[:n, None])
            matrix = matrix[np.ix_(free[:, 0], free[:, 0])][..., 0]
        return np.linalg.eigvals(np.nan_to_num(matrix, posinf=1e30)), bool(repels)

    def _point(self, z: Array, tangent: Array, slopes: Array, gross: float) -> Point:
        eigenvalues, repels = self._eigenvalues(z, slopes)
        if self.span.spec.is_map:
            eigenvalues = np.abs(eigenvalues + 1) - 1 + 1j * np.angle(eigenvalues + 1)
        zero = 1e-12 * min(gross, 1e6 * np.median(np.abs(eigenvalues))) if len(eigenvalues) else 0.0
        return Point(z, tangent, np.sort_complex(eigenvalues), zero, repels)

    def units(self, z: Array) -> Array:
        """Returns what counts as a long way in each coordinate, seen from z."""
        width = self.span.high - self.span.low
        states = np.abs(z[: self.n_states])
        along = np.clip(8 * abs(z[-1]), 1e-2 * width, width)
        return np.array([*(8 * np.maximum(states, 0.03 * self.span.typical)), *[4.0] * len(self.modes), along])

    def free(self, z: Array) -> Array:
        return np.append(self.signed | (z[:-1] != 0), True)

    def without_shares(self, z: Array) -> Array:
        return np.delete(z, np.s_[self.n_states : self.n], axis=-1)

    def _equations(self, z: Array, free: Array) -> tuple[Array, Array, Array, float]:
        """Returns the residuals and the Jacobian in the free coordinates, and the slopes and sizes of `ChangesAlong`.

        The residuals are NaN where z is not feasible.
        """
        is_per_head = free[:-1] & ~self.signed
        f, slopes, gross = self._changes(z)
        # Per head, a branch passes the boundary without meeting the branch that lies in it.
        rows = slopes - np.eye(self.n, self.n + 1) * np.where(is_per_head, f / z[:-1], 0.0)[:, None]
        if (z[:-1][is_per_head] <= 0).any() or (self._n_totals and not self._hold_totals(z, f, rows)):
            f[:] = np.nan
        return f[free[:-1]], rows[free[:-1]][:, free], slopes, gross

    def correct(self, guess: Array, across: Array, free: Array) -> Point | None:
        """Returns the equilibrium on the plane through `guess` that is normal to `across`, if Newton's method finds it.

        Only the `free` coordinates move.
        """
        z, units = guess.copy(), self.units(guess)[free]
        matrix = np.empty(0)
        slopes = np.empty(0)
        gross = 0.0

        def linearise(x: Array, _: Array) -> Linearisation:
            nonlocal matrix, slopes, gross
            z[free] = x[:, 0]
            residual, jacobian, slopes, gross = self._equations(z, free)
            matrix = np.vstack([jacobian * units, across[free] / units])[..., None]
            return Linearisation(np.append(residual, 0.0)[:, None], matrix, units[:, None])

        root, has_converged = newton(linearise, guess[free, None], 1e-11, _MOST_ITERATIONS)
        if not has_converged[0]:
            return None
        z[free], direction = root[:, 0], np.zeros(self.n + 1)
        tangent = solve_each(matrix, np.eye(len(units))[:, -1:, None])[:, 0, 0]
        direction[free] = tangent / np.linalg.norm(tangent) * units
        return self._point(z, direction, slopes, gross)
