"""The outlines of regions on a grid.

A boundary crosses the way between two neighbouring points wherever a continuous quantity places it, so every point
stays in its own region. Where nothing does, it keeps to the edges of the cells, and so shows the size of the grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Mask

# An estimate may miss the way between the two points by this share, and still place the boundary.
_NEAR_MISS = 0.25

# A boundary keeps this share of the way clear of a point.
_CLEARANCE = 0.02

# A boundary is straight if a line lies within this many times the doubt of each estimate. No doubt is below the next.
_DOUBTS = 3.0
_LEAST_DOUBT = 0.003

# At least two of those estimates must have less doubt than this.
_SURE = 0.05


@dataclass
class Signal:
    """A quantity that goes to zero on some boundaries, from one side or both."""

    values: Array
    across: Array | None = None  # between two points at which this is the same, only its change of sign counts


def _zeros(values: Array, places: Array) -> Array:
    """Returns the places at which three values that lead up to a boundary, the nearest first, would be zero.

    They are taken as a parabola, as one on its side, as a line, and as the square root that they are at a fold.
    """
    (a, b, c), (p, q, r) = values, places
    slope = (p - q) / (a - b)
    is_leading = (a / b > 0) & (a / b < 1)
    is_steady = (b / c > 0) & (b / c < 1)
    straight = np.where(is_leading, p - a * slope, np.nan)
    curved = straight + a * b * (slope - (q - r) / (b - c)) / (a - c)
    near, far = (a**3 - b**3) / (a**2 - b**2), (b**3 - c**3) / (b**2 - c**2)
    cubic = (slope / (a + b) - (q - r) / (b**2 - c**2)) / (near - far)
    folded = p - (slope / (a + b) - cubic * near) * a**2 - cubic * a**3
    bend = (1 / slope - (b - c) / (q - r)) / (p - r)
    rise = 1 / slope + bend * (p - q)
    arched = p - 2 * a / (rise + np.sign(rise) * np.sqrt(rise**2 - 4 * bend * a))
    return np.where(
        [is_leading & (c / b > 0), is_steady, is_leading, is_leading & is_steady],
        [arched, curved, straight, folded],
        np.nan,
    )


def _straightened(shares: Array, doubts: Array, heights: Array, is_first: Mask) -> tuple[Array, Array]:
    """Returns the shares and their doubts, with each run of neighbours on a line if that is within their doubts.

    The crossings of a run lie side by side, at these heights. Its surest estimates place the line.
    """
    run = np.cumsum(is_first) - 1
    weights, values = np.maximum(doubts, _LEAST_DOUBT) ** -2, np.nan_to_num(shares)

    def total(terms: Array) -> Array:
        return np.bincount(run, terms)[run]

    offsets = heights - total(weights * heights) / total(weights)
    level = total(weights * values) / total(weights)
    slope = total(weights * values * offsets) / total(weights * offsets**2)
    for line in (level, level + slope * offsets):
        is_off = ~(np.abs(line - values) * np.sqrt(weights) <= _DOUBTS)
        is_straight = (total(is_off) == 0) & (total(weights > _SURE**-2) >= 2)
        shares, doubts = np.where(is_straight, line, shares), np.where(is_straight, 0.0, doubts)
        weights = np.where(is_straight, np.nan, weights)
    return shares, doubts


def crossings(index: Array, places: Array, heights: Array, signals: Sequence[Signal]) -> Array:
    """Returns, for each point and the next along the first axis, the share of the way to the boundary, or NaN.

    The points have these `places` along the first axis, and `heights` along the second.
    """
    shares = np.full((len(index) - 1, index.shape[1]), np.nan)
    i, j = np.nonzero(index[1:] != index[:-1])
    best, least_doubt = np.full(len(i), np.nan), np.full(len(i), np.inf)

    def offer(share: Array, doubt: Array | float) -> None:
        is_better = (np.abs(share - 0.5) <= 0.5 + _NEAR_MISS) & (doubt < least_doubt)
        best[is_better], least_doubt[is_better] = share[is_better], np.broadcast_to(doubt, len(i))[is_better]

    with np.errstate(all="ignore"):
        for rows in (i - np.arange(4)[:, None], i + 1 + np.arange(4)[:, None]):
            is_there = (rows >= 0) & (rows < len(index))
            rows = rows.clip(0, len(index) - 1)
            is_there = np.logical_and.accumulate(is_there & (index[rows, j] == index[rows[0], j]))
            along = (places[rows] - places[i]) / (places[i + 1] - places[i])
            for signal in signals:
                values = np.where(is_there, signal.values[rows, j], np.nan)
                # The estimate counts that would be most nearly the same from one point further back.
                for rank, (near, far) in enumerate(zip(_zeros(values[:3], along[:3]), _zeros(values[1:], along[1:]))):
                    offer(near, np.nan_to_num(np.abs(near - far), nan=2.0 + rank))
        for signal in signals:
            if signal.across is not None:
                a, b = signal.values[i, j], signal.values[i + 1, j]
                is_one = signal.across[i, j] == signal.across[i + 1, j]
                offer(np.where(is_one & (a * b <= 0), a / (a - b), np.nan), 0.01)
                best[is_one & (a * b > 0)], least_doubt[is_one & (a * b > 0)] = np.nan, np.inf
        # A straight boundary may part several pairs of regions in turn, or only one.
        is_first = (np.diff(i, prepend=-1) != 0) | (np.diff(j, prepend=-2) != 1)
        is_new_pair = np.diff([index[i, j], index[i + 1, j]], prepend=0).any(axis=0)
        for begins in (is_first, is_first | is_new_pair):
            best, least_doubt = _straightened(best, least_doubt, heights[j], begins)
    shares[i, j] = best.clip(_CLEARANCE, 1 - _CLEARANCE)
    return shares


class Outlines:
    """The outlines of regions.

    They run on a grid twice as fine, whose vertices are the points, the crossings between them, and a junction in each
    square.
    """

    def __init__(self, index: Array, across: Array, up: Array) -> None:
        """Takes the region of each point, and the `crossings` along the first axis and along the second."""
        self._index, self._across, self._up = index, across, up

    @classmethod
    def located(cls, index: Array, x: Array, y: Array, signals: Sequence[Signal]) -> "Outlines":
        turned = [Signal(signal.values.T, None if signal.across is None else signal.across.T) for signal in signals]
        return cls(index, crossings(index, x, y, signals), crossings(index.T, y, x, turned).T)

    def _junctions(self, i: Array, j: Array) -> Array:
        """Returns the place of each square's junction, by axis and square, as shares of its sides.

        Between just two crossings, of which one has a known place, it lies on the straight line.
        """
        index = self._index
        zero = np.zeros(len(i))
        one = np.ones(len(i))
        shares = np.array([self._across[i, j], self._across[i, j + 1], self._up[i, j], self._up[i + 1, j]])
        corners = index[i, j], index[i + 1, j], index[i, j + 1], index[i + 1, j + 1]
        crossed = np.array([corners[a] != corners[b] for a, b in ((0, 1), (2, 3), (0, 2), (1, 3))])
        is_straight = (crossed.sum(axis=0) == 2) & np.isfinite(shares).any(axis=0)
        shares = np.nan_to_num(shares, nan=0.5)
        places = np.array([[shares[0], shares[1], zero, one], [zero, one, shares[2], shares[3]]])
        weights = crossed * (is_straight | np.array([[1, 1, 0, 0], [0, 0, 1, 1]], bool)[..., None])
        return ((places * weights).sum(axis=1) + 0.5e-9) / (weights.sum(axis=1) + 1e-9)

    def _places(self, vertices: Array) -> Array:
        """Returns the places of vertices of the fine grid, by vertex and axis, in steps of the original grid."""
        i, j = vertices.T // 2
        is_across, is_up = vertices.T % 2 == 1
        places = (vertices // 2).astype(float)
        for axis, (shares, chosen) in enumerate(((self._across, is_across & ~is_up), (self._up, is_up & ~is_across))):
            places[chosen, axis] += np.nan_to_num(shares[i[chosen], j[chosen]], nan=0.5)
        inner = is_across & is_up
        places[inner] += self._junctions(i[inner], j[inner]).T
        return places

    def loops(self, mask: Array) -> list[Array]:
        """Returns the closed lines round a union of regions. They run anticlockwise, and clockwise round holes."""
        cells = np.pad(mask.repeat(2, 0).repeat(2, 1)[1:-1, 1:-1], 1).astype(np.int8)
        height = cells.shape[1]
        onwards = dict[int, list[int]]()
        sides = np.diff(cells, axis=1)[1:-1], -np.diff(cells, axis=0)[:, 1:-1]
        for turn, stride in zip(sides, (height, 1)):
            i, j = np.nonzero(turn)
            first, forwards = i * height + j, turn[i, j] > 0
            tails, heads = np.where(forwards, [first, first + stride], [first + stride, first]).tolist()
            for start, end in zip(tails, heads):
                onwards.setdefault(start, []).append(end)
        order, starts = list[int](), list[int]()
        for vertex in onwards:
            while onwards[vertex]:
                starts.append(len(order))
                order.append(vertex)
                while (following := onwards[order[-1]].pop()) != vertex:
                    order.append(following)
                order.append(vertex)
        return np.split(self._places(np.column_stack(np.divmod(order, height))), starts[1:]) if order else []
