"""The size of a sparse grid and the memory that it needs, found without building it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from ...parallel import Comm, require_memory
from .direction import DENSE_POINTS
from .factor import Factor
from .index_set import IndexSet
from .sampling import largest_batch, probe_numbers
from .surplus import HALO_ENTRIES

_MAX_ENTRIES = 2**53  # a file stores the tensors' numbers as floats, which are exact up to here
# A stream promises to need little memory, so it holds only a grid of up to so many points at once.
# A function that is costly can hardly be called more often.
_STREAMED_AT_ONCE = 2**22
_SPARE_SHARE, _SPARE_BYTES = 0.1, 2 * 10**8  # of a rank's memory, for the function and the program
_BYTES_PER_INDEX = 64  # room for a multi-index's number and offsets, beside two copies of itself
# Rough allowances for a large level's sparse Cholesky factor, in one, two and more dimensions.
_BYTES_PER_LARGE_POINT = (6000, 25_000, 60_000)


@dataclass(frozen=True)
class GridResources:
    """Counts and estimated bytes, in unbounded integers.

    Attributes
    ----------
    subproblems : int
        The number of tensors in the method's formula: subgrids, or else blocks.
    subgrid_entries, largest_subgrid : int
        The entries of all subgrids of the combination technique, and those of the largest.
    solver_bytes, index_bytes : int
        The bytes of the factors' solvers on each rank, and of all blocks' multi-indices.
    at_once : bool
        Whether the whole grid is hierarchised at once, and not subgrid by subgrid.
    columns : int
        The number of outputs.
    """

    factor_sizes: list[int]
    points: int
    blocks: int
    subproblems: int
    subgrid_entries: int
    largest_subgrid: int
    solver_bytes: int
    index_bytes: int
    at_once: bool
    columns: int = 1

    @classmethod
    def of(cls, factors: Sequence[Factor], index_set: IndexSet, method: str) -> "GridResources":
        sizes, shared = [], {}
        for number, (factor, depth) in enumerate(zip(factors, index_set.depths, strict=True), 1):
            factor._require_depth(depth, f"factor {number}")
            sizes.append([factor._levels.size(level) for level in range(depth + 1)])
            signature = factor.kernel, factor._levels.bounds.tobytes(), *sizes[-1]
            shared[signature] = _solver_bytes(sizes[-1], factor._dim)
        added = [[b - a for a, b in pairwise([0, *row])] for row in sizes]
        blocks, at_once = index_set.total(), method == "surplus"
        return cls(
            factor_sizes=[row[-1] for row in sizes],
            points=index_set.total(added),
            blocks=blocks,
            subproblems=blocks if at_once else index_set.total(combined=True),
            subgrid_entries=0 if at_once else index_set.total(sizes, combined=True),
            largest_subgrid=0 if at_once else index_set.largest(sizes),
            solver_bytes=sum(shared.values()),
            index_bytes=blocks * (2 * len(factors) + _BYTES_PER_INDEX),
            at_once=at_once,
        )

    @property
    def entries(self) -> int:
        """The number of entries that a fit works through. Each takes a value of the function."""
        return self.points if self.at_once else self.subgrid_entries

    @property
    def evaluations(self) -> int:
        """The number of points that a function gets. The subgrids do not reuse the probes."""
        return self.entries + (0 if self.at_once else len(probe_numbers(self.points)))

    @property
    def overhead(self) -> int:
        """The bytes that each rank needs for solvers and buffers, beside its share of the model."""
        if self.at_once:  # room for four copies of a halo
            return self.solver_bytes + 32 * min(self.points * self.columns, HALO_ENTRIES)
        batch = min(self.subgrid_entries, largest_batch(self.columns)) + self.largest_subgrid
        return self.solver_bytes + 24 * batch * self.columns  # three copies

    @property
    def disk(self) -> int:
        return self._surplus_bytes + 8 * self.blocks

    def for_fit(self, ranks: int, has_scratch: bool, memory: int) -> "GridResources":
        """Return the needs of a function's fit: at once, if a rank's `memory` bytes allow it."""
        by_subgrids = self.overhead + self.fit_bytes(ranks, 1, has_scratch, False)
        return self._at_once_within(max(_room(memory), by_subgrids), ranks, has_scratch)

    def for_stream(self, ranks: int, queries: int, memory: int) -> "GridResources":
        """Return the same for a stream, which holds only a small grid at once."""
        if self.points > _STREAMED_AT_ONCE:
            return self
        room = _room(memory) - self.stream_bytes(ranks, queries, False)
        return self._at_once_within(room, ranks, False)

    def memory(self, ranks: int) -> int:
        """Return the bytes that each rank needs in all, if the surpluses stay in memory."""
        return self.overhead + self.fit_bytes(ranks, 1, False, False)

    def fit_bytes(self, ranks: int, parts: int, has_scratch: bool, has_values: bool) -> int:
        """Return the bytes that each rank of a fit needs, beside the overhead."""
        in_memory = self.index_bytes + self._surplus_bytes * (not has_scratch)
        return in_memory // parts // ranks + self._value_bytes(ranks) * has_values

    def stream_bytes(self, ranks: int, queries: int, has_values: bool) -> int:
        """Return the same for a stream, in which every rank keeps the tables of all queries."""
        table_rows = sum(min(size, DENSE_POINTS) for size in self.factor_sizes)
        sums = 4 * self.columns  # a batch's, their total, and two copies in a reduction
        return 8 * queries * (table_rows + sums) + self._value_bytes(ranks) * has_values

    def require_feasible(self, comm: Comm, rank_bytes: int, method: str) -> None:
        """Refuse a grid that is too large for the memory or for the numbering. Collective."""
        advice = "use a lower level, more nodes, a scratch folder"
        advice += ", parts or streaming" * (method == "combination")
        require_memory(comm, self.overhead + rank_bytes, str(self), advice)
        if self.entries > _MAX_ENTRIES:
            raise ValueError(f"{self} has more entries than can be numbered: use a lower level")

    def _at_once_within(self, room: int, ranks: int, has_scratch: bool) -> "GridResources":
        at_once = replace(self, at_once=True)
        needed = at_once.overhead + at_once.fit_bytes(ranks, 1, has_scratch, False)
        if max(self.factor_sizes) > DENSE_POINTS:  # a large level solves for all its blocks at once
            needed += self._value_bytes(ranks)
        return at_once if needed <= room else self

    @property
    def _surplus_bytes(self) -> int:
        return 8 * self.points * self.columns

    def _value_bytes(self, ranks: int) -> int:
        """Return each rank's bytes for three copies of its share of a list of all values."""
        return 3 * self._surplus_bytes // ranks

    def __str__(self) -> str:
        count = f"{self.points:,}" if self.points < 10**18 else f"10^{len(str(self.points)) - 1}"
        outputs = f" with {self.columns:,} outputs" * (self.columns > 1)
        return f"a sparse grid of {count} points" + outputs


def _room(memory: int) -> int:
    """Return the bytes that a fit may fill by choice, if it could do with less."""
    return int((1 - _SPARE_SHARE) * memory) - _SPARE_BYTES


def _solver_bytes(sizes: list[int], dim: int) -> int:
    """Return the bytes of two matrices of the largest dense level, and of the sparse factors."""
    dense = max((size for size in sizes if size <= DENSE_POINTS), default=0)
    large = sum(size for size in sizes if size > DENSE_POINTS)
    return 16 * dense**2 + large * _BYTES_PER_LARGE_POINT[min(dim, 3) - 1]
