"""Follows a branch of equilibria along one parameter, by pseudo-arclength continuation."""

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


def _leaves_threshold(family: Family, here: Point, there: Point) -> list[Point] | None:
    """Returns None unless a threshold's share has passed 0 or 1 in this step; else that point, if it is found."""
    shares = slice(family.n_states, family.n)
    for k in family.n_states + np.flatnonzero(family.on[: len(family.modes)] & (np.abs(there.z[shares] - 0.5) > 0.5)):
        passed_end = 1.0 if there.z[k] > 1 else 0.0
        guess = here.z + (there.z - here.z) * (passed_end - here.z[k]) / (there.z[k] - here.z[k])
        edge = family.correct(guess, np.eye(len(guess))[k] * (there.z - here.z), family.free(guess))
        return [edge] if edge else []
    return None


def _walk(family: Family, start: Point) -> tuple[list[Point], bool]:
    """Returns the points of a branch in one direction, and whether they closed a loop."""
    points = [start]
    step = _LONGEST_STEP / 8
    free = family.free(start.z)
    span = family.span
    while step > _SHORTEST_STEP and len(points) < _MOST_STEPS:
        here = points[-1]
        units = family.units(here.z)
        direction = here.tangent / np.linalg.norm(here.tangent / units)
        there = family.correct(here.z + step * direction, direction, free)
        if there is None or not _is_gentle(here, there, direction, units, step):
            step /= 2
            continue
        if (edge := _leaves_threshold(family, here, there)) is not None:
            return points + edge, False
        points.append(there)
        if not span.low <= there.z[-1] <= span.high or (np.abs(there.z[: family.n_states]) > 1e6 * span.typical).any():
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
    def through(cls, family: Family, seed: Array) -> "Branch | None":
        start = family.correct(seed, np.eye(len(seed))[-1] * family.units(seed), family.free(seed))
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
