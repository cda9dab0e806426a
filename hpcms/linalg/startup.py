"""Starting PETSc without waiting for ranks that will never come, and ending it before MPI."""

import atexit
import ctypes
import sys
from functools import cache

from mpi4py import MPI

from ..parallel import Comm, reduce_max, self_comm, world
from ..parallel.collective import require_mpi
from ..parallel.ending import before_mpi_ends

_is_ours = False  # whether hpcms has started PETSc


def start_petsc(comm: Comm) -> None:
    """Does nothing where PETSc runs already. Collective.

    By default its start is collective over the world. That is safe only if all ranks are here and
    none has started it. Otherwise each starts it alone, which serves any communicator as well.
    """
    has_begun = reduce_max(comm, "petsc4py.PETSc" in sys.modules)
    start_once(self_comm() if has_begun or comm.size < world().size else None)


def start_once(comm: Comm | None = None, arguments: list[str] | None = None) -> None:
    """Each `init` adds a collective call at exit, so ranks that repeated it would never end."""
    global _is_ours
    import petsc4py

    require_mpi()
    loaded = sys.modules.get("petsc4py.PETSc")
    if not (loaded and loaded.Sys.isInitialized()):
        _is_ours = MPI.Is_initialized()  # or else PETSc starts MPI, and would end it too
        # PETSc's signal handlers would replace the caller's, and abort on a broken pipe. Where
        # Python's streams are redirected, they also print through Python without holding the GIL.
        program, *options = arguments or ["hpcms"]
        petsc4py.init([program, "-no_signal_handler", "1", *options], comm=comm)
        # The log counts PETSc's messages. Later we might be inside a caller's event, and break it.
        if not (log := sys.modules["petsc4py.PETSc"].Log).isActive():
            log.begin()
    _watch_the_end()


@cache
def _watch_the_end() -> None:
    """Both kinds of handlers run in reverse order, so these precede PETSc's own."""
    before_mpi_ends(_end_petsc)
    atexit.register(_abort_if_asked)


def _end_petsc() -> None:
    """petsc4py would end PETSc at exit, with calls of MPI that abort once MPI has ended."""
    petsc = sys.modules.get("petsc4py.PETSc")
    if not petsc or not petsc.Sys.isInitialized() or petsc.Sys.isFinalized():
        return
    if _is_ours:
        # `PetscFinalize` does this only on the ranks that have garbage, and they would hang.
        petsc.garbage_cleanup()
        petsc._finalize()
    else:
        # If it has started MPI, `PetscFinalize` would call `MPI_Finalize` from within itself.
        ctypes.c_bool.in_dll(ctypes.CDLL(petsc.__file__), "PetscFinalizeCalled").value = True


def _abort_if_asked() -> None:
    """`python -m mpi4py` aborts after an uncaught exception, but PETSc would first wait for all."""
    has_failed = "mpi4py.run" in sys.modules and hasattr(sys, "last_value")
    if has_failed and not MPI.Is_finalized() and world().size > 1:
        sys.stdout.flush()
        world().Abort(1)


if MPI.Is_initialized() and not MPI.Is_finalized():
    before_mpi_ends(_end_petsc)  # the caller may start PETSc, though no call of ours needs it
