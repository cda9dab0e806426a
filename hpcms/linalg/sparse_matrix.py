"""Kernel matrices of compact support, as PETSc matrices."""

import numpy as np

from ..arrays import Floats
from ..geometry import Halo
from ..geometry.box_tree import SparseRows
from ..kernels import Kernel
from ..parallel import Comm, collectively, reduce_max, require_memory
from .mirrored import SymmetricContext
from .packed_matrix import PackedContext
from .petsc import PETSc, Sizes, destroying, metered, require_indexable, too_large
from .storage import sparse_bytes


def sparse_kernel_matrix(
    centres: Halo, kernel: Kernel, diagonal: float | Floats = 0.0, is_halved: bool = False
) -> PETSc.Mat:
    """Assemble [φ(|x_i - x_j|)] + diag(diagonal), cut at the halo's radius. Collective.

    The rows are in tree order. Each rank fills their CSR arrays once, and PETSc uses those in
    place. A matrix that `is_halved` stores each pair of a rank's points once, and offers only
    products and its diagonal.
    """
    tree, radius = centres.tree, float(centres.radius)
    own = tree.local
    profile = kernel._profile(own.dim).cut_at(radius)
    _require_room(centres, is_halved)
    ghost_numbers = centres.scatter_forward(tree.numbers).astype(PETSc.IntType)
    with collectively(tree.comm):
        try:
            inner = own.pairs(own, radius, profile, PETSc.IntType, is_lower=is_halved)
            outer = own.pairs(centres.ghosts, radius, profile, PETSc.IntType)
        except OverflowError:  # the estimate was a little low
            raise too_large(f"the matrix of {tree.size:,} points") from None
        outer = _renumbered(outer, ghost_numbers)

    sizes = ((len(own), tree.size),) * 2
    if is_halved:
        inner.values[inner.starts[1:] - 1] = (1 + diagonal) / 2
        across = matrix_over(tree.comm, sizes, inner.emptied(), outer)
        parts = SymmetricContext(inner, across, diagonal=1 + diagonal)
        matrix = PETSc.Mat().createPython(sizes, parts, comm=tree.comm)
        matrix.setUp()
    else:
        matrix = matrix_over(tree.comm, sizes, inner, outer)
        if reduce_max(tree.comm, np.any(diagonal)):
            with destroying(matrix.createVecLeft()) as shift:
                shift.array[:] = diagonal
                matrix.setDiagonal(shift, PETSc.InsertMode.ADD_VALUES)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def entries_of(matrix: PETSc.Mat) -> int:
    """Count the entries in this rank's rows of a kernel matrix, mirrored ones included."""
    if matrix.getType() != "python":
        return int(matrix.getInfo(matrix.InfoType.LOCAL)["nz_used"])
    if isinstance(parts := matrix.getPythonContext(), PackedContext):
        return parts.entries
    return 2 * len(parts.half.values) - matrix.getLocalSize()[0] + entries_of(parts.across)


def matrix_over(comm: Comm, sizes: Sizes, inner: SparseRows, outer: SparseRows) -> PETSc.Mat:
    """Create an AIJ matrix that uses the given arrays in place. Collective.

    `inner` is the diagonal block, with local column numbers, and `outer` the off-diagonal one.
    """
    blocks = [(rows.starts, rows.columns, rows.values) for rows in (inner, outer)]
    with metered():
        return PETSc.Mat().createAIJWithArrays(sizes, blocks, comm=comm)


def _renumbered(rows: SparseRows, numbers: np.ndarray) -> SparseRows:
    columns = numbers[rows.columns]
    row_of_entry = np.repeat(np.arange(len(rows.starts) - 1), np.diff(rows.starts))
    order = np.argsort(row_of_entry * (int(numbers.max(initial=0)) + 1) + columns, kind="stable")
    return SparseRows(rows.starts, columns[order], rows.values[order])


def _require_room(centres: Halo, is_halved: bool) -> None:
    tree, radius = centres.tree, float(centres.radius)
    own = sum(tree.local.estimate_pairs(each, radius) for each in (tree.local, centres.ghosts))
    entries = reduce_max(tree.comm, own)
    needed = sparse_bytes(entries / (1 + is_halved), np.dtype(PETSc.IntType).itemsize)
    what = f"the matrix of {tree.size:,} points with kernel radius {radius:.3g}"
    advice = "use a shorter length scale, more nodes or the operator 'matrix-free'"
    require_memory(tree.comm, needed, what, advice)
    require_indexable(max(entries, tree.size), what)
