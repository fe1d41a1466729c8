"""Solves Pontryagin's conditions for a steady state, trying each fleet free, closed or at a bound of its tax."""

import enum
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fastfish_kernels.arrays import Array, Column, take

from .._model.parameters import following, resolve
from .._model.spec import Spec
from .._symbolic.system import system_of
from .fishery import Fishery, stocks_of

# Efforts from which Newton's method starts, as shares of what would fish a stock out.
# After the first two, they are tried only where nothing has been found.
_START_EFFORTS = (0.2, 0.0, 0.05, 0.5, 0.9, 2.0)


class Mode(enum.IntEnum):
    OPEN = 0
    CLOSED = 1
    LOWEST_TAX = 2
    HIGHEST_TAX = 3
    NONE = 4


@dataclass(frozen=True)
class Control:
    effort: str
    tax: str | None
    low: float
    high: float

    @property
    def modes(self) -> list[Mode]:
        bounded = [Mode.LOWEST_TAX] * (self.low > -np.inf) + [Mode.HIGHEST_TAX] * (self.high < np.inf)
        return [Mode.OPEN, Mode.CLOSED, *bounded]


@dataclass
class Optimum:
    """Points lie along the last axis."""

    stocks: Array
    shadow_prices: Array
    efforts: Array
    taxes: Array
    modes: Array
    rent: Array
    has_rival: Array


class _Conditions:
    def __init__(self, spec: Spec, controls: Sequence[Control], given: Mapping[str, Column]) -> None:
        stocks = tuple(stocks_of(spec))
        pairs = tuple((control.effort, control.tax) for control in controls)
        self.formulas = system_of(spec).derived("optimality", stocks, pairs, following(spec, given))
        self.controls, self.p = controls, list(resolve(spec, given).values())
        self.unsigned = np.array([not spec.is_signed(name) for name in stocks])[:, None]
        self.n, self.k = n, k = len(stocks), len(controls)
        self.efforts, self.weights, self.taxes = (list(range(2 * n + k * b, 2 * n + k * (b + 1))) for b in range(3))

    def evaluate(self, z: Array, points: Array) -> tuple[Array, Array, Array]:
        """The equations, their slopes and the rent. The last k equations are left for the modes to fill."""
        f, slopes = np.zeros(z.shape), np.zeros((len(z), *z.shape))
        rent, *rows = self.formulas.evaluate(0.0, z, take(self.p, points))
        for (kind, *place), row in zip(self.formulas.keys[1:], rows):
            (f if kind == "equation" else slopes)[*place] = row
        return f, slopes, rent

    def pins(self, modes: Sequence[Mode]) -> list[tuple[int, int, float]]:
        """Equations that a mode replaces by fixing an unknown: the row, the unknown and its value."""
        pins = []
        for effort, weight, tax, control, mode in zip(self.efforts, self.weights, self.taxes, self.controls, modes):
            if mode in (Mode.OPEN, Mode.CLOSED):
                pins.append((tax, weight, 0.0))
            else:
                pins.append((tax, tax, control.low if mode == Mode.LOWEST_TAX else control.high))
            if mode == Mode.CLOSED:
                pins += [(effort, effort, 0.0), (weight, tax, 0.0)]
        return pins

    def solve(self, start: Array, points: Array, modes: Sequence[Mode]) -> Array:
        """NaN where Newton's method does not converge."""
        n, z, pins = self.n, start.copy(), self.pins(modes)
        solution, active, own = np.full(z.shape, np.nan), np.arange(len(points)), np.arange(self.n)
        for _, unknown, value in pins:
            z[unknown] = value
        for _ in range(50):
            f, slopes, _ = self.evaluate(z, points[active])
            absent = self.unsigned & (z[:n] == 0) & (f[:n] == 0)
            # Per head, a stock's equation has no root at zero.
            slopes[own, own] -= np.where(self.unsigned & (z[:n] > 0), f[:n] / z[:n], 0.0)
            slopes[:n] = np.where(absent[:, None], np.eye(n, len(z))[:, :, None], slopes[:n])
            for row, unknown, _ in pins:
                f[row], slopes[row] = 0.0, np.eye(len(z))[unknown][:, None]
            sizes = np.abs(z) + 1e-3 * np.abs(start[:, active])
            sizes[sizes == 0] = 1.0
            scaled = np.nan_to_num(slopes * sizes)
            largest = np.abs(scaled).max(axis=1) + 1e-300
            matrices = (scaled / largest[:, None]).transpose(2, 0, 1) + 1e-19 * np.eye(len(z))
            matrices[np.linalg.det(matrices) == 0] = np.nan
            step = np.linalg.solve(matrices, (-f / largest).T[..., None])[..., 0].T * sizes
            step[[unknown for _, unknown, _ in pins]] = 0.0
            step[:n][absent] = 0.0
            stocks = np.where(self.unsigned, np.maximum(z[:n] + step[:n], 0.1 * z[:n]), z[:n] + step[:n])
            z = z + step
            z[:n] = np.where(self.unsigned & (stocks < 1e-8 * start[:n, active]), 0.0, stocks)
            done = (np.abs(step) <= 1e-9 * sizes).all(axis=0)
            solution[:, active[done]] = z[:, done]
            going = ~done & (np.abs(z) < 1e100).all(axis=0)
            if not going.any():
                break
            z, active = z[:, going], active[going]
        return solution

    def admit(self, z: Array, points: Array, modes: Sequence[Mode]) -> Array:
        """The rent where the inequalities hold too, or NaN. A closed fleet gets the least tax that closes it."""
        f, slopes, rent = self.evaluate(z, points)
        own = np.arange(self.n)
        valid = np.isfinite(z).all(axis=0) & ~(self.unsigned & (z[own] == 0) & (slopes[own, own] > 1e-12)).any(axis=0)
        for effort, weight, tax, control, mode in zip(self.efforts, self.weights, self.taxes, self.controls, modes):
            if mode == Mode.CLOSED:
                closing = self.closing_tax(z, points, weight, tax)
                valid &= (closing <= control.low) | (f[effort] <= 0) & (closing <= control.high)
                z[tax] = np.where(np.isfinite(least := np.maximum(closing, control.low)), least, min(0.0, control.high))
            else:
                allowed = {Mode.LOWEST_TAX: z[weight] >= 0, Mode.HIGHEST_TAX: z[weight] <= 0}
                valid &= (z[effort] > 0) & allowed.get(mode, (z[tax] >= control.low) & (z[tax] <= control.high))
        return np.where(valid, rent, np.nan)

    def closing_tax(self, z: Array, points: Array, margin: int, tax: int) -> Array:
        trial = z.copy()
        for _ in range(4):
            f, slopes, _ = self.evaluate(trial, points)
            trial[tax] -= f[margin] / slopes[margin, tax]
        return np.where(np.isfinite(trial[tax]), trial[tax], -np.inf)


