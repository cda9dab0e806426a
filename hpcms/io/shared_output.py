"""Parallel output: rank 0 lays out a file, and each rank writes its own bytes at their offsets."""

import fcntl
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from ..parallel import Comm, collectively, on_root, reduce_min
from .atomic import PathLike, replacing

FileLayout = TypeVar("FileLayout")
Piece = tuple[int, Any]  # an offset in the file, and the bytes or contiguous array that go there


class SharedOutput(Generic[FileLayout]):
    """A draft that all ranks fill. `layout` is what rank 0 has found when it created the file."""

    def __init__(
        self, comm: Comm, path: PathLike, descriptor: int | None, layout: FileLayout
    ) -> None:
        self._comm, self._path, self._descriptor = comm, path, descriptor
        self._is_shared = bool(reduce_min(comm, descriptor is not None))
        self.layout = layout

    def write(self, pieces: Iterable[Piece]) -> None:
        """Write this rank's pieces, which overlap no others. Collective."""
        if not self._is_shared:
            return self._write_through_root(pieces)
        with collectively(self._comm):
            for piece in pieces:
                self._write_piece(*piece)

    def flush(self) -> None:
        """Wait for the disk, where a network's file system first reports a full one. Collective."""
        with collectively(self._comm), self._errors_named():
            if self._descriptor is not None:
                os.fsync(self._descriptor)

    def _write_through_root(self, pieces: Iterable[Piece]) -> None:
        """Send all pieces to rank 0, as the file is on a disk that only its host has."""
        private = self._comm.Dup()
        with collectively(self._comm), ExitStack() as ending:
            ending.callback(private.Free)
            if private.rank:
                ending.callback(private.send, None, 0)
                for piece in pieces:
                    private.ssend(piece, 0)
                return
            received = (
                piece
                for sender in range(1, private.size)
                for piece in iter(lambda: private.recv(source=sender), None)  # noqa: B023
            )
            ending.callback(lambda: [None for _ in received])  # the senders wait even after a fault
            for source in pieces, received:
                for piece in source:
                    self._write_piece(*piece)

    def _write_piece(self, offset: int, data: Any) -> None:
        assert self._descriptor is not None
        if not (view := memoryview(data)).nbytes:
            return
        rest = view.cast("B")
        with self._errors_named(), self._locked(self._descriptor, offset, len(rest)):
            while rest:
                written = os.pwrite(self._descriptor, rest, offset)
                rest, offset = rest[written:], offset + written

    @contextmanager
    def _locked(self, descriptor: int, offset: int, size: int) -> Iterator[None]:
        """Lock a range, without which NFS may write back a whole page over another host's bytes.

        Lustre is often mounted without locks, and does not need them.
        """
        with ExitStack() as held:
            with suppress(OSError):
                if self._comm.size > 1:
                    fcntl.lockf(descriptor, fcntl.LOCK_EX, size, offset)
                    held.callback(fcntl.lockf, descriptor, fcntl.LOCK_UN, size, offset)
            yield

    @contextmanager
    def _errors_named(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            error.filename = str(self._path)
            raise


@contextmanager
def shared_output(
    comm: Comm,
    path: PathLike,
    lay_out: Callable[[Path], FileLayout],
    finish: Callable[[Path], object] | None = None,
) -> Iterator[SharedOutput[FileLayout]]:
    """Create a draft, and commit it atomically if the block succeeds on all ranks. Collective.

    Rank 0 calls `lay_out(draft)` before the block, and `finish(draft)` once all have written.
    """
    with ExitStack() as commit:

        def create() -> tuple[Path, FileLayout]:
            draft = commit.enter_context(replacing(path))
            return draft, lay_out(draft)

        draft, layout = on_root(comm, create)
        with ExitStack() as opened:
            descriptor = None
            with collectively(comm), suppress(*([FileNotFoundError] if comm.rank else [])):
                opened.callback(os.close, descriptor := os.open(draft, os.O_WRONLY))
            output = SharedOutput(comm, path, descriptor, layout)
            yield output
            output.flush()
        with collectively(comm), commit.pop_all():
            if finish and comm.rank == 0:
                finish(draft)
