"""Estimates of Frobenius norms from a few exact rows of a kernel matrix. All are collective."""

from collections.abc import Callable
from math import sqrt
from typing import Any

import numpy as np

from .._native import sums
from ..arrays import Floats, Indices, scramble
from ..geometry import ClusterTree
from ..kernels import Profile
from ..parallel import allgather_rows, reduce_sum

# Each exact row costs N kernel evaluations. The norm only guides first guesses, whereas the error
# decides whether a compression is accepted, so it gets more rows.
_ROWS_FOR_NORM, _ROWS_FOR_ERROR = 16, 96
_SIGN_VECTORS = 3  # each lowers the estimate's variance, and costs one matrix-vector product
_TILE_ENTRIES = 2**16  # kernel values that are held at a time: 512 KiB


def estimate_norm(rows: ClusterTree, columns: ClusterTree, profile: Profile) -> float:
    """Return a rough estimate of the kernel matrix's Frobenius norm."""
    _, points = _sample_rows(rows, _ROWS_FOR_NORM)
    squares = _sum_tiles(points, columns, profile, lambda tile, _: np.vdot(tile, tile))
    return sqrt(squares * rows.size / len(points))


def estimate_error(
    rows: ClusterTree, columns: ClusterTree, profile: Profile, product: Callable[[Floats], Floats]
) -> float:
    """Estimate ‖K - M‖ in the Frobenius norm, where `product` applies M in tree order.

    This is Hutchinson's estimator on a sample of the rows: for a vector z of random signs, the mean
    of (r·z)² is the squared norm of the row r.
    """
    own, points = _sample_rows(rows, _ROWS_FOR_ERROR)
    bits = scramble(columns.numbers)[:, None] >> np.arange(_SIGN_VECTORS, dtype=np.uint64)
    signs = 1.0 - 2.0 * (bits & np.uint64(1))
    exact = _sum_tiles(points, columns, profile, lambda tile, part: tile @ signs[part])
    errors = allgather_rows(rows.comm, product(signs)[own]) - exact
    return sqrt(np.mean(errors**2) * rows.size)


def _sample_rows(tree: ClusterTree, count: int) -> tuple[Indices, Floats]:
    """Return the local indices of this rank's sampled rows, and the points of all ranks' rows."""
    own = tree.sample(count)
    return own, allgather_rows(tree.comm, tree.points[own])


def _sum_tiles(
    points: Floats, columns: ClusterTree, profile: Profile, term: Callable[[Floats, slice], Any]
) -> Any:
    """Sum `term(tile, its columns)` over the tiles of the kernel matrix's rows at `points`."""
    from scipy.spatial.distance import cdist  # slow to import

    total, step = np.zeros(()), _TILE_ENTRIES // len(points)
    for start in range(0, max(1, len(columns.local)), step):
        part = slice(start, start + step)
        tile = cdist(points, columns.points[part], "sqeuclidean")
        sums.evaluate(profile, tile.reshape(-1))
        total = total + term(tile, part)
    return reduce_sum(columns.comm, total)
