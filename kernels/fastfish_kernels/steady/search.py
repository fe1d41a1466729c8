"""All feasible equilibria of each point, by Newton's method from many starts on each invariant face."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Column, take
from ..equations import Balance
from ..native.loader import routine
from . import newton
from .faces import Face, faces
from .stability import Spectrum, spectrum

_RUNS_PER_CALL = 16384
_MOST_PAIRED = 12

# Stands for a start above every root: well beyond both the state's scale and the model's own numbers.
_HIGH = np.inf

# Values of an anchor, as multiples of its scale, between a low start and a high one.
_LADDER = (0.02, 0.06, 0.15, 0.35, 0.7, 1.5, 3.5, 10.0)
_FINE_LADDER = tuple(np.geomspace(0.004, 400, 28))

# Starts on the line through two roots, which lie at 0 and 1; and starts as multiples of one root.
_ALONG = (0.5, 0.02, 0.98, 0.13, 0.87), (-0.03, 1.03, -0.3, 1.3, -1.0, 2.0)
_MULTIPLES = (0.1, 0.3, 0.6, 0.9, 1.1, 1.5, 2.2, 4.0, 10.0)

# Iterations for a start near the scale, and for one that must first come a long way.
_PATIENCE = 16.0, 70.0


@dataclass
class Roots:
    owner: Array  # the point that each root belongs to
    x: Array
    spectrum: Spectrum


def _scattered(count: int, dimension: int) -> Array:
    """Points spread evenly over the unit cube, by the additive recurrence of the generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] * ratio ** -np.arange(1.0, dimension + 1)) % 1


