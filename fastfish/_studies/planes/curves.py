"""The curves of a phase plane. Each is found on a grid, and then placed between its points by bisection."""

from collections.abc import Callable

import numpy as np

from fastfish_kernels import Array

from ..._plots import colours
from ..._plots.boundaries import Outlines
from ..._plots.patches import Plane
from ..._plots.planes import Basins
from ..._plots.regions import basin_legend
from . import section
from .section import Section

_NULLCLINE_GRID, _BASIN_GRID = 300, 72

# A grid keeps this share of the view off its edges, on which a rate is often zero and a species absent.
_INSET = 1e-6

_OTHER_FATES = {
    section.ELSEWHERE: ("goes elsewhere", colours.NOTHING),
    section.DEPLETED: ("depleted", colours.DEPLETED),
    section.FAILED: ("failed", colours.FAILED),
    section.UNDECIDED: ("undecided", colours.UNDECIDED),
}


def grid_in(frame: Plane, count: int, inset: float = _INSET) -> tuple[Plane, Array]:
    """Returns a grid of count by count points within the frame; and those points as rows."""
    x, y = frame.at(np.linspace(inset, 1 - inset, count).repeat(2).reshape(-1, 2)).T
    return Plane(x, y, frame.in_logs), np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)


def _bisected(is_like_first: Callable[[Array], Array], first: Array, second: Array, rounds: int) -> Array:
    for _ in range(rounds):
        stays = is_like_first(middle := (first + second) / 2)[:, None]
        first, second = np.where(stays, middle, first), np.where(stays, second, middle)
    return (first + second) / 2


def nullcline(rate: Callable[[Array], Array], frame: Plane) -> Array:
    """Returns the points at which a rate is zero, with a row of NaN between the pieces.

    A change of sign at a threshold counts, and one through a pole does not.
    """
    from contourpy import LineType, contour_generator

    plane, points = grid_in(frame, _NULLCLINE_GRID)
    values = np.ma.masked_invalid(rate(points).reshape(_NULLCLINE_GRID, -1).T)
    lines = contour_generator(z=values, line_type=LineType.Separate, corner_mask=False).lines(0.0)
    pieces = []
    for steps in map(np.asarray, lines):
        first = np.floor(steps + 1e-9)
        second = np.ceil(steps - 1e-9)
        before, after = rate(plane.at(first)), rate(plane.at(second))
        line = plane.at(_bisected(lambda u, sign=before > 0: (rate(plane.at(u)) > 0) == sign, first, second, 36))  # type: ignore[misc]
        line[~(np.abs(rate(line)) <= 10 * np.maximum(np.abs(before), np.abs(after)))] = np.nan
        pieces += [line, np.full((1, 2), np.nan)]
    for axis, ends in enumerate((frame.x, frame.y)):
        along_zero = points[:: _NULLCLINE_GRID + 1].copy()
        along_zero[:, axis] = 0.0
        if ends[0] == 0 and not rate(along_zero).any() and values.any():
            pieces += [along_zero[[0, -1]], np.full((1, 2), np.nan)]
    return np.concatenate([np.empty((0, 2)), *pieces])


def _legend(held: Section, equilibria: Array, fates: list[int]) -> list[tuple[str, str]]:
    numbers = {fate % len(equilibria) for fate in fates if fate >= 0}
    reached = sorted(numbers, key=lambda k: tuple(equilibria[k][held.order]))
    whole = [
        [dict(zip(held.names, point)).get(name, held.given.get(name)) for name in held.whole.dynamic]
        for point in equilibria[reached]
    ]
    shades = dict(zip(reached, basin_legend(held.whole, np.array(whole), False))) if reached else {}
    entries = []
    for fate in fates:
        if fate < 0:
            entries.append(_OTHER_FATES[fate])
            continue
        place = ", ".join(f"{value:.4g}" for value in equilibria[fate % len(equilibria)])
        is_reached = fate < len(equilibria)
        entry = (f"goes to ({place})", shades[fate][1]) if is_reached else (f"cycles round ({place})", colours.CYCLES)
        entries.append(entry)
    return entries


def basins(held: Section, frame: Plane, equilibria: Array) -> Basins | None:
    """Returns the basins of the equilibria, or None if all starts have one fate."""
    plane, points = grid_in(frame, _BASIN_GRID)

    def fates_at(starts: Array) -> Array:
        return held.fates(starts, equilibria, np.abs(equilibria) + 1e-3 * np.array([np.ptp(frame.x), np.ptp(frame.y)]))

    fates = fates_at(points).reshape(_BASIN_GRID, -1)
    kinds, index = np.unique(fates, return_inverse=True)
    if len(kinds[kinds != section.UNDECIDED]) < 2:
        return None
    shares = []
    for axis, step in enumerate(np.eye(2)):
        first = np.argwhere(crossed := np.diff(fates, axis=axis) != 0)
        along_edge = np.full(crossed.shape, np.nan)
        if len(first):
            found = _bisected(lambda u, like=fates[*first.T]: fates_at(plane.at(u)) == like, first, first + step, 9)  # type: ignore[misc]
            along_edge[crossed] = (found - first)[:, axis]
        shares.append(along_edge)
    index = index.reshape(fates.shape)
    return Basins(plane, index, Outlines(index, *shares), _legend(held, equilibria, kinds.tolist()))
