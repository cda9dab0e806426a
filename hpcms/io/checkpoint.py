"""The finished work of a fit, as files in a folder. See docs/model-format.md."""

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
    """Named records, each of which is whole or absent. The constructor and methods are collective.

    Without a folder it keeps nothing.

    Args:
        identity: gives all that shapes the fit, as plain data. A folder with another is refused.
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
        """One in the same folder, whose records' names begin with this name. Not collective."""
        section = copy(self)
        section._prefix += f"{name}-"
        return section

    def keep(self, name: str, header: Header, arrays: Mapping[str, Array] | None = None) -> None:
        """With this rank's rows of each array. It replaces any record of that name."""
        if self.folder:
            from .model_file import write_model

            path = self.folder / f"{self._prefix}{name}{SUFFIX}"
            write_model(self.comm, path, header, arrays or {}, _KIND)

    def recall(self, name: str) -> Record | None:
        """With an equal share of each array's rows."""
        if not self.folder:
            return None
        from .model_file import read_header, read_shares

        path = self.folder / f"{self._prefix}{name}{SUFFIX}"
        header = on_root(self.comm, lambda: read_header(path, _KIND) if path.exists() else None)
        return None if header is None else (header, read_shares(self.comm, path, _KIND))

    def levels(self) -> Iterator[Record]:
        """The records level-1, level-2, and so on, up to the first that is absent."""
        for number in count(1):
            if not (record := self.recall(f"level-{number}")):
                return
            yield record

    def remembered(self, name: str, find: Callable[[], Header]) -> Header:
        """What `find` has given before, or else gives now."""
        if record := self.recall(name):
            return record[0]
        self.keep(name, found := find())
        return found


def files_in(folder: Path) -> list[Path]:
    """Those of a checkpoint. The identity is last, so that no work is ever left without it."""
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
            is_short = len(before + now) < 80 and name not in ("data", "grid")
            raise ValueError(
                f"the checkpoint {folder} belongs to another fit: it differs in its {name}"
                + f" ({before}, not {now})" * is_short
                + ". Go back to that fit, or start afresh without this checkpoint"
            )
