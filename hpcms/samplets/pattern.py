"""The sparsity pattern of a samplet-compressed matrix, for plots."""

import numpy as np

from ..arrays import Floats
from ..geometry.box_tree import SparseRows
from ..kernels import Kernel
from ..linalg.pattern import Pattern, is_sampled
from ..parallel import Comm
from .compression import Compression
from .matrix import SampletMatrix


def samplet_pattern(comm: Comm, kernel: Kernel, points: Floats, settings: Compression) -> Pattern:
    """Compress the kernel matrix, and return the pattern of both its triangles. Collective."""
    with SampletMatrix(kernel, points, compression=settings, comm=comm) as matrix:
        size, numbers = matrix.shape[0], np.array(matrix.row_basis.rows, np.intp)
        numbers = numbers[is_sampled(numbers, size)]
        rows = matrix._halves.rows()[numbers - matrix.row_basis.rows.start]
    sampled = SparseRows(rows.indptr.astype(np.intp), rows.indices.astype(np.intp), np.empty(0))
    half = Pattern.of_rows(comm, size, numbers, sampled)
    return Pattern(size, np.minimum(half.filled + half.filled.T, 1))
