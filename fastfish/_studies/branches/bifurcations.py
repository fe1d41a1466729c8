"""Fold, Hopf and transcritical points on all feasible branches of equilibria."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.longrun import Roots

from ..._engine.analyses.all_equilibria import require_autonomous
from ..._engine.ends import n_elements, row_slices
from ..._engine.graph.choice import written_out_for
from ..._engine.grid import as_mapping
from ..._errors import InputError, unknown, warn
from ..._files.destination import PathLike
from ..._model.maps import as_flow
from ..._model.model import ModelLike, spec_of
from ..._model.parameters import check_bounds, parameter_name
from ..._model.spec import Spec
from ..._model.written_out import written_out
from ..._options.table import Options, documents_options
from ..._options.values import is_interval, read_interval
from ..._plots.canvas import Canvas, check_picture
from ..equilibria import find_roots, is_searched_as_graph
from ..values import by_declaration, fixed_values, plain
from .attractors import cycles, orbits
from .continuation import Branch
from .family import Family, Point, Span
from .of_graph import GraphFamily, batch_along
from .written_out import WrittenOutFamily

_SEEDS = 160
_LEAST_SEEDS = 12
_EFFORT = 3
_HALVINGS = 5
_MOST_PANELS = 12

_INSTEAD = "Write its steps with `next`, as a yearly model."

# Where two kinds are found at one place, the first of these stands.
_KINDS = ("transcritical", "fold", "hopf", "neimark_sacker", "period_doubling")


def _seed_values(low: float, high: float, count: int = _SEEDS) -> Array:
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


def _branches_of_graph(span: Span) -> list[Branch]:
    # The search costs the cube of the number of states, so a large model gets fewer seeds.
    count = int(np.clip(_SEEDS * 6 // n_elements(span.spec, span.spec.dynamic), _LEAST_SEEDS, _SEEDS))
    values = _seed_values(span.low, span.high, count)
    roots = batch_along(span, values).search()[0]
    family = GraphFamily(_with_typical_sizes(span, roots))
    return _through(roots, values, family.span.typical, lambda _: family)


def _branches(span: Span) -> list[Branch]:
    if span.is_graph:
        return _branches_of_graph(span)
    span = replace(span, spec=as_flow(span.spec) if span.is_map else span.spec)
    values = _seed_values(span.low, span.high)
    roots, totals, _ = find_roots(span.spec, {**span.fixed, span.name: values}, len(values), _EFFORT)
    span = _with_typical_sizes(span, roots)
    weights = totals.weights[..., 0] if np.allclose(totals.weights, totals.weights[..., :1], 1e-12, 0) else None

    @functools.cache
    def family(n_totals: int, *on: bool) -> Family:
        return WrittenOutFamily(span, np.array(on, bool), n_totals, weights)

    return _through(
        roots, values, span.typical, lambda k: family(totals.number[roots.owner[k]], *np.isfinite(roots.shares[:, k]))
    )


def _panels(spec: Spec, asked: Sequence[str]) -> dict[str, slice]:
    """Returns the rows that each panel sums: those of a state, or of one element."""
    wholes = row_slices(spec, spec.dynamic)
    elements = {name: slice(k, k + 1) for k, name in enumerate(spec.names.all_elements(spec.dynamic))}
    known = wholes | elements
    names = [spec.names.canonical(key) for key in asked]
    for name in set(names).difference(known):
        raise unknown("state", name, spec.dynamic)
    return {
        name: known[name]
        for name in names or list(elements if len(elements) <= _MOST_PANELS else wholes)[:_MOST_PANELS]
    }


def _narrowed(family: Family, a: Point, b: Point, k: int) -> tuple[Point, Point]:
    for _ in range(_HALVINGS):
        middle = family.correct((a.z + b.z) / 2, a.tangent, family.free(a.z))
        if middle is None:
            break
        a, b = (middle, b) if middle.growing[k] == a.growing[k] else (a, middle)
    return a, b


def _crossings(family: Family, first: Point, last: Point) -> Iterator[tuple[str, Array]]:
    for k in np.flatnonzero(first.growing != last.growing):
        a, b = _narrowed(family, first, last, int(k))
        before, after = a.eigenvalues[k], b.eigenvalues[k]
        change = abs(after.real - before.real)
        whole_change = abs((last.eigenvalues - first.eigenvalues)[k].real)
        guess = a.z + (b.z - a.z) * np.clip(before.real / (before.real - after.real), 0, 1)
        if change > 0.9 * whole_change and (a is not first or b is not last):  # a jump does not shrink with the step
            yield "kink", guess
        elif family.span.is_map and min(abs(before.imag), abs(after.imag)) > np.pi - 1e-9:
            yield "period_doubling", guess
        elif min(abs(before.imag), abs(after.imag)) > 10 * change:
            yield "neimark_sacker" if family.span.is_map else "hopf", guess
        else:
            yield "fold" if first.tangent[-1] * last.tangent[-1] < 0 else "transcritical", guess


def _ends_on_thresholds(branches: list[Branch]) -> Iterator[tuple[str, Array]]:
    """Yields the folds and kinks at which a branch on a threshold meets another.

    It is a fold if both lie to one side of that value of the parameter, since they then vanish together.
    """
    ends = [
        (branch.family, branch.points[end], inwards * branch.points[end].tangent[-1])
        for branch in branches
        for end, inwards in ((0, 1), (-1, -1))
    ]
    for (family, point, side), (other_family, other, other_side) in itertools.permutations(ends, 2):
        z = family.without_shares(point.z)
        reach = 1e-5 * family.without_shares(family.units(point.z))
        if family.on.sum() > other_family.on.sum() and (np.abs(z - other_family.without_shares(other.z)) < reach).all():
            if side * other_side > 0:
                yield "fold", z
            elif point.is_stable != other.is_stable:
                yield "kink", z


def _events(branches: list[Branch]) -> list[tuple[str, Array]]:
    found = [
        (kind, branch.family.without_shares(z))
        for branch in branches
        for pair in itertools.pairwise(branch.points)
        for kind, z in _crossings(branch.family, *pair)
    ]
    if not (found := [*found, *_ends_on_thresholds(branches)]):
        return []
    family, span = branches[0].family, branches[0].family.span
    found = [(kind, z) for kind, z in found if span.low <= z[-1] <= span.high]
    for value in sorted({f"{z[-1]:.4g}" for kind, z in found if kind == "kink"}):
        warn(f"stability changes abruptly at {span.name} = {value}, at a kink or a jump in a rate. It is not listed.")
    events: list[tuple[str, Array]] = []
    for kind, z in (event for wanted in _KINDS for event in found if event[0] == wanted):
        reach = family.without_shares(family.units(z)) * np.append(np.full(family.n_states, 1e-4), 1e-7)
        if not any(
            (np.abs(z - other) < reach).all() and (kind == k or {kind, k} <= set(_KINDS[:2])) for k, other in events
        ):
            events.append((kind, z))
    return sorted(events, key=lambda event: (float(f"{event[1][-1]:.8g}"), *-event[1][:-1]))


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
    model : str, path or Model
        A built-in name, a model file or a `Model`.
    values : mapping
        One parameter as (low, high) or "LO:HI", and a number for any other.

    Returns
    -------
    list of dict
        Each has a `kind` ("fold", "hopf" or "transcritical"), a `value` and a `state`. A yearly model, like any
        discrete map, has "period_doubling" and "neimark_sacker" in place of "hopf".

    Examples
    --------
    >>> [(e["kind"], round(e["value"], 4)) for e in ff.bifurcations("prawn", {"E": (1, 5)})]
    [('fold', 3.5179)]
    """
    options = Options.given(locals())
    spec = spec_of(model)
    is_map_of_events = spec.is_map and not spec.time_step and bool(spec.dynamic_events)
    require_autonomous(as_flow(written_out_for("bifurcations", spec, (), _INSTEAD)) if is_map_of_events else spec)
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
    is_graph = not is_map_of_events and is_searched_as_graph(spec, {**fixed, name: np.ones(1)})
    run = spec if is_graph else written_out(spec, [*fixed, name])
    span = Span(run, fixed, name, low, high, np.empty(0), spec.is_map, is_graph)
    with np.errstate(all="ignore"):
        branches = _branches(span)
        events = _events(branches)
    if plot is not None or ax is not None:
        from ..._plots.diagrams import Diagram, draw_bifurcations

        curves = [(b.family.without_shares(b.path), np.array([p.is_stable for p in b.points])) for b in branches]
        with np.errstate(all="ignore"):
            found = (orbits if spec.is_map else cycles)(span, branches)
        with Canvas(options) as canvas:
            draw_bifurcations(canvas, Diagram(spec, name, (low, high), curves, events, found), panels)
            canvas.save(plot)
    return [
        {"kind": kind, "value": plain(z[-1]), "state": by_declaration(spec, spec.dynamic, z[:-1])} for kind, z in events
    ]
