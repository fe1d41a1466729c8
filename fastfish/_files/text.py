"""The one place where users' text files are decoded."""

import codecs
import os
import re
from pathlib import Path

from .._errors import InputError, warn

# What counts as a number in a table or on the command line.
NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even = data[0:400:2].count(0)
    odd = data[1:400:2].count(0)
    if max(even, odd) > min(len(data), 400) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(data: bytes, source: str) -> str:
    marked = _encoding(data)
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    problem = InputError(f"{source}, line {line}: this is not text in a known encoding. Save it as UTF-8.")
    if marked:
        raise problem
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        raise problem from None
    sample = re.search(r"\w*[^\x00-\x7f]\w*", text)
    warn(
        f"{source} is not UTF-8, so it was read as Windows-1252. "
        f"If {sample and sample[0][:40]!r} looks wrong, save the file as UTF-8."
    )
    return text


def read_text(path: str | os.PathLike[str], most_bytes: int = -1) -> str:
    """Returns the file's text, with every line ending as a line feed."""
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(most_bytes)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(data) == most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes / 1e6:g} MB")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        advice = "Save it as plain text; or, if it is a table, as CSV or as .xlsx without a password."
        raise InputError(f"{path} is a workbook or an archive that cannot be read here. {advice}")
    text = _decode(data, str(path)).lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path}, line {text.count(chr(10), 0, text.index(chr(0))) + 1}: this is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
