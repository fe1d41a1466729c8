"""`bifurcations`: points along one parameter, or curves in two."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._branches.balance import Span
from ..._branches.crossings import TURNING, Bifurcation, bifurcations_on
from ..._branches.curves import Curve, curves_in, span_of
from ..._branches.normal_form import onset
from ..._branches.saved_curves import as_dataset
from ..._branches.seeds import Seeds, seed_values
from ..._engine.ends import n_elements, row_slices
from ..._errors import InputError, unknown, warn
from ..._files.destination import PICTURES, PathLike, claimed
from ..._model.model import ModelLike, spec_of
from ..._model.spec import Spec
from ..._options.table import Options, documents_options
from ..._plots.api import draw_result
from ..._plots.canvas import Canvas, check_picture
from ..._results.saving import RESULT_SUFFIXES, save_result
from ..values import by_declaration, plain, ranges_and_numbers
from .attractors import cycles, orbits

_SEEDS = 160
_LEAST_SEEDS = 12
_MOST_PANELS = 12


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


def _entry(spec: Spec, found: Bifurcation) -> dict[str, Any]:
    entry = {
        "kind": found.kind,
        "value": plain(found.place[-1]),
        "changes_stability": found.changes_stability,
        "state": by_declaration(spec, spec.dynamic, found.place[:-1]),
    }
    if found.kind not in TURNING:
        return entry
    coefficient, direction = onset(found.family.balance, found.z, found.frequency)
    frequency = plain(found.frequency / (found.family.span.spec.time_step or 1.0))
    return {**entry, "frequency": frequency, "lyapunov_coefficient": plain(coefficient), "direction": direction}


def _along_one(spec: Spec, span: Span, options: Options) -> list[dict[str, Any]]:
    panels, (name,), ends = _panels(spec, options.states), span.names, (span.low[0], span.high[0])
    # The search costs the cube of the number of states, so a large model gets fewer seeds.
    count = int(np.clip(_SEEDS * 6 // n_elements(spec, spec.dynamic), _LEAST_SEEDS, _SEEDS))
    seeds = Seeds(span, seed_values(*ends, count)[None])
    found, kinks = bifurcations_on(branches := seeds.branches(seeds.usable))
    for value in sorted({f"{one.place[-1]:.4g}" for one in kinks}):
        warn(f"stability changes abruptly at {name} = {value}, at a kink or a jump in a rate. It is not listed.")
    found.sort(key=lambda one: (float(f"{one.place[-1]:.8g}"), *-one.place[:-1]))
    if options.plot is not None or options.ax is not None:
        from ..._plots.diagrams import Diagram, draw_bifurcations

        paths = [(b.family.balance.without_shares(b.path), np.array([p.is_stable for p in b.points])) for b in branches]
        marks = [(one.kind, one.place, one.changes_stability) for one in found]
        attractors = (orbits if spec.is_map else cycles)(span, branches)
        with Canvas(options) as canvas:
            draw_bifurcations(canvas, Diagram(spec, name, ends, paths, marks, attractors), panels)
            canvas.save(options.plot)
    return [_entry(spec, one) for one in found]


def _as_lists(spec: Spec, names: Sequence[str], curves: Sequence[Curve]) -> dict[str, Any]:
    listed, points = [], []
    for curve in curves:
        states = [by_declaration(spec, spec.dynamic, x) for x in curve.states.T]
        entry = {
            "kind": curve.kind,
            "values": dict(zip(names, curve.values.tolist())),
            "changes_stability": curve.changes_stability.tolist(),
            "state": {name: [state[name] for state in states] for name in spec.dynamic},
        }
        if curve.kind in TURNING:
            entry["frequency"] = list(map(plain, curve.frequency))
            entry.update(lyapunov_coefficient=list(map(plain, curve.coefficient)), direction=curve.directions)
        listed.append(entry)
        for k, kind in ((k, kind) for k, kind in enumerate(curve.points) if kind):
            values, is_stable = dict(zip(names, curve.values[:, k].tolist())), bool(curve.changes_stability[k])
            points.append({"kind": kind, "values": values, "changes_stability": is_stable, "state": states[k]})
    return {"curves": listed, "points": points}


def _in_a_plane(spec: Spec, span: Span, options: Options) -> dict[str, Any]:
    if options.states:
        raise InputError("with two ranges the picture has the parameters on its axes, so it draws no states")
    is_drawn = options.plot is not None or options.ax is not None
    with claimed(options.out, options.overwrite, RESULT_SUFFIXES) as path:
        curves = curves_in(span)
        dataset = as_dataset(spec, span, curves) if path or is_drawn else None
        if path and dataset is not None:
            save_result(dataset, path)
    if is_drawn and dataset is not None:
        draw_result(dataset, options, options.plot)
    return _as_lists(spec, span.names, curves)


@documents_options
def bifurcations(
    model: ModelLike,
    values: Mapping[str, Any],
    *,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    states: str | Sequence[str] | None = None,
    dpi: float | None = None,
    size: str | tuple[float, float] | None = None,
    title: str | None = None,
    clim: str | tuple[float, float] | None = None,
    log: bool = False,
    ax: Any = None,
    overwrite: bool = False,
) -> Any:
    """The bifurcations along one parameter, or their curves in two, on all feasible branches of equilibria.

    Parameters
    ----------
    values : mapping
        One or two parameters as (low, high) or "LO:HI", and a number for any other.
    out : path, optional
        A NetCDF or CSV file for the curves of two parameters. A picture stands for `plot`.

    Returns
    -------
    list of dict, or dict
        With one range, each entry has a `kind` ("fold", "hopf" or "transcritical"), a `value` and a `state`. It
        `changes_stability` if a branch is stable on one side of it. A yearly model, like any discrete map, has
        "period_doubling" and "neimark_sacker" in place of "hopf". Where cycles begin, an entry has their angular
        `frequency`, the `lyapunov_coefficient`, and the `direction`: "supercritical", "subcritical" or "degenerate".
        With two ranges, each of the `curves` has the same as lists, and `values` by parameter. `points` has the
        "cusp", "bogdanov_takens" and "bautin" points on them.

    Examples
    --------
    >>> [(e["kind"], round(e["value"], 4)) for e in ff.bifurcations("prawn", {"E": (1, 5)})]
    [('fold', 3.5179)]
    """
    options = Options.given(locals())
    spec = spec_of(model)
    if plot is None and isinstance(out, str | os.PathLike) and Path(out).suffix.lower() in PICTURES:
        options = replace(options, plot=out, out=None)
    ranges, fixed = ranges_and_numbers(spec, values, "A range is LO:HI, with no count.")
    if len(ranges) not in (1, 2):
        raise InputError(f"bifurcations needs exactly one parameter with a range NAME=LO:HI, or two, not {len(ranges)}")
    span = span_of(spec, fixed, ranges)
    check_picture(options.plot, options)
    if len(ranges) == 2:
        return _in_a_plane(spec, span, options)
    if options.out is not None:
        raise InputError(f"with one range, {out} must be a picture: .png, .svg or .pdf. For the list, use --json.")
    with np.errstate(all="ignore"):
        return _along_one(spec, span, options)
