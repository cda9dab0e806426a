"""Starting PETSc without waiting for ranks that will never come."""

import sys

from ..parallel import Comm, reduce_max, self_comm, world


def start_petsc(comm: Comm) -> None:
    """Does nothing where PETSc runs already. Collective.

    By default its start is collective over the world. That is safe only if all ranks are here and
    none has started it. Otherwise each starts it alone, which serves any communicator as well.
    """
    import petsc4py

    has_begun = reduce_max(comm, "petsc4py.PETSc" in sys.modules)
    petsc4py.init(comm=self_comm() if has_begun or comm.size < world().size else None)
