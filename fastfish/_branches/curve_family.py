"""Bifurcations of one kind with two parameters free: the equations of equilibrium, and a test that vanishes at them.

The test is the last unknown of the characteristic matrix with a border, which is zero where that matrix is singular. A
place has one further coordinate after the parameters. For a turning disturbance that is the square of its frequency, in
which the curve passes smoothly through zero.
"""

from dataclasses import replace

import numpy as np

from fastfish_kernels import Array, Mask, solve_each

from .balance import Balance, Linear
from .crossings import TURNING, Bifurcation
from .family import Family, Point

# Derivatives are differences over this share of a unit; and those of a branch point's own derivative over the next.
_NUDGE = 1e-7
_WIDE_NUDGE = 1e-4

# A curve of turning disturbances ends where the square of the frequency is this share of its usual size.
_LEAST_SQUARE = 1e-12

# A matrix is singular in a second direction if that singular value is below this.
_SINGULAR = 1e-6


def _singularities(matrix: Array) -> Array:
    """Returns the singular values, the least first."""
    return np.linalg.svd(np.nan_to_num(matrix), compute_uv=False)[::-1]


def _mostly_real(vector: Array) -> Array:
    """Returns the real part, in the phase that makes it longest."""
    return (vector * np.exp(-0.5j * np.angle(vector @ vector))).real


def _bordered(matrices: Array, column: Array, row: Array) -> Array:
    """Returns the null vector of each matrix, and then the test."""
    n, count = matrices.shape[1:]
    whole = np.zeros((n + 1, n + 1, count), matrices.dtype)
    whole[:n, :n], whole[:n, n], whole[n, :n] = matrices, column[:, None], row[:, None]
    return solve_each(whole, np.eye(n + 1, 1, -n, dtype=whole.dtype)[..., None].repeat(count, axis=2))[:, 0]


