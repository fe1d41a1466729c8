"""Turns categories into numbered regions with names in words."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError
from .._model.spec import Spec
from .._model.words import listing, own_name, regime_words
from .selection import spec_in
from .style import MISSING, NOT_REACHED, REGIONS, UNDECIDED

if TYPE_CHECKING:
    import xarray as xr

_MOST_BASINS = 24

# These words have the same colour in every map.
_SLOTS = {"stable": 0, "marginal": 1, "unstable": 3, "none": -1, "undecided": -1, "missing": -1}


class TooManyBasins(InputError):
    pass


@dataclass
class Regions:
    index: Array  # into the names
    names: list[str]
    colours: list[str]
    unstable: Array | None = None


def is_category(dataset: xr.Dataset, name: str) -> bool:
    """A name that the result lacks is "basin", which is worked out from the equilibria."""
    return name not in dataset or "flag_meanings" in dataset[name].attrs or dataset[name].dtype.kind == "i"


def is_word(category: xr.DataArray, word: str) -> Array:
    return category.values == category.attrs["flag_meanings"].split().index(word)


def _coloured(index: Array, names: list[str], slots: list[int]) -> Regions:
    """A slot of -1 is for what is missing."""
    return Regions(index, names, [MISSING if slot < 0 else REGIONS[slot % len(REGIONS)] for slot in slots])


def _regime_codes(data: xr.Dataset) -> tuple[list[int], Array]:
    """The distinct regimes, with all their bits in one integer, the commonest first; and each point's."""
    parts = [name for k in range(1, 9) if (name := f"regime_{k}" if k > 1 else "regime") in data]
    words = np.array([np.nan_to_num(data[name].values, nan=-1).astype(np.int64).ravel() for name in parts])
    keys = words[0] if len(words) == 1 else words.T
    distinct, index, counts = np.unique(keys, return_inverse=True, return_counts=True, axis=0)
    codes = [
        -1 if row[0] < 0 else sum(int(w) << 31 * k for k, w in enumerate(row))
        for row in distinct.reshape(len(counts), -1)
    ]
    order = np.argsort(-counts, kind="stable")
    return [codes[k] for k in order], np.argsort(order)[index.ravel()].reshape(data["regime"].shape)


def _regimes(data: xr.Dataset, spec: Spec) -> Regions:
    codes, index = _regime_codes(data)
    if len(codes) > len(REGIONS):
        names = [*(regime_words(spec, code) for code in codes[: len(REGIONS) - 1]), "other regimes"]
        regions = _coloured(np.minimum(index, len(REGIONS) - 1), names, list(range(len(REGIONS))))
    else:
        names = [regime_words(spec, code) for code in codes]
        regions = _coloured(index, names, [-1 if code < 0 else k for k, code in enumerate(codes)])
    if "stability" in data:
        regions.unstable = is_word(data["stability"], "unstable")
    return regions


def _clusters(x: Array) -> tuple[Array, Array]:
    """The distinct columns of x, in order, and which of them each column is; -1 for none."""
    index, centres = np.full(x.shape[1], -1), list[Array]()
    left = np.isfinite(x).all(axis=0)
    floor = 1e-9 * np.abs(x[:, left]).max(axis=1, initial=0, keepdims=True)
    while left.any():
        if len(centres) == _MOST_BASINS:
            raise TooManyBasins(f"these starts lead to over {_MOST_BASINS} equilibria, so plot an _eq variable instead")
        centre = x[:, [left.argmax()]]
        same = left & (np.abs(x - centre) <= 1e-5 * np.abs(centre) + floor).all(axis=0)
        index[same], left = len(centres), left & ~same
        centres.append(centre[:, 0])
    table = np.reshape(centres, (-1, len(x)))
    order = np.lexsort(table.T[::-1].astype(np.float32))
    return table[order], np.append(np.argsort(order), -1)[index]


