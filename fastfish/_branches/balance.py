"""The equations of equilibrium with some parameters free, and their eigenvalues."""

from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, restricted
from fastfish_kernels.longrun import DelayedJacobians, Totals, along_thresholds, multipliers, roots_right_of

from .._engine.batch import Batch
from .._engine.batches import batch_for
from .._model.spec import Spec

# With delays, so many roots are followed besides one for each state.
_FURTHER_ROOTS = 60

# Those of a flow are followed once they lie right of minus this, over the longest delay.
_NEAR_THE_AXIS = 0.25


@dataclass(frozen=True)
class Span:
    """The free parameters with their ranges, and the others that are set."""

    spec: Spec
    fixed: dict[str, float]
    names: tuple[str, ...]
    low: Array
    high: Array
    typical: Array  # the size of each state

    def given(self, p: Array) -> dict[str, Array | float]:
        return {**self.fixed, **dict(zip(self.names, np.ascontiguousarray(p)))}


@dataclass
class Linear:
    """The equations at some places, with each conserved total in place of one of them. Arrays end in the places."""

    values: Array
    slopes: DelayedJacobians
    has_rate: Array  # by equation; or else it is a total or a threshold, which holds at all times
    is_map: bool
    gross: Array  # the size of the terms in the slopes

    def characteristic(self, exponents: Array | complex) -> Array:
        """Returns the matrix that is singular if a disturbance can grow as exp(exponent*t). A map counts t in steps."""
        exponents = exponents + np.zeros(len(self.gross))
        own = np.diag(self.has_rate)[..., None] * (np.exp(exponents) if self.is_map else exponents)
        return own - self.slopes.present - self.slopes.weighted(exponents)

    def characteristic_slope(self, exponent: complex) -> Array:
        slopes = self.slopes
        by_delays = (slopes.earlier * (slopes.delays * np.exp(-exponent * slopes.delays))[:, None, None]).sum(axis=0)
        return np.diag(self.has_rate)[..., None] * (np.exp(exponent) if self.is_map else 1.0) + by_delays


class Balance:
    """Those that lie `on` some thresholds, and have so many conserved totals.

    A place z has the states, then any shares of thresholds, then the parameters. `batch` has any points in the span.
    `weights` are those of the totals, if they never change.
    """

    def __init__(self, span: Span, batch: Batch, on: Array, n_totals: int, weights: Array | None) -> None:
        self.span, self.on, self._request, self._n_totals, self._weights = span, on, batch.request, n_totals, weights
        self._changes = batch.changes_along(span.names, span.typical, on)
        self.modes = on[: on.any() * len(on)]
        self.signed = np.append(batch.dynamics().signed, np.ones(len(self.modes), bool))  # by state and share
        self.n_states, self.n = len(span.typical), len(self.signed)
        self.parameters = slice(self.n, self.n + len(span.names))

    def without_shares(self, z: Array) -> Array:
        return np.delete(z, np.s_[self.n_states : self.n], axis=-1)

    def _totals(self, p: Array) -> Totals:
        span, count = self.span, p.shape[1]
        batch = batch_for(span.spec, self._request, span.given(p), count)
        if self._weights is None:
            scale = np.outer(span.typical, np.ones(count))
            return batch.dynamics().find_totals(np.arange(count), batch.starts(), scale)
        weights = self._weights[..., None].repeat(count, axis=2)
        return Totals.chosen(weights, np.ones((self._n_totals, count), bool), batch.starts())

    def _hold_totals(self, z: Array, linear: Linear) -> None:
        """Puts each total in place of the equation of its largest state. All are NaN where one is not conserved."""
        x, totals = z[: self.n_states], self._totals(z[self.parameters])
        if (totals.number != self._n_totals).any():
            linear.values[:] = np.nan
            return
        weights = totals.weights[..., :1]
        replaced = np.flatnonzero(~restricted(np.zeros((len(x), len(x), 1)), weights, np.abs(x[:, :1]))[1][:, 0])
        # On a face that has none of a total's states, it needs no equation.
        held = np.flatnonzero((weights[..., 0] * x[:, 0]).any(axis=1))[: len(replaced)]
        linear.values[replaced] = ((totals.weights * x).sum(axis=1) - totals.values)[held]
        linear.slopes.present[replaced] = linear.slopes.earlier[:, replaced] = linear.has_rate[replaced] = 0.0
        linear.slopes.present[replaced, : len(x)] = totals.weights[held]

    def linear(self, z: Array, offsets: Array | None = None) -> Linear:
        """Takes places that lie close together, by coordinate and place. See `ChangesAlong` for the offsets."""
        values, slopes, gross = self._changes(z[: self.n], z[self.parameters], offsets)
        linear = Linear(values, slopes, 1.0 * (np.arange(self.n) < self.n_states), self.span.spec.is_map, gross)
        if self._n_totals:
            self._hold_totals(z, linear)
        return linear

    def delayed_roots(self, z: Array) -> tuple[Array, Array]:
        """Returns a fixed number of the rightmost roots, or the largest multipliers, by rank and place; and their size.

        Those that are too far left to matter stand at a floor.
        """
        x, count = z[: self.n], z.shape[1]
        _, slopes, gross = self._changes(x, z[self.parameters])
        slopes = slopes.scaled(np.maximum(np.abs(x), 0.03 * self.span.typical[:, None]))
        given = slopes, np.ones(x.shape, bool), np.full(count, self._n_totals), self.n + _FURTHER_ROOTS
        if self.span.spec.is_map:
            values = multipliers(*given)
            return np.where(np.isnan(values) & ~np.isnan(values[0]), 0.0, values), gross
        floor = -np.minimum(_NEAR_THE_AXIS / np.abs(slopes.delays).max(axis=0), gross)
        values = roots_right_of(*given, floor, -floor)
        return np.where(np.isinf(values), floor, values), gross

    def _plain_eigenvalues(self, z: Array, sizes: Array, linear: Linear) -> tuple[Array, bool]:
        """Returns those within the totals and along the thresholds, and whether runs leave one of those."""
        n, matrix, repels = self.n_states, linear.slopes.present[..., 0], False
        if self._n_totals or self.on.any():
            p = z[self.parameters, None]
            matrix = self._changes(z[: self.n, None], p).slopes.present
            normals, (repels,), _ = along_thresholds(matrix, self.modes[:, None])
            constraints = np.array([*(self._totals(p).weights if self._n_totals else ()), *normals])
            matrix, free = restricted(matrix[:n, :n], constraints, sizes[:n, None])
            matrix = matrix[np.ix_(free[:, 0], free[:, 0])][..., 0]
        return np.linalg.eigvals(np.nan_to_num(matrix, posinf=1e30)), bool(repels)

    def eigenvalues(self, z: Array, sizes: Array, linear: Linear) -> tuple[Array, float, bool]:
        """Returns what a `Point` has of them at z, which is the first place of `linear`."""
        if self.span.spec.has_delays:
            values, repels = self.delayed_roots(z[:, None])[0][:, 0], False
            zero = 1e-10 * linear.gross[0]
        else:
            values, repels = self._plain_eigenvalues(z, sizes, linear)
        if self.span.spec.is_map:
            values = np.abs(values) - 1 + 1j * np.angle(values)
        if not self.span.spec.has_delays:
            zero = 1e-12 * min(linear.gross[0], 1e6 * np.median(np.abs(values))) if len(values) else 0.0
        return np.sort_complex(values), zero, repels
