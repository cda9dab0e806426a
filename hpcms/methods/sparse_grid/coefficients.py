"""Subgrids that hold their kernels' coefficients, as older models, parts and checkpoints do.

The coefficients grow with the product of the directions' condition numbers, and their rounding
errors grow with them. So each use of them first asks how many digits are left.
"""

import warnings

import numpy as np

from ..._native import tensors as native
from ...arrays import Floats
from ...errors import FitWarning
from ...parallel import Comm, reduce_sum, share_of
from .direction import Probe
from .grid import SparseGrid, Tensors, unfolded
from .queries import at_points

_EPSILON = float(np.finfo(float).eps)
_NEGLIGIBLE = 1e-9  # of the values: work with a larger rounding error is done again
_NOTICEABLE = 1e-5  # of the values: a model with a larger rounding error is opened with a warning
_SAMPLES = 32


def solve(subgrids: Tensors) -> None:
    """Turn values into coefficients, in place."""
    grid = subgrids.tiling.grid
    # Large directions go first, while the tensor is still smooth along the others.
    for row in np.flatnonzero(grid.is_large(subgrids.indices)):
        index = subgrids.indices[row]
        for axis, (direction, level) in enumerate(zip(grid.directions, index, strict=True)):
            if level >= direction.dense_levels:
                view = unfolded(subgrids[row], grid.subgrids.shape(index), axis)
                view[:] = direction.solve(level, view.reshape(len(view), -1)).reshape(view.shape)
    triangles: list[Floats] = [direction.triangle for direction in grid.directions]
    native.solve(subgrids.indices, grid.subgrids.counts, triangles, subgrids.values)


def restore_values(subgrids: Tensors) -> bool:
    """Turn coefficients back into values, in place. Returns whether those are accurate."""
    grid, rounding = subgrids.tiling.grid, 0.0
    matrices = {
        direction: direction.triangle @ direction.triangle.T for direction in set(grid.directions)
    } if len(subgrids.values) else {}  # fmt: skip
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
                columns = direction.sums(index[axis], columns, Probe(direction.points[:size]))
            view[:] = columns.reshape(view.shape)
    return rounding <= _NEGLIGIBLE * np.abs(subgrids.values).max(initial=0)


def is_well_conditioned(grid: SparseGrid) -> bool:
    """Return whether coefficients keep enough digits on this grid, whatever the values are."""
    if any(direction.dense_levels < len(direction.sizes) for direction in grid.directions):
        return False
    # The reciprocal of the least pivot is about the norm of a matrix's inverse.
    norms = [
        [round(direction.triangle.diagonal()[:size].min() ** -2) for size in direction.sizes]
        for direction in grid.directions
    ]
    return grid.index_set.total(norms, combined=True) <= _NEGLIGIBLE / _EPSILON


def warn_of_cancellation(comm: Comm, subgrids: Tensors, name: str) -> None:
    """Warn if rounding errors show in a stored model's values. Collective."""
    grid = subgrids.tiling.grid
    weights = grid.coefficients(subgrids.indices).astype(float)
    squares = sum(
        weight**2 * float(subgrids[row] @ subgrids[row]) for row, weight in enumerate(weights)
    )
    rounding = _EPSILON * np.sqrt(reduce_sum(comm, float(squares)))
    numbers = np.linspace(0, grid.size - 1, _SAMPLES).astype(np.intp)[share_of(comm, _SAMPLES)]
    points = np.concatenate([grid.points(0, 0), *(grid.points(n, n + 1) for n in numbers)])
    values = at_points(comm, grid, subgrids, points, None)
    size = np.sqrt(reduce_sum(comm, float(values @ values)) / _SAMPLES)
    if rounding > _NOTICEABLE * size:
        warnings.warn(
            f"{name} holds kernel coefficients from an earlier hpcms, whose cancellation may cause "
            f"errors of {rounding / max(size, rounding):.1g} of the values or more: fit it again",
            FitWarning,
            stacklevel=4,
        )
