"""Collective evaluation. Each rank has some terms of the interpolant, and every query needs all."""

from collections.abc import Callable, Sequence, Sized
from hashlib import sha256
from itertools import pairwise
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats
from ...inputs import Shape, checked_queries, require_same
from ...parallel import (
    Comm,
    allgather_rows,
    collectively,
    first_row,
    one_blas_thread,
    reduce_sum,
    require_memory,
)
from .direction import FactorQuery
from .evaluation import PointSums, on_tensor_grid
from .factor import Factor
from .grid import SparseGrid, Tensors
from .integrals import MAX_DIMENSION
from .pooling import summed_over_teams


def factor_queries(
    grid: SparseGrid, points: Floats, derivative: int | None = None
) -> list[FactorQuery]:
    """Return each factor's query for the values, or for the derivative along one coordinate."""
    return [
        FactorQuery(
            points[:, begin:end],
            derivative - begin if derivative is not None and begin <= derivative < end else None,
        )
        for begin, end in pairwise(grid.edges)
    ]


def at_own_points(comm: Comm, partial_sums: Callable[[Floats], Floats], points: Floats) -> Floats:
    """Sum the ranks' terms at all ranks' points, and return this rank's rows. Collective."""
    first = first_row(comm, len(points))
    with one_blas_thread():
        sums = reduce_sum(comm, partial_sums(allgather_rows(comm, points)))
    return sums[first : first + len(points)].copy()


def at_points(
    comm: Comm, tensors: Tensors, derivatives: Sequence[int | None], points: Floats
) -> Floats:
    """Return a row for each of this rank's points, with each output's derivatives. Collective.

    A derivative of None stands for the values.
    """
    width = tensors.columns * len(derivatives)

    def terms(pooled: Tensors, batch: Floats) -> Floats:
        sums = np.empty((len(batch), tensors.columns, len(derivatives)))
        with collectively(comm):
            for number, axis in enumerate(derivatives if len(batch) else ()):
                sums[..., number] = _terms(pooled, factor_queries(pooled.tiling.grid, batch, axis))
        return sums.reshape(len(batch), width)

    with one_blas_thread():
        return summed_over_teams(comm, tensors, points, terms, width)


def on_grid(
    comm: Comm,
    factors: Sequence[Factor],
    tensors: Tensors,
    axes: Sequence[ArrayLike],
    value_shape: Shape,
) -> Floats:
    """Return the values on the product of the point sets, on every rank. Collective."""
    with collectively(comm):
        if not isinstance(axes, Sized) or len(axes) != len(factors):
            raise ValueError(f"axes must have a point set for each of {len(factors)} factors")
    pairs = zip(axes, factors, strict=True)
    sets = [checked_queries(comm, points, factor._dim, may_miss=False) for points, factor in pairs]
    require_same(comm, [sha256(points.tobytes()).digest() for points in sets])
    shape = (*map(len, sets), *value_shape)
    require_memory(comm, 32 * prod(shape), f"a grid of shape {shape}", "use fewer points")
    if not prod(shape):
        return np.empty(shape)
    with one_blas_thread(), collectively(comm):
        sums = on_tensor_grid(tensors, list(map(FactorQuery, sets)))
    return reduce_sum(comm, sums).reshape(shape)


def integral(comm: Comm, factors: Sequence[Factor], tensors: Tensors) -> Floats:
    """Return each output's integral over the product of the factors' boxes. Collective."""
    for number, factor in enumerate(factors, start=1):
        if factor._box is None or factor._dim > MAX_DIMENSION:
            raise ValueError(
                f"factor {number} needs bounds, and at most {MAX_DIMENSION} coordinates, "
                "to be integrated over"
            )
    with one_blas_thread(), collectively(comm):
        own = _terms(tensors, [FactorQuery(None)] * len(factors))[0]
    return reduce_sum(comm, own)


def _terms(tensors: Tensors, queries: list[FactorQuery]) -> Floats:
    sums = PointSums(tensors.tiling, queries, tensors.columns, keeps_tables=False)
    sums.add(tensors)
    return sums.sums
