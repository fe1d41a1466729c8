"""What a phase plane is asked to show, and where the other states are held."""

import dataclasses
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastfish_kernels import Array

from ..._engine.batches import SCOUTING, batch_with
from ..._engine.grid import as_mapping
from ..._errors import InputError, unknown
from ..._model.parameters import check_bounds
from ..._model.spec import Spec
from ..._model.words import listing
from ..._options.values import read_interval, read_values
from ..values import fixed_values

_MOST_RUNS = 200


@dataclasses.dataclass
class Asked:
    """The values of a call, by what they are for."""

    views: dict[str, tuple[float, float]]
    starts: dict[str, Array]
    held: dict[str, float]
    fixed: dict[str, float]
    time: float


def _single(name: str, given: Any) -> float:
    if isinstance(value := read_values(name, given), np.ndarray):
        raise InputError(f"{name} must be a single value. Only the two states of the plane take a range.")
    return value


def read_asked(spec: Spec, names: tuple[str, str], values: Mapping[str, Any] | None) -> Asked:
    for name in (name for name in names if name not in spec.states):
        raise unknown("state", name, spec.states)
    if names[0] == names[1]:
        raise InputError("a phase plane needs two different states. For one, see bifurcations or simulate.")
    rest = {unicodedata.normalize("NFC", str(key)): value for key, value in as_mapping(values).items()}
    views = {name: read_interval(name, rest.pop(name)) for name in names if name in rest}
    starts = {name: np.atleast_1d(read_values(key, rest[key])) for name in names if (key := f"{name}_initial") in rest}
    held = {name: _single(name, rest.pop(name)) for name in spec.states if name in rest}
    places: list[tuple[str, Any]] = [*views.items(), *starts.items(), *held.items()]
    for name, asked_values in places:
        if not spec.is_signed(name) and np.min(asked_values) < 0:
            raise InputError(
                f"{name} cannot be negative, as {np.min(asked_values):g} is. A state that can needs signed = true."
            )
    if np.prod(list(map(len, starts.values()))) > _MOST_RUNS:
        raise InputError(f"those starts give too many runs; the limit is {_MOST_RUNS}")
    for name, asked_values in starts.items():
        check_bounds(spec, f"{name}_initial", asked_values)
        rest[f"{name}_initial"] = asked_values[0]
    time = _single("t", rest.pop("t", spec.t_start))
    fixed = fixed_values(spec, rest, "Only the two states of the plane take a range.")
    held = {
        name: fixed[key] for name in spec.states if name not in names and (key := f"{name}_initial") in fixed
    } | held
    return Asked(views, starts, held, fixed, time)


def held_states(
    spec: Spec, names: tuple[str, str], asked: Asked, values: Mapping[str, float]
) -> tuple[dict[str, float], str]:
    """Returns the value at which each other state is held, and that in words.

    It is the one given, or else that at the run's equilibrium, or else its start.
    """
    others = [name for name in spec.states if name not in names]
    steady = dict[str, float]()
    if any(name in spec.dynamic and name not in asked.held for name in others):
        given = {**values, **{f"{name}_initial": value for name, value in asked.held.items()}}
        found = batch_with(spec, SCOUTING, given, 1).steady_values()[0]
        steady = {name: float(column[0]) for name, column in found.items() if name in others and np.isfinite(column[0])}
    held = {name: asked.held.get(name, steady.get(name, values[f"{name}_initial"])) for name in others}
    groups: dict[str, list[str]] = {}
    for name in (name for name in others if name in spec.dynamic or name in asked.held):
        where = "" if name in asked.held else " at equilibrium" if name in steady else " at the start"
        groups.setdefault(f"held{where}", []).append(f"{name} = {held[name]:.4g}")
    return held, "; ".join(
        f"{where}: {', '.join(members) if len(members) < 9 else listing(members)}" for where, members in groups.items()
    )