class CurveFamily(Family):
    """The disturbance lies `among` some states: those that are present, or those that are absent and could invade."""

    tolerance = 1e-9

    def __init__(self, balance: Balance, kind: str, among: Mask, usual_square: float = 1.0) -> None:
        super().__init__(balance)
        self.kind, self.among, self._usual_square = kind, among, usual_square
        self.wall: tuple[int, float] | None = None  # for a fold at a threshold: the coordinate of its share, and that
        self.is_branch_point = False  # two branches with the same species cross

    @classmethod
    def through(cls, found: Bifurcation) -> tuple["CurveFamily", Array]:
        """Returns the family of a bifurcation, and its place in that."""
        balance, z = found.family.balance, np.append(found.z, 0.0)
        is_present = found.family.free(found.z)[: balance.n]
        family = cls(balance, found.kind, is_present)
        if found.kind in TURNING:
            family._usual_square = z[-1] = (
                1 - np.cos(found.frequency) if balance.span.spec.is_map else found.frequency**2
            )
        matrix = family._scaled(z, balance.linear(z[:, None]), family._exponents(z[-1:]), np.ones(balance.n, bool))[0]
        blocks = [block for block in (is_present, ~is_present) if block.any()]
        family.among = min(blocks, key=lambda block: _singularities(matrix[block][:, block, 0])[0])
        family.is_branch_point = found.kind == "transcritical" and family.among is is_present
        if found.is_on_wall:
            ends = np.minimum(np.abs(z - family.walls(z)[0]), np.abs(z - family.walls(z)[1]))
            k = balance.n_states + int(ends[balance.n_states : balance.n].argmin())
            family.wall = k, float(np.rint(z[k]))
        return family, z

    def from_double_zero(self, z: Array) -> tuple["CurveFamily", Array] | None:
        """Returns the same for the turning disturbances that would begin near z on this fold, unless none can."""
        linear, is_map = self.balance.linear(z[:, None]), self.span.spec.is_map
        if (_singularities(self._scaled(z, linear, np.zeros(1), self.among)[0][..., 0])[1:2] < _SINGULAR).any():
            return None
        usual_square = 0.1 if is_map else 0.1 * linear.gross[0] ** 2
        family = CurveFamily(self.balance, TURNING[is_map], self.among, usual_square)
        return family, np.append(z[:-1], _LEAST_SQUARE * usual_square)

    def _exponents(self, squares: Array) -> Array:
        if self.kind not in TURNING:
            return np.full(len(squares), 1j * np.pi if self.kind == "period_doubling" else 0j)
        # For a map, 1 - cos(angle) stands for the square, so that the curve passes through half a turn too.
        return 2j * np.arcsin(np.sqrt(squares / 2 + 0j)) if self.span.spec.is_map else 1j * np.sqrt(squares + 0j)

    def frequency(self, z: Array) -> float:
        return abs(self._exponents(z[-1:])[0].imag)

    def has_stopped_turning(self, z: Array) -> bool:
        low, high = (ends[-1] for ends in self.walls(z))
        return bool(z[-1] < 10 * low or z[-1] > high - low)

    def units(self, z: Array) -> Array:
        return np.append(super().units(z), 8 * max(abs(z[-1]), 0.03 * self._usual_square))

    def free(self, z: Array) -> Array:
        return np.append(super().free(z)[: self.balance.n], [True, True, self.kind in TURNING or self.is_branch_point])

    def walls(self, z: Array) -> tuple[Array, Array]:
        low, high = super().walls(z)
        low[self.balance.parameters], high[self.balance.parameters] = self.span.low, self.span.high
        if self.kind in TURNING:
            low[-1], high[-1] = _LEAST_SQUARE * self._usual_square, 2 - 1e-8 if self.span.spec.is_map else np.inf
        if self.wall:
            low[self.wall[0]], high[self.wall[0]] = -np.inf, np.inf
        return low, high

    def _scaled(self, z: Array, linear: Linear, exponents: Array, among: Mask) -> tuple[Array, Array]:
        """Returns the characteristic matrices among some states, in their units and with rows of about size 1.

        Also returns what each equation was divided by.
        """
        units, slopes = self.units(z)[: self.balance.n], linear.slopes
        terms = (np.abs(slopes.present[..., 0]) + np.abs(slopes.earlier[..., 0]).sum(axis=0))[:, among] * units[among]
        sizes = terms.max(axis=1) + units * (abs(exponents[0]) + linear.is_map + 1e-3 * linear.gross[0] + 1e-100)
        return (linear.characteristic(exponents) * (units / sizes[:, None])[..., None])[among][:, among], sizes

    def _tests(self, places: Array, linear: Linear, across: Array) -> list[Array]:
        """Returns them by place. At a branch point, the further coordinate is added to the equations of `linear`."""
        z, exponents = places[:, 0], self._exponents(places[-1])
        if self.wall:
            return [places[self.wall[0]] - self.wall[1]]
        matrices, sizes = self._scaled(z, linear, exponents, self.among)
        lefts, _, rights = np.linalg.svd(np.nan_to_num(matrices[..., 0]))
        borders = _mostly_real(lefts[:, -1]), _mostly_real(rights[-1])
        if self.kind in TURNING:
            mirrored = self._scaled(z, linear, -exponents, self.among)[0]
            ahead, behind = (_bordered(both, *borders)[-1] for both in (matrices, mirrored))
            return [
                (ahead + behind).real,
                ((ahead - behind) / (np.sinh(exponents) if linear.is_map else exponents)).real,
            ]
        if not self.is_branch_point:
            return [_bordered(matrices.real, *borders)[-1]]
        # The equations are singular there, also as the parameters move across the curve.
        *left, test = _bordered(matrices.real.swapaxes(0, 1), *borders[::-1])
        parameters, units = self.balance.parameters, self.units(z)
        normal, nudge = (across / units)[parameters][::-1] * [1, -1], np.zeros((len(z), 1))
        nudge[parameters, 0] = _WIDE_NUDGE * units[parameters] * normal / np.linalg.norm(normal)
        ahead, behind = np.split(self.balance.linear(np.hstack([places + nudge, places - nudge])).values, 2, axis=1)
        linear.values[self.among] += (borders[0] * sizes[self.among])[:, None] * places[-1]
        return [test, (np.array(left) * ((ahead - behind) / sizes[:, None])[self.among]).sum(axis=0)]

    def _equations(self, z: Array, free: Array, across: Array) -> tuple[Array, Array, Linear]:
        n, nudges = self.balance.n, _NUDGE * self.units(z)
        nudges *= np.where(z + nudges > self.walls(z)[1], -1, 1)
        places = z[:, None] + np.pad(np.diag(nudges)[:, free], [(0, 0), (1, 0)])
        linear = self.balance.linear(places)
        tests = self._tests(places, linear, across)
        per_head = linear.values / np.where(self.balance.signed[:, None], 1.0, places[:n])
        residuals = np.vstack([per_head[free[:n]], *tests])
        return residuals[:, 0], (residuals[:, 1:] - residuals[:, :1]) / nudges[free], linear

    def _point(self, z: Array, tangent: Array, linear: Linear) -> Point:
        """It has the other eigenvalues, so it `is_stable` if the bifurcation changes stability."""
        point = super()._point(z, tangent, linear)
        values = point.eigenvalues
        if self.is_branch_point and abs(z[-1]) > 1e-6:  # the branches only pass each other
            return replace(point, eigenvalues=values * np.nan)
        misses = np.abs(values.real) + np.abs(np.abs(values.imag) - self.frequency(z))
        critical = np.argsort(misses)[: 0 if self.wall else 1 + (self.kind in TURNING)]
        return replace(point, eigenvalues=np.delete(values, critical), zero=100 * point.zero)
