"""Samples of the signed distance to a scanned surface."""

import numpy as np

from ...arrays import Floats
from ...geometry import ClusterTree, nest
from ...geometry.spacing import is_within

_LONGEST = 0.15  # in diameters
# A step is its length from the surface only if no point of the scan is much nearer than its start.
_CLEARANCE = 0.9
_HALVINGS = 2  # below the spacing, before a step is given up


def signed_distances(scan: ClusterTree, normals: Floats, spacing: float) -> tuple[Floats, Floats]:
    """The scan's points with 0, and steps along their unit normals, both ways. Collective.

    Most steps are as long as the `spacing`. Those from the points of a coarser subset are as long
    as its spacing, so that the sign is known far from the surface too.
    """
    nesting, longest = nest(scan), _LONGEST * scan.partition.diameter
    wanted = np.clip(np.array(nesting.spacings), spacing, max(spacing, longest))
    octaves = np.floor(np.log2(wanted / spacing) + 0.5).astype(int)
    pending = np.tile(octaves[nesting.first_levels], 2)
    origins, directions = np.tile(scan.points, (2, 1)), np.concatenate([normals, -normals])
    signs = np.repeat([1.0, -1.0], len(normals))
    points, distances = [scan.points], [np.zeros(len(normals))]
    for octave in range(octaves.max(), -_HALVINGS - 1, -1):
        rows, length = np.flatnonzero(pending == octave), spacing * 2.0**octave
        ends = origins[rows] + length * directions[rows]
        is_blocked = is_within(scan, ends, _CLEARANCE * length)
        pending[rows[is_blocked]] -= 1
        points.append(ends[~is_blocked])
        distances.append(length * signs[rows[~is_blocked]])
    return np.concatenate(points), np.concatenate(distances)
