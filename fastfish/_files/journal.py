"""Finished chunks, kept beside the output until it is complete, so that a sweep can go on after any crash.

A record is a header (checksum, chunk index, length) and its content. Reading stops at the first bad one.
"""

import contextlib
import json
import os
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from isal.isal_zlib import crc32

from .locks import folder_of, locked

_HEADER = struct.Struct("<IQQ")


def path_of(output: Path, fingerprint: str) -> Path:
    return folder_of(output) / f"{fingerprint}.journal"


def size_of_all(output: Path) -> int:
    """Returns the bytes that all unfinished sweeps to this output have saved."""
    with contextlib.suppress(OSError):
        return sum(path.stat().st_size for path in folder_of(output).glob("*.journal"))
    return 0


def pack(parts: Sequence[bytes]) -> bytes:
    return b"".join([struct.pack(f"<{len(parts) + 1}Q", len(parts), *map(len, parts)), *parts])


def unpack(content: bytes) -> Iterator[memoryview]:
    (count,) = struct.unpack_from("<Q", content)
    start = 8 * (count + 1)
    for length in struct.unpack_from(f"<{count}Q", content, 8):
        yield memoryview(content)[start : start + length]
        start += length


def _about(journal: Path) -> dict[str, Any]:
    """Returns what a sweep noted beside its journal. The first release noted nothing."""
    with contextlib.suppress(OSError, ValueError):
        return dict(json.loads(journal.with_suffix(".about").read_bytes()))
    return {}


def _sound_records(path: Path) -> Iterator[tuple[int, bytes]]:
    size = path.stat().st_size
    with path.open("rb") as file:
        while len(header := file.read(_HEADER.size)) == _HEADER.size:
            checksum, index, length = _HEADER.unpack(header)
            if length > size - file.tell() or crc32(content := file.read(length), crc32(header[4:])) != checksum:
                break
            yield index, content


def tally_in(record: bytes) -> dict[str, int]:
    return json.loads(bytes(next(unpack(record))))


def progress(output: Path) -> str | None:
    """Returns, in words, how far the latest unfinished sweep to this output got."""
    with contextlib.suppress(OSError, ValueError):
        latest = max(folder_of(output).glob("*.journal"), key=lambda path: path.stat().st_mtime)
        done = sum(tally_in(record)["points"] for _, record in _sound_records(latest))
        total = _about(latest).get("points")
        return f"{done:,} of {total:,} points ({done / total:.0%})" if total else f"{done:,} points"
    return None


class Journal:
    def __init__(self, output: Path, fingerprint: str, code: str, points: int) -> None:
        self._about = {"code": code, "points": points}
        self.output = output
        self.folder = folder_of(output)
        self.path = path_of(output, fingerprint)

    def __enter__(self) -> "Journal":
        self._lock = locked(self.output)
        self._lock.__enter__()
        for draft in self.folder.glob(".draft-*"):
            draft.unlink()
        self.path.with_suffix(".about").write_text(json.dumps(self._about))
        self._file = self.path.open("a+b", buffering=0)
        return self

    def __exit__(self, *details: Any) -> None:
        # Windows deletes no file that is open, so each is closed first.
        if not self._file.closed:
            empty = not self.size
            self._file.close()
            if empty:
                self.path.unlink(missing_ok=True)
                self.path.with_suffix(".about").unlink(missing_ok=True)
        self._lock.__exit__(*details)

    def others(self) -> list[bool]:
        """Returns, for each other unfinished sweep to this output, whether it was made by the same code."""
        journals = (path for path in self.folder.glob("*.journal") if path != self.path)
        return [_about(path).get("code") == self._about["code"] for path in journals]

    @property
    def size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    def records(self) -> Iterator[tuple[int, bytes]]:
        """Yields the sound records. A torn or damaged one is cut off, with all that follows it."""
        sound = 0
        for index, content in _sound_records(self.path):
            sound += _HEADER.size + len(content)
            yield index, content
        self._file.truncate(sound)

    def append(self, index: int, content: bytes) -> None:
        checksum = crc32(content, crc32(_HEADER.pack(0, index, len(content))[4:]))
        for part in (_HEADER.pack(checksum, index, len(content)), content):
            rest = memoryview(part)
            while rest:
                rest = rest[self._file.write(rest) :]

    def discard(self) -> None:
        """Deletes what all sweeps to this output have left, which is of no use once the output is whole."""
        self._file.close()
        for kind in ("journal", "about", "written"):
            for path in list(self.folder.glob(f"*.{kind}")):
                path.unlink()
