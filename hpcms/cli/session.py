"""The life of a command: starting MPI, printing from rank 0, and ending all ranks together."""

import os
import sys
import time
import traceback
import warnings
from typing import Any

import mpi4py

# Importing a command must not start MPI: --help has no use for it.
mpi4py.rc.initialize = False
mpi4py.rc.finalize = True

from mpi4py import MPI  # noqa: E402

from ..errors import ConvergenceError, DataWarning, FitWarning  # noqa: E402
from .launcher import launched_ranks, slurm_tasks  # noqa: E402

# A failed rank waits this long for the others to fail too. More would delay a lone failure's abort.
_FAILURE_WAIT_SECONDS = 5.0
_BAD_PATHS = (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError)


class SetupError(RuntimeError):
    """The installation or the launch is at fault."""


def is_root() -> bool:
    return not MPI.Is_initialized() or MPI.COMM_WORLD.rank == 0


def say(line: str) -> None:
    """Print progress or a warning on standard error, from rank 0."""
    if is_root():
        print(line, file=sys.stderr, flush=True)


def show(line: str) -> None:
    """Print a result on standard output, from rank 0."""
    if is_root():
        print(line, flush=True)


class Session:
    """A context that turns an exception into one message and an exit `status` on all ranks."""

    def __init__(self) -> None:
        self.status = 0
        self._failures: Any = None  # a communicator for the barrier that only failed ranks enter
        self._warnings = warnings.catch_warnings()

    def start(self, petsc_options: list[str]) -> None:
        """Start MPI, check the launch, and start PETSc if it has options. Collective."""
        self._start_mpi()
        size = MPI.COMM_WORLD.size
        if size == 1 and (launched := launched_ranks() or 1) > 1:
            raise SetupError(
                f"the launcher started {launched} ranks, but each is alone: it belongs to another "
                "MPI than mpi4py does. Run hpcms doctor"
            )
        if size == 1 and (tasks := slurm_tasks() or 1) > 1:
            raise SetupError(
                f"each of srun's {tasks} tasks is alone, and they would overwrite each other's "
                "output: try srun --mpi=pmix, or another plugin from srun --mpi=list. If each task "
                "has its own files, unset SLURM_STEP_NUM_TASKS"
            )
        if petsc_options:
            from ..linalg.startup import start_once

            start_once(arguments=["hpcms", *petsc_options])

    def __enter__(self) -> "Session":
        self._warnings.__enter__()
        for category in (DataWarning, FitWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = lambda message, *_, **__: say(f"hpcms: warning: {message}")
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        self._warnings.__exit__(None, None, None)
        if error is None or isinstance(error, SystemExit):
            return False
        if isinstance(error, BrokenPipeError) and MPI.Is_initialized() and MPI.COMM_WORLD.size == 1:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # as in "| head"
            self.status = 1
            return True
        self.status = 2 if isinstance(error, (ValueError, *_BAD_PATHS)) else 1
        if (launched_ranks() or slurm_tasks() or 1) > 1:
            self._start_mpi()
        if self._have_all_failed():
            say(_describe(error))
            if self._failures is not None:
                self._failures.Barrier()  # a launcher ends the job as soon as one rank has left
        else:
            from ..parallel.ending import abort_job

            print(f"rank {MPI.COMM_WORLD.rank}: {_describe(error)}", file=sys.stderr, flush=True)
            abort_job(self.status)
        return True

    def _start_mpi(self) -> None:
        if not MPI.Is_initialized():
            MPI.Init_thread(_thread_level())
        if self._failures is None:
            self._failures = MPI.COMM_WORLD.Dup()

    def _have_all_failed(self) -> bool:
        if self._failures is None:
            return True
        barrier, deadline = self._failures.Ibarrier(), time.monotonic() + _FAILURE_WAIT_SECONDS
        while not barrier.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)  # frees the core, and is too short to notice
        return True


def _thread_level() -> int:
    """Return the level to ask for. The job counter's progress thread needs the highest.

    At that level Open MPI may give up UCX, or its one-sided calls over TCP, which would cost more.
    """
    return MPI.THREAD_FUNNELED if MPI.get_vendor()[0] == "Open MPI" else MPI.THREAD_MULTIPLE


def _describe(error: BaseException) -> str:
    """Return one line for an expected error, and the traceback for a bug."""
    if isinstance(error, OSError) and error.strerror:
        return f"hpcms: error: {f'{error.filename}: ' if error.filename else ''}{error.strerror}"
    if isinstance(error, MemoryError):
        return f"hpcms: error: out of memory; use more nodes. {error}"
    if isinstance(error, KeyboardInterrupt):
        return "hpcms: interrupted"
    if isinstance(error, ValueError | OSError | ConvergenceError | SetupError):
        return f"hpcms: error: {error}"
    return "".join(traceback.format_exception(error)) + "hpcms: this is a fault in hpcms"
