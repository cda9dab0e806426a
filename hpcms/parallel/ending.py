"""Aborting a job, and hooks that run when MPI is finalised and when the interpreter exits."""

import atexit
import os
import sys
import time
from collections.abc import Callable

from mpi4py import MPI

from .collective import Comm
from .locking import lock_permanently

_EXIT_WAIT_SECONDS = 5.0  # lets a daemon thread finish a short call, yet never hangs the exit
_FORWARDING_SECONDS = 0.5  # on an abort, MPICH's launcher drops the output that it has not yet read


def abort_job(status: int) -> None:
    """End all ranks, once the launcher has had time to pass on what this rank has printed."""
    try:
        sys.stderr.flush()
        sys.stdout.flush()
        time.sleep(_FORWARDING_SECONDS)
    finally:
        MPI.COMM_WORLD.Abort(status)


def before_mpi_ends(action: Callable[[], None]) -> None:
    """Run the action if the script calls `MPI.Finalize`.

    The action is the delete callback of an attribute of `COMM_SELF`, which MPI frees first.
    """
    MPI.COMM_SELF.Set_attr(Comm.Create_keyval(delete_fn=lambda *_: action()), True)


def before_interpreter_ends(action: Callable[[bool], None]) -> None:
    """Run the action after all exit handlers, telling it whether other threads have left hpcms."""
    _ACTIONS.append(action)


class _FinalExitHandler:
    """An exit handler that works in `__del__`: `atexit` drops its handlers after all have run."""

    def __init__(self) -> None:
        self._process = os.getpid()

    def __call__(self) -> None:
        pass

    def __del__(self) -> None:
        if os.getpid() == self._process:  # multiprocessing drops the handlers in a forked child
            # A daemon thread that is inside MPI or BLAS when they shut down may crash.
            is_alone = lock_permanently(_EXIT_WAIT_SECONDS)
            for action in _ACTIONS:
                action(is_alone)


_ACTIONS: list[Callable[[bool], None]] = []
atexit.register(_FinalExitHandler())