def _basin_names(spec: Spec, centres: Array, with_values: bool) -> list[str]:
    if with_values:
        return [listing([f"{name} = {value:.4g}" for name, value in zip(spec.dynamic, row)]) for row in centres]
    signed = np.array([spec.is_signed(name) for name in spec.dynamic])
    codes = [sum(1 << k for k in np.flatnonzero((row != 0) | signed).tolist()) for row in centres]
    names = []
    for k, code in enumerate(codes):
        peers = [j for j, other in enumerate(codes) if other == code]
        leader = spec.dynamic[int((np.ptp(centres[peers], axis=0) > 1e-5 * np.abs(centres[k])).argmax())]
        rank = "lowest" if k == peers[0] else "highest" if k == peers[-1] else "middle"
        names.append(regime_words(spec, code) + (f", {rank} {leader} of {len(peers)} states" if len(peers) > 1 else ""))
    return names


def _basins(data: xr.Dataset, spec: Spec) -> Regions:
    """Equilibria are told apart among the starts that share their other parameters."""
    if not has_equilibria(data, spec):
        raise InputError("a basin map needs every state's _eq variable, which the result did not keep")
    arrays = [data[f"{name}_eq"] for name in spec.dynamic]
    dims = list(arrays[0].dims)
    others = [dim for dim in dims if not str(dim).endswith("_initial")]
    order = [*others, *(dim for dim in dims if dim not in others)]
    x = np.array([array.transpose(*order).values for array in arrays])
    groups = x.reshape(len(x), int(np.prod(x.shape[1 : 1 + len(others)])), -1)
    numbers: dict[str, int] = {}
    index = np.empty(groups.shape[1:], int)
    for k in range(len(index)):
        centres, which = _clusters(groups[:, k])
        names = [*_basin_names(spec, centres, not others), *["no equilibrium"] * bool((which < 0).any())]
        index[k] = np.array([numbers.setdefault(name, len(numbers)) for name in names])[which]
    index = index.reshape(x.shape[1:]).transpose([order.index(dim) for dim in dims])
    return _coloured(index, list(numbers), [-1 if name == "no equilibrium" else k for name, k in numbers.items()])


def has_equilibria(dataset: xr.Dataset, spec: Spec) -> bool:
    return bool(spec.dynamic) and all(f"{name}_eq" in dataset for name in spec.dynamic)


def _with_doubts(regions: Regions, data: xr.Dataset, spec: Spec) -> Regions:
    """Gives regions of their own to the points at which a stable equilibrium is not reached, or may not be."""
    if (name := own_name(spec, "settles")) not in data or "stability" not in data:
        return regions
    index, names, colours = regions.index.copy(), list(regions.names), list(regions.colours)
    unreached = is_word(data[name], "no") & is_word(data["stability"], "stable")
    shades = itertools.cycle(NOT_REACHED)
    for k in np.unique(index[unreached]):
        index[unreached & (regions.index == k)] = len(names)
        names.append("stable but not reached" if names[k] == "stable" else f"{names[k]}, stable but not reached")
        colours.append(next(shades))
    guessed = is_word(data[name], "undecided") & (np.array(colours)[index] != MISSING)
    index[guessed], names, colours = len(names), [*names, "undecided"], [*colours, UNDECIDED]
    used, renumbered = np.unique(index, return_inverse=True)
    return Regions(
        renumbered.reshape(index.shape), [names[k] for k in used], [colours[k] for k in used], regions.unstable
    )


def regions_of(data: xr.Dataset, name: str) -> Regions:
    spec = spec_in(data)
    if spec and name not in data:
        return _with_doubts(_basins(data, spec), data, spec)
    if spec and name == "regime" and "flag_values" not in data[name].attrs:
        return _with_doubts(_regimes(data, spec), data, spec)
    return _with_doubts(_flags(data[name]), data, spec) if spec and name == "stability" else _flags(data[name])


def _flags(array: xr.DataArray) -> Regions:
    name = array.name
    values, index = np.unique(np.nan_to_num(array.values, nan=-1).astype(int), return_inverse=True)
    if "flag_values" not in array.attrs:
        return _coloured(
            index.reshape(array.shape), [f"{name} = {value}" for value in values], list(range(len(values)))
        )
    words = dict(zip(np.ravel(array.attrs["flag_values"]).tolist(), array.attrs["flag_meanings"].split()))
    names = [words.get(value, "missing").replace("_", " ") for value in values.tolist()]
    slots = [_SLOTS.get(word, value) for word, value in zip(names, values.tolist())]
    return _coloured(index.reshape(array.shape), names, slots)
