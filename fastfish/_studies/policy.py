"""Choosing among the points of a finished sweep. Files are read a block at a time."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from fastfish_kernels import Array, Mask

from .._engine.grid import Chunks
from .._engine.variables import category
from .._errors import InputError, quoted, unknown, warn
from .._files.destination import PathLike, claimed
from .._model.words import unclashing_name
from .._options.table import ACCURACY, Options, documents_options
from .._options.values import SUBSCRIPTS, name_list, read_number, split_at_commas
from .._plots.canvas import Canvas, check_picture
from .._plots.regions import is_word
from .._plots.selection import extra_dimension, is_risk
from .._results.elements import is_at_equilibrium, with_elements
from .._results.named import axis_name, spec_in, warn_if_refined
from .._results.opening import opened
from .._results.saving import RESULT_SUFFIXES, save_result
from .._xarray import xr

_TESTS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "=": operator.eq,
}
_CONDITION = re.compile(rf"\s*([^<>=!\s\[]+(?:{SUBSCRIPTS})?)\s*({'|'.join(_TESTS)})\s*(\S+)\s*")
_BLOCK = 2_000_000


def _variable(dataset: xr.Dataset, name: str) -> xr.Variable:
    if name not in dataset.variables:
        raise unknown("variable", name, map(str, dataset.variables))
    if dataset[name].dtype.kind not in "fiu":
        raise InputError(f"{name} is text, not a number")
    return dataset.variables[name]


def _condition(dataset: xr.Dataset, text: str) -> tuple[xr.Variable, Callable[[Array], Array]]:
    match = _CONDITION.fullmatch("stability=stable" if text == "stable" else text.replace("≥", ">=").replace("≤", "<="))
    if not match:
        raise InputError(f"{quoted(text)} is not a condition. Write one like 'perch>100000' or 'stability=stable'.")
    key, sign, bound = match.groups()
    dataset, (name,) = with_elements(dataset, [key])
    variable = _variable(dataset, name)
    if "flag_values" in variable.attrs:
        if bound not in (words := variable.attrs["flag_meanings"].split()):
            raise unknown(name, bound, words)
        value = variable.attrs["flag_values"][words.index(bound)]
    else:
        value = read_number(name, bound)
    return variable, lambda values: _TESTS[sign](values, value) & (values == values)


def _settles(dataset: xr.Dataset) -> str | None:
    spec = spec_in(dataset)
    return name if spec and (name := unclashing_name(spec, "settles")) in dataset else None


def _warn_if_unsettled(picked: xr.Dataset, names: Sequence[str]) -> None:
    settles = _settles(picked)
    steady = [name for name in names if is_at_equilibrium(picked[name])]
    if settles and steady and (is_word(picked[settles], "no") | is_word(picked[settles], "undecided")).any():
        warn(
            f"a chosen run does not settle, or may not, so {steady[0]} is not what it yields. "
            "To leave such runs out, add --where stable."
        )


class _Candidates:
    """The points that ran well and meet the conditions."""

    def __init__(self, dataset: xr.Dataset, names: Sequence[str], where: Sequence[str]) -> None:
        if dataset.attrs.get("history") == "fastfish fit":
            raise InputError("a fit has no points to choose from. Sweep with it as --draws, and choose from that.")
        self.variables = [_variable(dataset, name) for name in names]
        self.texts = name_list([part for text in where for part in split_at_commas(re.sub(r"\sand\s", ",", text))])
        settles = _settles(dataset)
        implied = ["status=ok"] if "status" in dataset else []
        if settles and "stable" in self.texts:
            implied.append(f"{settles}=yes")
        self.conditions = [_condition(dataset, text) for text in [*self.texts, *implied]]
        used = [*self.variables, *(variable for variable, _ in self.conditions)]
        warn_if_refined(dataset, used)
        self.dims = [str(dim) for dim in dict.fromkeys(d for v in sorted(used, key=lambda v: -v.ndim) for d in v.dims)]
        if extra_dimension(dataset, "replicate") in self.dims:
            raise InputError("choosing among single runs would pick the luckiest. Sweep without --each-replicate.")
        quantile = extra_dimension(dataset, "quantile")
        is_picked = any(re.match(rf"{quantile}\s*=", text) for text in self.texts)
        if quantile in self.dims and dataset.sizes[quantile] > 1 and not is_picked:
            raise InputError(f"say which quantile is meant, as in --where {quantile}={dataset[quantile].values[0]:g}")
        self.shape = tuple(dataset.sizes[dim] for dim in self.dims)
        self.met = [0] * len(self.conditions)
        if not self.dims:
            raise InputError("the result has a single point, so there is nothing to choose from")

    def blocks(self) -> Iterator[tuple[tuple[slice, ...], list[Array], Mask]]:
        """Yields each region of the grid, with the variables there and whether each point qualifies."""
        chunks = Chunks.of_at_most(_BLOCK, self.shape)
        for region in map(chunks.region, range(len(chunks))):
            values = [self.read(variable, region) for variable in self.variables]
            qualifies = np.isfinite(values).all(axis=0)
            for k, (variable, test) in enumerate(self.conditions):
                passed = test(self.read(variable, region))
                self.met[k] += int(passed.sum())
                qualifies &= passed
            yield region, values, qualifies

    def read(self, variable: xr.Variable, region: tuple[slice, ...]) -> Array:
        sizes = {dim: rows.stop - rows.start for dim, rows in zip(self.dims, region)}
        part = variable.isel(dict(zip(self.dims, region)), missing_dims="ignore").load()
        return part.set_dims(sizes).transpose(*self.dims).values

    def warn_if_time_is_chosen(self, remedy: str) -> None:
        """The conditions then hold at the chosen time alone, though a limit is usually meant for all times."""
        is_picked = any(re.match(r"time\s*=", text) for text in self.texts)
        if dict(zip(self.dims, self.shape)).get("time", 1) > 1 and not is_picked:
            at_that_time = ", and the conditions hold at that time alone" if self.texts else ""
            warn(
                f"the result has several times, so a time is chosen too{at_that_time}. {remedy} A limit's _risk "
                "covers all times."
            )

    def none_qualifies(self) -> InputError:
        counts = "".join(f" {text} holds at {met:,}." for text, met in zip(self.texts, self.met))
        return InputError(f"no point qualifies, of {math.prod(self.shape):,}.{counts}")


def _picked(dataset: xr.Dataset, indexers: dict[str, Any]) -> xr.Dataset:
    picked = dataset.isel(indexers).load()
    return picked.reset_coords([name for name, c in picked.coords.items() if c.dims != (name,) and c.dims != ()])


@documents_options
def best(
    result: xr.Dataset | PathLike,
    variable: str,
    *,
    where: str | Sequence[str] | None = None,
    over: str | Sequence[str] | None = None,
    minimize: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """The point of a sweep with the greatest value of a variable, among those that meet some conditions.

    Parameters
    ----------
    variable : str
        What to maximise.
    minimize : bool, optional
        Minimise it.
    out : path, optional
        A NetCDF or CSV file.

    Returns
    -------
    xarray.Dataset
        All variables at that point, over any axes that were not chosen over.

    Examples
    --------
    >>> result = ff.sweep("prawn", {"E": "0:4:5"})
    >>> ff.best(result, "catch_eq", where="x1_eq>20").E.item()
    2.0
    """
    options = Options.given(locals())
    with claimed(out, overwrite, RESULT_SUFFIXES) as path:
        with opened(result) as dataset:
            dataset, (variable,) = with_elements(dataset, [variable])
            picked = _best(dataset, variable, options)
        _warn_if_unsettled(picked, [variable])
        if path:
            save_result(picked, path)
    return picked


def _best(dataset: xr.Dataset, variable: str, options: Options) -> xr.Dataset:

    candidates = _Candidates(dataset, [variable], options.where)
    chosen = [axis_name(dataset, name) for name in options.over] or candidates.dims
    for name in chosen:
        if name not in candidates.dims:
            raise unknown("axis", name, candidates.dims)
    if not options.over:
        candidates.warn_if_time_is_chosen("Name the axes to choose over with --over, or a time with --where time=T.")
    inner = [candidates.dims.index(name) for name in chosen]
    outer = [k for k in range(len(candidates.dims)) if k not in inner]
    top = np.full([candidates.shape[k] for k in outer], -np.inf)
    at = np.zeros((len(inner), *top.shape), int)
    for region, (values,), qualifies in candidates.blocks():
        scores = np.where(qualifies, -values if options.minimize else values, -np.inf).transpose(outer + inner)
        flat = scores.reshape(*scores.shape[: len(outer)], -1)
        part = tuple(region[k] for k in outer)
        better = flat.max(axis=-1) > top[part]
        places = np.unravel_index(flat.argmax(axis=-1), scores.shape[len(outer) :])
        for row, k, index in zip(range(len(at)), inner, places):
            place: Any = (row, *part)
            at[place] = np.where(better, index + region[k].start, at[place])
        top[part] = np.maximum(top[part], flat.max(axis=-1))
    found = xr.DataArray(top > -np.inf, dims=[candidates.dims[k] for k in outer])
    rest = [candidates.dims[k] for k in outer]
    if not found.any():
        raise candidates.none_qualifies()
    picked = _picked(dataset, {name: xr.DataArray(index, dims=rest) for name, index in zip(chosen, at)})
    picked = picked.reset_coords([name for name in picked.coords if name not in picked.dims])
    if not found.all():
        warn(f"no point qualifies for {int((~found).sum()):,} of {found.size:,} values of {', '.join(rest)}")
        picked = picked.where(found)
    about = category("", "a point meets the conditions", ["no", "yes"]).attrs
    picked["qualifies"] = (rest, found.values.astype(np.int8), about)
    picked = picked[list(dict.fromkeys([*(name for name in chosen if name in picked.data_vars), *picked.data_vars]))]
    conditions = ", ".join(candidates.texts)
    picked.attrs = {**dataset.attrs, "history": "fastfish best", "objective": variable, "conditions": conditions}
    return picked


def _front(scores: Array) -> Array:
    """Returns the columns that no other beats in both rows, in the falling order of the first row."""
    order = np.lexsort(-scores[::-1])
    second = scores[1, order]
    return order[second > np.maximum.accumulate(np.append(-np.inf, second))[:-1]]


def _clear_gains(rising: Array, accuracy: float) -> list[int]:
    """Returns the first position, and each whose value beats the last one kept by more than the accuracy."""
    margins = accuracy * (np.abs(rising) + np.abs(rising).max() / 1000)
    kept = [0]
    for k in range(1, len(rising)):
        if rising[k] - rising[kept[-1]] > margins[k]:
            kept.append(k)
    return kept


def _without_ties(front: Array, accuracies: Sequence[float]) -> Array:
    """Returns the columns of a front that give up nothing in one row for a mere tie in the other."""
    backwards = np.array(_clear_gains(front[1], accuracies[1]))[::-1]
    return backwards[_clear_gains(front[0, backwards], accuracies[0])][::-1]


def _accuracy_of(dataset: xr.Dataset, name: str) -> float:
    """Returns the relative accuracy of a variable. What was swept or counted is exact."""
    if name in dataset.coords or dataset[name].dtype.kind != "f" or is_risk(dataset[name]):
        return 0.0
    return float(dataset.attrs.get("accuracy", dataset.attrs.get("rtol", ACCURACY if "dt" in dataset.attrs else 0.0)))


@documents_options
def tradeoff(
    result: xr.Dataset | PathLike,
    first: str,
    second: str,
    *,
    where: str | Sequence[str] | None = None,
    minimize: str | Sequence[str] | None = None,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    dpi: float | None = None,
    size: str | tuple[float, float] | None = None,
    title: str | None = None,
    clim: str | tuple[float, float] | None = None,
    log: bool = False,
    ax: Any = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """The points of a sweep at which neither of two variables can be bettered without worsening the other.

    More is better, except for a risk. A gain within the accuracy of the sweep is a tie.

    Parameters
    ----------
    first : str
        One aim.
    second : str
        The other.
    out : path, optional
        A NetCDF or CSV file.

    Returns
    -------
    xarray.Dataset
        All variables at those points, along `front`.

    Examples
    --------
    >>> result = ff.sweep("prawn", {"E": "0:4:5"})
    >>> ff.tradeoff(result, "catch_eq", "x1_eq").E.values.tolist()
    [3.0, 2.0, 1.0, 0.0]
    """
    options = Options.given(locals())
    for name in name_list(minimize):
        if name not in (first, second):
            raise unknown("variable to minimize", name, (first, second))
    check_picture(plot, options)
    with claimed(out, overwrite, RESULT_SUFFIXES) as path:
        with opened(result) as dataset:
            is_less_better = [name in name_list(minimize) for name in (first, second)]
            dataset, (first, second) = with_elements(dataset, [first, second])
            front = _tradeoff(dataset, first, second, is_less_better, options)
        _warn_if_unsettled(front, [first, second])
        if path:
            save_result(front, path)
    if plot is not None or ax is not None:
        from .._plots.diagrams import draw_front

        with Canvas(options) as canvas:
            draw_front(canvas, front, first, second)
            canvas.save(plot)
    return front


def _tradeoff(
    dataset: xr.Dataset, first: str, second: str, is_less_better: Sequence[bool], options: Options
) -> xr.Dataset:

    candidates = _Candidates(dataset, [first, second], options.where)
    candidates.warn_if_time_is_chosen("Name a time with --where time=T.")
    aims = zip((first, second), is_less_better)
    signs = np.array([[-1.0 if is_less or is_risk(dataset[name]) else 1.0] for name, is_less in aims])
    scores, at = np.empty((2, 0)), np.empty((len(candidates.dims), 0), int)
    for region, values, qualifies in candidates.blocks():
        scores = np.hstack([scores, signs * [v[qualifies] for v in values]])
        at = np.hstack([at, np.argwhere(qualifies).T + [[rows.start] for rows in region]])
        kept = _front(scores)
        scores, at = scores[:, kept], at[:, kept]
    if not at.size:
        raise candidates.none_qualifies()
    at = at[:, _without_ties(scores, [_accuracy_of(dataset, name) for name in (first, second)])]
    front = _picked(dataset, {name: xr.DataArray(index, dims="front") for name, index in zip(candidates.dims, at)})
    chosen = (name for name in candidates.dims if name in front)
    front = front[list(dict.fromkeys([*chosen, first, second, *front.data_vars]))]
    places = np.arange(at.shape[1], dtype=np.int32)
    front = front.assign_coords(front=("front", places, {"long_name": "place on the front"}))
    front.attrs = {**dataset.attrs, "history": "fastfish tradeoff", "conditions": ", ".join(candidates.texts)}
    return front
