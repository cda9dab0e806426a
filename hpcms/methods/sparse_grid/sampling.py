"""The values at the grid's points, from the user's function or from a distributed list."""

from collections.abc import Callable
from functools import partial
from hashlib import sha256
from math import prod
from typing import Any

import numpy as np

from ...arrays import Floats, Indices, Mask, scramble
from ...inputs import Shape, checked_rows
from ...parallel import (
    Comm,
    Exchange,
    allgather_rows,
    collectively,
    ownership_ranges,
    reduce_sum,
    share_of,
)
from .grid import SparseGrid, Tensors, entries_shape

Sampler = Callable[[Tensors], None]  # fills in the tensors' values

BATCH_ENTRIES = 2**18  # at most: larger batches save overhead, and smaller ones save memory

_BATCHES_PER_RANK = 32  # at least, so that the last batches even out the ranks' loads
_WIDE_BATCH_ENTRIES = 1024  # with many outputs, smaller batches would be outweighed by their sketch
_PROBES = 8  # the points that identify a function, which a resumed fit evaluates again
_NUMBERS_PER_CALL = 2**17  # 1 MiB of coordinates, which stay in cache with the temporaries
_LEAST_POINTS_PER_CALL = 4096  # in many dimensions, this spreads Python's overhead for a call


def largest_batch(columns: int) -> int:
    return max(BATCH_ENTRIES // columns, _WIDE_BATCH_ENTRIES)


def batch_size(entries: int, ranks: int, columns: int) -> int:
    return min(largest_batch(columns), 1 + entries // (_BATCHES_PER_RANK * ranks))


def probe_numbers(points: int) -> Indices:
    """Return the ascending numbers of the few points that are evaluated first."""
    hashes = scramble(np.arange(_PROBES)) % np.uint64(min(points, 2**63))
    return np.unique(hashes).astype(np.intp)


class GridFunction:
    """The user's function on a grid, with checked results. Only the constructor is collective.

    The constructor evaluates a few points, the probes. They show the shape of a value, and identify
    the function for a checkpoint. Each has a call of its own, so that the ranks can share them, and
    their rounding errors do not depend on the number of ranks.

    Attributes
    ----------
    value_shape : tuple of int
        The shape of the value at one point. It is () for a single number in any shape.
    evaluations : int
        The number of points that this rank has passed to the function.
    """

    def __init__(self, comm: Comm, grid: SparseGrid, function: Callable[[Floats], Any]) -> None:
        self._grid, self._function, self.evaluations = grid, function, 0
        self._probes = probe_numbers(grid.size)
        with collectively(comm):
            numbers = self._probes[share_of(comm, len(self._probes))].tolist()
            # The function may write its next result into the same array.
            found = [self._called(partial(grid.points, n, n + 1)).copy() for n in numbers]
        shapes = [shape for own in comm.allgather([v.shape[1:] for v in found]) for shape in own]
        self.value_shape: Shape = shapes[0]
        for shape in shapes:
            self._require_shape(shape)
        self.columns = prod(self.value_shape)
        own = np.reshape(found, entries_shape(len(found), self.columns))
        self._probe_values = allgather_rows(comm, own)
        step = max(_LEAST_POINTS_PER_CALL, _NUMBERS_PER_CALL // grid.dim)
        self._step = min(step, largest_batch(self.columns))

    def fingerprint(self) -> list[str]:
        """Return the values at the probes, so that a checkpoint can identify the function.

        They are rounded to about seven digits, on which different machines agree. The scaled values
        are shifted by 2, so that none prints as a signed zero. Several outputs give a hash.
        """
        words = []
        for values in self._probe_values.reshape(-1, self.columns).T:
            largest = np.abs(values).max() or 1.0
            words += [f"{largest:.6e}", *(f"{value / largest + 2:.6f}" for value in values)]
        if self.columns == 1:
            return words
        return [str(self.value_shape), sha256(" ".join(words).encode()).hexdigest()]

    def fill_range(self, first: int, out: Floats) -> None:
        """Write the values at the grid's distinct points from `first` on, reusing the probes'."""
        blocks = self._grid.blocks
        indices = blocks.covering(first, first + len(out), np.empty(0)).indices
        points = partial(blocks.points, indices, blocks.numbering.places(indices))
        is_inside, is_known = (first <= self._probes) & (self._probes < first + len(out)), None
        if is_inside.any():
            rows, is_known = self._probes[is_inside] - first, np.zeros(len(out), bool)
            out[rows], is_known[rows] = self._probe_values[is_inside], True
        self._fill(points, first, out, is_known)

    def fill_tensors(self, tensors: Tensors, is_known: Mask | None = None) -> None:
        """Write the values at all entries of the tensors, except those that are known."""
        points = partial(tensors.tiling.points, tensors.indices, tensors.offsets)
        self._fill(points, 0, tensors.values, is_known)

    def _fill(
        self, points: Callable[[int, int], Floats], first: int, out: Floats, is_known: Mask | None
    ) -> None:
        def chosen(start: int, stop: int, rows: slice | Mask) -> Floats:
            return np.asfortranarray(points(first + start, first + stop)[rows])

        for start in range(0, len(out), self._step):
            stop = min(start + self._step, len(out))
            rows: slice | Mask = slice(None)
            if is_known is not None and is_known[start:stop].any():
                rows = ~is_known[start:stop]
                if not rows.any():
                    continue
            values = self._called(partial(chosen, start, stop, rows))
            self._require_shape(values.shape[1:])
            out[start:stop][rows] = values.reshape(-1, *out.shape[1:])

    def _called(self, points: Callable[[], Floats]) -> Floats:
        """Return finite values. An error makes the points anew, as the function may alter them."""
        values = _evaluated(self._function, points())
        self.evaluations += len(values)
        if not np.isfinite(values).all():
            row, *output = place = np.argwhere(~np.isfinite(values))[0].tolist()
            raise ValueError(
                f"the function gave {values[tuple(place)]} at {points()[row].tolist()}"
                + f", in output {output}" * bool(output)
            )
        return values

    def _require_shape(self, shape: Shape) -> None:
        if shape != self.value_shape:
            raise ValueError(
                f"the function must give values of one shape, but has given {self.value_shape} "
                f"for one point and {shape} for another"
            )


def _evaluated(function: Callable[[Floats], Any], points: Floats) -> Floats:
    """Call the user's function, and check the shape and the type of its result."""
    count = len(points)
    try:
        values = np.asanyarray(function(points))
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"the function raised {type(error).__name__} on {count:,} point{'s' * (count > 1)}: "
            f"{error}"
        ) from error
    if count == 1 and not values.ndim:  # `squeeze` and `loadtxt` drop the axis of a single point
        values = values.reshape(1)
    if values.shape[:1] != (count,) or not values.size:
        raise ValueError(
            f"the function must give shape ({count},) or ({count}, ...) for points of shape "
            f"{points.shape}, not {values.shape}"
        )
    if values.dtype.kind not in "fiub":
        raise ValueError(f"the function must give real numbers, not {values.dtype}")
    values = np.ma.filled(values.astype(float, copy=False), np.nan)
    return values.reshape(count, *_value_shape(values.shape[1:]))


def _value_shape(shape: Shape) -> Shape:
    """Return the shape of a model's value. A single number is a scalar, whatever its shape."""
    return () if prod(shape) == 1 else shape


def checked_values(comm: Comm, values: Any, total: int) -> tuple[Floats, Shape]:
    """Return this rank's values, of `total` on all ranks, and the shape of one. Collective."""
    with collectively(comm):
        if not (values is None or np.ndim(values)):
            raise ValueError(f"fit needs a function or an array of values, not {values!r}")
    rows, shape = checked_rows(comm, values, 0 if values is None else len(values), "values")
    if (count := reduce_sum(comm, len(rows))) != total:
        raise ValueError(
            f"the grid needs one {'value' if prod(shape) > 1 else 'number'} for each of its "
            f"{total:,} points, and the ranks have {count:,} values"
            + f" of shape {shape}"
            * bool(shape)
        )
    return rows.reshape(entries_shape(*rows.shape)), _value_shape(shape)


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
