"""The sparsity pattern of a samplet-compressed matrix, for plots."""

import numpy as np

from ..arrays import Floats, offsets_of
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
        parts = matrix._halves.parts()
        rows = [np.concatenate([part.getRow(number)[0] for part in parts]) for number in numbers]
    lengths = np.array([len(row) for row in rows], np.intp)
    columns = np.concatenate([np.empty(0, np.intp), *rows])
    sampled = SparseRows(offsets_of(lengths), columns, np.empty(0))
    half = Pattern.of_rows(comm, size, numbers, sampled)
    return Pattern(size, np.minimum(half.filled + half.filled.T, 1))
