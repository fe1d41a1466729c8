"""All feasible equilibria of each point, by Newton's method from many starts on each invariant face.

A *face* is a set of states that are present while the others stay at zero.
"""

import abc
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Column, Mask
from ...compiler import cache
from ...compiler.load import routine
from ...errors import InputError
from .found import Roots, Spectrum

MOST_FACES = 4096
_RUNS_PER_CALL = 16384
_MOST_PAIRED = 12

# A point may have this many rounds of starts between its known roots.
_MOST_ROUNDS = 6

# It may have this many isolated roots on each face.
_MOST_ROOTS = 96

# Stands for a start above every root: well beyond both the state's scale and the model's own numbers.
_HIGH = np.inf

# Values of an anchor, as multiples of its scale, between a low start and a high one.
_LADDER = (0.02, 0.06, 0.15, 0.35, 0.7, 1.5, 3.5, 10.0)
_FINE_LADDER = tuple(np.geomspace(0.004, 400, 28))
_JOINT_LADDER = tuple(np.geomspace(1e-5, 300, 18))  # for all states at once

# Starts on the line through two roots, which lie at 0 and 1; and starts as multiples of one root.
_ALONG = (0.5, 0.02, 0.98, 0.13, 0.87), (-0.03, 1.03, -0.3, 1.3, -1.0, 2.0)
_MULTIPLES = (0.1, 0.3, 0.6, 0.9, 1.1, 1.5, 2.2, 4.0, 10.0)

# The same for one state of a root, as for one patch among several that are weakly joined.
_OWN_MULTIPLES = (0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 1.3, 2.0, 4.0, 10.0, 30.0, 100.0, 300.0)

# Iterations for a start near the scale, and for one that must first come a long way.
_PATIENCE = 16.0, 70.0

# There are this many scattered starts for each anchor, up to `_MOST_ANCHORS` of them.
_SCATTERED = 24
_MOST_ANCHORS = 6

# Roots that differ by less than this share of the scale are one.
RESOLUTION = 1e-9


@dataclass(frozen=True)
class Face:
    """Its anchors are the groups of states in which the equations are nonlinear.

    It is tame if holding them makes the rest linear, so that each anchor poses a scalar problem.
    """

    present: tuple[bool, ...]
    anchors: tuple[int, ...] = ()
    quadratic: tuple[int, ...] = ()  # the anchors whose scalar problem has at most two roots
    tame: bool = True
    closed: bool = False  # no state but the anchors both depends on them and acts on them


def invariant_sets(signed: Mask, groups: Array, moving: Callable[[Mask], Mask]) -> list[tuple[bool, ...]]:
    """Returns the states that are present on each face, the smallest first. `moving` tells which of all they move."""

    def closure(present: Mask) -> tuple[bool, ...]:
        while (fed := np.isin(groups, groups[moving(present) & ~present])).any():
            present = present | fed
        return tuple(present.tolist())

    found = [closure(signed)]
    tried = set(found)
    for present in found:
        for group in np.unique(groups[np.logical_not(present)]):
            if (larger := tuple((present | (groups == group)).tolist())) not in tried:
                closed = closure(np.array(larger))
                found += [] if closed in tried else [closed]
                tried.update([larger, closed])
        if len(found) > MOST_FACES:
            raise InputError(f"the model has over {MOST_FACES} sets of states that can die out, too many to search")
    return sorted(found, key=sum)


class Searchable(abc.ABC):
    """The equations of some points. `scale` and `high`, which lies above any root, are by state and point."""

    signed: tuple[bool, ...]
    groups: tuple[int, ...]  # by state. Starts move the states of a group together.
    scale: Array
    high: Array
    is_rational = True

    @abc.abstractmethod
    def faces(self) -> Iterator[tuple[Face, Array]]:
        """Yields each face, with the points that have it."""

    @abc.abstractmethod
    def solve(self, owners: Array, starts: Array, options: Sequence[Column]) -> tuple[Array, Mask, Array]:
        """Returns roots with the zeros of their starts, whether each was found, and its relative error.

        The options are an anchor to hold at first, or -1; 1 to solve all equations per head; and the most iterations.
        """

    @abc.abstractmethod
    def spectrum(self, owners: Array, x: Array, errors: Array) -> Spectrum: ...

    def has_single_root(self, face: Face, points: Array) -> Mask | None:
        """Returns whether the face can have only one root, if there is a test for that."""
        return None

    def is_drowned(self, owners: Array, x: Array) -> Mask:
        """Returns whether a root has only passed because large terms hide its residual."""
        return np.zeros(len(owners), bool)


@functools.lru_cache(maxsize=256)
def _scattered(count: int, dimension: int) -> Array:
    """Returns points spread evenly over the unit cube, by point and axis."""

    def halton() -> Array:
        from scipy.stats import qmc

        return qmc.Halton(dimension, seed=0).random(count)

    return cache.remembered(("Halton", count, dimension), halton) if count else np.empty((0, dimension))


