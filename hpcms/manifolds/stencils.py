"""The points and weights of many weighted means, stored like the rows of a sparse matrix."""

from dataclasses import dataclass, replace

import numpy as np

from .._native import averages
from ..arrays import Floats, Indices, offsets_of, ranges


@dataclass(frozen=True, eq=False)
class Stencils:
    """The stencils of many means, one in each row.

    Row r has the entries `begins[r]:ends[r]` of `columns`, which index the points, and of
    `weights`. Each row has at least one entry, and its weights sum to 1.
    """

    begins: Indices
    ends: Indices
    columns: Indices
    weights: Floats

    @classmethod
    def of_runs(cls, lengths: Indices, weights: Floats | None = None) -> "Stencils":
        """Return stencils over consecutive runs of points, by default with equal weights."""
        offsets = offsets_of(lengths)
        weights = np.repeat(1 / lengths, lengths) if weights is None else weights
        return cls(offsets[:-1], offsets[1:], np.arange(offsets[-1]), weights)

    @property
    def lengths(self) -> Indices:
        return self.ends - self.begins

    def rows(self, chosen: Indices) -> "Stencils":
        return replace(self, begins=self.begins[chosen], ends=self.ends[chosen])

    def sums(self, values: Floats) -> Floats:
        """Return each row's weighted sum of the values, which have one row for each point."""
        return averages.weighted_sums(self, np.ascontiguousarray(values, np.float64))

    def flattened(self) -> tuple["Stencils", Indices, Indices]:
        """Return stencils that index a list of all entries, and each entry's row and column."""
        lengths = self.lengths
        entries = ranges(self.begins, lengths)
        rows = np.repeat(np.arange(len(lengths)), lengths)
        return Stencils.of_runs(lengths, self.weights[entries]), rows, self.columns[entries]
