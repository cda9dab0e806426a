"""Every rank has some terms of the interpolant, so every rank needs every query."""

from collections.abc import Callable, Sequence, Sized
from hashlib import sha256
from itertools import pairwise
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats
from ...inputs import checked_queries, require_same
from ...parallel import Comm, collectively, in_batches, one_blas_thread, reduce_sum, require_memory
from .direction import Probe
from .evaluation import Scattered, on_tensor_grid
from .factor import Factor
from .grid import SparseGrid, Tensors
from .integrals import MOST_DIMENSIONS

_BATCH = 2**17


def probes_at(grid: SparseGrid, points: Floats, derivative: int | None = None) -> list[Probe]:
    """For the values, or for the derivative along one coordinate."""
    return [
        Probe(
            points[:, begin:end],
            derivative - begin if derivative is not None and begin <= derivative < end else None,
        )
        for begin, end in pairwise(grid.edges)
    ]


def at_own_points(
    comm: Comm, points: Floats, partial_sums: Callable[[Floats], Floats], batch: int = _BATCH
) -> Floats:
    """Add up the ranks' sums, a batch of all ranks' points at a time. Collective."""
    with one_blas_thread():
        return in_batches(comm, points, lambda rows: reduce_sum(comm, partial_sums(rows)), batch)


def at_points(
    comm: Comm, grid: SparseGrid, tensors: Tensors, points: Floats, derivative: int | None
) -> Floats:
    """The values, or the derivatives along one coordinate, at this rank's points. Collective."""

    def partial_sums(everywhere: Floats) -> Floats:
        return _own_terms(comm, tensors, probes_at(grid, everywhere, derivative))

    return at_own_points(comm, points, partial_sums)


def on_grid(
    comm: Comm, factors: Sequence[Factor], tensors: Tensors, axes: Sequence[ArrayLike]
) -> Floats:
    """All values on the product of the point sets, on every rank. Collective."""
    with collectively(comm):
        if not isinstance(axes, Sized) or len(axes) != len(factors):
            raise ValueError(f"axes must have a point set for each of {len(factors)} factors")
    pairs = zip(axes, factors, strict=True)
    sets = [checked_queries(comm, points, factor._dim, may_miss=False) for points, factor in pairs]
    require_same(comm, [sha256(points.tobytes()).digest() for points in sets])
    shape = tuple(map(len, sets))
    require_memory(comm, 32 * prod(shape), f"a grid of shape {shape}", "use fewer points")
    if not prod(shape):
        return np.empty(shape)
    with one_blas_thread(), collectively(comm):
        sums = on_tensor_grid(tensors, list(map(Probe, sets)))
    return reduce_sum(comm, sums).reshape(shape)


def integral(comm: Comm, factors: Sequence[Factor], tensors: Tensors) -> float:
    """Over the product of the factors' boxes. Collective."""
    for number, factor in enumerate(factors, start=1):
        if factor._box is None or factor._dim > MOST_DIMENSIONS:
            raise ValueError(
                f"factor {number} needs bounds, and at most {MOST_DIMENSIONS} coordinates, "
                "to be integrated over"
            )
    with one_blas_thread():
        return reduce_sum(comm, _own_terms(comm, tensors, [Probe(None)] * len(factors))[0])


def _own_terms(comm: Comm, tensors: Tensors, probes: list[Probe]) -> Floats:
    sums = Scattered(tensors.tiling, probes)
    with collectively(comm):
        sums.add(tensors)
    return sums.sums
