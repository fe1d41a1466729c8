"""A model seen as a fishery: its steady states, catches and profits when some efforts are held constant."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfish_kernels import Array, Column, parts_of, stack, take_named, typical_sizes
from fastfish_kernels.longrun import Equilibria

from ..._engine.analyses.all_equilibria import require_autonomous
from ..._engine.batches import SCOUTING, batch_with
from ..._engine.grid import Grid
from ..._engine.metadata import attributes, coordinates
from ..._errors import InputError, warn
from ..._files.netcdf import with_encoding
from ..._model.parameters import dependents, resolve, starts
from ..._model.spec import Spec
from ..._symbolic.system import system_of
from ..._xarray import xr

MOST_POINTS = 1_000_000


def check_fleets(spec: Spec, grid: Grid) -> None:
    if not spec.fleets:
        raise InputError(f"{spec.name} has no [fleets]. Add one, with its stock and effort, and its price and cost.")
    for name, fleet in spec.fleets.items():
        shares = [f for f in spec.fleets.values() if (f.stock, f.effort) == (fleet.stock, fleet.effort)]
        if len(shares) > 1 and not (fleet.catch or fleet.catchability):
            raise InputError(f"fleet {name!r} shares its stock and its effort, so it needs a catch or a catchability")
    if grid.size > MOST_POINTS:
        raise InputError(f"{grid.size:,} points is too many to optimise; the limit is {MOST_POINTS:,}")


def fishes_single_states(spec: Spec) -> bool:
    """Returns whether each fleet's stock and effort are one number each, and the stock is a state."""
    names = {name for fleet in spec.fleets.values() for name in (fleet.stock, fleet.effort)}
    return names.isdisjoint(spec.names.variables) and set(map(spec.declaration_of, names)).isdisjoint(spec.outputs)


def check_fishery(spec: Spec, grid: Grid) -> None:
    require_autonomous(spec)
    check_fleets(spec, grid)
    for name, fleet in spec.fleets.items():
        if fleet.stock not in stocks_of(spec) or fleet.effort not in (*spec.dynamic, *spec.parameters):
            raise InputError(f"fleet {name!r}: its stock and its effort must be distinct, and take part in the rates")
        if restless := set().union(*map(spec.reads, fleet.formulas)).difference(spec.dynamic):
            raise InputError(f"fleet {name!r} uses {min(restless)!r}, which has no value at a steady state")


def stocks_of(spec: Spec) -> list[str]:
    return [name for name in spec.dynamic if all(name != fleet.effort for fleet in spec.fleets.values())]


def blocks(grid: Grid, size: int) -> list[tuple[dict[str, Column], int]]:
    """Returns the given parameters and the number of points, for each block of the flattened grid."""
    columns = grid.columns()
    return [(take_named(columns, part), len(part)) for part in parts_of(np.arange(grid.size), size)]


def labelled(
    spec: Spec, grid: Grid, command: str, variables: Mapping[str, tuple[Array, dict[str, Any]]], **settings: Any
) -> xr.Dataset:

    dims = [axis.name for axis in grid.axes]
    data = {name: (dims, values.reshape(grid.shape), attrs) for name, (values, attrs) in variables.items()}
    return with_encoding(
        xr.Dataset(data, coordinates(spec, grid), attributes(spec.declared or spec, grid, command, settings))
    )


@dataclass
class Takings:
    """What the fleets take, by fleet and point. `removed` and `claimed` are for each unit of effort."""

    catch: Array
    profit: Array
    removed: Array  # from the stock's rate
    claimed: Array  # by the catchability


class Fishery:
    def __init__(self, spec: Spec, efforts: Sequence[str], given: Mapping[str, Column], count: int) -> None:
        self.spec = spec.with_constant([name for name in efforts if name in spec.states])
        self.efforts, self.given, self.count = efforts, given, count
        self.dependents = dependents(self.spec, [*given, *efforts])
        idle = np.zeros((len(efforts), count))
        everywhere = np.arange(count)
        self.unfished = self.steady(idle, everywhere).x
        self.initial = starts(resolve(self.spec, given), self.spec.dynamic, count)
        self.scale = typical_sizes(np.where(np.abs(self.unfished) > 0, self.unfished, self.initial))
        self.units = self._effort_units()

    def _given(self, efforts: Array, points: Array) -> dict[str, Column]:
        return take_named(self.given, points) | dict(zip(self.efforts, efforts))

    def steady(self, efforts: Array, points: Array) -> Equilibria:
        """Returns the equilibria that runs reach, or circle, under these efforts, which are by effort and point."""
        batch = batch_with(self.spec, SCOUTING, self._given(efforts, points), len(points))
        return batch.futures().equilibria

    def takings(self, x: Array, efforts: Array, points: Array, shares: Array | None = None) -> Takings:
        system = system_of(self.spec)
        p = list(resolve(self.spec, self._given(efforts, points)).values())
        if shares is not None and np.isfinite(shares).any():
            system = system.sliding()
            x = np.vstack([x, np.nan_to_num(shares)])
            p = [*p, *np.isfinite(shares).astype(float)]
        rows = system.fleet_values(self.dependents).evaluate(0.0, x, p)
        return Takings(*rows.reshape(len(self.spec.fleets), 4, -1).swapaxes(0, 1))

    def _effort_units(self) -> Array:
        """Returns, by effort and point, about how much would fish its stock out."""
        spec = self.spec
        everywhere = np.arange(self.count)
        idle = np.zeros((len(self.efforts), self.count))
        values = resolve(spec, self._given(idle, everywhere))
        terms = system_of(spec).steady().terms
        fleets = list(spec.fleets.values())
        gross = dict(zip(terms.keys, terms.evaluate(0.0, self.scale, list(values.values()))))
        # Without any effort, a catch that grows with its square has no slope.
        removed = [self.takings(self.scale, idle + trial, everywhere).removed for trial in (0, 1)]
        fleet_of_effort = [[fleet.effort for fleet in fleets].index(effort) for effort in self.efforts]
        with np.errstate(all="ignore"):
            per_head = np.where((removed[0] > 1e-50) & (removed[0] < 1e50), *removed)
            rows = [spec.dynamic.index(fleets[k].stock) for k in fleet_of_effort]
            units = stack(
                [gross["gross slope", i] * self.scale[i] / (3 * per_head[k]) for k, i in zip(fleet_of_effort, rows)],
                self.count,
            )
        return np.where(np.isfinite(units) & (units > 0), units, 1.0)

    def doubts(self, x: Array, efforts: Array) -> set[str]:
        """Returns a warning for each fleet whose catchability*effort*stock is not what the rates remove.

        That is tried at these states, and at the stocks' usual sizes.
        """
        both = np.tile(np.arange(self.count), 2)
        takings = self.takings(np.hstack([x, self.scale]), np.hstack([efforts, self.units / 2]), both)
        found = set()
        for (name, fleet), removed, claimed in zip(self.spec.fleets.items(), takings.removed, takings.claimed):
            default = f"fleet {name!r}: catchability*effort*stock"
            if (claimed > removed + 1e-8 * np.abs(removed)).any():
                found.add(
                    f"{default} is more than the effort removes from {fleet.stock}, so its catch is what is removed"
                )
            if (claimed < removed - 1e-8 * np.abs(removed)).any():
                found.add(
                    f"{default} is less than the effort removes from {fleet.stock}, so the rest counts as discards. "
                    "If it is landed, give the fleet a `catch` formula."
                )
        return found


def warn_once_of_each(doubts: Sequence[set[str]]) -> None:
    for message in sorted(set().union(*doubts)):
        warn(message)
