"""The values at the grid's points, from the user's function or from a distributed list."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Floats, scramble
from ...inputs import checked_rows
from ...parallel import Comm, Exchange, collectively, on_root, ownership_ranges, reduce_sum
from .grid import SparseGrid, Tensors

Sampler = Callable[[Tensors], None]  # fills in the tensors' values

BATCH_ENTRIES = 2**18  # at most: larger batches save overhead, and smaller ones save memory

_BATCHES_PER_RANK = 32  # at least, so that the last batches even out the ranks' loads
_FINGERPRINT_POINTS = 8  # each costs an extra evaluation of the function
_NUMBERS_PER_CALL = 2**17  # 1 MiB of coordinates, which stay in cache with the temporaries
_LEAST_POINTS_PER_CALL = 4096  # in many dimensions, this spreads Python's overhead for a call


def batch_size(entries: int, ranks: int) -> int:
    return min(BATCH_ENTRIES, 1 + entries // (_BATCHES_PER_RANK * ranks))


def sampler_of(function: Callable[[Floats], Any]) -> Callable[..., None]:
    """Return a `Sampler` that calls the function, and can be limited to a range of the entries."""

    def fill(tensors: Tensors, begin: int = 0, end: int | None = None) -> None:
        tiling, end = tensors.tiling, len(tensors.values) if end is None else end
        step = max(_LEAST_POINTS_PER_CALL, _NUMBERS_PER_CALL // tiling.grid.dim)
        for start in range(begin, end, step):
            stop = min(start + step, end)
            points = tiling.points(tensors.indices, tensors.offsets, start, stop)
            values = _evaluated(function, points)
            if not np.isfinite(values).all():
                row = start + np.flatnonzero(~np.isfinite(values))[0]
                point = tiling.points(tensors.indices, tensors.offsets, row, row + 1)[0]
                raise ValueError(f"the function gave {values[row - start]} at {point.tolist()}")
            tensors.values[start:stop] = values

    return fill


def _evaluated(function: Callable[[Floats], Any], points: Floats) -> Floats:
    """Call the user's function, and check the shape and the type of its result."""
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
    """Check that the ranks have `total` values together, and return this rank's. Collective."""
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


class ValueList:
    """A collective `Sampler` from the list of all values, of which each rank holds a range."""

    def __init__(self, comm: Comm, grid: SparseGrid, own: Floats) -> None:
        self._comm, self._grid, self._own = comm, grid, own
        self._edges = ownership_ranges(comm, len(own))

    def __call__(self, subgrids: Tensors) -> None:
        """Fetch the values of this rank's subgrids, which may be none, from their owners."""
        numbers = self._grid.blocks.numbering.places_below(subgrids.indices, len(subgrids.values))
        wanted, places = np.unique(numbers, return_inverse=True)
        asking = Exchange(self._comm, np.asarray(np.digitize(wanted, self._edges[1:])))
        asked = asking.forward(wanted) - self._edges[self._comm.rank]
        subgrids.values[:] = asking.backward(self._own[asked])[places]


def fingerprint(comm: Comm, grid: SparseGrid, function: Callable[[Floats], Any]) -> list[str]:
    """Return the function's values at a few points, so that a checkpoint can identify it.

    They are rounded to about seven digits, on which different machines agree. The scaled values are
    shifted by 2, so that none prints as a signed zero. Collective.
    """

    def evaluate() -> list[str]:
        hashes = scramble(np.arange(_FINGERPRINT_POINTS))
        numbers = np.unique(hashes % np.uint64(grid.size)).tolist()
        values = _evaluated(function, np.concatenate([grid.points(n, n + 1) for n in numbers]))
        largest = np.abs(np.nan_to_num(values)).max() or 1.0
        return [f"{largest:.6e}", *(f"{value / largest + 2:.6f}" for value in values)]

    return on_root(comm, evaluate)
