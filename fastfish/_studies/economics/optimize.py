"""The steady state with the greatest present value of rent, and the taxes that lead the fleets to it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfish_kernels import Array, Column, joined, parts_of

from ..._engine.analyses.all_equilibria import require_autonomous
from ..._engine.grid import Grid, as_mapping, make_grid
from ..._engine.variables import category, describe, described
from ..._errors import InputError, unknown, warn
from ..._files.destination import PathLike, claimed
from ..._model.formula import number
from ..._model.model import ModelLike, spec_of
from ..._model.parameters import resolve
from ..._model.spec import Quantity, Spec
from ..._options.table import Options, documents_options
from ..._options.values import read_interval
from ..._plots.api import draw_result
from ..._plots.canvas import check_picture
from ..._results.saving import RESULT_SUFFIXES, save_result
from ..._symbolic.system import system_of
from ..._xarray import xr
from ..values import plain
from .as_rates import as_rates, discount_in_steps
from .fishery import Fishery, blocks, check_fishery, check_fleets, labelled, stocks_of, warn_once_of_each
from .optimum import Optimum, Scan, name_extinctions, optimum
from .pontryagin import Conditions, FleetControl, Policy

_MOST_COMBINATIONS = 1024
_TOGETHER = 256
_NO_OPTIMUM = (
    "no steady state meets Pontryagin's conditions{}. "
    "The rent may grow with effort without a maximum, or no tax within the bounds may hold the fleets steady."
)


def _with_discount(spec: Spec, values: Mapping[str, Any], discount: Any) -> tuple[Spec, dict[str, Any]]:
    if discount is not None and "discount" in values:
        raise InputError("the discount rate is given twice")
    if discount is None and "discount" not in (*values, *spec.parameters):
        raise InputError("optimize needs a discount rate, as in --discount 0.05")
    if "discount" in (*spec.definitions, *spec.states, *spec.outputs):
        raise InputError("optimize keeps the name 'discount' for the discount rate; rename it in the model")
    declared_discount = spec.parameters.get("discount", Quantity(number(0.0), "0", description="discount rate"))
    bounded = dataclasses.replace(declared_discount, low=max(declared_discount.low, 0.0))
    parameters = {**spec.parameters, "discount": bounded}
    return dataclasses.replace(spec, parameters=parameters, names=spec.names.with_more({"discount": "parameters"})), {
        **({} if discount is None else {"discount": discount}),
        **values,
    }


@dataclass(frozen=True)
class _Tax:
    control: int
    stock: int | None  # where an effort has several taxes, each is the shadow price of its stock


def _controls(spec: Spec, tax_bounds: Any) -> tuple[list[FleetControl], dict[str, _Tax]]:
    names = {name: fleet.tax or f"{fleet.effort}_tax" for name, fleet in spec.fleets.items()}
    bounds = tax_bounds if isinstance(tax_bounds, Mapping | None) else dict.fromkeys(names.values(), tax_bounds)
    for name in bounds or {}:
        if name not in names.values():
            raise unknown("tax", name, names.values())
    controls = dict[str, FleetControl]()
    taxes = dict[str, _Tax]()
    for name, fleet in spec.fleets.items():
        if not fleet.has_profit:
            raise InputError(f"fleet {name!r} needs a price and a cost, or a profit, to be optimised")
        tax, limits = names[name], (-math.inf, math.inf)
        alone = all(names[other] == tax for other, f in spec.fleets.items() if f.effort == fleet.effort)
        steered = alone and fleet.tax is not None and fleet.effort in spec.states
        if steered:
            limits = spec.parameters[tax].low, spec.parameters[tax].high
        if bounds and tax in bounds:
            if not steered:
                raise InputError(
                    f"{tax} cannot be bounded: fleet {name!r} needs an effort that is a state, with one tax"
                )
            limits = read_interval(tax, bounds[tax])
        controls.setdefault(fleet.effort, FleetControl.of(spec, fleet.effort, fleet.tax if alone else None, limits))
        taxed = _Tax(list(controls).index(fleet.effort), None if alone else stocks_of(spec).index(fleet.stock))
        if taxes.setdefault(tax, taxed) != taxed:
            raise InputError(
                "each effort needs one tax of its own, or the taxes cannot steer the fleets to the optimum"
            )
    if math.prod(1 + len(control.bounds) for control in controls.values()) > _MOST_COMBINATIONS:
        raise InputError(f"these fleets and bounds give more than {_MOST_COMBINATIONS} cases, too many to try")
    return list(controls.values()), taxes


def _solve(
    spec: Spec, discount: Column, controls: list[FleetControl], given: Mapping[str, Column], count: int
) -> tuple[Optimum, set[str]]:
    conditions = Conditions(spec, controls, "profit", range(len(spec.fleets)), given, discount)
    fishery = Fishery(spec, [control.effort for control in controls], given, count)
    best = optimum(conditions, Scan(fishery, np.array([control.effort_bounds for control in controls])))
    name_extinctions(best, conditions, fishery)
    doubts = fishery.doubts(best.stocks, best.efforts)
    if np.any(np.greater(discount, 0)) and not system_of(spec).equations(spec.dynamic).flow().smooth:
        doubts.add("the rates have a threshold or a kink. With a discount, an optimum that lies on it is not found.")
    return best, doubts


def _tax_rows(taxes: dict[str, _Tax], best: Optimum) -> dict[str, Any]:
    return {
        name: best.taxes[t.control] if t.stock is None else best.shadow_prices[t.stock] for name, t in taxes.items()
    }


def _real_stocks(spec: Spec) -> list[str]:
    """Returns the first of the stocks, without those that stand for implicit definitions."""
    return [name for name in stocks_of(spec) if name not in spec.instant_states]


def _variables(spec: Spec, controls: list[FleetControl], taxes: dict[str, _Tax], best: Optimum) -> dict[str, Any]:
    stocks, efforts = _real_stocks(spec), [control.effort for control in controls]
    variables = {}
    for tax, row in _tax_rows(taxes, best).items():
        unnamed = described(f"optimal tax for {efforts[taxes[tax].control]}")
        variables[tax] = row, describe(spec, tax, "optimal {}") if tax in spec.parameters else unnamed
    for name, row in [*zip(stocks, best.stocks), *zip(efforts, best.efforts)]:
        variables[name] = row, describe(spec, name, "optimal {}")
    for name, row in zip(stocks, best.shadow_prices):
        variables[f"{name}_shadow_price"] = row, described(f"shadow price of {name}")
    for name, row in zip(efforts, best.policies):
        variables[f"{name}_policy"] = row, category("", f"policy for {name}", Policy).attrs
    return {**variables, "optimal_rent": (best.gain, described("rent before tax at the optimum"))}


def _as_dict(spec: Spec, controls: list[FleetControl], taxes: dict[str, _Tax], best: Optimum) -> dict[str, Any]:
    stocks, efforts = _real_stocks(spec), [control.effort for control in controls]
    state = dict(zip(stocks, best.stocks[:, 0])) | dict(zip(efforts, best.efforts[:, 0]))
    return {
        "state": {name: plain(state[name]) for name in [*spec.dynamic, *efforts] if name in state},
        "tax": {name: plain(row[0]) for name, row in _tax_rows(taxes, best).items()},
        "policy": {name: Policy(best.policies[tax.control, 0]).name.lower() for name, tax in taxes.items()},
        "shadow_price": dict(zip(stocks, map(plain, best.shadow_prices[:, 0]))),
        "rent": plain(best.gain[0]),
        "extinct": [name for name, gone in zip(stocks, best.extinct[:, 0]) if gone],
    }


def steady_optimum(
    declared: Spec, grid: Grid, rates: Array, ranges: Mapping[str, tuple[float, float]]
) -> dict[str, Array]:
    """Returns the variables of `optimize` by point, or none if it cannot take the model.

    `rates` are those of the discount, and the `ranges` of any taxes are their bounds.
    """
    try:
        declared = _with_discount(declared, {}, 0.0)[0]
        check_fleets(declared, grid)
        spec, step = as_rates(declared, grid.columns())
        check_fishery(spec, grid)
        taxes = {fleet.tax for fleet in spec.fleets.values()}
        controls, named = _controls(spec, {name: ends for name, ends in ranges.items() if name in taxes})
        parts = []
        for (given, count), some in zip(blocks(grid, _TOGETHER), parts_of(rates, _TOGETHER)):
            parts.append(_solve(spec, discount_in_steps(some, step), controls, given, count)[0])
    except InputError:
        return {}
    return {name: values for name, (values, _) in _variables(spec, controls, named, joined(parts)).items()}


@documents_options
def optimize(
    model: ModelLike,
    values: Mapping[str, Any] | None = None,
    *,
    discount: Any = None,
    tax_bounds: Any = None,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    dpi: float | None = None,
    size: str | tuple[float, float] | None = None,
    title: str | None = None,
    clim: str | tuple[float, float] | None = None,
    log: bool = False,
    cmap: Any = None,
    levels: Any = None,
    overwrite: bool = False,
) -> dict[str, Any] | xr.Dataset:
    """The optimal steady state and taxes, by Pontryagin's principle.

    Parameters
    ----------
    out : path, optional
        A NetCDF or CSV file.

    Returns
    -------
    dict or xarray.Dataset
        At one point a dict with `state`, `tax`, `policy`, `shadow_price`, `rent` and the stocks that go `extinct`.
        With ranges, of `discount` too, a Dataset.

    Examples
    --------
    >>> round(ff.optimize("three-species", discount=1)["tax"]["tau1"], 1)
    387.8
    """
    options = Options.given(locals())
    declared = spec_of(model)
    declared, values = _with_discount(declared, as_mapping(values), options.discount)
    check_fleets(declared, grid := make_grid(declared, values))
    require_autonomous(declared)
    spec, step = as_rates(declared, grid.columns())
    check_fishery(spec, grid)
    controls, taxes = _controls(spec, options.tax_bounds)
    for name in (*taxes, *(control.effort for control in controls)):
        if name in (*grid.fixed, *grid.swept):
            raise InputError(f"{name} is what optimize chooses, so it cannot be set. To limit a tax, use --tax-bounds.")
    with claimed(out, overwrite, RESULT_SUFFIXES) as path:
        check_picture(options.plot, options)
        if plot is not None and not grid.axes:
            raise InputError("a plot needs an axis: give a range such as --discount 0:0.2:50")
        solved = (
            _solve(spec, discount_in_steps(resolve(spec, given)["discount"], step), controls, given, count)
            for given, count in blocks(grid, _TOGETHER)
        )
        parts, doubts = zip(*solved)
        best = joined(parts)
        warn_once_of_each(doubts)
        if missing := np.isnan(best.gain).sum():
            if not grid.axes:
                raise InputError(_NO_OPTIMUM.format(""))
            warn(_NO_OPTIMUM.format(f" at {missing:,} of {grid.size:,} points"))
        if rivals := best.has_rival.sum():
            warn(
                f"at {rivals:,} of {grid.size:,} points several steady states meet the conditions. "
                "The one with the greatest present value is given, but the best path may depend on the start."
            )
        if grid.axes and (extinctions := best.extinct.any(axis=0).sum()):
            warn(f"at {extinctions:,} of {grid.size:,} points the optimum comes with the extinction of a stock")
        if grid.axes or path:
            bounds = {f"bounds_{c.tax}": list(c.tax_bounds) for c in controls if np.isfinite(c.tax_bounds).any()}
            dataset = labelled(spec, grid, "optimize", _variables(spec, controls, taxes, best), **bounds)
            if path:
                save_result(dataset, path)
            if plot is not None:
                draw_result(dataset, options, plot)
    return dataset if grid.axes else _as_dict(spec, controls, taxes, best)
