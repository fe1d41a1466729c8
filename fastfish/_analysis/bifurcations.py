"""Fold, Hopf and transcritical points on all feasible branches of equilibria."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fastfish_kernels.arrays import Array

from .._engine.grid import as_mapping
from .._engine.plan import require_autonomous
from .._engine.values import is_interval, read_interval
from .._errors import InputError, warn
from .._files.destination import PICTURES, PathLike, check_destination
from .._model.model import ModelLike, spec_of
from .._model.parameters import check_bounds, parameter_name
from .._model.spec import Spec
from .continuation import Family, Point
from .equilibria import find_roots, fixed_values, plain

_SEEDS, _EFFORT, _HALVINGS = 160, 3, 5

# Where two kinds are found at one place, the first of these stands.
_KINDS = ("transcritical", "fold", "hopf")


def _seed_values(low: float, high: float) -> Array:
    # The odd offset keeps seeds off round numbers, where bifurcations tend to lie.
    shares = (np.arange(_SEEDS) + 0.381966) / _SEEDS
    near_zero = [sign * np.geomspace(1e-5, 1e-2, 24) * (high - low) * 1.0137 for sign in (1, -1)]
    values = np.concatenate([low + shares * (high - low), *near_zero])
    return values[(values > low) & (values < high)]


def _branches(
    spec: Spec, fixed: dict[str, float], name: str, low: float, high: float
) -> tuple[Family, list[list[Point]]]:
    values = _seed_values(low, high)
    roots, totals, _ = find_roots(spec, {**fixed, name: values}, len(values), _EFFORT)
    typical = np.array([np.median(np.abs(row[row != 0])) if row.any() else 1.0 for row in roots.x])
    family, branches, paths = Family(spec, fixed, name, low, high, typical), [], list[Array]()
    if roots.spectrum.singular.sum() > _SEEDS / 2:
        warn("some equilibria are not isolated, as under a conservation law. Those were not followed.")
    for seed in np.vstack([roots.x, values[roots.owner]]).T[~roots.spectrum.singular]:
        within_reach = (np.abs(seed[:-1]) < 1e6 * typical).all()
        if within_reach and not any(family.lies_on(seed, path) for path in paths) and (branch := family.branch(seed)):
            branches.append(branch)
            paths.append(np.array([point.z for point in branch]))
    return family, branches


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
        change, whole_change = abs(after.real - before.real), abs((last.eigenvalues - first.eigenvalues)[k].real)
        guess = a.z + (b.z - a.z) * np.clip(before.real / (before.real - after.real), 0, 1)
        if change > 0.9 * whole_change and (a is not first or b is not last):  # a jump does not shrink with the step
            yield "kink", guess
        elif min(abs(before.imag), abs(after.imag)) > 10 * change:
            yield "hopf", guess
        else:
            yield "fold" if first.tangent[-1] * last.tangent[-1] < 0 else "transcritical", guess


def _events(family: Family, branches: list[list[Point]]) -> list[tuple[str, Array]]:
    found = [event for branch in branches for pair in zip(branch, branch[1:]) for event in _crossings(family, *pair)]
    found = [(kind, z) for kind, z in found if family.low <= z[-1] <= family.high]
    for value in sorted({f"{z[-1]:.4g}" for kind, z in found if kind == "kink"}):
        warn(f"stability changes abruptly at {family.name} = {value}, at a kink in a rate. It is not listed.")
    events: list[tuple[str, Array]] = []
    for kind, z in (event for wanted in _KINDS for event in found if event[0] == wanted):
        reach = family.units(z) * np.append(np.full(family.n, 1e-4), 1e-7)
        if not any((np.abs(z - other) < reach).all() and (kind == "hopf") == (k == "hopf") for k, other in events):
            events.append((kind, z))
    return sorted(events, key=lambda event: (float(f"{event[1][-1]:.8g}"), *-event[1][:-1]))


def bifurcations(
    model: ModelLike, values: Mapping[str, Any], *, plot: PathLike | None = None, overwrite: bool = False
) -> list[dict[str, Any]]:
    """The bifurcations along the one parameter that is given as (low, high) or "LO:HI".

    Each has a `kind` ("fold", "hopf" or "transcritical"), a `value` and a `state`. `plot` draws the diagram.
    """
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
    picture = None if plot is None else check_destination(plot, overwrite, PICTURES)
    with np.errstate(all="ignore"):
        family, branches = _branches(spec, fixed, name, low, high)
        events = _events(family, branches)
    if picture:
        from .._plots.diagrams import draw_bifurcations

        curves = [
            (np.array([p.z for p in branch]), np.array([not p.growing.any() for p in branch])) for branch in branches
        ]
        draw_bifurcations(spec, name, (low, high), curves, events, picture)
    return [
        {"kind": kind, "value": plain(z[-1]), "state": dict(zip(spec.dynamic, map(plain, z)))} for kind, z in events
    ]
