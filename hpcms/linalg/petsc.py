"""Importing PETSc, and handing the user's options to our solvers."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Floats
from ..parallel import Comm, reduce_max
from ..parallel.traffic import TOTAL
from .startup import start_once

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

start_once()

from petsc4py import PETSc  # noqa: E402

# The rank's and the global number of rows, and the same of the columns.
Sizes = tuple[tuple[int, int], tuple[int, int]]

# Options without a prefix that belong to a KSP or to something inside it.
_SOLVER_OPTIONS = ("ksp_", "pc_", "sub_", "mg_", "redundant_", "mat_mumps_", "mat_cholmod_")
# PETSc's events in which a rank mostly waits for others.
_WAITS = ("VecScatterEnd", "VecDot", "VecTDot", "VecMDot", "VecNorm")
_is_metering = False


def has_package(name: str) -> bool:
    """Whether PETSc was built with an external package, such as "mumps"."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def require_indexable(count: int, what: str) -> None:
    if count > np.iinfo(PETSc.IntType).max:
        raise too_large(what)


def too_large(what: str) -> ValueError:
    return ValueError(f"{what} is too large for 32-bit indices: use a PETSc with 64-bit indices")


def aij_from(comm: Comm, rows: "csr_matrix") -> PETSc.Mat:
    """The square matrix of which this rank has these rows. Collective."""
    require_indexable(reduce_max(comm, max(rows.nnz, rows.shape[1])), "a sparse matrix")
    rows = rows.sorted_indices()
    arrays = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=arrays, comm=comm)


def rows_of(matrix: PETSc.Mat) -> "csr_matrix":
    """A copy of this rank's."""
    from scipy.sparse import csr_matrix  # slow to import

    return csr_matrix(matrix.getValuesCSR()[::-1], (matrix.getLocalSize()[0], matrix.getSize()[1]))


def plus_transposed(matrix: PETSc.Mat, flipped: PETSc.Mat) -> PETSc.Mat:
    """The first plus the second's transpose, as a new AIJ matrix. Collective."""
    whole = flipped.transpose(PETSc.Mat())
    whole.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return whole


def multiply_columns(matrix: PETSc.Mat, columns: Floats, transpose: bool = False) -> Floats:
    """The product of a square matrix, or of its transpose, with (n, m) columns. Collective."""
    out = np.empty(columns.shape)
    with (
        metered(),
        destroying(matrix.createVecRight()) as x,
        destroying(matrix.createVecLeft()) as y,
    ):
        for column in range(columns.shape[1]):
            x.array[:] = columns[:, column]
            (matrix.multTranspose if transpose else matrix.mult)(x, y)
            out[:, column] = y.array_r
    return out


def users_options(prefixes: Sequence[str]) -> dict[str, Any]:
    """The solver options in PETSc's database, bare or under a prefix. Later prefixes win."""
    database = PETSc.Options()
    names = list(database.getAll())
    found = {name: name for name in names if name.startswith(_SOLVER_OPTIONS)}
    for prefix in prefixes:
        found |= {name.removeprefix(prefix): name for name in names if name.startswith(prefix)}
    # Reading an option marks it as used, for -options_left.
    return {short: database.getString(name, "") or None for short, name in found.items()}


@contextmanager
def options_under(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put options in PETSc's database for a while, unless it has them already."""
    database = PETSc.Options(prefix)
    added = [name for name in options if not database.hasName(name)]
    try:
        for name in added:
            database[name] = options[name]
        yield
    finally:
        for name in added:
            del database[name]


@contextmanager
def destroying(petsc_object: Any) -> Iterator[Any]:
    """Parallel objects are freed collectively, so this cannot be left to the garbage collector."""
    try:
        yield petsc_object
    finally:
        petsc_object.destroy()


@contextmanager
def metered() -> Iterator[None]:
    """Add PETSc's messages and waits in the block to the process's traffic."""
    global _is_metering
    if _is_metering or not PETSc.Log.isActive():
        yield
        return
    event = PETSc.Log.Event("hpcms")

    def readings() -> Floats:
        counts = event.getPerfInfo()
        waited = sum(PETSc.Log.Event(name).getPerfInfo()["time"] for name in _WAITS)
        # A message counts at both of its ends.
        return np.array([counts["messageLength"] / 2 + 8 * counts["numReductions"], waited])

    before, _is_metering = readings(), True
    event.begin()
    try:
        yield
    finally:
        event.end()
        _is_metering = False
    sent, waited = readings() - before
    TOTAL.sent, TOTAL.waited = TOTAL.sent + sent, TOTAL.waited + waited


@contextmanager
def errors_explained() -> Iterator[None]:
    """Turn PETSc's errors, which mostly come from a mistyped option, into `ValueError`."""
    try:
        yield
    except PETSc.Error as error:
        lines = [line.split("] ", 1)[-1].strip() for line in str(error).splitlines()]
        reason = " ".join(line for line in lines[1:] if "() at " not in line) or lines[0]
        raise ValueError(f"PETSc refused the solver's set-up: {reason}") from error
