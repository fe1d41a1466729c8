"""Turns categories into numbered regions with names in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastfish_kernels import Array

from .._errors import InputError
from .._model.spec import Spec
from .._model.words import listing, regime_words, unclashing_name
from .._model.written_out import written_out
from .._results.elements import elements_of
from .._results.named import index_dims, spec_in
from .._xarray import xr
from . import colours

_MOST_BASINS, _MOST_REGIMES = 24, 20

# A model with indices has a map of basins only up to this many states.
_MOST_STATES_OF_BASINS = 40

_SHADES = (0, 0.6, -0.45, 0.3, -0.22, 0.8, -0.65)
_RESTLESS_SHADE = 0.55

NOT_REACHED = "stable but not reached"


class TooManyBasins(InputError):
    pass


@dataclass
class Regions:
    index: Array  # into the names
    names: list[str]
    colours: list[str]
    unstable: Array | None = None
    regime: Array | None = None  # the same on both sides of a boundary at which the equilibrium carries on

    def with_region(self, mask: Array, name: str, colour: str) -> Regions:
        if not mask.any():
            return self
        if name in self.names:
            return replace(self, index=np.where(mask, self.names.index(name), self.index))
        index = np.where(mask, len(self.names), self.index)
        return replace(self, index=index, names=[*self.names, name], colours=[*self.colours, colour])

    def without_empty(self) -> Regions:
        is_used = np.bincount(self.index.ravel(), minlength=len(self.names)) > 0
        both = (self.names, self.colours)
        names, used_colours = ([item for item, used in zip(items, is_used) if used] for items in both)
        return replace(self, index=(is_used.cumsum() - 1)[self.index], names=names, colours=used_colours)


def is_category(dataset: xr.Dataset, name: str) -> bool:
    """Returns whether a variable is drawn as regions. A name that the result lacks is "basin", which is worked out."""
    return name not in dataset or "flag_meanings" in dataset[name].attrs or dataset[name].dtype.kind == "i"


def is_word(category: xr.DataArray, word: str) -> Array:
    return category.values == category.attrs["flag_meanings"].split().index(word)


def _regime_codes(data: xr.Dataset) -> tuple[list[int], Array]:
    """Returns the distinct regimes as integers, the commonest first; and for each point, the position of its own."""
    parts = [name for k in range(1, 9) if (name := f"regime_{k}" if k > 1 else "regime") in data]
    words = np.array([np.nan_to_num(data[name].values, nan=-1).astype(np.int64).ravel() for name in parts])
    keys = words[0] if len(words) == 1 else words.T
    distinct, index, counts = np.unique(keys, return_inverse=True, return_counts=True, axis=0)
    by_regime = distinct.reshape(len(counts), -1)
    codes = [-1 if row[0] < 0 else sum(int(w) << 31 * k for k, w in enumerate(row)) for row in by_regime]
    order = np.argsort(-counts, kind="stable")
    return [codes[k] for k in order], np.argsort(order)[index.ravel()].reshape(data["regime"].shape)


def _regimes(data: xr.Dataset, spec: Spec) -> Regions:
    """Returns the regimes' regions, in the order of how much is lost. If they are too many, the rarest are one."""
    codes, index = _regime_codes(data)
    named = codes if len(codes) <= _MOST_REGIMES else codes[: _MOST_REGIMES - 1]
    listed = sorted(named, key=lambda c: (c < 0, -c.bit_count(), c))
    places = np.array([listed.index(code) if code in listed else len(listed) for code in codes])
    names = [*(regime_words(spec, code) for code in listed), "other regimes"]
    regime_colours = [colours.NOTHING if code < 0 else colours.of_regime(code, len(spec.dynamic)) for code in listed]
    unstable = is_word(data["stability"], "unstable") if "stability" in data else None
    return Regions(places[index], names, [*regime_colours, "#FFFFFF"], unstable, index)


def _clusters(x: Array) -> tuple[Array, Array]:
    """Returns the distinct columns of x, in order; and which of them each column is, or -1 for none."""
    index = np.full(x.shape[1], -1)
    centres = list[Array]()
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


