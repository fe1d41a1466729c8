"""The variables of a result: their names, types and CF attributes."""

import enum
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastfish_kernels.attractors.classify import Behaviour
from fastfish_kernels.integrate.runs import Status
from fastfish_kernels.steady.settle import Settles
from fastfish_kernels.steady.stability import Stability

from .._model.spec import Spec
from .._model.words import own_name
from .request import Request

REGIME_BITS = 31

# The regime of a run that fails or grows for ever. It has none of the flags, and is no valid value either.
NO_REGIME = np.iinfo(np.int32).min

# From the least to the most stable.
COEXISTENCE = ("none", "unstable", "marginal", "stable")

SEARCH = ("finished", "cut_short")

_PLURAL_TIME = re.compile(r"\s*((?:nano|micro|milli)?second|minute|hour|day|week|month|year)s\s*", re.I)


@dataclass(frozen=True)
class Variable:
    name: str
    attrs: dict[str, Any]
    dtype: str = "f8"
    timed: bool = False


def described(long_name: str, units: str = "") -> dict[str, Any]:
    """Readers take "days" for a duration and "days since" for a date, but "day" stays a number."""
    units = re.split(r"\bsince\b", units)[0].strip()
    # CDO takes any axis whose units start with a unit of time for the time axis.
    units = re.sub(r"^([a-z]+)\^?-1$", r"1/\1", units)
    plural = _PLURAL_TIME.fullmatch(units)
    return {"long_name": long_name, **({"units": plural[1].lower() if plural else units} if units else {})}


def describe(spec: Spec, name: str, form: str = "{}") -> dict[str, Any]:
    quantity = spec.quantity(name)
    return described(form.format(quantity.description or name), quantity.units)


def category(name: str, long_name: str, meanings: Iterable[str] | type[enum.IntEnum]) -> Variable:
    words = [word if isinstance(word, str) else word.name.lower() for word in meanings]
    flags = {"flag_values": np.arange(len(words), dtype=np.int8), "flag_meanings": " ".join(words)}
    return Variable(name, {"long_name": long_name, **flags}, "i1")


def regime_groups(spec: Spec) -> dict[str, list[str]]:
    """The states behind each regime variable. A model with more than 31 needs regime_2, and so on."""
    starts = range(0, max(len(spec.dynamic), 1), REGIME_BITS)
    return {f"regime_{k + 1}" if k else "regime": spec.dynamic[i : i + REGIME_BITS] for k, i in enumerate(starts)}


def observed(spec: Spec) -> list[str]:
    """The outputs that stay bounded on an attractor: those that read no accumulator."""
    return [name for name, q in spec.outputs.items() if spec.reads(q.formula) <= {*spec.dynamic, "t"}]


def _equilibrium(spec: Spec, rate_units: str) -> list[Variable]:
    variables = [
        *(Variable(f"{name}_eq", describe(spec, name, "{} at equilibrium")) for name in [*spec.dynamic, *spec.outputs]),
        Variable("leading_eigenvalue", described("real part of the rightmost eigenvalue", rate_units)),
        Variable("leading_frequency", described("angular frequency of the rightmost eigenvalue", rate_units)),
        category("stability", "stability of the equilibrium", Stability),
        category(own_name(spec, "settles"), "whether the run converges to the equilibrium", Settles),
    ]
    for name, states in regime_groups(spec).items():
        flags = {"flag_masks": 1 << np.arange(len(states), dtype=np.int32), "flag_meanings": " ".join(states)}
        attrs = {"long_name": "states that persist in the long run", "valid_min": np.int32(0)}
        variables.append(Variable(name, {**attrs, **flags} if states else attrs, "i4"))
    return variables


def _derivatives(spec: Spec, of: Sequence[Variable], wrt: Sequence[str]) -> list[Variable]:
    variables = []
    for parameter in wrt:
        per = spec.parameters[parameter].units
        for variable in of:
            units = variable.attrs.get("units")
            units = "" if not (units and per) else units if per == "1" else f"({units})/({per})"
            attrs = described(f"derivative of {variable.attrs['long_name']} with respect to {parameter}", units)
            attrs.update(derivative_of=variable.name, with_respect_to=parameter)
            variables.append(Variable(f"d_{variable.name}_d_{parameter}", attrs, timed=variable.timed))
    return variables


def result_variables(spec: Spec, request: Request) -> list[Variable]:
    time_units = described("", spec.time_unit).get("units", "")
    rate_units = time_units and (f"1/{time_units}" if time_units.isalpha() else f"1/({time_units})")
    values = [
        Variable(name, describe(spec, name), timed=request.times is not None) for name in [*spec.states, *spec.outputs]
    ]
    variables = [
        *values,
        category("status", "how the run ended", Status),
        Variable("t_stop", described("time at which the run ended", time_units)),
    ]
    if request.equilibrium:
        variables += (steady := _equilibrium(spec, rate_units))
        values += steady[: len(spec.dynamic) + len(spec.outputs)]
    if request.all_equilibria:
        variables += [
            Variable("n_equilibria", described("number of feasible equilibria", "1"), "i4"),
            Variable("n_stable", described("number of stable equilibria", "1"), "i4"),
            category("coexistence", "most stable equilibrium with all states positive", COEXISTENCE),
            category(own_name(spec, "search"), "whether the search for equilibria kept within its budget", SEARCH),
        ]
    if request.attractor:
        variables += [
            category("behaviour", "long-term behaviour", Behaviour),
            Variable("period", described("period of the cycle", time_units)),
            Variable("lyapunov", described("largest Lyapunov exponent", rate_units)),
            *(
                Variable(f"{name}_{suffix}", describe(spec, name, word + " of {} late in the run"))
                for name in [*spec.dynamic, *observed(spec)]
                for suffix, word in (("min", "minimum"), ("max", "maximum"), ("mean", "mean"))
            ),
        ]
    return variables + _derivatives(spec, values, request.sensitivity)