def optimum(spec: Spec, controls: Sequence[Control], given: Mapping[str, Column], count: int) -> Optimum:
    """Of the steady states that meet the conditions, the one with the greatest rent."""
    conditions = _Conditions(spec, controls, given)
    fishery = Fishery(spec, [control.effort for control in controls], given, count)
    n, k, units = conditions.n, conditions.k, fishery.effort_units()
    best, rent = np.full((2 * n + 3 * k, count), np.nan), np.full(count, np.nan)
    chosen, has_rival = np.full((k, count), Mode.NONE, np.int8), np.zeros(count, bool)
    with np.errstate(all="ignore"):
        for attempt, share in enumerate(_START_EFFORTS):
            if not len(points := np.flatnonzero(np.isnan(rent) | (attempt < 2))):
                break
            start = np.zeros((len(best), len(points)))
            start[conditions.efforts] = share * units[:, points]
            values = fishery.steady(start[conditions.efforts], points)[1]
            start[:n] = [values[name] for name in stocks_of(spec)]
            for modes in itertools.product(*(control.modes for control in controls)):
                z = conditions.solve(start, points, modes)
                gain = conditions.admit(z, points, modes)
                has_rival[points] |= (np.abs(z[:n] - best[:n, points]) > 1e-5 * np.abs(z[:n])).any(
                    axis=0
                ) & np.isfinite(gain)
                better = np.isfinite(gain) & ~(gain <= rent[points])
                best[:, points[better]], rent[points[better]] = z[:, better], gain[better]
                chosen[:, points[better]] = np.array(modes)[:, None]
    return Optimum(best[:n], best[n : 2 * n], best[conditions.efforts], best[conditions.taxes], chosen, rent, has_rival)
