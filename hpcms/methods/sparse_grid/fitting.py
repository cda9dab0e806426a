"""From a function, or from its values, to a sparse grid's numbers."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats
from ...io.atomic import PathLike
from ...io.checkpoint import Checkpoint
from ...io.ledger import Ledger
from ...parallel import Comm, Phases, collectively, redistributed
from ..identity import digest_of_list
from ..model import Header
from ..report import Log, paced
from .combination import solve_all
from .evaluation import Scattered
from .grid import SparseGrid, Tensors
from .queries import probes_at
from .sampling import ValueList, batch_size, checked_values, probed, sampler_of
from .store import Store, room_for
from .surplus import Surpluses

Source = Callable[[Floats], ArrayLike] | ArrayLike | None


class Fitting:
    """One pass over a grid. The constructor and the methods are collective.

    Args:
        identity: all that shapes the pass, but for the source.

    Attributes:
        resumed: how many entries came from the checkpoint.
    """

    def __init__(
        self,
        comm: Comm,
        grid: SparseGrid,
        source: Source,
        checkpoint: PathLike | None,
        identity: Callable[[], Header],
        log: Log,
        phases: Phases,
    ) -> None:
        self._comm, self._grid, self._log, self._phases = comm, grid, log, phases
        self._source = source if callable(source) else checked_values(comm, source, grid.size)
        self._ledger = Ledger(
            Checkpoint(comm, checkpoint, lambda: identity() | {"data": self._source_identity()})
        )
        self.resumed = self._ledger.done
        if self.resumed:
            log(f"{checkpoint}: resuming, with {self.resumed:,} entries done")
        phases.end("set-up")

    def surpluses(self, scratch: PathLike | None) -> Tensors:
        surpluses = Surpluses(self._comm, self._grid, partial(room_for, folder=scratch))
        if callable(self._source):
            with collectively(self._comm):
                self._sample(sampler_of(self._source), surpluses)
        else:
            surpluses.own.values[:] = redistributed(self._comm, self._source, surpluses.edges)
        self._phases.end("sample")
        surpluses.transform()
        self._phases.end("transform")
        return surpluses.own

    def coefficients(self, scratch: PathLike | None, part: tuple[int, int]) -> Tensors:
        with collectively(self._comm):
            store = Store(self._grid.subgrids, scratch)
        self._combine(lambda tensors: tensors.values, store.add, part)
        with collectively(self._comm):
            return store.finished()

    def sums(self, points: Floats) -> Floats:
        """This rank's share of the interpolant's values, at points that all ranks pass."""
        total = np.zeros(len(points))
        scattered = Scattered(self._grid.subgrids, probes_at(self._grid, points), True)

        def evaluate(tensors: Tensors) -> Floats:
            scattered.sums[:] = 0
            scattered.add(tensors)
            return scattered.sums

        self._combine(evaluate, lambda _, sums: np.add(total, sums, out=total), (1, 1))
        return total

    def _combine(
        self,
        condense: Callable[[Tensors], Floats],
        use: Callable[[Tensors, Floats], object],
        part: tuple[int, int],
    ) -> None:
        comm, grid, given = self._comm, self._grid, self._source
        source = sampler_of(given) if callable(given) else ValueList(comm, grid, given)
        solve_all(comm, grid, source, condense, use, self._ledger, self._log, part)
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
