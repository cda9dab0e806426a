"""The right-hand side of a level that should see through noise."""

import numpy as np

from ..._native import nearest
from ...arrays import Floats, sum_by
from ...geometry import ClusterTree, Patch
from ...geometry.nesting import spacing_ratio


def smoothed_system(
    centres: ClusterTree, spacing: float, sites: ClusterTree, residual: Floats
) -> tuple[Floats, Floats]:
    """The mean residual of the sites that are nearest to each centre, and their number.

    A coarse level that took its centres' own values would pass their noise on to a wide area.
    Collective.
    """
    # Each finer level is within its spacing of the next, and the spacings shrink geometrically.
    reach = spacing / (1 - 1 / spacing_ratio(sites.local.dim))
    patch = Patch(centres, reach)
    cells, _ = nearest.nearest(sites.points, patch.points, np.inf, False)
    totals = sum_by(cells, np.column_stack([residual, np.ones(len(cells))]), len(patch.points))
    owned = totals[: len(centres.local)]
    patch.deposit(np.add, owned, totals[len(owned) :])
    return owned[:, :-1] / owned[:, -1:], owned[:, -1]
