"""One pass over a sparse grid, from a function or its values to the hierarchical surpluses."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..._native.tensors import moments
from ...arrays import Floats, Indices
from ...inputs import checked_folder
from ...io.atomic import PathLike
from ...io.checkpoint import Checkpoint
from ...io.ledger import Ledger
from ...parallel import Comm, Phases, collectively, on_root, redistributed, reduce_max, reduce_sum
from ..identity import digest_of_list
from ..model import Header
from ..report import Log, paced
from . import legacy
from .combination import Batch, OwnedBlocks, batch_cuts, solve_all
from .evaluation import PointSums
from .factor import Factor
from .gaps import gap_losses
from .grid import SparseGrid, Tensors
from .queries import factor_queries
from .sampling import ValueList, batch_size, checked_values, fingerprint, sampler_of
from .sketch import Sketch, Sketcher
from .store import TensorStore
from .surplus import DistributedBlocks

Source = Callable[[Floats], ArrayLike] | ArrayLike | None
Condense = Callable[[Tensors], Floats]  # reduces a batch to the numbers that a checkpoint keeps
Use = Callable[[Tensors, Floats], object]  # adds a batch and its condensed numbers to the result


class GridFit:
    """One fit or stream, with its checkpoint. The constructor and the methods are collective.

    `identity` returns the settings, other than the source, that a checkpoint must match.

    Attributes
    ----------
    resumed : int
        The number of entries that came from the checkpoint.
    """

    def __init__(
        self,
        comm: Comm,
        grid: SparseGrid,
        factors: tuple[Factor, ...],
        source: Source,
        checkpoint: PathLike | None,
        identity: Callable[[], Header],
        log: Log,
        phases: Phases,
    ) -> None:
        self._comm, self._grid, self._log, self._phases = comm, grid, log, phases
        self._factors = factors
        folder = checked_folder(comm, checkpoint)
        self._sketcher = Sketcher(grid, factors)
        self._sketch = self._sketcher.empty()  # it covers the blocks that this rank has done
        self._source = source if callable(source) else checked_values(comm, source, grid.size)
        self._ledger = Ledger(
            Checkpoint(comm, folder, lambda: identity() | {"data": self._source_identity()})
        )
        self._no_subgrids, self.resumed = grid.subgrids.covering(0, 0, np.empty(0)), 0
        if self._ledger.done:
            log(f"{folder}: resuming, with the batches that are done")
        phases.end("set-up")

    def by_hierarchisation(self, scratch: PathLike | None) -> Tensors:
        """Return this rank's blocks of surpluses, by hierarchising the whole grid in place."""
        blocks = DistributedBlocks(self._comm, self._grid, scratch)
        self.resumed = self._ledger.done
        if callable(self._source):
            with collectively(self._comm):
                self._sample(self._source, blocks)
        else:
            blocks.own.values[:] = redistributed(self._comm, self._source, blocks.edges)
        self._phases.end("sample")
        value_moments = moments(blocks.own.values)
        blocks.hierarchise()
        with collectively(self._comm):
            self._sketch = self._sketcher.of(blocks.own, value_moments)
        self._phases.end("transform")
        return blocks.own

    def by_combination(self, scratch: PathLike | None, part: tuple[int, int]) -> Tensors:
        """Return this rank's blocks of surpluses, by the combination technique."""
        with collectively(self._comm):
            store = TensorStore(self._grid.blocks, scratch)
        self._combine(lambda blocks: blocks.values, store.add, part, reuses_coefficients=True)
        with collectively(self._comm):
            return store.finished()

    def stream(self, points: Floats) -> Floats:
        """Return this rank's term of the interpolant, at points that all ranks pass."""
        grid, total = self._grid, np.zeros(len(points))
        has_old_sums = self._has_old_entries() and legacy.is_well_conditioned(grid)
        tiling = grid.subgrids if has_old_sums else grid.blocks
        point_sums = PointSums(tiling, factor_queries(grid, points), keeps_tables=True)

        def evaluate(tensors: Tensors) -> Floats:
            point_sums.sums[:] = 0
            point_sums.add(tensors)
            return point_sums.sums

        def add(_: Tensors, sums: Floats) -> None:
            np.add(total, sums, out=total)

        if has_old_sums:
            self._combine_coefficients(evaluate, add)
        else:
            self._combine(evaluate, add, (1, 1), reuses_coefficients=False)
        return total

    def error_indicators(self) -> tuple[Sketch, float, Floats, float]:
        """Return the sketch of all ranks, `mean_of_one`, the gap losses and the largest ridge."""
        comm, directions = self._comm, self._grid.directions
        sketch = Sketch(reduce_sum(comm, self._sketch.numbers))
        mean_of_one, losses = on_root(
            comm, lambda: (self._sketcher.mean_of_one(), gap_losses(self._factors, directions))
        )
        ridges = [ridge for direction in directions for ridge in direction.ridges.values()]
        return sketch, mean_of_one, losses, reduce_max(comm, max(ridges, default=0.0))

    def _combine(
        self, condense: Condense, use: Use, part: tuple[int, int], reuses_coefficients: bool
    ) -> None:
        """Run the combination technique, and pass each batch's condensed surpluses to `use`.

        The checkpoint keeps a batch's condensed surpluses, followed by its sketch. These records
        are numbered from the end of the subgrids' entries on. Records with lower numbers come from
        the first release and hold kernel coefficients, so the two kinds cannot be confused.
        """
        grid, ledger, sketch_size = self._grid, self._ledger, len(self._sketch.numbers)
        shift, counts = grid.subgrids.numbering.total, {"resumed": 0, "redone": 0}

        def batch(start: int, stop: int) -> tuple[Tensors, Callable[[], object]]:
            subgrids = grid.subgrids.covering(start, stop, np.empty(stop - start))
            owned = OwnedBlocks(subgrids)

            def take(numbers: Floats) -> None:
                use(owned.blocks, numbers[:-sketch_size])
                self._sketch.numbers[:] += numbers[-sketch_size:]

            def solve() -> None:
                sketch = self._sketcher.of(owned.blocks, owned.hierarchise())
                numbers = np.concatenate([condense(owned.blocks), sketch.numbers])
                ledger.keep(shift + start, shift + stop, numbers)
                take(numbers)

            if start == stop:
                return self._no_subgrids, lambda: None
            if (known := ledger.recall(shift + start, shift + stop)) is not None:
                counts["resumed"] += len(subgrids.values)
                return self._no_subgrids, partial(take, known)
            if (old := ledger.recall(start, stop)) is not None:
                if reuses_coefficients:
                    subgrids.values[:] = old
                    if legacy.restore_values(subgrids):
                        counts["resumed"] += len(subgrids.values)
                        return self._no_subgrids, solve
                counts["redone"] += len(subgrids.values)
            return subgrids, solve

        cuts = batch_cuts(grid, self._comm.size, part)
        cuts = np.union1d(ledger.pieces(cuts), cuts[[0, -1]])
        self._solve_all(ledger.pieces(shift + cuts) - shift, batch)
        self.resumed, redone = map(int, reduce_sum(self._comm, list(counts.values())))
        if redone:
            self._log(f"{redone:,} entries were done again: their coefficients may lack digits")

    def _combine_coefficients(self, condense: Condense, use: Use) -> None:
        """Finish a stream that the first release began with coefficients. It has no sketch."""
        grid, ledger = self._grid, self._ledger

        def batch(start: int, stop: int) -> tuple[Tensors, Callable[[], object]]:
            subgrids = grid.subgrids.covering(start, stop, np.empty(stop - start))

            def solve() -> None:
                legacy.solve(subgrids)
                ledger.keep(start, stop, numbers := condense(subgrids))
                use(subgrids, numbers)

            if (known := ledger.recall(start, stop)) is None:
                return subgrids, solve
            return self._no_subgrids, partial(use, subgrids, known)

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

    def _sample(self, f: Callable[[Floats], ArrayLike], blocks: DistributedBlocks) -> None:
        """Fill this rank's blocks with the function's values, or with those of the checkpoint."""
        own, ledger, log, sample = blocks.own, self._ledger, paced(self._log), sampler_of(f)
        first, last = map(int, blocks.edges[self._comm.rank : self._comm.rank + 2])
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
            return fingerprint(self._comm, self._grid, self._source)
        return digest_of_list(self._comm, self._source[:, None])
