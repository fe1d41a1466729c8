"""Maximum sustainable and economic yields: of each stock alone, and of the whole model."""

from __future__ import annotations

import abc
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastfish_kernels import Array, Column, Mask
from fastfish_kernels.longrun import Stability

from ..._engine.choice import is_small_flow
from ..._engine.draws import read_draws
from ..._engine.grid import Axis, Grid, make_grid
from ..._engine.variables import described
from ..._errors import InputError, first_few, warn
from ..._files.destination import PathLike, claimed
from ..._model.model import ModelLike, spec_of
from ..._model.spec import Spec
from ..._model.written_out import written_out
from ..._options.table import documents_options
from ..._results.saving import RESULT_SUFFIXES, save_result
from ..._xarray import xr
from ..values import plain
from . import single_stock
from .fishery import (
    Fishery,
    blocks,
    check_fishery,
    check_fleets,
    fishes_single_states,
    labelled,
    stocks_of,
    warn_once_of_each,
)
from .optimum import Scan, optimum
from .pontryagin import Conditions, FleetControl
from .sustained import SustainedFishery, check_sustained

# Each figure, under its path in the nested result.
Figures = dict[tuple[str, ...], Array]

_MOST_DRAWS = 1000
_OVER_DRAWS = {"": ", median", "_low": ", lower end of 95 % of the draws", "_high": ", upper end of 95 % of the draws"}


@dataclass
class _Best:
    """One maximum at each point. The efforts and stocks are by fleet."""

    gain: Array
    efforts: list[Array]
    stocks: list[Array]
    is_endless: Mask
    is_unstable: Mask
    extinct: set[str]  # at any point


class _Yields(abc.ABC):
    """All yields of one block of points."""

    def __init__(self, spec: Spec, given: Mapping[str, Column], count: int) -> None:
        self.spec, self.given, self.count = spec, given, count
        self.figures = Figures()
        self.unmet = Figures()
        self.doubts = set[str]()
        self.extinctions = set[tuple[str, str]]()  # a stock, and the maximum that costs it
        with np.errstate(all="ignore"):
            self.add_each_fleet()
            if len(spec.fleets) > 1:
                self.add_whole_model(("all_fleets",), list(spec.fleets))

    @abc.abstractmethod
    def add_each_fleet(self) -> None: ...

    @abc.abstractmethod
    def maxima(self, names: Sequence[str], aims: Sequence[str]) -> Iterator[_Best]:
        """Yields the most that these fleets together can take, while any others go on as the model says."""

    def add_whole_model(self, head: tuple[str, ...], names: Sequence[str]) -> None:
        aims = {"msy": "catch"}
        if all(self.spec.fleets[name].has_profit for name in names):
            aims["mey"] = "profit"
        for label, best in zip(aims, self.maxima(names, list(aims.values()))):
            subject = f"the {label.upper()} of {', '.join(names)}"
            self.figures[*head, "whole_model", label] = best.gain
            for name, effort, stock in zip(names, best.efforts, best.stocks):
                of_fleet = [name] if len(names) > 1 else []
                self.figures[*head, "whole_model", f"effort_at_{label}", *of_fleet] = effort
                self.figures[*head, "whole_model", f"stock_at_{label}", *of_fleet] = stock
            if best.is_endless.any():
                self.doubts.add(f"{subject} is missing where it grows with effort without a maximum")
            if best.is_unstable.any():
                self.doubts.add(f"{subject} lies at an unstable equilibrium, which the stocks circle")
            self.extinctions.update((name, subject) for name in best.extinct)


