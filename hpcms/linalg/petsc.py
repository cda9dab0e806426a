"""Helpers for PETSc's matrices, options database, log and errors.

Importing this module starts PETSc, so call `startup.start_petsc` first.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Floats
from ..parallel import Comm, reduce_max, reduce_sum
from ..parallel.traffic import TOTAL
from .startup import is_logging, start_once

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

start_once()

from petsc4py import PETSc  # noqa: E402

# ((local rows, global rows), (local columns, global columns)), as petsc4py takes them.
Sizes = tuple[tuple[int, int], tuple[int, int]]

# Unprefixed options that start like this configure a KSP, its PC or its factorisation.
_SOLVER_OPTIONS = ("ksp_", "pc_", "sub_", "mg_", "redundant_", "mat_mumps_", "mat_cholmod_")
# PETSc's log events in which a rank mostly waits for others.
_WAIT_EVENTS = ("VecScatterEnd", "VecDot", "VecTDot", "VecMDot", "VecNorm")
_is_metering = False


def has_package(name: str) -> bool:
    """Return whether PETSc was built with an external package, such as "mumps"."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def require_indexable(count: int, what: str) -> None:
    """Raise ValueError if `count` exceeds the range of PETSc's integers."""
    if count > np.iinfo(PETSc.IntType).max:
        raise too_large(what)


def too_large(what: str) -> ValueError:
    return ValueError(f"{what} is too large for 32-bit indices: use a PETSc with 64-bit indices")


def aij_from(comm: Comm, rows: "csr_matrix", own_columns: int | None = None) -> PETSc.Mat:
    """Return a new AIJ matrix, given this rank's rows with global columns. Collective.

    The matrix is square, unless `own_columns` says how many columns belong to this rank.
    """
    height = reduce_sum(comm, rows.shape[0])
    require_indexable(reduce_max(comm, max(rows.nnz, rows.shape[1], height)), "a sparse matrix")
    rows = rows.sorted_indices()
    arrays = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    columns = rows.shape[0] if own_columns is None else own_columns
    sizes = (rows.shape[0], height), (columns, rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)


def rows_of(matrix: PETSc.Mat) -> "csr_matrix":
    """Return a copy of this rank's rows of an AIJ matrix, with global columns."""
    from scipy.sparse import csr_matrix  # slow to import

    return csr_matrix(matrix.getValuesCSR()[::-1], (matrix.getLocalSize()[0], matrix.getSize()[1]))


def plus_transposed(matrix: PETSc.Mat, other: PETSc.Mat) -> PETSc.Mat:
    """Return matrix + otherᵀ as a new AIJ matrix. Collective."""
    whole = other.transpose(PETSc.Mat())
    whole.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return whole


def multiply_columns(matrix: PETSc.Mat, columns: Floats, transpose: bool = False) -> Floats:
    """Multiply a square matrix, or its transpose, with columns of shape (n, m). Collective."""
    return map_columns(matrix.multTranspose if transpose else matrix.mult, matrix, columns)


def map_columns(
    multiply: Callable[..., None], matrix: PETSc.Mat, columns: Floats, is_transposed: bool = False
) -> Floats:
    """Call `multiply(x, y)` for each column, with vectors laid out for the matrix. Collective."""
    vectors = matrix.createVecs()
    out = np.empty((matrix.getLocalSize()[is_transposed], columns.shape[1]))
    with (
        metered(),
        destroying(vectors[is_transposed]) as x,
        destroying(vectors[not is_transposed]) as y,
    ):
        for column in range(columns.shape[1]):
            x.array[:] = columns[:, column]
            multiply(x, y)
            out[:, column] = y.array_r
    return out


def users_options(prefixes: Sequence[str]) -> dict[str, Any]:
    """Return the solver options in PETSc's database, with their prefixes removed.

    Prefixed options override unprefixed ones, and later prefixes override earlier ones.
    """
    database = PETSc.Options()
    names = list(database.getAll())
    found = {name: name for name in names if name.startswith(_SOLVER_OPTIONS)}
    for prefix in prefixes:
        found |= {name.removeprefix(prefix): name for name in names if name.startswith(prefix)}
    # Reading an option marks it as used, for -options_left.
    return {short: database.getString(name, "") or None for short, name in found.items()}


@contextmanager
def options_under(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Add prefixed options to PETSc's database for the block, except those that it has already."""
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
    """Destroy a PETSc object at the end of the block.

    Destruction is collective, so it cannot be left to the garbage collector.
    """
    try:
        yield petsc_object
    finally:
        petsc_object.destroy()


@contextmanager
def metered() -> Iterator[None]:
    """Add PETSc's bytes sent and seconds waited in the block to the process's traffic totals."""
    global _is_metering
    if _is_metering or not is_logging():
        yield
        return
    event = PETSc.Log.Event("hpcms")

    def readings() -> Floats:
        counts = event.getPerfInfo()
        waited = sum(PETSc.Log.Event(name).getPerfInfo()["time"] for name in _WAIT_EVENTS)
        # PETSc counts a message at both of its ends. A reduction is taken to send one double.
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
