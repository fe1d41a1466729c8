"""The equations of equilibrium with one parameter free: within the conserved totals, and on some thresholds."""

from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Linearisation, newton, restricted, solve_each
from fastfish_kernels.longrun import Totals, find_totals, spectrum_within

from ..._model.parameters import dependents, resolve, starts
from ..._model.spec import Spec
from ..._symbolic.system import system_of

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
    is_map: bool = False  # the spec is that of `as_flow`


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
    """The equations of some branches.

    `on` marks the thresholds that their equilibria lie on. `weights` are those of the conserved totals, if they never
    change.
    """

    def __init__(self, span: Span, on: Array, n_totals: int, weights: Array | None) -> None:
        spec = span.spec
        self.span = span
        self.on = on
        self.n_totals = n_totals
        self.weights = weights
        self.plain = system_of(spec).steady()
        self.n_states = len(spec.dynamic)
        system = system_of(spec).sliding() if on.any() else system_of(spec)
        self.terms = system.steady().terms
        self.signed = np.array(system.steady().signed)
        self.parameter_slopes = system.parameter_slopes((span.name,), dependents(spec, [*span.fixed, span.name]))
        varied = resolve(spec, {**span.fixed, span.name: np.array([span.low])})
        self.shared = {other: value for other, value in varied.items() if isinstance(value, float)}
        self.n = len(self.signed)
        self.modes = on[: self.n - self.n_states].astype(float)
        keys = list(self.terms.keys)
        self.rate_rows, self.gross_rows = ([keys.index((k, i)) for i in range(self.n)] for k in ("rate", "gross slope"))
        self.slope_rows = [row for row, key in enumerate(keys) if key[0] == "slope"]
        self.places = tuple(np.array([keys[row][1:] for row in self.slope_rows], dtype=int).reshape(-1, 2).T)

    def _parameters(self, value: Array | float) -> dict[str, Array | float]:
        return resolve(self.span.spec, {**self.shared, self.span.name: value})

    def _rates(self, z: Array) -> tuple[Array, Array, float]:
        """Returns the rates; their derivatives by the states and the parameter; and the size of the terms in those."""
        p = [*self._parameters(float(z[-1])).values(), *self.modes]
        terms = self.terms.at(0.0, z[:-1], p)
        slopes = np.zeros((self.n, self.n + 1))
        slopes[self.places], slopes[:, -1] = terms[self.slope_rows], self.parameter_slopes.at(0.0, z[:-1], p)
        return terms[self.rate_rows], slopes, terms[self.gross_rows].max()

    def _totals(self, values: Array) -> Totals:
        p = self._parameters(values)
        start = starts(p, self.span.spec.dynamic, len(values))
        if self.weights is None:
            return find_totals(self.plain, start, self.span.typical[:, None] + 0 * start, list(p.values()))
        weights = self.weights[..., None].repeat(len(values), axis=2)
        return Totals.chosen(weights, np.ones((self.n_totals, len(values)), bool), start)

    def _hold_totals(self, z: Array, f: Array, rows: Array) -> bool:
        """Puts each total in place of the equation of its largest state. False where they are no longer conserved."""
        x = z[: self.n_states]
        nudge = 1e-7 * self.units(z)[-1]
        totals = self._totals(z[-1] + np.array([0, nudge]))
        if (totals.number != self.n_totals).any():
            return False
        excess = x @ totals.weights - totals.values
        weights = totals.weights[..., :1]
        replaced = np.flatnonzero(~restricted(np.zeros((len(x), len(x), 1)), weights, np.abs(x)[:, None])[1][:, 0])
        # On a face that has none of a total's states, it needs no equation.
        held = np.flatnonzero((weights[..., 0] * x).any(axis=1))[: len(replaced)]
        f[replaced], rows[replaced] = excess[held, 0], 0.0
        rows[replaced, : len(x)], rows[replaced, -1] = weights[held, :, 0], np.diff(excess[held])[:, 0] / nudge
        return True

    def _point(self, z: Array, tangent: Array, slopes: Array, gross: float) -> Point:
        repels = False
        if self.n_totals or self.on.any():
            p = list(self._parameters(float(z[-1])).values())
            eigen = spectrum_within(self.plain, z[:-1, None], p, self._totals(z[-1:]), self.on[:, None])
            eigenvalues = (eigen.real + 1j * eigen.imag)[~np.isnan(eigen.real)]
            repels = eigen.leading[0] == np.inf
        else:
            eigenvalues = np.linalg.eigvals(np.nan_to_num(slopes[:, :-1], posinf=1e30))
        if self.span.is_map:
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
        """Returns the residuals and the Jacobian in the free coordinates, and the slopes and sizes of `_rates`.

        The residuals are NaN where z is not feasible.
        """
        is_per_head = free[:-1] & ~self.signed
        f, slopes, gross = self._rates(z)
        # Per head, a branch passes the boundary without meeting the branch that lies in it.
        rows = slopes - np.eye(self.n, self.n + 1) * np.where(is_per_head, f / z[:-1], 0.0)[:, None]
        if (z[:-1][is_per_head] <= 0).any() or (self.n_totals and not self._hold_totals(z, f, rows)):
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
