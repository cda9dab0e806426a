"""A safe end for the PETSc objects that call back into Python.

petsc4py does not destroy an object that Python drops, but puts it on a list, which `PetscFinalize`
empties after the interpreter has gone. An object of type "python" then asks for the GIL, and the
process crashes. So those that are left at exit are made to call nothing. That needs no message,
since the ranks may be ending for different reasons.
"""

from ..parallel.ending import before_interpreter_ends
from .petsc import PETSc

# These references are not counted, so an object still ends when its holders destroy it.
_OWNERS: dict["Context", list[PETSc.Object]] = {}


class Context:
    """The base of every context of a matrix or a preconditioner. PETSc calls these by name."""

    def create(self, owner: PETSc.Object) -> None:
        _OWNERS.setdefault(self, []).append(owner)
        owner.decRef()

    def destroy(self, owner: PETSc.Object) -> None:
        owners = _OWNERS[self]
        # A conversion in place moves the context to a new matrix, and destroys that.
        known = owners.pop(owners.index(owner) if owner in owners else 0)
        if not owners:
            del _OWNERS[self]
        known.incRef()
        known.destroy()


def _disarm(is_alone: bool) -> None:
    if PETSc.Sys.isFinalized():
        return
    for owner in [owner for owners in tuple(_OWNERS.values()) for owner in owners]:
        # One count is for our own reference, and the other keeps the object from being destroyed.
        owner.incRef()
        owner.incRef()
        if is_alone and isinstance(owner, PETSc.PC):
            owner.setType("none")  # a SNES or a TS resets it even if others still hold it


before_interpreter_ends(_disarm)
