"""A model seen as a fishery: its steady states when some efforts are held constant."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastfish_kernels.arrays import Array, Column, stack, take
from fastfish_kernels.steady.proposals import Equilibria

from .._engine.compute import Batch
from .._engine.grid import Grid
from .._engine.plan import attributes, coordinates, require_autonomous
from .._errors import InputError
from .._files.netcdf import with_encoding
from .._model.parameters import resolve
from .._model.spec import Spec
from .._symbolic.system import system_of
from .equilibria import scouting

if TYPE_CHECKING:
    import xarray as xr

MOST_POINTS = 1_000_000


def check_fishery(spec: Spec, grid: Grid) -> None:
    require_autonomous(spec)
    if not spec.fleets:
        raise InputError(f"{spec.name} has no [fleets]. Add one, with its stock, effort, catchability, price and cost.")
    for name, fleet in spec.fleets.items():
        if fleet.stock not in stocks_of(spec) or fleet.effort not in (*spec.dynamic, *spec.parameters):
            raise InputError(f"fleet {name!r}: its stock and its effort must be distinct, and take part in the rates")
    if grid.size > MOST_POINTS:
        raise InputError(f"{grid.size:,} points is too many to optimise; the limit is {MOST_POINTS:,}")


def stocks_of(spec: Spec) -> list[str]:
    return [name for name in spec.dynamic if all(name != fleet.effort for fleet in spec.fleets.values())]


def blocks(grid: Grid, size: int) -> list[tuple[dict[str, Column], int]]:
    """The given parameters and the number of points, for each block of the flattened grid."""
    columns = grid.columns()
    return [
        (
            dict(zip(columns, take(list(columns.values()), slice(start, start + size)))),
            min(size, grid.size - start),
        )
        for start in range(0, grid.size, size)
    ]


def labelled(
    spec: Spec,
    grid: Grid,
    command: str,
    variables: Mapping[str, tuple[Array, dict[str, Any]]],
    **settings: Any,
) -> xr.Dataset:
    import xarray as xr

    dims = [axis.name for axis in grid.axes]
    data = {name: (dims, values.reshape(grid.shape), attrs) for name, (values, attrs) in variables.items()}
    return with_encoding(xr.Dataset(data, coordinates(spec, grid), attributes(spec, grid, command, settings)))


class Fishery:
    def __init__(self, spec: Spec, efforts: Sequence[str], given: Mapping[str, Column], count: int) -> None:
        self.spec = spec.with_constant([name for name in efforts if name in spec.states])
        self.efforts, self.given, self.count = efforts, given, count

    def steady(self, efforts: Array, points: Array) -> tuple[Equilibria, dict[str, Column]]:
        """The equilibria that runs reach under these efforts, and the value of every name there."""
        given = dict(zip([*self.given, *self.efforts], [*take(list(self.given.values()), points), *efforts]))
        batch = Batch(self.spec, scouting(self.spec), given, len(points))
        found = batch.settle(batch.integrate()).found
        return found, {**batch.values, **dict(zip(self.spec.dynamic, found.x))}

    def effort_units(self) -> Array:
        """For each effort, about what would fish its stock out."""
        spec, everywhere = self.spec, np.arange(self.count)
        found, values = self.steady(np.zeros((len(self.efforts), self.count)), everywhere)
        x = np.where(found.x > 0, found.x, stack([values[f"{name}_initial"] for name in spec.dynamic], self.count))
        terms = system_of(spec).balance().terms
        gross = dict(zip(terms.keys, terms.evaluate(0.0, x, [values[name] for name in spec.parameters])))
        fleets = [next(f for f in spec.fleets.values() if f.effort == effort) for effort in self.efforts]
        parameters = resolve(spec, self.given)
        with np.errstate(all="ignore"):
            units = np.array(
                [
                    gross["gross slope", spec.dynamic.index(f.stock)] / (3 * f.catchability.evaluate(parameters))
                    for f in fleets
                ]
            )
        return np.where(np.isfinite(units) & (units > 0), units, 1.0)
