"""One pass over a sparse grid, from a function or its values to the hierarchical surpluses."""

from collections.abc import Callable
from functools import partial
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, Indices
from ...inputs import Shape, checked_folder
from ...io.atomic import PathLike
from ...io.checkpoint import Checkpoint
from ...io.ledger import Ledger
from ...parallel import Comm, Phases, collectively, on_root, redistributed, reduce_max, reduce_sum
from ..identity import digest_of_list
from ..model import Header
from ..report import Log
from . import legacy
from .combination import Batch, OwnedBlocks, batch_cuts, solve_all
from .distinct_points import BlockSampler, ValueLedger
from .evaluation import PointSums
from .factor import Factor
from .gaps import gap_losses
from .grid import SparseGrid, Tensors, entries_shape
from .queries import factor_queries
from .sampling import GridFunction, Sampler, ValueList, checked_values
from .sketch import Sketch, Sketcher
from .store import TensorStore
from .surplus import DistributedBlocks

Source = Callable[[Floats], ArrayLike] | ArrayLike | None
Condense = Callable[
    [Tensors], Floats
]  # reduces a batch to the numbers that a checkpoint keeps, flat
Use = Callable[[Tensors, Floats], object]  # adds a batch and its condensed numbers to the result


class GridFit:
    """One fit or stream, with its checkpoint. The constructor and the methods are collective.

    `identity` returns the settings, other than the source, that a checkpoint must match.

    With E entries in all subgrids, the combination technique's ledger has three kinds of records.
    Those from 0 on hold the first release's kernel coefficients, those from E on hold batches of
    surpluses, and those from 2 E on hold the function's values. The surplus method has only values.

    Attributes
    ----------
    value_shape : tuple of int
        The shape of the value at one point, which has `columns` numbers.
    resumed : int
        The number of entries that came from the checkpoint.
    """

    def __init__(
        self,
        comm: Comm,
        grid: SparseGrid,
        factors: tuple[Factor, ...],
        method: str,
        source: Source,
        checkpoint: PathLike | None,
        identity: Callable[[], Header],
        log: Log,
        phases: Phases,
    ) -> None:
        self._comm, self._grid, self._log, self._phases = comm, grid, log, phases
        self._factors, self._method = factors, method
        folder = checked_folder(comm, checkpoint)
        self._source: GridFunction | Floats
        self.value_shape: Shape
        if callable(source):
            self._source = GridFunction(comm, grid, source)
            self.value_shape = self._source.value_shape
        else:
            self._source, self.value_shape = checked_values(comm, source, grid.size)
        self.columns, self._sketcher = prod(self.value_shape), Sketcher(grid, factors)
        self._sketch = self._sketcher.empty(self.columns)  # it covers this rank's finished blocks
        self._ledger = Ledger(
            Checkpoint(comm, folder, lambda: identity() | {"data": self._source_identity()})
        )
        shift = 0 if method == "surplus" else 2 * grid.subgrids.numbering.total
        self._kept_values = ValueLedger(self._ledger, shift, self.columns)
        self._no_subgrids, self.resumed = self._subgrids(0, 0), 0
        if self._ledger.done:
            log(f"{folder}: resuming, with the batches that are done")
        phases.end("set-up")

    def has_batches(self) -> bool:
        """Return whether the checkpoint has batches of subgrids, so that the fit must go on so."""
        return self._has_records(0, self._kept_values.shift)

    def evaluations(self) -> int:
        """Return the number of points that the function has had on all ranks."""
        source = self._source
        return reduce_sum(self._comm, source.evaluations if isinstance(source, GridFunction) else 0)

    def by_hierarchisation(self, scratch: PathLike | None) -> Tensors:
        """Return this rank's blocks of surpluses, by hierarchising the whole grid in place."""
        blocks = DistributedBlocks(self._comm, self._grid, self.columns, scratch)
        if isinstance(self._source, GridFunction):
            self.resumed = self._sample(self._source, blocks)
        else:
            blocks.own.values[:] = redistributed(self._comm, self._source, blocks.edges)
        self._phases.end("sample")
        value_moments = blocks.own.moments()
        blocks.hierarchise()
        if self._method == "combination":
            self._release_solvers()
        with collectively(self._comm):
            self._sketch = self._sketcher.of(blocks.own, value_moments)
        self._phases.end("transform")
        return blocks.own

    def by_combination(self, scratch: PathLike | None, part: tuple[int, int]) -> Tensors:
        """Return this rank's blocks of surpluses, by the combination technique."""
        with collectively(self._comm):
            store = TensorStore(self._grid.blocks, self.columns, scratch)
        self._combine(
            lambda blocks: blocks.values.reshape(-1), store.add, part, reuses_coefficients=True
        )
        with collectively(self._comm):
            return store.finished()

    def stream(self, points: Floats) -> Floats:
        """Return this rank's term of the interpolant, at points that all ranks pass."""
        grid, total = self._grid, np.zeros((len(points), self.columns))
        if not len(points):
            return total
        has_old_entries = self._has_records(0, grid.subgrids.numbering.total)
        has_old_sums = has_old_entries and legacy.is_well_conditioned(grid)
        tiling = grid.subgrids if has_old_sums else grid.blocks
        point_sums = PointSums(
            tiling, factor_queries(grid, points), self.columns, keeps_tables=True
        )

        def evaluate(tensors: Tensors) -> Floats:
            point_sums.sums[:] = 0
            point_sums.add(tensors)
            return point_sums.sums.reshape(-1)

        def add(_: Tensors, sums: Floats) -> None:
            np.add(total, sums.reshape(total.shape), out=total)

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

        The checkpoint keeps a batch's condensed surpluses, followed by its sketch.
        """
        grid, ledger, sketch_size = self._grid, self._ledger, len(self._sketch.numbers)
        shift, counts = grid.subgrids.numbering.total, {"resumed": 0, "redone": 0}

        def batch(start: int, stop: int) -> tuple[Tensors, Callable[[], object]]:
            subgrids = self._subgrids(start, stop)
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

        cuts = batch_cuts(grid, self._comm.size, self.columns, part)
        cuts = np.union1d(ledger.pieces(cuts), cuts[[0, -1]])
        recalled = self._solve_all(ledger.pieces(shift + cuts) - shift, batch)
        counts["resumed"] += recalled
        self.resumed, redone = map(int, reduce_sum(self._comm, list(counts.values())))
        if redone:
            self._log(f"{redone:,} entries were done again: their coefficients may lack digits")

    def _combine_coefficients(self, condense: Condense, use: Use) -> None:
        """Finish a stream that the first release began with coefficients. It has no sketch."""
        grid, ledger = self._grid, self._ledger

        def batch(start: int, stop: int) -> tuple[Tensors, Callable[[], object]]:
            subgrids = self._subgrids(start, stop)

            def solve() -> None:
                legacy.solve(subgrids)
                ledger.keep(start, stop, numbers := condense(subgrids))
                use(subgrids, numbers)

            if (known := ledger.recall(start, stop)) is None:
                return subgrids, solve
            return self._no_subgrids, partial(use, subgrids, known)

        self._solve_all(ledger.pieces(batch_cuts(grid, self._comm.size, 1, (1, 1))), batch)

    def _subgrids(self, start: int, stop: int) -> Tensors:
        values = np.empty(entries_shape(stop - start, self.columns))
        return self._grid.subgrids.covering(start, stop, values)

    def _has_records(self, start: int, stop: int) -> bool:
        runs = self._ledger.pieces(np.array([start, stop]))
        with collectively(self._comm):
            found = len(runs) > 1 or any(self._ledger.recall(*run) is not None for run in runs)
        return found

    def _solve_all(self, batches: Indices, batch: Batch) -> int:
        """Work through the batches, and return how many of this rank's values had been kept."""
        comm, given, kept, recalled = self._comm, self._source, self._kept_values, []
        source: Sampler
        if not isinstance(given, GridFunction):
            source = ValueList(comm, self._grid, given)
        elif self._has_records(kept.shift, kept.shift + self._grid.size * self.columns):
            # An earlier run had the memory to take the whole grid at once.
            def source(subgrids: Tensors) -> None:
                given.fill_tensors(subgrids, is_known := kept.recall_into(subgrids))
                recalled.append(np.count_nonzero(is_known))
        else:
            source = given.fill_tensors
        solve_all(comm, batches, source, batch, self._log)
        self._release_solvers()
        self._phases.end("solve")
        return sum(recalled)

    def _release_solvers(self) -> None:
        for direction in self._grid.directions:
            direction.release()

    def _sample(self, f: GridFunction, blocks: DistributedBlocks) -> int:
        """Fill the blocks with the function's values, and return how many had been kept."""
        sampler = BlockSampler(self._comm, blocks, f, self._kept_values, self._log)
        return sampler.by_owners() if self._method == "surplus" else sampler.by_free_ranks()

    def _source_identity(self) -> object:
        if isinstance(self._source, GridFunction):
            return self._source.fingerprint()
        return digest_of_list(self._comm, self._source.reshape(-1, self.columns))
