"""Subgrids of kernel coefficients, as in the first release's models, parts and checkpoints.

These are the coefficients α_j of Griebel, Harbrecht and Multerer's algorithm 3. They grow with the
product of the directions' condition numbers, and so do their rounding errors. Each use of them
therefore checks first how many digits are left.
"""

import numpy as np

from ..._native import tensors as native
from ...arrays import Floats
from ...errors import FitWarning, warn
from ...parallel import Comm, reduce_sum, share_of
from .direction import FactorQuery
from .grid import SparseGrid, Tensors, unfolded
from .queries import at_points

_EPSILON = float(np.finfo(float).eps)
# Both bounds are relative to the values, and trade work that is kept against lost digits.
_NEGLIGIBLE = 1e-9  # work with a larger rounding error is done again
_NOTICEABLE = 1e-5  # a model with a larger rounding error opens with a warning
_SAMPLES = 32  # grid points that give the size of the values, for which a rough figure will do


def solve(subgrids: Tensors) -> None:
    """Replace the values on the subgrids by kernel coefficients, in place."""
    grid = subgrids.tiling.grid
    # Large directions go first, while the tensor is still smooth along the others.
    for row in np.flatnonzero(grid.is_large(subgrids.indices)):
        index = subgrids.indices[row]
        for axis, (direction, level) in enumerate(zip(grid.directions, index, strict=True)):
            if level >= direction.dense_levels:
                view = unfolded(subgrids[row], grid.subgrids.shape(index), axis)
                view[:] = direction.solve(level, view.reshape(len(view), -1)).reshape(view.shape)
    factors: list[Floats] = [direction.cholesky for direction in grid.directions]
    native.solve(subgrids.indices, grid.subgrids.counts, factors, subgrids.values)


def restore_values(subgrids: Tensors) -> bool:
    """Turn kernel coefficients back into values, in place. Return whether these are accurate."""
    grid, rounding = subgrids.tiling.grid, 0.0
    directions = set(grid.directions) if len(subgrids.values) else set()
    matrices = {each: each.cholesky @ each.cholesky.T for each in directions}
    for row, index in enumerate(subgrids.indices):
        rounding = max(rounding, _EPSILON * float(np.linalg.norm(subgrids[row])))
        shape = grid.subgrids.shape(index)
        for axis in np.flatnonzero(np.array(shape) > 1):
            direction, size = grid.directions[axis], shape[axis]
            view = unfolded(subgrids[row], shape, axis)
            columns = view.reshape(size, -1)
            if index[axis] < direction.dense_levels:
                columns = matrices[direction][:size, :size] @ columns
            else:
                columns = direction.sums(index[axis], columns, FactorQuery(direction.points[:size]))
            view[:] = columns.reshape(view.shape)
    return rounding <= _NEGLIGIBLE * np.abs(subgrids.values).max(initial=0)


def is_well_conditioned(grid: SparseGrid) -> bool:
    """Return whether coefficients keep enough digits on this grid, whatever the values are."""
    if any(direction.dense_levels < len(direction.sizes) for direction in grid.directions):
        return False
    # The reciprocal of the least pivot is about the norm of a matrix's inverse.
    norms = [
        [round(direction.cholesky.diagonal()[:size].min() ** -2) for size in direction.sizes]
        for direction in grid.directions
    ]
    return grid.index_set.total(norms, combined=True) <= _NEGLIGIBLE / _EPSILON


def warn_of_cancellation(comm: Comm, subgrids: Tensors, name: str) -> None:
    """Warn if rounding errors show in a stored model's values. Collective."""
    grid = subgrids.tiling.grid
    squares = sum(c**2 * (subgrids[row] @ subgrids[row]) for row, c in enumerate(subgrids.weights))
    rounding = _EPSILON * np.sqrt(reduce_sum(comm, float(squares)))
    numbers = np.linspace(0, grid.size - 1, _SAMPLES).astype(np.intp)[share_of(comm, _SAMPLES)]
    points = np.concatenate([grid.points(0, 0), *(grid.points(n, n + 1) for n in numbers)])
    values = at_points(comm, subgrids, [None], points)[:, 0]
    size = np.sqrt(reduce_sum(comm, float(values @ values)) / _SAMPLES)
    if rounding > _NOTICEABLE * size:
        warn(
            f"{name} holds kernel coefficients from an earlier hpcms, whose cancellation may cause "
            f"errors of {rounding / max(size, rounding):.1g} of the values or more: fit it again",
            FitWarning,
        )
