"""Checks where a result is to go, and puts it there whole or not at all."""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path

from .._errors import InputError, quoted

PathLike = str | os.PathLike[str]

# Pictures and reports carry this. They can be made again at any time, so a new one may replace them.
DRAWN_BY = "drawn by fastfish"

PICTURES = (".png", ".svg", ".pdf")


def _is_our_drawing(path: Path) -> bool:
    if path.suffix.lower() not in (*PICTURES, ".html", ".htm"):
        return False
    with contextlib.suppress(OSError):
        return DRAWN_BY.encode() in path.read_bytes()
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
        if path.exists() and not overwrite and not _is_our_drawing(path):
            raise InputError(f"{out} exists already. Choose another name, or replace it with --overwrite.")
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    return path


@contextlib.contextmanager
def replacing(path: Path, folder: Path | None = None) -> Iterator[Path]:
    """Yields a draft, which takes the place of `path` when the block ends well.

    A reader that has the old file open keeps it.
    """
    draft = (folder or path.parent) / f".draft-{uuid.uuid4().hex}{path.suffix}"
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
