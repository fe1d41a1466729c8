"""Pontryagin's conditions for a steady state, and Newton's method on them, with each effort free or at a bound."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array, Code, Column, Linearisation, Mask, PointArrays, newton, solve_each, take

from ..._model.parameters import dependents, resolve
from ..._model.spec import Spec
from ..._symbolic.system import system_of

# A stock that is fished out is held at this share of its scale, where its rate per head still has a meaning.
VESTIGE = 1e-13

_MOST_ITERATIONS = 40
_ROUNDING = np.finfo(float).eps


class Policy(Code):
    OPEN = 0
    CLOSED = 1
    LOWEST_TAX = 2
    HIGHEST_TAX = 3
    NONE = 4
    EXTINCTION = 5
    LOWEST_EFFORT = 6
    HIGHEST_EFFORT = 7


@dataclass(frozen=True)
class FleetControl:
    effort: str
    tax: str | None = None
    tax_bounds: tuple[float, float] = (-np.inf, np.inf)
    effort_bounds: tuple[float, float] = (0.0, np.inf)

    @classmethod
    def of(
        cls, spec: Spec, effort: str, tax: str | None = None, tax_bounds: tuple[float, float] = tax_bounds
    ) -> "FleetControl":
        declared = spec.parameters.get(effort)
        return cls(effort, tax, tax_bounds, (max(declared.low, 0.0), declared.high) if declared else cls.effort_bounds)

    @property
    def bounds(self) -> dict[Policy, float]:
        least = Policy.LOWEST_EFFORT if self.effort_bounds[0] else Policy.CLOSED
        kinds = (least, Policy.HIGHEST_EFFORT, Policy.LOWEST_TAX, Policy.HIGHEST_TAX)
        ends = (*self.effort_bounds, *self.tax_bounds)
        return {kind: bound for kind, bound in zip(kinds, ends) if np.isfinite(bound)}


@dataclass
class Trials(PointArrays):
    """Candidates for an optimum. The last axis of each array is by candidate."""

    z: Array  # stocks, their shadow prices, efforts, their shadow prices, taxes
    points: Array
    held: Array  # the stocks that are held at a vestige
    scale: Array  # of the stocks


@dataclass
class Residuals:
    """The conditions for an optimum at some trial states. The last axis of each array is by trial."""

    gain: Array  # the value of what is maximised
    equations: Array  # the last one for each control is left for its policy to fill
    gross: Array  # the sum of the sizes of each equation's terms
    slopes: Array  # by equation and unknown


class Conditions:
    """Pontryagin's conditions for the greatest present value of some fleets' `aim`, which is "catch" or "profit"."""

    def __init__(
        self,
        spec: Spec,
        controls: Sequence[FleetControl],
        aim: str,
        fleets: Sequence[int],
        given: Mapping[str, Column],
        discount: Column = 0.0,
    ) -> None:
        efforts = [control.effort for control in controls]
        stocks = tuple(name for name in spec.dynamic if name not in efforts)
        pairs = tuple((control.effort, control.tax) for control in controls)
        self.formulas = system_of(spec).optimality(stocks, pairs, aim, tuple(fleets), dependents(spec, given))
        self.controls = controls
        self.aim = aim
        self.fleets = list(fleets)
        self.discount = discount
        self.p = [*resolve(spec, given).values(), discount]
        self.unsigned = np.array([not spec.is_signed(name) for name in stocks])[:, None]
        fished = {(fleet.effort, fleet.stock) for fleet in spec.fleets.values()}
        self.fishes = np.array([[(effort, stock) in fished for stock in stocks] for effort in efforts])
        self.n, self.k = n, k = len(stocks), len(controls)
        self.prices = slice(n, 2 * n)
        self.efforts, self.weights, self.taxes = (list(range(2 * n + k * b, 2 * n + k * (b + 1))) for b in range(3))

    def combinations(self) -> Iterator[tuple[Policy, ...]]:
        return itertools.product(*([Policy.OPEN, *control.bounds] for control in self.controls))

    def evaluate(self, z: Array, points: Array) -> Residuals:
        gain, *rows = self.formulas.evaluate(0.0, z, take(self.p, points))
        parts = {"equation": np.zeros(z.shape), "gross": np.zeros(z.shape), "slope": np.zeros((len(z), *z.shape))}
        for (kind, *place), row in zip(self.formulas.keys[1:], rows):
            parts[kind][*place] = row
        return Residuals(gain, *parts.values())

    def start(self, stocks: Array, efforts: Array, points: Array) -> Array:
        """Returns unknowns by row and point, with the shadow prices that the stocks have at constant efforts."""
        z = np.zeros((2 * self.n + 3 * self.k, len(points)))
        z[: self.n], z[self.efforts] = stocks, efforts
        at = self.evaluate(z, points)
        prices = solve_each(at.slopes[self.prices, self.prices], -at.equations[self.prices, None])[:, 0]
        z[self.prices] = np.nan_to_num(prices, posinf=0, neginf=0)
        return z

    def _pins(self, policies: Sequence[Policy]) -> list[tuple[int, int, float]]:
        """Equations that a policy replaces by fixing an unknown: the row, the unknown and its value."""
        pins = []
        by_control = zip(self.efforts, self.weights, self.taxes, self.controls, policies)
        for effort, weight, tax, control, policy in by_control:
            if policy in (Policy.LOWEST_TAX, Policy.HIGHEST_TAX):
                pins.append((tax, tax, control.bounds[policy]))
                continue
            pins.append((tax, weight, 0.0))
            if policy != Policy.OPEN:
                pins += [(effort, effort, control.bounds[policy]), (weight, tax, 0.0)]
        return pins

    def _linearised(self, trials: Trials, policies: Sequence[Policy]) -> tuple[Residuals, Array]:
        """Returns the equations that are in force under these policies, and a mask of the unknowns that they fix."""
        n, z = self.n, trials.z
        at = self.evaluate(trials.z, trials.points)
        diagonal = np.arange(n)
        fixed = np.zeros(z.shape, bool)
        rows = np.eye(len(z))[:, :, None]
        absent = self.unsigned & (z[:n] == 0) & ~(np.abs(at.equations[:n]) > 0)
        # Per head, a stock's equation has no root at zero.
        at.slopes[diagonal, diagonal] -= np.where(self.unsigned & (z[:n] > 0), at.equations[:n] / z[:n], 0.0)
        # An absent stock has no bearing on the others, and its own slopes need not exist.
        at.slopes[:, :n] = np.where(absent, 0.0, at.slopes[:, :n])
        unpriced = absent & ~np.isfinite(at.equations[self.prices])
        replaced = [(i, i, absent[i]) for i in range(n)] + [(n + i, n + i, unpriced[i]) for i in range(n)]
        replaced += [(n + i, i, trials.held[i]) for i in range(n)]
        replaced += [(row, unknown, np.True_) for row, unknown, _ in self._pins(policies)]
        for row, unknown, where in replaced:
            at.equations[row], at.gross[row] = (np.where(where, 0.0, part[row]) for part in (at.equations, at.gross))
            at.slopes[row] = np.where(where, rows[unknown], at.slopes[row])
            fixed[unknown] |= where
        at.slopes = np.nan_to_num(at.slopes, posinf=0, neginf=0)
        return at, fixed

    def _sizes(self, trials: Trials) -> Array:
        sizes = np.abs(trials.z)
        sizes[: self.n] += np.where(self.unsigned, VESTIGE, 1e-3) * trials.scale
        sizes[self.prices] += 1e-6 * (sizes[self.prices] * sizes[: self.n]).max(axis=0) / trials.scale
        return np.where(sizes > 0, sizes, 1.0)

    def solve(self, start: Trials, policies: Sequence[Policy]) -> Trials:
        """Returns the solutions of those trials for which Newton's method converges."""
        n = self.n
        closed = np.array([policy == Policy.CLOSED for policy in policies])
        # A fleet whose stocks are all gone can only be closed, and closed fleets hold no stock down.
        present = (start.z[:n] != 0) | ~self.unsigned
        possible = (self.fishes[~closed] @ present).all(axis=0) & (start.held.sum(axis=0) <= (~closed).sum())
        trials = start.take(np.flatnonzero(possible))
        for _, unknown, value in self._pins(policies):
            trials.z[unknown] = value

        def linearise(z: Array, chosen: Array) -> Linearisation:
            now = replace(trials.take(chosen), z=z)
            at, is_fixed = self._linearised(now, policies)
            sizes = self._sizes(now)
            is_rounding = (np.abs(at.equations) <= 4 * _ROUNDING * at.gross).all(axis=0)
            return Linearisation(at.equations, at.slopes * sizes, sizes, is_fixed, is_rounding)

        def move(z: Array, chosen: Array, step: Array) -> Array:
            new, stocks = z + step, z[:n]
            new[:n] = np.where(self.unsigned, np.maximum(new[:n], 0.1 * stocks), new[:n])
            is_emptied = self.unsigned & (step[:n] < -0.9 * stocks) & (new[:n] < 1e-6 * trials.scale[:, chosen])
            new[:n][is_emptied] = 0.0
            return new

        trials.z, is_solved = newton(linearise, trials.z, 1e-9, _MOST_ITERATIONS, move)
        return trials.take(np.flatnonzero(is_solved))

    def error(self, trials: Trials, policies: Sequence[Policy]) -> Array:
        """Returns, by trial, the relative error that rounding in the rates can cause in the stocks and efforts."""
        at, fixed = self._linearised(trials, policies)
        sizes = self._sizes(trials)
        effects = np.abs(solve_each(at.slopes * sizes, np.eye(len(sizes))[:, :, None] * at.gross * _ROUNDING / 2))
        counted = ~fixed & (np.arange(len(sizes)) < self.n)[:, None] & ~trials.held.any(axis=0)
        counted[self.efforts] = ~fixed[self.efforts] & ~trials.held.any(axis=0)
        return np.where(counted, np.sqrt((effects**2).sum(axis=1)), 0.0).max(axis=0)

    def growth(self, at: Residuals, among: Array) -> Array:
        """Returns, by trial, the rightmost eigenvalue of the rates of the stocks `among`, at constant effort."""
        n = self.n
        matrices = np.where(among[:, None] & among, np.nan_to_num(at.slopes[:n, :n], posinf=1e30, neginf=-1e30), 0.0)
        values = np.linalg.eigvals(np.moveaxis(matrices, 2, 0))
        noise = 1e-9 * np.abs(np.einsum("iik->ik", at.slopes[:n, :n])).max(axis=0, where=among, initial=0)
        return values[np.arange(len(values)), values.real.argmax(axis=1)] - np.minimum(noise, 1e-6) - 1e-12

    def admits(self, trials: Trials, policies: Sequence[Policy], at: Residuals) -> Mask:
        """Returns, by trial, whether the inequalities hold too. A closed fleet gets the least tax that closes it."""
        z = trials.z
        f = at.equations
        noise = 1e-14 * at.gross
        valid = np.isfinite(z).all(axis=0) & ~(trials.held & (f[self.prices] > noise[self.prices])).any(axis=0)
        by_control = zip(self.efforts, self.weights, self.taxes, self.controls, policies)
        for effort, weight, tax, control, policy in by_control:
            (low, high), (least, most) = control.tax_bounds, control.effort_bounds
            if policy in (Policy.CLOSED, Policy.LOWEST_EFFORT, Policy.HIGHEST_EFFORT):
                closing = self.break_even(z, trials.points, weight, tax)
                gains = f[effort]
                wanted = gains >= -noise[effort] if policy == Policy.HIGHEST_EFFORT else gains <= noise[effort]
                is_closed_at_any_tax = (closing <= low) & (low > -np.inf)
                valid &= is_closed_at_any_tax | wanted & (closing <= high)
                z[tax] = np.where(np.isfinite(enough := np.maximum(closing, low)), enough, min(0.0, high))
            else:
                allowed = {Policy.LOWEST_TAX: z[weight] >= 0, Policy.HIGHEST_TAX: z[weight] <= 0}
                valid &= (z[effort] > least) & (z[effort] < most)
                valid &= allowed.get(policy, (z[tax] >= low) & (z[tax] <= high))
        return valid

    def break_even(self, z: Array, points: Array, margin: int, tax: int) -> Array:
        """Returns, by point, the tax in row `tax` at which equation `margin` is zero, or minus infinity if none."""

        def linearise(taxes: Array, chosen: Array) -> Linearisation:
            trial = z[:, chosen]
            trial[tax] = taxes[0]
            at = self.evaluate(trial, points[chosen])
            return Linearisation(at.equations[None, margin], at.slopes[None, None, margin, tax], np.ones(taxes.shape))

        (taxes,), _ = newton(linearise, z[[tax]], tolerance=0.0, most_iterations=4)
        return np.where(np.isfinite(taxes), taxes, -np.inf)

    def stock_value(self, a: Array, b: Array, points: Array) -> Array:
        """Returns, by point, what is earned by fishing the stocks down from those of `a` to those of `b`.

        It is the integral of the shadow prices, which is exact for one stock if profit is linear in effort.
        """
        nodes, weights = np.polynomial.legendre.leggauss(16)
        floor = np.minimum(np.minimum(a, b)[self.prices], 0)
        value = np.zeros(len(points))
        for share, weight in zip((nodes + 1) / 2, weights / 2):
            z = b + share * (a - b)
            for effort in self.efforts:
                at = self.evaluate(z, points)
                toll = at.slopes[effort, self.prices]
                z[self.prices] -= np.nan_to_num(at.equations[effort] * toll / sum(toll * toll), posinf=0, neginf=0)
            value += weight * sum(np.maximum(z[self.prices], floor) * (a - b)[: self.n])
        return value
