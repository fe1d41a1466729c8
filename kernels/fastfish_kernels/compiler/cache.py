"""Caching: a disk cache keyed by content. Any fault in it costs a recompile and nothing else."""

import contextlib
import functools
import hashlib
import os
import pickle
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

# Held while compiling, so that the threads of one process build each entry once.
BUILD_LOCK = threading.RLock()

# Called before each build; the command line uses it to explain the wait.
on_build: list[Callable[[], None]] = []

# The same, for the compiler's own use.
before_building: list[Callable[[], None]] = []


def folder() -> Path:
    if chosen := os.environ.get("FASTFISH_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "fastfish"


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()[:40]


@functools.cache
def source_digest(*places: Path) -> str:
    """Changes whenever one of the Python files does, or one under the folders; but not with the platform."""
    sources = hashlib.sha256()
    for root in places:
        for path in sorted(root.rglob("*.py"), key=Path.as_posix) if root.is_dir() else [root]:
            sources.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return sources.hexdigest()


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def has(key: str) -> bool:
    return os.path.exists(folder() / key)


def fetch(key: str, build: Callable[[], bytes]) -> bytes:
    path = folder() / key
    with BUILD_LOCK:
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if stored[:32] == _seal(key, stored[32:]):
                return stored[32:]
        for notify in (*before_building, *on_build):
            notify()
        content = build()
        draft = path.with_name(f"{key}.{uuid.uuid4().hex}")
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft.write_bytes(_seal(key, content) + content)
            draft.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()
        return content


def remembered(key: object, build: Callable[[], T]) -> T:
    """Returns what `build` returns, from the disk if it is there. The repr of `key` must determine it."""
    return pickle.loads(fetch("data" + digest(key), lambda: pickle.dumps(build())))
