"""Starting PETSc without waiting for ranks that will never come."""

import sys

from ..parallel import Comm, reduce_max, self_comm, world


def start_petsc(comm: Comm) -> None:
    """Does nothing where PETSc runs already. Collective.

    By default its start is collective over the world. That is safe only if all ranks are here and
    none has started it. Otherwise each starts it alone, which serves any communicator as well.
    """
    has_begun = reduce_max(comm, "petsc4py.PETSc" in sys.modules)
    start_once(self_comm() if has_begun or comm.size < world().size else None)


def start_once(comm: Comm | None = None, arguments: list[str] | None = None) -> None:
    """Each `init` adds a collective call at exit, so ranks that repeated it would never end."""
    import petsc4py

    loaded = sys.modules.get("petsc4py.PETSc")
    if loaded and loaded.Sys.isInitialized():
        return
    petsc4py.init(arguments, comm=comm)
    # The log counts PETSc's messages. Later we might be inside a caller's event, and break it.
    if not (log := sys.modules["petsc4py.PETSc"].Log).isActive():
        log.begin()
