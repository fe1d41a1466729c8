"""Tells our own pictures and reports, which can be drawn again and so may be replaced, from users' files.

Each carries a checksum of itself, so one that was edited, or pasted into another file, is the user's.
"""

import hashlib
import re
import zlib
from pathlib import Path

_MAKER = b"drawn by fastfish "
_BLANK = b"0" * 32

# What a drawing's metadata say until it is sealed.
UNSEALED = (_MAKER + _BLANK).decode()

# Version 0.1 wrote no checksum. Its drawings are known by the place of the mark.
_WITHOUT_CHECKSUM = re.compile(
    rb'<!doctype html>\s+<html lang="en">\s+<head>\s+<meta charset="utf-8">\s+'
    rb'<meta name="generator" content="drawn by fastfish">'
    rb"|<\?xml [^>]*>\s+<!DOCTYPE svg[^>]*>\s+<svg [^>]*>\s+<metadata>.{0,700}<dc:title>drawn by fastfish</dc:title>"
    rb"|\x89PNG.{0,200}Matplotlib.{0,100}tEXtCreator\0drawn by fastfish(?! [0-9a-f]{32})"
    rb"|%PDF(?:(?!%%EOF).)*?/Creator \(drawn by fastfish\)\s+/Producer \(Matplotlib(?:(?!%%EOF).)*%%EOF\s*\Z",
    re.S,
)


def _mark(content: bytes, digest: bytes) -> bytes:
    if not content.startswith(b"\x89PNG"):
        return _MAKER + digest
    chunk = b"tEXtCreator\0" + _MAKER + digest
    return chunk + zlib.crc32(chunk).to_bytes(4)


def _sealed(content: bytes) -> bytes:
    digest = hashlib.sha256(content).hexdigest()[: len(_BLANK)].encode()
    return content.replace(_mark(content, _BLANK), _mark(content, digest), 1)


def seal(path: Path) -> None:
    path.write_bytes(_sealed(path.read_bytes()))


def is_our_drawing(path: Path) -> bool:
    content = path.read_bytes()
    if found := re.search(_MAKER + rb"([0-9a-f]{32})", content):
        return content == _sealed(content.replace(_mark(content, found[1]), _mark(content, _BLANK), 1))
    return bool(_WITHOUT_CHECKSUM.match(content))
