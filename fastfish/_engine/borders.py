"""Finds the labels of a whole grid from a coarse one, by running only the points beside a change of label."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fastfish_kernels import Array, Mask

from .grid import Axis

# The first points are at most so far apart, and divide an axis into at least so many parts.
_WIDEST_SPACING = 8
_LEAST_PARTS = 8
# A round of runs takes about as long to start as so many points take to run.
_POINTS_OF_A_ROUND = 2048

# It runs the points with these indices, and returns a number for each that stands for all its labels.
LabelsAt = Callable[[tuple[Array, ...]], Array]


def first_spacing(axis: Axis) -> int:
    """Returns a power of two. The rows of a table have no neighbours, so all are run."""
    parts = max((axis.size - 1) // _LEAST_PARTS, 1) if axis.name in axis.columns else 1
    return min(2 ** int(math.log2(parts)), _WIDEST_SPACING)


def _beside_a_change(labels: Array, axes: Sequence[int]) -> tuple[Mask, Mask]:
    """Returns the points that differ from a neighbour; and those that differ from both along one axis."""
    beside, between = np.zeros((2, *labels.shape), bool)
    for axis in axes:
        along, on_one_side, on_both = (np.moveaxis(array, axis, 0) for array in (labels, beside, between))
        differs = along[1:] != along[:-1]
        on_one_side[1:] |= differs
        on_one_side[:-1] |= differs
        on_both[1:-1] |= differs[1:] & differs[:-1]
    return beside, between


def _around(points: Array, shape: tuple[int, ...], axes: Sequence[int], most_reach: int) -> Mask:
    """Returns boxes around these points. The fewer the points, the farther the boxes reach."""
    affordable = int((_POINTS_OF_A_ROUND / len(points)) ** (1 / len(axes)) - 1) // 2
    reach = max(min(affordable, most_reach), 1)
    for axis in axes:
        stride = math.prod(shape[axis + 1 :])
        place = points[:, None] // stride % shape[axis]
        moves = np.clip(place + np.arange(-reach, reach + 1), 0, shape[axis] - 1) - place
        points = np.unique(points[:, None] + moves * stride)
    found = np.zeros(shape, bool)
    found.flat[points] = True
    return found


def labels_by_refining(shape: tuple[int, ...], spacings: Sequence[int], labels_at: LabelsAt) -> Array:
    """Returns the label of every point. One that was not run has the same label as all its neighbours."""
    axes = [axis for axis, spacing in enumerate(spacings) if spacing > 1]

    def lattice(widest: int) -> list[Array]:
        return [np.union1d(np.arange(0, n, min(spacing, widest)), n - 1) for n, spacing in zip(shape, spacings)]

    def run(places: list[Array], points: Array) -> Array:
        indices = np.unravel_index(points, [len(along) for along in places])
        return labels_at(tuple(along[k] for along, k in zip(places, indices)))

    spacing = max(spacings)
    places = lattice(spacing)
    is_run = np.ones([len(along) for along in places], bool)
    labels = run(places, np.arange(is_run.size)).reshape(is_run.shape)
    while spacing := spacing // 2:
        coarser, places = places, lattice(spacing)
        # Each new point is first taken to have the label of the one before it.
        for axis in axes:
            before = np.searchsorted(coarser[axis], places[axis], "right") - 1
            labels, is_run = labels.take(before, axis), is_run.take(before, axis)
            np.moveaxis(is_run, axis, 0)[coarser[axis][before] != places[axis]] = False
        wanted, rounds = _beside_a_change(labels, axes)[0], 0
        while len(points := np.flatnonzero(wanted & ~is_run)):
            found = run(places, points)
            changed = points[found != labels.flat[points]]
            labels.flat[points], is_run.flat[points] = found, True
            wanted, is_thin = _beside_a_change(labels, axes)
            # A thin band may go on across a corner. Longer and longer strides follow it in few rounds.
            if len(in_band := changed[is_thin.flat[changed]]):
                wanted |= _around(in_band, labels.shape, axes, rounds)
            rounds += 1
    return labels
