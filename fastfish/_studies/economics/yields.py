"""Maximum sustainable and economic yields: of each stock alone, and of the whole model."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastfish_kernels import Array, Column

from ..._engine.grid import make_grid
from ..._engine.variables import described
from ..._errors import warn
from ..._files.destination import PathLike, check_destination
from ..._files.results import RESULT_SUFFIXES, save_result
from ..._model.model import ModelLike, spec_of
from ..._model.spec import Spec
from ..._options.table import documents_options
from ..values import plain
from . import single_stock
from .fishery import Fishery, blocks, check_fishery, labelled, stocks_of, warn_once_of_each
from .optimum import Scan, optimum
from .pontryagin import Conditions, Control

if TYPE_CHECKING:
    import xarray as xr

# Each figure, under its path in the nested result.
Figures = dict[tuple[str, ...], Array]


class _Yields:
    """All yields of one block of points."""

    def __init__(self, spec: Spec, given: Mapping[str, Column], count: int) -> None:
        self.spec, self.given, self.count = spec, given, count
        self.figures = Figures()
        self.unmet = Figures()
        self.doubts = set[str]()
        self.extinctions = set[tuple[str, str]]()  # a stock, and the maximum that costs it
        with np.errstate(all="ignore"):
            for name, fleet in spec.fleets.items():
                fishery = Fishery(spec, [fleet.effort], given, count)
                self.add_single_stock(("fleets", name), single_stock.of_fleet(spec, name, fishery))
                self.add_whole_model(("fleets", name), [name], fishery)
            for stock in stocks_of(spec):
                if all(fleet.stock != stock for fleet in spec.fleets.values()):
                    self.add_single_stock(
                        ("unfished_stocks", stock), single_stock.of_unfished_stock(spec, stock, given, count)
                    )
            if len(spec.fleets) > 1:
                efforts = list(dict.fromkeys(fleet.effort for fleet in spec.fleets.values()))
                self.add_whole_model(("all_fleets",), list(spec.fleets), Fishery(spec, efforts, given, count))

    def add_single_stock(self, head: tuple[str, ...], points: single_stock.Points) -> None:
        for key, (value, unmet) in points.items():
            self.figures[*head, "single_stock", key], self.unmet[*head, key] = value, unmet

    def add_whole_model(self, head: tuple[str, ...], names: Sequence[str], fishery: Fishery) -> None:
        """Adds the most that these fleets together can take, while any others go on as the model says."""
        spec = self.spec
        fleets = [self.spec.fleets[name] for name in names]
        controls = [Control.of(spec, effort) for effort in fishery.efforts]
        numbers = list(map(list(spec.fleets).index, names))
        scan = Scan(fishery, np.array([control.effort_bounds for control in controls]))
        aims = {"msy": "catch"}
        if all(fleet.has_profit for fleet in fleets):
            aims["mey"] = "profit"
        for label, aim in aims.items():
            conditions = Conditions(fishery.spec, controls, aim, numbers, self.given)
            best = optimum(conditions, scan, sustained=True)
            subject = f"the {label.upper()} of {', '.join(names)}"
            values = dict(zip([*fishery.spec.dynamic, *fishery.efforts], [*best.stocks, *best.efforts]))
            self.figures[*head, "whole_model", label] = best.gain
            for name, fleet in zip(names, fleets):
                of_fleet = [name] if len(names) > 1 else []
                for word, declared in (("effort", fleet.effort), ("stock", fleet.stock)):
                    self.figures[*head, "whole_model", f"{word}_at_{label}", *of_fleet] = values[declared]
            self.doubts |= fishery.doubts(best.stocks, best.efforts)
            if best.endless.any():
                self.doubts.add(f"{subject} is missing where it grows with effort without a maximum")
            if best.unstable.any():
                self.doubts.add(f"{subject} lies at an unstable equilibrium, which the stocks circle")
            for name, gone in zip(fishery.spec.dynamic, best.extinct):
                if gone.any() and name in stocks_of(spec):
                    self.extinctions.add((name, subject))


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
        branch[key] = str(value[0]) or None if value.dtype.kind == "U" else plain(value[0])
    return result


@documents_options
def yields(
    model: ModelLike,
    values: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> dict[str, Any] | xr.Dataset:
    """Maximum sustainable and economic yields, for each fleet and for all together.

    Parameters
    ----------
    model : str, path or Model
        A built-in name, a model file or a `Model`.
    values : mapping, optional
        A number fixes a parameter. A list, or a range such as "0:1:100", makes it an axis.
    out : path, optional
        A NetCDF or CSV file.

    Returns
    -------
    dict or xarray.Dataset
        At one point a nested dict, with None for what does not exist; with ranges a Dataset. `single_stock` has the
        textbook formulas, and `whole_model` what the equations give. `single_stock_unmet` names the condition that
        each missing textbook figure fails.

    Examples
    --------
    >>> round(ff.yields("reserve")["fleets"]["tilapia"]["single_stock"]["effort_at_msy"])
    80000
    """
    spec = spec_of(model)
    grid = make_grid(spec, values)
    check_fishery(spec, grid)
    path = None if out is None else check_destination(out, overwrite, RESULT_SUFFIXES)
    parts = [_Yields(spec, given, count) for given, count in blocks(grid, 128)]
    warn_once_of_each([part.doubts for part in parts])
    _warn_of_extinctions(set().union(*(part.extinctions for part in parts)), grid.size > 1)
    if grid.axes or path:
        variables = {}
        for key in parts[0].figures:
            words = key[key[0] != "all_fleets" :]
            name = "_".join("".join(c if c.isalnum() else "_" for c in word) for word in words)
            variables[name] = (
                np.concatenate([part.figures[key] for part in parts]),
                described(", ".join(words).replace("_", " ")),
            )
        dataset = labelled(spec, grid, "yields", variables)
        if path:
            save_result(dataset, path)
    if grid.axes:
        return dataset
    reasons = {"single_stock_conditions": dict(single_stock.CONDITIONS), "single_stock_unmet": _nested(parts[0].unmet)}
    return {**_nested(parts[0].figures), **reasons}
