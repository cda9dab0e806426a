"""The two ends of a process at which something may have to be done: MPI's and the interpreter's."""

import atexit
import os
from collections.abc import Callable

from mpi4py import MPI

from .collective import Comm
from .locking import lock_for_good

_PATIENCE_SECONDS = 5.0  # with a daemon thread's call


def before_mpi_ends(action: Callable[[], None]) -> None:
    """Run it if the script calls `MPI.Finalize`, which first deletes COMM_SELF's attributes."""
    MPI.COMM_SELF.Set_attr(Comm.Create_keyval(delete_fn=lambda *_: action()), True)


def before_interpreter_ends(action: Callable[[bool], None]) -> None:
    """Run it after all exit handlers, and tell it whether all other threads have left hpcms."""
    _ACTIONS.append(action)


class _LastHandler:
    """`atexit` lets go of its handlers when all have run, so `__del__` comes after them."""

    def __init__(self) -> None:
        self._process = os.getpid()

    def __call__(self) -> None:
        pass

    def __del__(self) -> None:
        if os.getpid() == self._process:  # multiprocessing drops the handlers in a forked child
            # A daemon thread that is inside MPI or BLAS when they shut down may crash.
            is_alone = lock_for_good(_PATIENCE_SECONDS)
            for action in _ACTIONS:
                action(is_alone)


_ACTIONS: list[Callable[[bool], None]] = []
atexit.register(_LastHandler())
