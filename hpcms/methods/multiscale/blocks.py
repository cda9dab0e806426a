"""The blocks below the diagonal of the multiscale system, compressed in samplet coordinates."""

from collections.abc import Iterable
from math import sqrt

import numpy as np

from ...arrays import Floats
from ...geometry import ClusterTree
from ...linalg.sources import Sum
from ...parallel import reduce_sum
from ...samplets import Compression, SampletMatrix
from ...samplets.compression import compression_for
from ...samplets.sampling import estimate_norm

_COARSEST = 1e-2


def block_row_product(
    rows: ClusterTree,
    earlier: Iterable[Sum],
    compression: Compression | float | None,
    tolerance: float,
) -> Floats | float:
    """Σ_k K_lk c_k over the earlier levels' sums, at the owned rows. Collective.

    One block is held at a time. Unless a compression is given, each is just accurate enough for its
    product to be within the tolerance, so blocks with small coefficients cost little.
    """
    total: Floats | float = 0.0
    for correction in earlier:
        centres, coefficients = ClusterTree.build(rows.comm, *correction.own_terms())
        settings = compression
        if settings is None:
            squares = reduce_sum(rows.comm, np.square(coefficients).sum(axis=0)).max()
            norm = estimate_norm(rows, centres, correction.kernel._profile(rows.local.dim))
            size = norm * sqrt(squares / centres.size / rows.size)
            settings = tolerance / max(size, tolerance / _COARSEST) if norm else tolerance
        if not isinstance(settings, Compression):
            settings = compression_for(settings)
        with SampletMatrix(
            correction.kernel, rows.points, centres.points, compression=settings, comm=rows.comm
        ) as block:
            total = total + block @ coefficients
    return total
