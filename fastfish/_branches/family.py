"""Equilibria with one parameter free, and Newton's method on them."""

from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Linearisation, newton, solve_each

from .balance import Balance, Linear

_MOST_ITERATIONS = 8

# The derivative by the parameter is a difference over this share of its unit, to either side.
_NUDGE = 1e-6


@dataclass
class Point:
    z: Array  # as `Balance` has it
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
    """The branches along one of the parameters of a `Balance`, between two of its values."""

    tolerance = 1e-11

    def __init__(self, balance: Balance, parameter: int = 0, ends: tuple[float, float] | None = None) -> None:
        self.balance, self.span, self.along = balance, balance.span, balance.n + parameter
        self.ends = ends or (self.span.low[parameter], self.span.high[parameter])

    def units(self, z: Array) -> Array:
        """Returns what counts as a long way in each coordinate, seen from z."""
        balance, widths = self.balance, self.span.high - self.span.low
        states = 8 * np.maximum(np.abs(z[: balance.n_states]), 0.03 * self.span.typical)
        parameters = np.clip(8 * np.abs(z[balance.parameters]), 1e-2 * widths, widths)
        return np.concatenate([states, np.full(len(balance.modes), 4.0), parameters])

    def free(self, z: Array) -> Array:
        n = self.balance.n
        return np.append(self.balance.signed | (z[:n] != 0), np.arange(n, len(z)) == self.along)

    def walls(self, z: Array) -> tuple[Array, Array]:
        """Returns the least and the greatest value of each coordinate. A branch ends exactly where it meets one."""
        balance, shares = self.balance, np.zeros(len(z), bool)
        shares[balance.n_states : balance.n] = balance.modes
        return np.where(shares, 0.0, -np.inf), np.where(shares, 1.0, np.inf)

    def goes_on_at(self, z: Array) -> bool:
        is_bounded = (np.abs(z[: self.balance.n_states]) <= 1e6 * self.span.typical).all()
        return bool(is_bounded and self.ends[0] <= z[self.along] <= self.ends[1])

    def _equations(self, z: Array, free: Array, across: Array) -> tuple[Array, Array, Linear]:
        """Returns the residuals, their Jacobian in the free coordinates, and equations whose first place is z."""
        n, nudge = self.balance.n, _NUDGE * self.units(z)[self.along]
        linear = self.balance.linear(z[:, None] + np.outer(np.arange(len(z)) == self.along, [0, nudge, -nudge]))
        f, ahead, behind = linear.values.T
        # A parameter may have no values on one side.
        by_parameter = np.nanmean([ahead - f, f - behind], axis=0) if np.isfinite(ahead - f).all() else f - behind
        # Per head, a branch passes the boundary without meeting the branch that lies in it.
        per_head = np.where(~self.balance.signed & free[:n] & (linear.has_rate > 0), f / z[:n], 0.0)
        by_states = -linear.characteristic(0.0)[..., 0] - np.diag(per_head)
        return f[free[:n]], np.column_stack([by_states[:, free[:n]], by_parameter / nudge])[free[:n]], linear

    def _point(self, z: Array, tangent: Array, linear: Linear) -> Point:
        return Point(z, tangent, *self.balance.eigenvalues(z, self.units(z), linear))

    def correct(self, guess: Array, across: Array, free: Array) -> Point | None:
        """Returns the point on the plane through `guess` that is normal to `across`, if Newton's method finds it.

        Only the `free` coordinates move.
        """
        z, units, n = guess.copy(), self.units(guess)[free], self.balance.n
        latest = list[tuple[Array, Linear]]()

        def linearise(x: Array, _: Array) -> Linearisation:
            z[free] = x[:, 0]
            residual, jacobian, linear = self._equations(z, free, across)
            is_feasible = (z[:n][free[:n] & ~self.balance.signed] > 0).all()
            latest.append((matrix := np.vstack([jacobian * units, across[free] / units])[..., None], linear))
            return Linearisation(np.append(residual, 0.0 if is_feasible else np.nan)[:, None], matrix, units[:, None])

        root, has_converged = newton(linearise, guess[free, None], self.tolerance, _MOST_ITERATIONS)
        if not has_converged[0]:
            return None
        (matrix, linear), z[free], direction = latest[-1], root[:, 0], np.zeros(len(z))
        tangent = solve_each(matrix, np.eye(len(units))[:, -1:, None])[:, 0, 0]
        direction[free] = tangent / np.linalg.norm(tangent) * units
        point = self._point(z, direction, linear)
        return None if np.isnan(point.eigenvalues).any() else point
