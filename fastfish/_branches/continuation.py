"""Follows a branch of equilibria, or a curve of bifurcations, by pseudo-arclength continuation."""

from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array

from .family import Family, Point

# Steps are in units in which the range of the parameter is about 1.
_LONGEST_STEP = 1e-2
_SHORTEST_STEP = 1e-8

# An eigenvalue crosses the imaginary axis in a step of this length.
_CROSSING_STEP = 1e-5
_MOST_STEPS = 20_000


def _is_gentle(here: Point, there: Point, direction: Array, units: Array, step: float) -> bool:
    """Returns whether a step is short enough. It must shrink as a real part nears zero, lest it hide two crossings."""
    turn = (there.tangent / units) @ (direction / units) / np.linalg.norm(there.tangent / units)
    before, after = here.eigenvalues.real, there.eigenvalues.real
    if np.linalg.norm((there.z - here.z) / units) > 1.5 * step or len(before) != len(after):
        return False
    steady = np.abs(after - before) <= 0.7 * np.abs(before) + 100 * here.zero
    return step < _CROSSING_STEP or bool(turn > 0.99 and steady.all())


def _at_wall(family: Family, here: Point, there: Point) -> list[Point] | None:
    """Returns None unless this step has passed one of the family's walls; else the point on it, if that is found."""
    inside = there.z.clip(*family.walls(there.z))
    if not len(passed := np.flatnonzero(inside != there.z)):
        return None
    shares = ((inside - here.z) / (there.z - here.z))[passed]
    k, guess = passed[shares.argmin()], here.z + (there.z - here.z) * shares.min()
    guess[k] = inside[k]
    edge = shares.min() > 1e-6 and family.correct(guess, np.eye(len(guess))[k] * (there.z - here.z), family.free(guess))
    return [edge] if edge else []


def _walk(family: Family, start: Point) -> tuple[list[Point], bool]:
    """Returns the points of a branch in one direction, and whether they closed a loop."""
    points = [start]
    step = _LONGEST_STEP / 8
    free = family.free(start.z)
    while step > _SHORTEST_STEP and len(points) < _MOST_STEPS:
        here = points[-1]
        units = family.units(here.z)
        direction = here.tangent / np.linalg.norm(here.tangent / units)
        there = family.correct(here.z + step * direction, direction, free)
        if there is None or not _is_gentle(here, there, direction, units, step):
            step /= 2
            continue
        if (edge := _at_wall(family, here, there)) is not None:
            return points + edge, False
        points.append(there)
        if not family.goes_on_at(there.z):
            break
        is_back = np.linalg.norm((there.z - start.z) / units) < step
        if len(points) > 10 and is_back and (direction / units) @ (start.tangent / units) > 0:
            return [*points, start] if (start.z - there.z) / units @ (direction / units) > 0 else points, True
        step = min(1.4 * step, _LONGEST_STEP)
    return points, False


@dataclass
class Branch:
    family: Family
    points: list[Point]
    path: Array  # the z of each point

    @classmethod
    def through(cls, family: Family, seed: Array, held: int | None = None) -> "Branch | None":
        """The seed is corrected with one coordinate `held`, which by default is the family's parameter."""
        across = np.eye(len(seed))[family.along if held is None else held] * family.units(seed)
        start = family.correct(seed, across, family.free(seed))
        if start is None:
            return None
        points, closed = _walk(family, start)
        if not closed:
            backward = _walk(family, replace(start, tangent=-start.tangent))[0][:0:-1]
            points = [*(replace(point, tangent=-point.tangent) for point in backward), *points]
        return cls(family, points, np.array([point.z for point in points]))

    def passes(self, z: Array) -> bool:
        if len(self.path) < 2 or (self.family.free(z) != self.family.free(self.path[0])).any():
            return False
        offsets = (self.path - z) / self.family.units(z)
        spans = np.diff(offsets, axis=0)
        share = np.clip(-(offsets[:-1] * spans).sum(axis=1) / ((spans * spans).sum(axis=1) + 1e-300), 0, 1)
        return bool(np.linalg.norm(offsets[:-1] + share[:, None] * spans, axis=1).min() < _LONGEST_STEP / 30)
