"""Objects whose memory the ranks free together."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import TypeVar

from mpi4py import MPI

from ..parallel.locking import locked

Self = TypeVar("Self", bound="Destroyable")
Held = TypeVar("Held")


def destructor(destroy: Callable[[Held], None]) -> Callable[[Held], None]:
    """It holds the process's lock. Once MPI has ended it does nothing, since PETSc would abort."""

    @wraps(destroy)
    def guarded(self: Held) -> None:
        with locked():
            if not MPI.Is_finalized():
                destroy(self)

    return guarded


class Destroyable(ABC):
    """The end of a `with` block destroys it."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the memory. Collective."""

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()
