"""Fold, Hopf and transcritical points on all feasible branches of equilibria."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.longrun import Roots, Totals

from ..._engine.analyses.all_equilibria import require_autonomous
from ..._engine.ends import n_elements, row_slices
from ..._engine.grid import as_mapping
from ..._errors import InputError, unknown, warn
from ..._files.destination import PathLike
from ..._model.maps import as_yearly
from ..._model.model import ModelLike, spec_of
from ..._model.parameters import check_bounds, parameter_name
from ..._model.spec import Spec
from ..._options.table import Options, documents_options
from ..._options.values import is_interval, read_interval
from ..._plots.canvas import Canvas, check_picture
from ..equilibria import find_roots
from ..values import by_declaration, fixed_values, plain
from .attractors import cycles, orbits
from .continuation import Branch
from .family import Family, Point, Span

_SEEDS = 160
_LEAST_SEEDS = 12
_EFFORT = 3
_HALVINGS = 5
_MOST_PANELS = 12

# Where two kinds are found at one place, the first of these stands.
_KINDS = ("transcritical", "fold", "hopf", "neimark_sacker", "period_doubling")


@dataclass
class Bifurcation:
    kind: str
    z: Array  # the states, then the parameter
    changes_stability: bool  # or else its branches are unstable on both sides


def _seed_values(low: float, high: float, count: int) -> Array:
    # The odd offset keeps seeds off round numbers, where bifurcations tend to lie.
    shares = (np.arange(count) + 0.381966) / count
    near_zero = [sign * np.geomspace(1e-5, 1e-2, count * 3 // 20) * (high - low) * 1.0137 for sign in (1, -1)]
    values = np.concatenate([low + shares * (high - low), *near_zero])
    return values[(values > low) & (values < high)]


def _with_typical_sizes(span: Span, roots: Roots) -> Span:
    return replace(span, typical=np.array([np.median(np.abs(row[row != 0])) if row.any() else 1.0 for row in roots.x]))


def _through(roots: Roots, values: Array, typical: Array, family_of: Callable[[int], Family]) -> list[Branch]:
    """Returns the branches through these roots. `family_of` takes the number of a root."""
    branches = list[Branch]()
    if roots.spectrum.singular.sum() > len(values) / 2:
        warn("some equilibria are not isolated, but form a line or a band. Those were not followed.")
    for k in np.flatnonzero(~roots.spectrum.singular & (np.abs(roots.x) < 1e6 * typical[:, None]).all(axis=0)):
        family = family_of(int(k))
        seed = np.array([*roots.x[:, k], *np.nan_to_num(roots.shares[: len(family.modes), k]), values[roots.owner[k]]])
        known = any(branch.family is family and branch.passes(seed) for branch in branches)
        if not known and (branch := Branch.through(family, seed)):
            branches.append(branch)
    return branches


def _branches(span: Span) -> list[Branch]:
    # The search costs the cube of the number of states, so a large model gets fewer seeds.
    count = int(np.clip(_SEEDS * 6 // n_elements(span.spec, span.spec.dynamic), _LEAST_SEEDS, _SEEDS))
    values = _seed_values(span.low, span.high, count)
    roots, batch = find_roots(span.spec, {**span.fixed, span.name: values}, len(values), _EFFORT)
    span = _with_typical_sizes(span, roots)
    totals = Totals.none(len(roots.x), len(values))
    for points, dynamics, _ in batch.long_runs():
        totals.put(points, dynamics.totals)
    weights = totals.weights[..., 0] if np.allclose(totals.weights, totals.weights[..., :1], 1e-12, 0) else None

    @functools.cache
    def family(n_totals: int, *on: bool) -> Family:
        return Family(span, batch, np.array(on, bool), n_totals, weights)

    is_on, n_totals = np.isfinite(roots.shares), totals.number[roots.owner]
    return _through(roots, values, span.typical, lambda k: family(n_totals[k], *is_on[:, k]))


def _panels(spec: Spec, asked: Sequence[str]) -> dict[str, slice]:
    """Returns the rows that each panel sums: those of a state, or of one element."""
    wholes = row_slices(spec, spec.dynamic)
    elements = {name: slice(k, k + 1) for k, name in enumerate(spec.names.all_elements(spec.dynamic))}
    known = wholes | elements
    names = [spec.names.canonical(key) for key in asked]
    for name in set(names).difference(known):
        raise unknown("state", name, spec.dynamic)
    shown = names or list(elements if len(elements) <= _MOST_PANELS else wholes)[:_MOST_PANELS]
    return {name: known[name] for name in shown}


def _narrowed(family: Family, a: Point, b: Point, k: int) -> tuple[Point, Point]:
    for _ in range(_HALVINGS):
        middle = family.correct((a.z + b.z) / 2, a.tangent, family.free(a.z))
        if middle is None:
            break
        a, b = (middle, b) if middle.growing[k] == a.growing[k] else (a, middle)
    return a, b


def _crossings(family: Family, first: Point, last: Point) -> Iterator[Bifurcation]:
    for k in np.flatnonzero(first.growing != last.growing):
        a, b = _narrowed(family, first, last, int(k))
        before, after = a.eigenvalues[k], b.eigenvalues[k]
        change = abs(after.real - before.real)
        whole_change = abs((last.eigenvalues - first.eigenvalues)[k].real)
        guess = a.z + (b.z - a.z) * np.clip(before.real / (before.real - after.real), 0, 1)
        if change > 0.9 * whole_change and (a is not first or b is not last):  # a jump does not shrink with the step
            kind = "kink"
        elif family.span.spec.is_map and min(abs(before.imag), abs(after.imag)) > np.pi - 1e-9:
            kind = "period_doubling"
        elif min(abs(before.imag), abs(after.imag)) > 10 * change:
            kind = "neimark_sacker" if family.span.spec.is_map else "hopf"
        else:
            kind = "fold" if first.tangent[-1] * last.tangent[-1] < 0 else "transcritical"
        is_leading = k == len(a.eigenvalues) - 1
        yield Bifurcation(kind, family.without_shares(guess), bool(is_leading and not a.repels))


def _ends_on_thresholds(branches: list[Branch]) -> Iterator[Bifurcation]:
    """Yields the folds and kinks at which a branch on a threshold meets another.

    It is a fold if both lie to one side of that value of the parameter, since they then vanish together.
    """
    sides = (0, 1), (-1, -1)
    ends = [
        (one.family, one.points[k], inwards * one.points[k].tangent[-1]) for one in branches for k, inwards in sides
    ]
    for (family, point, side), (other_family, other, other_side) in itertools.permutations(ends, 2):
        z = family.without_shares(point.z)
        reach = 1e-5 * family.without_shares(family.units(point.z))
        if family.on.sum() > other_family.on.sum() and (np.abs(z - other_family.without_shares(other.z)) < reach).all():
            if side * other_side > 0:
                yield Bifurcation("fold", z, point.is_stable != other.is_stable)
            elif point.is_stable != other.is_stable:
                yield Bifurcation("kink", z, True)


def _events(branches: list[Branch]) -> list[Bifurcation]:
    steps = ((branch.family, *pair) for branch in branches for pair in itertools.pairwise(branch.points))
    found = [one for step in steps for one in _crossings(*step)]
    if not (found := [*found, *_ends_on_thresholds(branches)]):
        return []
    family, span = branches[0].family, branches[0].family.span
    found = [one for one in found if span.low <= one.z[-1] <= span.high]
    for value in sorted({f"{one.z[-1]:.4g}" for one in found if one.kind == "kink"}):
        warn(f"stability changes abruptly at {span.name} = {value}, at a kink or a jump in a rate. It is not listed.")
    distinct = list[Bifurcation]()
    for one in (one for kind in _KINDS for one in found if one.kind == kind):
        reach = family.without_shares(family.units(one.z)) * np.append(np.full(family.n_states, 1e-4), 1e-7)
        kinds = _KINDS[:2] if one.kind in _KINDS[:2] else [one.kind]
        rivals = (other for other in distinct if other.kind in kinds and (np.abs(one.z - other.z) < reach).all())
        same = next(rivals, None)
        if same:
            same.changes_stability |= one.changes_stability
        else:
            distinct.append(one)
    return sorted(distinct, key=lambda one: (float(f"{one.z[-1]:.8g}"), *-one.z[:-1]))


@documents_options
def bifurcations(
    model: ModelLike,
    values: Mapping[str, Any],
    *,
    plot: PathLike | None = None,
    states: str | Sequence[str] | None = None,
    dpi: float | None = None,
    size: str | tuple[float, float] | None = None,
    title: str | None = None,
    clim: str | tuple[float, float] | None = None,
    log: bool = False,
    ax: Any = None,
    overwrite: bool = False,
) -> list[dict[str, Any]]:
    """The bifurcations along one parameter, on all feasible branches of equilibria.

    Parameters
    ----------
    values : mapping
        One parameter as (low, high) or "LO:HI", and a number for any other.

    Returns
    -------
    list of dict
        Each has a `kind` ("fold", "hopf" or "transcritical"), a `value` and a `state`. It `changes_stability` if a
        branch is stable on one side of it. A yearly model, like any discrete map, has "period_doubling" and
        "neimark_sacker" in place of "hopf".

    Examples
    --------
    >>> [(e["kind"], round(e["value"], 4)) for e in ff.bifurcations("prawn", {"E": (1, 5)})]
    [('fold', 3.5179)]
    """
    options = Options.given(locals())
    spec = spec_of(model)
    require_autonomous(spec)
    ranged = [name for name, given in as_mapping(values).items() if is_interval(given)]
    if len(ranged) != 1:
        raise InputError(f"bifurcations needs exactly one parameter with a range NAME=LO:HI, not {len(ranged)}")
    name = parameter_name(spec, ranged[0])
    low, high = read_interval(name, values[ranged[0]])
    check_bounds(spec, name, np.array([low, high]))
    fixed = fixed_values(spec, {**values, ranged[0]: (low + high) / 2}, "Only one parameter can have a range.")
    del fixed[name]
    check_picture(plot, options)
    panels = _panels(spec, options.states)
    # The period of a map has no part in its equilibria.
    span = Span(as_yearly(spec, {**fixed, name: (low + high) / 2}), fixed, name, low, high, np.empty(0))
    with np.errstate(all="ignore"):
        branches = _branches(span)
        events = _events(branches)
    if plot is not None or ax is not None:
        from ..._plots.diagrams import Diagram, draw_bifurcations

        curves = [(b.family.without_shares(b.path), np.array([p.is_stable for p in b.points])) for b in branches]
        with np.errstate(all="ignore"):
            found = (orbits if spec.is_map else cycles)(span, branches)
        with Canvas(options) as canvas:
            diagram = Diagram(spec, name, (low, high), curves, list(map(astuple, events)), found)
            draw_bifurcations(canvas, diagram, panels)
            canvas.save(plot)
    return [
        {
            "kind": event.kind,
            "value": plain(event.z[-1]),
            "changes_stability": event.changes_stability,
            "state": by_declaration(spec, spec.dynamic, event.z[:-1]),
        }
        for event in events
    ]
