"""Follows a branch of equilibria along one parameter, by pseudo-arclength continuation."""

from dataclasses import dataclass

import numpy as np

from fastfish_kernels.arrays import Array

from .._model.parameters import following, resolve
from .._model.spec import Spec
from .._symbolic.system import system_of

# Steps, in units in which the range of the parameter is about 1. An eigenvalue is met with the short one.
LONGEST_STEP, _CROSSING_STEP, _SHORTEST_STEP = 1e-2, 1e-5, 1e-8
_MOST_STEPS = 20_000


@dataclass
class Point:
    z: Array  # the states, then the parameter
    tangent: Array
    eigenvalues: Array  # by rising real part
    zero: float  # a real part below this is rounding error

    @property
    def growing(self) -> Array:
        return self.eigenvalues.real > self.zero


class Family:
    """The equations of equilibrium, with one parameter free."""

    def __init__(self, spec: Spec, fixed: dict[str, float], name: str, low: float, high: float, typical: Array) -> None:
        self.spec, self.name, self.low, self.high, self.typical = spec, name, low, high, typical
        system, moving = system_of(spec), following(spec, [*fixed, name])
        self.balance, self.pushes = system.balance(), system.derived("pushes", (name,), moving)
        varied = resolve(spec, {**fixed, name: np.array([low])})
        self.shared = {other: value for other, value in varied.items() if isinstance(value, float)}
        self.signed, self.n = np.array(self.balance.signed), len(spec.dynamic)
        keys = list(self.balance.terms.keys)
        self.rate_rows, self.gross_rows = ([keys.index((k, i)) for i in range(self.n)] for k in ("rate", "gross slope"))
        self.slope_rows = [row for row, key in enumerate(keys) if key[0] == "slope"]
        self.places = tuple(np.array([keys[row][1:] for row in self.slope_rows], dtype=int).reshape(-1, 2).T)

    def evaluate(self, z: Array) -> tuple[Array, Array, float]:
        """The rates; their slopes along the states and the parameter; and the size of the terms in those."""
        values = resolve(self.spec, {**self.shared, self.name: float(z[-1])})
        inputs = np.array([0.0, *z[:-1], *values.values()])
        terms, slopes = self.balance.terms.program.at(inputs), np.zeros((self.n, self.n + 1))
        slopes[self.places], slopes[:, -1] = terms[self.slope_rows], self.pushes.program.at(inputs)
        return terms[self.rate_rows], slopes, terms[self.gross_rows].max()

    def units(self, z: Array) -> Array:
        """What counts as a long way in each coordinate, seen from z."""
        width = self.high - self.low
        return np.append(
            8 * np.maximum(np.abs(z[:-1]), 0.03 * self.typical), np.clip(8 * abs(z[-1]), 1e-2 * width, width)
        )

    def correct(self, guess: Array, across: Array, free: Array) -> Point | None:
        """The equilibrium on the plane through `guess` that is normal to `across`. Only `free` coordinates move."""
        z, units, per_head = guess.copy(), self.units(guess)[free], free[:-1] & ~self.signed
        rhs = np.zeros((free.sum(), 2))
        rhs[-1, 1] = 1.0
        for _ in range(8):
            if (z[:-1][per_head] <= 0).any():
                return None
            f, slopes, gross = self.evaluate(z)
            # Per head, a branch passes the boundary without meeting the branch that lies in it.
            shift = np.eye(self.n, self.n + 1) * np.where(per_head, f / z[:-1], 0.0)[:, None]
            rows = (slopes - shift)[free[:-1]][:, free] * units
            sizes = np.abs(rows).max(axis=1)
            rhs[:-1, 0] = -f[free[:-1]] / sizes
            try:
                step, tangent = np.linalg.solve(np.vstack([rows / sizes[:, None], across[free] / units]), rhs).T
                z[free] += step * units
                if np.abs(step).max() < 1e-11:
                    eigenvalues = np.sort_complex(np.linalg.eigvals(np.nan_to_num(slopes[:, :-1], posinf=1e30)))
                    direction = np.zeros(self.n + 1)
                    direction[free] = tangent / np.linalg.norm(tangent) * units
                    return Point(z, direction, eigenvalues, 1e-12 * min(gross, 1e6 * np.median(np.abs(eigenvalues))))
            except np.linalg.LinAlgError:
                break
        return None

    def free(self, z: Array) -> Array:
        return np.append(self.signed | (z[:-1] != 0), True)

    def _walk(self, start: Point) -> tuple[list[Point], bool]:
        """The points in one direction, and whether they closed a loop."""
        points, step, free = [start], LONGEST_STEP / 8, self.free(start.z)
        while step > _SHORTEST_STEP and len(points) < _MOST_STEPS:
            here = points[-1]
            units = self.units(here.z)
            direction = here.tangent / np.linalg.norm(here.tangent / units)
            there = self.correct(here.z + step * direction, direction, free)
            if there is None or not self._is_gentle(here, there, direction, units, step):
                step /= 2
                continue
            points.append(there)
            if not self.low <= there.z[-1] <= self.high or (np.abs(there.z[:-1]) > 1e6 * self.typical).any():
                break
            if (
                len(points) > 10
                and np.linalg.norm((there.z - start.z) / units) < step
                and (direction / units) @ (start.tangent / units) > 0
            ):
                return [*points, start] if (start.z - there.z) / units @ (direction / units) > 0 else points, True
            step = min(1.4 * step, LONGEST_STEP)
        return points, False

    @staticmethod
    def _is_gentle(here: Point, there: Point, direction: Array, units: Array, step: float) -> bool:
        """Steps shorten as a real part nears zero, so that two crossings cannot hide in one step."""
        turn = (there.tangent / units) @ (direction / units) / np.linalg.norm(there.tangent / units)
        if np.linalg.norm((there.z - here.z) / units) > 1.5 * step:
            return False
        before, after = here.eigenvalues.real, there.eigenvalues.real
        steady = np.abs(after - before) <= 0.7 * np.abs(before) + 100 * here.zero
        return step < _CROSSING_STEP or bool(turn > 0.99 and steady.all())

    def branch(self, seed: Array) -> list[Point]:
        start = self.correct(seed, np.eye(self.n + 1)[-1] * self.units(seed), self.free(seed))
        if start is None:
            return []
        forward, closed = self._walk(start)
        if closed:
            return forward
        backward = self._walk(Point(start.z, -start.tangent, start.eigenvalues, start.zero))[0][:0:-1]
        return [*(Point(p.z, -p.tangent, p.eigenvalues, p.zero) for p in backward), *forward]

    def lies_on(self, z: Array, path: Array) -> bool:
        if len(path) < 2 or (self.free(z) != self.free(path[0])).any():
            return False
        offsets = (path - z) / self.units(z)
        spans = np.diff(offsets, axis=0)
        share = np.clip(-(offsets[:-1] * spans).sum(axis=1) / ((spans * spans).sum(axis=1) + 1e-300), 0, 1)
        return bool(np.linalg.norm(offsets[:-1] + share[:, None] * spans, axis=1).min() < LONGEST_STEP / 30)
