"""`control`."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastfish_kernels import Array, joined, parts_of, take_named

from ..._engine.ends import n_elements
from ..._engine.graph.timetable import timetables
from ..._engine.schedule import on_threads
from ..._errors import InputError
from ..._files.destination import PathLike, claimed
from ..._model.discount import discount_of
from ..._model.formula import reading
from ..._model.graph import binding_of
from ..._model.model import ModelLike, spec_of
from ..._model.parameters import behind
from ..._options.table import Options, documents_options
from ..._plots.api import draw_result
from ..._plots.canvas import check_picture
from ..._results.saving import RESULT_SUFFIXES, save_result
from ..._xarray import xr
from .dataset import dataset_of, is_answered, warn_of_doubts
from .question import Question, question_of
from .rerun import Answers, answers
from .search import STARTS

# Points are searched together up to this many, and up to this product of their starts, intervals and states.
_MOST_TOGETHER = 128
_MOST_VALUES = 1_500_000


def _answers(question: Question, discount: Array) -> Answers:
    given, model = question.grid.columns(), question.model
    each = (question.options.starts or STARTS) * len(question.times) * n_elements(model, model.states)
    groups = timetables(binding_of(model, given), given, question.grid.size, question.span, question.longest_step)
    parts, tasks = [], []
    for points, timetable in groups:
        if timetable.problem:
            raise InputError(timetable.problem)
        for part in parts_of(points, min(_MOST_TOGETHER, _MOST_VALUES // each)):
            parts.append(part)
            tasks.append(
                functools.partial(answers, question, take_named(given, part), len(part), timetable, discount[part])
            )
    return joined(on_threads(question.options.workers, tasks)).take(np.argsort(np.concatenate(parts)))


def _steady(question: Question, discount: Array) -> dict[str, Array]:
    """Returns the steady optimum of `optimize`, if the controls are efforts or taxes and it has one."""
    spec = question.declared
    levers = [reading(name) for fleet in spec.fleets.values() for name in (fleet.effort, fleet.tax) if name]
    ranges = {control.name: (control.low, control.high) for control in question.controls}
    if question.sign < 0 or not spec.autonomous or not behind(spec, levers, ()).issuperset(ranges):
        return {}
    from ..economics.optimize import steady_optimum

    return steady_optimum(spec, question.grid, discount, ranges)


@documents_options
def control(
    model: ModelLike,
    values: Mapping[str, Any] | None = None,
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    where: str | Sequence[str] | None = None,
    intervals: int | None = None,
    t_end: float | None = None,
    points: Any = None,
    sheet: str | None = None,
    starts: int | None = None,
    seed: int = 0,
    accuracy: float | None = None,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    dpi: float | None = None,
    size: str | tuple[float, float] | None = None,
    title: str | None = None,
    cmap: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """The path of some parameters through time that gives the most, or the least, of a variable at the end.

    Parameters
    ----------
    values : mapping
        A range such as "0:1" or (0, 1) makes a parameter a control. A number fixes one. A list, or a range with a
        count such as "0.01:0.2:20", makes it an axis, with a path for each point.
    minimize : str, optional
        A state or an output to make as small as can be.
    where : str or list of str, optional
        Conditions such as "perch > 100000", which must hold at all times.
    starts : int, optional
        Starts of the search, of which the best constant is the first (default 12).
    out : path, optional
        A NetCDF or CSV file.

    Returns
    -------
    xarray.Dataset
        The controls, states, outputs and shadow prices along `time`; the `objective`; and how the search went.

    Examples
    --------
    >>> states = {"x": {"rate": "0.5*x*(1 - x) - E*x", "initial": 0.1}}
    >>> states["npv"] = {"rate": "exp(-0.05*t)*(x - 0.2)*E", "initial": 0}
    >>> clark = ff.Model.from_dict({"t_end": 100, "parameters": {"E": 0.2}, "states": states})
    >>> ff.control(clark, {"E": (0, 1)}, maximize="npv").E.sel(time=[2, 50]).values.round(4).tolist()
    [0.0, 0.2162]
    """
    options = Options.given(locals())
    question = question_of(spec_of(model), values, [where] if isinstance(where, str) else options.where, options)
    check_picture(plot, options)
    with claimed(out, overwrite, RESULT_SUFFIXES) as path:
        grid, names = question.grid, [question.declared.declaration_of(one.name) for one in question.controls]
        discount = discount_of(question.declared, question.objective, names, grid.columns(), grid.size)
        found = _answers(question, discount[1] if discount else np.zeros(grid.size))
        is_met = is_answered(question, found)
        warn_of_doubts(question, found, is_met)
        dataset = dataset_of(question, found, is_met, discount, _steady(question, discount[1]) if discount else {})
        if path:
            save_result(dataset, path)
    if plot is not None:
        draw_result(dataset, options, plot)
    return dataset