def basin_legend(spec: Spec, centres: Array, with_values: bool) -> list[tuple[str, str]]:
    """Returns a name and a colour for each equilibrium. Within a regime, all but the highest get another shade."""
    signed = np.array([spec.is_signed(name) for name in spec.dynamic])
    codes = [sum(1 << k for k in np.flatnonzero((row != 0) | signed).tolist()) for row in centres]
    legend = []
    for k, code in enumerate(codes):
        peers = [j for j, other in enumerate(codes) if other == code]
        leader = spec.dynamic[int((np.ptp(centres[peers], axis=0) > 1e-5 * np.abs(centres[k])).argmax())]
        rank = "lowest" if k == peers[0] else "highest" if k == peers[-1] else "middle"
        name = regime_words(spec, code) + (f", {rank} {leader} of {len(peers)} states" if len(peers) > 1 else "")
        if with_values:
            name = listing([f"{state} = {value:.4g}" for state, value in zip(spec.dynamic, centres[k])])
        below = len(peers) - 1 - peers.index(k)
        legend.append((name, colours.shaded(colours.of_regime(code, len(signed)), _SHADES[below % len(_SHADES)])))
    return legend


def is_start(spec: Spec, dim: object) -> bool:
    return spec.declaration_of(str(dim)).endswith("_initial")


def _basins(data: xr.Dataset, spec: Spec) -> Regions:
    """Returns the regions of starts that lead to the same equilibrium, for each value of the other parameters."""
    if not has_equilibria(data, spec):
        raise InputError("a basin map needs every state's _eq variable, which the result did not keep")
    if (count := sum(map(spec.names.size, spec.dynamic))) > _MOST_STATES_OF_BASINS and spec.names.indices:
        raise TooManyBasins(f"{count:,} states are too many to name their basins, so plot an output's _eq instead")
    arrays = [element for name in spec.dynamic for element in elements_of(data, f"{name}_eq").values()]
    spec = written_out(spec)
    dims = list(arrays[0].dims)
    others = [dim for dim in dims if not is_start(spec.declared or spec, dim)]
    order = [*others, *(dim for dim in dims if dim not in others)]
    x = np.array([array.transpose(*order).values for array in arrays])
    groups = x.reshape(len(x), int(np.prod(x.shape[1 : 1 + len(others)])), -1)
    numbers: dict[tuple[str, str], int] = {}
    index = np.empty(groups.shape[1:], int)
    for k in range(len(index)):
        centres, which = _clusters(groups[:, k])
        names = list(basin_legend(spec, centres, not others))
        if (which < 0).any():
            names.append(("no equilibrium", colours.NOTHING))
        index[k] = np.array([numbers.setdefault(name, len(numbers)) for name in names])[which]
    index = index.reshape(x.shape[1:]).transpose([order.index(dim) for dim in dims])
    unstable = is_word(data["stability"], "unstable") if "stability" in data else None
    return Regions(index, [name for name, _ in numbers], [colour for _, colour in numbers], unstable, index)


def has_equilibria(dataset: xr.Dataset, spec: Spec) -> bool:
    return bool(spec.dynamic) and all(f"{name}_eq" in dataset for name in spec.dynamic)


def _has_regime(data: xr.Dataset) -> Array:
    """Returns where a run is known to go on within bounds. Elsewhere it may have failed, or grow for ever."""
    return data["regime"].values >= 0 if "regime" in data else np.zeros(data["stability"].shape, bool)


def _restless(data: xr.Dataset, spec: Spec) -> tuple[Array, str]:
    """Returns where a run is not at rest though no equilibrium is unstable, and words for that."""
    has_none = is_word(data["stability"], "none") & _has_regime(data)
    if (name := unclashing_name(spec, "settles")) not in data:
        return has_none, "no equilibrium"
    return (has_none | is_word(data["stability"], "marginal")) & is_word(data[name], "no"), "cycles"


