"""Initialising PETSc on any communicator without deadlock, and finalising it before MPI."""

import atexit
import ctypes
import sys
from functools import cache

import numpy as np
from mpi4py import MPI

from ..parallel import Comm, reduce_max, self_comm, world
from ..parallel.collective import require_mpi
from ..parallel.ending import abort_job, before_mpi_ends

_started_by_hpcms = False


def start_petsc(comm: Comm) -> None:
    """Initialise PETSc on the ranks where it is not running yet. Collective.

    By default, `PetscInitialize` is collective over `MPI.COMM_WORLD`. That is safe only if all
    ranks make this call and none has started PETSc. Otherwise each rank starts it on
    `MPI.COMM_SELF`, after which PETSc objects can still be created on any communicator.
    """
    is_started = reduce_max(comm, "petsc4py.PETSc" in sys.modules)
    start_once(self_comm() if is_started or comm.size < world().size else None)
    if (scalar := np.dtype(sys.modules["petsc4py.PETSc"].ScalarType)) != np.float64:
        raise ValueError(
            f"this PETSc computes in {scalar}, and hpcms needs real double precision: load another "
            "build, or point PETSC_DIR to one. On conda-forge, install 'petsc=*=*real*'"
        )


def start_once(comm: Comm | None = None, arguments: list[str] | None = None) -> None:
    """Initialise PETSc with these command-line arguments, unless it is running already.

    Each `petsc4py.init` adds a collective call at exit, so a rank that repeated it would hang
    there.
    """
    global _started_by_hpcms
    import petsc4py

    require_mpi()
    loaded = sys.modules.get("petsc4py.PETSc")
    if not (loaded and loaded.Sys.isInitialized()):
        _started_by_hpcms = MPI.Is_initialized()  # otherwise PETSc starts MPI and owns it
        # PETSc's signal handlers would replace the caller's, and abort on a broken pipe. Where
        # Python's streams are redirected, they also print through Python without holding the GIL.
        program, *options = arguments or ["hpcms"]
        petsc4py.init([program, "-no_signal_handler", "1", *options], comm=comm)
        # The log counts PETSc's messages. Starting it later could break a caller's open event.
        if not is_logging():
            sys.modules["petsc4py.PETSc"].Log.begin()
    _register_exit_handlers()


def is_logging() -> bool:
    """Return whether PETSc, which must be running, logs its events."""
    petsc = sys.modules["petsc4py.PETSc"]
    if hasattr(petsc.Log, "isActive"):
        return petsc.Log.isActive()
    # The PETSc 3.15 of Ubuntu 22.04 cannot be asked, but it has a handler for events if it logs.
    return bool(ctypes.c_void_p.in_dll(ctypes.CDLL(petsc.__file__), "PetscLogPLB"))


@cache
def _register_exit_handlers() -> None:
    """Register handlers with MPI and `atexit`. The latest run first, so ours precede PETSc's."""
    before_mpi_ends(_finalize_petsc)
    atexit.register(_abort_after_exception)


def _finalize_petsc() -> None:
    """Finalise PETSc just before MPI, or mark it as finalised if hpcms does not own it.

    petsc4py would finalise it at exit, with MPI calls that abort after `MPI_Finalize`.
    """
    petsc = sys.modules.get("petsc4py.PETSc")
    if not petsc or not petsc.Sys.isInitialized() or petsc.Sys.isFinalized():
        return
    if _started_by_hpcms:
        # `PetscFinalize` does this only on the ranks that have garbage, and they would hang.
        if hasattr(petsc, "garbage_cleanup"):  # PETSc has garbage from 3.18 on
            petsc.garbage_cleanup()
        petsc._finalize()
    else:
        # If PETSc has started MPI, `PetscFinalize` would call `MPI_Finalize` from within itself.
        ctypes.c_bool.in_dll(ctypes.CDLL(petsc.__file__), "PetscFinalizeCalled").value = True


def _abort_after_exception() -> None:
    """Abort the job after an uncaught exception, if it runs under `python -m mpi4py`.

    mpi4py would do so itself, but PETSc's exit handler would first wait for all ranks.
    """
    has_failed = "mpi4py.run" in sys.modules and hasattr(sys, "last_value")
    if has_failed and not MPI.Is_finalized() and world().size > 1:
        abort_job(1)


if MPI.Is_initialized() and not MPI.Is_finalized():
    before_mpi_ends(_finalize_petsc)  # the caller may start PETSc even if hpcms never does
