"""From a function, or from its values, to a sparse grid's numbers."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..._native.tensors import moments
from ...arrays import Floats, Indices
from ...io.atomic import PathLike
from ...io.checkpoint import Checkpoint
from ...io.ledger import Ledger
from ...parallel import Comm, Phases, collectively, redistributed, reduce_sum
from ..identity import digest_of_list
from ..model import Header
from ..report import Log, paced
from . import coefficients
from .combination import Batch, batch_cuts, blocks_of, fill_blocks, solve_all
from .evaluation import Scattered
from .grid import SparseGrid, Tensors
from .queries import probes_at
from .sampling import ValueList, batch_size, checked_values, probed, sampler_of
from .sketch import Sketcher
from .store import Store, room_for
from .surplus import Surpluses

Source = Callable[[Floats], ArrayLike] | ArrayLike | None
Condense = Callable[[Tensors], Floats]  # from a batch, the numbers that the ledger keeps
Use = Callable[[Tensors, Floats], object]  # takes a batch and those numbers


class Fitting:
    """One pass over a grid. The constructor and the methods are collective.

    Args:
        identity: all that shapes the pass, but for the source.

    Attributes:
        resumed: how many entries came from the checkpoint.
        sketch: that of the blocks which this rank has done.
    """

    def __init__(
        self,
        comm: Comm,
        grid: SparseGrid,
        sketcher: Sketcher,
        source: Source,
        checkpoint: PathLike | None,
        identity: Callable[[], Header],
        log: Log,
        phases: Phases,
    ) -> None:
        self._comm, self._grid, self._log, self._phases = comm, grid, log, phases
        self.sketcher, self.sketch = sketcher, sketcher.empty()
        self._source = source if callable(source) else checked_values(comm, source, grid.size)
        self._ledger = Ledger(
            Checkpoint(comm, checkpoint, lambda: identity() | {"data": self._source_identity()})
        )
        self.resumed = 0
        if self._ledger.done:
            log(f"{checkpoint}: resuming, with the batches that are done")
        phases.end("set-up")

    def surpluses(self, scratch: PathLike | None) -> Tensors:
        surpluses = Surpluses(self._comm, self._grid, partial(room_for, folder=scratch))
        self.resumed = self._ledger.done
        if callable(self._source):
            with collectively(self._comm):
                self._sample(sampler_of(self._source), surpluses)
        else:
            surpluses.own.values[:] = redistributed(self._comm, self._source, surpluses.edges)
        self._phases.end("sample")
        of_values = moments(surpluses.own.values)
        surpluses.transform()
        with collectively(self._comm):
            self.sketch = self.sketcher.of(surpluses.own, of_values)
        self._phases.end("transform")
        return surpluses.own

    def combined(self, scratch: PathLike | None, part: tuple[int, int]) -> Tensors:
        """Return this rank's blocks of surpluses, by the combination technique."""
        with collectively(self._comm):
            store = Store(self._grid.blocks, scratch)
        self._combine(lambda blocks: blocks.values, store.add, part, reuses_coefficients=True)
        with collectively(self._comm):
            return store.finished()

    def sums(self, points: Floats) -> Floats:
        """This rank's share of the interpolant's values, at points that all ranks pass."""
        grid, total = self._grid, np.zeros(len(points))
        has_old_sums = self._has_old_entries() and coefficients.is_well_conditioned(grid)
        tiling = grid.subgrids if has_old_sums else grid.blocks
        scattered = Scattered(tiling, probes_at(grid, points), True)

        def evaluate(tensors: Tensors) -> Floats:
            scattered.sums[:] = 0
            scattered.add(tensors)
            return scattered.sums

        def add(_: Tensors, sums: Floats) -> None:
            np.add(total, sums, out=total)

        if has_old_sums:
            self._combine_coefficients(evaluate, add)
        else:
            self._combine(evaluate, add, (1, 1), reuses_coefficients=False)
        return total

    def _combine(
        self, condense: Condense, use: Use, part: tuple[int, int], reuses_coefficients: bool
    ) -> None:
        """The ledger has each batch's condensed surpluses, and then its sketch.

        These entries are numbered from the end of the subgrids' list on. Those before it come from
        an earlier hpcms and hold kernel coefficients, so neither can be taken for the other.
        """
        grid, ledger, sketch_size = self._grid, self._ledger, len(self.sketch.numbers)
        shift, counts = grid.subgrids.numbering.total, {"resumed": 0, "redone": 0}

        def batch(start: int, stop: int) -> tuple[Tensors, Callable[[], object]]:
            subgrids = grid.subgrids.run(start, stop, np.empty(stop - start))
            nothing = grid.subgrids.run(0, 0, np.empty(0))
            blocks = blocks_of(subgrids)

            def take(numbers: Floats) -> None:
                use(blocks, numbers[:-sketch_size])
                self.sketch.numbers[:] += numbers[-sketch_size:]

            def solve() -> None:
                sketch = self.sketcher.of(blocks, fill_blocks(subgrids, blocks))
                numbers = np.concatenate([condense(blocks), sketch.numbers])
                ledger.keep(shift + start, shift + stop, numbers)
                take(numbers)

            if start == stop:
                return nothing, lambda: None
            if (known := ledger.recall(shift + start, shift + stop)) is not None:
                counts["resumed"] += len(subgrids.values)
                return nothing, partial(take, known)
            if (old := ledger.recall(start, stop)) is not None:
                if reuses_coefficients:
                    subgrids.values[:] = old
                    if coefficients.restore_values(subgrids):
                        counts["resumed"] += len(subgrids.values)
                        return nothing, solve
                counts["redone"] += len(subgrids.values)
            return subgrids, solve

        cuts = batch_cuts(grid, self._comm.size, part)
        cuts = np.union1d(ledger.pieces(cuts), cuts[[0, -1]])
        self._solve_all(ledger.pieces(shift + cuts) - shift, batch)
        self.resumed, redone = map(int, reduce_sum(self._comm, list(counts.values())))
        if redone:
            self._log(f"{redone:,} entries were done again: their coefficients may lack digits")

    def _combine_coefficients(self, condense: Condense, use: Use) -> None:
        """Finish a stream that has begun with kernel coefficients. It gives no sketch."""
        grid, ledger = self._grid, self._ledger

        def batch(start: int, stop: int) -> tuple[Tensors, Callable[[], object]]:
            subgrids = grid.subgrids.run(start, stop, np.empty(stop - start))

            def solve() -> None:
                coefficients.solve(subgrids)
                ledger.keep(start, stop, numbers := condense(subgrids))
                use(subgrids, numbers)

            if (known := ledger.recall(start, stop)) is None:
                return subgrids, solve
            return grid.subgrids.run(0, 0, np.empty(0)), partial(use, subgrids, known)

        self._solve_all(ledger.pieces(batch_cuts(grid, self._comm.size, (1, 1))), batch)

    def _has_old_entries(self) -> bool:
        whole = np.array([0, self._grid.subgrids.numbering.total])
        return any(self._ledger.recall(*run) is not None for run in self._ledger.pieces(whole)[:2])

    def _solve_all(self, batches: Indices, batch: Batch) -> None:
        comm, grid, given = self._comm, self._grid, self._source
        source = sampler_of(given) if callable(given) else ValueList(comm, grid, given)
        solve_all(comm, batches, source, batch, self._log)
        for direction in grid.directions:
            direction.release()
        self._phases.end("solve")

    def _sample(self, sample: Callable[[Tensors, int, int], None], surpluses: Surpluses) -> None:
        own, ledger, log = surpluses.own, self._ledger, paced(self._log)
        first, last = map(int, surpluses.edges[self._comm.rank : self._comm.rank + 2])
        cuts = np.append(np.arange(first, last, batch_size(last - first, 1)), last)
        for start, stop in ledger.pieces(cuts):
            values = own.values[start - first : stop - first]
            if (known := ledger.recall(start, stop)) is None:
                sample(own, start - first, stop - first)
                ledger.keep(start, stop, values)
            else:
                values[:] = known
            log(f"sampled {(stop - first) / (last - first):.0%} of the points")

    def _source_identity(self) -> object:
        if callable(self._source):
            return probed(self._comm, self._grid, self._source)
        return digest_of_list(self._comm, self._source[:, None])
