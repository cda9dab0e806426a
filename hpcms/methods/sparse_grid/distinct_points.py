"""Evaluation of the function once at each distinct point, with the values kept in a checkpoint.

A rank owns a range of the points, and evaluates them in batches. Once it has finished, it may take
over batches of other ranks and send them the values, which evens out runs of uneven cost.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Indices, Mask, offsets_of
from ...io.ledger import Ledger
from ...parallel import Comm, Exchange, allgather_rows, collectively, reduce_sum
from ..report import Log, paced
from .grid import Tensors, entries_shape
from .sampling import GridFunction, batch_size
from .stealing import run_own_jobs_first
from .surplus import HALO_ENTRIES, DistributedBlocks

# A round's values for one rank. They travel in three copies, for which the halo's room is free.
_ROUND_NUMBERS = HALO_ENTRIES // 2
_WIDEST_GAP = 4096  # reading so many needless numbers costs about as much as a further read


@dataclass(frozen=True, eq=False)
class ValueLedger:
    """The function's values in a checkpoint, by ranges of the grid's distinct points.

    Each number is one item of the ledger, from `shift` on, so any part of a record can be read.
    """

    ledger: Ledger
    shift: int
    columns: int

    def pieces(self, cuts: Indices) -> Indices:
        """Return ranges of points that are kept or missing as a whole, as `Ledger.pieces` does."""
        return (self.ledger.pieces(self.shift + cuts * self.columns) - self.shift) // self.columns

    def recall(self, start: int, stop: int) -> Floats | None:
        numbers = self.ledger.recall(*self._items(start, stop))
        return None if numbers is None else numbers.reshape(entries_shape(-1, self.columns))

    def keep(self, start: int, values: Floats) -> None:
        self.ledger.keep(*self._items(start, start + len(values)), values.reshape(-1))

    def recall_into(self, subgrids: Tensors) -> Mask:
        """Fill in the subgrids' entries whose values are kept, and return which they are."""
        blocks = subgrids.tiling.grid.blocks
        numbers = blocks.numbering.places_below(subgrids.indices, len(subgrids.values))
        order, is_known = np.argsort(numbers), np.zeros(len(numbers), bool)
        if not len(numbers := numbers[order]):
            return is_known
        starts = self.pieces(np.array([numbers[0], numbers[-1] + 1]))[:, 0]
        after_gaps = 1 + np.flatnonzero(np.diff(numbers) * self.columns > _WIDEST_GAP)
        cuts = np.union1d(numbers.searchsorted(starts), np.append(after_gaps, len(numbers)))
        for begin, end in itertools.pairwise(cuts):
            run, rows = numbers[begin:end], order[begin:end]
            if (known := self.recall(run[0], run[-1] + 1)) is not None:
                subgrids.values[rows], is_known[rows] = known[run - run[0]], True
        return is_known

    def _items(self, start: int, stop: int) -> tuple[int, int]:
        return self.shift + start * self.columns, self.shift + stop * self.columns


class BlockSampler:
    """A way to fill distributed blocks with the function's values. Its methods are collective.

    Each method returns the number of points whose values came from the checkpoint.
    """

    def __init__(
        self, comm: Comm, blocks: DistributedBlocks, f: GridFunction, kept: ValueLedger, log: Log
    ) -> None:
        self._comm, self._f, self._kept, self._log = comm, f, kept, paced(log)
        self._own, self._edges = blocks.own, blocks.edges
        self._first, self._resumed = int(blocks.edges[comm.rank]), 0

    def by_owners(self) -> int:
        """Have each rank evaluate its own points, which takes no communication."""
        count = len(self._own.values)
        with collectively(self._comm):
            for start, stop in self._missing(self._first, self._first + count).tolist():
                self._evaluate(start, self._own_values(start, stop))
                self._log(f"sampled {(stop - self._first) / count:.0%} of the points")
        return reduce_sum(self._comm, self._resumed)

    def by_free_ranks(self) -> int:
        """Let free ranks take over others' batches, in rounds that bound the values in transit."""
        rounds = 1 + int(np.diff(self._edges).max()) * self._own.columns // _ROUND_NUMBERS
        count = len(self._own.values)
        for turn in range(rounds):
            start, stop = (self._first + count * each // rounds for each in (turn, turn + 1))
            with collectively(self._comm):
                missing = self._missing(start, stop)
            self._share_out(allgather_rows(self._comm, missing), turn, rounds)
        return reduce_sum(self._comm, self._resumed)

    def _missing(self, begin: int, end: int) -> Indices:
        """Fill a range of own points from the checkpoint, and return the batches that it lacks."""
        cuts = np.append(np.arange(begin, end, batch_size(end - begin, 1, self._own.columns)), end)
        missing = []
        for start, stop in self._kept.pieces(cuts).tolist():
            if (known := self._kept.recall(start, stop)) is None:
                missing.append((start, stop))
            else:
                self._own_values(start, stop)[:] = known
                self._resumed += stop - start
        return np.array(missing, np.intp).reshape(-1, 2)

    def _share_out(self, batches: Indices, turn: int, rounds: int) -> None:
        """Evaluate one round's batches of all ranks, and bring the values to their owners."""
        comm, owners = self._comm, self._edges[1:].searchsorted(batches[:, 0], "right")
        taken_over: list[int] = []
        outgoing, finished = self._own.values[:0].copy(), itertools.count(1)

        def work(job: int) -> None:
            start, stop = batches[job].tolist()
            if owners[job] == comm.rank:
                self._evaluate(start, self._own_values(start, stop))
            else:
                taken_over.append(job)
                shape = entries_shape(len(outgoing) + stop - start, self._own.columns)
                outgoing.resize(shape, refcheck=False)  # the system moves pages, and copies nothing
                self._evaluate(start, outgoing[start - stop :])
            share = min(1.0, next(finished) * comm.size / len(batches))  # if all ranks are as fast
            self._log(f"sampled {(turn + share) / rounds:.0%} of the points")

        run_own_jobs_first(comm, np.bincount(owners, minlength=comm.size), work)
        jobs = np.array(taken_over, np.intp)
        sizes, exchange = batches[jobs, 1] - batches[jobs, 0], Exchange(comm, owners[jobs])
        incoming, sizes = exchange.forward_runs(outgoing, offsets_of(sizes)[:-1], sizes)
        arrived = batches[exchange.forward(jobs)].tolist()
        for (start, stop), offset in zip(arrived, offsets_of(sizes), strict=False):
            self._own_values(start, stop)[:] = incoming[offset : offset + stop - start]

    def _own_values(self, start: int, stop: int) -> Floats:
        return self._own.values[start - self._first : stop - self._first]

    def _evaluate(self, start: int, out: Floats) -> None:
        self._f.fill_range(start, out)
        self._kept.keep(start, out)
