"""A finished surrogate on several ranks, each of which holds all terms.

Few outputs are on every rank, so queries need no messages. The values of a field are divided among
the ranks, and each rank evaluates its own at the queries of all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats, root_mean_square
from ...parallel import Comm, Exchange, allgather_rows, ownership_ranges
from ..layout import Layout
from .expansion import Expansion
from .runs import MOST_SEPARATE_OUTPUTS


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The expansion of this rank's columns, with a row of `Terms.moments` for each of them."""

    layout: Layout
    expansion: Expansion
    moments: Floats
    report: dict[str, Any]

    @property
    def is_divided(self) -> bool:
        return self.layout.columns > MOST_SEPARATE_OUTPUTS

    def at(self, comm: Comm, points: Floats, evaluate: Callable[[Floats], Floats]) -> Floats:
        """Return `evaluate` at this rank's points, with all columns on axis 1. Collective."""
        if comm.size == 1 or not self.is_divided:
            return evaluate(points)
        own = evaluate(allgather_rows(comm, points))
        askers = np.arange(comm.size).repeat(np.diff(ownership_ranges(comm, len(points))))
        widths = np.diff(edges := ownership_ranges(comm, own.shape[1]))
        padded = np.zeros((len(own), widths.max(), *own.shape[2:]))
        padded[:, : own.shape[1]] = own
        parts = (
            Exchange(comm, askers)
            .forward(padded)
            .reshape(comm.size, len(points), *padded.shape[1:])
        )
        results = np.empty((len(points), edges[-1], *own.shape[2:]))
        for part, start, width in zip(parts, edges, widths, strict=False):
            results[:, start : start + width] = part[:, :width]
        return results

    def statistics(self, comm: Comm) -> list[list[float | None]]:
        """Return the moments of each output, or one row for a whole field. Collective.

        That row has the root mean squares of the means and the deviations, and each input's shares
        of the total variance (the generalised Sobol indices).
        """
        rows = self.moments
        if self.is_divided:
            rows = allgather_rows(comm, rows)
            weights = (rows[:, 1] / (rows[:, 1].max() or 1)) ** 2
            shares = weights @ np.nan_to_num(rows[:, 2:]) / (weights.sum() or np.nan)
            rows = np.array([[*map(root_mean_square, rows.T[:2]), *shares]])
        return [[None if np.isnan(each) else each for each in row] for row in rows.tolist()]

    def moment(self, comm: Comm, which: int | slice) -> Floats:
        """Return some of the moments of all columns, in the shape of a value. Collective."""
        found = self.moments[:, which].copy()
        found = allgather_rows(comm, found) if self.is_divided else found
        return found.reshape((*self.layout.value_shape, *found.shape[1:]))[()]
