"""`phase`."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fastfish_kernels import Array

from ..._engine.choice import without_indices
from ..._engine.grid import as_mapping
from ..._engine.request import end_of
from ..._errors import InputError
from ..._files.destination import PathLike
from ..._model.model import ModelLike, spec_of
from ..._model.parameters import resolve
from ..._model.series_use import check_series
from ..._model.spec import Spec
from ..._options.table import Options, documents_options
from ..._plots.canvas import Canvas, check_picture
from .asked import Asked, held_states, read_asked
from .section import Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..._plots.planes import Portrait

_ARROWS, _TIMES = 19, 6000

# Where runs start unless the user says, as shares of the view.
_AROUND = [(0.03, 0.3), (0.03, 0.97), (0.35, 0.97), (0.7, 0.97), (0.97, 0.75), (0.97, 0.35), (0.75, 0.03), (0.3, 0.03)]

# The view follows a run up to this many times as far out as the rest.
_NEAR = 1.9


def _view(needed: Array, run: Array, is_signed: bool, in_logs: bool) -> tuple[float, float]:
    """Returns limits for an axis, round the equilibria, the run's end, and as much of the run as is near those."""
    needed, run = (values[np.abs(values) < 1e50] for values in (needed, run))
    if in_logs:
        values = np.append(needed, run)
        values = values[values > 1e-9 * values.max(initial=0)]
        return (values.min() / 10, values.max() * 3) if len(values) else (0.01, 100)
    reach = np.abs(needed).max(initial=0)
    whole = np.abs(run).max(initial=0)
    values = np.append(needed, run if reach <= 1e-3 * whole else run.clip(-_NEAR * reach, _NEAR * reach))
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    low = low if is_signed else 0.0
    margin = 0.2 * (high - low or abs(high) or 5)
    starts_at_zero = not is_signed or (low == 0 and high != 0)
    return low if starts_at_zero else low - margin, high + margin


def _times(section: Section, end: float) -> Array:
    """Returns the times at which to draw a run. They are close together at first, where runs are fast."""
    spec = section.spec
    span = end - section.spec.t_start
    every = spec.dynamic_events[0].every if spec.is_map and spec.dynamic_events else None
    if period := spec.time_step or (every and float(every.evaluate(resolve(spec, section.given)))):
        return np.arange(min(max(span // period, 1), _TIMES) + 1) * period
    return np.union1d(np.linspace(0, span, _TIMES), np.geomspace(1e-7, 1, 500) * span)


def _notes(section: Section, time: float, still: list[str]) -> list[str]:
    spec, notes = section.spec, []
    if section.flow and any("t" in spec.reads(state.formula) for state in spec.states.values()):
        notes.append(f"flow and nullclines at t = {time:g}")
    elif not spec.is_map and spec.dynamic_events:
        notes.append("flow and nullclines between events")
    return [*notes, *(f"{name} has no rate here" for name in still), "without noise" if section.whole.is_random else ""]


def _portrait(spec: Spec, names: tuple[str, str], asked: Asked, in_logs: bool) -> Portrait:
    from ..._plots.patches import Plane
    from ..._plots.planes import Portrait
    from .curves import basins, grid_in, nullcline

    parameters = {name: float(value) for name, value in resolve(spec, asked.fixed).items()}
    held, of_held = held_states(spec, names, asked, parameters)
    section = Section(spec, names, parameters, held)
    starts_by_state = (asked.starts.get(name, [parameters[f"{name}_initial"]]) for name in names)
    starts = np.array(list(itertools.product(*starts_by_state)))
    times = _times(section, spec.t_end)
    runs = section.runs(starts, times)
    equilibria = section.equilibria()
    free_run = None if asked.held else section.free_run(starts[0], times)

    at_rest = np.reshape([point for point, _ in equilibria], (-1, 2))
    followed = [run for run in (*runs, free_run) if run is not None]
    may_skip_transient = len(at_rest) > 0 and len(runs) == 1
    late = times >= (times[-1] / 2 if may_skip_transient else 0.0)
    needed = np.concatenate([at_rest, *(run[late] for run in followed)])
    whole = np.concatenate(followed)
    x, y = (
        np.array(asked.views.get(name) or _view(needed[:, k], whole[:, k], spec.is_signed(name), in_logs), float)
        for k, name in enumerate(names)
    )
    frame = Plane(x, y, (in_logs, in_logs))
    if not asked.starts and section.has_equilibria:
        runs += section.runs(frame.at(np.array(_AROUND[::3] if section.spec.is_map else _AROUND)), times)

    points = grid_in(frame, _ARROWS, 0.5 / _ARROWS)[1]
    still = section.still(points, asked.time) if section.flow else []
    note = "; ".join(filter(None, [of_held, *_notes(section, asked.time, still)]))
    portrait = Portrait(section.spec, names, frame, note, runs, free_run=free_run)
    if section.flow:
        portrait.flow = points, section.rates(points, asked.time) * [name not in still for name in names]
        rates = {name: functools.partial(section.rate, k, asked.time) for k, name in enumerate(names)}
        portrait.nullclines = [points[:0] if name in still else nullcline(rate, frame) for name, rate in rates.items()]
    if section.has_equilibria and not still:
        portrait.equilibria = equilibria
        portrait.basins = basins(section, frame, at_rest)
    return portrait


@documents_options
def phase(
    model: ModelLike,
    x: str,
    y: str,
    values: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    t_end: float | None = None,
    dpi: float | None = None,
    size: str | tuple[float, float] | None = None,
    title: str | None = None,
    log: bool = False,
    ax: Any = None,
    overwrite: bool = False,
) -> Figure:
    """Draws the phase plane of two states: flow, nullclines, equilibria by stability, runs and basins.

    All other states are held, and the plane is that of the two with the others so held. If those act on the two, a
    run of the whole model is drawn too.

    Parameters
    ----------
    x : str
        The state across.
    y : str
        The state up.
    values : mapping, optional
        A number for a parameter. (low, high) or "LO:HI" for `x` or `y` sets the view, and lists for their starts give
        the runs. A number for another state, or its start, holds it there; by default it is held at the equilibrium
        that the model's run goes to. `t` is the time of the flow, if that changes.
    out : path, optional
        A .png, .svg or .pdf file.
    log : bool, optional
        Makes both axes logarithmic.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> print(ff.phase("prawn", "x1", "x3", {"E": 2}).get_suptitle())
    prawn: phase plane
    held at equilibrium: x2 = 174
    """
    options = Options.given(locals())
    declared = spec_of(model)
    values = {declared.names.canonical(str(key)): value for key, value in as_mapping(values).items()}
    spec = without_indices(declared, values, "phase", "Simulate it, or draw its branches with bifurcations.")
    names = declared.names.canonical(str(x)), declared.names.canonical(str(y))
    asked = read_asked(spec, names, values)
    spec = dataclasses.replace(spec, t_end=end_of(spec, options))
    check_series(spec, max(spec.t_end, asked.time), {}, [])
    if out is not None:
        check_picture(out, options)
    if options.log and any(low <= 0 for low, _ in asked.views.values()):
        raise InputError("a logarithmic view must start above 0")

    from ..._plots.planes import draw_portrait

    with np.errstate(all="ignore"), Canvas(options) as canvas:
        draw_portrait(canvas, _portrait(spec, names, asked, options.log))
        canvas.save(out)
    return canvas.figure