@functools.lru_cache(maxsize=4096)
def _starts(
    are_signed: tuple[bool, ...], of_states: tuple[int, ...], is_rational: bool, face: Face, effort: int
) -> tuple[Array, Array, int]:
    """Returns starts as multiples of the scale; their options; and how many of them, the first, vary one anchor."""
    signed, groups, n = np.array(are_signed), np.array(of_states), len(of_states)
    near, far = _PATIENCE
    starts, options = [np.where(signed, 0.0, 1.0)], [(-1, 1, far)]
    for i in face.anchors:
        # A large model has many faces, so there the fine ladder is kept for when it is asked for.
        coarse = effort == 1 and is_rational and (face.tame or n > 3)
        rungs = _LADDER if coarse else _FINE_LADDER
        ladder = () if i in face.quadratic else rungs[:: 1 + len(face.anchors) // 8]
        for factor in (1e-3, *ladder, _HIGH, *((-_HIGH, *np.negative(ladder)) if signed[groups == i].any() else ())):
            starts.append(np.where((groups == i) & (signed | (factor > 0)), factor, 1.0))
            options.append((i, 0, near if face.tame and abs(factor) in ladder else far))
    n_ladders = len(starts)
    for factor in _JOINT_LADDER if len(face.anchors) > 1 else ():
        starts.append(np.full(n, factor))
        options.append((-1, 0, near))
    for i, factor in itertools.product(face.anchors if len(face.anchors) in (2, 3) else (), _LADDER):
        starts.append(np.where(groups == i, factor, 1e-3))  # as when one patch alone is stocked
        options.append((i, 0, near))
    rounds = effort - 1 if face.tame else effort
    spread = _scattered(rounds * _SCATTERED * min(len(face.anchors), _MOST_ANCHORS), n)
    # Most starts lie near the scale; every fourth ranges far wider.
    decades = np.where(np.arange(len(spread))[:, None] % 4 == 3, 6.0, 2.0)
    sizes = np.where(signed, 2 * spread % 1, spread)
    starts += list(10 ** (decades * (1.7 * sizes - 1)) * np.where(signed & (spread < 0.5), -1, 1))
    options += [(face.anchors[k % len(face.anchors)] if k % 5 < 2 else -1, k % 3 == 0, far) for k in range(len(spread))]
    return np.where(face.present, starts, 0.0), np.array(options, dtype=float), n_ladders


class _Collection:
    def __init__(self, system: Searchable) -> None:
        self.system = system
        self.n, count = system.scale.shape
        self.floors = np.ascontiguousarray(RESOLUTION * system.scale.T)
        self.kept, self.earlier = np.empty((0, self.n)), np.empty(0, np.int64)
        self.latest = np.full(count, -1, np.int64)
        self.n_kept = np.zeros(1, np.int64)
        self.owners: list[Array] = []
        self.root_errors: list[Array] = []
        self.cut_short = np.zeros(count, bool)

    def __len__(self) -> int:
        return int(self.n_kept[0])

    def try_starts(self, owners: Array, starts: Array, options: Sequence[Column] = (-1.0, 0.0, _PATIENCE[1])) -> None:
        count = len(owners)
        roots, is_found, errors = self.system.solve(owners, starts, options)
        if len(self.kept) < len(self) + count:
            room = len(self.kept) + count
            self.kept = np.concatenate([self.kept, np.empty((room, self.n))])
            self.earlier = np.concatenate([self.earlier, np.empty(room, np.int64)])
        fresh = np.empty(count, np.int64)
        routine("roots", "collect")(
            *(self.n, count, np.ascontiguousarray(roots), is_found.astype(float), owners, self.floors),
            *(self.kept, self.latest, self.earlier, self.n_kept, fresh),
        )
        new = np.flatnonzero(fresh)
        self.owners.append(owners[new])
        self.root_errors.append(errors[new])

    def try_at_each(self, points: Array, starts: Array, options: Array) -> None:
        scale, high = self.system.scale[:, None, points], self.system.high[:, None, points]
        per_call = max(1, _RUNS_PER_CALL // len(points))
        for k in range(0, len(starts), per_call):
            some = starts[k : k + per_call].T[:, :, None]
            some_options = options[k : k + per_call]
            scaled = np.where(np.isinf(some), np.sign(some) * high, some * scale)
            columns = [float(one[0]) if len(one) == 1 else one.repeat(len(points)) for one in some_options.T]
            self.try_starts(np.tile(points, len(some_options)), scaled.reshape(self.n, -1), columns)

    def search_face(self, points: Array, face: Face, effort: int) -> None:
        system, first = self.system, len(self)
        starts, options, n_ladders = _starts(system.signed, system.groups, system.is_rational, face, effort)
        chosen = np.ones(len(self.latest), bool)
        if effort == 1 and n_ladders < len(starts) and (is_single := system.has_single_root(face, points)) is not None:
            # Where there can be one root only, every other rung is enough to find it.
            self.try_at_each(points, starts[:n_ladders:2], options[:n_ladders:2])
            chosen = np.bincount(np.concatenate(self.owners)[first:], minlength=len(chosen)) > 1
            chosen[points] |= ~is_single
            if not len(points := np.flatnonzero(chosen)):
                return
        self.try_at_each(points, starts, options)
        unpaired = first
        if len(face.anchors) <= 1 and face.anchors == face.quadratic:
            return
        isolated = np.zeros(len(self.latest), np.int64)
        for rounds_left in range(_MOST_ROUNDS, -1, -1):
            newest = self.worth_pairing(unpaired, first)
            unpaired = len(self)
            newest = newest[chosen[np.concatenate(self.owners)[newest]]]
            owners = np.concatenate(self.owners)[newest]
            isolated += np.bincount(owners, minlength=len(isolated))
            spent = (isolated[owners] > _MOST_ROOTS) | (not rounds_left)
            self.cut_short[owners[spent]] = True
            if spent.all():
                break
            self.search_around(newest[~spent], first, face, effort > 1 or not face.tame)

    def worth_pairing(self, unpaired: int, first: int) -> Array:
        """Returns the numbers of the new roots, but for those on a continuum, where every start gives another."""
        owners = np.concatenate(self.owners)
        newest = np.arange(unpaired, len(self))
        many = newest[np.bincount(owners[first:], minlength=len(self.latest))[owners[newest]] > 4]
        if not len(many):
            return newest
        eigen = self.system.spectrum(owners[many], self.kept[many].T, np.concatenate(self.root_errors)[many])
        return np.setdiff1d(newest, many[eigen.singular])

    def search_around(self, a: Array, first: int, face: Face, widely: bool) -> None:
        """Tries starts near the roots `a`.

        One that hides from distant starts often lies in line with others, or shares their coordinates.
        """
        owners = np.concatenate(self.owners)
        signed = np.array(self.system.signed)[:, None]
        b = self.earlier[a]
        shares = _ALONG[0] + _ALONG[1] if widely else _ALONG[0]
        swaps = [np.array(self.system.groups)[:, None] == i for i in face.anchors[:8] if len(face.anchors) > 1]
        if widely and len(a):
            self.try_starts(np.tile(owners[a], len(_MULTIPLES)), np.hstack([k * self.kept[a].T for k in _MULTIPLES]))
        for swap in swaps:
            starts = [np.where(swap, k, 1.0) * self.kept[a].T for k in _OWN_MULTIPLES]
            options = float(swap.argmax()), 0.0, _PATIENCE[0]
            self.try_starts(np.tile(owners[a], len(starts)), np.hstack(starts), options)
        for _ in range(_MOST_PAIRED):
            a, b = a[b >= first], b[b >= first]
            if not len(a):
                break
            x, y = self.kept[a].T, self.kept[b].T
            least = np.where(signed, -np.inf, 0.1 * np.minimum(x, y))
            starts = [np.maximum(x + share * (y - x), least) for share in shares]
            # With two anchors, swapping the second gives the same starts as swapping the first.
            distinct = swaps[:1] if len(swaps) == 2 else swaps
            starts += [np.where(swap, *pair) for swap in distinct for pair in ((x, y), (y, x))]
            self.try_starts(np.tile(owners[a], len(starts)), np.hstack(starts))
            b = self.earlier[b]


def search(system: Searchable, effort: int, known: Array) -> tuple[Roots, Array]:
    """Returns all roots; and by point, whether the search used up its budget. `known` has a root of each, or NaN."""
    found = _Collection(system)
    for face, points in system.faces():
        found.search_face(points, face, effort)
    points = np.flatnonzero(np.isfinite(known).all(axis=0))
    found.try_starts(points, known[:, points])

    owner, x = np.concatenate(found.owners), found.kept[: len(found)].T.copy()
    eigen = system.spectrum(owner, x, np.concatenate(found.root_errors))
    keep = ~eigen.singular
    if len(singular := np.flatnonzero(eigen.singular)):
        singular = singular[~system.is_drowned(owner[singular], x[:, singular])]
        # A line of equilibria gives a new root from every start. One stands for all that share its face.
        labels = np.vstack([owner[singular], (x[:, singular] != 0) | np.array(system.signed)[:, None]])
        keep[singular[np.unique(labels, axis=1, return_index=True)[1]]] = True
    return Roots(owner, x, np.empty((0, len(owner))), eigen).take(np.flatnonzero(keep)), found.cut_short
