"""Checkpoints: the finished work of a fit, as files in a folder. See docs/model-format.md."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from copy import copy
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from ..arrays import Array
from ..parallel import Comm, on_root
from .atomic import PathLike, drafts_of, require_writable

SUFFIX = ".hpcms"

_KIND = "checkpoint"
_IDENTITY = "identity"

Header = dict[str, Any]
Record = tuple[Header, dict[str, Array]]


class Checkpoint:
    """A folder of named records, each a JSON header with arrays that is written atomically.

    The constructor and the methods are collective, except for `section`.

    Parameters
    ----------
    comm : Comm
        The ranks of the fit.
    folder : path, optional
        The folder, which is created if need be. Without one, nothing is stored.
    identity : callable, optional
        A function that returns everything that determines the fit, as JSON data. A folder that was
        written with a different identity is refused.
    """

    def __init__(
        self, comm: Comm, folder: PathLike | None = None, identity: Callable[[], Header] = dict
    ) -> None:
        self.comm, self._prefix = comm, ""
        self.folder = path = None if folder is None else Path(folder)
        if path:
            on_root(comm, partial(_make_folder, path))
            own = json.loads(json.dumps(identity()))
            _require_equal(path, self.remembered(_IDENTITY, lambda: own), own)

    def section(self, name: str) -> "Checkpoint":
        """Return a view of this checkpoint that prefixes its records' names. Not collective."""
        section = copy(self)
        section._prefix += f"{name}-"
        return section

    def keep(self, name: str, header: Header, arrays: Mapping[str, Array] | None = None) -> None:
        """Write a record with this rank's rows of each array, replacing any of the same name."""
        if self.folder:
            from .model_file import write_model

            path = self.folder / f"{self._prefix}{name}{SUFFIX}"
            write_model(self.comm, path, header, arrays or {}, _KIND)

    def recall(self, name: str) -> Record | None:
        """Return a record with an equal share of each array's rows, or None if it is absent."""
        if not self.folder:
            return None
        from .model_file import read_header, read_shares

        path = self.folder / f"{self._prefix}{name}{SUFFIX}"
        header = on_root(self.comm, lambda: read_header(path, _KIND) if path.exists() else None)
        return None if header is None else (header, read_shares(self.comm, path, _KIND))

    def holds_work(self) -> bool:
        """Tell whether any record has been kept."""
        return self.folder is not None and on_root(self.comm, partial(holds_work, self.folder))

    def levels(self) -> Iterator[Record]:
        """Yield the records level-1, level-2, and so on, up to the first that is absent."""
        for number in count(1):
            if not (record := self.recall(f"level-{number}")):
                return
            yield record

    def remembered(self, name: str, find: Callable[[], Header]) -> Header:
        """Return the named record's header. If it is absent, compute and store it first."""
        if record := self.recall(name):
            return record[0]
        self.keep(name, found := find())
        return found


def files_in(folder: Path) -> list[Path]:
    """Return a checkpoint's files, the identity last, so that it is moved or deleted last."""
    return sorted(folder.glob(f"*{SUFFIX}"), key=lambda path: path.stem == _IDENTITY)


def holds_work(folder: Path) -> bool:
    return any(path.stem != _IDENTITY for path in files_in(folder))


def remove(folder: Path, with_folder: bool) -> None:
    for path in drafts_of(folder, f"*{SUFFIX}") + files_in(folder):
        path.unlink()
    if with_folder:
        with suppress(OSError):  # it holds other files
            folder.rmdir()


def move(folder: Path, target: Path) -> None:
    target.mkdir()
    for path in files_in(folder):
        path.replace(target / path.name)


def _make_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"cannot keep a checkpoint in {folder}: it is not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    require_writable(identity := folder / f"{_IDENTITY}{SUFFIX}")
    if holds_work(folder) and not identity.exists():
        raise ValueError(f"the checkpoint {folder} is damaged: it lacks {identity.name}")
    for draft in drafts_of(folder, f"*{SUFFIX}"):
        draft.unlink()


def _require_equal(folder: Path, stored: Header, own: Header) -> None:
    for name in own | stored:
        if stored.get(name) != own.get(name):
            before, now = repr(stored.get(name)), repr(own.get(name))
            # Show the two values if they fit on a line and are not digests.
            is_short = len(before + now) < 80 and name not in ("data", "grid")
            raise ValueError(
                f"the checkpoint {folder} belongs to another fit: it differs in its {name}"
                + f" ({before}, not {now})" * is_short
                + ". Go back to that fit, or start afresh without this checkpoint"
            )
