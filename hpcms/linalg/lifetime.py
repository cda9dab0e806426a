"""Explicit destruction, for objects whose memory the ranks must free collectively."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import TypeVar

from mpi4py import MPI

from ..parallel.locking import locked

Self = TypeVar("Self", bound="Destroyable")
Held = TypeVar("Held")


def destructor(destroy: Callable[[Held], None]) -> Callable[[Held], None]:
    """Make a `destroy` method hold the process's lock, and do nothing after `MPI_Finalize`.

    PETSc would abort if it were called then.
    """

    @wraps(destroy)
    def guarded(self: Held) -> None:
        with locked():
            if not MPI.Is_finalized():
                destroy(self)

    return guarded


class Destroyable(ABC):
    """A context manager that calls `destroy` at the end of the ``with`` block."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the memory. Collective."""

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()