def not_reached(data: xr.Dataset, spec: Spec) -> tuple[Array, Array, Array] | None:
    """Returns where a run stays away from a stable equilibrium, from an unstable one, and where that is undecided."""
    if "stability" not in data:
        return None
    stable, unstable, none = (is_word(data["stability"], word) for word in ("stable", "unstable", "none"))
    if (name := unclashing_name(spec, "settles")) not in data:
        return np.zeros_like(stable), unstable, np.zeros_like(stable)
    away = is_word(data[name], "no")
    return away & stable, away & unstable, is_word(data[name], "undecided") & (~none | _has_regime(data))


def _with_doubts(regions: Regions, data: xr.Dataset, spec: Spec) -> Regions:
    """Gives regions of their own to the points at which the run does not reach its equilibrium, or may not."""
    if not (masks := not_reached(data, spec)):
        return regions
    (unreached, cycling, undecided), plain = masks, regions
    restless, motion = _restless(data, spec)
    for k, (name, colour) in enumerate(zip(plain.names, plain.colours)):
        is_here = plain.index == k
        if colour == colours.COEXISTENCE:
            regions = regions.with_region(is_here & cycling, f"{name}, cycles", colours.CYCLES)
        # Hatching marks the cycles of other regimes, but only those about an unstable equilibrium.
        shade = colours.CYCLES if colour == colours.COEXISTENCE else colours.shaded(colour, _RESTLESS_SHADE)
        regions = regions.with_region(is_here & restless, f"{name}, {motion}", shade)
        words = NOT_REACHED if name == "stable" else f"{name}, {NOT_REACHED}"
        regions = regions.with_region(is_here & unreached, words, colours.NOT_REACHED)
    return regions.with_region(undecided, "undecided", colours.UNDECIDED)


def failures(data: xr.Dataset, dims: Sequence[object]) -> list[tuple[Array, str, str]]:
    """Returns a mask along these dimensions, a name and a colour: for depleted runs, and then for other failures."""
    if "status" not in data or "flag_meanings" not in data["status"].attrs or not {*data["status"].dims} <= {*dims}:
        return []
    status = data["status"].variable.set_dims({dim: data.sizes[dim] for dim in dims}).transpose(*dims)  # type: ignore[index]
    words = status.attrs["flag_meanings"].split()
    depleted = status.values == words.index("depleted")
    failed = (status.values != 0) & ~depleted
    kinds = ", ".join(words[code] for code in np.unique(status.values[failed])).replace("_", " ")
    return [(depleted, "depleted", colours.DEPLETED), (failed, f"failed: {kinds}", colours.FAILED)]


def _flags(array: xr.DataArray) -> Regions:
    values, index = np.unique(np.nan_to_num(array.values, nan=-1).astype(int), return_inverse=True)
    index = index.reshape(array.shape)
    values = values.tolist()
    if "flag_values" not in array.attrs:
        return Regions(index, [f"{array.name} = {value}" for value in values], list(map(colours.of_count, values)))
    words = dict(zip(np.ravel(array.attrs["flag_values"]).tolist(), array.attrs["flag_meanings"].split()))
    names = [words.get(value, "missing").replace("_", " ") for value in values]
    fixed_colours = {"stable": colours.COEXISTENCE} if array.name == "coexistence" else {}
    shades = [fixed_colours.get(word) or colours.of_word(word, value) for word, value in zip(names, values)]
    return Regions(index, names, shades)


def regions_of(data: xr.Dataset, name: str) -> Regions:
    spec = spec_in(data)
    if spec and name not in data:
        regions = _with_doubts(_basins(data, spec), data, spec)
    elif spec and name == "regime" and "flag_values" not in data[name].attrs:
        regions = _with_doubts(_regimes(data, spec), data, spec)
    elif spec and name == "stability":
        regions = replace(_flags(data[name]), regime=data["regime"].values if "regime" in data else None)
        regions = _with_doubts(regions, data, spec)
    else:
        regions = _flags(data[name])
    # What is known of all equilibria does not depend on the run.
    if spec and name not in ("status", "n_stable", "n_equilibria", "coexistence"):
        dims = data[name if name in data else f"{spec.dynamic[0]}_eq"].dims
        for failure in failures(data, [dim for dim in dims if dim not in index_dims(data)]):
            regions = regions.with_region(*failure)
    return regions.without_empty()
