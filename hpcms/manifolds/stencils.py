"""Which points go into each of many means, and with what weights."""

from dataclasses import dataclass, replace

import numpy as np

from .._native import averages
from ..arrays import Floats, Indices, offsets_of, ranges


@dataclass(frozen=True, eq=False)
class Stencils:
    """Row r takes the points `columns[begins[r]:ends[r]]`: at least one, with weights of sum 1."""

    begins: Indices
    ends: Indices
    columns: Indices
    weights: Floats

    @classmethod
    def of_runs(cls, lengths: Indices, weights: Floats | None = None) -> "Stencils":
        """Each row takes the next points, by default with equal weights."""
        offsets = offsets_of(lengths)
        weights = np.repeat(1 / lengths, lengths) if weights is None else weights
        return cls(offsets[:-1], offsets[1:], np.arange(offsets[-1]), weights)

    def __len__(self) -> int:
        return len(self.begins)

    @property
    def lengths(self) -> Indices:
        return self.ends - self.begins

    def rows(self, chosen: Indices) -> "Stencils":
        return replace(self, begins=self.begins[chosen], ends=self.ends[chosen])

    def sums(self, values: Floats) -> Floats:
        """Each row's weighted sum of the (points, m) values."""
        return averages.weighted_sums(self, np.ascontiguousarray(values, np.float64))

    def spread_out(self) -> tuple["Stencils", Indices, Indices]:
        """The same weights on a list of all entries; and each entry's row and column."""
        lengths = self.lengths
        entries = ranges(self.begins, lengths)
        rows = np.repeat(np.arange(len(self)), lengths)
        return Stencils.of_runs(lengths, self.weights[entries]), rows, self.columns[entries]