class _ByPontryagin(_Yields):
    """The yields of a flow without seasons, in which each fleet fishes one state."""

    def _fishery(self, names: Sequence[str]) -> Fishery:
        efforts = list(dict.fromkeys(self.spec.fleets[name].effort for name in names))
        return Fishery(self.spec, efforts, self.given, self.count)

    def _add_single_stock(self, head: tuple[str, ...], points: single_stock.Points) -> None:
        for key, (value, unmet) in points.items():
            self.figures[*head, "single_stock", key], self.unmet[*head, key] = value, unmet

    def add_each_fleet(self) -> None:
        spec = self.spec
        for name in spec.fleets:
            self._add_single_stock(("fleets", name), single_stock.of_fleet(spec, name, self._fishery([name])))
            self.add_whole_model(("fleets", name), [name])
        for stock in stocks_of(spec):
            if all(fleet.stock != stock for fleet in spec.fleets.values()):
                points = single_stock.of_unfished_stock(spec, stock, self.given, self.count)
                self._add_single_stock(("unfished_stocks", stock), points)

    def maxima(self, names: Sequence[str], aims: Sequence[str]) -> Iterator[_Best]:
        spec = self.spec
        fishery = self._fishery(names)
        controls = [FleetControl.of(spec, effort) for effort in fishery.efforts]
        numbers = list(map(list(spec.fleets).index, names))
        scan = Scan(fishery, np.array([control.effort_bounds for control in controls]))
        for aim in aims:
            best = optimum(Conditions(fishery.spec, controls, aim, numbers, self.given), scan, sustained=True)
            self.doubts |= fishery.doubts(best.stocks, best.efforts)
            values = dict(zip([*fishery.spec.dynamic, *fishery.efforts], [*best.stocks, *best.efforts]))
            efforts = [values[spec.fleets[name].effort] for name in names]
            stocks = [values[spec.fleets[name].stock] for name in names]
            gone = [name for name, lost in zip(fishery.spec.dynamic, best.extinct) if lost.any()]
            extinct = set(gone).intersection(stocks_of(spec))
            yield _Best(best.gain, efforts, stocks, best.endless, best.unstable, extinct)


class _BySearch(_Yields):
    """The yields of any other model, from a search among its steady states."""

    def add_each_fleet(self) -> None:
        for name, fleet in self.spec.fleets.items():
            if self.spec.time_step and not (fleet.catch or fleet.catchability):
                self.doubts.add(
                    f"fleet {name!r}: its catch is taken to be what its effort removes from the next {fleet.stock}. "
                    "If fish grow, breed or die after the fishing, give the fleet a `catch` formula."
                )
            self.add_whole_model(("fleets", name), [name])

    def maxima(self, names: Sequence[str], aims: Sequence[str]) -> Iterator[_Best]:
        fishery = SustainedFishery(self.spec, names, self.given, self.count)
        points = np.arange(self.count)
        unfished = fishery.steady(np.zeros((self.count, len(fishery.efforts))), points)
        for aim in aims:
            best = fishery.maximum(aim)
            steady = fishery.steady(best.efforts, points)
            gain = steady.landings[aim].sum(axis=0)
            if (np.isnan(gain) & ~best.is_endless).any():
                self.doubts.add(f"the {aim} of {', '.join(names)} is missing where no effort leads to a steady state")
            efforts = [best.efforts[:, fishery.efforts.index(self.spec.fleets[name].effort)] for name in names]
            is_lost = (steady.is_extinct & ~unfished.is_extinct).any(axis=1)
            gone = {name for name, lost in zip(fishery.spec.dynamic, is_lost) if lost}
            is_unstable = steady.stability == Stability.UNSTABLE
            yield _Best(gain, efforts, list(steady.landings["stock"]), best.is_endless, is_unstable, gone)


def _blocks_of_yields(spec: Spec, grid: Grid) -> list[_Yields]:
    has_own_rates = spec.autonomous and fishes_single_states(spec) and is_small_flow(spec)
    if has_own_rates:
        spec = written_out(spec, [*grid.fixed, *grid.swept])
        check_fishery(spec, grid)
    else:
        check_fleets(spec, grid)
        check_sustained(spec)
    return [(_ByPontryagin if has_own_rates else _BySearch)(spec, *block) for block in blocks(grid, 128)]


def _warn_of_extinctions(extinctions: set[tuple[str, str]], somewhere: bool) -> None:
    for stock, losses in itertools.groupby(sorted(extinctions), key=lambda loss: loss[0]):
        causes = "; ".join(cause for _, cause in losses)
        scope = "at some points, " if somewhere else ""
        warn(f"{scope}the extinction of {stock} comes with: {causes}")


def _nested(figures: Figures) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for (*path, key), value in figures.items():
        branch = result
        for step in path:
            branch = branch.setdefault(step, {})
        if value.ndim > 1:
            branch[key] = {"median": plain(value[0, 0]), "interval": list(map(plain, value[0, 1:]))}
        else:
            branch[key] = str(value[0]) or None if value.dtype.kind == "U" else plain(value[0])
    return result


