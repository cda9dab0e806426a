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


def start_once(comm: Comm | None = None) -> None:
    """Each `init` adds a collective call at exit, so ranks that repeated it would never end."""
    import petsc4py

    loaded = sys.modules.get("petsc4py.PETSc")
    if not (loaded and loaded.Sys.isInitialized()):
        petsc4py.init(comm=comm)
