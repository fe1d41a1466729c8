"""All that the search, the profiles and the sampler know of a model: a function of a batch of points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from fastfish_kernels import Array

from .ranges import Ranges


@dataclass
class Evaluated:
    """What a density gives. Each array has a row for each point."""

    u: Array  # the coordinates; see `Ranges`
    nll: Array  # the negative logarithm of the density. It is infinite where that is zero, or could not be computed.
    status: Array  # why it could not
    cost: Array  # of computing it, in steps
    is_near_limit: Array  # of the cost, so that points close by may be missing for that reason alone
    derived: Array  # by derived quantity
    # Without derivatives, these three have no length along the coordinates.
    gradient: Array  # of nll, by coordinate
    information: Array  # Fisher's, by two coordinates
    derived_slopes: Array  # by derived quantity and coordinate

    def __len__(self) -> int:
        return len(self.nll)

    def __getitem__(self, rows: Array | Sequence[int] | slice) -> Self:
        return type(self)(*(field[rows] for field in vars(self).values()))

    def __setitem__(self, rows: Array | Sequence[int], source: Self) -> None:
        for field, new in zip(vars(self).values(), vars(source).values()):
            field[rows] = new

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def best(self, count: int = 1) -> Self:
        """Returns up to so many points whose nll is finite, with the least first."""
        order = np.argsort(self.nll, kind="stable")[:count]
        return self[order[np.isfinite(self.nll[order])]]


@dataclass(frozen=True)
class Effort:
    """How many points the search and the profiles of a density try."""

    screened: int  # the random points of each round of the search
    starts: int  # those of them from which a descent starts
    confirming: int  # the search ends when this many have found the best optimum
    generations: int  # of differential evolution in each round. With none, it is used nowhere.
    neighbours: int  # the points around an optimum, or two ends of intervals, that look for a jump
    restarts: int  # the further starts from which a good fit is sought beyond each end of an interval
    few_starts: int  # with so few, lanes are to spare, and each start of a descent tries several dampings at once
    stride: float  # the most that a step of a profile may add to the root of twice the rise, which ends at 1.96
    tolerance: float  # a point of a profile is found when it has less than this to gain
    last_gain: float = 1e-10  # an optimum is found when it has less than this to gain
    rounds: int = 6  # of the search, at most
    starts_alike: bool = False  # the elements of one parameter start at the same share of their ranges

    def with_starts(self, starts: int | None) -> "Effort":
        """Returns the effort of a search with just so many starts, if that is given."""
        if starts is None:
            return self
        screened = max(self.screened, 4 * starts) * (starts > 1)
        return replace(self, screened=screened, starts=starts, confirming=min(self.confirming, starts), rounds=1)


THOROUGH = Effort(
    screened=4096,
    starts=256,
    confirming=8,
    generations=60,
    neighbours=256,
    restarts=12,
    few_starts=48,
    stride=0.33,
    tolerance=1e-8,
)
# This is for a density whose derivatives alone fill the lanes. Noise also smooths away most false optima.
LIGHT = Effort(
    screened=256,
    starts=24,
    confirming=3,
    generations=0,
    neighbours=16,
    restarts=1,
    few_starts=8,
    stride=0.66,
    tolerance=1e-5,
)
# This is for many parameters, where a single start has the cost of a whole small fit.
SPARING = replace(LIGHT, screened=32, starts=4, confirming=2, few_starts=0, last_gain=1e-7, rounds=3, starts_alike=True)

# The step of the differences that give the Hessian, in standard errors.
_DIFFERENCE = 1e-3


class Density(Protocol):
    """A function of a batch of points. It gives the same for a point at any time, whatever else is in the batch."""

    @property
    def ranges(self) -> Ranges: ...

    @property
    def effort(self) -> Effort: ...

    def __call__(self, u: Array, derivatives: bool = False) -> Evaluated:
        """Returns the points with these coordinates, which are by point and parameter."""
        ...

    def gradients(self, u: Array) -> tuple[Array, Array]:
        """Returns just nll and its gradient, which may cost far less."""
        ...


def quantities(ranges: Ranges, points: Evaluated) -> Array:
    """Returns the values of the estimated parameters and then of the derived quantities, by point and quantity."""
    return np.hstack([ranges.values(points.u), points.derived])


def covariance_of(information: Array) -> Array:
    """Returns the inverse of one point's information, with a variance of at most 1 in what the data leave open."""
    sizes, axes = np.linalg.eigh(information)
    return (axes / (sizes.clip(0) + 1)) @ axes.T


def hessian_at(density: Density, point: Evaluated) -> Array:
    """Returns that of one point, from differences of exact gradients. It is NaN if a run beside the point fails."""
    offsets = np.diag(_DIFFERENCE / np.sqrt(np.diag(point.information[0]).clip(0) + 1))
    u = np.concatenate([point.u + offsets, point.u - offsets]).clip(0, density.ranges.widths)
    nll, gradients = density.gradients(u)
    hessian = np.subtract(*np.split(gradients, 2)) / np.diag(np.subtract(*np.split(u, 2)))[:, None]
    is_free = ~density.ranges.on_ends(point.u[0]).any(axis=0)
    return (hessian + hessian.T) / 2 + (0.0 if np.isfinite(nll[np.tile(is_free, 2)]).all() else np.nan)


def points_on_axes(point: Evaluated, distance: float, widths: Array) -> Array:
    """Returns the coordinates of one point, and those so many standard errors to each side along its main axes."""
    sizes, axes = np.linalg.eigh(covariance_of(point.information[0]))
    moves = distance * (axes * np.sqrt(sizes)).T
    return (point.u + np.vstack([np.zeros(len(sizes)), moves, -moves])).clip(0, widths)


def points_around(random: np.random.Generator, point: Evaluated, count: int, widths: Array) -> Array:
    """Returns coordinates around one point, at all distances up to a few standard errors."""
    sizes, axes = np.linalg.eigh(point.information[0])
    moves = random.standard_normal((count, len(widths))) / np.sqrt(sizes.clip(0) + 1) @ axes.T
    return (point.u + moves * 10 ** random.uniform(-2.5, 0.3, (count, 1))).clip(0, widths)
