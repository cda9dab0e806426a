"""Atomic writing: a file is either replaced as a whole or left untouched."""

import errno
import fcntl
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MOST_NAME_BYTES = 255 - len("..01234567.partial")  # the usual limit, less what a draft adds
_open_drafts: set[Path] = set()


def require_writable(path: PathLike) -> None:
    """Raise `ValueError` if the file cannot be written, so that a run fails before its work."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it exists and is not a regular file")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: the folder {target.parent} is read-only")


def drafts_of(folder: Path, pattern: str) -> list[Path]:
    """Return the temporary files that killed runs have left for targets that match a glob."""
    return list(folder.glob(f".{pattern}.{'[0-9a-f]' * 8}.partial"))


def remove_drafts_of(path: PathLike) -> None:
    """Remove the temporary files that killed runs have left for this target."""
    target = Path(path).resolve()
    for draft in drafts_of(target.parent, glob.escape(_stem_of_drafts(target))):
        draft.unlink(missing_ok=True)


def remove_open_drafts() -> None:
    """Remove the temporary files that this process is writing, since it is about to be ended."""
    for draft in _open_drafts.copy():
        draft.unlink(missing_ok=True)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it to `path` if the block succeeds."""
    require_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".{_stem_of_drafts(target)}.{secrets.token_hex(4)}.partial")
    _open_drafts.add(draft)
    try:
        yield draft
        with draft.open("rb") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.errno in _NO_ROOM:
            error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)
        _open_drafts.discard(draft)


def _stem_of_drafts(target: Path) -> str:
    name = target.name
    while len(os.fsencode(name)) > _MOST_NAME_BYTES:
        name = name[:-1]
    return name


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Keep other processes that read, change and replace this file waiting until the block ends.

    The lock is on a second file, which is removed again. A file system without locks gives none.
    """
    mark = path.with_name(f".{path.name}.lock")
    while True:
        with mark.open("a") as file:
            with suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX)
            try:
                if not os.path.samestat(os.fstat(file.fileno()), mark.stat()):
                    continue
            except FileNotFoundError:
                continue  # its last holder has removed it
            try:
                yield
            finally:
                mark.unlink(missing_ok=True)
            return