def _variables(figures: Figures) -> Iterator[tuple[str, tuple[Array, dict[str, Any]]]]:
    for key, values in figures.items():
        words = key[key[0] != "all_fleets" :]
        name = "_".join("".join(c if c.isalnum() else "_" for c in word) for word in words)
        about = ", ".join(words).replace("_", " ")
        for (suffix, of_draws), column in (
            zip(_OVER_DRAWS.items(), values.T) if values.ndim > 1 else [(("", ""), values)]
        ):
            yield name + suffix, (column, described(about + of_draws))


def _with_draws(spec: Spec, grid: Grid, draws: Any) -> Grid:
    """Returns the grid with the draws as its last axis."""
    table = read_draws(spec, draws)
    rows = np.linspace(0, table.count - 1, min(table.count, _MOST_DRAWS)).round().astype(int)
    columns = {name: column[rows] for name, column in table.columns.items() if spec.is_parameter(name)}
    if twice := set(columns).intersection([*grid.swept, *grid.fixed]):
        raise InputError(f"{min(twice)} is given both as a column of the draws and as a value")
    from_fit = {name: value for name, value in table.fixed.items() if name not in grid.swept}
    return Grid((*grid.axes, Axis("draw", columns, len(rows))), from_fit | grid.fixed)


def _over_draws(figures: Figures, count: int) -> Figures:
    """Returns the median and the two ends for each point, among the draws that have a value."""
    found, partial = Figures(), []
    for key, values in figures.items():
        by_point = values.reshape(count, -1)
        has_any, found[key] = np.isfinite(by_point).any(axis=1), np.full((count, len(_OVER_DRAWS)), np.nan)
        found[key][has_any] = np.nanquantile(by_point[has_any], [0.5, 0.025, 0.975], axis=1).T
        if share := np.isnan(by_point[has_any]).mean(axis=1).max(initial=0.0):
            partial.append(f"{' '.join(key[1:]).replace('_', ' ')} (in {share:.1%})")
    if partial:
        warn(f"some figures are missing in some draws, so their intervals are of the others only: {first_few(partial)}")
    return found


@documents_options
def yields(
    model: ModelLike,
    values: Mapping[str, Any] | None = None,
    *,
    draws: Any = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> dict[str, Any] | xr.Dataset:
    """Maximum sustainable and economic yields, for each fleet and for all together.

    Parameters
    ----------
    draws : path, fit, DataFrame or mapping of columns, optional
        Values of parameters, as from a fit with a posterior. Up to 1,000 are used, evenly spaced.
    out : path, optional
        A NetCDF or CSV file.

    Returns
    -------
    dict or xarray.Dataset
        At one point a nested dict, with None for what does not exist; with ranges a Dataset. `single_stock` has the
        textbook formulas, and `whole_model` what the equations give. `single_stock_unmet` names the condition that
        each missing textbook figure fails. A model with steps, seasons or a summed stock has no textbook figures, and
        its yields are means per unit of time. With `draws`, each figure has its `median` and its 95 % `interval`;
        in a Dataset, it is the median, and has the ends as `_low` and `_high`.

    Examples
    --------
    >>> round(ff.yields("reserve")["fleets"]["tilapia"]["single_stock"]["effort_at_msy"])
    80000
    """
    spec = spec_of(model)
    grid = make_grid(spec, values)
    runs = grid if draws is None else _with_draws(spec, grid, draws)
    with claimed(out, overwrite, RESULT_SUFFIXES) as path:
        parts = _blocks_of_yields(spec, runs)
        warn_once_of_each([part.doubts for part in parts])
        _warn_of_extinctions(set().union(*(part.extinctions for part in parts)), runs.size > 1)
        figures = {key: np.concatenate([part.figures[key] for part in parts]) for key in parts[0].figures}
        figures = figures if draws is None else _over_draws(figures, grid.size)
        if grid.axes or path:
            dataset = labelled(spec, replace(grid, fixed=runs.fixed), "yields", dict(_variables(figures)))
            if path:
                save_result(dataset, path)
    if grid.axes:
        return dataset
    unmet = {key: np.unique(np.concatenate([part.unmet[key] for part in parts]))[::-1] for key in parts[0].unmet}
    reasons = {"single_stock_conditions": dict(single_stock.CONDITIONS), "single_stock_unmet": _nested(unmet)}
    return {**_nested(figures), **reasons, **({} if draws is None else {"draws": runs.size})}
