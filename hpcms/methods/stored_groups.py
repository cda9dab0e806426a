"""The groups of a model in a file: read at once, or piece by piece as the queries need them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..io.atomic import PathLike
from ..io.indexed_model import IndexedModel
from ..io.model_file import damage_explained, read_shares
from ..parallel import (
    Comm,
    has_room,
    on_root,
    reduce_max,
    reduce_sum,
    release_free_memory,
    require_memory,
)
from .fitted import Group, Groups
from .model import Arrays

Restore = Callable[[Arrays], list[Group]]

COPIES = 3.5  # the memory that loading takes, over the bytes that it reads
_SMALL_FILE = 2**24  # it is read at once, in a fraction of a second
_RELOAD_BYTES = 2**21  # reading this many takes as long as setting up the levels' trees anew
_KEPT_BYTES = 2**23  # on a rank; a smaller excerpt grows, and a larger one is replaced


def read_groups(comm: Comm, path: PathLike, restore: Restore, dim: int) -> Groups:
    """Return the groups of a model with `dim` embedded coordinates. Collective."""
    size = on_root(comm, lambda: Path(path).stat().st_size)
    if size > _SMALL_FILE and (file := IndexedModel.opened(comm, path)):
        return GroupsInFile(file, restore, dim)
    _require_room(comm, size, f"loading {path}", "use more nodes")
    return Groups(restore(read_shares(comm, path)))


class GroupsInFile(Groups):
    """It holds an excerpt for the last queries, and loads all once a group itself is asked for.

    So any access but to `at_hand` is collective.
    """

    def __init__(self, file: IndexedModel, restore: Restore, dim: int) -> None:
        self._file: IndexedModel | None = file
        self._restore, self._size = restore, file.size_of(file.everything)
        least = file.near(np.empty((0, dim)), 0.0)
        super().__init__(restore(file.read(least)))
        self._least, self._selection = (self.at_hand, least), least
        self._spent = 0  # on excerpts, as the bytes that could have been read in that time

    def __getitem__(self, index: Any) -> Any:
        if file := self._file:
            self._load(file, file.everything, f"loading all of {file.path}", "use more nodes")
            self._file, self._least = None, (self.at_hand, self._selection)
        return self.at_hand[index]

    def near(self, points: Floats, margin: float = 0.0) -> list[Group]:
        if not (file := self._file):
            return self.at_hand
        comm, wanted = file.comm, file.near(points, margin)
        self._spent += max(0, file.index_bytes - reduce_sum(comm, points.nbytes))
        if is_lacking := reduce_max(comm, (wanted > self._selection).any()):
            if file.size_of(self._selection) < _KEPT_BYTES * comm.size:
                wanted |= self._selection
            self._spent += file.size_of(wanted) + _RELOAD_BYTES
        # So excerpts never cost more than half as much again as loading all at once would have.
        if 2 * self._spent > self._size and has_room(comm, COPIES * self._size / comm.size):
            return list(self)
        if is_lacking:
            what = f"the part of {file.path} that these points need"
            self._load(file, wanted, what, "evaluate a smaller region at a time, or use more nodes")
        return self.at_hand

    def _load(self, file: IndexedModel, selection: Mask, what: str, advice: str) -> None:
        _require_room(file.comm, size := file.size_of(selection), what, advice)
        self.at_hand, self._selection = self._least  # frees the last excerpt first
        release_free_memory(size // file.comm.size)
        with damage_explained(file.path):
            self.at_hand, self._selection = self._restore(file.read(selection)), selection


def _require_room(comm: Comm, size: int, what: str, advice: str) -> None:
    require_memory(comm, COPIES * size / comm.size, what, advice)
