"""The halos of the hierarchisation, which the ranks pass on from one axis to the next.

A block j is read along every axis k, by the owner of the block j + e_k. In many dimensions those
are many ranks, and the owner of j would have to send it to each. But j changes only along the few
axes on which its level is not 0. So if j has level 0 on the axis before, the rank that fetched it
for that axis still has the right values, and it answers in place of the owner. A rank then sends
about as much as it receives, however many ranks there are.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..._native.runs import take_runs
from ...arrays import Array, Floats, Indices, offsets_of
from ...parallel import Comm, Exchange, reduce_max
from .grid import Tensors

# A halo travels in pieces of at least 2 MiB, so that the buffers add little to its own memory.
_LEAST_PIECE, _MOST_PIECES = 2**18, 8


@dataclass(frozen=True, eq=False)
class _Copies:
    """Ascending runs of the grid's entries, which begin at `starts` and lie end to end."""

    starts: Indices
    offsets: Indices
    values: Floats

    def rows_of(self, starts: Indices) -> Indices:
        """Return where the entries with these numbers are in `values`."""
        runs = self.starts.searchsorted(starts, "right") - 1
        return self.offsets[runs] + starts - self.starts[runs]


class HaloRelay:
    """The source of the halos of all axes, which must be fetched in ascending order of the axes.

    `own` has this rank's blocks, and `edges` the number of each rank's first point.
    """

    def __init__(self, comm: Comm, own: Tensors, edges: Indices) -> None:
        self._comm, self._blocks, self._edges = comm, own.tiling, edges
        self._own = _Copies(edges[comm.rank : comm.rank + 1], np.zeros(1, np.intp), own.values)
        self._last: _Copies | None = None  # the whole halo of the axis before

    def fetch(self, indices: Array, sizes: Indices, axis: int, is_whole: bool) -> Floats:
        """Return the entries of these blocks of other ranks, which must ascend. Collective.

        `is_whole` says whether the blocks are the axis's whole halo on all ranks. Only such a halo
        is kept, since the others come in rounds to save memory.
        """
        if self._comm.size == 1:
            return np.empty(0)
        starts, offsets = self._blocks.numbering.places(indices), offsets_of(sizes)
        if self._comm.size == 2:  # there is no third rank to pass a halo on to
            return self._piece(indices, starts, sizes, axis)
        values = np.empty((offsets[-1], *self._own.values.shape[1:]))
        pieces = min(_MOST_PIECES, 1 + reduce_max(self._comm, values.size) // _LEAST_PIECE)
        cuts = offsets.searchsorted(offsets[-1] * np.arange(pieces + 1) // pieces)
        for begin, end in pairwise(cuts):
            rows, out = slice(begin, end), values[offsets[begin] : offsets[end]]
            out[:] = self._piece(indices[rows], starts[rows], sizes[rows], axis)
        self._last = _Copies(starts, offsets, values) if is_whole else None
        return values

    def _piece(self, indices: Array, starts: Indices, sizes: Indices, axis: int) -> Floats:
        """Return the entries of some blocks, from the halos of the axis before or their owners."""
        owners = self._edges[1:].searchsorted(starts, "right")
        if self._last is None:
            return self._ask(self._own, owners, starts, sizes)
        holders = self._holders(indices, owners, axis - 1)
        old, new = np.flatnonzero(holders != owners), np.flatnonzero(holders == owners)
        relayed = self._ask(self._last, holders[old], starts[old], sizes[old])
        fresh = self._ask(self._own, owners[new], starts[new], sizes[new])
        positions, arrived = np.empty_like(starts), np.append(old, new)
        positions[arrived] = offsets_of(sizes[arrived])[:-1]
        return take_runs(np.concatenate([relayed, fresh]), positions, sizes)

    def _holders(self, indices: Array, owners: Indices, axis: int) -> Indices:
        """Return the rank that has a valid copy of each block from this axis, or else its owner."""
        grid, holders = self._blocks.grid, owners.copy()
        slack = grid.index_set.budget - grid.costs(indices)
        rows = np.flatnonzero((indices[:, axis] == 0) & (slack >= grid.index_set.weights[axis]))
        above = indices[rows]
        above[:, axis] = 1
        holders[rows] = self._edges[1:].searchsorted(self._blocks.numbering.places(above), "right")
        return holders

    def _ask(self, copies: _Copies, ranks: Indices, starts: Indices, sizes: Indices) -> Floats:
        """Return the entries of these blocks, from the `copies` that `ranks` have. Collective.

        The ranks must ascend. Owners do, and so do holders, since j + e_k ascends with j.
        """
        # Adjacent blocks of one rank are asked for as one run.
        is_first = np.ones(len(starts), bool)
        is_first[1:] = (starts[1:] != starts[:-1] + sizes[:-1]) | (ranks[1:] != ranks[:-1])
        firsts, offsets = np.flatnonzero(is_first), offsets_of(sizes)
        runs = np.column_stack([starts[firsts], np.diff(offsets[np.append(firsts, len(starts))])])
        asking = Exchange(self._comm, ranks[firsts])
        wanted, lengths = asking.forward(runs).T
        answering = Exchange(self._comm, asking.senders)
        return answering.forward_runs(copies.values, copies.rows_of(wanted), lengths)[0]
