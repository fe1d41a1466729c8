"""The bifurcations on branches of equilibria."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array

from .continuation import Branch
from .family import Family, Point

_HALVINGS = 5

# Where two kinds are found at one place, the first of these stands.
KINDS = ("transcritical", "fold", "hopf", "neimark_sacker", "period_doubling")

# At these, a disturbance turns.
TURNING = ("hopf", "neimark_sacker")


@dataclass
class Bifurcation:
    kind: str  # one of `KINDS`, or "kink" for an abrupt change of stability
    family: Family
    z: Array
    changes_stability: bool  # or else its branches are unstable on both sides
    frequency: float = 0.0  # angular, and in a map for each step
    is_on_wall: bool = False  # it is a fold at which a branch leaves a threshold

    @property
    def place(self) -> Array:
        """The states, then the parameters."""
        return self.family.balance.without_shares(self.z)


def _narrowed(family: Family, a: Point, b: Point, k: int) -> tuple[Point, Point]:
    for _ in range(_HALVINGS):
        middle = family.correct((a.z + b.z) / 2, a.tangent, family.free(a.z))
        if middle is None:
            break
        a, b = (middle, b) if middle.growing[k] == a.growing[k] else (a, middle)
    return a, b


def _crossings(family: Family, first: Point, last: Point) -> Iterator[Bifurcation]:
    for k in np.flatnonzero(first.growing != last.growing):
        a, b = _narrowed(family, first, last, int(k))
        before, after = a.eigenvalues[k], b.eigenvalues[k]
        change = abs(after.real - before.real)
        whole_change = abs((last.eigenvalues - first.eigenvalues)[k].real)
        share = np.clip(before.real / (before.real - after.real), 0, 1)
        if change > 0.9 * whole_change and (a is not first or b is not last):  # a jump does not shrink with the step
            kind = "kink"
        elif family.span.spec.is_map and min(abs(before.imag), abs(after.imag)) > np.pi - 1e-9:
            kind = "period_doubling"
        elif min(abs(before.imag), abs(after.imag)) > 10 * change:
            kind = "neimark_sacker" if family.span.spec.is_map else "hopf"
        else:
            kind = "fold" if first.tangent[family.along] * last.tangent[family.along] < 0 else "transcritical"
        is_leading = k == len(a.eigenvalues) - 1
        frequency = abs(before.imag) + (abs(after.imag) - abs(before.imag)) * share
        yield Bifurcation(kind, family, a.z + (b.z - a.z) * share, bool(is_leading and not a.repels), frequency)


def _ends_on_thresholds(branches: list[Branch]) -> Iterator[Bifurcation]:
    """Yields the folds and kinks at which a branch on a threshold meets another.

    It is a fold if both lie to one side of that value of the parameter, since they then vanish together.
    """
    ends = [
        (one.family, one.points[k], inwards * one.points[k].tangent[one.family.along])
        for one in branches
        for k, inwards in ((0, 1), (-1, -1))
    ]
    for (family, point, side), (other_family, other, other_side) in itertools.permutations(ends, 2):
        ours, theirs = family.balance, other_family.balance
        gaps = np.abs(ours.without_shares(point.z) - theirs.without_shares(other.z))
        if ours.on.sum() > theirs.on.sum() and (gaps < 1e-5 * ours.without_shares(family.units(point.z))).all():
            if side * other_side > 0:
                yield Bifurcation("fold", family, point.z, point.is_stable != other.is_stable, is_on_wall=True)
            elif point.is_stable != other.is_stable:
                yield Bifurcation("kink", family, point.z, True)


def bifurcations_on(branches: list[Branch]) -> tuple[list[Bifurcation], list[Bifurcation]]:
    """Returns the distinct ones within the ends of their families, and the kinks."""
    steps = ((branch.family, *pair) for branch in branches for pair in itertools.pairwise(branch.points))
    found = [*(one for step in steps for one in _crossings(*step)), *_ends_on_thresholds(branches)]
    found = [one for one in found if one.family.ends[0] <= one.z[one.family.along] <= one.family.ends[1]]
    distinct = list[Bifurcation]()
    for one in (one for kind in KINDS for one in found if one.kind == kind):
        balance = one.family.balance
        reach = balance.without_shares(
            one.family.units(one.z) * np.where(np.arange(len(one.z)) < balance.n, 1e-4, 1e-7)
        )
        kinds = KINDS[:2] if one.kind in KINDS[:2] else [one.kind]
        rivals = (
            other for other in distinct if other.kind in kinds and (np.abs(one.place - other.place) < reach).all()
        )
        if same := next(rivals, None):
            same.changes_stability |= one.changes_stability
        else:
            distinct.append(one)
    return distinct, [one for one in found if one.kind == "kink"]
