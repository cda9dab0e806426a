"""The size of a sparse grid and the memory that it needs, found without building it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from ...parallel import Comm, require_memory
from .direction import DENSE_POINTS
from .factor import Factor
from .index_set import IndexSet
from .sampling import BATCH_ENTRIES
from .surplus import HALO_ENTRIES

_MAX_ENTRIES = 2**53  # a file stores the tensors' numbers as floats, which are exact up to here
_BYTES_PER_INDEX = 64  # room for a multi-index's number and offsets, beside two copies of itself
# Rough allowances for a large level's sparse Cholesky factor, in one, two and more dimensions.
_BYTES_PER_LARGE_POINT = (6000, 25_000, 60_000)


@dataclass(frozen=True)
class GridResources:
    """Counts and estimated bytes, in unbounded integers.

    Attributes
    ----------
    evaluations : int
        The number of entries that the method works through. Each takes a value of the function.
    overhead : int
        The bytes that each rank needs for solvers and buffers, beside its share of the model.
    model_bytes : int
        The bytes of all surpluses and of their multi-indices, which the ranks share.
    """

    factor_sizes: list[int]
    points: int
    subproblems: int
    evaluations: int
    overhead: int
    model_bytes: int
    disk: int

    @classmethod
    def of(cls, factors: Sequence[Factor], index_set: IndexSet, method: str) -> "GridResources":
        sizes, shared = [], {}
        for number, (factor, depth) in enumerate(zip(factors, index_set.depths, strict=True), 1):
            factor._require_depth(depth, f"factor {number}")
            sizes.append([factor._levels.size(level) for level in range(depth + 1)])
            signature = factor.kernel, factor._levels.bounds.tobytes(), *sizes[-1]
            shared[signature] = _solver_bytes(sizes[-1], factor._dim)
        added = [[b - a for a, b in pairwise([0, *row])] for row in sizes]
        points, indices = index_set.total(added), index_set.total()
        overhead = sum(shared.values())
        if method == "surplus":
            subproblems, entries = indices, points
            overhead += 32 * min(points, HALO_ENTRIES)  # room for four copies of a halo
        else:
            subproblems, entries = (index_set.total(s, combined=True) for s in (None, sizes))
            overhead += 24 * (min(entries, BATCH_ENTRIES) + index_set.largest(sizes))  # 3 copies
        model_bytes = 8 * points + indices * (2 * len(factors) + _BYTES_PER_INDEX)
        factor_sizes, disk = [row[-1] for row in sizes], 8 * (points + indices)
        return cls(factor_sizes, points, subproblems, entries, overhead, model_bytes, disk)

    def memory(self, ranks: int) -> int:
        """Return the bytes that each rank needs in all, if the surpluses stay in memory."""
        return self.overhead + self.model_bytes // ranks

    def fit_bytes(self, ranks: int, parts: int, has_scratch: bool, has_values: bool) -> int:
        """Return the bytes that each rank of a fit needs, beside the overhead."""
        in_memory = self.model_bytes - 8 * self.points * has_scratch
        return in_memory // parts // ranks + self._value_bytes(ranks) * has_values

    def stream_bytes(self, ranks: int, queries: int, has_values: bool) -> int:
        """Return the same for a stream, in which every rank keeps the tables of all queries."""
        table_rows = sum(min(size, DENSE_POINTS) for size in self.factor_sizes)
        return 8 * queries * table_rows + self._value_bytes(ranks) * has_values

    def require_feasible(self, comm: Comm, rank_bytes: int, method: str) -> None:
        """Refuse a grid that is too large for the memory or for the numbering. Collective."""
        advice = "use a lower level, more nodes, a scratch folder"
        advice += ", parts or streaming" * (method == "combination")
        require_memory(comm, self.overhead + rank_bytes, str(self), advice)
        if self.evaluations > _MAX_ENTRIES:
            raise ValueError(f"{self} has more entries than can be numbered: use a lower level")

    def _value_bytes(self, ranks: int) -> int:
        """Return each rank's bytes for three copies of its share of a list of all values."""
        return 24 * self.points // ranks

    def __str__(self) -> str:
        count = f"{self.points:,}" if self.points < 10**18 else f"10^{len(str(self.points)) - 1}"
        return f"a sparse grid of {count} points"


def _solver_bytes(sizes: list[int], dim: int) -> int:
    """Return the bytes of two matrices of the largest dense level, and of the sparse factors."""
    dense = max((size for size in sizes if size <= DENSE_POINTS), default=0)
    large = sum(size for size in sizes if size > DENSE_POINTS)
    return 16 * dense**2 + large * _BYTES_PER_LARGE_POINT[min(dim, 3) - 1]
