"""What a few exact rows tell about a kernel matrix. All functions are collective."""

from collections.abc import Callable
from math import sqrt
from typing import Any

import numpy as np

from .._native import sums
from ..arrays import Floats, Indices, scramble
from ..geometry import ClusterTree
from ..kernels import Profile
from ..parallel import gather_everywhere, reduce_sum

_ROWS_FOR_NORM, _ROWS_FOR_ERROR = 16, 96
_PROBES = 3
_TILE = 2**16  # entries


def estimate_norm(rows: ClusterTree, columns: ClusterTree, profile: Profile) -> float:
    """The Frobenius norm, roughly."""
    _, points = _sample(rows, _ROWS_FOR_NORM)
    squares = _sum_tiles(points, columns, profile, lambda tile, _: np.vdot(tile, tile))
    return sqrt(squares * rows.size / len(points))


def estimate_error(
    rows: ClusterTree, columns: ClusterTree, profile: Profile, product: Callable[[Floats], Floats]
) -> float:
    """The Frobenius norm of the difference from a matrix with this product, in tree order.

    A row's product with random signs has, on average, the square that the row has.
    """
    own, points = _sample(rows, _ROWS_FOR_ERROR)
    bits = scramble(columns.numbers)[:, None] >> np.arange(_PROBES, dtype=np.uint64)
    signs = 1.0 - 2.0 * (bits & np.uint64(1))
    exact = _sum_tiles(points, columns, profile, lambda tile, part: tile @ signs[part])
    errors = gather_everywhere(rows.comm, product(signs)[own]) - exact
    return sqrt(np.mean(errors**2) * rows.size)


def _sample(tree: ClusterTree, count: int) -> tuple[Indices, Floats]:
    """This rank's rows among those sampled, and all their points."""
    own = tree.sample(count)
    return own, gather_everywhere(tree.comm, tree.points[own])


def _sum_tiles(
    points: Floats, columns: ClusterTree, profile: Profile, term: Callable[[Floats, slice], Any]
) -> Any:
    from scipy.spatial.distance import cdist  # slow to import

    total, step = np.zeros(()), _TILE // len(points)
    for start in range(0, max(1, len(columns.local)), step):
        part = slice(start, start + step)
        tile = cdist(points, columns.points[part], "sqeuclidean")
        sums.evaluate(profile, tile.reshape(-1))
        total = total + term(tile, part)
    return reduce_sum(columns.comm, total)
