"""What a sparse grid will take, found without making it."""

from collections.abc import Sequence
from dataclasses import dataclass

from .direction import DENSE_POINTS
from .factor import Factor
from .index_set import IndexSet
from .sampling import BATCH_ENTRIES
from .surplus import GHOST_ENTRIES

_BYTES_PER_INDEX = 64  # beside its own bytes, twice
# Of a large level's sparse factor, roughly, in one, two and more dimensions.
_BYTES_PER_LARGE_POINT = (6000, 25_000, 60_000)


@dataclass(frozen=True)
class Plan:
    """Counts, in unbounded integers.

    Attributes:
        blocks: how many tensors of surpluses there are.
        listed: how many entries the method works through, each with a value of the function.
        overhead: the bytes that each rank needs beside its share of the surpluses.
        kept: the bytes of the surpluses and of their indices, which the ranks share.
    """

    factor_sizes: list[int]
    points: int
    subproblems: int
    blocks: int
    listed: int
    overhead: int
    kept: int

    @classmethod
    def of(cls, factors: Sequence[Factor], index_set: IndexSet, method: str) -> "Plan":
        sizes, shared = [], {}
        for number, (factor, depth) in enumerate(zip(factors, index_set.depths, strict=True), 1):
            factor._require_depth(depth, f"factor {number}")
            sizes.append([factor._levels.size(level) for level in range(depth + 1)])
            likeness = factor.kernel, factor._levels.bounds.tobytes(), *sizes[-1]
            shared[likeness] = _solver_bytes(sizes[-1], factor._dim)
        born = [[b - a for a, b in zip([0, *row], row, strict=False)] for row in sizes]
        points, indices = index_set.total(born), index_set.total()
        overhead = sum(shared.values())
        if method == "surplus":
            subproblems, listed = indices, points
            overhead += 32 * min(points, GHOST_ENTRIES)
        else:
            subproblems, listed = (index_set.total(s, combined=True) for s in (None, sizes))
            overhead += 24 * (min(listed, BATCH_ENTRIES) + index_set.largest(sizes))
        kept = 8 * points + indices * (2 * len(factors) + _BYTES_PER_INDEX)
        factor_sizes = [row[-1] for row in sizes]
        return cls(factor_sizes, points, subproblems, indices, listed, overhead, kept)

    @property
    def table_rows(self) -> int:
        """How many numbers a query needs, to be ready for any tensor."""
        return sum(min(size, DENSE_POINTS) for size in self.factor_sizes)

    def memory(self, ranks: int) -> int:
        """On each rank, if the entries stay in memory."""
        return self.overhead + self.kept // ranks

    def held(self, ranks: int, parts: int, has_scratch: bool, has_values: bool) -> int:
        """By each rank of a fit, beside the overhead."""
        kept = self.kept - 8 * self.points * has_scratch
        return kept // parts // ranks + self.of_values(ranks) * has_values

    def of_values(self, ranks: int) -> int:
        """On each rank, for a list of all points' values and its copies."""
        return 24 * self.points // ranks

    @property
    def disk(self) -> int:
        return 8 * (self.points + self.blocks)

    def __str__(self) -> str:
        count = f"{self.points:,}" if self.points < 10**18 else f"10^{len(str(self.points)) - 1}"
        return f"a sparse grid of {count} points"


def _solver_bytes(sizes: list[int], dim: int) -> int:
    dense = max((size for size in sizes if size <= DENSE_POINTS), default=0)
    large = sum(size for size in sizes if size > DENSE_POINTS)
    return 16 * dense**2 + large * _BYTES_PER_LARGE_POINT[min(dim, 3) - 1]
