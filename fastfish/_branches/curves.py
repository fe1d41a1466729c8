"""Finds the curves of bifurcations in a plane of two parameters.

All equilibria are found on a grid. Where their number or their stability differs between two neighbours, and no known
curve accounts for that, the branches between the two are followed. Each bifurcation on those begins a curve.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fastfish_kernels import Array, Mask

from .._engine.analyses.all_equilibria import require_autonomous
from .._engine.batches import check_span
from .._engine.ends import n_elements
from .._errors import InputError, warn
from .._model.maps import as_yearly
from .._model.spec import Spec
from .balance import Span
from .continuation import Branch
from .crossings import TURNING, Bifurcation, bifurcations_on
from .curve_family import CurveFamily
from .family import Point
from .normal_form import Onset
from .seeds import Seeds, seed_values
from .special_points import bautin_points, cusps, double_zeros, onset_at

MOST_STATES = 60

# The grid has about so many values along each axis; or fewer for a large model, but no fewer than the next.
_VALUES = 36
_LEAST_VALUES = 10

# A state of a model with delays costs as much as so many others.
_COST_OF_DELAYS = 4

# So many pairs of neighbours that a curve accounts for are looked at even so, since another may run close beside it.
_SECOND_LOOKS = 12

# Where a look finds no curve, those within so many cells are left out.
_NEARBY = 4

_MOST_CURVES = 200

# Which states are present; and two neighbours, as the axis along which they lie and the position of the first.
Face = tuple[bool, ...]
Edge = tuple[int, int, int]


@dataclass
class Curve:
    """Arrays end in its vertices."""

    kind: str
    values: Array  # by parameter
    states: Array
    changes_stability: Mask
    frequency: Array  # angular, for each unit of time; NaN unless a disturbance turns
    coefficient: Array
    directions: list[str]  # empty words unless a disturbance turns
    points: list[str]  # the kind of special point that each vertex is, or an empty word


def span_of(spec: Spec, fixed: Mapping[str, float], ranges: Mapping[str, tuple[float, float]]) -> Span:
    """Returns the span of one or two ranges, or refuses a model that has no bifurcations to find there."""
    require_autonomous(spec)
    if len(ranges) > 1 and (n := n_elements(spec, spec.dynamic)) > MOST_STATES:
        raise InputError(
            f"{spec.name} has {n:,} states, and curves of bifurcations are followed for up to {MOST_STATES}. "
            "Find the bifurcations along one range at a time, or sweep both and map `stability`."
        )
    # The period of a map has no part in its equilibria.
    spec = as_yearly(spec, {**fixed, **{name: sum(ends) / 2 for name, ends in ranges.items()}})
    check_span(spec, fixed, ranges)
    low, high = np.array(list(ranges.values())).T
    return Span(spec, dict(fixed), tuple(ranges), low, high, np.empty(0))


def _n_growing(seeds: Seeds) -> Array:
    """Returns, by root, how many disturbances grow."""
    spec, eigen = seeds.span.spec, seeds.roots.spectrum
    values = eigen.real + 1j * eigen.imag
    if spec.has_delays and len(seeds.usable):
        places = np.vstack([seeds.roots.x, seeds.p[:, seeds.roots.owner]])
        values = seeds.balance(seeds.usable[0]).delayed_roots(places)[0]
    growth = np.abs(values) - 1 if spec.is_map else values.real
    return (growth > 1e-9 * np.fmax.reduce(np.abs(values), initial=0.0)).sum(axis=0)


def _crossed_edges(axes: list[Array], values: Array) -> Iterator[Edge]:
    for along in (0, 1):
        lines, ahead, aside = axes[1 - along], values[along], values[1 - along]
        steps, crossed = np.nonzero(np.diff(aside[:, None] > lines, axis=0))
        share = (lines[crossed] - aside[steps]) / (aside[steps + 1] - aside[steps])
        firsts = np.searchsorted(axes[along], ahead[steps] + share * (ahead[steps + 1] - ahead[steps])) - 1
        for k, line in zip(firsts.tolist(), crossed.tolist()):
            yield (along, line, k) if along else (along, k, line)


class _CurveSearch:
    def __init__(self, span: Span) -> None:
        n = n_elements(span.spec, span.spec.dynamic)
        cost = n * (_COST_OF_DELAYS if span.spec.has_delays else 1)
        count = int(np.clip(_VALUES * (6 / cost) ** 0.5, _LEAST_VALUES, _VALUES))
        self.axes = [
            np.unique([*seed_values(low, high, count), *(low + (high - low) * np.array([1.03e-4, 1 - 1.07e-4]))])
            for low, high in zip(span.low, span.high)
        ]
        self.seeds = seeds = Seeds(span, np.reshape(np.meshgrid(*self.axes, indexing="ij"), (2, -1)))
        self.roots = defaultdict[Face, defaultdict[tuple[int, int], list[int]]](lambda: defaultdict(list))
        for k in seeds.usable.tolist():
            is_present = seeds.balance(k).signed[:n] | (seeds.roots.x[:, k] != 0)
            self.roots[tuple(is_present.tolist())][divmod(int(seeds.roots.owner[k]), len(self.axes[1]))].append(k)
        self.branches, self.curves = list[Branch](), list[Curve]()
        self.accounted = defaultdict[Face, set[Edge]](set)
        self.lost, self.kinks = list[Bifurcation](), list[Bifurcation]()

    def _ends(self, face: Face, edge: Edge) -> tuple[list[int], list[int]]:
        along, i, j = edge
        return self.roots[face][i, j], self.roots[face][i + 1 - along, j + along]

    def _changes(self) -> Iterator[tuple[Face, Edge]]:
        """Yields faces with few species first, since an invasion is followed from where the invader is absent."""
        n_growing, is_on = _n_growing(self.seeds).tolist(), np.isfinite(self.seeds.roots.shares).T.tolist()
        for face in sorted(self.roots, key=sum):
            for edge in np.ndindex(2, *map(len, self.axes)):
                if edge[1 + edge[0]] + 1 < len(self.axes[edge[0]]):
                    first, second = (sorted((n_growing[k], is_on[k]) for k in end) for end in self._ends(face, edge))  # type: ignore[arg-type]
                    if first != second:
                        yield face, edge  # type: ignore[misc]

    def _is_known(self, family: CurveFamily, z: Array) -> bool:
        def is_alike(other: object) -> bool:
            return isinstance(other, CurveFamily) and (other.balance, other.kind) == (family.balance, family.kind)

        return any(is_alike(branch.family) and branch.passes(z) for branch in self.branches)

    def _follow(self, family: CurveFamily, z: Array, held: int, changes_stability: bool = False) -> bool:
        """Adds the curve through z, and any that begin on it. Returns whether there is one."""
        if self._is_known(family, z):
            return True
        if not (branch := Branch.through(family, z, held)) or len(branch.points) < 2:
            return False
        self.branches.append(branch)
        points, special, beginnings = branch.points, list[tuple[int, str, Point]](), list[tuple[CurveFamily, Point]]()
        onsets = [onset_at(family, point) for point in points] if family.kind in TURNING else []
        special += [(k, "bautin", point) for k, point in bautin_points(family, points, onsets)]
        if family.kind == "fold" and not family.wall:
            special += [(k, "cusp", point) for k, point in cusps(family, points)]
            for k, turning, point in double_zeros(family, points):
                special.append((k, "bogdanov_takens", point))
                beginnings.append((turning, point))
        self.curves.append(curve := _curve(family, points, onsets, special))
        if family.wall:  # the branch that it meets may be the stable one
            curve.changes_stability[:] = changes_stability
        is_present = family.free(z)[: family.balance.n_states]
        for face in self.roots:
            if np.array_equal(face, is_present) or (family.kind == "transcritical" and (face >= is_present).all()):
                self.accounted[face].update(_crossed_edges(self.axes, curve.values))
        for turning, point in beginnings:
            self._follow(turning, point.z, -1)
        return True

    def _look(self, face: Face, edge: Edge) -> bool:
        """Follows the bifurcations between two neighbours. Returns whether any has a curve."""
        along, first = edge[0], edge[1 + edge[0]]
        ends = self.axes[along][first], self.axes[along][first + 1]
        found, kinks = bifurcations_on(
            self.seeds.branches([k for end in self._ends(face, edge) for k in end], along, ends)
        )
        self.kinks += kinks
        held = -2 - along  # the other parameter
        lost = [one for one in found if not self._follow(*CurveFamily.through(one), held, one.changes_stability)]
        self.lost += lost
        return len(lost) < len(found)

    def run(self) -> None:
        changes, barren, unseen = list(self._changes()), list[tuple[Face, Edge]](), list[tuple[Face, Edge]]()
        for face, edge in changes:
            if len(self.curves) >= _MOST_CURVES:
                warn(f"only the first {len(self.curves)} curves were followed. Narrow the ranges to see the others.")
                return
            if edge in self.accounted[face]:
                unseen.append((face, edge))
                continue
            gaps = (np.abs(np.subtract(other, edge)[1:]).max() for its_face, other in barren if its_face == face)
            if min(gaps, default=np.inf) > _NEARBY and not self._look(face, edge):
                barren.append((face, edge))
        for face, edge in unseen[:: len(unseen) // _SECOND_LOOKS + 1]:
            self._look(face, edge)

    def warn_of_gaps(self) -> None:
        span = self.seeds.span

        def words(one: Bifurcation) -> str:
            return ", ".join(f"{name} = {value:.4g}" for name, value in zip(span.names, one.place[-2:]))

        def is_on_a_curve(one: Bifurcation) -> bool:
            gaps = ((curve.values.T - one.place[-2:]) / (span.high - span.low) for curve in self.curves)
            return any(np.abs(gap).max(axis=1).min() < 1e-2 for gap in gaps)

        for one in self.kinks[:1]:
            warn(f"stability changes abruptly at a kink or a jump in a rate, as at {words(one)}. That has no curve.")
        for one in [one for one in self.lost if not is_on_a_curve(one)][:1]:
            warn(
                f"the {one.kind.replace('_', ' ')} point at {words(one)} could not be followed, so a curve is missing. "
                "That happens where several disturbances turn critical together, as among equal patches."
            )


def _curve(
    family: CurveFamily, points: list[Point], onsets: list[Onset], special: list[tuple[int, str, Point]]
) -> Curve:
    """Returns the curve with its special points among its vertices. Each of those has the number of its step."""
    vertices = [(point, one, "") for point, one in zip(points, onsets or [Onset(np.nan, "")] * len(points))]
    for k, kind, point in sorted(special, key=lambda one: -one[0]):
        at_point = Onset(0.0, "degenerate") if onsets else Onset(np.nan, "")
        vertices.insert(k + 1, (point, at_point, kind))
    z = np.array([point.z for point, _, _ in vertices])
    balance, step = family.balance, family.span.spec.time_step or 1.0
    return Curve(
        family.kind,
        values=z[:, balance.parameters].T.clip(family.span.low[:, None], family.span.high[:, None]),
        states=z[:, : balance.n_states].T,
        changes_stability=np.array([point.is_stable for point, _, _ in vertices]),
        frequency=np.array([family.frequency(place) / step if onsets else np.nan for place in z]),
        coefficient=np.array([one.coefficient for _, one, _ in vertices]),
        directions=[one.direction for _, one, _ in vertices],
        points=[kind for _, _, kind in vertices],
    )


def curves_in(span: Span) -> list[Curve]:
    with np.errstate(all="ignore"):
        search = _CurveSearch(span)
        search.run()
    search.warn_of_gaps()
    return search.curves
