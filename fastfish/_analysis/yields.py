"""Maximum sustainable and economic yields: of each stock alone, and of the whole model."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastfish_kernels.arrays import Array, Column

from .._engine.grid import make_grid
from .._engine.variables import described
from .._errors import warn
from .._files.destination import PathLike, check_destination
from .._files.results import RESULT_SUFFIXES, save_result
from .._model.model import ModelLike, spec_of
from .._model.parameters import resolve
from .._model.spec import Fleet, Spec
from .._symbolic.system import system_of
from .equilibria import plain
from .fishery import Fishery, blocks, check_fishery, labelled, stocks_of

if TYPE_CHECKING:
    import xarray as xr

# Each figure, under its path in the nested result.
Figures = dict[tuple[str, ...], Column]

_LARGEST_EFFORT = 1e3

CONDITIONS = {
    "stock_at_msy": "growth exceeds deaths, migration and fishing",
    "effort_at_msy": "growth is logistic",
    "effort_at_mey": "c/p < q*k, with price and cost given",
    "bionomic_effort": "c/p < q*k, with price and cost given",
}


def _single_stock(spec: Spec, given: Mapping[str, Column], count: int) -> Figures:
    stocks, values = stocks_of(spec), resolve(spec, given)
    formulas = system_of(spec).derived("logistic_growth", tuple(stocks))
    logistic = dict(
        zip(stocks, formulas.evaluate(0.0, np.empty((0, count)), list(values.values())).reshape(-1, 3, count))
    )
    at_msy = {name: np.where(net > 0, k * net / (2 * growth), np.nan) for name, (growth, k, net) in logistic.items()}
    figures: Figures = {}
    for name, fleet in spec.fleets.items():
        (growth, k, _), q = logistic[fleet.stock], fleet.catchability.evaluate(values)
        msy_effort = np.where(growth > 0, growth / (2 * q), np.nan)
        share = (
            fleet.cost.evaluate(values) / (fleet.price.evaluate(values) * q * k)
            if fleet.price and fleet.cost
            else np.nan
        )
        mey_effort = np.where(share < 1, msy_effort * (1 - share), np.nan)
        points = (at_msy[fleet.stock], msy_effort, mey_effort, 2 * mey_effort)
        figures.update({("fleets", name, "single_stock", key): value for key, value in zip(CONDITIONS, points)})
    for stock in stocks:
        if all(fleet.stock != stock for fleet in spec.fleets.values()):
            figures["unfished_stocks", stock, "single_stock", "stock_at_msy"] = at_msy[stock]
    return figures


def _stencil(k: int) -> Array:
    """The centre first, so that it wins a tie."""
    reach = {1: 8, 2: 3, 3: 2}.get(k, 1)
    if k <= 5:
        moves = np.array(list(itertools.product(range(-reach, reach + 1), repeat=k))) / reach
    else:
        axes = np.vstack([np.zeros(k), np.eye(k), -np.eye(k)])
        moves = np.unique((axes[:, None] + axes).reshape(-1, k), axis=0) / 2
    return moves[np.argsort(np.abs(moves).sum(axis=1), kind="stable")].T


def _maximise(objective: Callable[[Array, Array], Array], units: Array) -> Array:
    """A coarse scan, then a pattern search, for all points at once. Efforts are by fleet and point."""
    k, count = units.shape

    def pick(candidates: Array, points: Array) -> tuple[Array, Array]:
        scores = objective(candidates.reshape(k, -1), np.tile(points, candidates.shape[1])).reshape(-1, len(points))
        scores = np.where(np.isfinite(scores), scores, -np.inf)
        winner = scores.argmax(axis=0)
        winner[scores.max(axis=0) <= scores[0] + 1e-14 * np.abs(scores[0])] = 0
        return candidates[:, winner, np.arange(len(points))], winner

    ladder = np.append(0.0, np.geomspace(1 / _LARGEST_EFFORT, _LARGEST_EFFORT, 91))
    scan = np.tile(ladder, (k, 1)) if k == 1 else np.random.default_rng(0).choice([0.0, *ladder[16:62]], (k, 512))
    scan[:, 0] = 0.0
    points = np.arange(count)
    best = pick(scan[:, :, None] * units[:, None], points)[0]
    stencil, radius = _stencil(k), np.full(count, 0.25)
    inner = np.abs(stencil).max(axis=0) < 1
    shrink = 1.5 * np.abs(stencil[stencil != 0]).min() if k <= 2 else 0.5
    for _ in range(200):
        sizes = np.maximum(best[:, points], 0.02 * units[:, points]) * radius[points]
        candidates = np.clip(
            best[:, None, points] + stencil[:, :, None] * sizes[:, None],
            0,
            _LARGEST_EFFORT * units[:, None, points],
        )
        best[:, points], winner = pick(candidates, points)
        radius[points] *= np.where(inner[winner], shrink, 1.0)
        if not len(points := points[radius[points] > 1e-7]):
            break
    return best


def _catch(fleet: Fleet, values: Mapping[str, Column]) -> Column:
    return fleet.catchability.evaluate(values) * values[fleet.effort] * values[fleet.stock]


def _rent(fleet: Fleet, values: Mapping[str, Column]) -> Column:
    assert fleet.price and fleet.cost
    return fleet.price.evaluate(values) * _catch(fleet, values) - fleet.cost.evaluate(values) * values[fleet.effort]


def _whole_model(spec: Spec, names: Sequence[str], given: Mapping[str, Column], count: int) -> Figures:
    """The most that these fleets together can take, while any others go on as the model says."""
    fleets = [spec.fleets[name] for name in names]
    fishery = Fishery(spec, list(dict.fromkeys(fleet.effort for fleet in fleets)), given, count)
    units, figures = fishery.effort_units(), Figures()
    for label, gain in (("msy", _catch), ("mey", _rent)):
        if gain is _rent and not all(fleet.price and fleet.cost for fleet in fleets):
            continue

        def objective(efforts: Array, points: Array, gain: Any = gain) -> Array:
            values = fishery.steady(efforts, points)[1]
            return np.asarray(sum(gain(fleet, values) for fleet in fleets))

        best = _maximise(objective, units)
        found, values = fishery.steady(best, np.arange(count))
        endless = (best > 0.999 * _LARGEST_EFFORT * units).any(axis=0)
        if endless.any():
            warn(f"the {label.upper()} of {', '.join(names)} is missing where it grows with effort without a maximum")
        if (found.leading > 0).any():
            warn(f"the {label.upper()} of {', '.join(names)} lies at an unstable equilibrium, which the stocks circle")
        own: Figures = {(label,): sum(gain(fleet, values) for fleet in fleets)}
        for name, fleet in zip(names, fleets):
            tail = (name,) * (len(names) > 1)
            own[f"effort_at_{label}", *tail], own[f"stock_at_{label}", *tail] = (
                values[fleet.effort],
                values[fleet.stock],
            )
        figures.update({path: np.where(endless | np.isnan(found.leading), np.nan, v) for path, v in own.items()})
    return figures


def _figures(spec: Spec, given: Mapping[str, Column], count: int) -> Figures:
    with np.errstate(all="ignore"):
        figures = _single_stock(spec, given, count)
        groups = {("fleets", name): [name] for name in spec.fleets}
        for head, names in [*groups.items(), *[(("all_fleets",), list(spec.fleets))] * (len(groups) > 1)]:
            figures.update(
                {(*head, "whole_model", *path): v for path, v in _whole_model(spec, names, given, count).items()}
            )
    return figures


def _nested(figures: Figures) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for (*path, key), value in figures.items():
        branch = result
        for step in path:
            branch = branch.setdefault(step, {})
        branch[key] = plain(np.ravel(value)[0])
    return {**result, "single_stock_conditions": dict(CONDITIONS)}


def yields(
    model: ModelLike,
    values: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> dict[str, Any] | xr.Dataset:
    """Reference points for each fleet: `single_stock` by the textbook formulas, `whole_model` from the equations.

    At one point, the result is a nested dict, with None for what does not exist. With ranges, it is a Dataset.
    """
    spec = spec_of(model)
    grid = make_grid(spec, values)
    check_fishery(spec, grid)
    path = None if out is None else check_destination(out, overwrite, RESULT_SUFFIXES)
    parts = [_figures(spec, given, count) for given, count in blocks(grid, 128)]
    if grid.axes or path:
        variables = {}
        for key in parts[0]:
            words = key[key[0] != "all_fleets" :]
            name = "_".join("".join(c if c.isalnum() else "_" for c in word) for word in words)
            variables[name] = (
                np.concatenate([part[key] for part in parts]),
                described(", ".join(words).replace("_", " ")),
            )
        dataset = labelled(spec, grid, "yields", variables)
        if path:
            save_result(dataset, path)
    return dataset if grid.axes else _nested(parts[0])
