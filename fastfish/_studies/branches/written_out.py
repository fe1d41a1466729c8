"""The branches of a model that is written out: within its conserved totals, and on some of its thresholds."""

import numpy as np

from fastfish_kernels import Array, restricted
from fastfish_kernels.longrun import Totals, find_totals, spectrum_within

from ..._model.parameters import dependents, resolve, starts
from ..._symbolic.system import system_of
from .family import Family, Span


class WrittenOutFamily(Family):
    """`on` marks the thresholds that the equilibria lie on. `weights` are those of the totals, if they never change."""

    def __init__(self, span: Span, on: Array, n_totals: int, weights: Array | None) -> None:
        spec = span.spec
        system = system_of(spec).sliding() if on.any() else system_of(spec)
        super().__init__(span, np.array(system.steady().signed), on)
        self.n_totals = n_totals
        self.weights = weights
        self.plain = system_of(spec).steady()
        self.terms = system.steady().terms
        self.parameter_slopes = system.parameter_slopes((span.name,), dependents(spec, [*span.fixed, span.name]))
        varied = resolve(spec, {**span.fixed, span.name: np.array([span.low])})
        self.shared = {other: value for other, value in varied.items() if isinstance(value, float)}
        keys = list(self.terms.keys)
        self.rate_rows, self.gross_rows = ([keys.index((k, i)) for i in range(self.n)] for k in ("rate", "gross slope"))
        self.slope_rows = [row for row, key in enumerate(keys) if key[0] == "slope"]
        self.places = tuple(np.array([keys[row][1:] for row in self.slope_rows], dtype=int).reshape(-1, 2).T)

    def _parameters(self, value: Array | float) -> dict[str, Array | float]:
        return resolve(self.span.spec, {**self.shared, self.span.name: value})

    def _rates(self, z: Array) -> tuple[Array, Array, float]:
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
        if not self.n_totals:
            return True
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

    def _eigenvalues(self, z: Array, slopes: Array) -> tuple[Array, bool]:
        if not (self.n_totals or self.on.any()):
            return super()._eigenvalues(z, slopes)
        p = list(self._parameters(float(z[-1])).values())
        eigen = spectrum_within(self.plain, z[:-1, None], p, self._totals(z[-1:]), self.on[:, None])
        return (eigen.real + 1j * eigen.imag)[~np.isnan(eigen.real)], eigen.leading[0] == np.inf
