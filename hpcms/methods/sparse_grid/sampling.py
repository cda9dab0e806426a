"""The values at the grid's points: from the user's function, or from their list of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._native.indices import point_numbers
from ...arrays import Floats, Indices
from ...inputs import checked_rows
from ...parallel import Comm, Exchange, collectively, first_row, gather_everywhere, reduce_sum
from .grid import SparseGrid, Tensors

Sampler = Callable[[Tensors], None]  # fills in their values

_NUMBERS_PER_CALL = 2**17  # of coordinates: with the function's temporaries, they stay in cache


def sampler_of(function: Callable[[Floats], Any]) -> Sampler:
    def fill(tensors: Tensors) -> None:
        tiling, total = tensors.tiling, len(tensors.values)
        step = max(4096, _NUMBERS_PER_CALL // tiling.grid.dim)
        for start in range(0, total, step):
            stop = min(start + step, total)
            points = tiling.points(tensors.indices, tensors.offsets, start, stop)
            values = _called(function, points)
            if not np.isfinite(values).all():
                row = start + np.flatnonzero(~np.isfinite(values))[0]
                point = tiling.points(tensors.indices, tensors.offsets, row, row + 1)[0]
                raise ValueError(f"the function gave {values[row - start]} at {point.tolist()}")
            tensors.values[start:stop] = values

    return fill


def _called(function: Callable[[Floats], Any], points: Floats) -> Floats:
    count = len(points)
    try:
        values = np.asanyarray(function(points))
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"the function raised {type(error).__name__} on {count:,} points: {error}"
        ) from error
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"the function must give shape ({count},) for points of shape {points.shape}, "
            f"not {values.shape}"
        )
    if values.dtype.kind not in "fiub":
        raise ValueError(f"the function must give real numbers, not {values.dtype}")
    return np.ma.filled(values.astype(float, copy=False), np.nan).reshape(count)


def checked_values(comm: Comm, values: Any, total: int) -> Floats:
    """This rank's run of the values of all `total` points. Collective."""
    with collectively(comm):
        if not (values is None or np.ndim(values)):
            raise ValueError(f"fit needs a function or an array of values, not {values!r}")
    rows, shape = checked_rows(comm, values, 0 if values is None else len(values), "values")
    if (count := reduce_sum(comm, len(rows))) != total or rows.shape[1] != 1:
        raise ValueError(
            f"the grid needs one number for each of its {total:,} points, and the ranks have "
            f"{count:,} values" + f" of shape {shape}" * bool(shape)
        )
    return rows[:, 0]


def redistributed(comm: Comm, values: Floats, edges: Indices) -> Floats:
    """The same list, with rank r's run starting at `edges[r]`. Collective."""
    counts = np.diff(np.clip(edges - first_row(comm, len(values)), 0, len(values)))
    return Exchange(comm, np.arange(comm.size).repeat(counts)).forward(values)


def sampler_among(comm: Comm, grid: SparseGrid, values: Floats) -> Sampler:
    """For subgrids. Any of them may come to any rank, so each gets all values. Collective."""
    values = gather_everywhere(comm, values)
    offsets, counts = grid.offsets, grid.blocks.counts

    def fill(tensors: Tensors) -> None:
        numbers = point_numbers(tensors.indices, len(tensors.values), grid.indices, offsets, counts)
        tensors.values[:] = values[numbers]

    return fill
