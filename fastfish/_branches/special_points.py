"""Cusp, Bogdanov-Takens and Bautin points on curves of bifurcations."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fastfish_kernels import Array

from .curve_family import CurveFamily
from .family import Point
from .normal_form import Onset, onset

POINT_KINDS = ("cusp", "bogdanov_takens", "bautin")

# A test has a zero, and not a pole or a jump, if it falls to this share of its size at the ends of a step.
_VANISHED = 1e-3


def _zero_between(family: CurveFamily, a: Point, b: Point, test: Callable[[Point], float]) -> Point | None:
    from scipy.optimize import brentq

    def at(share: float) -> Point:
        if point := family.correct(a.z + share * (b.z - a.z), b.z - a.z, family.free(a.z)):
            return point
        raise ValueError

    try:
        point = at(brentq(lambda share: test(at(share)), 0, 1, xtol=1e-9, disp=False))
    except ValueError:
        return None
    return point if abs(test(point)) < _VANISHED * max(abs(test(a)), abs(test(b))) else None


def cusps(family: CurveFamily, points: Sequence[Point]) -> Iterator[tuple[int, Point]]:
    """Yields the number of each step in which a fold turns back on itself in the plane, with that point."""

    def heading(point: Point) -> Array:
        return (point.tangent / family.units(point.z))[family.balance.parameters]

    for k, (a, b) in enumerate(itertools.pairwise(points)):
        before = heading(a)
        if before @ heading(b) < 0 and (cusp := _zero_between(family, a, b, lambda x, to=before: heading(x) @ to)):  # type: ignore[misc]
            yield k, cusp


def double_zeros(family: CurveFamily, points: Sequence[Point]) -> Iterator[tuple[int, CurveFamily, Point]]:
    """Yields the same where a second eigenvalue of a fold passes zero, with the family that begins there."""
    for k, (a, b) in enumerate(itertools.pairwise(points)):
        if abs(int(a.growing.sum()) - int(b.growing.sum())) == 1 and (beginning := family.from_double_zero(a.z)):
            turning, z = beginning
            point = turning.correct(z, np.eye(len(z))[-1], turning.free(z))
            if point and np.abs((point.z - z) / turning.units(z)).max() < 1e-2:
                yield k, turning, point


def onset_at(family: CurveFamily, point: Point) -> Onset:
    if family.has_stopped_turning(point.z):
        return Onset(np.nan, "degenerate")
    return onset(family.balance, point.z, family.frequency(point.z))


def bautin_points(family: CurveFamily, points: Sequence[Point], onsets: Sequence[Onset]) -> Iterator[tuple[int, Point]]:
    """Yields the same where the direction changes."""
    for k, (first, last) in enumerate(itertools.pairwise(onsets)):
        is_sure = "degenerate" not in (first.direction, last.direction) or first.direction != last.direction
        if is_sure and first.coefficient * last.coefficient < 0:
            point = _zero_between(family, points[k], points[k + 1], lambda x: onset_at(family, x).coefficient)
            yield from [(k, point)] if point else []
