"""Thresholding of distributed arrays by a histogram of magnitudes, which needs no parallel sort."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._native.samplets import magnitude_histogram
from ..arrays import Floats
from ..parallel import Comm, reduce_sum


@dataclass(frozen=True, eq=False)
class MagnitudeHistogram:
    """The cumulative sum of the squares of the entries on all ranks, by magnitude.

    `squares[i]` sums the squares of all entries whose magnitude is below `bounds[i + 1]`.
    """

    bounds: Floats
    squares: Floats

    @classmethod
    def of(cls, comm: Comm, arrays: Sequence[Floats]) -> "MagnitudeHistogram":
        """Return the histogram of the entries of all ranks' arrays. Collective."""
        bounds, bins = zip(*map(magnitude_histogram, arrays), strict=True)
        return cls(bounds[0], np.cumsum(reduce_sum(comm, np.sum(bins, axis=0))))

    @property
    def total(self) -> float:
        return float(self.squares[-1])

    def cutoff(self, budget: float) -> float:
        """Return the largest bound below which the entries' squares sum to at most `budget`.

        There are eight bins to an octave, so the best threshold is at most 12.5 % larger.
        """
        if budget <= 0:
            return 0.0
        bound = self.bounds[np.searchsorted(self.squares[:-1], budget, "right")]
        return float(np.fmin(bound, np.inf))  # the last bins' bounds are NaN
