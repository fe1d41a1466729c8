"""Keeps two commands from writing to one output, also on file systems that have no locks, as some clusters' do."""

import contextlib
import errno
import os
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from .._errors import InputError

# A sweep renews its marker after this many seconds.
_RENEWAL = 10.0

# A marker that is this many seconds old was left by a dead sweep.
_STALE = 120.0


def has_locks(path: Path) -> bool:
    """Returns whether the file system of this file or folder can lock files."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=path) if path.is_dir() else path.open("rb") as file:
            fcntl.flock(file.fileno(), fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
    return True


class _Marker:
    """A file that names the process that holds it, and that this process keeps fresh."""

    def __init__(self, path: Path) -> None:
        self._path, self._released = path, threading.Event()

    def _holder(self) -> tuple[str, int]:
        host, _, process = self._path.read_text(encoding="utf-8", errors="replace").strip().rpartition(" ")
        return host, int(process) if process.isdecimal() and len(process) < 10 else 0

    def _is_stale(self) -> bool:
        import psutil

        host, process = self._holder()
        if host == socket.gethostname() and not psutil.pid_exists(process):
            return True
        # A new file tells the time on the file server's clock, which may differ from ours.
        with tempfile.TemporaryFile(dir=self._path.parent) as now:
            return os.fstat(now.fileno()).st_mtime - self._path.stat().st_mtime > _STALE

    def _renew(self) -> None:
        while not self._released.wait(_RENEWAL):
            with contextlib.suppress(OSError):
                os.utime(self._path)

    def acquire(self, output: Path) -> None:
        with contextlib.suppress(FileNotFoundError):
            if self._is_stale():
                self._path.unlink()
        try:
            with self._path.open("x", encoding="utf-8") as file:
                file.write(f"{socket.gethostname()} {os.getpid()}")
        except FileExistsError:
            host, process = self._holder()
            raise InputError(
                f"another sweep is writing {output}, or a fit is: process {process} on {host[:100]!r}. Wait for it, or "
                f"choose another name. If it was killed, delete {self._path}, or try again in {_STALE / 60:g} minutes."
            ) from None
        threading.Thread(target=self._renew, name="fastfish-marker", daemon=True).start()

    def release(self) -> None:
        self._released.set()
        self._path.unlink(missing_ok=True)


def hold(folder: Path, output: Path) -> FileLock | _Marker:
    """Takes the right to write an output, by a file in this folder. Returns what must be released afterwards."""
    if not has_locks(folder):
        marker = _Marker(folder / "marker")
        marker.acquire(output)
        return marker
    lock = FileLock(folder / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another sweep is writing {output}, or a fit is. Wait, or choose another name.") from None
    return lock


def folder_of(output: Path) -> Path:
    """Returns the folder for the lock of an output, and for what an unfinished sweep has done."""
    return output.with_name(output.name + ".partial")


@contextlib.contextmanager
def locked(output: Path) -> Iterator[None]:
    """Holds the right to write an output. Its folder goes afterwards, unless a sweep has left chunks there."""
    folder = folder_of(output)
    try:
        folder.mkdir(exist_ok=True)
        lock = hold(folder, output)
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()  # first, since Windows deletes no file that is open
        with contextlib.suppress(OSError):
            if not any(folder.glob("*.journal")):
                (folder / "lock").unlink(missing_ok=True)
                folder.rmdir()
