"""Finding the smallest numbers of distributed arrays without sorting them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._native.compression import squares_by_size
from ..arrays import Floats
from ..parallel import Comm, reduce_sum


@dataclass(frozen=True, eq=False)
class Spectrum:
    """`squares[i]` is the sum of the squares of all numbers of a size below `bounds[i + 1]`."""

    bounds: Floats
    squares: Floats

    @classmethod
    def of(cls, comm: Comm, arrays: Sequence[Floats]) -> "Spectrum":
        """Collective."""
        bounds, bins = zip(*map(squares_by_size, arrays), strict=True)
        return cls(bounds[0], np.cumsum(reduce_sum(comm, np.sum(bins, axis=0))))

    @property
    def total(self) -> float:
        return float(self.squares[-1])

    def cutoff(self, budget: float) -> float:
        """The largest size, to 12 %, below which the squares sum to no more than the budget."""
        if budget <= 0:
            return 0.0
        return float(
            np.fmin(self.bounds[np.searchsorted(self.squares[:-1], budget, "right")], np.inf)
        )
