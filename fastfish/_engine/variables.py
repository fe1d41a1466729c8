"""The variables of a result: their names, types and CF attributes."""

import enum
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._model.elements import Element
from .._model.spec import Spec

_PLURAL_TIME = re.compile(r"\s*((?:nano|micro|milli)?second|minute|hour|day|week|month|year)s\s*", re.I)


@dataclass(frozen=True)
class Variable:
    name: str
    attrs: dict[str, Any]
    dtype: str = "f8"
    timed: bool = False
    differentiable: bool = False
    extra: str = ""  # "quantile" or "replicate", if it has that dimension too
    of: str = ""  # the declaration whose indices it has, after the swept dimensions
    element: Element | None = None  # if it is one element of what an analysis computes

    @property
    def whole(self) -> str:
        return self.element.whole if self.element else self.name

    @property
    def is_category(self) -> bool:
        return self.dtype != "f8"


def described(long_name: str, units: str = "") -> dict[str, Any]:
    """Returns a variable's CF attributes.

    Units of time become singular, since readers take "days" for a duration and "days since" for a date, but leave "day"
    a number.
    """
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


def time_units(spec: Spec) -> str:
    return described("", spec.time_unit).get("units", "")


def rate_units(spec: Spec) -> str:
    return (units := time_units(spec)) and (f"1/{units}" if units.isalpha() else f"1/({units})")
