"""The steady state with the greatest present value of rent, and the taxes that lead the fleets to it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._engine.grid import as_mapping, make_grid
from .._engine.values import read_interval
from .._engine.variables import category, describe, described
from .._errors import InputError, unknown, warn
from .._files.destination import PICTURES, PathLike, check_destination
from .._files.results import RESULT_SUFFIXES, save_result
from .._model.formula import number
from .._model.model import ModelLike, spec_of
from .._model.spec import Quantity, Spec
from .._plots.api import plot as draw
from .equilibria import plain
from .fishery import blocks, check_fishery, labelled, stocks_of
from .pontryagin import Control, Mode, Optimum, optimum

if TYPE_CHECKING:
    import xarray as xr

_MOST_COMBINATIONS = 1024
_NO_OPTIMUM = (
    "no steady state meets Pontryagin's conditions{}. "
    "At this discount rate or within these taxes, a stock may be fished out."
)


def _with_discount(spec: Spec, values: Mapping[str, Any], discount: Any) -> tuple[Spec, dict[str, Any]]:
    if discount is not None and "discount" in values:
        raise InputError("the discount rate is given twice")
    if discount is None and "discount" not in (*values, *spec.parameters):
        raise InputError("optimize needs a discount rate, as in --discount 0.05")
    if "discount" in (*spec.definitions, *spec.states, *spec.outputs):
        raise InputError("optimize keeps the name 'discount' for the discount rate; rename it in the model")
    own = spec.parameters.get("discount", Quantity(number(0.0), "0", description="discount rate"))
    parameters = {**spec.parameters, "discount": dataclasses.replace(own, low=max(own.low, 0.0))}
    return dataclasses.replace(spec, parameters=parameters), {
        **({} if discount is None else {"discount": discount}),
        **values,
    }


def _controls(spec: Spec, tax_bounds: Any) -> dict[str, Control]:
    """By the name of the tax."""
    taxes = {name: fleet.tax or f"{fleet.effort}_tax" for name, fleet in spec.fleets.items()}
    bounds = tax_bounds if isinstance(tax_bounds, Mapping | None) else dict.fromkeys(taxes.values(), tax_bounds)
    for name in bounds or {}:
        if name not in taxes.values():
            raise unknown("tax", name, taxes.values())
    controls: dict[str, Control] = {}
    for name, fleet in spec.fleets.items():
        if not (fleet.price and fleet.cost):
            raise InputError(f"fleet {name!r} needs a price and a cost to be optimised")
        tax, low, high = taxes[name], -math.inf, math.inf
        steered = fleet.tax is not None and fleet.effort in spec.states
        if steered:
            low, high = spec.parameters[tax].low, spec.parameters[tax].high
        if bounds and tax in bounds:
            if not steered:
                raise InputError(f"{tax} cannot be bounded: fleet {name!r} needs a tax, and an effort that is a state")
            low, high = read_interval(tax, bounds[tax])
        controls.setdefault(tax, Control(fleet.effort, fleet.tax, low, high))
    if len({(fleet.effort, taxes[name]) for name, fleet in spec.fleets.items()}) != len(
        {c.effort for c in controls.values()}
    ):
        raise InputError("each effort needs one tax of its own, or the taxes cannot steer the fleets to the optimum")
    if math.prod(len(control.modes) for control in controls.values()) > _MOST_COMBINATIONS:
        raise InputError(f"these fleets and bounds give more than {_MOST_COMBINATIONS} cases, too many to try")
    return controls


def _variables(spec: Spec, controls: dict[str, Control], best: Optimum) -> dict[str, Any]:
    stocks, efforts = stocks_of(spec), [control.effort for control in controls.values()]
    variables = {
        tax: (
            row,
            describe(spec, tax, "optimal {}") if control.tax else described(f"optimal tax for {control.effort}"),
        )
        for (tax, control), row in zip(controls.items(), best.taxes)
    }
    for name, row in zip([*stocks, *efforts], [*best.stocks, *best.efforts]):
        variables[name] = row, describe(spec, name, "optimal {}")
    for name, row in zip(stocks, best.shadow_prices):
        variables[f"{name}_shadow_price"] = row, described(f"shadow price of {name}")
    for name, row in zip(efforts, best.modes):
        variables[f"{name}_policy"] = row, category("", f"policy for {name}", Mode).attrs
    return {**variables, "optimal_rent": (best.rent, described("rent before tax at the optimum"))}


def _as_dict(spec: Spec, controls: dict[str, Control], best: Optimum) -> dict[str, Any]:
    stocks, efforts = stocks_of(spec), [control.effort for control in controls.values()]
    state = dict(zip([*stocks, *efforts], map(plain, [*best.stocks[:, 0], *best.efforts[:, 0]])))
    return {
        "state": {name: state[name] for name in [*spec.dynamic, *efforts]},
        "tax": dict(zip(controls, map(plain, best.taxes[:, 0]))),
        "policy": {tax: Mode(mode).name.lower() for tax, mode in zip(controls, best.modes[:, 0])},
        "shadow_price": dict(zip(stocks, map(plain, best.shadow_prices[:, 0]))),
        "rent": plain(best.rent[0]),
    }


def optimize(
    model: ModelLike,
    values: Mapping[str, Any] | None = None,
    *,
    discount: Any = None,
    tax_bounds: Any = None,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    overwrite: bool = False,
) -> dict[str, Any] | xr.Dataset:
    """The optimal steady state and taxes, by Pontryagin's principle.

    `tax_bounds` is (low, high) for all taxes, or a mapping of tax names to such pairs. At one point, the result is
    a dict with `state`, `tax`, `policy`, `shadow_price` and `rent`. With ranges, of `discount` too, it is a Dataset.
    """
    spec, values = _with_discount(spec_of(model), as_mapping(values), discount)
    grid = make_grid(spec, values)
    check_fishery(spec, grid)
    controls = _controls(spec, tax_bounds)
    for name in (*controls, *(control.effort for control in controls.values())):
        if name in values:
            raise InputError(f"{name} is what optimize chooses, so it cannot be set. To limit a tax, use --tax-bounds.")
    path = None if out is None else check_destination(out, overwrite, RESULT_SUFFIXES)
    if plot is not None:
        check_destination(plot, overwrite, PICTURES)
        if not grid.axes:
            raise InputError("a plot needs an axis: give a range such as --discount 0:0.2:50")
    parts = [vars(optimum(spec, list(controls.values()), given, count)) for given, count in blocks(grid, 2048)]
    best = Optimum(**{field: np.concatenate([part[field] for part in parts], axis=-1) for field in parts[0]})
    if missing := np.isnan(best.rent).sum():
        if not grid.axes:
            raise InputError(_NO_OPTIMUM.format(""))
        warn(_NO_OPTIMUM.format(f" at {missing:,} of {grid.size:,} points"))
    if rivals := best.has_rival.sum():
        warn(
            f"at {rivals:,} of {grid.size:,} points several steady states meet the conditions. "
            "The one with the greatest rent is given, but the best path may depend on the start."
        )
    if grid.axes or path:
        bounds = {f"bounds_{tax}": [c.low, c.high] for tax, c in controls.items() if len(c.modes) > 2}
        dataset = labelled(spec, grid, "optimize", _variables(spec, controls, best), **bounds)
        if path:
            save_result(dataset, path)
        if plot is not None:
            draw(dataset, out=plot, overwrite=overwrite)
    return dataset if grid.axes else _as_dict(spec, controls, best)
