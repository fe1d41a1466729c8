"""All feasible equilibria of each point, by Newton's method from many starts on each invariant face."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Array, Column, joined, take
from ...compiler import cache
from ...compiler.load import routine
from ...compiler.program import Arguments
from . import newton
from .equations import SteadyEquations
from .faces import Face, faces
from .found import Equilibria, Roots
from .stability import Spectrum, spectrum
from .totals import Totals, constrained
from .uniqueness import has_single_root

_RUNS_PER_CALL = 16384
_MOST_PAIRED = 12

# A point may have this many rounds of starts between its known roots.
_MOST_ROUNDS = 6

# It may have this many isolated roots on each face.
_MOST_ROOTS = 96
_MOST_THRESHOLD_SETS = 64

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

# What each start tells `newton.on_face` besides.
_OPTIONS = ("anchor", "thinning", "patience")

# There are this many scattered starts for each anchor, up to `_MOST_ANCHORS` of them.
_SCATTERED = 24
_MOST_ANCHORS = 6

# Roots that differ by less than this share of the scale are one. It also bounds a share of a threshold.
_RESOLUTION = 1e-9


@functools.lru_cache(maxsize=256)
def _scattered(count: int, dimension: int) -> Array:
    """Returns points spread evenly over the unit cube, by point and axis."""

    def halton() -> Array:
        from scipy.stats import qmc

        return qmc.Halton(dimension, seed=0).random(count)

    return cache.remembered(("Halton", count, dimension), halton) if count else np.empty((0, dimension))


@functools.lru_cache(maxsize=4096)
def _starts(steady: SteadyEquations, face: Face, effort: int) -> tuple[Array, Array, int]:
    """Returns starts as multiples of each state's scale; their options for `newton.on_face`; and how many of them, the
    first, vary just one anchor.
    """
    signed = np.array(steady.signed)
    n = len(face.present)
    near, far = _PATIENCE
    starts, options = [np.where(signed, 0.0, 1.0)], [(-1, 1, far)]
    for i in face.anchors:
        # A large model has many faces, so there the fine ladder is kept for when it is asked for.
        coarse = effort == 1 and steady.rational and (face.tame or n > 3)
        rungs = _LADDER if coarse else _FINE_LADDER
        ladder = () if i in face.quadratic else rungs[:: 1 + len(face.anchors) // 8]
        for factor in (1e-3, *ladder, _HIGH, *((-_HIGH, *np.negative(ladder)) if signed[i] else ())):
            starts.append(np.where(np.arange(n) == i, factor, 1.0))
            options.append((i, 0, near if face.tame and abs(factor) in ladder else far))
    n_ladders = len(starts)
    for factor in _JOINT_LADDER if len(face.anchors) > 1 else ():
        starts.append(np.full(n, factor))
        options.append((-1, 0, near))
    for i, factor in itertools.product(face.anchors if len(face.anchors) in (2, 3) else (), _LADDER):
        starts.append(np.where(np.arange(n) == i, factor, 1e-3))  # as when one patch alone is stocked
        options.append((i, 0, near))
    rounds = effort - 1 if face.tame else effort
    spread = _scattered(rounds * _SCATTERED * min(len(face.anchors), _MOST_ANCHORS), n)
    # Most starts lie near the scale; every fourth ranges far wider.
    decades = np.where(np.arange(len(spread))[:, None] % 4 == 3, 6.0, 2.0)
    sizes = np.where(signed, 2 * spread % 1, spread)
    starts += list(10 ** (decades * (1.7 * sizes - 1)) * np.where(signed & (spread < 0.5), -1, 1))
    options += [(face.anchors[k % len(face.anchors)] if k % 5 < 2 else -1, k % 3 == 0, far) for k in range(len(spread))]
    return np.where(face.present, starts, 0.0), np.array(options, dtype=float), n_ladders


def _largest_number(steady: SteadyEquations, p: Sequence[Column], count: int) -> Array:
    """Returns, by point, the largest of the model's numbers and their reciprocals.

    A capacity is usually among those.
    """
    sizes = np.abs([*steady.terms.numbers, *(column for column in p if not isinstance(column, np.ndarray))])
    sizes = sizes[(sizes > 1e-15) & (sizes < 1e15)]
    largest = np.full(count, np.maximum(sizes, 1 / sizes).max(initial=1.0))
    for column in (np.abs(column) for column in p if isinstance(column, np.ndarray)):
        largest = np.fmax(largest, np.maximum(column, 1 / np.where(column > 1e-15, column, 1.0)))
    return largest


class _Collection:
    def __init__(self, steady: SteadyEquations, scale: Array, p: Sequence[Column]) -> None:
        self.steady, self.scale, self.p = steady, scale, p
        self.n, count = scale.shape
        self.high = np.maximum(30 * scale, 3 * _largest_number(steady, p, count))
        self.floors = np.ascontiguousarray(_RESOLUTION * scale.T)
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
        given: Arguments = {"start": starts, "scale": self.scale[:, owners], "p": take(self.p, owners)}
        outcome = newton.on_face(self.steady)({**given, **dict(zip(_OPTIONS, options))}, count)
        if len(self.kept) < len(self) + count:
            room = len(self.kept) + count
            self.kept = np.concatenate([self.kept, np.empty((room, self.n))])
            self.earlier = np.concatenate([self.earlier, np.empty(room, np.int64)])
        fresh = np.empty(count, np.int64)
        routine("roots", "collect")(
            *(self.n, count, outcome.results["root"], outcome.halt, owners, self.floors),
            *(self.kept, self.latest, self.earlier, self.n_kept, fresh),
        )
        new = np.flatnonzero(fresh)
        self.owners.append(owners[new])
        self.root_errors.append(outcome.results["root_error"][new])

    def try_at_each(self, points: Array, starts: Array, options: Array) -> None:
        scale, high = self.scale[:, None, points], self.high[:, None, points]
        per_call = max(1, _RUNS_PER_CALL // len(points))
        for k in range(0, len(starts), per_call):
            some = starts[k : k + per_call].T[:, :, None]
            some_options = options[k : k + per_call]
            scaled = (
                np.where(np.isinf(some), np.sign(some) * high, some * scale) if np.isinf(some).any() else some * scale
            )
            columns = (
                some_options[0].tolist() if len(some_options) == 1 else list(some_options.T.repeat(len(points), axis=1))
            )
            self.try_starts(np.tile(points, len(some_options)), scaled.reshape(self.n, -1), columns)

    def search_face(self, points: Array, face: Face, effort: int) -> None:
        steady = self.steady
        first = len(self)
        starts, options, n_ladders = _starts(self.steady, face, effort)
        chosen = np.ones(len(self.latest), bool)
        is_simple = face.closed and len(face.anchors) in (1, 2) and not (steady.n_totals or any(steady.signed))
        if is_simple and effort == 1 and n_ladders < len(starts):
            # Where there can be one root only, every other rung is enough to find it.
            self.try_at_each(points, starts[:n_ladders:2], options[:n_ladders:2])
            chosen = np.bincount(np.concatenate(self.owners)[first:], minlength=len(chosen)) > 1
            chosen[points] |= ~has_single_root(steady, face, self.scale[:, points], take(self.p, points))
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
        eigen = spectrum(
            self.steady, self.kept[many].T, take(self.p, owners[many]), np.concatenate(self.root_errors)[many]
        )
        return np.setdiff1d(newest, many[eigen.singular])

    def search_around(self, a: Array, first: int, face: Face, widely: bool) -> None:
        """Tries starts near the roots `a`.

        One that hides from distant starts often lies in line with others, or shares their coordinates.
        """
        owners = np.concatenate(self.owners)
        signed = np.array(self.steady.signed)[:, None]
        b = self.earlier[a]
        shares = _ALONG[0] + _ALONG[1] if widely else _ALONG[0]
        swaps = [np.arange(self.n)[:, None] == i for i in face.anchors[:8] if len(face.anchors) > 1]
        if widely and len(a):
            self.try_starts(np.tile(owners[a], len(_MULTIPLES)), np.hstack([k * self.kept[a].T for k in _MULTIPLES]))
        for swap in swaps:
            starts = [np.where(swap, k, 1.0) * self.kept[a].T for k in _OWN_MULTIPLES]
            self.try_starts(
                np.tile(owners[a], len(starts)), np.hstack(starts), (float(swap.argmax()), 0.0, _PATIENCE[0])
            )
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


def _by_special_values(p: Sequence[Column], count: int) -> Iterator[tuple[tuple[float | None, ...], Array]]:
    groups = np.zeros(count, np.int64)
    for column in p:
        if isinstance(column, np.ndarray) and (code := np.select([column == 0, column == 1], [1, 2])).any():
            groups = np.unique(groups * 3 + code, return_inverse=True)[1]
    for group in range(groups.max(initial=-1) + 1):
        points = np.flatnonzero(groups == group)
        sample = [float(np.ravel(column)[0]) for column in take(p, points[:1])]
        yield tuple(value if value in (0, 1) else None for value in sample), points


def _singular_to_keep(
    steady: SteadyEquations, owner: Array, x: Array, singular: Array, scale: Array, p: Sequence[Column]
) -> Array:
    # A root that only passed because large terms drown its residual looks singular.
    terms = steady.terms
    at = owner[singular]
    p = p[: steady.n_parameters]
    rates, gross = ([terms.keys.index((name, i)) for i in range(len(x))] for name in ("rate", "gross"))
    residual = np.abs(terms.evaluate(0.0, x[:, singular], take(p, at))[rates])
    singular = singular[~(residual > 1e-9 * terms.evaluate(0.0, scale[:, at], take(p, at))[gross]).any(axis=0)]
    # A line of equilibria gives a new root from every start. One stands for all that share its face.
    labels = np.vstack([owner[singular], (x[:, singular] != 0) | np.array(steady.signed)[:, None]])
    return singular[np.unique(labels, axis=1, return_index=True)[1]]


def _able_to_hold(steady: SteadyEquations, face: Face, p: Sequence[Column], points: Array) -> Array:
    """Returns the points whose conserved totals the states on a face can make up."""
    for weights, value in steady.totals_in(take(p, points)):
        members = sum(np.abs(weight) for weight, present in zip(weights, face.present) if present)
        points = np.where((members > 0) | (value == 0), points, -1)
    return points[points >= 0]


def _search(
    steady: SteadyEquations, scale: Array, p: Sequence[Column], effort: int, known: Array
) -> tuple[Array, Array, Spectrum, Array]:
    """Returns the point of each root, the roots and their spectra; and by point, whether it used up its budget."""
    found = _Collection(steady, scale, p)
    for special, points in _by_special_values(p[: steady.n_parameters], scale.shape[1]):
        for face in faces(steady, special):
            if steady.n_totals and face.anchors:  # the totals join what the rates keep apart
                face = dataclasses.replace(face, quadratic=(), tame=False)
            if len(able := _able_to_hold(steady, face, p, points)):
                found.search_face(able, face, effort)
    points = np.flatnonzero(np.isfinite(known).all(axis=0))
    found.try_starts(points, known[:, points])
    owner = np.concatenate(found.owners)
    x = found.kept[: len(found)].T.copy()
    root_error = np.concatenate(found.root_errors)
    eigen = spectrum(steady, x, take(p, owner), root_error)
    keep = ~eigen.singular
    if not keep.all():
        keep[_singular_to_keep(steady, owner, x, np.flatnonzero(eigen.singular), scale, p)] = True
    return owner[keep], x[:, keep], eigen.take(np.flatnonzero(keep)), found.cut_short


def all_equilibria(
    steady: SteadyEquations,
    scale: Array,
    p: Sequence[Column],
    totals: Totals,
    effort: int = 1,
    known: Equilibria | None = None,
) -> tuple[Roots, Array]:
    """Returns all equilibria within the totals and on the thresholds; and by point, whether the search was cut short.

    `scale` is a typical size of each state. `known` may hold one equilibrium for each point.
    """
    (n, k), count = steady.shape, scale.shape[1]
    known = known or Equilibria.none(n, k, count)
    subsets = itertools.chain.from_iterable(itertools.combinations(range(k), size) for size in range(min(k, n) + 1))
    tried = list(itertools.islice(subsets, _MOST_THRESHOLD_SETS + 1))
    parts = []
    cut_short = np.full(count, len(tried) > _MOST_THRESHOLD_SETS)
    with np.errstate(all="ignore"):
        for subset in tried[:_MOST_THRESHOLD_SETS]:
            on = np.isin(np.arange(k), subset)[:, None]
            starts = np.vstack([known.x, np.nan_to_num(known.shares)])
            starts[:, (np.isfinite(known.shares) != on).any(axis=0)] = np.nan
            for points, restricted_equations, inputs in constrained(steady, p, totals, on.repeat(count, axis=1)):
                sizes = np.vstack([scale[:, points], np.ones((restricted_equations.n_shares, len(points)))])
                owner, x, eigen, spent = _search(
                    restricted_equations, sizes, inputs, effort, starts[: len(sizes), points]
                )
                shares = np.where(on, x[n:], np.nan) if subset else np.full((k, len(owner)), np.nan)
                blends = ~((shares < _RESOLUTION) | (shares > 1 - _RESOLUTION)).any(axis=0)
                parts.append(Roots(points[owner], x[:n], shares, eigen).take(np.flatnonzero(blends)))
                cut_short[points] |= spent
    return joined(parts), cut_short
