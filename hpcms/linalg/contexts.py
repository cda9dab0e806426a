"""Safe shutdown of PETSc objects of type "python", which call back into a Python context.

petsc4py does not destroy an object that Python drops. It puts it on a list, which `PetscFinalize`
empties after the interpreter has shut down. An object of type "python" then asks for the GIL, and
the process crashes. So the callbacks of the objects that remain at exit are disabled. This takes no
communication, since the ranks may be exiting for different reasons.
"""

from ..parallel.ending import before_interpreter_ends
from .petsc import PETSc

# The PETSc objects of each context. These references are not counted, so they keep none alive.
_OWNERS: dict["PythonContext", list[PETSc.Object]] = {}


class PythonContext:
    """The base class of every Python context of a Mat (a MatShell) or a PC.

    PETSc calls `create` and `destroy` by name, and they keep the register of live objects.
    """

    def create(self, owner: PETSc.Object) -> None:
        _OWNERS.setdefault(self, []).append(owner)
        owner.decRef()

    def destroy(self, owner: PETSc.Object) -> None:
        owners = _OWNERS[self]
        # An in-place MatConvert moves the context to a new matrix, and destroys that one.
        known = owners.pop(owners.index(owner) if owner in owners else 0)
        if not owners:
            del _OWNERS[self]
        known.incRef()
        known.destroy()
        owner.destroy()  # only drops this reference, which a profiler could keep beyond the object


def _disable_callbacks(is_alone: bool) -> None:
    """Leak the remaining objects, so that `PetscFinalize` does not call their contexts."""
    if PETSc.Sys.isFinalized():
        return
    for owner in [owner for owners in tuple(_OWNERS.values()) for owner in owners]:
        # One count is for our own reference, and the other keeps the object from being destroyed.
        owner.incRef()
        owner.incRef()
        if is_alone and isinstance(owner, PETSc.PC):
            owner.setType("none")  # a SNES or TS resets its PC, whatever the reference count


before_interpreter_ends(_disable_callbacks)
