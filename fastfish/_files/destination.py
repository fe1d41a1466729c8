"""Checks where a result is to go, and puts it there whole or not at all."""

import contextlib
import os
import tempfile
import uuid
import weakref
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from .._errors import InputError, quoted
from .locks import locked
from .netcdf_access import working_folder
from .seal import is_our_drawing

PathLike = str | os.PathLike[str]

PICTURES = (".png", ".svg", ".pdf")

# The files that this process's Datasets read from, each with its path. They can be closed at any time.
readers: weakref.WeakKeyDictionary[Any, Path] = weakref.WeakKeyDictionary()


def _may_be_redrawn(path: Path) -> bool:
    with contextlib.suppress(OSError):
        return path.suffix.lower() in (*PICTURES, ".html", ".htm") and is_our_drawing(path)
    return False


def check_destination(out: PathLike, overwrite: bool, suffixes: Collection[str] = ()) -> Path:
    if not isinstance(out, str | os.PathLike) or not str(out) or "\x00" in str(out):
        raise InputError(f"the output must be a path, not {quoted(out)}")
    path = Path(os.path.realpath(os.path.expanduser(out)))
    if suffixes and Path(out).suffix.lower() not in suffixes:
        raise InputError(f"cannot write {out}: its name must end in {' or '.join(suffixes)}")
    try:
        if not path.parent.is_dir():
            raise InputError(f"cannot write {out}: the folder {Path(out).parent} does not exist")
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {out}: it is a {'directory' if path.is_dir() else 'device or pipe'}")
        if path.exists() and not overwrite and not _may_be_redrawn(path):
            raise InputError(f"{out} exists already. Choose another name, or replace it with --overwrite.")
        tempfile.TemporaryFile(dir=path.parent).close()
        if path.suffix.lower() not in (*PICTURES, ".csv", ".html", ".htm"):
            working_folder(path.parent)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    return path


@contextlib.contextmanager
def claimed(out: PathLike | None, overwrite: bool, suffixes: Collection[str]) -> Iterator[Path | None]:
    """Yields the path of a result, if one is asked for. Until the block ends, other commands are refused it."""
    if out is None:
        yield None
        return
    with locked(check_destination(out, overwrite, suffixes)):
        yield check_destination(out, overwrite)


def _rename(draft: Path, path: Path) -> None:
    try:
        draft.replace(path)
    except PermissionError:  # Windows replaces no file that is open
        for reader in [reader for reader, its_path in readers.items() if its_path == path]:
            reader.close()
        try:
            draft.replace(path)
        except PermissionError as error:
            reason = f"cannot replace {path}, which is protected or open in another program"
            raise PermissionError(error.errno, reason) from None


def _sync_folder(folder: Path) -> None:
    """Makes a rename outlast a power cut. Windows, and some network drives, cannot open or sync a folder."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


@contextlib.contextmanager
def replacing(path: Path, folder: Path | None = None) -> Iterator[Path]:
    """Yields a draft, which takes the place of `path` when the block ends well.

    Except on Windows, a reader that has the old file open keeps it.
    """
    draft = (folder or path.parent) / f".draft-{uuid.uuid4().hex}{path.suffix}"
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        _rename(draft, path)
        _sync_folder(path.parent)
    except OSError as error:
        if error.errno and str(path) not in str(error.strerror):
            error.strerror = f"cannot write {path}: {error.strerror}"
        raise
    finally:
        draft.unlink(missing_ok=True)
