"""The noise that rounded coordinates add to a scan."""

import numpy as np

from ...geometry import ClusterTree
from ...parallel import allgather_rows

_SAMPLE = 4096  # points, which meet adjacent levels of any rounding that is coarse enough to matter
_FEWEST_LEVELS, _LEAST_CROWD = 4, 4  # of a rounded coordinate, and of the sample's points on each
_SLACK = 0.1  # of a step, as single precision and decimal digits leave it


def rounding_noise(cloud: ClusterTree) -> float:
    """Return the standard deviation of the rounding of the coordinates, or 0. Collective.

    A rounded slope is a flight of terraces. Each of those is flat, so no local fit sees the error.
    """
    steps = []
    for column in allgather_rows(cloud.comm, cloud.points[cloud.sample(_SAMPLE)]).T:
        levels = np.unique(column)
        if _FEWEST_LEVELS <= len(levels) <= len(column) / _LEAST_CROWD:
            multiples = np.diff(levels) / (step := np.diff(levels).min())
            if np.abs(multiples - multiples.round()).max() < _SLACK:
                steps.append(step)
    # Two such coordinates are the grid on which the third was measured.
    return float(min(steps) / np.sqrt(12)) if len(steps) in (1, 3) else 0.0
