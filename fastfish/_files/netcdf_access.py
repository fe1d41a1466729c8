"""Gets the NetCDF library to files that it cannot open by itself.

HDF5 locks each file that it opens, which fails on a file system without locks. On Windows, netCDF4 passes a path in
UTF-8 to a library that reads it in the local code page, so letters beyond ASCII are garbled.
"""

import contextlib
import mmap
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._errors import InputError
from .locks import has_locks


def _dataset(path: Path, mode: str) -> Any:
    if not has_locks(path if mode == "r" else path.parent):
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # HDF5 reads this once, when it is loaded
    import netCDF4

    if sys.platform == "win32":
        return netCDF4.Dataset(path, mode, encoding="mbcs")  # type: ignore[arg-type]
    return netCDF4.Dataset(path, mode)  # type: ignore[arg-type]


def open_to_read(path: Path) -> Any:
    """Returns a netCDF4 Dataset. Where that cannot open the path, it is given the file's bytes, mapped into memory."""
    try:
        return _dataset(path, "r")
    except (OSError, UnicodeError) as error:
        import netCDF4

        try:
            with path.open("rb") as file:
                mapped: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            return netCDF4.Dataset("result", memory=mapped)
        except (OSError, ValueError):
            raise error from None


def _can_create_in(folder: Path) -> bool:
    probe = folder / f".draft-{uuid.uuid4().hex}.nc"
    try:
        _dataset(probe, "w").close()
        return probe.exists()
    except (OSError, UnicodeError):
        return False
    finally:
        with contextlib.suppress(OSError):
            probe.unlink()


def working_folder(folder: Path) -> Path:
    """Returns a folder in which the library can make a file that is meant for this one. Call it before any work."""
    if str(folder).isascii() and has_locks(folder):
        return folder
    for candidate in (folder, Path(tempfile.gettempdir())):
        if _can_create_in(candidate):
            return candidate
    raise InputError(
        f"the NetCDF library cannot write in {folder}, nor in {tempfile.gettempdir()}. Choose a folder whose path has "
        "only ASCII letters, or name one in the environment variable TMPDIR. If the file system has no locks, set "
        "HDF5_USE_FILE_LOCKING=FALSE before Python starts."
    )


@contextlib.contextmanager
def created(path: Path) -> Iterator[Any]:
    """Yields a new netCDF4 Dataset, which is at this path when the block has ended."""
    folder = working_folder(path.parent)
    draft = path if folder == path.parent else folder / f"fastfish-{uuid.uuid4().hex}.nc"
    try:
        with _dataset(draft, "w") as file:
            yield file
        if draft != path:
            shutil.copyfile(draft, path)
    finally:
        if draft != path:
            draft.unlink(missing_ok=True)
