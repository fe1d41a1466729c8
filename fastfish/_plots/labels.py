"""Users' text as labels, and which axes are logarithmic."""

import re
import textwrap
from typing import Any

import numpy as np

from fastfish_kernels import Array

from .._model.spec import Spec


class _Wrapper(textwrap.TextWrapper):
    """Also breaks a line after an underscore."""

    wordsep_simple_re = re.compile(r"(\s+|[^\s_]{2,}_(?=[^\s_]{3}))")


def literal(text: object, width: int = 60, lines: int = 3) -> str:
    """Returns the text wrapped, but not within `name = value`, and kept from being read as mathematics."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(text))
    pattern = r"(?<!\S)\w+ = \S+"
    printable = re.sub(pattern, lambda pair: pair[0].replace(" ", "\0") if len(pair[0]) < width else pair[0], printable)
    has_long_name = any(len(word) > width for word in printable.split())
    wrapper = (_Wrapper if has_long_name else textwrap.TextWrapper)(max(width, 8), max_lines=lines, placeholder="...")
    wrapper.break_on_hyphens = not has_long_name
    return wrapper.fill(printable).replace("\0", " ").replace("$", r"\$")


def _named(name: object, attrs: Any) -> str:
    about = str(attrs.get("long_name", name))
    if about.endswith("]") and re.sub(r"\W+", "_", about) == f"{name}_":  # an element, as F[open] is F_open
        return about
    spellings = (str(name), str(name).replace("_", " "))
    return about if re.search(rf"\b({'|'.join(map(re.escape, spellings))})\b", about) else f"{name}: {about}"


def in_words(name: object, attrs: Any) -> str:
    """Returns a variable's name, unless its description has that; its description; and its units."""
    return _named(name, attrs) + ("" if (units := attrs.get("units", "1")) in ("", "1") else f" ({units})")


def label(name: object, attrs: Any, width: int = 40) -> str:
    """Returns the same, wrapped for an axis. The description is cut short before the name or the units are."""
    if not (whole := literal(in_words(name, attrs), width)).endswith("..."):
        return whole
    about, units = str(attrs.get("long_name", name)), str(attrs.get("units", "1"))
    last = "" if units in ("", "1") else f"\n{literal(f'({units})', width, 1)}"
    lines = 2 if last and len(str(name)) < 1.6 * width else 3
    words = literal(f"{name}: {about}", width, lines)
    return (literal(name, width, 3) if re.search(r":\s*\.\.\.$", words) or ":" not in words else words) + last


def about(spec: Spec, name: str) -> dict[str, str]:
    """Returns the attributes that a result would give a quantity."""
    quantity = spec.quantity(name)
    return {"long_name": quantity.description or name, "units": quantity.units}


def is_logarithmic(values: Array) -> bool:
    if len(values) < 3 or values.dtype.kind != "f":
        return False
    if values.min() <= 0 or values.max() < 20 * values.min():
        return False
    steps = np.abs(np.diff(np.log(values)))
    return bool(steps.max() < 1.5 * steps.min())
