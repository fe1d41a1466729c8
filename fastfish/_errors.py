"""The errors and warnings that users see, and help with wording them."""

import difflib
import math
import numbers
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Sequence

from fastfish_kernels import InputError as InputError


class FastfishWarning(UserWarning):
    """The work went on, but something about it needs attention.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     result = ff.sweep("prawn", {"k1": 0})
    >>> caught[0].category is ff.FastfishWarning
    True
    """


def warn(message: str) -> None:
    """Warns from the user's own line, and every time: without a registry, Python does not hide a repeat."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("fastfish."):
        frame = frame.f_back
    module = frame.f_globals.get("__name__", "")
    warnings.warn_explicit(message, FastfishWarning, frame.f_code.co_filename, frame.f_lineno, module)


def quoted(text: object, limit: int = 60) -> str:
    shown = repr(text)
    return shown if len(shown) <= limit else shown[: limit - 3] + "..."


def first_few(words: Sequence[str], most: int = 12, joint: str = ", ") -> str:
    return joint.join(words[:most]) + (f"{joint}and {len(words) - most} more" if len(words) > most else "")


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def nearest(name: object, known: Iterable[str], likeness: float = 0.5) -> str | None:
    by_fold = {folded(candidate): candidate for candidate in known}
    matches = difflib.get_close_matches(folded(str(name)[:100]), by_fold, 1, likeness)
    return by_fold[matches[0]] if matches else None


def unknown(what: str, name: object, known: Iterable[str], likeness: float = 0.5) -> InputError:
    names = list(known)
    guess = nearest(name, names, likeness)
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    hint = f"Did you mean {guess!r}?" if guess else f"Choose from: {listed}." if names else "There are none."
    return InputError(f"unknown {what} {quoted(name)}. {hint}")


def finite(what: str, value: object) -> float:
    try:
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    except OverflowError:
        raise InputError(f"{what} is too large a number") from None
    raise InputError(f"{what} must be a finite number, not {quoted(value)}")


def positive(what: str, value: object) -> float:
    if (number := finite(what, value)) <= 0:
        raise InputError(f"{what} must be greater than 0, not {number:g}")
    return number


def whole(what: str, value: object, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{what} must be a whole number, at least {least}, not {quoted(value)}")
    return int(value)
