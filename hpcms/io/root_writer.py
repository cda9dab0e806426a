"""Serial output of distributed data: rank 0 writes the file, and all ranks send it their rows."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from ..arrays import Array
from ..parallel import Comm, collectively, stream_to_root
from .atomic import PathLike, replacing


class RootWriter:
    """A file that is open on rank 0. The methods are collective, and raise errors on all ranks."""

    def __init__(self, comm: Comm, file: Any) -> None:
        self._comm = comm
        self._file = file

    def call(self, action: Callable[[Any], object]) -> None:
        """Call `action(file)` on rank 0."""
        with collectively(self._comm):
            if self._comm.rank == 0:
                action(self._file)

    def stream(self, rows: Array, write: Callable[[Any, int, Array], object]) -> None:
        """Call `write(file, first_row, piece)` on rank 0 for all ranks' rows, in rank order."""
        pieces, first = stream_to_root(self._comm, rows), 0
        with collectively(self._comm):
            try:
                for piece in pieces:
                    write(self._file, first, piece)
                    first += len(piece)
            finally:
                for _ in pieces:  # the senders wait until their rows are taken
                    pass


@contextmanager
def written_by_root(
    comm: Comm, path: PathLike, open_file: Callable[[Path], AbstractContextManager[Any]]
) -> Iterator[RootWriter]:
    """Open a file on rank 0, and commit it atomically if the block succeeds. Collective."""
    stack = ExitStack()
    try:
        with collectively(comm):
            draft = stack.enter_context(replacing(path)) if comm.rank == 0 else None
            file = stack.enter_context(open_file(draft)) if draft else None
        yield RootWriter(comm, file)
    except BaseException as error:
        with suppress(Exception):  # closing a file on a full disk fails too, and says less
            stack.__exit__(type(error), error, error.__traceback__)
        raise
    with collectively(comm):
        stack.close()
