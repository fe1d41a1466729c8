"""Reads the values that a user gives for a name: a number, a list or a range."""

import math
import re
from fractions import Fraction
from typing import Any

import numpy as np

from fastfish_kernels import Array, Column

from .._errors import InputError, finite, quoted
from .._files.text import NUMBER

MOST_AXIS_VALUES = 20_000_000
# Square brackets, in which a label in quotes may hold any sign.
SUBSCRIPTS = r"""\[(?:'[^']*'|"[^"]*"|[^\[\]])*+\]"""
_FORMS = "Write 0.2, a list such as 0,0.1,0.3, LO:HI:N or LO:HI:N:log."


def read_number(name: str, text: str) -> float:
    plain = text.strip().replace("−", "-")
    if not NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
        raise InputError(f"{name}: {quoted(text)} is not a finite number. {_FORMS}")
    return float(plain)


def evenly_spaced(low: float, high: float, count: int) -> Array:
    """Returns the doubles nearest to the exact decimal values, which are those that a person would type."""
    a, b = Fraction(repr(float(low))), Fraction(repr(float(high)))
    unit = math.lcm(a.denominator, b.denominator)
    gaps = max(count - 1, 1)
    # Whole numbers below 2**53 are exact in doubles, so one division then rounds correctly.
    if max(abs(a), abs(b), Fraction(1)) * unit * gaps < 2**53:
        k = np.arange(count, dtype=float)
        return (int(a * unit) * (gaps - k) + int(b * unit) * k) / (unit * gaps) + 0.0
    if count <= 100_000:
        return np.array([float(a + (b - a) * k / gaps) for k in range(count)])
    return np.linspace(low, high, count)


def _spaced_by_ratio(low: float, high: float, count: int) -> Array:
    """Returns values with equal ratios. Those that are short decimals but for rounding are made exactly so."""
    values = np.geomspace(low, high, count)
    if count <= 100_000:
        short = np.array([float(f"{value:.10g}") for value in values[1:-1]])
        values[1:-1] = np.where(np.abs(short / values[1:-1] - 1) < 1e-13, short, values[1:-1])
    return values


def _read_range(name: str, text: str) -> Array:
    parts = [part.strip() for part in text.split(":")]
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise InputError(f"{name}: {quoted(text)} is not a range. {_FORMS}")
    low, high, count = (read_number(name, part) for part in parts[:3])
    if not count.is_integer() or count < 1:
        raise InputError(f"{name}: N in LO:HI:N is a number of points, not a step, so it cannot be {parts[2]}")
    if count > MOST_AXIS_VALUES:
        raise InputError(
            f"{name}: {count:,.0f} values ({8e-9 * count:,.1f} GB) is too many; the limit is {MOST_AXIS_VALUES:,}"
        )
    if len(parts) == 3:
        return evenly_spaced(low, high, int(count))
    if not (min(low, high) > 0 or max(low, high) < 0):
        raise InputError(f"{name}: a log range cannot include or cross zero, as {quoted(text)} does")
    return _spaced_by_ratio(low, high, int(count))


def number_array(name: str, given: Any) -> Array:
    try:
        values = np.asarray(given)
        if values.dtype.kind not in "fiuO" or np.ma.is_masked(given):
            raise TypeError
        values = values.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a number or a list of numbers, not {quoted(given)}") from None
    if values.ndim > 1 or not values.size:
        raise InputError(f"{name} must be one list with at least one value, not an array of shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{name} has the value {values[~np.isfinite(values)][0]}; all must be finite")
    return values


def read_values(name: str, given: Any) -> Column:
    """Returns a float, or the values of an axis. Those are sorted unless they fall throughout."""
    if isinstance(given, str) and ":" in given:
        given = _read_range(name, given)
    elif isinstance(given, str):
        numbers = [read_number(name, part) for part in given.removesuffix(",").split(",")]
        given = numbers if "," in given else numbers[0]
    values = number_array(name, given)
    if not values.ndim:
        return float(values)
    if not (values[1:] < values[:-1]).all():
        values.sort()
    if (repeats := values[1:] == values[:-1]).any():
        raise InputError(f"{name} has the value {values[1:][repeats][0]:g} repeated; an axis needs distinct values")
    return values


def is_interval(given: Any) -> bool:
    return isinstance(given, tuple | list | np.ndarray) or (isinstance(given, str) and ":" in given)


def read_interval(name: str, given: Any) -> tuple[float, float]:
    ends = given.split(":") if isinstance(given, str) else list(given) if is_interval(given) else []
    if len(ends) != 2:
        raise InputError(f"{name}: expected two ends, as in LO:HI, not {quoted(given)}")
    low, high = sorted(read_number(name, end) if isinstance(end, str) else finite(name, end) for end in ends)
    if low == high:
        raise InputError(f"{name}: the two ends of the range are both {low:g}")
    return low, high


def read_size(name: str, given: Any) -> tuple[float, float]:
    """Returns a width and a height in inches."""
    pattern = r"([\d.]+) *[x×,] *([\d.]+) *(in|cm|mm|)"
    if isinstance(given, str) and (found := re.fullmatch(pattern, given.strip().lower())):
        given = [read_number(name, side) / {"cm": 2.54, "mm": 25.4}.get(found[3], 1) for side in found.groups()[:2]]
    if isinstance(given, str) or np.shape(given) != (2,):
        raise InputError(f"{name} is a width and a height, such as 7x4 in inches or 17x10cm; not {quoted(given)}")
    width, height = (finite(name, side) for side in given)
    if not 1 <= min(width, height) <= max(width, height) <= 60:
        raise InputError(f"{name} is {width:.4g} by {height:.4g} inches, but each side must lie between 1 and 60")
    return width, height


def split_at_commas(text: str) -> list[str]:
    """Returns the parts of the text. A comma within square brackets, as in N[1, open], parts nothing."""
    return re.findall(rf"(?:{SUBSCRIPTS}|[^,])+", text)


def name_list(given: Any) -> tuple[str, ...]:
    """Returns each name once, from text such as "a,b" or from a list."""
    names = [] if given is None else split_at_commas(given) if isinstance(given, str) else given
    try:
        return tuple(dict.fromkeys(name.strip() for name in names if name.strip()))
    except (TypeError, AttributeError):
        raise InputError(f"expected names, not {quoted(given)}") from None
