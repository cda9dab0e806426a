"""Every rank has some terms of the interpolant, so every rank needs every query."""

from collections.abc import Callable
from itertools import pairwise

from ...arrays import Floats
from ...parallel import Comm, in_batches, one_blas_thread, reduce_sum
from .direction import Probe
from .grid import SparseGrid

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