@functools.lru_cache(maxsize=4096)
def _starts(balance: Balance, face: Face, effort: int) -> tuple[Array, Array]:
    """Starts as multiples of each state's scale; and for each, the further inputs of `newton.on_face`."""
    signed, n = np.array(balance.signed), len(face.present)
    near, far = _PATIENCE
    starts, options = [np.where(signed, 0.0, 1.0)], [(-1, 1, far)]
    for i in face.anchors:
        # A large model has many faces, so there the fine ladder is kept for when it is asked for.
        coarse = effort == 1 and balance.rational and (face.tame or n > 3)
        rungs = _LADDER if coarse else _FINE_LADDER
        ladder = () if i in face.quadratic else rungs[:: 1 + len(face.anchors) // 8]
        for factor in (1e-3, *ladder, _HIGH, *((-_HIGH, *np.negative(ladder)) if signed[i] else ())):
            starts.append(np.where(np.arange(n) == i, factor, 1.0))
            options.append((i, 0, near if face.tame and abs(factor) in ladder else far))
    spread = _scattered((effort - face.tame) * 24 * min(len(face.anchors), 6), n)
    # Most starts lie near the scale; every fourth ranges far wider.
    decades = np.where(np.arange(len(spread))[:, None] % 4 == 3, 6.0, 2.0)
    sizes = np.where(signed, 2 * spread % 1, spread)
    starts += list(10 ** (decades * (1.7 * sizes - 1)) * np.where(signed & (spread < 0.5), -1, 1))
    options += [(face.anchors[k % len(face.anchors)] if k % 5 < 2 else -1, k % 3 == 0, far) for k in range(len(spread))]
    return np.where(face.present, starts, 0.0), np.array(options, dtype=float)


def _largest_number(balance: Balance, p: Sequence[Column], count: int) -> Array:
    """The largest size among the model's numbers and their reciprocals, of which a capacity is usually one."""
    literals = np.array([constant for op, _, constant in balance.terms.nodes if op == "const"], np.uint64).view(float)
    sizes = np.abs([*literals, *(column for column in p if not isinstance(column, np.ndarray))])
    sizes = sizes[(sizes > 1e-15) & (sizes < 1e15)]
    largest = np.full(count, np.maximum(sizes, 1 / sizes).max(initial=1.0))
    for column in (np.abs(column) for column in p if isinstance(column, np.ndarray)):
        largest = np.fmax(largest, np.maximum(column, 1 / np.where(column > 1e-15, column, 1.0)))
    return largest


class _Collection:
    def __init__(self, balance: Balance, scale: Array, p: Sequence[Column]) -> None:
        self.balance, self.scale, self.p = balance, scale, p
        self.n, count = scale.shape
        self.high = np.maximum(30 * scale, 3 * _largest_number(balance, p, count))
        self.floors = np.ascontiguousarray(1e-9 * scale.T)
        self.kept, self.earlier = np.empty((0, self.n)), np.empty(0, np.int64)
        self.latest, self.n_kept = np.full(count, -1, np.int64), np.zeros(1, np.int64)
        self.owners: list[Array] = []
        self.slacks: list[Array] = []

    def __len__(self) -> int:
        return int(self.n_kept[0])

    def try_starts(self, owners: Array, starts: Array, options: Sequence[Column] = (-1.0, 0.0, _PATIENCE[1])) -> None:
        count = len(owners)
        outcome = newton.on_face(self.balance)([*starts, *take([*self.scale, *self.p], owners), *options], count)
        if len(self.kept) < len(self) + count:
            room = len(self.kept) + count
            self.kept = np.concatenate([self.kept, np.empty((room, self.n))])
            self.earlier = np.concatenate([self.earlier, np.empty(room, np.int64)])
        fresh = np.empty(count, np.int64)
        routine("roots", "collect")(
            *(self.n, count, outcome.results, outcome.halt, owners, self.floors),
            *(self.kept, self.latest, self.earlier, self.n_kept, fresh),
        )
        new = np.flatnonzero(fresh)
        self.owners.append(owners[new])
        self.slacks.append(outcome.results[-1, new])

    def search_face(self, points: Array, face: Face, effort: int) -> None:
        first, (starts, options) = len(self), _starts(self.balance, face, effort)
        scale, high = self.scale[:, None, points], self.high[:, None, points]
        per_call = max(1, _RUNS_PER_CALL // len(points))
        for k in range(0, len(starts), per_call):
            some, own = starts[k : k + per_call].T[:, :, None], options[k : k + per_call]
            scaled = (
                np.where(np.isinf(some), np.sign(some) * high, some * scale) if np.isinf(some).any() else some * scale
            )
            columns = own[0].tolist() if len(own) == 1 else list(own.T.repeat(len(points), axis=1))
            self.try_starts(np.tile(points, len(own)), scaled.reshape(self.n, -1), columns)
        unpaired = first
        for _ in range(4 * (len(face.anchors) > 1 or face.anchors != face.quadratic)):
            newest, unpaired = np.arange(unpaired, len(self)), len(self)
            self.search_around(newest, first, face, effort > 1 or not face.tame)

    def search_around(self, newest: Array, first: int, face: Face, widely: bool) -> None:
        """A root that hides from distant starts often lies in line with others, or shares their coordinates."""
        owners, signed = np.concatenate(self.owners), np.array(self.balance.signed)[:, None]
        crowded = np.bincount(owners[first:], minlength=len(self.latest)) > 8 * _MOST_PAIRED
        a = newest[~crowded[owners[newest]]]
        b, shares = self.earlier[a], _ALONG[0] + _ALONG[1] * widely
        swaps = [np.arange(self.n)[:, None] == i for i in face.anchors[:8] if len(face.anchors) > 1]
        if widely and len(a):
            self.try_starts(np.tile(owners[a], len(_MULTIPLES)), np.hstack([k * self.kept[a].T for k in _MULTIPLES]))
        for _ in range(_MOST_PAIRED):
            a, b = a[b >= first], b[b >= first]
            if not len(a):
                break
            x, y = self.kept[a].T, self.kept[b].T
            least = np.where(signed, -np.inf, 0.1 * np.minimum(x, y))
            starts = [np.maximum(x + share * (y - x), least) for share in shares]
            starts += [
                np.where(swap, *pair) for swap in swaps[: len(swaps) - (len(swaps) == 2)] for pair in ((x, y), (y, x))
            ]
            self.try_starts(np.tile(owners[a], len(starts)), np.hstack(starts))
            b = self.earlier[b]


def _by_special_values(p: Sequence[Column], count: int) -> Iterator[tuple[tuple[float | None, ...], Array]]:
    groups = np.zeros(count, np.int64)
    for column in p:
        if isinstance(column, np.ndarray) and (code := (column == 0) + 2 * (column == 1)).any():
            groups = np.unique(groups * 3 + code, return_inverse=True)[1]
    for group in range(groups.max() + 1):
        points = np.flatnonzero(groups == group)
        sample = [float(np.ravel(column)[0]) for column in take(p, points[:1])]
        yield tuple(value if value in (0, 1) else None for value in sample), points


def _singular_to_keep(
    balance: Balance, owner: Array, x: Array, singular: Array, scale: Array, p: Sequence[Column]
) -> Array:
    # A root that only passed because large terms drown its residual looks singular.
    terms, at = balance.terms, owner[singular]
    rates, gross = ([terms.keys.index((name, i)) for i in range(len(x))] for name in ("rate", "gross"))
    residual = np.abs(terms.evaluate(0.0, x[:, singular], take(p, at))[rates])
    singular = singular[~(residual > 1e-9 * terms.evaluate(0.0, scale[:, at], take(p, at))[gross]).any(axis=0)]
    # A line of equilibria gives a new root from every start. One stands for all that share its face.
    labels = np.vstack([owner[singular], (x[:, singular] != 0) | np.array(balance.signed)[:, None]])
    return singular[np.unique(labels, axis=1, return_index=True)[1]]


def all_equilibria(
    balance: Balance, scale: Array, p: Sequence[Column], effort: int = 1, known: Array | None = None
) -> Roots:
    """`scale` is a typical size of each state. `known` may hold one equilibrium for each point, or NaN."""
    found = _Collection(balance, scale, p)
    for special, points in _by_special_values(p, scale.shape[1]):
        for face in faces(balance, special):
            found.search_face(points, face, effort)
    if known is not None:
        points = np.flatnonzero(np.isfinite(known).all(axis=0))
        found.try_starts(points, known[:, points])
    owner, x = np.concatenate([[], *found.owners]).astype(np.int64), found.kept[: len(found)].T.copy()
    slack = np.concatenate([[], *found.slacks])
    eigen = spectrum(balance, x, take(p, owner), slack)
    if eigen.singular.any():
        keep = ~eigen.singular
        keep[_singular_to_keep(balance, owner, x, np.flatnonzero(eigen.singular), scale, p)] = True
        owner, x = owner[keep], x[:, keep]
        eigen = spectrum(balance, x, take(p, owner), slack[keep])
    return Roots(owner, x, eigen)
